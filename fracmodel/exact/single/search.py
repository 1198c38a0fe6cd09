"""The best point and level of a standard form, which methods improve and then hand to the state."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fracmodel.certify.candidates import Candidate, evaluate, is_ordinary, is_pole, reaches, tidied
from fracmodel.certify.lagrangian import Finding, Preconditioner, examine
from fracmodel.certify.s_lemma import Pole
from fracmodel.linalg.arrays import ROUNDING, Array, dot
from fracmodel.model.context import Context
from fracmodel.model.standard_form import FeasibleSet, StandardForm
from fracmodel.model.tolerances import APPROACH, DEFAULT_TOL, SLACK, loose
from fracmodel.presolve.program.sense import Sense

# An ordinary point reaches a limit if it comes within this share of the tolerance.
_TIE = 1e-3
# A multiplier whose term is this small beside the objective's may stand for zero.
_NEGLIGIBLE = 1e-7
# Margins, relative to the value, at which to look for some bound when no tight one holds.
_LOOSE_MARGINS = (1e-2, 1.0, 1e2, 1e4, 1e8)
# Up to this size a factorisation is too quick to matter to a time limit.
_INSTANT = 200


@dataclass(frozen=True)
class Level:
    """q1 - value q2 + multiplier q3 was shown never to be negative, after `attempts` tests."""

    value: float = -math.inf
    multiplier: float = 0.0
    attempts: int = 0


class PrimalDual:
    """Keeps the best feasible point and the best proved bound."""

    def __init__(
        self, standard: StandardForm, region: FeasibleSet, sense: Sense, context: Context
    ) -> None:
        self.standard, self.region, self.sense, self.context = standard, region, sense, context
        self.tol = context.options.tol or DEFAULT_TOL
        self.best: Candidate | None = evaluate(standard, region.point, 0.0)
        self.multiplier = 0.0
        self.bound = Level()
        self.pole: Pole | None = None
        self.precondition: Preconditioner | None = None
        self._tried: set[tuple[float, float]] = set()

    @property
    def value(self) -> float:
        """The best value so far."""
        if self.pole is not None:
            return -math.inf
        return math.inf if self.best is None else self.best.value

    @property
    def converged(self) -> bool:
        """Whether there is nothing left to find."""
        return self.pole is not None or self._within(self.tol)

    def gap_tolerance(self, value: float, tol: float | None = None) -> float:
        """The gap that the tolerance allows at `value`."""
        floor = 0.0 if (best := self.best) is None else best.floor
        if best is not None and abs(best.value) > SLACK * floor:
            floor = min(floor, best.abs_error)
        return max(self.sense.gap_tolerance(value, tol or self.tol), floor)

    def offer(self, x: Array, multiplier: float) -> None:
        """Consider a point, and the same point with its tiny entries set to zero."""
        self._consider(evaluate(self.standard, x, multiplier), multiplier)
        if (tidy := tidied(self.standard, x)) is not x:
            rival = evaluate(self.standard, tidy, multiplier)
            if rival is not None and rival.value <= self.value:
                self._consider(rival, multiplier)

    def offer_limit(self, limit: float, multiplier: float, x: Array, scale: float) -> None:
        """Consider an infimum that no point reaches, with a point that comes close to it."""
        near = evaluate(self.standard, x, 0.0)
        tie = limit + _TIE * self.sense.gap_tolerance(limit, min(self.tol, DEFAULT_TOL))
        for point in (self.best, near):
            if point and is_ordinary(self.standard, point) and point.value - point.floor <= tie:
                self._consider(point, multiplier)  # it is reached after all
                return
        # A ratio that ignores scale reaches its infimum if every direction is feasible.
        *sides, q3 = self.standard.forms
        is_free = q3.c < 0 < self.standard.low
        is_reached = is_free and not any(q.c or q.f.any() for q in sides)
        approaching = near is not None and not (is_reached or reaches(self.standard, near, limit))
        if near and approaching and abs(near.value - limit) <= APPROACH * max(abs(limit), scale):
            floor = min(near.floor, ROUNDING * scale)
            abs_error = floor + ROUNDING * abs(limit)
            near = replace(near, value=limit, abs_error=abs_error, floor=floor, attained=False)
        self._consider(near, multiplier)

    def offer_pole(self, pole: Pole) -> bool:
        """Accept that the ratio is unbounded near a pole, if the data bear it out."""
        if accepted := is_pole(self.standard, pole.z, pole.diverges):
            self.pole = pole
        return accepted

    def prove(self, margin: float = 0.0) -> Finding:
        """Try to prove a bound `margin` below the best value, or within the tolerance if more."""
        if self.best is None:
            return Finding(False)
        margin = max(margin, self.gap_tolerance(self.best.value) / 2)
        level, finding = self.best.value - margin, Finding(False)
        anchor = self.best.x if self.best.attained else None
        # Lowering the level by d and raising the multiplier by d nu adds d (q2 + nu q3).
        for multiplier in self._multipliers(level, margin * self.region.nu):
            if (level, multiplier) in self._tried:
                continue
            self._tried.add((level, multiplier))
            weights = (1.0, -level, multiplier)
            finding = examine(self.standard, weights, self.context, anchor, self.precondition)
            # Only a value that is itself rounding can be settled by the allowance for rounding.
            if finding.needs_shift and abs(self.best.value) > SLACK * self.best.floor:
                finding = finding._replace(holds=False)
            if finding.holds:
                break
        if finding.holds and level > self.bound.value:
            self.bound = Level(level, multiplier, len(self._tried))
        return finding

    def step(self, residual: float, value: float = math.inf) -> None:
        """Count one iteration. `value` is a better one whose point has not been offered yet."""
        to_user = self.sense.to_user
        self.context.record(to_user(min(value, self.value)), to_user(self.bound.value), residual)

    def prove_what_holds(self) -> None:
        """Prove a bound within the tolerance if there is one, or else some looser bound."""
        if self.pole is not None or (best := self.best) is None:
            return
        second = loose(self.tol)
        scale = max(abs(best.value), self.gap_tolerance(0.0) * SLACK**2) or 1.0
        margins = [
            0.0,
            self.gap_tolerance(best.value, second) / 2,
            *(m * scale for m in _LOOSE_MARGINS),
        ]
        for margin in margins:
            in_time = self.context.seconds_left or self.standard.size <= _INSTANT
            if self.converged or best.value - margin <= self.bound.value or not in_time:
                break
            self.prove(margin)

    def _within(self, tol: float) -> bool:
        best = self.best
        return best is not None and best.value - self.bound.value <= self.gap_tolerance(
            best.value, tol
        )

    def _consider(self, new: Candidate | None, multiplier: float) -> None:
        """A later offer wins a tie, as it is the more accurate, unless it is far noisier."""
        old = self.best
        if new is None or (
            old is not None and new.value - new.abs_error > old.value + old.abs_error
        ):
            return
        self.multiplier = multiplier
        if (
            old is None
            or new.value + new.abs_error < old.value + old.abs_error
            or new.abs_error
            <= max(SLACK * old.abs_error, self.sense.gap_tolerance(old.value, self.tol) / 8)
        ):
            self.best = new

    def _multipliers(self, level: float, lift: float) -> Iterator[float]:
        """The backend's multiplier raised by `lift`, and exact values for which it may stand."""
        assert self.best is not None
        standard, (q1, q2, q3) = self.standard, self.standard.forms
        least = -math.inf if standard.two_sided else 0.0
        # Where the Lagrangian has no square, or no constant, its linear term must cancel exactly.
        pinned = (standard.sizes((1.0, level, 1.0)) == 0) | (not (q1.c or level * q2.c or q3.c))
        if pinned.any() and (normal := q3.f * pinned / standard.scaling.metric).any():
            yield max(dot(normal, level * q2.f - q1.f) / dot(normal, q3.f), least)
        yield max(self.multiplier + lift, least)
        top, bottom, limit = standard.abs_errors(
            abs(self.best.x) + standard.scaling.spread(standard.scaling.length)
        )
        if abs(self.multiplier) * limit <= _NEGLIGIBLE * (top + abs(level) * bottom):
            yield max(lift, least)
