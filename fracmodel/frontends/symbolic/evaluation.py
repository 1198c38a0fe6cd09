"""SymPy expressions at a point, each function by SymPy itself, with a running error bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy

from fracmodel.frontends.symbolic.polynomial import explicit, not_quadratic
from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.evaluation import Evaluation, Measured, Residual, divided, propagated


class SympyOriginal:
    """An `Original`, whose x lists the `symbols`.

    Each comparison is a name, two scalars and a flag, for `low <= high` or, if set, `low == high`.
    """

    def __init__(
        self,
        objective: Any,
        comparisons: Sequence[tuple[str, Any, Any, bool]],
        symbols: Sequence[Any],
    ) -> None:
        self._objective, self._comparisons, self._symbols = objective, comparisons, symbols
        self._numbers: dict[int, float] = {}
        self._written_out: dict[Any, Any] = {}

    def at(
        self, x: Array, rtol: float = ROUNDING, sizes: Array | None = None, quick: bool = False
    ) -> Evaluation:
        """See `Original`."""
        errors = rtol * (abs(x) if sizes is None else sizes)
        known = dict(zip(self._symbols, map(Measured, x.tolist(), errors.tolist()), strict=True))
        estimate = partial(self._estimate, known, rtol, quick)
        with np.errstate(all="ignore"):
            residuals = []
            for name, low, high, equality in self._comparisons:
                (a, e), (b, f) = estimate(low), estimate(high)
                residuals.append(Residual(name, a - b, e + f, equality))
            return Evaluation(estimate(self._objective), residuals)

    def _estimate(self, known: dict[Any, Measured], rtol: float, quick: bool, e: Any) -> Measured:
        if (found := known.get(e)) is not None:
            return found
        estimate = partial(self._estimate, known, rtol, quick)
        if e.is_Add:
            values, errors = zip(*map(estimate, e.args), strict=True)
            found = Measured(sum(values), sum(errors))
        elif e.is_Mul:
            value, error = 1.0, 0.0
            for arg in e.args:
                if arg.is_Number:
                    factor = self._number(arg)
                    its_error = rtol * abs(factor)
                else:
                    factor, its_error = known.get(arg) or estimate(arg)
                error = error * (abs(factor) + its_error) + abs(value) * its_error
                value *= factor
            return Measured(value, error)
        elif e.is_number:
            value = self._number(e)
            found = Measured(value, rtol * abs(value))
        elif e.is_Pow and e.exp.is_Number and float(e.exp).is_integer():
            (base, error), p = estimate(e.base), abs(float(e.exp))
            value = np.power(base, p)
            found = Measured(value, p * error * np.power(abs(base) + error, p - 1) if p else 0.0)
            found = divided(Measured(1.0, 0.0), found) if e.exp < 0 else found
        elif isinstance(e, sympy.Function | sympy.Pow | sympy.Min | sympy.Max):
            args, function = list(map(estimate, e.args)), partial(_applied, e)
            value = function([arg.value for arg in args])
            found = Measured(value, 0.0) if quick else propagated(function, args)
        else:
            found = estimate(self._scalar_form(e))
        known[e] = found
        return found

    def _number(self, e: Any) -> float:
        if (value := self._numbers.get(id(e))) is None:  # to hash a SymPy number is slow
            value = self._numbers[id(e)] = _real(e)
        return value

    def _scalar_form(self, e: Any) -> Any:
        """A sum, a trace or an entry of a matrix expression, written out."""
        if e not in self._written_out:
            if isinstance(e, sympy.UnevaluatedExpr):
                written = e.args[0]
            elif isinstance(e, sympy.Trace):
                written = explicit(e.arg).trace()
            elif hasattr(e, "parent"):
                written = explicit(e.parent)[e.i, e.j]
            else:
                written = e.doit()
            if written == e:
                raise not_quadratic(e, "has no value at a point")
            self._written_out[e] = written
        return self._written_out[e]


def _applied(e: Any, args: list[Any]) -> float:
    """The function at the head of e. An argument that is a number stays as it is."""
    if not np.isfinite(args).all():
        return math.nan
    pairs = zip(e.args, args, strict=True)
    return _real(e.func(*(own if own.is_number else sympy.Float(float(v)) for own, v in pairs)))


def _real(number: Any) -> float:
    try:
        return float(number)
    except TypeError:  # it is complex, or a pole
        return math.nan
