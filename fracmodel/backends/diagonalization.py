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

from fracmodel.backends.proposal import propose
from fracmodel.core.matrices import Array, apply, dot, times, to_dense
from fracmodel.numerics.basis import Basis
from fracmodel.numerics.cone import eigh
from fracmodel.numerics.secular import solve_diagonal
from fracmodel.numerics.task import Ellipsoid, Task
from fracmodel.proof.referee import Referee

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

    def __init__(self, task: Task, ellipsoid: Ellipsoid) -> None:
        self.centre, self.depth = ellipsoid.centre, ellipsoid.depth
        self.inner = max(ellipsoid.hollow / self.depth, 0.0)
        L = ellipsoid.factor.lower
        if L is None:
            L = scipy.linalg.cholesky(to_dense(task.forms[2].A), lower=True)
        self.L = np.asfortranarray(L / math.sqrt(self.depth))
        self.C, self.b, self.c = [], [], []
        for q in task.forms[:2]:
            # LAPACK fills the lower triangle only, which is all that the eigensolvers read.
            self.C.append(lapack.dsygst(to_dense(q.A).T, self.L, lower=1)[0])
            self.b.append(self.whiten(apply(q.A, self.centre) + q.f / 2))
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


def run(referee: Referee) -> None:
    """Iterate until the referee is satisfied, a limit is reached, or nothing helps."""
    task, region, context = referee.task, referee.region, referee.context
    assert region.ellipsoid is not None
    ball = _Ball(task, region.ellipsoid)
    if not (ball.b[0].any() or ball.b[1].any()) and _homogeneous(ball, referee):
        return
    last = context.memory.hints.get("diagonalization") if context.options.warm_start else None
    if last is not None and last.size == task.size:
        referee.offer(last, 0.0)
    if task.size <= _PLAIN_SIZE and region.definite and referee.best is not None:
        _plain_steps(ball, referee)
    if not (referee.settled or context.exhausted):
        _accelerated_steps(ball, referee)
    if referee.best is not None:
        context.memory.hints["diagonalization"] = referee.best.x


def _plain_steps(ball: _Ball, referee: Referee) -> None:
    alpha = referee.value
    for _ in range(_PLAIN_STEPS):
        step = ball.newton_step(alpha)
        gain = -step.F / step.bottom if step.bottom > 0 else 0.0
        alpha -= gain
        referee.step(abs(step.F), alpha)
        if gain <= _CONVERGED * referee.reach(alpha) or referee.context.exhausted:
            break
    referee.offer(ball.centre + ball.direction(step.u), step.multiplier / ball.depth)
    referee.prove()


def _accelerated_steps(ball: _Ball, referee: Referee) -> None:
    basis, futile = Basis(referee.task, referee.region, _CAPACITY), 0
    for _ in range(_MOST_STEPS):
        alpha = 0.0 if referee.best is None else referee.value
        step = ball.newton_step(alpha)
        x = ball.centre + ball.direction(step.u)
        referee.offer(x, step.multiplier / ball.depth)
        basis.add(x)
        _search_span(basis, ball, step, referee)
        referee.prove()
        referee.step(abs(step.F))
        futile += abs(alpha - referee.value) <= _CONVERGED * referee.reach(alpha)
        if referee.settled or referee.context.exhausted or futile > _MOST_FUTILE_STEPS:
            break


def _search_span(basis: Basis, ball: _Ball, step: _Step, referee: Referee) -> None:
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
    if not propose(referee, pencil, optimum, basis.lift):
        basis.definite = True  # the denominator was small there, but not zero


def _homogeneous(ball: _Ball, referee: Referee) -> bool:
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
        multiplier = (ball.c[0] - values[0] * ball.c[1]) / (squared * ball.depth)
        if (multiplier >= 0 if squared == 1 else multiplier <= 0) or ball.inner == 1:
            referee.offer(ball.centre + ball.direction(u), multiplier)
    referee.prove()
    if referee.settled:
        referee.step(0.0)
    return referee.settled
