"""What a subexpression can be read as, and the arithmetic between those kinds.

A constant is an array or a sparse matrix, and a quadratic is a `Polynomial`. `Root`, `Peak` and
`Fraction` are not quadratic, but can still end up as an objective or as quadratic constraints.
Everything else is `Unread`. All but constants list their entries in column-major order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import maps, polynomial
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.printing import describe as describe
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import NEEDS_SEARCH, NotQuadraticError

Value: TypeAlias = Any

SUM_OF_RATIOS = "adds a ratio to another term"
SEVERAL_RATIOS = "holds several ratios"
_HIGH_DEGREE = "has a degree above two"


class Refusal(Exception):
    """Raised by a rule that cannot read its atom, with a clause that says why, and any remedy."""

    def __init__(self, why: str = "is not a quadratic") -> None:
        super().__init__(why)
        self.why = why


class BadCovariance(Refusal):
    """A root that no later rule should read as defined on only a part of the space."""


@dataclass(frozen=True, eq=False)
class Reason:
    """Why an expression is not quadratic. Printing one takes longer than a small solve."""

    place: str
    culprit: Any
    why: str

    def __str__(self) -> str:
        return f"in {self.place}, {describe(self.culprit)} {self.why.partition('. ')[0]}."


@dataclass(frozen=True, eq=False)
class Unread:
    """An expression that is not quadratic, because of the subexpression `culprit`."""

    culprit: Any
    why: str

    def reason(self, place: str) -> Reason:
        """A sentence for the user."""
        return Reason(place, self.culprit, self.why)

    def error(self, place: str, fault: str = "") -> NotQuadraticError:
        """The error if no exact method takes the expression. `fault` rules out a convex one."""
        why, _, advice = self.why.partition(". ")
        why += f", and {fault}" if fault and self.why == Refusal().why else ""
        advice = f"{advice}." if advice else NEEDS_SEARCH
        return NotQuadraticError(f"in {place}, {describe(self.culprit)} {why}. {advice}")


class IndefiniteData(Unread):
    """What holds a `BadCovariance`. It is a fault in the data, so the graph does not take it."""


@dataclass(frozen=True, eq=False)
class Root:
    """`scale * sqrt(radicand) + offset`, the radicand never negative; `signed**2`, if given."""

    radicand: Polynomial
    scale: Array
    offset: Array
    signed: Polynomial | None = None

    @classmethod
    def of(cls, radicand: Polynomial, signed: Polynomial | None = None) -> Root:
        return cls(radicand, np.ones(radicand.size), np.zeros(radicand.size), signed)

    @property
    def size(self) -> int:
        return self.radicand.size

    def take(self, rows: Array) -> Root:
        signed = None if self.signed is None else self.signed.take(rows)
        return Root(self.radicand.take(rows), self.scale[rows], self.offset[rows], signed)

    def scaled(self, factors: Array) -> Root:
        return replace(self, scale=self.scale * _real(factors), offset=self.offset * factors)

    def shifted(self, constant: Array) -> Root:
        return replace(self, offset=self.offset + _real(constant))


@dataclass(frozen=True, eq=False)
class Peak:
    """`sign` times the largest of each `width` consecutive entries of `candidates`."""

    candidates: Polynomial | Root
    width: int
    sign: float = 1.0

    @property
    def size(self) -> int:
        return self.candidates.size // self.width

    def take(self, rows: Array) -> Peak:
        chosen = (rows[:, None] * self.width + np.arange(self.width)).ravel()
        return replace(self, candidates=self.candidates.take(chosen))

    def scaled(self, factors: Array) -> Peak:
        sign = _common_sign(_real(factors))
        candidates = self.candidates.scaled(np.repeat(abs(factors), self.width))
        return Peak(candidates, self.width, sign * self.sign)

    def shifted(self, constant: Array) -> Peak:
        shift = np.repeat(self.sign * _real(constant), self.width)
        return replace(self, candidates=self.candidates.shifted(shift))

    def plus(self, p: Polynomial) -> Peak:
        if not isinstance(self.candidates, Polynomial) or p.is_complex:
            raise Refusal
        term = p.scaled(np.full(p.size, self.sign)).take(np.repeat(np.arange(p.size), self.width))
        return replace(self, candidates=polynomial.add([self.candidates, term]))


@dataclass(frozen=True, eq=False)
class Unlimited:
    """`rest + infinite`, where `infinite` holds only zeros and infinities."""

    rest: Value
    infinite: Array


@dataclass(frozen=True, eq=False)
class Side:
    """A numerator or denominator, and its expression, which is needed if it is not quadratic."""

    value: Value
    node: Any = None


@dataclass(frozen=True, eq=False)
class Fraction:
    """The scalar `scale * top / bottom + offset`. `node` is the atom that divides."""

    top: Side
    bottom: Side
    scale: float = 1.0
    offset: float = 0.0
    node: Any = None
    size = 1

    def take(self, rows: Array) -> Fraction:
        if rows.size > 1:
            raise Refusal(SEVERAL_RATIOS)
        return self

    def scaled(self, factors: Array) -> Fraction:
        factor = float(_real(factors)[0])
        return replace(self, scale=self.scale * factor, offset=self.offset * factor)

    def shifted(self, constant: Array) -> Fraction:
        return replace(self, offset=self.offset + float(_real(constant)[0]))


def is_constant(value: Value) -> bool:
    """Whether the value is an array or a sparse matrix."""
    return isinstance(value, (np.ndarray, sp.sparray))


def flat(constant: Value) -> Array:
    """A constant's entries in column-major order."""
    dense = constant if isinstance(constant, np.ndarray) else constant.toarray()
    return dense.ravel(order="F")


