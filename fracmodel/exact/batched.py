"""The vectorised kernel: Dinkelbach's method on a stack of small problems at once.

The equalities are eliminated, and the ellipsoid is mapped to the unit ball. A Dinkelbach step needs
an eigendecomposition, which costs ten linear solves. So each step is followed by Newton's method on
the optimality conditions, and only the members that this leaves short of the global optimum take
another. Problems with no linear terms, or with no ellipsoid, are one eigenvalue problem.

Nothing here is trusted: `certify.stacks` checks each answer. A member that fails is left as NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fracmodel.certify.stacks import Claims
from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.ball import NEWTON_STEPS, SECULAR_STEPS, SHORT_STEP
from fracmodel.linalg.stacks import congruence, diagonal, least_eigenpair, times
from fracmodel.model.program_stack import ProgramStack

MOST_STEPS = 20
# Shares of the denominator at the centre, which bounds its multiplier, to try before computing it.
GUESSES = (1 / 16, 1 / 256)

# Each member's minimiser z = (u, 1), then the multipliers of the ratio and of the denominator.
_Found = tuple[Array, Array, Array]
_Method = Callable[[Array, Array], _Found]


def propose(stack: ProgramStack, tol: float, most_steps: int = MOST_STEPS) -> Claims:
    """A point for each member, and the multipliers that should prove it optimal."""
    with np.errstate(all="ignore"):
        N, D, Q = stack.sign * stack.numerator, stack.denominator, stack.limit
        T = null_space(stack) if stack.equalities.size else None
        if Q is None:
            N, D = (N, D) if T is None else (congruence(N, T), congruence(D, T))
            z, mu, nu = _split(D[:, :-1].any(axis=(1, 2)), _quotient, _convex, N, D)
            x = (z if T is None else times(T, z))[:, :-1]
            return Claims(np.where(stack.ignores_scale()[:, None], _normalised(x), x), mu, nu)
        ball, factor = _unit_ball(Q if T is None else congruence(Q, T), stack.surface)
        T = ball if T is None else T @ ball
        N, D = congruence(N, T), congruence(D, T)
        z, mu, nu = _split(
            N[:, -1, :-1].any(axis=1) | D[:, -1, :-1].any(axis=1),
            lambda N, D: _dinkelbach(N, D, stack.surface, tol, most_steps),
            lambda N, D: _homogeneous(N, D, stack.surface),
            N,
            D,
        )
        if not stack.surface:  # `exact.scale` knows the natural length in an ellipsoid off centre
            z[stack.ignores_scale() & Q[:, -1, :-1].any(axis=1)] = np.nan
        return Claims(times(T, z)[:, :-1], mu / factor, nu / factor)


def _split(chosen: Any, first: _Method, second: _Method, N: Array, D: Array) -> _Found:
    """Solve the chosen members by the first method, and the others by the second."""
    if (count := np.count_nonzero(chosen)) in (0, len(N)):
        return (first if count else second)(N, D)
    z, mu, nu = np.empty(N.shape[:2]), np.empty(len(N)), np.empty(len(N))
    for mask, method in ((chosen, first), (~chosen, second)):
        z[mask], mu[mask], nu[mask] = method(N[mask], D[mask])
    return z, mu, nu


def null_space(stack: ProgramStack) -> Array:
    """T such that the equalities hold exactly at the points z = T (y, 1)."""
    (k, m, width), units = stack.equalities.shape, stack.units()[:, :, None]
    axes, R = np.linalg.qr(stack.equalities[:, :, :-1].mT * units, mode="complete")
    point = axes[:, :, :m] @ stacks.solve(R[:, :m].mT, -stack.equalities[:, :, -1:])
    T = np.zeros((k, width, width - m))
    T[:, :-1], T[:, -1, -1] = units * np.concatenate([axes[:, :, m:], point], axis=2), 1.0
    return T


def _unit_ball(Q: Array, surface: bool) -> tuple[Array, Array]:
    """T and a factor such that z'Qz is `factor * (|u|^2 - 1)` at z = T (u, 1)."""
    sign = np.sign(Q[:, 0, 0]) if surface else np.ones(len(Q))
    Q = Q * sign[:, None, None] if surface else Q
    W = stacks.whitening(Q[:, :-1, :-1])
    offset = times(W.mT, Q[:, -1, :-1])
    radius_sq = np.vecdot(offset, offset) - Q[:, -1, -1]
    T = np.zeros(Q.shape)
    T[:, :-1, :-1] = W * np.sqrt(radius_sq)[:, None, None]
    T[:, :-1, -1], T[:, -1, -1] = -times(W, offset), 1.0
    return T, sign * radius_sq


