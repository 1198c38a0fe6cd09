"""A convex relaxation of a program over any box, which becomes exact as the box shrinks.

Its columns are v = (x, top, bottom, auxiliaries, products), and the cost rises with
`sign * top / bottom`. A convex quadratic stays a cone. Any other becomes linear in a column for
each of its products, held by McCormick's inequalities (1976). A `SHOR` envelope has every
product, ties them by Shor's matrix, and multiplies the linear rows too (Sherali and Adams's RLT).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from fracmodel.core.conic import AFFINE, CONVEX
from fracmodel.core.context import Cache
from fracmodel.core.convexity import affine_root, as_cone
from fracmodel.core.errors import BackendError, NotConvexError
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic
from fracmodel.core.rows import Rows
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import (
    Cone,
    Lorentz,
    Nonnegative,
    Rotated,
    Semidefinite,
    Zero,
    cone_blocks,
)
from fracmodel.linalg.propagation import Box, Inequalities, shrink_products
from fracmodel.reductions import intervals
from fracmodel.reductions.gain import as_a_gain, without_a_constant
from fracmodel.reductions.triangles import NO_TRIANGLES, triangle_entries

# Propagation stops after this many rounds, or once no side has lost this share of its length.
_ROUNDS, _PROGRESS = 6, 0.1
# Linear rows are multiplied by each other only up to this many entries in all.
_RLT_ENTRIES = 400_000
# The most entries of a matrix whose products get columns, and the largest order of Shor's.
_PRODUCTS, _SHOR_ORDER = 50_000, 130

Block = tuple[Cone, Matrix]


class Strength(IntEnum):
    """How an envelope holds its quadratics. With `INTERVALS` it has no rows for them."""

    INTERVALS, MCCORMICK, SHOR = range(3)


@dataclass(frozen=True, eq=False)
class _CurvedRow:
    """`u @ A @ u + line @ (u, 1)` is zero or else not positive, for u = v without its products.

    A is None if it is too large to write out.
    """

    A: Matrix | None
    line: Array
    equality: bool = False
    cone: Block | None = None


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix over (v, 1) that takes the feasible points of a box into `cones`."""

    row: Array
    column: Array
    data: Array
    cones: tuple[Cone, ...]


