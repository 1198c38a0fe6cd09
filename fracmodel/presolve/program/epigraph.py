"""Read `minimise t subject to ratio[i] <= t` as the min-max that it stands for.

Multiplied out, those rows would be cubic or bilinear. Each is solved for t in their place.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import zero
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Quadratic, constant, form, is_constant
from fracmodel.model.ratios import Term, as_one, combined, gathered, plain
from fracmodel.model.rows import Rows
from fracmodel.model.several_ratios import SeveralRatios, view_of


@dataclass(frozen=True, eq=False)
class BoundingVariable:
    """The cost is `slope * x[variable] + shift`. Row `places[i]` says that it is at least
    `costs[i]`, and moves `1 / rates[i]` times as fast. The `idle` rows hold it to at most `cap`.
    """

    variable: int
    slope: float
    shift: float
    costs: tuple[Term, ...]
    places: list[int]
    rates: Array
    idle: list[int]
    cap: float

    def point(self, x: Array) -> Array:
        """x with the best value of the variable."""
        x = x.copy()
        if math.isfinite(cost := combined((c(x) for c in self.costs), "max")):
            x[self.variable] = (cost - self.shift) / self.slope
        return x

    def applied(self, rest: Program) -> Program:
        """The program that is left without those rows, with its new objective."""
        n, sign = rest.size, -1.0 if rest.maximize else 1.0
        pinned = LinearRows(np.eye(1, n, self.variable), np.zeros(1), True)
        rest = replace(
            rest, numerator=constant(n, 0.0), constraints=(*rest.constraints, pinned), scale=1.0
        )
        terms = [cost.scaled(sign) for cost in self.costs]
        return view_of(rest, terms, "min" if rest.maximize else "max")


def elimination(program: SeveralRatios) -> BoundingVariable | None:
    """The objective's one variable, if it bounds some ratio and does nothing but bound."""
    top, used = program.numerator, np.flatnonzero(program.numerator.f)
    is_plain = not (program.terms or program.has_conic_side or program.root_numerator)
    if not (is_plain and used.size == 1 and top.matrix.is_zero and not program.offset):
        return None
    if not (is_constant(program.denominator) and program.denominator.c > 0):
        return None
    j, rows = int(used[0]), Rows(program)
    if program.conic is not None and program.conic.support()[j]:
        return None
    unit = np.eye(1, program.size, j)[0]
    if any(q.matrix.dot(unit).any() for q in program.forms):
        return None
    slope, shift = (program.cost_at(part, program.denominator.c) for part in (top.f[j], top.c))
    sums = {r.place: r.terms for r in program.ratio_rows if any(_holds(t, j) for t in r.terms)}
    if not sums:
        return None
    for i in np.flatnonzero(rows.G @ unit).tolist():
        line = form(zero(unit.size), rows.G[[i]].toarray()[0], rows.h[i])
        sums[i] = (plain(rows.curved.get(i, line)),)
    found: dict[int, tuple[Term, float]] = {}
    caps: dict[int, float] = {}
    for i, (*others, last) in sums.items():
        if rows.equality[i] or any(_holds(t, j) for t in others) or not last.is_polynomial:
            return None
        if (rate := -slope / last.numerator.f[j]) > 0:
            rest = replace(last, numerator=_without(last.numerator, j))
            if (term := as_one(gathered([*others, rest]))) is None:
                return None
            term = term.scaled(rate)
            found[i] = replace(term, offset=term.offset + shift), rate
        elif rows.variable[i] == j:
            caps[i] = slope * rows.edge[i] + shift
        else:
            return None
    costs, rates = zip(*found.values(), strict=True)
    cap = min(caps.values(), default=math.inf)
    return BoundingVariable(j, slope, shift, costs, list(found), np.array(rates), list(caps), cap)


def _holds(term: Term, j: int) -> bool:
    return bool(term.numerator.f[j] or term.denominator.f[j])


def _without(q: Quadratic, j: int) -> Quadratic:
    return form(q.matrix, np.where(np.arange(q.f.size) == j, 0.0, q.f), q.c)
