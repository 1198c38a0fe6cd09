"""Local methods on a program in balanced units: reach a feasible point, descend, and polish.

They only propose points. Each result is checked to be feasible, and is judged by its cost.
"""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq
from scipy.optimize import Bounds, minimize, nnls

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.least_change import least_change
from fracmodel.local import penalty
from fracmodel.model.context import WARNING_FILTERS, Context
from fracmodel.model.program import Program
from fracmodel.model.rows import Cost, Rows
from fracmodel.model.tolerances import FEASIBLE

# Where constraints are tangent, each projection gains only a factor of four.
_PROJECTIONS = 30
_NEWTON_STEPS = 15
_DESCENT_STEPS = 150
# Sequential quadratic programming costs the cube of the number of variables a step.
_LARGEST_SQP = 100
# Rows this close to their limit, as a share of their terms, start in the active set.
_ACTIVE = 1e-4
# Singular values below this share of the largest are symmetries, or rows that repeat.
_SINGULAR = 1e-12
# After a Newton step this small, the error is of the order of its square.
_CONVERGED = 1e-9
# A dense Newton system of this order takes about a second.
_NEWTON_ORDER = 1500
# More linear rows than this are solved for as a sparse matrix.
_MANY_ROWS = 500
# Beyond this many units from the origin, a local method has diverged.
_DIVERGED = 1e30


@dataclass(frozen=True, eq=False)
class LocalPoint:
    """A feasible point with a finite cost, that cost's rounding error, and any duals found."""

    x: Array
    cost: float
    abs_error: float
    duals: Array | None = None


