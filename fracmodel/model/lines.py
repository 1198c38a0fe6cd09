"""A quadratic along a line."""

from __future__ import annotations

import math

from fracmodel.linalg.arrays import Array, dot
from fracmodel.model.quadratic import Quadratic


def nearest_root(curvature: float, half_slope: float, value: float) -> float | None:
    """The smallest s in size with curvature s^2 + 2 half_slope s + value = 0, if there is one."""
    if not value:
        return 0.0
    linear, square = half_slope / value, curvature / value  # ratios, so that nothing overflows
    discriminant = linear * linear - square
    if discriminant < 0 or not (linear or square):
        return None
    return -1 / (linear + math.copysign(math.sqrt(discriminant), linear))


def crossing(q: Quadratic, x: Array, direction: Array) -> Array | None:
    """The zero of q that is nearest to x on the line along `direction`, if there is one."""
    Ax = q.matrix.dot(x)
    step = nearest_root(
        dot(direction, q.matrix.dot(direction)),
        dot(direction, Ax + q.f / 2),
        dot(x, Ax + q.f) + q.c,
    )
    return None if step is None else x + step * direction
