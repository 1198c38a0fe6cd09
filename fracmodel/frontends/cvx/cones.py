"""The parts of a model that are not quadratic, as the cones that CVXPY itself makes of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.core.conic import AFFINE
from fracmodel.core.errors import NotConvexError
from fracmodel.linalg import cones as conic_form
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Cone

_SOLVED = 1  # the status by which SCS reports success


class CvxpyLifting:
    """`G @ (x, top, bottom, auxiliaries, 1)` lies in `cones`.

    The user's constraints go through CVXPY as they are. The cones are read from the data that it
    prepares for SCS, whose layout is documented, and answers go back the same way.
    """

    def __init__(
        self, x: Any, constraints: tuple[Any, ...], sides: list[tuple[Any, int | None]]
    ) -> None:
        self._constraints, n = constraints, x.size
        for constraint in constraints:
            if not constraint.is_dcp():
                raise NotConvexError(f"the constraint {constraint} does not follow the DCP rules")
        ours = cp.Variable(n + 2)
        links = [ours[:n] == x]
        for place, (side, curvature) in enumerate(sides, n):
            if curvature is not None:
                gap = ours[place] - cp.sum(side)
                links.append(gap == 0 if curvature == AFFINE else curvature * gap >= 0)
        # The objective only tags our variables, to find them among CVXPY's.
        tags = cp.Minimize(np.arange(1.0, n + 3) @ ours)
        self._problem = cp.Problem(tags, [*links, *constraints])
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

    def duals(self, w: Array, y: Array) -> tuple[Any, ...]:
        """The `dual_value` of each of the user's constraints, for multipliers y of the cones."""
        with self._assigned(w, self._turn @ y):
            return tuple(constraint.dual_value for constraint in self._constraints)

    @contextmanager
    def _assigned(self, w: Array, y: Array) -> Iterator[None]:
        """Hold a solution in the user's variables, and then put back what they had."""
        leaves = self._problem.variables() + [
            d for c in self._constraints for d in c.dual_variables
        ]
        before = [leaf.value for leaf in leaves]
        x = np.empty(self._order.size)
        x[self._order] = w[:-1]
        raw = {"x": x, "y": y, "info": defaultdict(int, status_val=_SOLVED)}
        try:
            self._problem.unpack(self._chain.invert(raw, self._inverse))
            with np.errstate(all="ignore"):
                yield
        finally:
            for leaf, value in zip(leaves, before, strict=True):
                leaf.save_value(value)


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
