"""A SymPy expression as a ratio of two quadratics, or of their square roots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import sympy

from fracmodel.frontends.symbolic.polynomial import (
    ONE,
    Expander,
    Terms,
    add,
    degree,
    explicit,
    multiply,
    not_quadratic,
    number,
    scaled,
)
from fracmodel.model.errors import DataError, ModelError

_NOT_A_RATIO = "is not a ratio of quadratics"
_SUM_OF_RATIOS = "is a sum of ratios inside another term"
# Denominators that agree to double precision, up to a factor, are one denominator.
_PROPORTIONAL = Decimal("1e-15")


@dataclass(frozen=True)
class SymbolicRatio:
    """`scale * top / bottom + offset`, with the square root of each side that is flagged."""

    top: Terms
    bottom: Terms
    root_top: bool = False
    root_bottom: bool = False
    scale: Decimal = Decimal(1)
    offset: Decimal = Decimal(0)


def scalar(expr: Any) -> Any:
    """A number, a scalar expression or a 1 x 1 matrix as a scalar expression."""
    expr = sympy.sympify(expr.item() if hasattr(expr, "item") else expr)
    if isinstance(expr, sympy.Poly):
        return expr.as_expr()
    if expr.is_Matrix and expr.shape != (1, 1):
        raise ModelError(f"a matrix of shape {expr.shape} stands for a scalar. Sum or index it.")
    return explicit(expr)[0] if expr.is_Matrix else expr


def quotient(top: Any, bottom: Any) -> Any:
    """`top / bottom`, kept as written: SymPy would cancel factors, and the poles with them."""
    return sympy.Mul(scalar(top), sympy.Pow(scalar(bottom), -1, evaluate=False), evaluate=False)


def read_fraction(expr: Any, expander: Expander) -> SymbolicRatio:
    """Read a rational function, or a constant plus a product with square roots in it."""
    terms = sympy.Add.make_args(expr)
    varying = [term for term in terms if not term.is_number]
    factors = list(_factors(varying[0], 1.0)) if len(varying) == 1 else []
    if all(power.is_integer() or base.is_number for base, power in factors):
        if factors and isinstance(factors[-1][0], sympy.Min | sympy.Max):
            raise not_quadratic(
                expr, "has a Min or a Max inside another term. Move it to the outside"
            )
        fraction = SymbolicRatio(*_rational(expr, expander))
    else:
        offset = sum((number(term) for term in terms if term.is_number), Decimal(0))
        fraction = replace(_with_roots(expr, factors, expander), offset=offset)
    if not fraction.bottom:
        raise DataError("a denominator is zero everywhere.")
    return fraction


def _factors(expr: Any, power: float) -> Iterator[tuple[Any, float]]:
    """The bases and exponents of a product. Only whole powers are distributed."""
    if expr.is_Mul and power.is_integer():
        for factor in expr.args:
            yield from _factors(factor, power)
    elif expr.is_Pow and expr.exp.is_Number and power.is_integer():
        yield from _factors(expr.base, power * float(expr.exp))
    elif isinstance(expr, sympy.Abs) and abs(power) == 1:
        yield sympy.Pow(expr.args[0], 2, evaluate=False), power / 2
    else:
        yield expr, power


def _with_roots(expr: Any, factors: list[tuple[Any, float]], expander: Expander) -> SymbolicRatio:
    scale, sign = Decimal(1), 1  # the sign of the numbers in the denominator
    sides: tuple[list[tuple[Terms, bool]], ...] = ([], [])
    for base, power in factors:
        if base.is_number:
            scale *= number(base ** sympy.Rational(power))
            sign *= -1 if power < 0 and number(base ** sympy.Rational(power)) < 0 else 1
            continue
        if abs(power) not in (0.5, 1):
            raise not_quadratic(expr, _NOT_A_RATIO)
        parts = _rational(base, expander)
        for side, part in zip(sides, parts if power > 0 else parts[::-1], strict=True):
            if part != ONE:
                side.append((part, abs(power) == 0.5))
    if len(sides[0]) > 1 or len(sides[1]) > 1:
        raise not_quadratic(expr, _NOT_A_RATIO)
    (top, root_top), (bottom, root_bottom) = (side[0] if side else (ONE, False) for side in sides)
    if sign < 0 and sides[1] and not root_bottom:
        bottom, scale = scaled(bottom, -1), -scale
    if not scale:
        return SymbolicRatio({}, bottom, False, root_bottom)
    return SymbolicRatio(top, bottom, root_top, root_bottom, scale)


def _rational(expr: Any, expander: Expander) -> tuple[Terms, Terms]:
    """A numerator and a denominator, each of degree two at most."""
    inverts = expr.is_Pow and expr.exp.is_Number and float(expr.exp) in (-1, -2)
    if inverts and (not expr.is_number or expr.base.is_zero):
        top, bottom = _rational(expr.base, expander)[::-1]
        if float(expr.exp) == -2:
            top, bottom = _times(top, top, expr), _times(bottom, bottom, expr)
        return top, bottom
    if expr.is_Pow or not _divides(expr):
        return expander.quadratic(expr), ONE
    parts = [_rational(arg, expander) for arg in expr.args]
    if expr.is_Add:
        return _sum(parts, expr)
    top, bottom = parts[0]
    for above, below in parts[1:]:
        top, bottom = _times(top, above, expr), _times(bottom, below, expr)
    return top, bottom


def _divides(expr: Any) -> bool:
    """Whether a negative power can be reached through sums and products."""
    if expr.is_Pow:
        is_constant = expr.is_number and not expr.base.is_zero
        return bool(expr.exp.is_Number and expr.exp.is_negative and not is_constant)
    return (expr.is_Add or expr.is_Mul) and any(map(_divides, expr.args))


def _times(a: Terms, b: Terms, expr: Any, why: str = _NOT_A_RATIO) -> Terms:
    if degree(a) + degree(b) > 2:
        raise not_quadratic(expr, why)
    return multiply(a, b)


def _sum(parts: list[tuple[Terms, Terms]], expr: Any) -> tuple[Terms, Terms]:
    groups: list[tuple[list[Terms], Terms]] = []
    for top, bottom in parts:
        for tops, shared in groups:
            if factor := _proportion(shared, bottom):
                tops.append(scaled(top, factor))
                break
        else:
            groups.append(([top], bottom))
    top, bottom = add(groups[0][0]), groups[0][1]
    for tops, below in groups[1:]:
        crossed = (top, below), (add(tops), bottom)
        top = add(_times(a, b, expr, _SUM_OF_RATIOS) for a, b in crossed)
        bottom = _times(bottom, below, expr, _SUM_OF_RATIOS)
    return top, bottom


def _proportion(a: Terms, b: Terms) -> Decimal | None:
    """The number k with a = k b, if there is one."""
    if not a or a.keys() != b.keys():
        return None
    first = next(iter(a))
    k = a[first] / b[first]
    return k if all(abs(a[m] - k * b[m]) <= _PROPORTIONAL * abs(a[m]) for m in a) else None
