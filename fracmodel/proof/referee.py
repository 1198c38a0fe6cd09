"""The one judge of single-constraint answers: backends propose, and this decides the status."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.core.context import Context
from fracmodel.core.matrices import Array, apply, dot
from fracmodel.core.options import DEFAULT_TOL, loose
from fracmodel.core.quadratic import Quadratic
from fracmodel.core.result import Status
from fracmodel.numerics.lines import crossing
from fracmodel.numerics.recovery import AT_INFINITY
from fracmodel.numerics.scaling import ROUNDING
from fracmodel.numerics.task import Region, Task
from fracmodel.proof.nonnegative import Finding, Preconditioner, examine
from fracmodel.reductions.sense import Sense

# Entries and multipliers this small, relative to their scale, may stand for an exact zero.
_NEGLIGIBLE = 1e-11
# A point with a multiplier belongs on the boundary if it is this near, relative to its terms.
_NEAR_BOUNDARY = 1e-6
# A denominator that cancels by more than this may not widen the floor under the tolerance.
_MOST_CANCELLATION = 1e6
# The rounding of the denominator and the constraint may exceed the floor by this factor.
_FLOOR_SLACK = 100
# A limit is believed if a feasible point comes this close to it, relative to the ratio's scale.
_APPROACH = 1e-3
# Margins, relative to the value, at which to look for some bound when no tight one holds.
_LOOSE_MARGINS = (1e-2, 1.0, 1e2, 1e4, 1e8)
# Up to this size a factorisation is too quick to matter to a time limit.
_INSTANT = 200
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


@dataclass(frozen=True)
class Bound:
    """q1 - value q2 + multiplier q3 was shown never to be negative."""

    value: float = -math.inf
    multiplier: float = 0.0
    failure_probability: float = 0.0


class Referee:
    """Keeps the best feasible point and the best proved bound of one task."""

    def __init__(self, task: Task, region: Region, sense: Sense, context: Context) -> None:
        self.task, self.region, self.sense, self.context = task, region, sense, context
        self.tol = context.options.tol or DEFAULT_TOL
        self.best: Candidate | None = None
        self.multiplier = 0.0
        self.bound = Bound()
        self.pole: Array | None = None
        self.precondition: Preconditioner | None = None
        self._tried: set[tuple[float, float]] = set()
        self.offer(region.point, 0.0)

    @property
    def value(self) -> float:
        """The best value so far."""
        if self.pole is not None:
            return -math.inf
        return math.inf if self.best is None else self.best.value

    @property
    def settled(self) -> bool:
        """Whether there is nothing left to find."""
        return self.pole is not None or self._within(self.tol)

    def reach(self, value: float, tol: float | None = None) -> float:
        """The gap that the tolerance allows at `value`."""
        floor = 0.0 if self.best is None else self.best.floor
        return max(self.sense.reach(value, tol or self.tol), floor)

    def offer(self, x: Array, multiplier: float) -> None:
        """Consider a point, after moving it onto the feasible set if it is just outside."""
        self._consider(self._candidate(x, multiplier), multiplier)
        if (tidy := self._tidied(x, 1.0, _NEGLIGIBLE)) is not None:
            rival = self._candidate(tidy, multiplier)
            if rival is not None and rival.value <= self.value:
                self._consider(rival, multiplier)

    def offer_limit(self, limit: float, multiplier: float, x: Array, scale: float) -> None:
        """Consider an infimum that no point reaches, with a point that comes close to it."""
        near = self._candidate(x, 0.0)
        tie = limit + _APPROACH * self.sense.reach(limit, min(self.tol, DEFAULT_TOL))
        for point in (self.best, near):
            if point and self._is_ordinary(point) and point.value - point.noise <= tie:
                self._consider(point, multiplier)  # it is reached after all
                return
        if near is not None and abs(near.value - limit) <= _APPROACH * max(abs(limit), scale):
            floor = min(near.floor, ROUNDING * scale)
            noise = floor + ROUNDING * abs(limit)
            near = replace(near, value=limit, noise=noise, floor=floor, attained=False)
        self._consider(near, multiplier)

    def offer_pole(self, z: Array, diverges: Callable[[], bool]) -> bool:
        """Accept a homogeneous point near which the ratio is unbounded, if the data bear it out.

        The denominator must vanish there term by term. Where the numerator does too, `diverges`
        must show feasible values that keep falling.
        """
        x, t = z[:-1], float(z[-1])
        at_infinity = abs(t) * self.task.scaling.length <= AT_INFINITY * self._norm(x)
        tidy = self._tidied(x, t, AT_INFINITY)
        for y, s in ((x if tidy is None else tidy, 0.0 if at_infinity else t), (x, t)):
            top, bottom = (_homogeneous(q, y, s) for q in self.task.forms[:2])
            # The error of a computed pole is second order in q2, but first order in q1.
            blur = self.task.noise((_NEAR_BOUNDARY / ROUNDING, 0.0, 0.0), y, s)
            vanishes = bottom <= self.task.noise((0.0, _FLOOR_SLACK, 0.0), y, s)
            if vanishes and top <= blur and (top < -blur or diverges()):
                self.pole = np.append(y, s)
                return True
        return False

    def prove(self, margin: float = 0.0) -> Finding:
        """Try to prove a bound `margin` below the best value, or within the tolerance if more."""
        if self.best is None:
            return Finding(False)
        margin = max(margin, self.reach(self.best.value) / 2)
        level, finding = self.best.value - margin, Finding(False)
        anchor = self.best.x if self.best.attained else None
        for multiplier in self._multipliers(level, margin * self.region.nu):
            if (level, multiplier) in self._tried:
                continue
            self._tried.add((level, multiplier))
            weights = (1.0, -level, multiplier)
            finding = examine(self.task, weights, self.context, anchor, self.precondition)
            if finding.holds:
                if (
                    level > self.bound.value
                ):  # any of the tests so far might have been the false one
                    risk = finding.failure_probability * len(self._tried)
                    self.bound = Bound(level, multiplier, risk)
                break
        return finding

    def step(self, residual: float, value: float = math.inf) -> None:
        """Count one iteration. `value` is a better one whose point has not been offered yet."""
        to_user = self.sense.to_user
        self.context.record(to_user(min(value, self.value)), to_user(self.bound.value), residual)

    def conclude(self) -> Status:
        """Prove the best bound that holds, and name the status."""
        if self.pole is not None:
            return "unbounded"
        if (best := self.best) is None:
            return "user_limit"
        second = loose(self.tol)
        scale = max(abs(best.value), self.reach(0.0) * _FLOOR_SLACK**2) or 1.0
        for margin in (
            0.0,
            self.reach(best.value, second) / 2,
            *np.multiply(_LOOSE_MARGINS, scale),
        ):
            in_time = self.context.seconds_left or self.task.size <= _INSTANT
            if self.settled or best.value - margin <= self.bound.value or not in_time:
                break
            self.prove(float(margin))
        if self._within(self.tol) and self._resolved(self.tol):
            return "optimal" if best.attained else "unattained"
        if self.context.exhausted:
            return "user_limit"
        if self._within(second) and self._resolved(second):
            return "optimal_inaccurate" if best.attained else "unattained"
        return "feasible"

    def _within(self, tol: float) -> bool:
        best = self.best
        return best is not None and best.value - self.bound.value <= self.reach(best.value, tol)

    def _resolved(self, tol: float) -> bool:
        """Whether the data's rounding leaves the value sharp enough for the proof to mean much."""
        assert self.best is not None
        sharp = max(self.reach(self.best.value, tol), _FLOOR_SLACK * self.best.floor)
        return self.best.noise <= sharp

    def _consider(self, new: Candidate | None, multiplier: float) -> None:
        """A later offer wins a tie, as it is the more accurate, unless it is far noisier."""
        old = self.best
        if new is None or (old is not None and new.value - new.noise > old.value + old.noise):
            return
        self.multiplier = multiplier
        if (
            old is None
            or new.value + new.noise < old.value + old.noise
            or new.noise <= max(_FLOOR_SLACK * old.noise, self.sense.reach(old.value, self.tol) / 8)
        ):
            self.best = new

    def _candidate(self, given: Array, multiplier: float) -> Candidate | None:
        if not np.isfinite(given).all() or (x := self._feasible(given, multiplier)) is None:
            return None
        q1, q2, _ = self.task.forms
        bottom, bottom_noise = q2(x), self.task.noise((0.0, 1.0, 0.0), x)
        if bottom <= bottom_noise:
            return None
        value, top_noise = q1(x) / bottom, self.task.noise((1.0, 0.0, 0.0), x)
        limit_noise = self.task.noise((0.0, 0.0, multiplier), x)
        noise = top_noise + abs(value) * bottom_noise + limit_noise
        if x.size:
            # The constraint's rounding counts, but a vast multiplier may not excuse a wide gap.
            # An entry that should be zero holds rounding too, from the size of the others.
            spread = self._norm(x) / np.sqrt(self.task.scaling.metric * x.size)
            typical = self.task.noise((1.0, 0.0, 0.0), spread)
            top_noise += min(limit_noise, _FLOOR_SLACK * typical) + _NEGLIGIBLE * typical
        floor = top_noise / max(bottom, bottom_noise / (ROUNDING * _MOST_CANCELLATION))
        return Candidate(x, value, bottom, noise / bottom, floor) if math.isfinite(noise) else None

    def _feasible(self, x: Array, multiplier: float) -> Array | None:
        """x or a boundary point near it, feasible to rounding."""
        task, q3 = self.task, self.task.forms[2]
        for repair in range(_REPAIRS + 1):
            Ax = apply(q3.A, x)
            g = dot(x, Ax + q3.f)
            side = 1.0 if g + q3.c > 0 else -1.0 if g + task.low < 0 else 0.0
            if not side and (repair or not multiplier):
                return x
            weight = side or math.copysign(1.0, multiplier)
            limit, noise = task.limit(weight), task.noise((0.0, 0.0, weight), x)
            distance = abs(g + limit.c)
            if distance <= (noise if repair else noise / 4):
                return x
            if not side and distance > noise * (_NEAR_BOUNDARY / ROUNDING):
                return x
            moved = crossing(limit, x, (Ax + q3.f / 2) / task.scaling.metric)
            if moved is None:
                return x if not side or distance <= noise else None
            x = moved
        return None

    def _multipliers(self, level: float, lift: float) -> Iterator[float]:
        """The backend's multiplier raised by `lift`, and exact values for which it may stand."""
        assert self.best is not None
        task, (q1, q2, q3) = self.task, self.task.forms
        least = -math.inf if task.two_sided else 0.0
        # Where the Lagrangian has no square, or no constant, its linear term must cancel exactly.
        pinned = (task.sizes((1.0, level, 1.0)) == 0) | (not (q1.c or level * q2.c or q3.c))
        if (normal := q3.f * pinned / task.scaling.metric).any():
            yield max(dot(normal, level * q2.f - q1.f) / dot(normal, q3.f), least)
        yield max(self.multiplier + lift, least)
        if self.multiplier:
            x = abs(self.best.x) + task.scaling.length / np.sqrt(task.scaling.metric)
            objective = task.noise((1.0, level, 0.0), x)
            if task.noise((0.0, 0.0, self.multiplier), x) <= AT_INFINITY * objective:
                yield max(lift, least)

    def _is_ordinary(self, point: Candidate) -> bool:
        """Whether a point is attained, and far from both infinity and the poles."""
        scaling = self.task.scaling
        typical = abs(point.x) + scaling.length / np.sqrt(scaling.metric * point.x.size)
        size = self.task.noise((0.0, 1 / ROUNDING, 0.0), typical)
        near = self._norm(point.x) * _APPROACH <= scaling.length
        return point.attained and near and point.denominator * _MOST_CANCELLATION >= size

    def _norm(self, x: Array) -> float:
        return math.sqrt(dot(x, self.task.scaling.metric * x))

    def _tidied(self, x: Array, t: float, share: float) -> Array | None:
        """x with its tiny entries set to zero, or None if it has none."""
        scaling = self.task.scaling
        tiny = abs(x) * np.sqrt(scaling.metric) <= share * (self._norm(x) + abs(t) * scaling.length)
        return np.where(tiny, 0.0, x) if x[tiny].any() else None


def _homogeneous(q: Quadratic, x: Array, t: float) -> float:
    return dot(x, apply(q.A, x) + t * q.f) + t * t * q.c
