"""Solve the problem exactly on a small subspace, and grow that by preconditioned residuals.

Each attempt at a proof serves the search too. If it fails, it leaves a direction in which the
Lagrangian is negative, which is how the hard case is found. If its matrix factorises, that is the
next preconditioner. So when progress is slow, the search asks for a looser bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracmodel.exact.single.basis import Basis
from fracmodel.exact.single.proposal import propose, solve_whole
from fracmodel.exact.single.search import PrimalDual
from fracmodel.linalg.arrays import EPS, Array, dot
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.pencil import Optimum, Pencil, newton, on_boundary
from fracmodel.linalg.symmetric import Symmetric
from fracmodel.model.standard_form import StandardForm, Weights

# Up to this many variables, the subspace is the whole space from the start.
_WHOLE = 16
_CAPACITY = 24
# The last solve's factor is kept if the value and the multiplier change by less than this share.
_NEAR = 0.5
# How many answers a sweep keeps. Their span extrapolates the path to that order.
_POINTS, _POINTS_WITHOUT_PRODUCTS = 10, 3
# A proof is tried once the error seems below this share of the tolerance.
_READY = 0.05
# A looser bound lies this many times the estimated error below the value; more after a failure.
_CAUTION, _MORE_CAUTION = 2.0, 6.0
# Steps after the proof, which take the point from half of the digits to nearly all.
_POLISH = 2
# A point this near to infinity may be on its way there, which only full accuracy can tell.
_FAR = 1e-3
_MOST_STEPS, _MOST_MATRIX_FREE_STEPS, _MOST_FUTILE_PROOFS = 2000, 50_000, 8


class _Past(NamedTuple):
    """A sweep's latest answers, their `span` with its products by `matrices`, and its factor."""

    points: list[Array]
    matrices: list[Symmetric]
    span: list[tuple[Array, Array]]
    factor: Factor | None = None
    fitted: bool = False
    weights: tuple[float, float] = (0.0, 0.0)  # the last value and multiplier


def run(search: PrimalDual, polish: bool = True) -> None:
    """Search until the gap is closed, a limit is reached, or nothing helps."""
    if search.standard.size <= _WHOLE:
        region = search.region

        def regular(pencil: Pencil, _: Array | None) -> Optimum:
            return (region.definite and on_boundary(pencil, region.nu, 0.0, 0.0)) or newton(pencil)

        solve_whole(search, regular)
        search.step(0.0)
    if not (search.converged or search.context.exhausted):
        _Iteration(search).run(_POLISH if polish else 0)


