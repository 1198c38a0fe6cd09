"""A SymPy expression as a sum of functions of ratios, or as the largest or least of such sums."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import sympy

from fracmodel.frontends.symbolic.fraction import SymbolicRatio, read_fraction
from fracmodel.frontends.symbolic.polynomial import (
    ONE,
    Expander,
    degree,
    multiply,
    not_quadratic,
    number,
    scaled,
)
from fracmodel.model.errors import NotQuadraticError
from fracmodel.model.ratios import IDENTITY, LOG, Combine, Outer


@dataclass(frozen=True)
class Summand:
    """`weight * outer(quotient)`, as written in `source`. The quotient has no scale or offset."""

    quotient: SymbolicRatio
    weight: float = 1.0
    outer: Outer = IDENTITY
    source: Any = None


def candidates(expr: Any) -> tuple[list[Any], Combine]:
    """The expressions of which this is the largest or the least; or else itself alone."""
    addends = list(_addends(expr, sympy.S.One))
    extremes = [i for i, (_, e) in enumerate(addends) if _options(e)]
    if len(extremes) != 1:
        return [expr], "sum"
    k, extreme = addends.pop(extremes[0])
    combine: Combine = "min" if isinstance(extreme, sympy.Min) == bool(k > 0) else "max"
    found, rest = [], [w * e for w, e in addends]
    for option in _options(extreme):
        inner, kind = candidates(whole := sympy.Add(k * option, *rest))
        found += inner if kind == combine else [whole]
    return found, combine


def read_sum(expr: Any, expander: Expander) -> list[Summand]:
    """The terms of a sum, with all its polynomials as the last."""
    found, polynomials = [], []
    for k, e in _addends(expr, sympy.S.One):
        try:
            expander.expand(e)
            polynomials.append(sympy.Mul(k, e, evaluate=False))
        except NotQuadraticError:
            summand = _summand(e, expander)
            found.append(replace(summand, weight=summand.weight * float(number(k))))
    rest = expander.quadratic(sympy.Add(*polynomials, evaluate=False))
    return [*found, Summand(SymbolicRatio(rest, ONE))]


def _options(expr: Any) -> list[Any]:
    """What an extreme chooses from. The modulus of a polynomial is left as a root."""
    if isinstance(expr, sympy.Abs) and not expr.args[0].is_polynomial():
        return [expr.args[0], -expr.args[0]]
    return list(expr.args) if isinstance(expr, sympy.Min | sympy.Max) else []


def _addends(expr: Any, k: Any) -> Iterator[tuple[Any, Any]]:
    """The terms of `k * expr` as a number and the rest."""
    if isinstance(expr, sympy.Sum) and not (written_out := expr.doit()).has(sympy.Sum):
        expr = written_out
    numbers = [e for e in expr.args if e.is_number] if expr.is_Mul else []
    if expr.is_Add:
        for arg in expr.args:
            yield from _addends(arg, k)
    elif numbers and not expr.is_number:
        others = (e for e in expr.args if not e.is_number)
        yield from _addends(sympy.Mul(*others, evaluate=False), k * sympy.Mul(*numbers))
    else:
        yield k, expr


def _summand(expr: Any, expander: Expander) -> Summand:
    if isinstance(expr, sympy.log):
        base = expr.args[1] if expr.args[1:] else sympy.E  # if it was left unevaluated
        if not (base.is_number and base.is_positive and number(base) != 1):
            raise not_quadratic(expr, "needs a positive number other than one as its base")
        return Summand(_argument(expr, expander), 1 / float(sympy.log(base)), LOG, expr)
    p = float(expr.exp) if expr.is_Pow and expr.exp.is_Number else 1.0
    if not (p.is_integer() or abs(p) == 0.5):
        q = _argument(expr, expander)
        q = q if p > 0 else SymbolicRatio(q.bottom, q.top, q.root_bottom, q.root_top)
        return Summand(q, 1.0, Outer("power", abs(p)), expr)
    if p < -2:  # 1 / q is positive wherever it is defined, so the power's domain cuts nothing off
        bottom = expander.quadratic(expr.base)
        if p % 2 == 0 and degree(bottom) == 1:
            bottom, p = multiply(bottom, bottom), p / 2
        return Summand(SymbolicRatio(ONE, bottom), 1.0, Outer("power", -p), expr)
    q = read_fraction(expr, expander)
    return Summand(
        SymbolicRatio(q.top, q.bottom, q.root_top, q.root_bottom), float(q.scale), source=expr
    )


def _argument(expr: Any, expander: Expander) -> SymbolicRatio:
    """The ratio under a logarithm or a power."""
    q = read_fraction(expr.args[0], expander)
    if q.offset or q.scale < 0:
        raise not_quadratic(expr, "is not a function of one ratio of quadratics or of norms")
    top = scaled(q.top, q.scale**2 if q.root_top else q.scale)
    return SymbolicRatio(top, q.bottom, q.root_top, q.root_bottom)
