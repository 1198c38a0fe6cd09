"""Facial reduction: settle the points of a cone where the denominator vanishes.

A pole where the numerator is positive does no harm, and one where it is negative makes the ratio
unbounded. At a 0/0 point z every certificate S has z'Sz <= 0, hence Sz = 0. That equation
either discards a side that is slack at z, or removes z as a direction on which nothing depends, or
fixes the multiplier. What is left is a regular problem, which `search` solves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.eigen import NOISE, eigh, lowest
from fracmodel.linalg.pencil import Optimum, Pencil, newton

# Thresholds for unit vectors, relative to a matrix's norm. An eigenvalue is zero at rounding
# level. A form evaluated at a computed null vector inherits that vector's error as well. Its
# gradient there is first order in the error, where the value is second order.
_NULL = 2e-14
_ZERO_VALUE = 1e-11
_ZERO_GRADIENT = 1e-6
# An unbounded ratio falls at least as the fourth root of the padding: ten times between these.
_PADDINGS = (1e-8, 1e-12)

Search = Callable[[Pencil, Array | None], Optimum]


def minimise(pencil: Pencil, search: Search) -> Optimum:
    """The optimum of any pencil whose denominator is never negative on its cone.

    `search` gets a regular pencil, and the basis to which it was restricted, if any. Where a side
    was discarded or the multiplier fixed, z minimises the Lagrangian but may lie outside the cone.
    """
    if pencil.definite:
        return search(pencil, None)
    matrices = (pencil.numerator, pencil.denominator, *pencil.sides)
    norms = [float(np.linalg.norm(M)) or 1.0 for M in matrices]
    return _Reduction(search, norms).minimise(pencil, None)


def diverges(pencil: Pencil) -> bool:
    """Whether the optimum keeps falling as a small definite term in the denominator shrinks."""
    mild, sharp = (_padded_optimum(pencil, size) for size in _PADDINGS)
    abs_error = NOISE * (abs(sharp.z) @ abs(pencil.numerator) @ abs(sharp.z))
    falls = sharp.value < min(mild.value - abs(mild.value), 0.0)
    return bool(falls and sharp.z @ pencil.numerator @ sharp.z < -10 * abs_error)


def towards_pole(pencil: Pencil) -> Iterator[Array]:
    """The optimal vectors as a definite term in the denominator shrinks to nothing."""
    return (_padded_optimum(pencil, size).z for size in np.logspace(-4, -24, 11))


def _padded_optimum(pencil: Pencil, size: float) -> Optimum:
    padding = size * np.linalg.norm(pencil.denominator) * np.eye(len(pencil.denominator))
    return newton(Pencil(pencil.numerator, pencil.denominator + padding, pencil.sides, True))


def feasible_part(basis: Array, sides: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The part of a subspace that meets a cone, with sides that have an interior there.

    The sides must have norm at most 1. One that is nowhere negative confines z to its null space.
    """
    sides = list(sides)
    for _ in range(len(sides)):
        for k, Q in enumerate(sides):
            if basis.shape[1] and Q.any():
                values, vectors = eigh(basis.T @ Q @ basis)
                if values[0] >= -_ZERO_VALUE:
                    basis, sides[k] = basis @ vectors[:, values <= _ZERO_VALUE], 0 * Q
                elif values[-1] <= _ZERO_VALUE:
                    sides[k] = 0 * Q
    return basis, [basis.T @ Q @ basis for Q in sides]


def binding(sides: Sequence[Array], multiplier: float) -> list[Array]:
    """The sides under complementary slackness: one with a multiplier holds with equality."""
    if multiplier == 0:
        return list(sides)
    Q = sides[-1 if multiplier < 0 else 0]
    return [Q, -Q]


