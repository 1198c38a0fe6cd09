"""Minimise a dense ratio z'Nz / z'Dz over z = (1, u), for u in the unit ball or on its sphere.

Each Dinkelbach step is solved on the tridiagonal form, at a fifth of the cost of an
eigendecomposition. Newton's method on the optimality conditions follows, so that two or three steps
are enough. Every operation is one call of LAPACK, since at these sizes calls cost more than
arithmetic. Matrices are in Fortran order, and only their lower triangles are read.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dasum, ddot, dsymv, dsyr
from scipy.linalg.lapack import dormqr, dposv, dpotrf, dpotrs, dptsv, dpttrs, dstemr, dsytrd

from fracmodel.linalg.arrays import Array

NEWTON_STEPS, SECULAR_STEPS = 8, 60
# Newton's method converges quadratically, so after a step this short the error is rounding.
SHORT_STEP = 1e-7
# A shift this near its pole, as a share of the matrix, stands for the pole: the hard case.
_POLE = 1e-13
# The relative error in the squared length at which a secular equation counts as solved.
_LENGTH = 1e-12
_BLOCK = 32


class BallPoint(NamedTuple):
    """A point, its ratio and multiplier, and how far the last step fell short of a root.

    It `is_stationary` if the optimality conditions hold to rounding.
    """

    z: Array
    value: float
    multiplier: float
    residual: float
    is_stationary: bool = False


def dinkelbach(N: Array, D: Array, surface: bool, z: Array) -> Iterator[BallPoint]:
    """Ever better points from the feasible z. D must be positive on the set."""
    value = _ratio(N, D, z)
    while math.isfinite(value):
        K = N - value * D
        z, multiplier = least_in_ball(K, surface)
        residual, last, value = abs(ddot(z, dsymv(1.0, K, z, lower=1))), value, _ratio(N, D, z)
        is_root = last - value <= SHORT_STEP**2 * abs(value)
        step = BallPoint(z, value, multiplier, residual, is_root)
        yield (step := step if is_root else _newton(N, D, step, surface))
        value = step.value


def least_in_ball(K: Array, surface: bool) -> tuple[Array, float]:
    """The minimiser of z'Kz, and its multiplier."""
    reflectors, d, e, tau, _ = dsytrd(K, lower=1, lwork=_BLOCK * len(K))
    y, multiplier = _on_tridiagonal(d[1:], e[1:], float(e[0]), surface)
    z = np.empty(len(K))
    z[0], z[1:] = 1.0, dormqr("L", "N", reflectors[1:, :-1], tau, y[:, None], 1)[0][:, 0]
    return z, multiplier


def is_definite(K: Array, multiplier: float) -> bool:
    """Whether z'Kz + multiplier (|u|^2 - 1) has a Cholesky factor."""
    K = K.copy("F")
    K.T.reshape(-1)[:: len(K) + 1] += multiplier
    K[0, 0] -= 2 * multiplier
    return not dpotrf(K, lower=1, clean=0, overwrite_a=1)[1]


def _on_tridiagonal(d: Array, e: Array, slope: float, surface: bool) -> tuple[Array, float]:
    """Minimise y'Ty + 2 slope y[0], by Newton's steps from the left as in `secular`."""
    _, levels, axes, _ = dstemr(d, np.concatenate([e, e[:1]]), 2, 0.0, 0.0, 1, 1)
    lowest, axis = float(levels[0]), axes[:, 0]
    pull = np.zeros(d.size)
    pull[0] = -slope
    floor = _POLE * math.sqrt(ddot(d, d) + ddot(e, e) + slope * slope)
    shift = max(abs(slope * axis[0]), floor) - lowest
    shift = shift if surface else max(shift, 0.0)
    for _ in range(SECULAR_STEPS):
        pivots, lower, y, _ = dptsv(d + shift, e, pull)
        squared = ddot(y, y)
        if not squared > 1 + _LENGTH:
            break
        rise = squared * (math.sqrt(squared) - 1) / ddot(y, dpttrs(pivots, lower, y)[0])
        if not rise > floor / 100:
            break
        shift += rise
    if squared < 1 - _LENGTH and (surface or shift > 0):  # the eigenvector supplies the length
        along = ddot(y, axis)
        y += (math.copysign(math.sqrt(along * along + 1 - squared), along) - along) * axis
    elif surface or shift > 0:
        y /= math.sqrt(squared)
    return y, shift


def _newton(N: Array, D: Array, best: BallPoint, surface: bool) -> BallPoint:
    """Newton's steps along the sphere, or freely inside it, for as long as they lower the ratio."""
    binds, z, value, order = surface or best.multiplier > 0, best.z, best.value, len(N)
    stiffness = abs(best.multiplier) + dasum(N.diagonal() - value * D.diagonal())
    for _ in range(NEWTON_STEPS):
        K = N - value * D
        slope = dsymv(1.0, K, z, lower=1)
        slope[0] = 0.0
        multiplier = -ddot(z, slope) if binds else 0.0
        K.T.reshape(-1)[:: order + 1] += multiplier
        slope += multiplier * z
        K[:, 0], K[0, 0], slope[0] = 0.0, 1.0, 0.0
        if binds:  # curvature along the normal makes K definite near a minimum on the sphere
            normal = z.copy()
            normal[0] = 0.0
            K = dsyr(stiffness, normal, lower=1, a=K, overwrite_a=1)
        L, step, failed = dposv(K, slope, lower=1, overwrite_a=1)
        if failed:
            break
        if binds:  # keep the step tangent
            along = dpotrs(L, normal, lower=1)[0]
            share = ddot(normal, step) / ddot(normal, along)
            step, multiplier = step - share * along, multiplier - share
        z = z - step
        length = math.sqrt(ddot(z[1:], z[1:]))
        if binds := binds or length > 1:
            z[1:] /= length
        value, is_short = _ratio(N, D, z), ddot(step, step) < SHORT_STEP**2
        if not (value < best.value or is_short) or not (surface or multiplier >= 0):
            break
        best = BallPoint(z, value, multiplier, best.residual, is_short)
        if is_short:
            break
    return best


def _ratio(N: Array, D: Array, z: Array) -> float:
    bottom = ddot(z, dsymv(1.0, D, z, lower=1))
    return float(ddot(z, dsymv(1.0, N, z, lower=1)) / bottom) if bottom > 0 else math.nan