class Envelope:
    """Without `two_sided`, a convex bottom is only bounded below: enough for a negative ratio.

    `levels` takes the ratio to the cost. If it `has_modulus`, the ratio is `-abs(top) / bottom`.
    `bottom_side` is `CONVEX` for a bottom bounded only below, and `CONCAVE` for only above.
    """

    def __init__(self, program: Program, two_sided: bool, strength: Strength, cache: Cache) -> None:
        gain = as_a_gain(program) if strength else None
        self.has_modulus, (program, self.levels) = bool(gain), gain or without_a_constant(program)
        self.n = self.top = n = program.size
        self.strength = strength
        self.bottom, self.sides = n + 1, intervals.sides_of(program)
        self.sign = -1.0 if program.maximize == (program.scale > 0) else 1.0
        conic, self.bottom_side = _conic_blocks(program, self.sign, cache)
        self.width = conic[0][1].shape[1] - 1 if conic else n + 2
        self._rows = rows = Rows(program)
        booleans = intervals.boolean_rows(rows)
        self.integers = intervals.integer_coordinates(program, rows)
        self._integers = frozenset(self.integers.tolist())
        curved = [i for i in rows.curved if strength and i not in booleans]
        quadratic = [self._constraint(rows.curved[i], rows.equality[i]) for i in curved]
        self._curved_sides = [s for s in self.sides if s.rooted or not s.q.matrix.is_zero]
        for side in self.sides:
            if strength or all(side is not other for other in self._curved_sides):
                quadratic += self._side(*side, two_sided)
        self._choose_products(quadratic, strength == Strength.SHOR)
        lines = self._lines(conic)
        blocks = self._blocks(quadratic, lines, conic)
        # The rows of the squares' cones, and of Shor's matrix.
        *_, before, between, after = np.cumsum([G.shape[0] for _, G in blocks]).tolist()
        self.ties = slice(before, between), slice(between, after)
        self._multiply(blocks, *lines)
        # Whether Shor's matrix holds every variable and is the only cone, and the sides are in it.
        cones = [cone for cone, _ in blocks if cone.count and not isinstance(cone, Zero)]
        is_plain = [side.rooted for side in self.sides] == [False, False]
        self.is_one_matrix = is_plain and len(cones) == 1 and self.block.size == self.width - 2

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.width + self.first.size

    @property
    def nonzeros(self) -> int:
        """The number of entries in the rows."""
        return int(self._row.size)

    def root(self) -> Box:
        """The box that the program's own rows give, where the bottom is not negative."""
        box = Box(np.full(self.size, -np.inf), np.full(self.size, np.inf))
        known = intervals.variable_box(self._rows)
        box.lower[: self.n], box.upper[: self.n] = known.lower, known.upper
        box.lower[self.bottom] = 0.0
        if not self.propagate(box).is_empty:
            with np.errstate(all="ignore"):
                for side in self._curved_sides:
                    intervals.bound_side(box, side)
        return self.propagate(box)

    def within(self, box: Box, column: int, value: float, above: bool) -> Box:
        """The part of a box above a value, or else up to it, propagated."""
        box = box.copy()
        if column in self._integers:
            value = math.floor(value) + above
        if above:
            box.lower[column] = max(box.lower[column], value)
        else:
            box.upper[column] = min(box.upper[column], value)
        return self.propagate(box)

    def propagate(self, box: Box) -> Box:
        """Shrink a box in place, keeping all its feasible points."""
        with np.errstate(all="ignore"):
            box.round_inwards(self.integers)
            for _ in range(_ROUNDS):
                if box.is_empty:
                    break
                before = box.widths[: self.width]
                if self.first.size:
                    shrink_products(box, self.first, self.second, self.products)
                self.inequalities.shrink(box)
                box.round_inwards(self.integers)
                if not (box.widths[: self.width] < (1 - _PROGRESS) * before).any():
                    break
            for side in () if box.is_empty else self._curved_sides:
                intervals.shrink_side(box, side)
        return box

    def entries(self, box: Box, triangles: Array = NO_TRIANGLES) -> Entries:
        """The rows that hold in a box, `triangles` last. Any that needs a missing bound is zero."""
        row, column, data, cones = self._row, self._column, self._data, self._cones
        if not self.first.size:
            return Entries(row, column, data, cones)
        lower, upper = box.lower[: self.width], box.upper[: self.width]
        constants = np.concatenate([[1.0], -lower, upper, -lower - 1, upper - 1, self._constants])
        with np.errstate(invalid="ignore"):
            data = data * constants[self._factors[0]] * constants[self._factors[1]]
            if len(triangles):
                places, values = triangle_entries(triangles, box, self.product)
                rows = np.repeat(self.height + np.arange(len(places)), places.shape[1])
                row, column = np.append(row, rows), np.append(column, places)
                data, cones = np.append(data, values), (*cones, Nonnegative(len(places)))
        if (endless := ~np.isfinite(data)).any():
            data[np.isin(row, row[endless])] = 0.0
        return Entries(row, column, data, cones)

    def cancel_products(self, entries: Entries, y: Array) -> None:
        """Add to y the multiples of McCormick's inequalities that leave nothing on any product.

        An error there then costs the product of two sides of the box, not the product's range.
        """
        spent = np.bincount(entries.column, entries.data * y[entries.row], self.size + 1)
        y[self.mccormick_rows] += np.maximum(np.outer([-1, 1], spent[self.products]), 0.0)

    def product(self, i: Array, j: Array) -> Array:
        """The columns of these products."""
        places = np.minimum(i, j).astype(int) * self.width + np.maximum(i, j)
        return np.asarray(self.width + np.searchsorted(self._places, places))

    def _line(self, q: Quadratic) -> Array:
        return np.concatenate([q.f, np.zeros(self.width - self.n), [q.c]])

    def _constraint(self, q: Quadratic, equality: bool) -> _CurvedRow:
        G = None if equality else as_cone(q)
        cone = None if G is None else (Rotated(1, G.shape[0]), _widened(G, self.width))
        return _CurvedRow(_matrix(q, self.width), self._line(q), equality, cone)

    def _side(self, column: int, q: Quadratic, rooted: bool, two_sided: bool) -> list[_CurvedRow]:
        """Rows for e = q(x), or for e^2 = q(x), in the directions in which the cost pushes e."""
        A, line = _matrix(q, self.width), self._line(q)
        own = np.eye(1, self.width + 1, column)[0]
        line = line - own * (not rooted)
        if A is not None and rooted:
            A = sp.csr_array(A - sp.diags_array(own[:-1]))
        if A is not None and not A.nnz:
            return [_CurvedRow(A, line, equality=True)]
        rows = []
        for side in (self.sign,) if column == self.top else (1.0, -1.0):
            cone = self._side_cone(side * q, own, side, rooted)
            rows.append(_CurvedRow(None if A is None else side * A, side * line, cone=cone))
            if cone and side > 0 and column == self.bottom and not two_sided:
                self.bottom_side = CONVEX
                break
        return rows

    def _side_cone(self, q: Quadratic, own: Array, side: float, rooted: bool) -> Block | None:
        """The cone for `q(x) <= side * e`, or `q(x) <= side * e^2`, if that set is convex."""
        is_norm = rooted and side > 0
        if (G := affine_root(q, lenient=True) if is_norm else as_cone(q)) is None:
            return None
        G, e = _widened(G, self.width), sp.csr_array(own[None])
        if rooted:
            G = sp.vstack([e, G] if is_norm else [G, e], format="csr")
        else:
            G = G + side * sp.eye_array(G.shape[0], 1, k=-1) @ e
        return (Lorentz if is_norm else Rotated)(1, G.shape[0]), G

    def _choose_products(self, quadratic: list[_CurvedRow], semidefinite: bool) -> None:
        width = self.width
        if any(row.cone is None and row.A is None for row in quadratic):
            raise BackendError("the model has too many products for a relaxation.")
        needed = [_places(row.A, width) for row in quadratic if row.cone is None]
        places = np.unique(np.concatenate([np.zeros(0, int), *needed]))
        self.is_convex = not places.size
        self.factors = np.setdiff1d(np.append(*np.divmod(places, width)), [self.top, self.bottom])
        self.block = self.factors[:0]
        if semidefinite and self.factors.size:
            others = np.delete(np.arange(width), [self.top, self.bottom])
            # Rows can only be multiplied out if all their variables are in the matrix.
            self.block = others if others.size <= 2 * self.factors.size + 1 else self.factors
            if self.block.size > _SHOR_ORDER:
                raise BackendError("the model has too many factors for Shor's matrix.")
            i, j = np.triu_indices(self.block.size)
            places = np.union1d(places, self.block[i] * width + self.block[j])
        self._places, (self.first, self.second) = places, np.divmod(places, width)
        self.products = width + np.arange(places.size)

    def _lines(self, conic: Sequence[Block]) -> tuple[Matrix, Matrix]:
        """The linear equalities and inequalities over (u, 1), other than bounds."""
        rows = self._rows
        G = _widened(-sp.hstack([rows.G, rows.h[:, None]], format="csr"), self.width)
        general = rows.is_linear & (rows.variable < 0)
        equal, unequal = (
            sp.vstack([G[general & mask], *(M for c, M in conic if type(c) is kind)], format="csr")
            for kind, mask in ((Zero, rows.equality), (Nonnegative, ~rows.equality))
        )
        return equal, unequal

    def _blocks(
        self, quadratic: list[_CurvedRow], lines: tuple[Matrix, Matrix], conic: Sequence[Block]
    ) -> list[Block]:
        """The rows that are the same in every box, over (v, 1), the linear ones first."""
        linear = [[_widened(G, self.size)] for G in lines]
        cones = [block for block in conic if not isinstance(block[0], Zero)]
        for row in quadratic:
            is_lifted = (
                row.A is not None and np.isin(_places(row.A, self.width), self._places).all()
            )
            if is_lifted:
                linear[not row.equality].append(-self._lifted(row))
            # Shor's matrix implies a convex row, but not that a side is at least a norm.
            if row.cone and not (is_lifted and self.block.size and type(row.cone[0]) is Rotated):
                cones.append(row.cone)
        equal, unequal = (sp.vstack(part, format="csr") for part in linear)
        both = sp.vstack([equal, unequal, -equal], format="csr")
        self.inequalities = Inequalities(both[:, :-1], both[:, [-1]].toarray().ravel())
        self.linear = sp.vstack([equal, unequal], format="csr")[:, :-1]
        blocks = [(Zero(equal.shape[0]), equal), (Nonnegative(unequal.shape[0]), unequal)]
        return blocks + [(cone, _widened(G, self.size)) for cone, G in cones] + self._squares()

    def _lifted(self, row: _CurvedRow) -> Matrix:
        A, own = sp.coo_array(row.A), np.flatnonzero(row.line)
        columns = np.append(self.product(A.row, A.col), np.where(own < self.width, own, self.size))
        data = np.append(A.data, row.line[own])
        return sp.csr_array((data, (np.zeros(data.size, int), columns)), (1, self.size + 1))

    def _squares(self) -> list[Block]:
        """Each square's column is at least the square, and Shor's matrix is semidefinite."""
        chosen = (self.first == self.second) & ~np.isin(self.first, self.block)
        self.squared, count = self.first[chosen], int(chosen.sum())
        columns = np.column_stack(
            [np.full(count, self.size), self.products[chosen], self.first[chosen]]
        )
        weights = np.tile([0.5, 1.0, 1.0], count)
        blocks: list[Block] = [(Rotated(count, 3), _picking(columns.ravel(), weights, self.size))]
        if order := self.block.size:
            i, j = np.triu_indices(order + 1)
            names = np.append(self.block, self.size)
            columns = np.where(j == order, names[i], self.product(names[i], names[j]))
            weights = np.where(i == j, 1.0, math.sqrt(2))
            blocks.append((Semidefinite(1, i.size), _picking(columns, weights, self.size)))
        else:
            blocks.append((Zero(0), sp.csr_array((0, self.size + 1))))
        return blocks

    def _multiply(self, blocks: list[Block], equal: Matrix, unequal: Matrix) -> None:
        """Add products of lines. Each entry is `data` times two of the lines' constants.

        Lines 1 + k * width + i, for k from 0 to 3, are u - lower, upper - u, and each less one.
        """
        width, outside = self.width, ~np.isin(np.arange(self.width), self.block)
        equal, unequal = (G[abs(G[:, :-1]) @ outside == 0] for G in (equal, unequal))
        if not self.block.size or (unequal.nnz + 2 * self.block.size) ** 2 > 2 * _RLT_ENTRIES:
            unequal = unequal[:0]
        eye = sp.eye_array(width, format="csr")
        general = sp.vstack([unequal, equal], format="csr")
        L = sp.vstack([eye[:1] * 0, eye, -eye, eye, -eye, general[:, :-1], eye], format="csr")
        self._constants = np.append(general[:, [-1]].toarray(), np.zeros(width))
        own = 1 + 4 * width + np.arange(general.shape[0])
        plain = 1 + 4 * width + own.size + self.block
        pairs = np.hstack([self._mccormick(), _rlt(own[: unequal.shape[0]], 1 + self.block, width)])
        zeros = _all_pairs(own[unequal.shape[0] :], plain)
        p, q = np.hstack([pairs, zeros])
        fixed = sp.vstack([G for _, G in blocks], format="coo")
        left, right = L[p].tocoo(), L[q].tocoo()
        spread = L[q][left.row].tocoo()
        start, k = fixed.shape[0], np.arange(p.size)
        parts = [
            (fixed.row, fixed.col, fixed.data, 0, 0),
            (
                start + left.row[spread.row],
                self.product(left.col[spread.row], spread.col),
                left.data[spread.row] * spread.data,
                0,
                0,
            ),
            (start + left.row, left.col, left.data, q[left.row], 0),
            (start + right.row, right.col, right.data, p[right.row], 0),
            (start + k, self.size, 1.0, p, q),
        ]
        row, column, self._data, *factors = map(
            np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        self._row, self._column, self._factors = row.astype(int), column.astype(int), factors
        # For each product, a row that bounds it below and one that bounds it above.
        self.mccormick_rows = start + np.arange(3 * self.first.size).reshape(3, -1)[::2]
        products = Nonnegative(pairs.shape[1]), Zero(zeros.shape[1])
        self._cones, self.height = (*(cone for cone, _ in blocks), *products), start + p.size

    def _mccormick(self) -> Array:
        """Pairs of bounds. No integer lies strictly between an end and its neighbour."""
        i, j, width = 1 + self.first, 1 + self.second, self.width
        step = 2 * width * ((i == j) & np.isin(self.first, self.integers))
        pairs = [(i, j + step), (i + width, j + width + step), (i, j + width)]
        return np.hstack([*pairs, (i[i != j] + width, j[i != j])])


def _rlt(rows: Array, lowers: Array, width: int) -> Array:
    """Each row with each other row, and with each bound."""
    among = rows[np.array(np.triu_indices(rows.size, 1))]
    return np.hstack([among, _all_pairs(rows, np.append(lowers, lowers + width))])


def _all_pairs(first: Array, second: Array) -> Array:
    return np.array([np.repeat(first, second.size), np.tile(second, first.size)])


def _conic_blocks(program: Program, sign: float, cache: Cache) -> tuple[list[Block], int]:
    """The cones of the parts that are not quadratic, and the curvature of such a bottom."""
    if (conic := program.conic) is None:
        return [], AFFINE
    top, bottom = (AFFINE if s is None else conic.curvature(s) for s in program.conic_sides)
    if top is None or top == -sign:
        raise NotConvexError(f"the numerator is not {'convex' if sign > 0 else 'concave'}")
    if bottom is None:
        raise NotConvexError("the denominator is neither convex nor concave")
    pairs = zip((top, bottom), program.conic_sides, strict=True)
    lifting = conic.lifting([None if side is None else c for c, side in pairs], cache)
    return [(cone, lifting.G[rows]) for cone, rows in cone_blocks(lifting.cones)], bottom


def _matrix(q: Quadratic, width: int) -> Matrix | None:
    stored, is_plain = q.matrix.entries, q.matrix.storage in ("dense", "sparse")
    if ((stored != 0).sum() if is_plain else q.f.size**2) > 2 * _PRODUCTS:
        return None
    A = sp.csr_array(stored if is_plain else q.matrix.toarray(), copy=True)
    A.eliminate_zeros()
    A.resize((width, width))
    return A


def _places(A: Matrix, width: int) -> Array:
    upper = sp.triu(A, format="coo")
    return np.asarray(upper.row.astype(int) * width + upper.col)


def _widened(G: Matrix, width: int) -> Matrix:
    """G with zero columns before its last, so that `width` precede it."""
    G = sp.csr_array(G)
    indices = np.where(G.indices == G.shape[1] - 1, width, G.indices)
    return sp.csr_array((G.data, indices, G.indptr), (G.shape[0], width + 1))


def _picking(columns: Array, weights: Array, size: int) -> Matrix:
    return sp.csr_array((weights, columns, np.arange(columns.size + 1)), (columns.size, size + 1))