def _convex(N: Array, D: Array) -> _Found:
    """No constraint, and a constant denominator."""
    u = stacks.solve(N[:, :-1, :-1], -N[:, :-1, -1:])[:, :, 0]
    return _with_one(u), np.zeros(len(N)), np.zeros(len(N))


def _quotient(N: Array, D: Array) -> _Found:
    """No constraint: the least eigenvector of (N, D), of any length if the ratio ignores scale."""

    def scaled(N: Array, D: Array) -> _Found:
        z = least_eigenpair(N, D)[1]
        return z / z[:, -1:], np.zeros(len(N)), np.zeros(len(N))

    def unscaled(N: Array, D: Array) -> _Found:
        u = least_eigenpair(N[:, :-1, :-1], D[:, :-1, :-1])[1]
        return _with_one(u), np.zeros(len(N)), np.zeros(len(N))

    return _split(N[:, -1].any(axis=1) | D[:, -1].any(axis=1), scaled, unscaled, N, D)


def _homogeneous(N: Array, D: Array, surface: bool) -> _Found:
    """With no linear terms the ratio is monotone along a ray: try the sphere, then the centre."""
    top, bottom, identity = N[:, -1, -1], D[:, -1, -1], np.eye(N.shape[1] - 1)
    value, u = least_eigenpair(*(M[:, :-1, :-1] + M[:, -1:, -1:] * identity for M in (N, D)))
    mu = top - value * bottom
    outside = surface | ~(mu < 0)
    z = _with_one(_normalised(u) * outside[:, None])
    return z, mu * outside, _denominator_multiplier(D, surface)


def _dinkelbach(N: Array, D: Array, surface: bool, tol: float, most_steps: int) -> _Found:
    nu = _denominator_multiplier(D, surface)
    points, multipliers = np.full(N.shape[:2], np.nan), np.full(len(N), np.nan)
    left, alpha = np.arange(len(N)), N[:, -1, -1] / D[:, -1, -1]
    if surface:  # the centre is not feasible
        alpha = _ratio(N, D, _with_one(np.eye(1, N.shape[1] - 1)))
    going = np.isfinite(nu + alpha)
    for _ in range(most_steps):
        if not going.all():
            left, N, D, alpha = left[going], N[going], D[going], alpha[going]
        if not left.size:
            break
        z, mu = _in_unit_ball(N - alpha[:, None, None] * D, surface)
        last, (z, mu, alpha, is_stationary) = alpha, _newton(N, D, z, mu, surface)
        is_stationary |= last - alpha <= SHORT_STEP**2 * abs(alpha)
        points[left], multipliers[left] = z, mu
        margin = tol / 4 * abs(alpha)
        lagrangian = _penalised(N - (alpha - margin)[:, None, None] * D, mu + margin * nu[left])
        going = ~(is_stationary & stacks.is_definite(lagrangian)) & np.isfinite(alpha)
    return points, multipliers, nu


