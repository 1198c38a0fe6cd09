"""The cone program of a convex ratio, in units that can be changed exactly."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix, power_of_two
from fracmodel.linalg.cones import Cone, ConeProgram, Lorentz, Nonnegative, Rotated, Zero
from fracmodel.model.conic import AFFINE, ConicForm
from fracmodel.model.context import Context
from fracmodel.model.convexity import as_cone
from fracmodel.model.errors import NotConvexError
from fracmodel.model.program import Program
from fracmodel.model.rows import Rows
from fracmodel.presolve.program.convex_ratio import ConicSide, ConvexRatio, SideCone, convex_ratio
from fracmodel.presolve.program.hidden_cones import HiddenCones
from fracmodel.presolve.program.units import (
    LAST_RESORT,
    NEGLIGIBLE,
    SAY_OF_BOUNDS,
    fit_scales,
    incidence,
)

# A value that vanishes at a point says nothing of its unit, so no unit shrinks by more at once.
_MOST_SHRINKING = 1e-3


@dataclass(frozen=True, eq=False)
class Piece:
    """Cones with their rows over (x, t), and the row of the program that each row's dual is for."""

    cone: Cone
    G: Matrix
    owners: dict[int, int]


def constraint_pieces(program: Program, taken: Array) -> list[Piece]:
    """The program's constraints as cones, and t >= 0. `taken` is as for `HiddenCones`."""
    hidden = HiddenCones(program, rows := Rows(program), taken)
    affine = -sp.hstack([rows.G, rows.h[:, None]], format="csr")
    n = rows.G.shape[1]
    pieces = [Piece(Nonnegative(1), sp.eye_array(1, n + 1, k=n, format="csr"), {})]
    for kind, mask in ((Zero, rows.equality), (Nonnegative, ~rows.equality)):
        chosen = np.flatnonzero(mask & rows.is_linear)
        pieces.append(Piece(kind(chosen.size), affine[chosen], dict(enumerate(chosen.tolist()))))
    alike: dict[tuple[type[Lorentz], int], dict[int, Matrix]] = {}
    for index, q in rows.curved.items():
        G = None if rows.equality[index] else as_cone(q)
        shape = Lorentz if G is None else Rotated
        if rows.equality[index] or (G := hidden.cone(q) if G is None else G) is None:
            raise NotConvexError(f"constraint {index} of `problem.coefficients()` is not convex")
        alike.setdefault((shape, G.shape[0]), {})[index] = G
    for (shape, size), group in alike.items():
        owners = {place * size + (shape is Rotated): index for place, index in enumerate(group)}
        pieces.append(
            Piece(shape(len(group), size), sp.vstack(list(group.values()), "csr"), owners)
        )
    return pieces


def has_convex_rows(program: Program) -> bool:
    """Whether the feasible set is evidently convex."""
    try:
        constraint_pieces(program, np.ones(program.size, bool))
    except NotConvexError:
        return False
    return program.integers is None


@dataclass(frozen=True, eq=False)
class ConeModel:
    """`form` is over w, where `columns * w` is (x, top, bottom, auxiliaries, t) for n variables x.

    Its rows are the original ones, the lifting's first, times `row_factors`. `rescalings` lead
    to it from the model that `cone_models` gives.
    """

    form: ConeProgram
    n: int
    columns: Array
    row_factors: Array
    readout: Matrix
    rescalings: tuple[Array, ...] = ()

    @classmethod
    def of(
        cls,
        pieces: list[Piece],
        sides: list[SideCone | ConicSide],
        sign: int,
        lifting: ConicForm | None,
        row_count: int,
    ) -> ConeModel:
        """Minimise `sign` times the first side over the second."""
        n = pieces[0].G.shape[1] - 1
        width = n + 3 if lifting is None else lifting.G.shape[1]
        identity = sp.eye_array(width, format="csr")
        spread = identity[np.append(np.arange(n), width - 1)]
        cones, blocks = ([], []) if lifting is None else (list(lifting.cones), [lifting.G])
        start = sum(block.shape[0] for block in blocks)
        owners: dict[int, int] = {}
        for piece in pieces:
            owners |= {start + row: owner for row, owner in piece.owners.items()}
            start += piece.G.shape[0]
            cones.append(piece.cone)
            blocks.append(piece.G @ spread)
        for column, side in enumerate(sides, n):
            if isinstance(side, SideCone):
                cones.append(side.cone)
                blocks.append(side.G @ spread + side.slot @ identity[[column]])
        G = sp.vstack(blocks, format="csr")
        G.eliminate_zeros()
        places = np.array([list(owners.values()), list(owners)], dtype=int)
        readout = sp.csr_array((np.ones(len(owners)), tuple(places)), (row_count, G.shape[0]))
        top, bottom = identity[[n, n + 1]].toarray()
        form = ConeProgram(G, tuple(cones), sign * top, bottom)
        model = cls(form, n, np.ones(width), np.ones(G.shape[0]), readout)
        columns = np.concatenate([np.ones(n), [side.size for side in sides], [1.0]])
        return model._rescaled(columns if lifting is None else _natural_columns(form, n))

    @property
    def unit(self) -> float:
        """The level at which the form's ratio is one."""
        return float(self.columns[self.n] / self.columns[self.n + 1])

    def original(self, w: Array) -> Array:
        """A point with t > 0 in the original units, scaled so that t = 1."""
        return np.asarray(self.columns * w / (self.columns[-1] * w[-1]))

    def multipliers(self, y: Array) -> Array:
        """The multipliers of the original rows, for the original top."""
        return np.asarray(self.columns[self.n] * self.row_factors * y)

    def duals(self, rates: Array, w: Array) -> Array:
        """The duals of the program's rows at w. A Lorentz cone stands for its sides' squares."""
        heads = np.full(rates.size, 0.5)
        values = self.form.G @ w / (self.row_factors * self.columns[-1] * w[-1])
        for cone, rows in self.form.blocks():
            if type(cone) is Lorentz:
                heads[rows] = values[rows]
        return np.asarray(
            self.readout @ np.divide(rates, 2 * heads, out=0 * rates, where=heads > 0)
        )

    def over_t(self, top: Array) -> ConeProgram:
        """The program that minimises `top @ w` at t = 1."""
        return replace(self.form, top=top, bottom=np.eye(1, top.size, top.size - 1)[0])

    def largest_t(self) -> ConeProgram:
        """The program that maximises t, which is zero throughout just when the set is empty."""
        return self.over_t(-np.eye(1, self.columns.size, self.columns.size - 1)[0])

    def centred_on(self, w: Array, context: Context) -> ConeModel:
        """The model in units in which a point with t > 0 has entries of size one."""
        sizes = abs(w) / w[-1]
        sizes[: self.n] = common = sizes[: self.n].max() or 1.0
        sizes[self.n : -1] = np.maximum(sizes[self.n : -1], _MOST_SHRINKING * min(common, 1.0))
        return self.rescaled(sizes, context)

    def rescaled(self, columns: Array, context: Context) -> ConeModel:
        """The model with its columns times about these factors, built once in a solve."""

        def build() -> ConeModel:
            return replace(self._rescaled(columns), rescalings=(*self.rescalings, columns))

        return context.memo.cached(("rescaled", self, columns), build)

    def _rescaled(self, columns: Array) -> ConeModel:
        columns = power_of_two(columns)
        G = self.form.G @ sp.diags_array(columns)
        factors = np.ones(G.shape[0])
        largest = abs(G).max(axis=1).toarray().ravel()
        for (cone, sizes), (_, part) in zip(
            self.form.split(largest), self.form.split(factors), strict=True
        ):
            if isinstance(cone, Rotated):  # a s and b / s bound the same squares as a and b
                tilt = power_of_two(np.sqrt(power_of_two(sizes[:, 1]) / power_of_two(sizes[:, 0])))
                part[:, 0], part[:, 1] = tilt, 1 / tilt
            part /= power_of_two((sizes * part).max(axis=1, keepdims=True))
        return replace(
            self,
            form=replace(self.form, G=sp.csr_array(sp.diags_array(factors) @ G)),
            columns=self.columns * columns,
            row_factors=self.row_factors * factors,
        )