def lifted(value: Value) -> Value:
    """A constant as a `Polynomial`; anything else as it is."""
    return Polynomial(flat(value)) if is_constant(value) else value


def readable(value: Value) -> Value:
    """The value as something that can be indexed, scaled and shifted."""
    if isinstance(value, Unread):
        raise Refusal
    return lifted(value)


def as_polynomial(value: Value, degree: int = 2) -> Polynomial:
    """The value as a polynomial of at most this degree."""
    p = lifted(value)
    if not isinstance(p, Polynomial):
        raise Refusal
    if p.degree > degree:
        raise Refusal(_HIGH_DEGREE)
    return p


def as_peak(value: Value) -> Peak:
    """The value as a `Peak`: abs(e) is the larger of e and -e."""
    if isinstance(value, Peak):
        return value
    if not isinstance(value, Root) or value.signed is None:
        raise Refusal
    return _either_sign(value.signed).scaled(value.scale).shifted(value.offset)


def negated(value: Value) -> Value:
    """Minus the value."""
    value = readable(value)
    return value.scaled(np.full(value.size, -1.0))


def total(terms: Sequence[Value]) -> Value:
    """The sum of values of one size."""
    quadratics = [term for term in terms if isinstance(term, Polynomial)]
    others = [term for term in terms if not isinstance(term, Polynomial)]
    if not others:
        return polynomial.add(quadratics)
    rest = polynomial.add(quadratics) if quadratics else Polynomial(np.zeros(others[0].size))
    if any(isinstance(term, Fraction) for term in others):
        if rest.degree or not all(isinstance(term, Fraction) for term in others):
            raise Refusal(SUM_OF_RATIOS)
        others = [_over_one_denominator(others)]
    if len(others) > 1:
        raise Refusal
    return as_peak(others[0]).plus(rest) if rest.degree else others[0].shifted(rest.constant)


def stack(parts: Sequence[Value]) -> Value:
    """The entries of all the parts, one part after another."""
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(part, Fraction) for part in parts):
        raise Refusal(SEVERAL_RATIOS)
    if peaks := [part for part in parts if isinstance(part, Peak)]:
        sign, width = peaks[0].sign, max(peak.width for peak in peaks)
        return Peak(stack([_candidates(part, sign, width) for part in parts]), width, sign)
    if not all(isinstance(part, Root) for part in parts):
        return polynomial.stack([as_polynomial(part) for part in parts])
    signed = [part.signed for part in parts if part.signed is not None]
    return Root(
        polynomial.stack([part.radicand for part in parts]),
        np.concatenate([part.scale for part in parts]),
        np.concatenate([part.offset for part in parts]),
        polynomial.stack(signed) if len(signed) == len(parts) else None,
    )


