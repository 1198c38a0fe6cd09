"""A convex ratio of quadratics and piecewise-linear terms, as lines and a few dense rows.

The vector z lists x, a variable for each atom that is not a plain kink, and then 1. Each feasible x
gives a feasible z with the same numerator and denominator, so a bound over z is a bound over x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array, dot, to_dense
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.lines import LineBlock, Lines
from fracmodel.model.conic import CONCAVE
from fracmodel.model.context import Context
from fracmodel.model.piecewise import AffineMap, Atom, Piecewise, atoms_of, extended
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Quadratic, is_constant

# The rows with several entries are written out, in at most 80 MB.
_MOST_ENTRIES = 1e7
# Beyond this many variables and rows, a sparse matrix is better left to a sparse solver.
SPARSE_ORDER = 200
# Each quadratic constraint has a matrix of its own in every step.
_MOST_CURVED = 8
TOP, BOTTOM = 0, 1


@dataclass(frozen=True, eq=False)
class Polyhedral:
    """Minimise row `TOP` over row `BOTTOM`, where the `walls` and the other rows are at most zero.

    The lines after the walls are kinks, with values k. Row i is `B[i] @ z + W[i] @ max(k, 0)`, plus
    any convex `curved[i]` at x. For `BOTTOM` that is a square root. Rows beyond those of W are
    equalities. `places` has the multiplier of each wall, and then of each row after the first two:
    first come the program's rows, then the entries of its conic constraints, and then ours. The
    last wall is -1 <= 0, which keeps t positive once z is homogenised. `condition` is the worst of
    the curved parts', and `minima` has roughly the least value of each.
    """

    lines: Lines
    walls: int
    B: Array
    W: Array
    curved: dict[int, Quadratic]
    places: Array
    conic_rows: int
    condition: float
    minima: dict[int, float]
    is_bottom_affine: bool
    lifted: list[Atom]
    atoms: list[Atom]

    def point(self, x: Array) -> Array:
        """z at x."""
        v = extended(x, self.atoms)
        return np.concatenate([x, *(v[atom.columns] for atom in self.lifted), [1.0]])


class _Unsuited(Exception):
    """The program does not have this form, or a sparse solver suits it better."""


def polyhedral(program: Program, context: Context) -> Polyhedral | None:
    """The program in that form, if it has it."""

    def build() -> Polyhedral | None:
        try:
            return _Builder(program, context).build()
        except _Unsuited:
            return None

    return context.memo.cached(("polyhedral", program), build)


class _Builder:
    """Sorts a program's rows into lines and dense rows."""

    def __init__(self, program: Program, context: Context) -> None:
        if program.features - {"cones"} or program.root_numerator:
            raise _Unsuited
        self.program, self.context, n = program, context, program.size
        self.sides = [None if k is None else self._piecewise(k) for k in program.conic_sides]
        self.conic = list(map(self._piecewise, program.conic.constraints if program.conic else ()))
        self.atoms = atoms = atoms_of([*self.conic, *filter(None, self.sides)])
        # A kink inside another atom's argument needs a variable, like the other atoms.
        self.kinks = [a for a in atoms if a.kind in ("abs", "pos") and not _is_nested(a, atoms)]
        self.lifted = [atom for atom in atoms if atom not in self.kinks]
        own = np.concatenate([np.arange(n), *(atom.columns for atom in self.lifted)])
        every = np.concatenate([own, *(atom.columns for atom in self.kinks)])
        self.size, self.kink_count = own.size, every.size - own.size
        self.column = np.zeros(every.max() + 1, int)
        self.column[every] = np.arange(every.size)
        has_dense = any(q.matrix.is_dense for q in program.forms) or self.size <= SPARSE_ORDER
        self.most_dense = _MOST_ENTRIES / self.size
        self.most_sparse = self.most_dense if has_dense else min(self.most_dense, SPARSE_ORDER)
        if self.size - n > max(n, SPARSE_ORDER):
            raise _Unsuited

    def _piecewise(self, place: int) -> Piecewise:
        assert self.program.conic is not None
        f = self.program.conic.piecewise(place)
        if f is None or any(atom.kind == "norm" for atom in f.atoms):
            raise _Unsuited
        return f

    def build(self) -> Polyhedral:
        program, everything = self.program, np.arange(self.program.size)
        rows, curved = self._objective()
        walls: list[LineBlock] = []
        equalities: list[Array] = []
        places: list[list[Array]] = [[], [], []]  # of the walls, the inequalities, the equalities
        for span, block in program.blocks():
            if isinstance(block, LinearRows):
                e = AffineMap(block.G, everything, block.h)
            else:
                e = AffineMap(block.form.f[None], everything, np.array([block.form.c]))
            is_curved = not (isinstance(block, LinearRows) or block.form.matrix.is_zero)
            if is_curved and not isinstance(block, LinearRows):
                if block.equality:
                    raise _Unsuited
                curved[len(rows)] = block.form
            if block.equality or is_curved:
                (equalities if block.equality else rows).append(self._written_out(e))
            else:
                walls.append(self._block(e))
            places[2 if block.equality else int(is_curved)].append(np.arange(span.start, span.stop))
        start = program.row_count
        for f in self.conic:
            if has_kinks := any(atom in self.kinks for atom in f.atoms):
                rows.append(self._written_out(f.value))
            else:
                walls.append(self._block(f.value))
            places[has_kinks].append(np.arange(start, start := start + f.value.constant.size))
        ours = [self._block(e) for atom in self.lifted for e in _below(atom)]
        ours.append(self._block(AffineMap(np.zeros((1, 1)), everything[:1], -np.ones(1))))
        places[0].append(np.arange(start, start + sum(block.slope.size for block in ours)))
        kinks = [self._block(atom.argument) for atom in self.kinks]
        lines = Lines.joined([*walls, *ours, *kinks], self.size + 1)
        B, W = self._split(np.concatenate(rows + equalities), sum(map(len, rows)), lines)
        if len(curved) > _MOST_CURVED:
            raise _Unsuited
        measures = {k: _measured(q, k == BOTTOM, self.context) for k, q in curved.items()}
        bottom = self.sides[BOTTOM]
        return Polyhedral(
            lines,
            lines.count - self.kink_count,
            B,
            W,
            curved,
            np.concatenate([part for kind in places for part in kind]),
            start - program.row_count,
            max((condition for condition, _ in measures.values()), default=1.0),
            {k: least for k, (_, least) in measures.items()},
            BOTTOM not in curved and not (bottom and bottom.curvature),
            self.lifted,
            self.atoms,
        )

    def _objective(self) -> tuple[list[Array], dict[int, Quadratic]]:
        """The first two rows. A quadratic needs a constant below it, or a linear term above it."""
        program, (top, bottom) = self.program, self.sides
        weight = -program.scale if program.maximize else program.scale
        forms = [program.numerator, program.denominator]
        rows, curved = [], {}
        for k, f in enumerate(self.sides):
            q = forms[k] if f is None else f.quadratic
            row = np.zeros((1, self.size + self.kink_count + 1))
            row = row if f is None else self._written_out(f.value)
            if q is not None and not q.matrix.is_zero:
                curved[k] = q if k == BOTTOM or weight == 1 else q * weight
            if q is not None and not (k == BOTTOM and k in curved):
                row[0, : q.f.size] += q.f
                row[0, -1] += q.c
            rows.append(row * weight if k == TOP else row)
        is_number = bottom is None and is_constant(forms[BOTTOM]) and forms[BOTTOM].c > 0
        is_root = program.root_denominator and bottom is None
        if is_number and is_root:
            rows[BOTTOM] = np.sqrt(rows[BOTTOM])
        elif is_root != (BOTTOM in curved) or (TOP in curved and not is_number):
            raise _Unsuited
        if (top and top.curvature * weight < 0) or (bottom and bottom.curvature == CONCAVE):
            raise _Unsuited
        return rows, curved

    def _block(self, e: AffineMap) -> LineBlock:
        is_sparse = e.matrix is not None and not isinstance(e.matrix, np.ndarray)
        found = LineBlock.of(e.matrix, self.column[e.columns], e.constant, self.most_sparse)
        if found is None or (not is_sparse and len(found.dense) > self.most_dense):
            raise _Unsuited
        if not np.isfinite(found.slope).all():
            raise _Unsuited
        return found

    def _written_out(self, e: AffineMap) -> Array:
        """Rows over z without its 1, then over the kinks' atoms, and then the constant."""
        count, width = e.constant.size, self.size + self.kink_count + 1
        if count > self.most_sparse or count * width > _MOST_ENTRIES:
            raise _Unsuited
        rows, (values, at, columns) = np.zeros((count, width)), e.entries()
        rows[at, self.column[columns]], rows[:, -1] = values, e.constant
        return rows

    def _split(self, rows: Array, limited: int, lines: Lines) -> tuple[Array, Array]:
        """B and W, by |k| = 2 max(k, 0) - k."""
        B = np.concatenate([rows[:, : self.size], rows[:, -1:]], axis=1)
        W = rows[:limited, self.size : -1]
        if self.kinks:
            is_abs = np.concatenate([np.full(a.columns.size, a.kind == "abs") for a in self.kinks])
            B[:limited] -= lines.combined(W * is_abs, lines.count - self.kink_count)
            W = W * (1.0 + is_abs)
        if W.size and W.min() < 0:
            raise _Unsuited
        return B, W