def cone_models(
    program: Program, context: Context
) -> tuple[ConvexRatio, ConicForm | None, list[ConeModel]]:
    """A balanced program's convex form, its lifting, and a model for each of its cases."""

    def build() -> tuple[ConvexRatio, ConicForm | None, list[ConeModel]]:
        shape = convex_ratio(program)
        taken, (top, *others) = np.zeros(program.size + 1, bool), shape.tops
        if isinstance(top, SideCone) and top.curvature == AFFINE and not others:
            taken[top.G.indices] = True  # it may be a modulus whose phase was chosen
        pieces, lifting = constraint_pieces(program, taken[:-1]), None
        if program.conic is not None:
            sides = shape.tops[0], shape.bottom
            curvatures = [s.curvature if isinstance(s, ConicSide) else None for s in sides]
            lifting = program.conic.lifting(curvatures, context.cache)
        cases = ([top, shape.bottom] for top in shape.tops)
        models = [ConeModel.of(pieces, c, shape.sign, lifting, program.row_count) for c in cases]
        return shape, lifting, models

    return context.memo.cached(("cone models", program), build)


def _natural_columns(form: ConeProgram, n: int) -> Array:
    """Units for all the columns, auxiliaries too, in which the entries of each cone are alike."""
    height, width = form.G.shape
    # A row is scaled by the mean of two exponents. They differ only in the tail of a rotated cone.
    # The rows of a tail can be rotated at will, so they are merged into their columns' norms.
    first, second, merged = np.arange(height), np.arange(height), np.arange(height)
    is_linear = np.zeros(height, bool)
    for cone, rows in form.blocks():
        is_linear[rows] = cone.size == 1
        a, b, same = (v[rows].reshape(cone.count, cone.size) for v in (first, second, merged))
        if isinstance(cone, Rotated):
            a[:, 2:], b[:, 2:], same[:, 2:] = a[:, :1], b[:, 1:2], same[:, 2:3]
        else:
            a[:], b[:] = a[:, :1], b[:, :1]
            same[:, int(isinstance(cone, Lorentz)) :] = same[:, -1:]
    norms = sp.coo_array(incidence(height, merged).T @ form.G.power(2))
    row, column = norms.row, norms.col
    kind = 2 * row + (column == width - 1)
    counts = np.bincount(kind, minlength=2 * height)
    is_bound = is_linear[row] & (counts[2 * row] == 1)
    weights = np.where(is_bound, SAY_OF_BOUNDS / width, 1.0) / counts[kind]
    # The program is balanced, so the first n columns already have the units of its feasible set.
    contributions = np.bincount(row, norms.data * (column < n), height)[row]
    weights[(column == width - 1) & (norms.data < NEGLIGIBLE**2 * contributions)] *= LAST_RESORT
    design = sp.hstack(
        [incidence(width, column)[:, :-1], incidence(height, first[row], second[row]) / 2], "csr"
    )
    return np.append(np.exp2(fit_scales(design, np.sqrt(norms.data), weights)[: width - 1]), 1.0)
