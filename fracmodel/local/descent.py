"""A local optimum of a graph: SciPy's SQP, or an augmented Lagrangian if the model is large.

Newton steps then put the point on its active rows. Nothing here is believed: points are checked.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import lstsq, qr
from scipy.optimize import Bounds, minimize

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.local.derivatives import SmoothModel
from fracmodel.model.context import WARNING_FILTERS, Context
from fracmodel.model.intervals import Box

# SQP is dense. Beyond this many operations a step, the first-order method is faster.
_DENSE_WORK = 3e7
_SQP_STEPS, _NEWTON_STEPS = 60, 6
_PENALTY_ROUNDS, _GRADIENT_STEPS = 12, 400
# A scaled row or variable this near its bound is taken to be on it.
_ACTIVE = 1e-9
# An equality with less than this share of its gradient outside the others' span depends on them.
_DEPENDENT = 1e-9
# A variable whose logarithm is taken starts this many units from zero, and stays the second away.
_FIRST_DISTANCE, _NEAREST = 1e-4, 1e-15


class _OutOfTime(Exception):
    pass


class LocalSolve:
    """The problem in u, where the free variables are `start + units * u`, with rows of size one."""

    def __init__(
        self, model: SmoothModel, x: Array, box: Box, sizes: Array, context: Context
    ) -> None:
        graph, self._model, self._context = model.graph, model, context
        self._v = graph.evaluate(x)
        self._v[model.kinks] = np.nan_to_num(self._v[model.kinks], posinf=0, neginf=0)
        columns = model.variables
        is_kink = columns >= graph.size
        self._free = free = columns[is_kink | (box.lower[columns] < box.upper[columns])]
        self._start = self._v[free].copy()
        self._ends = box.lower[free], np.where(free < graph.size, box.upper[free], np.inf)
        self._ends[0][free >= graph.size] = -np.inf
        self._units = np.fmin(box.widths[free], np.maximum(sizes[free], abs(self._start)))
        self._units[~(self._units > 0)] = 1.0
        is_steep = np.isin(free, model.steep) & (self._ends[0] == 0)
        self._ends[0][is_steep] = _NEAREST * self._units[is_steep]
        self._start[is_steep] = np.maximum(self._start, _FIRST_DISTANCE * self._units)[is_steep]
        self._bounds = Bounds(*((end - self._start) / self._units for end in self._ends))
        self._at: Array | None = None
        self._scales = np.ones(model.equality.size + 1)
        self._is_dense = free.size**2 * (free.size + model.equality.size) <= _DENSE_WORK
        self.evaluations = 0

    def solve(self) -> Array:
        """The variables at a local optimum, or as near to one as the steps allow."""
        u = np.zeros(self._free.size)
        if u.size:
            with suppress(_OutOfTime), WARNING_FILTERS, warnings.catch_warnings():
                warnings.simplefilter("ignore")  # SciPy warns when it clips a step to the bounds
                u = self._restore(self._sqp(u) if self._is_dense else self._penalty(u))
                return self._point(u)
        return self._point(u if self._at is None else self._at)

    def project(self) -> Array:
        """The variables at a nearby point that meets the rows."""
        u = np.zeros(self._free.size)
        with suppress(_OutOfTime):
            if u.size and self._is_dense:
                self._rescale(u)
                u = self._restore(u)
        return self._point(u)

    def _point(self, u: Array) -> Array:
        v, (lower, upper) = self._v.copy(), self._ends
        moved = np.clip(self._start + self._units * np.nan_to_num(u), lower, upper)
        moved = np.where(u <= self._bounds.lb + EPS, lower, moved)
        v[self._free] = np.where(u >= self._bounds.ub - EPS, upper, moved)
        return v[: self._model.graph.size]

    def _values(self, u: Array) -> Array:
        if self._at is None or not (u == self._at).all():
            if not self._context.seconds_left:
                raise _OutOfTime
            self._at, self._slopes = u.copy(), None
            self._v[self._free] = self._start + self._units * u
            self._functions = self._model.functions(self._model.complete(self._v))
            self.evaluations += 1
        return np.asarray(self._functions / self._scales)

    def _jacobian(self, u: Array) -> Array:
        self._values(u)
        if self._slopes is None:
            self._slopes = self._model.jacobian(self._v, self._free) * self._units
        return np.asarray(self._slopes / self._scales[:, None])

    def _rescale(self, u: Array) -> Array:
        """Give each function a gradient of size one at u. Returns which have any."""
        self._scales[:] = 1.0
        slopes = abs(self._jacobian(u)).max(axis=1)
        self._scales = np.where(slopes > 0, slopes, 1.0)
        return np.asarray(slopes > 0)

    def _sqp(self, u: Array) -> Array:
        varies, equality = self._rescale(u)[1:], self._model.equality
        equal = 1 + np.flatnonzero(equality & varies)
        if equal.size > 1:  # SLSQP stops at dependent equalities
            R, order = qr(self._jacobian(u)[equal].T, mode="r", pivoting=True, check_finite=False)
            equal = equal[order[: np.count_nonzero(abs(R.diagonal()) > _DEPENDENT)]]

        def rows(kind: str, chosen: Array) -> dict[str, str | Callable[[Array], Array]]:
            return {
                "type": kind,
                "fun": lambda u: -self._values(u)[chosen],
                "jac": lambda u: -self._jacobian(u)[chosen],
            }

        is_usable = varies | (self._values(u)[1:] <= 0)  # no step can mend a row without a slope
        kinds = ("eq", equal), ("ineq", 1 + np.flatnonzero(~equality & is_usable))
        found = minimize(
            lambda u: self._values(u)[0],
            u,
            jac=lambda u: self._jacobian(u)[0],
            method="SLSQP",
            bounds=self._bounds,
            constraints=[rows(*each) for each in kinds if each[1].size],
            options={"maxiter": _SQP_STEPS + 2 * u.size, "ftol": 1e-13},
        )
        return np.asarray(found.x)

    def _penalty(self, u: Array) -> Array:
        """Powell, Hestenes and Rockafellar's method of multipliers, over L-BFGS-B."""
        model, y, penalty, last = self._model, np.zeros(self._scales.size - 1), 10.0, np.inf
        self._values(u)
        sizes = model.magnitudes(self._v)
        self._scales = np.where(sizes > 0, sizes, 1.0)

        def lagrangian(u: Array) -> tuple[float, Array]:
            values = self._values(u)
            pulls = y + penalty * values[1:]
            np.maximum(pulls, 0.0, out=pulls, where=~model.equality)
            gradient = model.gradient(self._v, np.append(1.0, pulls) / self._scales)
            return values[0] + pulls @ pulls / (2 * penalty), gradient[self._free] * self._units

        options = {"maxiter": _GRADIENT_STEPS, "ftol": 1e-14, "gtol": 1e-12}
        for _ in range(_PENALTY_ROUNDS if y.size else 1):
            u = minimize(lagrangian, u, jac=True, bounds=self._bounds, options=options).x
            steps = self._values(u)[1:]
            np.maximum(steps, -y / penalty, out=steps, where=~model.equality)
            y += penalty * steps
            if (missed := abs(steps).max(initial=0.0)) < _ACTIVE:
                break
            penalty, last = penalty * (10 if missed > last / 4 else 1), missed
        return u

    def _restore(self, u: Array) -> Array:
        """Gauss-Newton steps of least norm on the rows that are violated or active."""
        equality, lower, upper = self._model.equality, self._bounds.lb, self._bounds.ub
        u = np.where(u < lower + _ACTIVE, lower, np.where(u > upper - _ACTIVE, upper, u))
        is_active, last = equality.copy(), np.inf
        for _ in range(_NEWTON_STEPS if self._v.size * u.size <= _DENSE_WORK else 0):
            values = self._values(u)[1:]
            missed = np.where(equality, abs(values), values).max(initial=0.0)
            is_active |= values > -_ACTIVE * (missed > 0)
            if not EPS < missed < last * 2:
                break
            J, last = self._jacobian(u)[1:][is_active], missed
            for is_free in ((lower < u) & (u < upper), np.ones(u.size, bool)):
                step = lstsq(J * is_free, values[is_active], _DEPENDENT, check_finite=False)[0]
                if abs(J @ (step * is_free) - values[is_active]).max() < missed / 2:
                    break
            u = np.clip(u - step * is_free, lower, upper)
        return u