def _is_nested(atom: Atom, atoms: list[Atom]) -> bool:
    first, last = atom.columns[0], atom.columns[-1]
    later = (other.argument.columns for other in atoms if other.columns[0] > last)
    return any(((first <= columns) & (columns <= last)).any() for columns in later)


def _below(atom: Atom) -> list[AffineMap]:
    """The rows that hold an atom's variables above each of its pieces."""
    e, found = atom.argument, []
    for slope, rows, entries in atom.pieces():
        if rows.size * (e.columns.size + atom.columns.size) > _MOST_ENTRIES:
            raise _Unsuited
        M = np.eye(e.columns.size) if e.matrix is None else to_dense(e.matrix)
        M = np.hstack([slope * M[rows], -1.0 * (entries[:, None] == atom.columns)])
        found.append(AffineMap(M, np.append(e.columns, atom.columns), slope * e.constant[rows]))
    return found


def _measured(q: Quadratic, rooted: bool, context: Context) -> tuple[float, float]:
    """q's condition number and least value in the variables that it squares.

    q must be convex, and so must its root if it is `rooted`.
    """
    A = q.matrix
    if A.is_matrix_free:
        raise _Unsuited
    diagonal = A.diagonal()
    flat, share = diagonal <= 0, ROUNDING * math.sqrt(diagonal.size)
    if flat.any() and (A.absolute.dot(flat * 1.0).any() or (rooted and q.f[flat].any())):
        raise _Unsuited
    sizes = np.where(flat, 1.0, diagonal)
    shift = np.where(flat, 1.0, share * diagonal)
    factor = context.cache.cached(("convexity", A), lambda: A.factorise(shift))
    if not isinstance(factor, Factor):
        raise _Unsuited
    fall = dot(q.f, factor.solve(q.f)) / 4 if q.f.any() else 0.0
    if rooted and fall > q.c * (1 + share):
        raise _Unsuited
    return factor.condition(sizes), q.c - fall
