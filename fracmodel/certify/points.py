"""Check a point against a program's own data: its feasibility, its cost, and their rounding.

Only products with the matrices are taken, so operators will do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracmodel.certify import term_points
from fracmodel.linalg.arrays import EPS, ROUNDING, Array, Matrix, dot, scatter, times
from fracmodel.linalg.symmetric import Dense, Sparse
from fracmodel.linalg.twofold import Twofold
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint, form
from fracmodel.model.several_ratios import SeveralRatios
from fracmodel.model.tolerances import LEAST_ENTRY, MAX_VIOLATION, NOISE, SLACK

# An expression's terms are taken to be its change when x changes by this share, over the share.
_SHAKE = 1e-9


@dataclass(frozen=True, eq=False)
class Point:
    """A feasible point, its cost, the rounding error of that cost, and any duals found.

    `floor` is the least gap that a proof from these coefficients can be expected to reach.
    """

    x: Array
    cost: float
    abs_error: float
    floor: float
    duals: Array | None = None
    conic_duals: tuple[Any, ...] = ()


def assess(program: Program, x: Array) -> Point | None:
    """The point with its cost; None unless it is feasible and its denominator is positive."""
    if not is_feasible(program, x):
        return None
    if isinstance(program, SeveralRatios) and program.terms:
        measured = term_points.measured_cost(program, x)
        return None if measured is None else Point(x, *measured)
    (top, top_terms), (bottom, bottom_terms) = sides_at(program, x)
    if not (bottom > ROUNDING * bottom_terms and math.isfinite(top + top_terms)):
        return None
    cost, size = program.cost_at(top, bottom), abs(program.cost_at(abs(top), bottom))
    worst = program.cost_at(abs(top) + ROUNDING * top_terms, bottom - ROUNDING * bottom_terms)
    if program.conic_sides[0] is None:
        scaling = program.scaling
        typical = program.numerator.magnitude(scaling.spread(scaling.norm(x)))
        top_terms += SLACK * ROUNDING / NOISE * typical
    floor = program.cost_at(abs(top) + NOISE * top_terms, bottom)
    return Point(x, cost, abs(worst) - size, abs(floor) - size)


def is_feasible(program: Program, x: Array) -> bool:
    """Whether x satisfies every constraint."""
    if x.shape != (program.size,) or np.count_nonzero(np.isfinite(x)) < x.size:
        return False
    if np.count_nonzero(violated(program, x)):
        return False
    if program.integers is not None and (x[program.integers] % 1).any():
        return False
    if isinstance(program, SeveralRatios) and not all(
        term_points.holds(row, x, program) for row in program.ratio_rows
    ):
        return False
    return program.conic is None or program.conic.admits(x, sizes_at(program, x))


def sizes_at(program: Program, x: Array) -> Array:
    """The size of each entry of x as far as rounding goes, each in its own units."""
    scaling = program.scaling
    return np.asarray(np.maximum(abs(x), LEAST_ENTRY * scaling.spread(scaling.norm(x))))


def violated(program: Program, x: Array, rtol: float = MAX_VIOLATION) -> Array:
    """Which rows fail at x by more than `rtol` of their terms."""
    values = row_values(program, x)
    np.abs(values, out=values, where=program.is_equality)
    if program.integers is None and not np.count_nonzero(failed := ~(values <= 0)):
        return failed
    sizes = sizes_at(program, x)
    magnitudes = row_terms(program, sizes)
    failed = ~(values <= rtol * magnitudes)
    if program.integers is not None and not failed.any():
        for place, block in program.blocks():
            if (values[place] > -ROUNDING * magnitudes[place]).any():
                failed[place] = _violated_given_integers(block, program.integers, x, sizes, rtol)
    return failed


def _violated_given_integers(
    block: Constraint | LinearRows, integers: Array, x: Array, sizes: Array, rtol: float
) -> Array:
    """Fix the integers, move their terms into each row's constant, and judge the row that is left.

    So the M of `x <= 0.5 + M * (1 - z)` widens no tolerance. A coefficient that is not whole keeps
    an allowance for its own rounding, as 0.1 + 0.2 exceeds 0.3 in floats.
    """
    z, rest, sizes = np.zeros(x.size), x.copy(), sizes.copy()
    z[integers], rest[integers], sizes[integers] = x[integers], 0.0, 0.0
    if isinstance(block, LinearRows):
        G, constant = block.G, block(z)
        if (times(abs(G), abs(z)) >= 1 / EPS).any():  # below that, sums of whole numbers are exact
            constant = Twofold.of(z).mapped(G).plus(Twofold.of(block.h)).head
        values, magnitudes = times(G, rest) + constant, times(abs(G), sizes) + abs(constant)
        rounded = times(_not_whole(G), abs(z))
    else:
        q, A = block.form, block.form.matrix
        left = form(A, q.f + 2 * A.dot(z), q(z))
        values, magnitudes = np.array([left(rest)]), np.array([left.magnitude(sizes)])
        is_whole = type(A) in (Dense, Sparse) and not _not_whole(2 * A.entries).sum()
        squares = 0.0 if is_whole else dot(abs(z), A.absolute.dot(abs(z)))
        rounded = times(_not_whole(q.f[None]), abs(z)) + squares
    allowed = rtol * magnitudes + ROUNDING * rounded
    return np.asarray(~((abs(values) if block.equality else values) <= allowed))


def _not_whole(M: Matrix) -> Matrix:
    """The size of each entry that is not a whole number, and zero for the others."""
    return abs(M) * (np.rint(M) != M)


def row_values(program: Program, x: Array) -> Array:
    """The value of each scalar row."""
    parts = [b(x) if isinstance(b, LinearRows) else [b.form(x)] for b in program.constraints]
    return _joined(parts)


def row_terms(program: Program, x: Array) -> Array:
    """The size of the terms that make up each scalar row."""
    parts = [
        times(abs(b.G), abs(x)) + abs(b.h) if isinstance(b, LinearRows) else [b.form.magnitude(x)]
        for b in program.constraints
    ]
    return _joined(parts)


def _joined(parts: list[Any]) -> Array:
    return np.asarray(parts[0], float) if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])


def cost_error(program: Program, errors: Array) -> float:
    """The change in the cost at x = 0 that these errors in the `sides` can make."""
    if isinstance(program, SeveralRatios) and program.terms:
        return term_points.change_in_terms(program, errors[2:])
    (top, _), (bottom, _) = sides_at(program, np.zeros(program.size))
    worst = program.cost_at(np.abs(top) + errors[0], bottom - errors[1])
    return float(abs(worst - program.cost_at(np.abs(top), bottom)))


def typical_cost(program: Program) -> float:
    """The size of the cost at an ordinary distance, if no terms cancel."""
    if isinstance(program, SeveralRatios) and program.terms:
        return term_points.largest_term(program)
    (_, top), (_, bottom) = sides_at(program, program.scaling.spread(program.scaling.length))
    return abs(program.cost_at(top, bottom)) if bottom else 0.0


def sides_at(program: Program, x: Array) -> list[tuple[float, float]]:
    """The numerator and the denominator, before any root, each with the size of its terms."""
    sides = [(q(x), q.magnitude(x)) for q in (program.numerator, program.denominator)]
    if program.conic is not None and program.has_conic_side:
        shaken = program.conic.sides(x * (1 + _SHAKE * scatter(x.size)))
        for k, (value, other) in enumerate(zip(program.conic.sides(x), shaken, strict=True)):
            if value is not None and other is not None:
                change = abs(other - value) / _SHAKE if math.isfinite(other) else 0.0
                sides[k] = value, abs(value) + SLACK * change
    return sides