class _Reduction:
    """Thresholds stay relative to the first norms, as a reduced matrix may be nothing but noise."""

    def __init__(self, search: Search, norms: list[float]) -> None:
        self.search, self.norms = search, norms

    def minimise(self, pencil: Pencil, basis: Array | None) -> Optimum:
        top, bottom = pencil.numerator / self.norms[0], pencil.denominator / self.norms[1]
        sides = [Q / norm for Q, norm in zip(pencil.sides, self.norms[2:], strict=False)]
        poles, limits = self._poles(bottom, sides)
        if not poles.shape[1]:
            return self.search(pencil, basis)
        worst = lowest(poles.T @ top @ poles, limits)
        z = poles @ worst.z
        if worst.value < -_ZERO_VALUE:
            return Optimum(-math.inf, 0.0, z)
        if worst.value > _ZERO_VALUE:
            if abs(bottom).max() <= _NULL:
                return Optimum(math.inf, 0.0, z)
            return self.search(pencil, basis)

        for k, Q in enumerate(sides):
            if z @ Q @ z < -_ZERO_VALUE:
                return self.minimise(pencil.without(k), basis)
        steep = [k for k, Q in enumerate(sides) if np.linalg.norm(Q @ z) > _ZERO_GRADIENT]
        if steep:
            fixed = (self._with_fixed_multiplier(pencil, basis, z, k) for k in steep)
            return max(fixed, key=lambda optimum: optimum.value)
        if np.linalg.norm(top @ z) > _ZERO_GRADIENT:
            return Optimum(-math.inf, 0.0, z)
        return self._deflated(pencil, basis, z, poles, [top, *sides])

    def _poles(self, bottom: Array, sides: list[Array]) -> tuple[Array, list[Array]]:
        whole, sides_inside = feasible_part(np.eye(len(bottom)), sides)
        if not whole.shape[1]:
            return whole, sides_inside
        bottom = whole.T @ bottom @ whole
        least = lowest(bottom, sides_inside)
        if least.value > _NULL:
            return whole[:, :0], sides_inside
        nu = least.multiplier if abs(least.multiplier) > _NULL else 0.0
        values, vectors = eigh(bottom + abs(nu) * sides_inside[-1 if nu < 0 else 0])
        null = vectors[:, values <= max(values[0], 0.0) + _NULL * (1 + abs(nu))]
        null, limits = feasible_part(null, binding(sides_inside, nu))
        return whole @ null, limits

    def _deflated(
        self, pencil: Pencil, basis: Array | None, z: Array, poles: Array, others: list[Array]
    ) -> Optimum:
        """Remove z, or all at once every pole that no matrix depends on."""
        _, strengths, axes = scipy.linalg.svd(np.vstack(others) @ poles, full_matrices=False)
        idle = axes[strengths <= _ZERO_VALUE] @ poles.T
        rest = scipy.linalg.null_space(idle if len(idle) else z[None])
        if not rest.shape[1]:
            return Optimum(math.inf, 0.0, z)
        found = self.minimise(pencil.restricted(rest), rest if basis is None else basis @ rest)
        return found._replace(z=rest @ found.z)

    def _with_fixed_multiplier(
        self, pencil: Pencil, basis: Array | None, z: Array, side: int
    ) -> Optimum:
        """Sz = 0 leaves one free parameter: the multiplier is t - nu * value."""
        Q, unit = pencil.sides[side], self.norms[2 + side]
        normal = Q @ z
        t, nu = (
            -float(normal @ M @ z) / float(normal @ normal)
            for M in (pencil.numerator, pencil.denominator)
        )
        t = t if abs(t) * unit > _ZERO_VALUE * self.norms[0] else 0.0
        nu = nu if abs(nu) * unit > _ZERO_VALUE * self.norms[1] else 0.0
        free = Pencil(pencil.numerator + t * Q, pencil.denominator + nu * Q, (0 * Q,))
        value, _, direction = self.minimise(free, basis)
        if nu > 0 and t / nu <= value:
            return Optimum(t / nu, 0.0, direction)
        if not math.isfinite(value):
            return Optimum(value, 0.0, z)
        if t - nu * value < 0:
            return Optimum(-math.inf, 0.0, z)
        return Optimum(value, (t - nu * value) * (-1 if side else 1), direction)
