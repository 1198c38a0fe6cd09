"""Proofs that the denominators in constraints, or under a max or a min, are never negative."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fracmodel.certify.points import is_feasible
from fracmodel.certify.proof import Bound, Proof, Witness
from fracmodel.certify.sign import SignProof, minimising
from fracmodel.core.context import Context
from fracmodel.core.convexity import affine_minimum, affine_root, evident_minimum
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic, constant
from fracmodel.core.ratios import Term
from fracmodel.core.rows import Rows
from fracmodel.core.tolerances import NOISE
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.balance import Balancing
from fracmodel.reductions.charnes_cooper import has_convex_rows
from fracmodel.reductions.clearing import cleared, is_clearable, without_ratios


def divided(program: Program) -> list[Term]:
    """The terms of the ratio rows or, once there are none, of the objective."""
    return [term for row in program.ratio_rows for term in row.terms] or list(program.terms)


def evident_minima(program: Program, context: Context) -> Array:
    """A lower bound on each denominator, from its form, the variables' bounds or one linear row."""
    rows = cache(lambda: Rows(program))

    def least(term: Term) -> float:
        q = term.denominator
        if q.matrix.is_zero and q.f.any():
            return affine_minimum(q, rows())
        found = evident_minimum(q, (rows().lower, rows().upper) if q.f.any() else None)
        return found if found >= 0 or not term.root_denominator else _as_radicand(q)

    key = "evident minima", program
    return context.memo.cached(key, lambda: np.array([least(term) for term in divided(program)]))


def _as_radicand(q: Quadratic) -> float:
    return -np.inf if affine_root(q, lenient=True) is None else 0.0


def doubtful(program: Program, context: Context) -> tuple[list[int], Program | None]:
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
        return places, without_ratios(given, kept).wide.program

    return context.memo.cached(("doubtful", program), build)


@dataclass(frozen=True, eq=False)
class Signs:
    """A proof for each `doubtful` denominator, by its place, in the units of `balancing`."""

    proofs: Mapping[int, SignProof]
    balancing: Balancing | None = None

    def hold(self, program: Program, context: Context) -> bool:
        """Whether no denominator is negative."""
        places, given = doubtful(program, context)
        if given is None or self.balancing is None or list(self.proofs) != places:
            return given is None
        balanced = self.balancing.applied(given, context).program
        return all(
            proof.checked(minimising(term.denominator, None, balanced, context), context)
            for proof, term in zip(self.proofs.values(), balanced.terms, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Signed(Proof):
    """A proof that speaks only of the points where each term's denominator is positive."""

    proof: Proof
    signs: Signs

    def check(self, program: Program, context: Context) -> Bound | None:
        if program.ratio_rows or not program.terms:  # `signs` would speak of other denominators
            return None
        bound = self.proof.checked(program, context)
        if bound is None or not self.signs.hold(program, context):
            return None
        return replace(bound, conditional=False)


@dataclass(frozen=True, eq=False)
class ClearedProof(Proof):
    """A proof for the program with its ratio rows multiplied out."""

    proof: Proof
    signs: Signs

    def check(self, program: Program, context: Context) -> Bound | None:
        rewrite = cleared(program, context)
        bound = self.proof.checked(rewrite.wide.program, context)
        if bound is None or not self.signs.hold(program, context):
            return None
        cap = math.inf if rewrite.eliminated is None else rewrite.eliminated.cap
        cost = math.inf if bound.cost > cap + NOISE * abs(cap) else bound.cost
        return replace(bound, cost=cost).mapped(rewrite.multipliers)


@dataclass(frozen=True, eq=False)
class ClearedWitness(Witness):
    """A witness for the multiplied rows, which admit no other points if no denominator vanishes.

    Otherwise it needs convex rows and a feasible x: on a segment from x, a denominator that is not
    negative has one zero at most.
    """

    witness: Witness
    signs: Signs
    x: Array | None

    def holds(self, program: Program, context: Context) -> bool:
        wide = cleared(program, context).wide.program
        if not (self.witness.holds(wide, context) and self.signs.hold(program, context)):
            return False
        if (evident_minima(program, context) > 0).all():
            return True
        return self.x is not None and is_feasible(program, self.x) and has_convex_rows(wide)

    def path(self, program: Program, context: Context) -> Iterator[Array] | None:
        wide = cleared(program, context).wide.program
        return self.witness.mapped_path(wide, context, lambda x: x[: program.size])
