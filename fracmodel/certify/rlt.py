"""Bounds on a ratio of quadratics from its constraints and their products.

Write z = (x, 1). Each constraint, each product of two linear ones, and each product of a linear one
with a tangent of a convex one is a form z'Tz that is not negative on the feasible set. If
`top - level * bottom - sum of y T` is semidefinite for some y >= 0, the ratio is at least `level`.
The set may be cut by planes into leaves, each with its own y. Forms are stored packed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracmodel.core.program import Program
from fracmodel.core.rows import NOISE
from fracmodel.linalg.arrays import EPS, Array, Matrix
from fracmodel.linalg.cones import (
    ConeProgram,
    Nonnegative,
    Rotated,
    Zero,
    pack,
    unpack,
    unpacking,
)
from fracmodel.linalg.definite import Factor, factorise_dense
from fracmodel.solvers.local.nlp import LocalNLP

# Multipliers pay for their own rounding, so that huge ones which cancel prove nothing.
_ROUNDING = 4 * EPS
# For the same reason, a balanced term or ratio beyond this earns no allowance for rounding.
_LARGEST_TERM = 1e3


@dataclass(frozen=True, eq=False)
class Region:
    """The part of the feasible set where `branches @ z >= 0`, and the products in use there.

    The cuts are numbered after the problem's own lines. `rlt_cuts` holds the numbers of two lines
    a row, and `soc_cuts` those of a line and a body.
    """

    branches: Array
    rlt_cuts: Array
    soc_cuts: Array


@dataclass(frozen=True, eq=False)
class LiftedProgram:
    """A problem in homogeneous coordinates z that satisfy its linear equalities; z[-1] is t.

    The first `equalities` rows of `forms` are zero on the feasible set, and the rest not negative.
    `linear_rows @ z >= 0`, line 0 being t, and each of `soc_rows` takes z into a rotated cone.
    """

    top: Array
    bottom: Array
    unit: float
    forms: Matrix
    equalities: int
    linear_rows: Array
    soc_rows: tuple[Array, ...]

    @property
    def order(self) -> int:
        """The number of coordinates."""
        return int(self.linear_rows.shape[1])

    def ratio(self, z: Array) -> float:
        """The ratio at a point."""
        point = pack(np.outer(z, z))
        return float(self.top @ point / (self.bottom @ point))

    def linear_rows_in(self, region: Region) -> Array:
        """The problem's lines and the region's cuts."""
        return np.vstack([self.linear_rows, region.branches])

    def relaxation(self, region: Region) -> ConeProgram:
        """The constraints on Z = zz' that hold in a region, other than being semidefinite."""
        linear_rows = self.linear_rows_in(region)
        sparse, (first, second) = sp.csr_array(linear_rows), region.rlt_cuts.T
        with_t = (
            np.append(np.arange(len(linear_rows)), first),
            np.append(np.zeros(len(linear_rows), int), second),
        )
        left, right = [sparse[with_t[0]]], [sparse[with_t[1]]]
        cones = [
            Zero(self.equalities),
            Nonnegative(self.forms.shape[0] - self.equalities + left[0].shape[0]),
        ]
        rotated = [Rotated(1, len(self.soc_rows[body])) for body in region.soc_cuts[:, 1]]
        for line, body in region.soc_cuts:
            left.append(sparse[np.full(len(self.soc_rows[body]), line)])
            right.append(sp.csr_array(self.soc_rows[body]))
        products = _outer_rows(sp.vstack(left, "csr"), sp.vstack(right, "csr")) @ unpacking(
            self.order
        )
        G = sp.vstack([self.forms, products], format="csr")
        return ConeProgram(G, (*cones, *rotated), self.top, self.bottom)


class Slack:
    """What given multipliers leave of the objective, to be tested at any ratio."""

    def __init__(self, form: ConeProgram, y: Array) -> None:
        y = form.enter(y)
        self._top, self._bottom = unpack(form.top), unpack(form.bottom)
        self._spent, self._terms = unpack(form.G.T @ y), unpack(abs(form.G).T @ abs(y))

    def proves(self, ratio: float) -> bool:
        """Whether the ratio is at least this; if infinite, whether t is zero on the whole set."""
        if ratio == math.inf:
            S = np.zeros_like(self._top)
            S[-1, -1] = -1.0
            own = abs(S)
        else:
            S, own = self._top - ratio * self._bottom, abs(self._top) + abs(ratio * self._bottom)
        S -= self._spent
        if not np.isfinite(S).all():
            return False
        # A variable that drops out altogether leaves a row of rounding errors.
        terms = np.minimum(own + self._terms, _LARGEST_TERM)
        kept = (abs(S) > NOISE * terms).any(axis=1)
        share = NOISE if abs(ratio) <= _LARGEST_TERM else -_ROUNDING
        shift = share * own.diagonal() - _ROUNDING * self._terms.diagonal()
        return not kept.any() or isinstance(
            factorise_dense(S[np.ix_(kept, kept)], shift[kept]), Factor
        )


@dataclass(frozen=True, eq=False)
class Leaf:
    """Multipliers y that prove `ratio` in a region."""

    region: Region
    y: Array
    ratio: float


@dataclass(frozen=True, eq=False)
class TreeProof:
    """Leaves that cover the lifted set. Outside that set, the level is at least `ceiling`.

    Products have no row of their own, so the multipliers reported are those at `anchor`, the
    best point of `program`: with them alone, the Lagrangian is stationary there.
    """

    lifted: LiftedProgram
    leaves: tuple[Leaf, ...]
    ceiling: float
    program: Program
    anchor: Array | None = None

    @property
    def level(self) -> float:
        return min(self.lifted.unit * min(leaf.ratio for leaf in self.leaves), self.ceiling)

    def multipliers(self) -> Array:
        program, x = self.program, self.anchor
        if x is None:
            return np.zeros(program.row_count)
        bottom = program.denominator(x) ** (0.5 if program.root_denominator else 1.0)
        return np.asarray(LocalNLP(program).duals(x) * bottom / abs(program.scale))

    def holds(self) -> bool:
        return _cover([leaf.region.branches for leaf in self.leaves]) and all(
            Slack(self.lifted.relaxation(leaf.region), leaf.y).proves(leaf.ratio)
            for leaf in self.leaves
        )


def _cover(paths: Sequence[Array]) -> bool:
    """Whether every point satisfies all the cuts of some path."""
    if not paths or any(not len(branches) for branches in paths):
        return bool(paths)
    return all(
        _cover(
            [branches[1:] for branches in paths if np.array_equal(branches[0], side * paths[0][0])]
        )
        for side in (1, -1)
    )


def _outer_rows(A: Matrix, B: Matrix) -> Matrix:
    """The matrix whose row k is the outer product of row k of A and row k of B, flattened."""
    A = A.tocoo()
    spread = B[A.row].tocoo()
    places = A.row[spread.row], A.col[spread.row].astype(int) * B.shape[1] + spread.col
    return sp.csr_array((A.data[spread.row] * spread.data, places), (A.shape[0], B.shape[1] ** 2))
