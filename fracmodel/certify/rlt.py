"""Bounds on a ratio of quadratics from its constraints and their products.

Write z = (x, 1). Each constraint, each product of two linear ones, and each product of a linear one
with a tangent of a convex one is a form z'Tz that is not negative on the feasible set. If
`top - level * bottom - sum of y T` is semidefinite for some y >= 0, the ratio is at least `level`.
The set may be cut by planes into leaves, each with its own y. Forms are stored packed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.certify.cover import Branch, Path, covers
from fracmodel.certify.proof import Bound, Proof, needs_a_sign
from fracmodel.certify.sign import SignProof, minimising
from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.cones import (
    ConeProgram,
    unpack,
)
from fracmodel.linalg.definite import Factor, factorise_dense
from fracmodel.model.context import Context
from fracmodel.model.program import Program
from fracmodel.model.tolerances import NOISE
from fracmodel.presolve.program.homogenisation import homogenised, signed_root
from fracmodel.presolve.program.lifted import LiftedProgram, Region

# Multipliers pay for their own rounding, so that huge ones which cancel prove nothing.
_ROUNDING = 4 * EPS
# For the same reason, a balanced term or ratio beyond this earns no allowance for rounding.
_LARGEST_TERM = 1e3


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

    @property
    def path(self) -> Path:
        """The region's planes, each named by its coefficients with the largest made positive."""
        sides = ((cut, cut[abs(cut).argmax()] > 0) for cut in self.region.branches)
        return tuple(Branch(tuple(cut if up else -cut), 0.0, bool(up)) for cut, up in sides)

    def checked(self, lifted: LiftedProgram, context: Context) -> bool:
        """Whether the multipliers do prove it, computed once in a solve."""

        def holds() -> bool:
            form = lifted.relaxation(self.region)
            return self.y.size == form.G.shape[0] and Slack(form, self.y).proves(self.ratio)

        return context.memo.cached(("leaf", self, lifted), holds)


@dataclass(frozen=True, eq=False)
class TreeProof(Proof):
    """Leaves that cover the lifted set. `positive` shows that the `signed_root` is not negative.

    Products have no row of their own, so the `multipliers` to report are those at the best point:
    with them alone, the Lagrangian is stationary there.
    """

    leaves: tuple[Leaf, ...]
    positive: SignProof | None
    multipliers: Array | None

    def check(self, program: Program, context: Context) -> Bound | None:
        if program.features or not covers(leaf.path for leaf in self.leaves):
            return None
        signed = signed_root(program)
        lowest = None if signed is None else minimising(signed, None, program, context)
        if self.positive and lowest and not self.positive.checked(lowest, context):
            return None
        lifting = homogenised(program, self.positive is not None, context)
        if (ratio := min(leaf.ratio for leaf in self.leaves)) == -math.inf:
            return None
        if not all(leaf.checked(lifting.lifted, context) for leaf in self.leaves):
            return None
        cost = lifting.cost(ratio)
        return Bound(cost, self.multipliers, conditional=needs_a_sign(program, cost))
