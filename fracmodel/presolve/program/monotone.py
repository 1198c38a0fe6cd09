"""A logarithm or a power of one ratio is best where that ratio is."""

from __future__ import annotations

import math

from fracmodel.model.context import Context
from fracmodel.model.program import Program
from fracmodel.model.several_ratios import FunctionOfRatio, as_function, bare_ratio
from fracmodel.presolve.program.base import Rewrite, Transform


class BareRatio(Transform):
    """Moves the ratio alone, in the direction that improves the objective."""

    is_substitution = False

    def is_valid(self, program: Program, context: Context) -> bool:
        return isinstance(program, FunctionOfRatio)

    def apply(self, program: Program, context: Context) -> Rewrite:
        inner = bare_ratio(program)

        def cost(least: float) -> float:
            ratio = inner.value_of(least)
            is_empty = least == math.inf or (inner.maximize and ratio < 0)
            return math.inf if is_empty else cost_at(program, ratio)

        return Rewrite(
            inner, cost=cost, slope=lambda least: rate_at(program, inner.value_of(least))
        )


class BareRadicands(BareRatio):
    """The same, and also for a root over a root."""

    def is_valid(self, program: Program, context: Context) -> bool:
        return super().is_valid(as_function(program), context)

    def apply(self, program: Program, context: Context) -> Rewrite:
        return super().apply(as_function(program), context)


BARE_RATIO, BARE_RADICANDS = BareRatio(), BareRadicands()


def cost_at(program: Program, ratio: float) -> float:
    """The cost at a value of the ratio, or at the edge of the domain if it lies outside."""
    (term,) = program.ratios
    value = term.weight * float(term.outer.value(max(ratio, 0.0))) + term.offset
    return -value if program.maximize else value


def rate_at(program: Program, ratio: float) -> float:
    """How many times faster the objective moves than the ratio; zero where that has no meaning."""
    (term,) = program.ratios
    rate = abs(term.weight * float(term.outer.derivative(ratio)))
    return rate if math.isfinite(rate) else 0.0
