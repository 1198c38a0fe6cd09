"""A term of an objective or a constraint: a monotone function of a ratio of quadratics."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal, TypeAlias

import numpy as np

from fracmodel.linalg.arrays import Array, scatter
from fracmodel.model.errors import NEEDS_SEARCH, NotQuadraticError
from fracmodel.model.quadratic import Quadratic, constant, is_constant, product, weighted_sum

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

    @property
    def is_rational(self) -> bool:
        """Whether it has no root and no outer function."""
        return self.outer == IDENTITY and not (self.root_numerator or self.root_denominator)

    @property
    def is_polynomial(self) -> bool:
        """Whether it is a quadratic."""
        return self.is_rational and not self.divides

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

    @classmethod
    def of(cls, terms: Iterable[Term], equality: bool) -> RatioRow:
        """The row of these terms, if they are one term beside a quadratic, or make a cone.

        A sum of roots makes one if only one of them is wanted large. Two norms can be squared.
        """
        row = cls(tuple(gathered(terms)), equality)
        others = [term for term in row.terms if not term.is_polynomial]
        are_roots = all(term.outer == IDENTITY and not term.divides for term in others)
        is_cone = not equality and sum(term.weight < 0 for term in others) <= 1
        if others[1:] and not (are_roots and (is_cone or row.compares_two_norms)):
            raise sum_of_ratios("a constraint")
        return row

    @property
    def compares_two_norms(self) -> bool:
        """Whether it holds nothing but two roots, of opposite signs."""
        terms = self.terms
        are_norms = all(t.root_numerator and t.denominator.c == 1 and not t.divides for t in terms)
        is_pair = len(terms) == 2 and terms[0].weight * terms[1].weight < 0
        return are_norms and is_pair and not any(t.offset or t.outer != IDENTITY for t in terms)


def sum_of_ratios(place: str) -> NotQuadraticError:
    """The error by which the exact methods decline a sum."""
    return NotQuadraticError(f"{place} is a sum of ratios, or of functions of them. {NEEDS_SEARCH}")


def combined(values: Iterable[float], combine: Combine) -> float:
    """The sum, largest or least of the terms' values; NaN if any is."""
    return float(getattr(np, combine)(np.fromiter(values, float)))


def plain(q: Quadratic) -> Term:
    """A quadratic as a term."""
    return Term(q, constant(q.f.size, 1.0))


def gathered(given: Iterable[Term]) -> list[Term]:
    """The same sum with constants as an offset, a term to a denominator, and logarithms paired.

    No exact method takes three terms that stay apart, so a long sum is declined at its start.
    """
    given = iter(given)
    terms = list(islice(given, 3))
    if sum(t.divides or t.outer != IDENTITY for t in _over_shared(terms)) == 3:
        raise sum_of_ratios("an expression")
    terms += given
    polynomials = [term for term in terms if term.is_polynomial]
    rest = _paired(_over_shared([term for term in terms if not term.is_polynomial]))
    if not polynomials:
        return rest
    q = weighted_sum((t.weight / t.denominator.c, t.numerator) for t in polynomials)
    offset = sum(term.offset for term in polynomials)
    if rest and is_constant(q):
        return [replace(rest[0], offset=rest[0].offset + offset + q.c), *rest[1:]]
    return [*rest, replace(plain(q), offset=offset)]


def as_one(terms: Sequence[Term]) -> Term | None:
    """A `gathered` sum as one term, if it is one, or a ratio and a polynomial of low degree."""
    first, *others = terms
    if not others:
        return first
    if others[1:] or not (first.is_rational and (rest := others[0]).is_polynomial):
        return None
    if (extra := product(rest.numerator, first.denominator)) is None:
        return None
    top = first.numerator * first.weight + extra
    return replace(first, numerator=top, weight=1.0, offset=first.offset + rest.offset)


def _paired(terms: list[Term]) -> list[Term]:
    """The terms with each `w * log(a) - w * log(b)` as `w * log(a / b)`."""
    is_bare = [t.outer == LOG and not (t.divides or t.root_denominator) for t in terms]
    losses = [t for t, bare in zip(terms, is_bare, strict=True) if bare and t.weight < 0]
    found, used = [], set()
    for term, bare in zip(terms, is_bare, strict=True):
        loss = next((t for t in losses if bare and t.weight == -term.weight < 0), None)
        if loss is not None:
            losses.remove(loss)
            used.add(loss)
            shift = term.weight * math.log(loss.denominator.c / term.denominator.c)
            term = replace(
                term,
                denominator=loss.numerator,
                root_denominator=loss.root_numerator,
                offset=term.offset + loss.offset + shift,
            )
        found.append(term)
    return [term for term in found if term not in used]


def _over_shared(terms: list[Term]) -> list[Term]:
    """The terms with the ratios that have one denominator added up."""
    groups: dict[Any, list[Term]] = {}
    for term in terms:
        q = term.denominator
        key: Any = term
        if terms[1:] and term.outer == IDENTITY and not term.root_numerator:
            probe = q.matrix.dot(scatter(q.f.size))
            key = term.root_denominator, q.c, q.f.tobytes(), probe.tobytes()
        groups.setdefault(key, []).append(term)
    return [
        replace(
            group[0],
            numerator=weighted_sum((t.weight, t.numerator) for t in group),
            weight=1.0,
            offset=sum(t.offset for t in group),
        )
        if group[1:]
        else group[0]
        for group in groups.values()
    ]
