"""Bounds on the largest or the least of several costs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fracmodel.certify.divisors import evident_minima
from fracmodel.certify.proof import Bound, Proof, Witness
from fracmodel.core.context import Context
from fracmodel.core.convexity import evident_minimum
from fracmodel.core.program import Program, with_ratio
from fracmodel.core.ratios import IDENTITY, LOG
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.level_sets import Step, comparisons, costs


def is_worst_case(program: Program) -> bool:
    """Whether the objective is a max-min or a min-max."""
    return program.combine == ("min" if program.maximize else "max")


def is_polynomial(program: Program) -> bool:
    """Whether every term is a quadratic, so that one step solves the program."""
    return all(term.is_polynomial for term in program.terms)


@dataclass(frozen=True, eq=False)
class StepProof(Proof):
    """A proof for the program of a step. It is conditional on the signs of the denominators."""

    step: Step
    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        step = self.step
        if program.ratio_rows:
            return None
        if not (is_worst_case(program) and (step.weights > 0).all() and step.depth > 0):
            return None
        if (bound := self.proof.checked(step.widened(program, context).program, context)) is None:
            return None
        if (cost := bound.cost) < math.inf:
            cost = step.bound(comparisons(program, context), evident_minima(program, context), cost)
        return replace(bound, cost=cost, conditional=True).mapped(lambda y: y[: program.row_count])


class NoLessThanZero(Proof):
    """The largest cost is at least the offset of any whose ratio cannot be negative."""

    def check(self, program: Program, context: Context) -> Bound | None:
        losses = (t for t in costs(program) if t.weight > 0 and t.outer != LOG)
        offsets = [
            t.offset for t in losses if t.root_numerator or evident_minimum(t.numerator) >= 0
        ]
        if not (offsets and is_worst_case(program)):
            return None
        return Bound(max(offsets), conditional=True)


@dataclass(frozen=True, eq=False)
class StepWitness(Witness):
    """A witness that s falls for ever, and with it the largest of some quadratics."""

    step: Step
    witness: Witness

    def holds(self, program: Program, context: Context) -> bool:
        applies = is_worst_case(program) and is_polynomial(program) and self.step.weights.min() > 0
        return applies and self.witness.holds(self.step.widened(program, context).program, context)

    def path(self, program: Program, context: Context) -> Iterator[Array] | None:
        wide = self.step.widened(program, context).program
        return self.witness.mapped_path(wide, context, lambda x: x[: program.size])


def alone(program: Program, place: int, context: Context) -> Program:
    """The program whose objective is one of the terms."""

    def build() -> Program:
        if (term := program.terms[place]).outer == IDENTITY:
            return with_ratio(program, term)
        return replace(program, terms=(term,), combine="sum")

    return context.memo.cached(("alone", program, place), build)


@dataclass(frozen=True, eq=False)
class EachTerm(Proof):
    """A proof for each term `alone`. The least of their bounds holds for any of them."""

    proofs: tuple[Proof, ...]

    def check(self, program: Program, context: Context) -> Bound | None:
        if program.combine == "sum" or len(self.proofs) != len(program.terms):
            return None
        bounds = []
        for place, proof in enumerate(self.proofs):
            if (bound := proof.checked(single := alone(program, place, context), context)) is None:
                return None
            # A cost leaves out the offset, which a term with a root keeps apart.
            shift = single.offset - program.offset
            bounds.append(replace(bound, cost=bound.cost + (-shift if program.maximize else shift)))
        risk = sum(bound.failure_probability for bound in bounds)
        return replace(
            min(bounds, key=lambda b: b.cost), failure_probability=risk, conditional=True
        )


@dataclass(frozen=True, eq=False)
class OneTermWitness(Witness):
    """A witness for one term, which settles the least cost if the others are defined everywhere."""

    place: int
    witness: Witness

    def holds(self, program: Program, context: Context) -> bool:
        others = [i for i in range(len(program.terms)) if i != self.place]
        minima = evident_minima(program, context)
        if is_worst_case(program) or program.combine == "sum":
            return False
        are_defined = all(minima[i] > 0 and program.terms[i].outer == IDENTITY for i in others)
        return are_defined and self.witness.holds(alone(program, self.place, context), context)

    def path(self, program: Program, context: Context) -> Iterator[Array] | None:
        return self.witness.path(alone(program, self.place, context), context)
