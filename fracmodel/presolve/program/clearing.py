"""Multiply out a program's ratio rows, which is exact where their denominators are positive."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.comparison import Comparison
from fracmodel.model.context import Context
from fracmodel.model.convexity import evident_minimum
from fracmodel.model.program import Program
from fracmodel.model.ratios import IDENTITY, RatioRow, Term, as_one, sum_of_ratios
from fracmodel.model.several_ratios import SeveralRatios, several_ratios, view_of
from fracmodel.model.tolerances import NOISE
from fracmodel.presolve.program.auxiliary import Auxiliaries, Row, Widened
from fracmodel.presolve.program.base import Duals, Premise, Rewrite, Transform
from fracmodel.presolve.program.epigraph import BoundingVariable, elimination
from fracmodel.presolve.program.subsets import Subset

# How many times faster a new row moves than the one that it stands for, at a point.
Rate: TypeAlias = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class Cleared:
    """A program without ratio rows. Its first rows are those marked `plain` in the original."""

    wide: Widened
    plain: Array
    rows: tuple[tuple[RatioRow, int, Rate], ...]
    eliminated: BoundingVariable | None = None

    def point(self, wide: Array) -> Array:
        """A point of the original program."""
        x = wide[: wide.size - len(self.wide.rules)]
        return x if self.eliminated is None else self.eliminated.point(x)

    def multipliers(self, ours: Array, x: Array | None = None) -> Array:
        """One for each original row. With a point x, they are for the rows as they were written."""
        theirs = np.zeros(self.plain.size)
        theirs[self.plain] = ours[: self.plain.sum()]
        for row, number, rate in self.rows:
            if multiplier := ours[self.wide.places[number]]:
                theirs[row.place] = multiplier * (1.0 if x is None else rate(x) or math.nan)
        return theirs


class Clearing(Transform):
    """Multiplies out every ratio row. The new rows also hold at 0 / 0."""

    is_substitution, premise = False, Premise.CONSTRAINTS

    def is_valid(self, program: Program, context: Context) -> bool:
        return isinstance(program, SeveralRatios)

    def apply(self, program: Program, context: Context) -> Rewrite:
        rows = cleared(several_ratios(program), context)
        eliminated, memo = rows.eliminated, context.memo
        cap = math.inf if eliminated is None else eliminated.cap

        def duals_at(wide: Array, found: Duals) -> Duals:
            if found[0] is None:
                return found
            duals = rows.multipliers(found[0], rows.point(wide))
            if eliminated is not None:
                alone = 1.0 if len(eliminated.places) == 1 else math.nan
                shares = memo.cached(("shares", rows.wide.program), lambda: alone)
                duals[eliminated.places] = shares * eliminated.rates
            return duals, found[1]

        def cost(least: float) -> float:
            return math.inf if least > cap + NOISE * abs(cap) else least

        return Rewrite(
            rows.wide.program, rows.point, rows.multipliers, cost=cost, duals_at=duals_at
        )


CLEARING = Clearing()


def cleared(program: SeveralRatios, context: Context) -> Cleared:
    """`without_ratios` for all the ratio rows, computed once in a solve."""
    build = partial(without_ratios, program, program.ratio_rows, context)
    return context.memo.cached(("cleared", program), build)


def without_ratios(program: SeveralRatios, kept: Iterable[RatioRow], context: Context) -> Cleared:
    """The program with some of its ratio rows multiplied out, and the others left out."""
    plain, kept = np.ones(program.row_count, bool), list(kept)
    plain[[row.place for row in program.ratio_rows]] = False
    if (eliminated := elimination(program)) is not None:
        plain[eliminated.places + eliminated.idle] = False
        kept = [row for row in kept if row.place not in eliminated.places]
    base = Subset(plain).apply(view_of(program, program.terms, program.combine), context).program
    if (conic := base.conic) is not None:
        dropped = {row.cone for row in program.ratio_rows} - {row.cone for row in kept} - {None}
        cones = tuple(cone for i, cone in enumerate(conic.constraints) if i not in dropped)
        base = replace(base, conic=replace(conic, constraints=cones)) if dropped else base
    new = Auxiliaries(base if eliminated is None else eliminated.applied(base))
    rows = tuple((row, *_clear(row, new)) for row in kept if row.cone is None)
    return Cleared(new.widened(), plain, rows, eliminated)


def is_clearable(row: RatioRow) -> bool:
    """Whether quadratic rows can stand for it."""
    are_roots = all(term.outer == IDENTITY and not term.divides for term in row.terms)
    return are_roots or as_one(row.terms) is not None


def keep_in_domain(term: Term, new: Auxiliaries) -> None:
    """Add the row that a logarithm or a power needs of its numerator, unless it always holds."""
    if term.outer != IDENTITY and not (term.root_numerator or evident_minimum(term.numerator) >= 0):
        new.add([(-1.0, term.numerator)])


def _clear(row: RatioRow, new: Auxiliaries) -> tuple[int, Rate]:
    """The number of the new row that stands for this one, and its rate of change with it."""
    if (first := as_one(row.terms)) is not None:
        comparison = Comparison.of(first)
        if first.weight > 0 or comparison.limit(0.0) < 0:
            keep_in_domain(first, new)
        compared = new.compared(comparison, 0.0, row.equality)
        return new.add(compared, row.equality), partial(comparison.rate, 0.0)
    if not is_clearable(row):
        raise sum_of_ratios("a constraint")
    if row.compares_two_norms:  # squared, they need no new variable
        squares = [(t.weight * abs(t.weight), t.numerator) for t in row.terms]
        return new.add([*squares], row.equality), lambda x: sum(abs(t(x)) for t in row.terms)
    parts: Row = [(sum(term.offset for term in row.terms), ())]
    for term in row.terms:
        factor = term.weight * term.quotient(1.0, term.denominator.c)
        parts += new.side(factor, term.numerator, term.root_numerator, row.equality)
    return new.add(parts, row.equality), lambda x: 1.0
