"""Minimise a dense ratio z'Nz / z'Dz over z = (1, u), for u in the unit ball or on its sphere.

Each Dinkelbach step is solved on the tridiagonal form, at a fifth of the cost of an
eigendecomposition. Newton's method on the optimality conditions follows, so that two or three steps
are enough. Every operation is one call of LAPACK, since at these sizes calls cost more than
arithmetic. LAPACK gets matrices in Fortran order, and reads their lower triangles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dasum, ddot, dgemv, dnrm2, dsyr
from scipy.linalg.lapack import dormqr, dposv, dpotrf, dptsv, dpttrs, dstemr, dsytrd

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


class Ball:
    """The ratio, held so that one product gives any sum of N, D and the identity in u."""

    def __init__(self, N: Array, D: Array, surface: bool) -> None:
        order = len(N)
        forms = np.zeros((3, order, order))
        forms[0], forms[1] = N, D
        self._flat = forms.reshape(3, -1)
        self._flat[2, order + 1 :: order + 1] = 1.0
        self._rows, self._order, self.surface = forms.reshape(-1, order), order, surface

    def sum(self, *weights: float) -> Array:
        """A new matrix, the weighted sum of N, D and the identity in u."""
        return np.asarray(dgemv(1.0, self._flat.T, weights).reshape(self._order, -1).T)

    def is_definite(self, top: float, bottom: float, multiplier: float) -> bool:
        """Whether top z'Nz + bottom z'Dz + multiplier (|u|^2 - 1) has a Cholesky factor."""
        K = self.sum(top, bottom, multiplier)
        K[0, 0] -= multiplier
        return not dpotrf(K, 1, 0, 1)[1]

    def dinkelbach(self, z: Array, multiplier: float | None = None) -> Iterator[BallPoint]:
        """Ever better points from the feasible z. D must be positive on the set.

        If z comes with the `multiplier` of a nearby problem, Newton's method goes first.
        """
        images, value = self._at(z)
        if multiplier is not None:
            yield (step := self._newton(BallPoint(z, value, multiplier, 0.0), images))
            value = step.value
        while math.isfinite(value):
            z, multiplier = least_in_ball(self.sum(1.0, -value, 0.0), self.surface)
            last, (images, value) = value, self._at(z)
            is_root = last - value <= SHORT_STEP**2 * abs(value)
            step = BallPoint(z, value, multiplier, abs(last - value) * ddot(z, images[1]), is_root)
            yield (step := step if is_root else self._newton(step, images))
            value = step.value

    def _at(self, z: Array) -> tuple[Array, float]:
        """Nz, Dz and (0, u) as rows, and the ratio."""
        images = dgemv(1.0, self._rows.T, z, trans=1).reshape(3, -1)
        top, bottom, _ = images.dot(z).tolist()
        return images, top / bottom if bottom > 0 else math.nan

    def _newton(self, best: BallPoint, images: Array) -> BallPoint:
        """Newton's steps along the sphere, or freely inside it, while they lower the ratio."""
        surface, z, value = self.surface, best.z, best.value
        binds = surface or best.multiplier > 0
        stiffness = abs(best.multiplier) + dasum(self.sum(1.0, -value, 0.0).diagonal())
        for _ in range(NEWTON_STEPS):
            normal = images[2]
            top, bottom, _ = images.dot(normal).tolist()
            multiplier = value * bottom - top if binds else 0.0
            K = self.sum(1.0, -value, multiplier)
            sides = np.dot(((1.0, -value, multiplier), (0.0, 0.0, 1.0)), images).T
            K[:, 0], K[0, 0], sides[0, 0] = 0.0, 1.0, 0.0  # the constant does not move
            if binds:  # curvature along the normal makes K definite near a minimum on the sphere
                K = dsyr(stiffness, normal, lower=1, a=K, overwrite_a=1)
            _, solved, failed = dposv(K, sides, 1, 1, 1)
            if failed:
                break
            outwards, along = normal.dot(solved).tolist()
            share = outwards / along if binds else 0.0  # which keeps the step tangent
            step, multiplier = solved.dot((1.0, -share)), multiplier - share
            z = z - step
            length = dnrm2(z[1:])
            if binds := binds or length > 1:
                z /= length
                z[0] = 1.0
            (images, value), is_short = self._at(z), ddot(step, step) < SHORT_STEP**2
            if not (value < best.value or is_short) or not (surface or multiplier >= 0):
                break
            best = BallPoint(z, value, multiplier, best.residual, is_short)
            if is_short:
                break
        return best


def least_in_ball(K: Array, surface: bool) -> tuple[Array, float]:
    """The minimiser of z'Kz, and its multiplier."""
    reflectors, d, e, tau, _ = dsytrd(K, lower=1, lwork=_BLOCK * len(K))
    y, multiplier = _on_tridiagonal(d[1:], e[1:], float(e[0]), surface)
    z = np.empty(len(K))
    z[0], z[1:] = 1.0, dormqr("L", "N", reflectors[1:, :-1], tau, y[:, None], 1)[0][:, 0]
    return z, multiplier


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
