"""The terms and the ratio rows of `SeveralRatios` at a point, with their rounding."""

from __future__ import annotations

import math

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.program import Program
from fracmodel.model.ratios import IDENTITY, LOG, RatioRow, Term, combined
from fracmodel.model.several_ratios import SeveralRatios
from fracmodel.model.tolerances import LEAST_ENTRY, MAX_CONE_VIOLATION, MAX_VIOLATION, NOISE, SLACK


def measured_cost(program: SeveralRatios, x: Array) -> tuple[float, float, float] | None:
    """The cost, its rounding error and its floor, as for `Point`; None outside a term's domain."""
    typical = program.scaling.spread(program.scaling.norm(x))
    values, *errors = np.array([_term_at(term, x, typical) for term in program.terms]).T
    if not np.isfinite([values, *errors]).all():
        return None
    value = combined(values, program.combine)
    abs_error, floor = (
        max(abs(combined(values + sign * e, program.combine) - value) for sign in (-1, 1))
        for e in errors
    )
    return -value if program.maximize else value, abs_error, floor


def largest_term(program: SeveralRatios) -> float:
    """The size of the largest term at an ordinary distance, if nothing cancels."""
    x = program.scaling.spread(program.scaling.length)
    sizes = (
        t.weight * t.outer.value(t.quotient(t.numerator.magnitude(x), t.denominator.magnitude(x)))
        for t in program.terms
    )
    return max((abs(float(size)) for size in sizes if math.isfinite(size)), default=0.0)


def change_in_terms(program: SeveralRatios, errors: Array) -> float:
    """The total change in the terms at x = 0 that these errors in their sides can make."""
    total = 0.0
    for t, more, less in zip(program.terms, errors[::2], errors[1::2], strict=False):
        a, b = abs(t.numerator.c), t.denominator.c
        change = t.outer.value(t.quotient(a + more, b - less)) - t.outer.value(t.quotient(a, b))
        total += abs(t.weight * change)
    return float(total)


def holds(row: RatioRow, x: Array, program: Program) -> bool:
    """Whether a ratio row holds as written: multiplied out, it would also hold at 0 / 0."""
    sizes = np.maximum(abs(x), LEAST_ENTRY * program.scaling.spread(program.scaling.norm(x)))
    total = allowed = 0.0
    for term in row.terms:
        value, error, _ = _term_at(term, x, sizes)
        ordinary = term.quotient(term.numerator.magnitude(sizes), term.denominator.magnitude(sizes))
        ratio = abs(term.ratio(x))
        change = MAX_CONE_VIOLATION * ratio
        if term.outer == IDENTITY and (len(row.terms) > 1 or not term.offset):
            change += MAX_VIOLATION * ordinary  # a limit of zero has no scale of its own
        leeway = abs(term.weight * (term.outer.value(ratio + change) - term.outer.value(ratio)))
        total += value if math.isfinite(error) else math.nan
        allowed += max(leeway, min(error, SLACK * leeway))
    return math.isfinite(total) and (abs(total) if row.equality else total) <= allowed


def _term_at(term: Term, x: Array, typical: Array) -> tuple[float, float, float]:
    """A term's value, its rounding error and its floor; NaN outside its domain."""
    top, bottom = term.numerator(x), term.denominator(x)
    top_terms, bottom_error = term.numerator.magnitude(x), ROUNDING * term.denominator.magnitude(x)
    # A logarithm's argument is far from zero wherever it has a value, so it needs no such floor.
    spread = 0.0 if term.outer == LOG else SLACK * ROUNDING * term.numerator.magnitude(typical)
    size, *worst = (
        term.weight * float(term.outer.value(term.quotient(abs(top) + more, bottom - less)))
        for more, less in (
            (0.0, 0.0),
            (ROUNDING * top_terms, bottom_error),
            (NOISE * top_terms + spread, 0.0),
        )
    )
    abs_error, floor = (abs(w - size) + ROUNDING * (abs(size) + abs(term.offset)) for w in worst)
    if term.outer.kind == "power" and -MAX_VIOLATION * top_terms <= top < 0:
        return term.offset, abs_error, floor  # on the domain's edge, as closely as a row holds
    return term(x), abs_error, floor