def _newton(N: Array, D: Array, z: Array, mu: Array, surface: bool) -> tuple[Array, ...]:
    """Newton's steps along the sphere, or freely where mu is zero, while they lower the ratio.

    Returns the points, their multipliers and ratios, and which of them are stationary to rounding.
    """
    alpha, left = _ratio(N, D, z), np.arange(len(N))
    points, multipliers, values = z.copy(), mu.copy(), alpha.copy()
    binds, is_stationary = surface | (mu > 0), np.zeros(len(N), bool)
    for _ in range(NEWTON_STEPS):
        # In K, the last row and column become the border that keeps the step tangent.
        K, normal = N - alpha[:, None, None] * D, z[:, :-1] * binds[:, None]
        slope = times(K, z)
        mu = -np.vecdot(normal, slope[:, :-1])
        slope[:, :-1] += mu[:, None] * normal
        diagonal(K)[:] += mu[:, None]
        K[:, -1, :-1] = K[:, :-1, -1] = normal
        K[:, -1, -1], slope[:, -1] = ~binds, 0.0
        step = stacks.solve(K, slope[:, :, None])[:, :, 0]
        mu -= step[:, -1]
        step[:, -1] = 0.0
        z = z - step
        length = np.sqrt(np.vecdot(z[:, :-1], z[:, :-1]))
        binds = binds | (length > 1)
        z[:, :-1] /= np.where(binds, length, 1.0)[:, None]
        last, alpha = alpha, _ratio(N, D, z)
        short = np.vecdot(step, step) < SHORT_STEP**2
        better = ((alpha < last) | short) & (surface | (mu >= 0))
        kept = left[better]
        points[kept], multipliers[kept], values[kept] = z[better], mu[better], alpha[better]
        is_stationary[kept] = short[better]
        if not (going := better & ~short).any():
            break
        if not going.all():
            left, N, D, z, alpha, binds = (A[going] for A in (left, N, D, z, alpha, binds))
    return points, multipliers, values, is_stationary


def _denominator_multiplier(D: Array, surface: bool) -> Array:
    """A nu for which q2 + nu (|u|^2 - 1) is positive everywhere, if q2 is so on the set."""
    nu, left = np.zeros(len(D)), np.flatnonzero(D[:, -1].any(axis=1))
    for share in GUESSES:
        if left.size:
            nu[left] = share * abs(D[left, -1, -1])
            left = left[~stacks.is_definite(_penalised(D[left], nu[left]))]
    if left.size:
        z, mu = _in_unit_ball(D[left], surface)
        least = np.vecdot(z, times(D[left], z))
        nu[left] = np.where(least > 0, mu + least / 2, np.nan)
    return nu


def _in_unit_ball(M: Array, surface: bool) -> tuple[Array, Array]:
    """The minimiser of z'Mz and its multiplier, as `linalg.secular` finds them for one matrix."""
    levels, axes = stacks.eigh(M[:, :-1, :-1])
    pull, lowest = -times(axes.mT, M[:, -1, :-1]), levels[:, :1]
    gaps = levels - lowest
    # The multiplier's distance from its pole. This floor stands for zero, and is the hard case.
    floor = EPS**2 * (abs(levels) + abs(pull)).max(axis=1, keepdims=True)
    distance = np.maximum((abs(pull) - gaps).max(axis=1, keepdims=True), floor)
    distance = distance if surface else np.maximum(distance, lowest)
    for _ in range(SECULAR_STEPS):
        shifted = gaps + distance
        y = pull / shifted
        squared = np.vecdot(y, y)[:, None]
        if not (squared > 1 + 8 * EPS).any():
            break
        rise = squared * (np.sqrt(squared) - 1) / np.vecdot(y, y / shifted)[:, None]
        distance += np.fmax(rise, 0.0)
    missing = np.sqrt(np.maximum(1 - squared + y[:, :1] ** 2, 0.0))
    y[:, :1] = np.where(distance == floor, np.copysign(missing, y[:, :1]), y[:, :1])
    return _with_one(times(axes, y)), (distance - lowest)[:, 0]


def _penalised(M: Array, mu: Array) -> Array:
    """Add mu (|u|^2 - 1) to M, in place."""
    diagonal(M)[:, :-1] += mu[:, None]
    M[:, -1, -1] -= mu
    return M


def _ratio(N: Array, D: Array, z: Array) -> Array:
    return np.asarray(np.vecdot(z, times(N, z)) / np.vecdot(z, times(D, z)))


def _normalised(u: Array) -> Array:
    return np.asarray(u / np.sqrt(np.vecdot(u, u))[:, None])


def _with_one(u: Array) -> Array:
    return np.concatenate([u, np.ones((len(u), 1))], axis=1)
