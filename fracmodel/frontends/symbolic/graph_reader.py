"""Read SymPy expressions into the expression graph, as they are nested and without expanding."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import sympy
from sympy.matrices.expressions.matexpr import MatrixElement

from fracmodel.frontends.builder import Builder, difference
from fracmodel.frontends.symbolic import polynomial
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import ModelError
from fracmodel.model.graph import Affine
from fracmodel.model.node_table import combination, entry, number
from fracmodel.model.nodes.functions import Abs, Exp, Log


def _log(builder: Builder, a: Affine, base: Affine | None = None) -> Affine:
    value = builder.apply(Log, a)
    if base is None:
        return value
    return builder.divide(value, builder.apply(Log, base), "any")


# Each takes the builder and the arguments' forms.
FUNCTIONS: dict[Any, Callable[..., Affine]] = {
    sympy.Add: lambda b, *terms: combination((1.0, term) for term in terms),
    sympy.log: _log,
    sympy.exp: lambda b, a: b.apply(Exp, a),
    sympy.Abs: lambda b, a: b.apply(Abs, a),
    sympy.Max: lambda b, *args: b.maximum(args),
    sympy.Min: lambda b, *args: b.minimum(args),
    # Symbols are real.
    **dict.fromkeys([sympy.re, sympy.conjugate, sympy.UnevaluatedExpr], lambda b, a: a),
}


class SymbolicReader:
    """Reads scalar expressions in the symbols that are the `coordinates`."""

    def __init__(self, builder: Builder, coordinates: Sequence[Any], origin: Array | None) -> None:
        self._builder = builder
        shifts = [0.0] * len(coordinates) if origin is None else origin.tolist()
        self._known = {s: entry(i)._replace(constant=shifts[i]) for i, s in enumerate(coordinates)}

    def difference(self, left: Any, right: Any) -> Affine:
        """`left - right`, which SymPy is not asked to simplify."""
        return difference(self.read(left), self.read(right))

    def read(self, expr: Any) -> Affine:
        """The form of an expression."""
        if expr not in self._known:
            self._known[expr] = self._read(expr)
        return self._known[expr]

    def _read(self, expr: Any) -> Affine:
        if expr.is_Number or (not expr.is_Add and not expr.is_Mul and expr.is_number):
            return number(float(polynomial.number(expr)))
        if expr.is_Mul or expr.is_Pow:
            return self._product(expr.args if expr.is_Mul else [expr])
        if (written := written_out(expr)) is not expr:
            return self.read(written)
        if type(expr) not in FUNCTIONS:
            raise polynomial.not_quadratic(
                expr,
                "is not a known function. Write it with integer symbols, or with sums, products, "
                "quotients, powers, log, exp, Abs, Max and Min",
            )
        return FUNCTIONS[type(expr)](self._builder, *map(self.read, expr.args))

    def _product(self, factors: Sequence[Any]) -> Affine:
        """The factors with positive exponents, over the product of the others.

        SymPy moves signs between the two, so that product need only keep its sign.
        """
        builder, above, below = self._builder, [], []
        for factor in factors:
            if not factor.is_Pow or factor.is_number:
                above.append(self.read(factor))
            elif factor.exp.is_number and (p := float(polynomial.number(factor.exp))) < 0:
                below.append(self._power(factor.base, -p))
            elif factor.exp.is_number:
                above.append(self._power(factor.base, p))
            else:  # a**b = exp(b log(a)), which leaves out a <= 0
                if (
                    factor.exp.is_integer or factor.base.is_integer
                ) and not factor.base.is_positive:
                    raise polynomial.not_quadratic(
                        factor,
                        "has a variable exponent, and a base that is not known to be positive. "
                        "Declare a symbol with positive=True, or write exp(exponent * log(base)), "
                        "which leaves out the points where the base is not positive",
                    )
                logarithm = builder.apply(Log, self.read(factor.base))
                above.append(builder.apply(Exp, builder.multiply(self.read(factor.exp), logarithm)))
        if not below:
            return builder.multiply(*above)
        return builder.divide(builder.multiply(*above), builder.multiply(*below), "constant")

    def _power(self, base: Any, p: float) -> Affine:
        if math.floor(p) == p:
            return self._builder.integer_power(self.read(base), int(p))
        return self._builder.power(self.read(base), p)


def written_out(expr: Any) -> Any:
    """A trace, a finite sum or product, or an entry of a matrix expression, in scalar symbols."""
    if isinstance(expr, sympy.Trace):
        return polynomial.explicit(expr.arg).trace()
    if isinstance(expr, sympy.Sum | sympy.Product) and not (done := expr.doit()).has(type(expr)):
        return done
    if isinstance(expr, MatrixElement) and (not expr.parent.is_symbol or min(expr.indices) < 0):
        return polynomial.explicit(expr.parent)[expr.i, expr.j]
    return expr


def symbols_of(expressions: Sequence[Any]) -> list[Any]:
    """The scalar symbols of some expressions."""
    found, seen, pending = [], set(), list(expressions)
    while pending:
        if (expr := written_out(pending.pop())) in seen:
            continue
        seen.add(expr)
        if expr.is_Symbol or isinstance(expr, sympy.Indexed | MatrixElement):
            if not (expr.is_Symbol or all(index.is_Integer for index in expr.indices)):
                raise ModelError(f"{expr} needs whole numbers as its indices.")
            found.append(expr)
        else:
            pending += expr.args
    return found
