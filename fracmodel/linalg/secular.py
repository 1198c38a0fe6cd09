"""The diagonalised Newton step: minimise u'Du + 2b'u for inner <= |u|^2 <= 1.

This is the one-dimensional dual of Salahi and Fallahi's Theorem 3.2. Instead of a derivative-free
search it applies Newton's method to 1/|u|, which is concave in the multiplier, so steps from the
left never overshoot. The unknown is the distance from the pole, which keeps its relative accuracy
however nearly hard the case is.
"""

from __future__ import annotations

import math

import numpy as np

from fracmodel.linalg.arrays import EPS, Array, dot

_MOST_STEPS = 200


def solve_diagonal(d: Array, b: Array, inner: float) -> tuple[Array, float]:
    """The minimiser and its multiplier, for d in ascending order."""
    if d[0] > 0 and (abs(b) <= d).all():
        u = -b / d
        squared = float(u @ u)
        if inner <= squared <= 1:
            return u, 0.0
        if squared < inner:
            return _on_sphere(d, b, math.sqrt(inner))
    return _on_sphere(d, b, 1.0)


def _on_sphere(d: Array, b: Array, radius: float) -> tuple[Array, float]:
    gaps = d - d[0]
    live = abs(b) > EPS**4 * max(gaps[-1], abs(b).max())  # so that no quotient can overflow
    gaps, pull = gaps[live], -b[live] / radius
    distance = float((abs(pull) - gaps).max(initial=0.0))
    for _ in range(_MOST_STEPS):
        shifted = gaps + distance
        part = pull / shifted
        squared = dot(part, part)
        if squared <= 1 + 4 * EPS:
            break
        distance += squared * (math.sqrt(squared) - 1) / dot(part, part / shifted)
    u = np.zeros(b.size)
    u[live] = part
    if distance == 0:  # the hard case: the lowest eigenvector supplies the missing length
        u[0] = math.sqrt(max(1 - squared, 0.0))
    return radius * u, distance - float(d[0])
