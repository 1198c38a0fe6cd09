"""`ratio`, `minimum`, `maximum`, `Minimize` and `Maximize`, the same in every vocabulary."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

import cvxpy as cp

from fracmodel.frontends.cvx.internals import RealValued
from fracmodel.frontends.quadratics import Extreme
from fracmodel.frontends.vocabulary import vocabulary
from fracmodel.model.errors import DataError, ModelError
from fracmodel.model.quadratic import Constraint, Fractional, Quadratic, RatioConstraint, constant
from fracmodel.model.ratios import Combine, combined


def ratio(numerator: Any, denominator: Any) -> Any:
    """`numerator / denominator`, for two scalars of one vocabulary; either may be a number.

    On CVXPY input the result is an ordinary real expression. A side that CVXPY types as complex,
    such as `z.H @ A @ z`, is accepted, and must be real in value when the problem is read.
    """
    name = vocabulary([numerator, denominator])
    top, bottom = _scalar(numerator, "a numerator"), _scalar(denominator, "a denominator")
    if name == "CVXPY":
        return _real(top) / _real(bottom)
    if name == "SymPy":
        from fracmodel.frontends.symbolic.fraction import quotient

        return quotient(top, bottom)
    if isinstance(top, Fractional) or isinstance(bottom, Fractional):
        raise ModelError("each side of a ratio must be a Quadratic or a number, not a ratio.")
    if isinstance(bottom, Quadratic):
        return top / bottom
    if isinstance(top, Quadratic):
        return top / (constant(top.size, 0.0) + bottom)
    if bottom == 0:
        raise DataError("the denominator is the number 0.")
    return top / bottom


def minimum(*terms: Any) -> Any:
    """The least of some scalars of one vocabulary, given one by one or as one iterable."""
    return _extreme(terms, "min")


def maximum(*terms: Any) -> Any:
    """The largest of some scalars of one vocabulary, given one by one or as one iterable."""
    return _extreme(terms, "max")


def _extreme(terms: tuple[Any, ...], combine: Combine) -> Any:
    if len(terms) == 1 and isinstance(terms[0], cp.Expression):
        return getattr(cp, combine)(_real(terms[0]))
    if len(terms) == 1 and (isinstance(terms[0], Iterable) or _is_matrix(terms[0])):
        terms = tuple(terms[0])
    if not terms:
        raise ModelError(f"a {combine}imum needs at least one term.")
    name, terms = vocabulary(terms), tuple(_scalar(e, f"a term of a {combine}imum") for e in terms)
    if name == "CVXPY":
        return getattr(cp, combine)(cp.hstack([cp.vec(_real(e), order="F") for e in terms]))
    if name == "SymPy":
        import sympy

        from fracmodel.frontends.symbolic.fraction import scalar

        # To evaluate it, SymPy would try to order each pair of terms, which takes minutes.
        return getattr(sympy, combine.title())(*map(scalar, terms), evaluate=False)
    if any(isinstance(e, Extreme) for e in terms):
        raise ModelError(
            "a minimum or a maximum of Quadratics cannot hold another. List the terms."
        )
    return Extreme(terms, combine) if name else combined(terms, combine)


class _Objective:
    """An objective. For a CVXPY expression the constructor returns CVXPY's own class."""

    _in_cvxpy: ClassVar[Any]
    expr: Any

    def __new__(cls, expr: Any) -> Any:
        name = vocabulary([expr])
        expr = _scalar(expr, "the objective")
        if name == "CVXPY":
            expr = _real(expr)
            return cls._in_cvxpy(expr)
        objective = super().__new__(cls)
        objective.expr = expr
        return objective

    def __getnewargs__(self) -> tuple[Any]:
        return (self.expr,)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.expr!r})"


class Minimize(_Objective):
    """Minimise `expr`: a ratio, or a plain quadratic, in any of the three vocabularies."""

    _in_cvxpy = cp.Minimize


class Maximize(_Objective):
    """Maximise `expr`: a ratio, or a plain quadratic, in any of the three vocabularies."""

    _in_cvxpy = cp.Maximize


def _scalar(expr: Any, role: str) -> Any:
    kinds = Constraint, RatioConstraint, cp.Constraint
    if isinstance(expr, kinds) or getattr(expr, "is_Relational", False):
        raise ModelError(f"{role} must be an expression, not a constraint.")
    shape = expr.shape if isinstance(expr, cp.Expression) or _is_matrix(expr) else ()
    if any(extent != 1 for extent in shape):
        raise ModelError(f"{role} must be a scalar, but has shape {shape}. Sum it, or index it.")
    return expr


def _is_matrix(expr: Any) -> bool:
    return bool(getattr(expr, "is_Matrix", False))


def _real(expr: Any) -> Any:
    """`expr` with a real type, which CVXPY demands of an objective."""
    expr = cp.Expression.cast_to_const(expr)
    try:
        return RealValued(expr) if expr.is_complex() else expr
    except RecursionError:  # CVXPY recurses to find the type; the parser does not
        return RealValued(expr)
