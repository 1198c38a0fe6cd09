"""Proofs that the denominators in constraints, or under a max or a min, are never negative."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.certify.proof import Lemma
from fracmodel.certify.sign import SignProof, minimising
from fracmodel.model.context import Context
from fracmodel.model.program import Program
from fracmodel.model.quadratic import constant
from fracmodel.model.ratios import Term
from fracmodel.model.several_ratios import SeveralRatios
from fracmodel.presolve.program.balance import Balancing
from fracmodel.presolve.program.base import Premise
from fracmodel.presolve.program.clearing import is_clearable, without_ratios
from fracmodel.presolve.program.denominators import divided, evident_minima


def doubtful(program: SeveralRatios, context: Context) -> tuple[list[int], Program | None]:
    """The places of the denominators whose sign is not evident, and a program that has them as
    those of its terms, under the constraints that do not rely on them."""

    def build() -> tuple[list[int], Program | None]:
        terms = divided(program)
        places = np.flatnonzero(evident_minima(program, context) < 0).tolist()
        if not places:
            return places, None
        one = constant(program.size, 1.0)
        sides = tuple(Term(one, terms[i].denominator) for i in places)
        open_terms = {terms[i] for i in places}
        kept = [row for row in program.ratio_rows if open_terms.isdisjoint(row.terms)]
        kept = [row for row in kept if is_clearable(row)]
        given = replace(program, numerator=one, denominator=one, terms=sides)
        return places, without_ratios(given, kept, context).wide.program

    return context.memo.cached(("doubtful", program), build)


@dataclass(frozen=True, eq=False)
class Signs(Lemma):
    """A proof for each `doubtful` denominator, by its place, in the units of `balancing`."""

    proofs: Mapping[int, SignProof]
    balancing: Balancing | None = None

    def proves(self, program: Program, context: Context) -> Premise:
        if not (isinstance(program, SeveralRatios) and self._hold(program, context)):
            return Premise.NONE
        return Premise.CONSTRAINTS if program.ratio_rows else Premise.OBJECTIVE

    def _hold(self, program: SeveralRatios, context: Context) -> bool:
        places, given = doubtful(program, context)
        if given is None or self.balancing is None or list(self.proofs) != places:
            return given is None
        balanced = self.balancing.applied(given, context).program
        return all(
            proof.checked(minimising(term.denominator, None, balanced, context), context)
            for proof, term in zip(self.proofs.values(), balanced.ratios, strict=True)
        )
