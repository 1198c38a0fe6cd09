"""Bounds on the largest or the least of several costs."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fracmodel.certify.proof import Bound, Proof, carried_back
from fracmodel.model.context import Context
from fracmodel.model.convexity import evident_minimum
from fracmodel.model.program import Program
from fracmodel.model.ratios import LOG
from fracmodel.model.several_ratios import SeveralRatios
from fracmodel.presolve.program.base import Premise
from fracmodel.presolve.program.level_sets import OneTerm


class NoLessThanZero(Proof):
    """The largest cost is at least the offset of any whose ratio cannot be negative."""

    def check(self, program: Program, context: Context) -> Bound | None:
        if not (isinstance(program, SeveralRatios) and program.is_worst_case):
            return None
        losses = (t for t in program.costs if t.weight > 0 and t.outer != LOG)
        offsets = [
            t.offset for t in losses if t.root_numerator or evident_minimum(t.numerator) >= 0
        ]
        return Bound(max(offsets), conditional=Premise.OBJECTIVE) if offsets else None


@dataclass(frozen=True, eq=False)
class EachTerm(Proof):
    """A proof for each term alone, in order. The least of their bounds holds for any of them."""

    cases: tuple[tuple[OneTerm, Proof], ...]

    def check(self, program: Program, context: Context) -> Bound | None:
        places = [case.place for case, _ in self.cases]
        if not (program.sides[2:] and places == list(range(len(program.ratios)))):
            return None
        bounds = []
        for case, proof in self.cases:
            rewrite = case.applied(program, context)
            if (bound := proof.checked(rewrite.program, context)) is None:
                return None
            bounds.append(carried_back(bound, rewrite))
        least, risk = min(bounds, key=lambda b: b.cost), sum(b.failure_probability for b in bounds)
        return replace(least, failure_probability=risk, conditional=Premise.OBJECTIVE)
