"""From the objective as written to a plain ratio that is minimised, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fracmodel.linalg.symmetric import combine
from fracmodel.model.context import Cache
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic, constant, form
from fracmodel.model.quadratic import is_constant as is_constant


@dataclass(frozen=True)
class Sense:
    """The objective is `scale * r + offset`, where r is `sign` times the ratio, or its root."""

    sign: float = 1.0
    scale: float = 1.0
    offset: float = 0.0
    root: bool = False

    def to_user(self, ratio: float) -> float:
        """The objective at a value of the minimised ratio."""
        r = self.sign * ratio
        return self.scale * (math.sqrt(max(r, 0.0)) if self.root else r) + self.offset

    def cost(self, ratio: float) -> float:
        """The program's cost at a value of the minimised ratio."""
        r = self.sign * math.sqrt(max(self.sign * ratio, 0.0)) if self.root else ratio
        return abs(self.scale) * r

    def rate(self, ratio: float) -> float:
        """How fast the objective improves as the ratio falls; NaN at the kink of a root."""
        if not self.root:
            return abs(self.scale)
        return abs(self.scale) / (2 * math.sqrt(abs(ratio))) if ratio else math.nan

    def gap_tolerance(self, ratio: float, tol: float) -> float:
        """The change in the ratio that moves the objective by the share `tol`."""
        if self.root and not ratio:
            return 0.0
        return tol * abs(self.to_user(ratio)) / self.rate(ratio)


def is_plain_ratio(program: Program) -> bool:
    """Whether the objective is a monotone function of one ratio of quadratics."""
    if program.root_numerator == program.root_denominator:
        return True
    return is_constant(program.denominator if program.root_numerator else program.numerator)


def minimised(program: Program, cache: Cache) -> tuple[Quadratic, Quadratic, Sense]:
    """The numerator and denominator of the ratio to minimise, for a plain ratio."""
    q1, q2, scale = program.numerator, program.denominator, program.scale
    if program.root_numerator and not program.root_denominator:
        q2 = constant(program.size, q2.c * abs(q2.c))
    if program.root_denominator and not program.root_numerator:
        q1, scale = constant(program.size, q1.c**2), -scale if q1.c < 0 else scale
    sign = -1.0 if program.maximize == (scale > 0) else 1.0
    root = program.root_numerator or program.root_denominator
    return (q1 if sign > 0 else negated(q1, cache)), q2, Sense(sign, scale, program.offset, root)


def negated(q: Quadratic, cache: Cache) -> Quadratic:
    """-q, with the same matrix from one solve to the next, so that its factors are reused."""
    return form(
        cache.cached(("negated", q.matrix), lambda: combine([(-1.0, q.matrix)])), -q.f, -q.c
    )