def _candidates(value: Value, sign: float, width: int) -> Polynomial:
    """Those of the value as a `Peak` of this sign and width, each repeated as need be."""
    if not isinstance(value, Peak):
        value = Peak(as_polynomial(value).scaled(np.full(value.size, sign)), 1, sign)
    if value.sign != sign:
        raise Refusal
    rows = np.arange(value.size)[:, None] * value.width + np.arange(width) % value.width
    return as_polynomial(value.candidates).take(rows.ravel())


def product(a: Value, b: Value) -> Value:
    """The entrywise product of values of one size."""
    for factor, other in ((a, b), (b, a)):
        if isinstance(factor, Polynomial) and factor.degree == 0:
            return readable(other).scaled(factor.constant)
    if isinstance(a, Root) and isinstance(b, Root) and _same(a.radicand, b.radicand):
        return a.radicand.scaled(_pure(a).scale * _pure(b).scale)
    return polynomial.multiply(as_polynomial(a, 1), as_polynomial(b, 1))


def squared_magnitude(value: Value) -> Polynomial:
    """`abs(value)**2`."""
    if isinstance(value, Root):
        return value.radicand.scaled(_pure(value).scale ** 2)
    return polynomial.squared_magnitude(as_polynomial(value, 1))


def magnitude(value: Value) -> Value:
    """`abs(value)`."""
    if isinstance(value, Root):
        return replace(value, scale=abs(_pure(value).scale))
    p = as_polynomial(value)
    if p.degree < 2:
        return Root.of(polynomial.squared_magnitude(p), None if p.is_complex else p)
    if p.is_complex:
        raise Refusal("is the modulus of a complex quadratic")
    return _either_sign(p)


def largest(value: Value, groups: Array) -> Peak:
    """The largest entry among those that each column of `groups` lists."""
    if isinstance(value, Root) and value.signed is not None and (value.scale > 0).all():
        value = as_peak(value)
    if isinstance(value, Polynomial | Root):
        value = Peak(value, 1)
    if not isinstance(value, Peak) or value.sign < 0:
        raise Refusal
    return Peak(value.take(groups.ravel(order="F")).candidates, value.width * len(groups))


def _real(numbers: Array) -> Array:
    if numbers.dtype.kind == "c":
        raise Refusal("is complex, and not a quadratic")
    return numbers


def _common_sign(numbers: Array) -> float:
    if numbers.min() < 0 < numbers.max():
        raise Refusal
    return -1.0 if numbers.min() < 0 else 1.0


def _pure(root: Root) -> Root:
    if root.offset.any():
        raise Refusal
    return root


def _either_sign(p: Polynomial) -> Peak:
    twice = p.take(np.repeat(np.arange(p.size), 2))
    return Peak(twice.scaled(np.tile([1.0, -1.0], p.size)), 2)


def _same(a: Value, b: Value) -> bool:
    if isinstance(a, Root) and isinstance(b, Root):
        return maps.same((a.radicand, a.scale, a.offset), (b.radicand, b.scale, b.offset))
    return a is b or (isinstance(a, Polynomial) and isinstance(b, Polynomial) and maps.same(a, b))


def _over_one_denominator(fractions: Sequence[Fraction]) -> Fraction:
    first = fractions[0]
    if len(fractions) == 1:
        return first
    if not all(
        isinstance(term.top.value, Polynomial) and _same(term.bottom.value, first.bottom.value)
        for term in fractions
    ):
        raise Refusal(SUM_OF_RATIOS)
    top = polynomial.add([term.top.value.scaled(np.array([term.scale])) for term in fractions])
    return Fraction(Side(top), first.bottom, 1.0, sum(term.offset for term in fractions))
