"""From a pencil's optimum to a point: a finite one that attains it, or one that comes close.

The optimal vectors are those of the cone in the null space of the Lagrangian. Some may lie at
infinity (t = 0) or at a pole, and if all do, the infimum is not attained.
"""

from __future__ import annotations

import math

import numpy as np

from fracmodel.linalg.arrays import EPS, Array, scatter
from fracmodel.linalg.eigen import NOISE, eigh, lowest
from fracmodel.linalg.facial_reduction import binding, feasible_part
from fracmodel.linalg.pencil import Optimum, Pencil

# Setting a smaller t to zero changes a unit vector's ratio by t^2, which is rounding. The same
# distance separates a point from a pole.
AT_INFINITY = 1e-7
# A unit vector with a larger t needs no search for a better scaled one.
_WELL_SCALED = 1e-3
# Eigenvalues below this, relative to the Lagrangian's terms, belong to its null space.
_NULL = 1e-12
# A change in the ratio by this share is far more than a computed optimum's error.
_MATERIAL = 1e-4
_DISTANCES = 10.0 ** -np.arange(3.5, 12.5, 0.5)


def attain(pencil: Pencil, optimum: Optimum) -> Array | None:
    """An optimal z that is finite and away from the poles, if there is one."""
    z = optimum.z
    usable = _in_cone(pencil, z) and _error(pencil, optimum.value, z) <= _allowed(
        pencil, optimum, z
    )
    if usable and (abs(z[-1]) > _WELL_SCALED or _distance_matters(pencil, optimum)):
        return z
    candidates = [z] if usable else []
    null, sides = feasible_part(
        _null_space(pencil, optimum), binding(_unit_sides(pencil), optimum.multiplier)
    )
    if null.shape[1]:
        # The largest t, the largest denominator, and the largest products of the two.
        t, bottom = null[-1], null.T @ pencil.denominator @ null
        tallest = lowest(-bottom, sides).z
        product = np.outer(t, bottom @ tallest)
        goals = (-np.outer(t, t), product + product.T, -product - product.T)
        for y in (tallest, *(lowest(goal, sides).z for goal in goals)):
            z = null @ y
            if _error(pencil, optimum.value, z) <= _allowed(pencil, optimum, z):
                candidates.append(z)
    best = max(candidates, key=lambda z: _clearance(pencil, z), default=None)
    return best if best is not None and _clearance(pencil, best) > AT_INFINITY else None


def approach(pencil: Pencil, optimum: Optimum, tol: float) -> Array | None:
    """A finite z of the cone whose ratio is near an infimum that is not attained."""
    null = _null_space(pencil, optimum)
    inside, sides = feasible_part(null, binding(_unit_sides(pencil), optimum.multiplier))
    limits = [optimum.z]
    if inside.shape[1]:
        limits.append(inside @ lowest(-inside.T @ pencil.denominator @ inside, sides).z)
    axes = np.eye(len(null))
    offsets = [axes[-1], *(null @ eigh(null.T @ pencil.denominator @ null)[1][:, -1:]).T]
    offsets.append(scatter(len(null)))  # for limits that no axis leaves
    repairs = axes[:, :-1] @ eigh(pencil.sides[0][:-1, :-1])[1]
    steepest = eigh(pencil.sides[0])[1][:, [0, -1]]
    repairs = np.hstack([repairs, axes[:, -1:], steepest])
    goal = tol * (abs(optimum.value) or typical_value(pencil))
    pairs = [(z, sign * u) for z in limits for u in offsets for sign in (1, -1)]
    centres, directions = np.array(pairs).transpose(1, 0, 2)
    best, least, terms = None, math.inf, pencil.terms(optimum.value, optimum.multiplier)
    for distance in _DISTANCES:
        points = _into_cone(pencil, centres + distance * directions, repairs)
        # On a paraboloid t falls as the square of the distance. Any less is an accident.
        Z = points[abs(points[:, -1]) >= max(distance**2 / 100, _DISTANCES[-1] / 2)]
        below = _values(pencil.denominator, Z)
        clear = below > NOISE * _values(abs(pencil.denominator), abs(Z))
        Z, below = Z[clear], below[clear]
        errors = abs(_values(pencil.numerator, Z) / below - optimum.value)
        errors += EPS * _values(terms, abs(Z)) / below
        if errors.min(initial=math.inf) < least:
            best, least = Z[errors.argmin()], errors.min()
        if least <= goal:
            break
    return best