class _Iteration:
    def __init__(self, search: PrimalDual) -> None:
        self.search, self.standard, self.context = search, search.standard, search.context
        self.rng = self.context.rng()
        self.factor = search.region.factor
        self.fitted = False  # whether `factor` is that of a recent Lagrangian
        self.values: list[float] = []  # since the last attempt at a proof
        self.period = _factorisation_cost(self.standard)
        self.ready, self.caution, self.shift = _READY, _CAUTION, 1e-4
        self.basis = Basis(self.standard, search.region, _CAPACITY)
        past = self.context.cache.hints.get("subspace") if self.context.options.warm_start else None
        fits = past is not None and past.points[0].size == self.standard.size
        self.past: _Past = past if past and fits else _Past([], [], [])

    def run(self, polish: int) -> None:
        search, futile, last_attempt = self.search, 0, math.inf
        self._start()
        for _ in range(_MOST_MATRIX_FREE_STEPS if self.standard.matrix_free else _MOST_STEPS):
            pencil, optimum = self.basis.minimise()
            if not math.isfinite(optimum.value):
                futile += 1
                if futile > _MOST_FUTILE_PROOFS or not self._escape(pencil, optimum):
                    break
                continue
            self.values.append(optimum.value)
            weights = (1.0, -optimum.value, optimum.multiplier)
            slopes = self.basis.slopes(optimum.z)
            residual = slopes[0] + weights[1] * slopes[1] + weights[2] * slopes[2]
            step = self._precondition(residual, weights)
            gain = dot(residual, step) / (optimum.z @ pencil.denominator @ optimum.z or math.inf)

            if is_polish := search.converged:
                polish -= 1
            elif (margin := self._margin(optimum, gain)) is not None:
                propose(search, pencil, optimum, self.basis.lift)
                self._attempt(margin, weights)
                step = self._precondition(residual, weights)
                stuck = last_attempt - optimum.value <= search.gap_tolerance(optimum.value) * _READY
                futile, last_attempt = (futile + 1) * stuck, min(last_attempt, optimum.value)
                self.basis.definite |= futile > _MOST_FUTILE_PROOFS / 2  # distrust the poles
            search.step(math.sqrt(abs(gain)), optimum.value)

            sharp = self.fitted and gain <= EPS**1.25 * abs(optimum.value)
            if search.converged and (polish <= 0 or sharp or not self.fitted):
                if is_polish:
                    propose(search, pencil, optimum, self.basis.lift)
                if search.converged:  # the better point may leave a gap
                    break
            if self.context.exhausted or futile > _MOST_FUTILE_PROOFS:
                propose(search, pencil, optimum, self.basis.lift)
                break
            self.basis.add(step)
        self._remember()

    def _start(self) -> None:
        """The last solves' answers; the linear terms, and a random vector for the hard case."""
        past = self.past
        self.factor = past.factor or self.factor
        if past.matrices == [q.matrix for q in self.standard.forms]:
            for v, images in past.span:
                self.basis.add(v, images)
            if past.fitted and self.search.region.definite:
                if self._is_near():
                    self.fitted = True
                    return  # a failed proof will bring any direction that these lack
                self.factor = self.search.region.factor or self.factor
        else:
            for point in past.points[:_POINTS_WITHOUT_PRODUCTS]:
                self.basis.add(point)
        for f in (q.f for q in self.standard.forms if q.f.any()):
            self.basis.add(
                self.factor.precondition(f) if self.factor else f / self.standard.scaling.metric
            )
        self.basis.add(self._random())

    def _is_near(self) -> bool:
        """Whether the last factor still suits: its Lagrangian is nearly that of this start."""
        optimum, (value, multiplier) = self.basis.minimise()[1], self.past.weights
        changes = (optimum.value, value), (optimum.multiplier, multiplier)
        return all(abs(now - before) <= _NEAR * abs(before) for now, before in changes)

    def _remember(self) -> None:
        if (best := self.search.best) is not None and self.basis.count:
            points = [best.x, *self.past.points][:_POINTS]
            matrices, span = [q.matrix for q in self.standard.forms], self.basis.spanning(points)
            self.context.cache.hints["subspace"] = _Past(
                points,
                matrices,
                span,
                self.factor,
                self.fitted,
                (best.value, self.search.multiplier),
            )

    def _random(self) -> Array:
        return self.rng.standard_normal(self.standard.size) / np.sqrt(self.standard.scaling.metric)

    def _escape(self, pencil: Pencil, optimum: Optimum) -> bool:
        """Go on from a subspace with no finite optimum. False if the ratio is unbounded."""
        if optimum.value > 0:  # the denominator is zero on all of it
            self.basis.add(self._random())
        elif propose(self.search, pencil, optimum, self.basis.lift):
            return False
        else:
            self.basis.definite = True  # the denominator was small there, but not zero
        return True

    def _precondition(self, residual: Array, weights: Weights) -> Array:
        if self.search.precondition is not None and not self.fitted:
            return self.search.precondition(residual)
        if self.factor is not None and (self.fitted or not self.standard.matrix_free):
            return self.factor.precondition(residual)
        return residual / self.standard.positive(self.standard.sizes(weights))

    def _margin(self, optimum: Optimum, gain: float) -> float | None:
        """The margin at which to try a proof now, zero for the final one; None to search on."""
        values, goal = self.values, self.ready * self.search.gap_tolerance(optimum.value)
        if abs(optimum.z[-1]) < _FAR and self.standard.matrix_free:
            goal = 0.0
        goal = max(goal, 4 * EPS * abs(optimum.value))
        if self.fitted and gain <= goal:
            return 0.0
        window = max(1 if self.fitted else 2, len(values) // 8)
        if len(values) <= window:
            return None
        error = values[-1 - window] - values[-1]
        if error <= goal:
            return 0.0
        if len(values) <= self.period:
            return None
        before = values[-1 - 2 * window] - values[-1] if len(values) > 2 * window else 0.0
        if before > 2 * error:
            rate = error / (before - error)
            if error * rate ** (self.period / window) <= goal:
                return None  # it will get there in less time than a factorisation takes
            error = max(error * rate / (1 - rate), gain if self.fitted else 0.0)
        # With a Lagrangian's own factor, the gain is Newton's estimate of what is left.
        return self.caution * (min(error, 2 * gain) if self.fitted else error)

    def _attempt(self, margin: float, weights: Weights) -> None:
        if self.fitted and self.factor is not None and self.factor.lower is not None:
            # The next dense factor takes this one's memory: fresh pages are slow to touch.
            self.factor, self.fitted = self.search.region.factor, False
        finding = self.search.prove(margin)
        self.values = self.values[-1:]
        if not self.search.converged or margin == 0:
            self.basis.add(finding.direction)
        if not (margin or finding.holds):
            self.ready /= 10
        if finding.factor is not None:
            self.factor, self.fitted = finding.factor, True
            self.caution = max(_CAUTION, self.caution / _MORE_CAUTION)
        elif not self.standard.matrix_free:
            self.caution = min(self.caution * _MORE_CAUTION, 1 / EPS)
            if self.caution > _CAUTION * _MORE_CAUTION and not self.search.region.definite:
                self._shift(weights)

    def _shift(self, weights: Weights) -> None:
        """Where no margin makes the Lagrangian definite, raising its diagonal does."""
        sizes = self.standard.positive(self.standard.sizes(weights))
        factor = self.standard.hessian(weights).solver(
            self.shift * sizes, self.context, overwrite=True
        )
        if isinstance(factor, Factor):
            self.factor, self.fitted = factor, True
        self.shift *= 1 / 30 if isinstance(factor, Factor) else 30


def _factorisation_cost(standard: StandardForm) -> float:
    """About how many steps take the time of one factorisation."""
    if standard.matrix_free:
        return math.inf
    if any(q.matrix.is_dense for q in standard.forms):
        return 1 + standard.size / 150
    return min(1 + math.sqrt(standard.size) / 15, 25)
