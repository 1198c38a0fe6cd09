"""Check a proposed point against a task's own data: its feasibility, value and rounding."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracmodel.core.matrices import Array, apply, dot
from fracmodel.numerics.lines import crossing
from fracmodel.numerics.recovery import AT_INFINITY
from fracmodel.numerics.scaling import ROUNDING
from fracmodel.numerics.task import Task

# Entries this small, relative to the rest, may stand for an exact zero.
_NEGLIGIBLE = 1e-11
# A value this small, relative to its terms, is zero to first order in a computed point's error.
_FIRST_ORDER = 1e-6
# A denominator that cancels by more than this is near a pole, and may not widen the floor.
_MOST_CANCELLATION = 1e6
# A point this many times longer than any length in the data is on its way to infinity.
_FAR = 1e3
# One rounding error may exceed another by this factor and still be of the same order.
SLACK = 100
_REPAIRS = 3


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible point. `noise` is the rounding in `value`, and `floor` the least gap to ask for.

    If not `attained`, `value` is a limit, and x only comes close to it.
    """

    x: Array
    value: float
    denominator: float
    noise: float
    floor: float
    attained: bool = True


def evaluate(task: Task, given: Array, multiplier: float) -> Candidate | None:
    """The point, moved onto the feasible set if it is just outside. None if it cannot be used."""
    if not np.isfinite(given).all() or (x := _feasible(task, given, multiplier)) is None:
        return None
    top_noise, bottom_noise, limit_noise = task.noises(x, side=multiplier)
    if (bottom := task.forms[1](x)) <= bottom_noise:
        return None
    value, limit_noise = task.forms[0](x) / bottom, abs(multiplier) * limit_noise
    noise = top_noise + abs(value) * bottom_noise + limit_noise
    # The constraint's rounding counts, but a vast multiplier may not excuse a wide gap. An entry
    # that should be zero holds rounding too, from the size of the others.
    typical = task.noises(task.scaling.spread(task.scaling.norm(x)))[0]
    floor = top_noise + min(limit_noise, SLACK * typical) + _NEGLIGIBLE * typical
    floor /= max(bottom, bottom_noise / (ROUNDING * _MOST_CANCELLATION))
    return Candidate(x, value, bottom, noise / bottom, floor) if math.isfinite(noise) else None


def tidied(task: Task, x: Array, t: float = 1.0, share: float = _NEGLIGIBLE) -> Array:
    """x with its tiny entries set to zero; x itself if it has none."""
    scaling = task.scaling
    tiny = x * x * scaling.metric <= (share * (scaling.norm(x) + abs(t) * scaling.length)) ** 2
    return np.where(tiny, 0.0, x) if x[tiny].any() else x


def is_ordinary(task: Task, point: Candidate) -> bool:
    """Whether a point is attained, and far from both infinity and the poles."""
    scaling = task.scaling
    size = task.noises(abs(point.x) + scaling.spread(scaling.length))[1] / ROUNDING
    near = scaling.norm(point.x) <= _FAR * scaling.length
    return point.attained and near and point.denominator * _MOST_CANCELLATION >= size


def is_pole(task: Task, z: Array, diverges: Callable[[], bool]) -> bool:
    """Whether the ratio is unbounded below near the homogeneous point z.

    The denominator must vanish there term by term. Where the numerator does too, `diverges` must
    show feasible values that keep falling.
    """
    x, t = z[:-1], float(z[-1])
    at_infinity = abs(t) * task.scaling.length <= AT_INFINITY * task.scaling.norm(x)
    for y, s in ((tidied(task, x, t, AT_INFINITY), 0.0 if at_infinity else t), (x, t)):
        top, bottom, limit = (dot(y, apply(q.A, y) + s * q.f) + s * s * q.c for q in task.forms)
        top_noise, bottom_noise, limit_noise = task.noises(y, s)
        # The error in z is second order in q2, which is at its minimum, but first order in q1,
        # unless z could move freely and stay a pole.
        blur = top_noise * (_FIRST_ORDER / ROUNDING)
        free = not bottom_noise and abs(limit) >= limit_noise * (_FIRST_ORDER / ROUNDING)
        zero = top <= (top_noise if free else blur)
        if bottom <= SLACK * bottom_noise and zero and (top < -blur or diverges()):
            return True
    return False


def _feasible(task: Task, x: Array, multiplier: float) -> Array | None:
    """x, or a boundary point near it. A multiplier draws a point from just inside to its limit."""
    q3 = task.forms[2]
    for repair in range(_REPAIRS + 1):
        Ax = apply(q3.A, x)
        g = dot(x, Ax + q3.f)
        violated = 1.0 if g + q3.c > 0 else -1.0 if g + task.low < 0 else 0.0
        if not violated and (repair or not multiplier):
            return x
        limit = task.limit(violated or multiplier)
        distance, noise = abs(g + limit.c), task.noises(x, side=violated or multiplier)[2]
        # Once repaired, what is left is the rounding of a sum, which grows with its length.
        if distance <= noise * (1 + math.sqrt(x.size) / SLACK if repair else 1 / 4):
            return x
        if not violated and distance > noise * (_FIRST_ORDER / ROUNDING):
            return x
        if (moved := crossing(limit, x, (Ax + q3.f / 2) / task.scaling.metric)) is None:
            return x if not violated or distance <= noise else None
        x = moved
    return None