class LocalNLP:
    """The cost over the feasible set. With a `context`, a descent ends when its time does."""

    def __init__(
        self, program: Program, cost: Cost | None = None, context: Context | None = None
    ) -> None:
        self._context = context
        self.rows, self.cost = Rows(program), cost or Cost(program)
        self._general = self.rows.variable < 0

    def restore(self, x: Array) -> Array | None:
        """A feasible point near x, by Gauss-Newton steps on the rows that have been violated."""
        rows = self.rows
        held, pinned = rows.equality & self._general, np.zeros(x.size, bool)
        for _ in range(_PROJECTIONS):
            if not abs(x).max() < _DIVERGED:
                return None
            pinned |= (x < rows.lower) | (x > rows.upper)
            x = np.clip(x, rows.lower, rows.upper)
            violated = self._general & (rows.violations(x) > 4 * EPS)
            if not violated.any() or pinned.all():
                break
            held |= violated
            chosen = np.flatnonzero(held)
            if chosen.size > _MANY_ROWS and rows.is_linear[chosen].all():
                step = least_change(rows.G[chosen].T, sp.diags_array(1.0 - pinned), rows(x)[chosen])
            else:
                step = np.zeros(x.size)
                step[~pinned] = _solve(rows.jacobian(x, chosen)[:, ~pinned], rows(x)[chosen])
            x -= step
            if abs(step).max() <= 4 * EPS * abs(x).max():
                break
        x = np.clip(x, rows.lower, rows.upper)
        return x if rows.hold(x) else None

    def settle(self, x: Array) -> LocalPoint | None:
        """The better of x made feasible and the stationary point next to it."""
        near = self.point(x)
        with np.errstate(all="ignore"):
            stationary = self._newton(x if near is None else near.x)
        exact = None if stationary is None else self.point(*stationary)
        if exact is None or near is None:
            return exact or near
        return exact if exact.cost <= near.cost + near.abs_error else near

    def descend(self, start: Array) -> LocalPoint | None:
        """A local minimum, from any start."""
        rows = self.rows
        if (rows.lower > rows.upper).any():
            return None
        start = np.clip(start, rows.lower, rows.upper)
        reached = [start]

        def check(x: Array) -> None:
            reached[0] = x
            if self._context is not None and not self._context.seconds_left:
                raise TimeoutError

        def slope(x: Array) -> tuple[float, Array]:
            value, gradient = self.cost.slope(x)
            return value / size, gradient / size

        with WARNING_FILTERS, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            value, gradient = self.cost.slope(start)
            size = max(abs(value), abs(gradient).max()) or 1.0
            if not math.isfinite(size):
                return None
            method = self._sqp if start.size <= _LARGEST_SQP else penalty.descend
            with suppress(TimeoutError):
                reached[0] = method(slope, rows, start, check)
        is_late = self._context is not None and not self._context.seconds_left
        return self.point(reached[0]) if is_late else self.settle(reached[0])

    def _sqp(self, slope: Any, rows: Rows, start: Array, check: Any) -> Array:
        constraints = [
            {
                "type": kind,
                "fun": lambda x, k=k: -rows(x)[k],
                "jac": lambda x, k=k: -rows.jacobian(x, k),
            }
            for kind, mask in (("eq", rows.equality), ("ineq", ~rows.equality))
            if (k := np.flatnonzero(mask & self._general)).size
        ]
        found = minimize(
            slope,
            start,
            jac=True,
            method="SLSQP",
            bounds=Bounds(rows.lower, rows.upper),
            constraints=constraints,
            options={"maxiter": _DESCENT_STEPS, "ftol": FEASIBLE},
            callback=check,
        )
        return np.asarray(found.x)

    def duals(self, x: Array) -> Array:
        """The multipliers of the right signs that come closest to making x stationary."""
        duals = np.zeros(self.rows.h.size)
        active = np.flatnonzero(self.rows.violations(x) > -_CONVERGED)
        both = np.concatenate([active, np.flatnonzero(self.rows.equality)])
        signs = np.where(np.arange(both.size) < active.size, 1.0, -1.0)
        with np.errstate(all="ignore"):
            gradient = self.cost.slope(x)[1]
        if both.size and 0 < (size := abs(gradient).max()) < math.inf:
            fitted = nnls(
                self.rows.jacobian(x, both).T * signs, -gradient / size, maxiter=30 * both.size
            )
            np.add.at(duals, both, size * signs * fitted[0])
        return duals

    def point(self, x: Array, duals: Array | None = None) -> LocalPoint | None:
        """x made feasible, with its cost; None if that fails or ends at a pole."""
        feasible = self.restore(x)
        if feasible is None or not math.isfinite(cost := self.cost(feasible)):
            return None
        return LocalPoint(feasible, cost, self.cost.abs_error(feasible), duals)

    def _newton(self, x: Array) -> tuple[Array, Array] | None:
        """Solve the optimality conditions, adding violated rows and dropping those that pull."""
        rows, x = self.rows, x.copy()
        active = rows.equality | (rows.violations(x) > -_ACTIVE)
        duals = None
        for _ in range(_NEWTON_STEPS):
            bounds = np.flatnonzero(active & ~self._general)
            x[rows.variable[bounds]] = rows.edge[bounds]
            found = self._newton_step(x, bounds, np.flatnonzero(active & self._general), duals)
            if found is None:
                return None
            step, duals = found
            x += step
            x[abs(x) <= _SINGULAR * abs(step).max()] = 0.0  # the step's own rounding
            pulling = ~rows.equality & (duals < -_CONVERGED * abs(duals).max(initial=0.0))
            changed = pulling | (~active & (rows.violations(x) > FEASIBLE))
            if not changed.any() and abs(step).max() <= _CONVERGED * abs(x).max():
                return x, np.where(rows.equality, duals, np.maximum(duals, 0.0))
            active ^= changed
        return None

    def _newton_step(
        self, x: Array, bounds: Array, held: Array, duals: Array | None
    ) -> tuple[Array, Array] | None:
        rows = self.rows
        free = np.setdiff1d(np.arange(x.size), rows.variable[bounds])
        if free.size + held.size > _NEWTON_ORDER or not abs(x).max() < _DIVERGED:
            return None
        gradient, J = self.cost.slope(x)[1], rows.jacobian(x, held)
        H = self.cost.hessian(x, free)
        if not (np.isfinite(gradient).all() and np.isfinite(H).all()):
            return None
        weights = np.zeros(rows.h.size)
        weights[held] = _solve(J[:, free].T, -gradient[free]) if duals is None else duals[held]
        H += rows.curvature(weights, free)
        size = abs(H).max(initial=0.0) or abs(gradient).max() or 1.0
        system = np.block([[H / size, J[:, free].T], [J[:, free], np.zeros((held.size,) * 2)]])
        unbalanced = (gradient + weights[held] @ J)[free] / size
        solved = _solve(system, -np.concatenate([unbalanced, rows(x)[held]]))
        step = np.zeros(x.size)
        step[free] = solved[: free.size]
        weights[held] += size * solved[free.size :]
        self._share(-self.cost.slope(x + step)[1] - weights[held] @ J, bounds, weights)
        return step, weights

    def _share(self, force: Array, bounds: Array, duals: Array) -> None:
        """Give the force on each fixed variable to one of its bounds, of the right sign if any."""
        rows = self.rows
        wanted = force[rows.variable[bounds]] / rows.slope[bounds]
        order = np.argsort((wanted < 0) & ~rows.equality[bounds], kind="stable")
        first = order[np.unique(rows.variable[bounds[order]], return_index=True)[1]]
        duals[bounds[first]] = wanted[first]


def _solve(A: Array, b: Array) -> Array:
    """The least-squares solution of least norm."""
    if not A.size:
        return np.zeros(A.shape[1])
    return np.asarray(lstsq(A, b, _SINGULAR, check_finite=False, lapack_driver="gelsy")[0])
