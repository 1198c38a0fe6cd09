"""The parts of a model that are not quadratic, as the cones that CVXPY itself makes of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.core.program import ConicParts
from fracmodel.core.rows import FEASIBLE, padded
from fracmodel.linalg import cones as conic_form
from fracmodel.linalg.arrays import Array, Matrix, scatter
from fracmodel.linalg.cones import Cone
from fracmodel.linalg.least_change import least_change
from fracmodel.reductions.convex_ratio import AFFINE, ConicSide, Epigraph, NotConvexError

# The user's own inequalities must hold to within their change when the point moves by this share.
# They do unless CVXPY misjudged a curvature, as it does for a quad_form with tiny entries.
_AGREEMENT = 1e-6
_SOLVED = 1  # the status by which SCS reports success


class Lifting:
    """`G @ (x, top, bottom, auxiliaries, 1)` lies in `cones`.

    The user's constraints go through CVXPY as they are. The cones are read from the data that it
    prepares for SCS, whose layout is documented, and answers go back the same way.
    """

    def __init__(self, conic: ConicParts, sides: list[Epigraph | ConicSide]) -> None:
        self._constraints = conic.constraints
        self._sides = [side.expression if isinstance(side, ConicSide) else None for side in sides]
        for constraint in conic.constraints:
            if not constraint.is_dcp():
                raise NotConvexError(f"the constraint {constraint} does not follow the DCP rules")
        n = conic.coordinates.size
        ours = cp.Variable(n + 2)
        links = [ours[:n] == conic.coordinates]
        for place, side in enumerate(sides, n):
            if isinstance(side, ConicSide):
                gap = ours[place] - cp.sum(side.expression)
                links.append(gap == 0 if side.curvature == AFFINE else side.curvature * gap >= 0)
        # The objective only tags our variables, to find them among CVXPY's.
        tags = cp.Minimize(np.arange(1.0, n + 3) @ ours)
        self._problem = cp.Problem(tags, [*links, *conic.constraints])
        try:
            data, self._chain, self._inverse = self._problem.get_problem_data(
                "SCS", ignore_dpp=True
            )
        except cp.SolverError as error:
            raise NotConvexError("CVXPY cannot write it with continuous convex cones") from error
        self._order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
        G = sp.hstack([-sp.csc_array(data["A"])[:, self._order], data["b"][:, None]], format="csr")
        self.cones, self._turn = _cones(data["dims"], G)
        self.G = sp.csr_array(self._turn @ G)

    def sides(self, w: Array) -> list[float | None] | None:
        """The value at w of each side that is an expression; None if a constraint fails."""
        values, sides = self._evaluate(w)
        if any((value > 0).any() for value in values):
            shaken = self._evaluate(w + _AGREEMENT * padded(w) * scatter(w.size))[0]
            if any(a.max() > abs(a - b).max() for a, b in zip(values, shaken, strict=True)):
                return None
        return sides

    def _evaluate(self, w: Array) -> tuple[list[Array], list[float | None]]:
        """The value of each inequality, as `<= 0`, and of each side."""
        with self.assigned(w):
            plain = [c for c in self._constraints if isinstance(c, cp.constraints.Inequality)]
            sides = [None if side is None else float(np.sum(side.value)) for side in self._sides]
            return [np.ravel(constraint.expr.value) for constraint in plain], sides

    def duals(self, w: Array, y: Array) -> tuple[Any, ...]:
        """The `dual_value` of each of the user's constraints, for multipliers y of the cones."""
        with self.assigned(w, self._turn @ y):
            return tuple(constraint.dual_value for constraint in self._constraints)

    @contextmanager
    def assigned(self, w: Array, y: Array | None = None) -> Iterator[None]:
        """Hold a solution in the user's variables, and then put back what they had."""
        leaves = self._problem.variables() + [
            d for c in self._constraints for d in c.dual_variables
        ]
        before = [leaf.value for leaf in leaves]
        x = np.empty(self._order.size)
        x[self._order] = w[:-1]
        y = np.zeros(self.G.shape[0]) if y is None else y
        raw = {"x": x, "y": y, "info": defaultdict(int, status_val=_SOLVED)}
        try:
            self._problem.unpack(self._chain.invert(raw, self._inverse))
            with np.errstate(all="ignore"):
                yield
        finally:
            for leaf, value in zip(leaves, before, strict=True):
                leaf.save_value(value)


class Evaluator:
    """The user's own expressions and constraints at points x of the program."""

    def __init__(self, conic: ConicParts) -> None:
        self._constraints = conic.constraints
        self._lifting = Lifting(replace(conic, constraints=()), [])
        self._links = self._lifting.G[: self._lifting.cones[0].count]

    def value(self, expression: Any, x: Array) -> float:
        """A scalar expression at x."""
        with self._lifting.assigned(self._extended(x)):
            return float(np.sum(expression.value))

    def admits(self, x: Array) -> bool:
        """Whether x satisfies the constraints that are not quadratic."""
        with self._lifting.assigned(self._extended(x)):
            return all(
                np.max(c.violation()) <= FEASIBLE * max(np.max(abs(arg.value)) for arg in c.args)
                for c in self._constraints
            )

    def _extended(self, x: Array) -> Array:
        """x with the values of CVXPY's own variables, which linear equations tie to it."""
        w = np.concatenate([x, np.zeros(self._links.shape[1] - x.size - 1), [1.0]])
        free = np.zeros(w.size)
        free[x.size : -1] = 1.0
        for _ in range(2):  # the second pass removes the first one's ridge
            w -= least_change(self._links.T, sp.diags_array(free), self._links @ w)
        return w


def _cones(dims: Any, G: Matrix) -> tuple[list[Cone], Matrix]:
    """The cones, and the reflection that restores each x^2 <= e from |(1 - e, 2x)| <= 1 + e.

    Only the restored form can be rescaled, which a variance near 1e-6 needs.
    """
    cones: list[Cone] = [conic_form.Zero(dims.zero), conic_form.Nonnegative(dims.nonneg)]
    start = dims.zero + dims.nonneg
    turns = [sp.eye_array(start)]
    sizes = np.array(dims.soc, dtype=int)
    heads = start + np.cumsum(sizes) - sizes
    first, second = G[heads][:, :-1], G[heads + (sizes > 1)][:, :-1]
    rotated = (sizes > 2) & (abs(first).sum(axis=1) > 0) & (abs(first + second).sum(axis=1) == 0)
    for (size, is_rotated), group in groupby(zip(dims.soc, rotated, strict=True)):
        cone = (conic_form.Rotated if is_rotated else conic_form.Lorentz)(len(list(group)), size)
        cones.append(cone)
        turns.append(cone.upright())
    cones += [conic_form.Semidefinite(1, order * (order + 1) // 2) for order in dims.psd]
    cones += [
        conic_form.Exponential(dims.exp, 3),
        conic_form.Power(len(dims.p3d), 3, tuple(dims.p3d)),
    ]
    turns.append(sp.eye_array(G.shape[0] - start - sizes.sum()))
    return cones, sp.block_diag(turns, format="csr")