def typical_value(pencil: Pencil) -> float:
    """The size of the ratio at a vector in general position."""
    return float(abs(pencil.numerator).max() / abs(pencil.denominator).max())


def _distance_matters(pencil: Pencil, optimum: Optimum) -> bool:
    """Whether a far optimum is far by the data, which it is if half the distance does much worse.

    On the way to a limit, the distance makes no difference to the ratio.
    """
    nearer = np.append(optimum.z[:-1], 2 * optimum.z[-1])
    scale = max(abs(optimum.value), typical_value(pencil))
    return _MATERIAL * scale < _error(pencil, optimum.value, nearer) < math.inf


def _unit_sides(pencil: Pencil) -> list[Array]:
    return [Q / (np.linalg.norm(Q) or 1.0) for Q in pencil.sides]


def _null_space(pencil: Pencil, optimum: Optimum) -> Array:
    values, vectors = eigh(pencil.lagrangian(optimum.value, optimum.multiplier))
    size = pencil.terms(optimum.value, optimum.multiplier).max()
    return vectors[:, values <= max(values[0], 0.0) + _NULL * size]


def _in_cone(pencil: Pencil, z: Array) -> bool:
    return all(z @ Q @ z <= _NULL * (abs(z) @ abs(Q) @ abs(z)) for Q in pencil.sides)


def _values(M: Array, Z: Array) -> Array:
    """z'Mz for each row z of Z."""
    return np.asarray(np.vecdot(Z, Z @ M))


def _error(pencil: Pencil, value: float, z: Array) -> float:
    return abs(pencil.ratio(z) - value)


def _allowed(pencil: Pencil, optimum: Optimum, z: Array) -> float:
    """The error in the ratio that rounding explains."""
    below = float(z @ pencil.denominator @ z)
    if below <= 0:
        return 0.0
    terms = pencil.terms(optimum.value, optimum.multiplier)
    return float(_NULL * (abs(z) @ terms @ abs(z)) + NOISE * _NULL * terms.max()) / below


def _clearance(pencil: Pencil, z: Array) -> float:
    """How far a unit vector is from infinity and from the poles."""
    if pencil.definite:
        return float(abs(z[-1]))
    below = max(float(z @ pencil.denominator @ z), 0.0) / abs(pencil.denominator).max()
    return float(min(abs(z[-1]), math.sqrt(below)))


def _into_cone(pencil: Pencil, Z: Array, repairs: Array) -> Array:
    """Each row of Z if it is feasible, else the nearest boundary points along some directions."""
    found = []
    for Q in pencil.sides:
        images = Z @ Q
        excess = np.vecdot(Z, images)
        outside, images, Z = Z[excess > 0], images[excess > 0], Z[excess <= 0]
        excess, normals = excess[excess > 0, None], images.copy()
        normals[:, -1] = 0.0
        slopes = np.column_stack(
            [images @ repairs, lengths := np.sqrt(np.vecdot(normals, normals))]
        )
        normals /= np.where(lengths > 0, lengths, 1.0)[:, None]
        curvatures = np.empty_like(slopes)
        curvatures[:, :-1] = _values(Q, repairs.T)
        curvatures[:, -1] = _values(Q, normals)
        discriminants = slopes**2 - excess * curvatures
        roots = np.sqrt(np.where(discriminants > 0, discriminants, np.nan))
        steps = -excess / (slopes + np.copysign(roots, slopes))
        shortest = np.argsort(abs(steps))[:, :4]  # NaN comes last
        rows, ranks = np.nonzero(abs(np.take_along_axis(steps, shortest, 1)) <= 1)
        k = shortest[rows, ranks]
        directions = np.vstack([repairs.T, normals])[k + rows * (k == repairs.shape[1])]
        found.append(outside[rows] + steps[rows, k, None] * directions)
    return np.vstack([Z, *found])
