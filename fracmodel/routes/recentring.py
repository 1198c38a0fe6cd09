"""Solve about a better origin when cancellation has used up the digits.

Expanded, (x - 1e8)**2 - 1 has lost its 1. The expressions still hold it, so the model is read
again about a point near the answer. Moving the origin changes neither a bound nor a multiplier.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError, SolverError
from fracmodel.core.matrices import EPS, Array
from fracmodel.core.options import DEFAULT_TOL
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Constraint, Quadratic
from fracmodel.core.result import Outcome
from fracmodel.numerics.scaling import ROUNDING, diagonal_sizes, magnitude
from fracmodel.routes import single

# Two readings about origins this share apart round differently, yet are simple to compare.
_NUDGE = math.pi * 1e-7
# A value this much smaller than its terms has lost some digits, nearly all, or is a true zero.
_CANCELLED, _BLURRED, _ZERO = 1e-4, 100 * ROUNDING, 1e8 * EPS**2
# A new reading is worth having if it gains two digits, and beyond doubt if it gains four.
_SHARPER, _EXACT = 1e-2 * EPS, 1e-4 * EPS

Reader = Callable[[Array], Program]


class _Reading(NamedTuple):
    """A form's value at the new origin, and its error, as shares of its terms' old size."""

    value: float
    error: float

    @property
    def is_gain(self) -> bool:
        return _ZERO < self.value < _CANCELLED and self.error < min(_SHARPER, self.value / 100)

    @property
    def is_exact(self) -> bool:
        """If not, rounding taken as data could empty a point, or make a pole a change of sign."""
        return self.error <= max(_EXACT, ROUNDING * self.value)


def solve(program: Program, read: Reader, context: Context) -> Outcome:
    """`single.solve`, about another origin if that is more accurate."""
    recentred = False

    def elsewhere(origin: Array) -> Outcome | None:
        nonlocal recentred
        if not (origin.any() and any(_cancels(q, origin, _CANCELLED) for q in _forms(program)[1:])):
            return None
        moved, (_, *readings) = _read_about(origin, program, read)
        recentred = any(r.is_gain for r in readings) and all(r.is_exact for r in readings)
        return _solve_about(origin, moved, context) if recentred else None

    first = single.solve(program, context, elsewhere)
    if recentred or first.x is None or not first.x.any() or not _has_room(first, context):
        return first
    moved, readings = _read_about(first.x, program, read)
    if first.status == "optimal" and not any(r.is_gain for r in readings):
        return first
    steps = len(context.history)
    # The checks passed, so if they fail now, the fault is the new reading's rounding.
    with suppress(DenominatorError, SolverError):
        second = _solve_about(first.x, moved, context)
        if second and second.status == "optimal" and second.x is not None:
            at_pole = _cancels(program.denominator, second.x, _BLURRED)
            if not at_pole or (readings[1].is_gain and readings[1].is_exact):
                return second
    del context.history[steps:]
    return first


def _has_room(outcome: Outcome, context: Context) -> bool:
    """Whether the gap is wider than the tolerance, floor aside, and a search could narrow it."""
    if outcome.status != "optimal":
        return outcome.status != "unattained" and not context.exhausted
    allowed = (context.options.tol or DEFAULT_TOL) * abs(outcome.value)
    return outcome.duals is not None and abs(outcome.value - outcome.bound) > allowed


def _solve_about(origin: Array, program: Program, context: Context) -> Outcome | None:
    if not single.accepts(program):  # rounding has parted two limits on one form
        return None
    context.say("recentre", "terms cancel, so the model is read again about a nearer origin")
    try:
        outcome = single.solve(program, context)
    except DenominatorError as error:
        error.point = None if error.point is None else error.point + origin
        raise
    return outcome if outcome.x is None else replace(outcome, x=outcome.x + origin)


def _read_about(origin: Array, program: Program, read: Reader) -> tuple[Program, list[_Reading]]:
    """The program about `origin`. Its error is how far a second reading, nearby, disagrees."""
    nearby = origin * (1 + _NUDGE)
    moved, readings = read(origin), []
    for old, new, check in zip(_forms(program), _forms(moved), _forms(read(nearby)), strict=True):
        size = _size(old, origin) or math.inf
        readings.append(_Reading(abs(new.c) / size, abs(check(origin - nearby) - new.c) / size))
    return moved, readings


def _forms(program: Program) -> list[Quadratic]:
    constraints = [block.form for block in program.constraints if isinstance(block, Constraint)]
    return [program.numerator, program.denominator, *constraints]


def _size(q: Quadratic, x: Array) -> float:
    return magnitude(q, diagonal_sizes(q.A), x)


def _cancels(q: Quadratic, x: Array, share: float) -> bool:
    return abs(q(x)) < share * _size(q, x)
