"""The step of Crouzeix, Ferland and Schaible (1985) for the largest of several costs.

At a level, it minimises the s for which each `cost <= level`, multiplied out, fails by at most its
weight times s. A negative s gives a better point, and an s that cannot be negative is a proof.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracmodel.core.comparison import Comparison
from fracmodel.core.context import Context
from fracmodel.core.convexity import affine_root, evident_minimum
from fracmodel.core.homogeneity import ignores_scale, is_cone
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic, form
from fracmodel.core.ratios import LOG, Term
from fracmodel.core.tolerances import NEAR_THE_DEPTH
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import Sparse
from fracmodel.reductions.auxiliary import Auxiliaries, Widened
from fracmodel.reductions.clearing import keep_in_domain


@dataclass(frozen=True, eq=False)
class Step:
    """A level and positive weights. s is held above `-depth`, so that a step has a minimum."""

    level: float
    weights: Array
    depth: float = math.inf

    def widened(self, program: Program, context: Context) -> Widened:
        """The program of this step. Its first new variable is s."""
        return context.memo.cached(("step", self, program), lambda: self._build(program, context))

    def bound(self, compared: list[Comparison], minima: Array, least: float) -> float:
        """The bound on the largest cost, from one on s and one on each term's denominator."""
        if least <= -NEAR_THE_DEPTH * self.depth:
            return -math.inf
        terms = zip(compared, self.weights * least, minima, strict=True)
        return min(_least_cost(each, self.level, excess, lowest) for each, excess, lowest in terms)

    def _build(self, program: Program, context: Context) -> Widened:
        compared, new = comparisons(program, context), Auxiliaries(program)
        s = new.variable(lambda x: max(-self.depth, *self._excesses(compared, x)))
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

    def _excesses(self, compared: list[Comparison], x: Array) -> Array:
        tops, bottoms = np.array([each.values(x) for each in compared]).T
        signs, limits = np.array([(each.sign, each.limit(self.level)) for each in compared]).T
        return np.asarray(signs * (tops - limits * bottoms) / self.weights)


def costs(program: Program) -> list[Term]:
    """The terms, negated if the objective is maximised."""
    return [term.scaled(-1.0) if program.maximize else term for term in program.terms]


def comparisons(program: Program, context: Context) -> list[Comparison]:
    """Each of the `costs` in the form that makes a step convex, if any does."""

    def build() -> list[Comparison]:
        found = [_comparison(term) for term in costs(program)]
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
