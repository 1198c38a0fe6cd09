"""SymPy expressions multiplied out, without asking SymPy to expand them.

A polynomial maps each monomial, a sorted tuple of symbol numbers, to its coefficient. Coefficients
are 60-digit decimals until the very end, so terms that cancel leave every digit of what remains.
"""

from __future__ import annotations

import decimal
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, TypeAlias

import sympy
from sympy.matrices.expressions.matexpr import MatrixElement

from fracmodel.model.errors import DataError, ModelError, NotQuadraticError

Terms: TypeAlias = dict[tuple[int, ...], Decimal]

ONE: Terms = {(): Decimal(1)}
ARITHMETIC = decimal.Context(prec=60)
# A sum this much smaller than one of its terms is the rounding of `ARITHMETIC`.
_CANCELLED = Decimal("1e-52")
# Terms of a higher degree may yet cancel, and are kept while there are no more than this many.
_HIGH_DEGREE_TERMS = 10_000
_HIGHEST_POWER = 16
_SHOWN_CHARACTERS = 150


class Expander:
    """Expands scalar expressions, numbering their symbols as it meets them."""

    def __init__(self) -> None:
        self.symbols: dict[Any, int] = {}
        self._high_degree: Any = None

    def quadratic(self, expr: Any) -> Terms:
        """The terms of an expression of degree two at most."""
        self._high_degree = None
        terms = self.expand(expr)
        if degree(terms) > 2:
            raise not_quadratic(self._high_degree, "has a degree above two")
        return terms

    def expand(self, expr: Any) -> Terms:
        """The terms of a polynomial."""
        if expr.is_Add:
            return add(map(self.expand, expr.args))
        if expr.is_Mul:
            return self._product(expr, [self.expand(factor) for factor in expr.args])
        if expr.is_Symbol or isinstance(expr, sympy.Indexed | MatrixElement):
            return self._symbol(expr)
        if expr.is_Number or expr.is_number:
            return {(): number(expr)} if not expr.is_zero else {}
        if expr.is_Pow and expr.exp.is_Number:
            return self._power(expr, float(expr.exp))
        if isinstance(expr, sympy.conjugate | sympy.re | sympy.UnevaluatedExpr):
            return self.expand(expr.args[0])  # symbols are real
        if isinstance(expr, sympy.Trace):
            return self.expand(explicit(expr.arg).trace())
        if isinstance(expr, sympy.Sum) and not (written_out := expr.doit()).has(sympy.Sum):
            return self.expand(written_out)
        raise not_quadratic(expr)

    def _symbol(self, expr: Any) -> Terms:
        if expr not in self.symbols:
            if not isinstance(expr, sympy.Symbol):
                if not all(index.is_Integer for index in expr.indices):
                    raise ModelError(f"{expr} needs whole numbers as its indices.")
                if isinstance(expr, MatrixElement) and (
                    not expr.parent.is_symbol or min(expr.indices) < 0
                ):
                    return self.expand(explicit(expr.parent)[expr.i, expr.j])
            self.symbols[expr] = len(self.symbols)
        return {(self.symbols[expr],): ONE[()]}

    def _power(self, expr: Any, exponent: float) -> Terms:
        is_even_abs = isinstance(expr.base, sympy.Abs) and exponent % 2 == 0
        base = self.expand(expr.base.args[0] if is_even_abs else expr.base)
        if exponent == -1 and base and not degree(base):
            return {(): 1 / base[()]}
        if not (exponent.is_integer() and 0 <= exponent <= _HIGHEST_POWER):
            raise not_quadratic(expr)
        return self._product(expr, [base] * int(exponent) or [ONE])

    def _product(self, expr: Any, factors: list[Terms]) -> Terms:
        total = factors[0]
        for factor in factors[1:]:
            if degree(total) + degree(factor) > 2:
                if len(total) * len(factor) > _HIGH_DEGREE_TERMS:
                    raise not_quadratic(expr, "has a degree above two")
                self._high_degree = expr if self._high_degree is None else self._high_degree
            total = multiply(total, factor)
        return total


def degree(terms: Terms) -> int:
    """The highest degree of a term."""
    return max(map(len, terms), default=0)


def add(parts: Iterable[Terms]) -> Terms:
    """The sum of polynomials."""
    total: Terms = {}
    for part in parts:
        for monomial, coefficient in part.items():
            if monomial not in total:
                total[monomial] = coefficient
            elif abs(value := total[monomial] + coefficient) > _CANCELLED * abs(coefficient):
                total[monomial] = value
            else:
                del total[monomial]
    return total


def multiply(a: Terms, b: Terms) -> Terms:
    """The product of two polynomials."""
    a, b = (a, b) if len(a) <= len(b) else (b, a)
    rows = [{tuple(sorted(m + n)): u * v for n, v in b.items()} for m, u in a.items()]
    return rows[0] if len(rows) == 1 else add(rows)


def scaled(terms: Terms, factor: Decimal | int) -> Terms:
    """A polynomial times a number."""
    return {monomial: factor * value for monomial, value in terms.items()} if factor else {}


def about(terms: Terms, origin: list[Decimal]) -> Terms:
    """The polynomial d -> p(origin + d), given the origin of each symbol."""
    parts = []
    for monomial, coefficient in terms.items():
        part: Terms = {(): coefficient}
        for i in monomial:
            part = multiply(part, {(i,): ONE[()], (): origin[i]})
        parts.append(part)
    return add(parts)


def number(expr: Any) -> Decimal:
    """A finite real constant."""
    if expr.is_Rational:
        return Decimal(expr.p) / Decimal(expr.q)
    if expr.is_Float:
        return Decimal(float(expr))
    value = expr.evalf(ARITHMETIC.prec)
    if value.is_Float or value.is_Rational:
        return Decimal(str(value))
    if value.is_finite:
        raise ModelError(f"{expr} is not real. For a complex model, use CVXPY or Quadratic.")
    raise DataError(f"the model contains {expr}. Every coefficient must be a finite number.")


def explicit(matrix: Any) -> Any:
    """A matrix expression with each entry written out."""
    if isinstance(matrix, sympy.MatrixBase):
        return matrix
    if not all(sympy.sympify(extent).is_Integer for extent in matrix.shape):
        raise ModelError(f"{matrix} needs whole numbers as its shape, not {matrix.shape}.")
    if isinstance(matrix, sympy.MatMul):  # `as_explicit` would nest a sum for each factor
        coefficient, factors = matrix.as_coeff_matrices()
        product = explicit(factors[0])
        for factor in factors[1:]:
            product = product * explicit(factor)
        return product * coefficient
    if isinstance(matrix, sympy.MatAdd):
        return sum(map(explicit, matrix.args[1:]), explicit(matrix.args[0]))
    if isinstance(matrix, sympy.Inverse) and matrix.shape == (1, 1):
        return sympy.Matrix([1 / explicit(matrix.arg)[0]])
    return matrix.as_explicit()


def not_quadratic(expr: Any, why: str = "is not a quadratic") -> NotQuadraticError:
    """The error that shows a subexpression."""
    return NotQuadraticError(f"{shown(expr)} {why}.")


def shown(expr: Any) -> str:
    """An expression for a message."""
    text = str(expr)
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + " ..."
