"""Evidence about one ratio, carried over to a monotone function of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fracmodel.certify.proof import Bound, Proof, Witness
from fracmodel.core.context import Context
from fracmodel.core.program import Program, with_ratio
from fracmodel.core.ratios import IDENTITY


def is_monotone(program: Program) -> bool:
    """Whether the objective is a logarithm or a power of one ratio."""
    is_alone = len(program.terms) == 1 and not program.has_conic_side
    return is_alone and program.terms[0].outer != IDENTITY


def inner_program(program: Program, context: Context) -> Program:
    """The program that moves the bare ratio in the direction that improves the objective."""

    def build() -> Program:
        (term,) = program.terms
        inner = with_ratio(program, replace(term, weight=1.0, offset=0.0))
        return replace(inner, maximize=program.maximize == (term.weight > 0))

    return context.memo.cached(("inner", program), build)


def cost_at(program: Program, ratio: float) -> float:
    """The cost at a value of the ratio, or at the edge of the domain if it lies outside."""
    (term,) = program.terms
    value = term.weight * float(term.outer.value(max(ratio, 0.0))) + term.offset
    return -value if program.maximize else value


def rate_at(program: Program, ratio: float) -> float:
    """How many times faster the objective moves than the ratio; zero where that has no meaning."""
    (term,) = program.terms
    rate = abs(term.weight * float(term.outer.derivative(ratio)))
    return rate if math.isfinite(rate) else 0.0


@dataclass(frozen=True, eq=False)
class Monotone(Proof):
    """A proof for the `inner_program`."""

    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        if not is_monotone(program):
            return None
        inner = inner_program(program, context)
        if (bound := self.proof.checked(inner, context)) is None or bound.cost == math.inf:
            return bound
        ratio = inner.value_of(bound.cost)
        cost = math.inf if inner.maximize and ratio < 0 else cost_at(program, ratio)
        return replace(bound, cost=cost).mapped(lambda y: rate_at(program, ratio) * y)


@dataclass(frozen=True, eq=False)
class MonotoneWitness(Witness):
    """A witness that the ratio grows without limit, as its logarithm and powers then do."""

    witness: Witness

    def holds(self, program: Program, context: Context) -> bool:
        if not is_monotone(program):
            return False
        inner = inner_program(program, context)
        return inner.maximize and self.witness.holds(inner, context)
