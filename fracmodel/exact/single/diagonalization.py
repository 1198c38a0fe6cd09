"""Salahi and Fallahi's method: Newton's iteration on F(alpha) = min (q1 - alpha q2).

The ellipsoid is mapped to the unit ball once. Each step then diagonalises q1 - alpha q2, and solves
the one-dimensional dual. An eigendecomposition is dear, so on larger problems the next alpha is
the best ratio in the span of all that the steps so far have found.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from fracmodel.exact.single.basis import Basis
from fracmodel.exact.single.proposal import propose
from fracmodel.exact.single.search import PrimalDual
from fracmodel.linalg.arrays import Array, dot, times
from fracmodel.linalg.clock import checkpoint
from fracmodel.linalg.eigen import eigh
from fracmodel.linalg.secular import solve_diagonal
from fracmodel.model.standard_form import Ellipsoid, StandardForm

# Above this size, or after this many steps, searching the span costs less than the steps it saves.
_PLAIN_SIZE, _PLAIN_STEPS = 150, 15
_EIGENVECTORS, _CORRECTIONS, _CAPACITY = 3, 6, 32
# Newton's last step is this far inside the tolerance, because the multiplier lags a step behind.
_CONVERGED = 1e-2
_MOST_STEPS, _MOST_FUTILE_STEPS = 100, 4


class _Step(NamedTuple):
    """The minimiser u of q1 - alpha q2 in the ball, q2 there, and the eigendecomposition."""

    u: Array
    multiplier: float
    F: float
    bottom: float
    levels: Array
    axes: Array


class _Ball:
    """q1 and q2 as u'Cu + 2b'u + c, where the feasible set is `inner` <= |u|^2 <= 1."""

    def __init__(self, standard: StandardForm, ellipsoid: Ellipsoid) -> None:
        self.centre, self.radius_sq = ellipsoid.centre, ellipsoid.radius_sq
        self.inner = max(ellipsoid.inner_radius_sq / self.radius_sq, 0.0)
        L = ellipsoid.factor.lower
        if L is None:
            L = scipy.linalg.cholesky(standard.forms[2].matrix.toarray(), lower=True)
        self.L = np.asfortranarray(L / math.sqrt(self.radius_sq))
        self.C, self.b, self.c = [], [], []
        for q in standard.forms[:2]:
            checkpoint()
            # LAPACK fills the lower triangle only, which is all that the eigensolvers read.
            self.C.append(lapack.dsygst(q.matrix.toarray().T, self.L, lower=1)[0])
            self.b.append(self.whiten(q.matrix.dot(self.centre) + q.f / 2))
            self.c.append(q(self.centre))

    def whiten(self, gradient: Array) -> Array:
        return np.asarray(blas.dtrsv(self.L, gradient, lower=1))

    def direction(self, u: Array) -> Array:
        return np.asarray(blas.dtrsv(self.L, u, lower=1, trans=1))

    def newton_step(self, alpha: float) -> _Step:
        levels, axes = eigh(self.C[0] - alpha * self.C[1])
        b = times(axes.T, self.b[0] - alpha * self.b[1])
        y, multiplier = solve_diagonal(levels, b, self.inner)
        F = dot(y, levels * y + 2 * b) + self.c[0] - alpha * self.c[1]
        u = times(axes, y)
        bottom = dot(u, blas.dsymv(1.0, self.C[1], u, lower=1) + 2 * self.b[1]) + self.c[1]
        return _Step(u, multiplier, F, bottom, levels, axes)


def run(search: PrimalDual) -> None:
    """Iterate until the gap is closed, a limit is reached, or nothing helps."""
    standard, region, context = search.standard, search.region, search.context
    assert region.ellipsoid is not None
    ball = _Ball(standard, region.ellipsoid)
    if not (ball.b[0].any() or ball.b[1].any()) and _homogeneous(ball, search):
        return
    last = context.cache.hints.get("diagonalization") if context.options.warm_start else None
    if last is not None and last.size == standard.size:
        search.offer(last, 0.0)
    if standard.size <= _PLAIN_SIZE and region.definite and search.best is not None:
        _plain_steps(ball, search)
    if not (search.converged or context.exhausted):
        _accelerated_steps(ball, search)
    if search.best is not None:
        context.cache.hints["diagonalization"] = search.best.x


def _plain_steps(ball: _Ball, search: PrimalDual) -> None:
    alpha = search.value
    for _ in range(_PLAIN_STEPS):
        step = ball.newton_step(alpha)
        gain = -step.F / step.bottom if step.bottom > 0 else 0.0
        alpha -= gain
        search.step(abs(step.F), alpha)
        if gain <= _CONVERGED * search.gap_tolerance(alpha) or search.context.exhausted:
            break
    search.offer(ball.centre + ball.direction(step.u), step.multiplier / ball.radius_sq)
    search.prove()


def _accelerated_steps(ball: _Ball, search: PrimalDual) -> None:
    basis, futile = Basis(search.standard, search.region, _CAPACITY), 0
    for _ in range(_MOST_STEPS):
        alpha = 0.0 if search.best is None else search.value
        step = ball.newton_step(alpha)
        x = ball.centre + ball.direction(step.u)
        search.offer(x, step.multiplier / ball.radius_sq)
        basis.add(x)
        _search_span(basis, ball, step, search)
        search.prove()
        search.step(abs(step.F))
        futile += abs(alpha - search.value) <= _CONVERGED * search.gap_tolerance(alpha)
        if search.converged or search.context.exhausted or futile > _MOST_FUTILE_STEPS:
            break


def _search_span(basis: Basis, ball: _Ball, step: _Step, search: PrimalDual) -> None:
    """Add the lowest eigenvectors, then residuals preconditioned by the eigendecomposition."""
    for axis in step.axes.T[:_EIGENVECTORS]:
        basis.add(ball.direction(axis))
    shifted = step.levels + step.multiplier
    shifted = np.maximum(shifted, shifted[min(_EIGENVECTORS, shifted.size - 1)])
    last = math.inf
    for remaining in reversed(range(_CORRECTIONS + 1)):
        pencil, optimum = basis.minimise()
        if not (remaining and -math.inf < optimum.value < last and shifted.min() > 0):
            break
        last = optimum.value
        residual = np.array([1.0, -last, optimum.multiplier]) @ basis.slopes(optimum.z)
        correction = times(step.axes, times(step.axes.T, ball.whiten(residual)) / shifted)
        if not basis.add(ball.direction(correction)):
            break
    if not propose(search, pencil, optimum, basis.lift):
        basis.definite = True  # the denominator was small there, but not zero


def _homogeneous(ball: _Ball, search: PrimalDual) -> bool:
    """The paper's section 5, where there are no linear terms. True if that settled the problem.

    Along a ray the ratio is monotone, so the optimum is on the inner or the outer sphere. On each,
    the root of F is the lowest eigenvalue of a pencil.
    """
    identity = np.eye(len(ball.L))
    for squared in {1.0, ball.inner} - {0.0}:
        top, bottom = (C + identity * (c / squared) for C, c in zip(ball.C, ball.c, strict=True))
        try:
            values, vectors = scipy.linalg.eigh(top, bottom, subset_by_index=(0, 0))
        except np.linalg.LinAlgError:  # the denominator has a pole on this sphere
            return False
        u = vectors[:, 0] * math.sqrt(squared / dot(vectors[:, 0], vectors[:, 0]))
        multiplier = (ball.c[0] - values[0] * ball.c[1]) / (squared * ball.radius_sq)
        if (multiplier >= 0 if squared == 1 else multiplier <= 0) or ball.inner == 1:
            search.offer(ball.centre + ball.direction(u), multiplier)
    search.prove()
    if search.converged:
        search.step(0.0)
    return search.converged
