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

from fracmodel.core.matrices import EPS, Array, LowRank, is_matrix_free
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Constraint, Quadratic, form
from fracmodel.core.result import Outcome
from fracmodel.numerics.scaling import ROUNDING, diagonal_sizes, magnitude

Reader = Callable[[Array], Program]

# Two readings about origins this share apart round differently, yet are simple to compare.
_NUDGE = math.pi * 1e-7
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
        """Whether the expression holds a small value, not zero, that the coefficients had blurred."""
        small = max(ZERO * self.size, 100 * self.error) < abs(self.value) < CANCELLED * self.size
        return small and self.error < SHARPER * self.size

    @property
    def is_exact(self) -> bool:
        """If not, rounding taken as data could empty a point, or make a pole a change of sign."""
        return self.error <= max(_EXACT * self.size, ROUNDING * abs(self.value))


@dataclass(frozen=True, eq=False)
class Frame:
    """`program` is in d = x - `origin`. `readings` has an entry for each of its `forms`, if moved."""

    program: Program
    origin: Array
    readings: tuple[Reading, ...] = ()

    @property
    def forms(self) -> list[Quadratic]:
        """The numerator, the denominator and the quadratic constraints."""
        blocks = self.program.constraints
        limits = [block.form for block in blocks if isinstance(block, Constraint)]
        return [self.program.numerator, self.program.denominator, *limits]

    def absolute(self, outcome: Outcome) -> Outcome:
        """An outcome of this frame, with its point in x."""
        moved = outcome.x is not None and self.readings
        return replace(outcome, x=self.origin + outcome.x) if moved else outcome

    def moved(self, step: Array, read: Reader) -> Frame:
        """The frame about d = step. An error is how far a second reading, nearby, disagrees."""
        origin = self.origin + step
        nearby = origin + _NUDGE * step
        new, check = Frame(read(origin), origin), Frame(read(nearby), nearby)
        readings = (
            Reading(q.c, abs(other(origin - nearby) - q.c), size_at(old, step))
            for old, q, other in zip(self.forms, new.forms, check.forms, strict=True)
        )
        return replace(new, readings=tuple(readings))

    def sharpened(self, base: Frame) -> Frame:
        """Where expressions gained nothing, move `base`'s coefficients in extended precision."""
        forms, readings = self.forms, list(self.readings)
        for k, old in enumerate(base.forms):
            size = size_at(old, self.origin)
            if readings[k].error >= SHARPER * size:
                error = ROUNDING * size
                if not is_matrix_free(old.A):
                    forms[k], error = _shifted_precisely(old, self.origin), 2 * _LONG_EPS * size
                readings[k] = Reading(forms[k].c, error, size)
        numerator, denominator, *limits = forms
        constraints = tuple(
            Constraint(limits.pop(0), block.equality) if isinstance(block, Constraint) else block
            for block in self.program.constraints
        )
        program = replace(
            self.program, numerator=numerator, denominator=denominator, constraints=constraints
        )
        return Frame(program, self.origin, tuple(readings))


def size_at(q: Quadratic, x: Array) -> float:
    """The size of the terms of q at x."""
    return magnitude(q, diagonal_sizes(q.A), x)


def _shifted_precisely(q: Quadratic, origin: Array) -> Quadratic:
    A, x = q.A, origin.astype(np.longdouble)
    Ax = A.base @ x + (A.weights * (A.rows @ x)) @ A.rows if isinstance(A, LowRank) else A @ x
    return form(A, (q.f + 2 * Ax).astype(float), float(x @ (Ax + q.f) + q.c))
