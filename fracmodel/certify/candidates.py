"""Check a proposed point against the standard form's data: its feasibility, value and rounding."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array, dot
from fracmodel.linalg.recovery import AT_INFINITY
from fracmodel.model.lines import crossing
from fracmodel.model.standard_form import StandardForm
from fracmodel.model.tolerances import FAR_OUT, FIRST_ORDER, POLE_CANCELLATION, SLACK, TINY_ENTRY

_REPAIRS = 3


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible point. `abs_error` is the rounding in `value`; `floor` is the least gap.

    If not `attained`, `value` is a limit, and x only comes close to it.
    """

    x: Array
    value: float
    denominator: float
    abs_error: float
    floor: float
    attained: bool = True


def evaluate(standard: StandardForm, given: Array, multiplier: float) -> Candidate | None:
    """The point, moved onto the feasible set if it is just outside. None if it cannot be used."""
    if not np.isfinite(given).all() or (x := _feasible(standard, given, multiplier)) is None:
        return None
    top_error, bottom_error, limit_error = standard.abs_errors(x, side=multiplier)
    if (bottom := standard.forms[1](x)) <= bottom_error:
        return None
    value, limit_error = standard.forms[0](x) / bottom, abs(multiplier) * limit_error
    abs_error = top_error + abs(value) * bottom_error + limit_error
    # The constraint's rounding counts, but a vast multiplier may not excuse a wide gap. An entry
    # that should be zero holds rounding too, from the size of the others.
    typical = standard.abs_errors(standard.scaling.spread(standard.scaling.norm(x)))[0]
    floor = top_error + min(limit_error, SLACK * typical) + TINY_ENTRY * typical
    floor /= max(bottom, bottom_error / (ROUNDING * POLE_CANCELLATION))
    return (
        Candidate(x, value, bottom, abs_error / bottom, floor) if math.isfinite(abs_error) else None
    )


def tidied(standard: StandardForm, x: Array, t: float = 1.0, share: float = TINY_ENTRY) -> Array:
    """x with its tiny entries set to zero; x itself if it has none."""
    scaling = standard.scaling
    tiny = x * x * scaling.metric <= (share * (scaling.norm(x) + abs(t) * scaling.length)) ** 2
    return np.where(tiny, 0.0, x) if x[tiny].any() else x


def is_ordinary(standard: StandardForm, point: Candidate) -> bool:
    """Whether a point is attained, and far from both infinity and the poles."""
    scaling = standard.scaling
    size = standard.abs_errors(abs(point.x) + scaling.spread(scaling.length))[1] / ROUNDING
    near = scaling.norm(point.x) <= FAR_OUT * scaling.length
    return point.attained and near and point.denominator * POLE_CANCELLATION >= size


def reaches(standard: StandardForm, point: Candidate, limit: float) -> bool:
    """Whether a point is ordinary, or has the limit's every digit at an ordinary distance.

    An ill-conditioned denominator is small along its weak axes, with no pole near.
    """
    q1, q2, _ = standard.forms
    distance = standard.scaling.norm(point.x) / standard.scaling.length
    ignores_scale = not (q1.c or q2.c or q1.f.any() or q2.f.any())
    is_near = distance >= 1 / FAR_OUT and (distance <= FAR_OUT or ignores_scale)
    is_level = abs(point.value - limit) <= ROUNDING * abs(limit)
    return (is_near and is_level) or is_ordinary(standard, point)


def is_pole(standard: StandardForm, z: Array, diverges: Callable[[], bool]) -> bool:
    """Whether the ratio is unbounded below near the homogeneous point z.

    The denominator must vanish there term by term. Where the numerator does too, `diverges` must
    show feasible values that keep falling.
    """
    x, t = z[:-1], float(z[-1])
    at_infinity = abs(t) * standard.scaling.length <= AT_INFINITY * standard.scaling.norm(x)
    for y, s in ((tidied(standard, x, t, AT_INFINITY), 0.0 if at_infinity else t), (x, t)):
        top, bottom, limit = (
            dot(y, q.matrix.dot(y) + s * q.f) + s * s * q.c for q in standard.forms
        )
        top_error, bottom_error, limit_error = standard.abs_errors(y, s)
        # The error in z is second order in q2, which is at its minimum, but first order in q1,
        # unless z could move freely and stay a pole.
        first_order_error = top_error * (FIRST_ORDER / ROUNDING)
        free = not bottom_error and abs(limit) >= limit_error * (FIRST_ORDER / ROUNDING)
        zero = top <= (top_error if free else first_order_error)
        if bottom <= SLACK * bottom_error and zero and (top < -first_order_error or diverges()):
            return True
    return False


def _feasible(standard: StandardForm, x: Array, multiplier: float) -> Array | None:
    """x, or a boundary point near it. A multiplier draws a point from just inside to its limit."""
    q3 = standard.forms[2]
    for repair in range(_REPAIRS + 1):
        Ax = q3.matrix.dot(x)
        g = dot(x, Ax + q3.f)
        violated = 1.0 if g + q3.c > 0 else -1.0 if g + standard.low < 0 else 0.0
        if not violated and (repair or not multiplier):
            return x
        limit = standard.limit(violated or multiplier)
        distance, abs_error = (
            abs(g + limit.c),
            standard.abs_errors(x, side=violated or multiplier)[2],
        )
        # Once repaired, what is left is the rounding of a sum, which grows with its length.
        if distance <= abs_error * (1 + math.sqrt(x.size) / SLACK if repair else 1 / 4):
            return x
        if not violated and distance > abs_error * (FIRST_ORDER / ROUNDING):
            return x
        if (moved := crossing(limit, x, (Ax + q3.f / 2) / standard.scaling.metric)) is None:
            return x if not violated or distance <= abs_error else None
        x = moved
    return None
