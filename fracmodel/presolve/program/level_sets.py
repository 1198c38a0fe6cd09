"""The step of Crouzeix, Ferland and Schaible (1985) for the largest of several costs.

At a level, it minimises the s for which each `cost <= level`, multiplied out, fails by at most its
weight times s. A negative s gives a better point, and an s that cannot be negative is a proof.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import Sparse
from fracmodel.model.comparison import Comparison
from fracmodel.model.context import Context
from fracmodel.model.convexity import affine_root, evident_minimum
from fracmodel.model.homogeneity import ignores_scale, is_cone
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic, form
from fracmodel.model.ratios import IDENTITY, LOG, Term
from fracmodel.model.several_ratios import SeveralRatios, several_ratios, view_of, with_ratio
from fracmodel.model.tolerances import NEAR_THE_DEPTH
from fracmodel.presolve.program.auxiliary import Auxiliaries, Widened
from fracmodel.presolve.program.base import Duals, Premise, Rewrite, Transform
from fracmodel.presolve.program.clearing import keep_in_domain
from fracmodel.presolve.program.denominators import evident_minima


@dataclass(frozen=True, eq=False)
class Step(Transform):
    """A level and positive weights. s is held above `-depth`, so that a step has a minimum.

    Where every term is a quadratic, one step with no such floor solves the program.
    """

    level: float
    weights: Array
    depth: float = math.inf
    is_substitution, premise = False, Premise.OBJECTIVE

    @property
    def is_relaxation(self) -> bool:  # type: ignore[override]
        return self.depth < math.inf

    def is_valid(self, program: Program, context: Context) -> bool:
        if not isinstance(program, SeveralRatios) or program.ratio_rows:
            return False
        is_sound = program.is_worst_case and (self.weights > 0).all() and self.depth > 0
        return bool(is_sound) and (self.is_relaxation or is_polynomial(program))

    def apply(self, program: Program, context: Context) -> Rewrite:
        view, n, m = several_ratios(program), program.size, program.row_count
        bound = partial(self._bound, comparisons(view, context), evident_minima(view, context))
        wide = self.widened(view, context).program
        # A step's duals are the program's only at the last level, so its driver finds those.
        return Rewrite(wide, lambda u: u[:n], lambda y: y[:m], cost=bound, duals_at=_no_duals)

    def widened(self, program: SeveralRatios, context: Context) -> Widened:
        """The program of this step. Its first new variable is s."""
        return context.memo.cached(("step", self, program), lambda: self._build(program, context))

    def _bound(self, compared: list[Comparison], minima: Array, least: float) -> float:
        """The bound on the largest cost, from one on s and one on each term's denominator."""
        if least == math.inf:
            return least
        if least <= -NEAR_THE_DEPTH * self.depth:
            return -math.inf
        terms = zip(compared, self.weights * least, minima, strict=True)
        return min(_least_cost(each, self.level, excess, lowest) for each, excess, lowest in terms)

    def _build(self, program: SeveralRatios, context: Context) -> Widened:
        compared, new = comparisons(program, context), Auxiliaries(program)
        s = new.variable(lambda x: math.nan)  # no point is ever widened for a step
        rows = [new.compared(each, self.level) for each in compared]
        for each in compared:
            keep_in_domain(each.term, new)
        if ignores_scale(program) and is_cone(program):
            # Otherwise a longer x would pass for a better one. A ball keeps a convex step convex.
            scaling, gains = program.scaling, [_gain(each) for each in compared if each.power >= 1]
            metric = Sparse(sp.diags_array(scaling.metric / scaling.length**2, format="csr"))
            is_sphere = not all(q.matrix.is_zero for q in gains)
            new.add([(1.0, form(metric, np.zeros(program.size), -1.0))], equality=is_sphere)
        if self.depth < math.inf:
            new.add([(-1.0, s), (-self.depth, ())])
        for row, weight in zip(rows, self.weights, strict=True):  # the last of the new rows
            is_settled = len(row) == 1
            new.add(
                [(row[0][0] * self.depth, ()), (-1.0, s)] if is_settled else [*row, (-weight, s)]
            )
        return new.widened([(1.0, s)])


def _no_duals(u: Array, found: Duals) -> Duals:
    return None, ()


@dataclass(frozen=True, eq=False)
class OneTerm(Transform):
    """Of the least of several costs, one alone. Its rays hold if the others are always defined."""

    place: int
    is_substitution, is_restriction = False, True

    def is_valid(self, program: Program, context: Context) -> bool:
        if not isinstance(program, SeveralRatios) or program.is_worst_case or program.ratio_rows:
            return False
        others = enumerate(zip(program.terms, evident_minima(program, context), strict=True))
        return all(
            i == self.place or (least > 0 and t.outer == IDENTITY) for i, (t, least) in others
        )

    def apply(self, program: Program, context: Context) -> Rewrite:
        term = program.ratios[self.place]
        alone = with_ratio(program, term) if term.outer == IDENTITY else view_of(program, [term])
        # A cost leaves out the offset, which a term with a root keeps apart.
        shift = (alone.offset - program.offset) * (-1 if program.maximize else 1)
        return Rewrite(alone, cost=lambda least: least + shift)


def is_polynomial(program: SeveralRatios) -> bool:
    """Whether every term is a quadratic."""
    return all(term.is_polynomial for term in program.terms)


def comparisons(program: SeveralRatios, context: Context) -> list[Comparison]:
    """Each of the `costs` in the form that makes a step convex, if any does."""

    def build() -> list[Comparison]:
        found = [_comparison(term) for term in program.costs]
        # Each modulus needs a phase of its own, which the users of one multicast beam do not have.
        moduli = [_gain(each) for each in found if each.power < Comparison.of(each.term).power]
        users = sum((q.matrix.diagonal() != 0) * 1 for q in moduli if not (q.c or q.f.any()))
        return found if np.max(users) <= 1 else [Comparison.of(each.term) for each in found]

    return context.memo.cached(("comparisons", program), build)


def _gain(comparison: Comparison) -> Quadratic:
    """The side that is wanted large."""
    return comparison.sides.numerator if comparison.sign < 0 else comparison.sides.denominator


def _comparison(term: Term) -> Comparison:
    """A modulus that is wanted large gives a cone, where its square less s would not."""
    plain, top, bottom = Comparison.of(term), term.numerator, term.denominator
    if term.root_numerator != term.root_denominator or top.matrix.is_zero or bottom.matrix.is_zero:
        return plain
    is_rate = term.outer == LOG and plain.power == 1 and top.c == bottom.c  # log(1 + a / b)
    for shift in (0.0, 1.0)[: 1 + is_rate]:
        sides = (halved := Comparison(term, plain.power / 2, shift)).sides
        gain, loss = (sides.numerator, sides.denominator)[:: -int(plain.sign)]
        R = affine_root(gain)
        if R is not None and R.shape[0] <= 2 and evident_minimum(loss) >= 0:
            return halved
    return plain


def _least_cost(comparison: Comparison, level: float, excess: float, least: float) -> float:
    """The least cost at which `cost <= level`, multiplied out, fails by at least `excess`."""
    sides, limit = comparison.sides, comparison.limit(level)
    if comparison.power != 1 and limit <= 0:
        return level if excess >= 0 else -math.inf
    if excess >= 0 and sides.divides:
        return level
    if not (least := least if sides.divides else sides.denominator.c) > 0:
        return -math.inf
    least = math.sqrt(least) if sides.root_denominator else least
    return comparison.level(limit + comparison.sign * excess / least)
