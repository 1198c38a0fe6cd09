"""A program about another origin, with a measure of how accurate its new constants are.

Expanded, (x - 1e8)**2 - 1 has lost its 1. The expressions still hold it, so the model is read again
about a nearer point. Moving the origin changes neither a bound nor a multiplier.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic, form, shifted
from fracmodel.core.result import Outcome
from fracmodel.linalg.arrays import EPS, ROUNDING, Array
from fracmodel.linalg.symmetric import LowRank

Reader = Callable[[Array], Program]

# Readings about origins these shares apart round differently. One alone might agree by chance.
_NUDGES = (math.pi * 1e-7, -math.e * 1e-7)
# However short the step, a nudge must move the origin by many of its last digits.
_LEAST_REACH = 1e-6
# A value this much smaller than its terms has lost some digits, or is a true zero.
CANCELLED, ZERO = 1e-4, 1e8 * EPS**2
# A new reading is worth having if it gains two digits, and beyond doubt if it gains four.
SHARPER, _EXACT = 1e-2 * EPS, 1e-4 * EPS
# No smaller than EPS on platforms that lack extended precision.
_LONG_EPS = float(np.finfo(np.longdouble).eps)


class Reading(NamedTuple):
    """A form's value at a new origin, its error, and the size that its terms had there before."""

    value: float
    error: float
    size: float

    @property
    def is_gain(self) -> bool:
        """Whether the expression holds a small value, not zero, that the coefficients blurred."""
        small = max(ZERO * self.size, 100 * self.error) < abs(self.value) < CANCELLED * self.size
        return small and self.error < SHARPER * self.size

    @property
    def is_exact(self) -> bool:
        """If not, rounding taken as data could empty a point, or make a pole a change of sign."""
        return self.error <= max(_EXACT * self.size, ROUNDING * abs(self.value))


@dataclass(frozen=True, eq=False)
class Frame:
    """`program` is in d = x - `origin`. If moved, it has a reading for each of its forms."""

    program: Program
    origin: Array
    readings: tuple[Reading, ...] = ()

    def absolute(self, outcome: Outcome) -> Outcome:
        """An outcome of this frame, with its point in x."""
        moved = outcome.x is not None and self.readings
        return replace(outcome, x=self.origin + outcome.x) if moved else outcome

    def moved(self, step: Array, read: Reader) -> Frame:
        """The frame about d = step. An error is how far other readings, nearby, disagree."""
        origin = self.origin + step
        reach = step + _LEAST_REACH * origin
        new, *others = (Frame(read(x), x) for x in (origin + n * reach for n in (0, *_NUDGES)))
        checks = [[q(origin - other.origin) for q in other.program.forms] for other in others]
        readings = []
        for k, (old, q) in enumerate(zip(self.program.forms, new.program.forms, strict=True)):
            error = max(abs(values[k] - q.c) for values in checks)
            readings.append(Reading(q.c, error, old.magnitude(step)))
        return replace(new, readings=tuple(readings))

    def sharpened(self, base: Frame) -> Frame:
        """Where expressions gained nothing, move `base`'s coefficients in extended precision."""
        forms, readings = self.program.forms, list(self.readings)
        for k, old in enumerate(base.program.forms):
            size, plain = old.magnitude(self.origin), shifted(old, self.origin)
            same = plain.c == forms[k].c and np.array_equal(plain.f, forms[k].f)
            if same or readings[k].error >= SHARPER * size:
                error = ROUNDING * size
                if not old.matrix.is_matrix_free:
                    forms[k], error = _shifted_precisely(old, self.origin), 2 * _LONG_EPS * size
                readings[k] = Reading(forms[k].c, error, size)
        return Frame(self.program.with_forms(forms), self.origin, tuple(readings))


def _shifted_precisely(q: Quadratic, origin: Array) -> Quadratic:
    A, x = q.matrix, origin.astype(np.longdouble)
    Ax = A.base @ x + (A.weights * (A.rows @ x)) @ A.rows if isinstance(A, LowRank) else A.data @ x
    return form(A, (q.f + 2 * Ax).astype(float), float(x @ (Ax + q.f) + q.c))
