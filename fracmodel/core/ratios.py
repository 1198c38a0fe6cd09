"""A term of an objective or a constraint: a monotone function of a ratio of quadratics."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from fracmodel.core.quadratic import Quadratic, is_constant
from fracmodel.linalg.arrays import Array

Combine: TypeAlias = Literal["sum", "max", "min"]


@dataclass(frozen=True)
class Outer:
    """An increasing function of a ratio r: r itself, log(r), or r**exponent with exponent > 0.

    The last two need r >= 0, and give NaN elsewhere. Each method takes a number or an array.
    """

    kind: Literal["identity", "log", "power"] = "identity"
    exponent: float = 1.0

    @np.errstate(all="ignore")
    def value(self, r: Any) -> Any:
        """The function at r."""
        if self.kind == "power":
            return np.where(r < 0, np.nan, np.power(r, self.exponent))[()]
        return np.log(r) if self.kind == "log" else r

    @np.errstate(all="ignore")
    def derivative(self, r: Any) -> Any:
        """The slope at r."""
        if self.kind == "log":
            return np.divide(1.0, r)
        return self.exponent * np.power(r, self.exponent - 1)

    @np.errstate(all="ignore")
    def inverse(self, y: Any) -> Any:
        """The least r in the domain at which the function is at least y."""
        if self.kind == "power":
            return np.power(np.maximum(y, 0.0), 1 / self.exponent)
        return np.exp(y) if self.kind == "log" else y


IDENTITY, LOG = Outer(), Outer("log")


@dataclass(frozen=True, eq=False)
class Term:
    """`weight * outer(N(x) / D(x)) + offset`, defined where D > 0.

    N is `numerator`, or its square root if `root_numerator`; D likewise. A radicand is never
    negative. A plain quadratic has the denominator 1, and log(1 + a / b) is log((a + b) / b).
    `name` is the term as the user wrote it, for messages.
    """

    numerator: Quadratic
    denominator: Quadratic
    weight: float = 1.0
    offset: float = 0.0
    outer: Outer = IDENTITY
    root_numerator: bool = False
    root_denominator: bool = False
    name: str = ""

    @property
    def divides(self) -> bool:
        """Whether the denominator is anything but a positive number."""
        return not (is_constant(self.denominator) and self.denominator.c > 0)

    def ratio(self, x: Array) -> float:
        """N / D, or NaN where D is not positive."""
        return self.quotient(self.numerator(x), self.denominator(x))

    def quotient(self, top: float, bottom: float) -> float:
        """N / D from the values of the sides before any root."""
        if not bottom > 0:
            return math.nan
        top = math.sqrt(max(top, 0.0)) if self.root_numerator else top
        return top / (math.sqrt(bottom) if self.root_denominator else bottom)

    def __call__(self, x: Array) -> float:
        return float(self.weight * self.outer.value(self.ratio(x)) + self.offset)

    def scaled(self, factor: float) -> Term:
        """The term times a number."""
        return replace(self, weight=self.weight * factor, offset=self.offset * factor)


@dataclass(frozen=True, eq=False)
class RatioRow:
    """The constraint that a sum of terms is at most zero, or is zero, and that each is defined.

    An empty row of the program, at `place`, carries its dual. With a `cone`, the row is that one of
    the conic constraints, which was multiplied by the denominator of the only term.
    """

    terms: tuple[Term, ...]
    equality: bool
    place: int = 0
    cone: int | None = None


def combined(values: Iterable[float], combine: Combine) -> float:
    """The sum, largest or least of the terms' values; NaN if any is."""
    return float(getattr(np, combine)(np.fromiter(values, float)))
