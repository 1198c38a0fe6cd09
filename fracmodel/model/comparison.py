"""A term held to a level, multiplied out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.quadratic import Quadratic, constant, is_constant
from fracmodel.model.ratios import Term


@dataclass(frozen=True, eq=False)
class Comparison:
    """Where a term is defined, `term - level` has the sign of `sign * (N - limit(level) * D)`.

    N / D is the term's ratio less `shift`, to the `power` 1, 2 or 1/2. The last two need a base
    that is never negative.
    """

    term: Term
    power: float = 1.0
    shift: float = 0.0

    @classmethod
    def of(cls, term: Term) -> Comparison:
        """The comparison without roots, if squaring removes them."""
        sides = (term.numerator, term.root_numerator), (term.denominator, term.root_denominator)
        are_roots = all(root or (is_constant(q) and q.c > 0) for q, root in sides)
        return cls(term, 2.0 if are_roots and any(root for _, root in sides) else 1.0)

    @cached_property
    def sides(self) -> Term:
        """N / D."""
        term = Term(self.term.numerator, self.term.denominator)
        if self.shift:
            term = replace(term, numerator=term.numerator - term.denominator * self.shift)
        if self.power == 2:
            top = _squared(term.numerator, self.term.root_numerator)
            return Term(top, _squared(term.denominator, self.term.root_denominator))
        return replace(
            term,
            root_numerator=self.term.root_numerator or self.power < 1,
            root_denominator=self.term.root_denominator or self.power < 1,
        )

    @property
    def sign(self) -> float:
        """1 if the term grows with its ratio, and else -1."""
        return math.copysign(1.0, self.term.weight)

    def limit(self, level: float) -> float:
        """The N / D at which the term equals a level. It is negative beyond a power's range."""
        return _signed_power(self._ratio_at(level) - self.shift, self.power)

    def level(self, limit: float) -> float:
        """The inverse of `limit`."""
        term, ratio = self.term, _signed_power(limit, 1 / self.power) + self.shift
        if term.outer.kind == "power":
            return term.weight * _signed_power(ratio, term.outer.exponent) + term.offset
        inner = max(ratio, 0.0) if term.outer.kind == "log" else ratio
        return term.weight * float(term.outer.value(inner)) + term.offset

    @np.errstate(all="ignore")
    def slope(self, level: float) -> float:
        """The size of the derivative of `limit`."""
        ratio, term = self._ratio_at(level), self.term
        inverse = np.abs(term.weight * term.outer.derivative(np.abs(ratio)))
        return float(self.power * np.abs(ratio - self.shift) ** (self.power - 1) / inverse)

    def values(self, x: Array) -> tuple[float, float]:
        """N and D at a point."""
        sides = self.sides
        top, bottom = sides.numerator(x), sides.denominator(x)
        top = math.sqrt(max(top, 0.0)) if sides.root_numerator else top
        return top, math.sqrt(max(bottom, 0.0)) if sides.root_denominator else bottom

    def rate(self, level: float, x: Array) -> float:
        """How many times faster the multiplied form moves than the term, where they are zero."""
        return self.values(x)[1] * self.slope(level)

    def _ratio_at(self, level: float) -> float:
        y, outer = (level - self.term.offset) / self.term.weight, self.term.outer
        if outer.kind == "power":
            return _signed_power(y, 1 / outer.exponent)
        return float(outer.inverse(y))


def _squared(q: Quadratic, is_root: bool) -> Quadratic:
    return q if is_root else constant(q.f.size, q.c * q.c)


@np.errstate(over="ignore")
def _signed_power(base: float, exponent: float) -> float:
    return base if exponent == 1 else math.copysign(np.abs(base) ** exponent, base)
