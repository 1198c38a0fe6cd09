"""What interval arithmetic shows of a program's variables and of the sides of its ratio."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracmodel.core.convexity import affine_root
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic
from fracmodel.core.rows import Rows
from fracmodel.core.tolerances import ENCLOSURE, NOISE
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.propagation import Box
from fracmodel.reductions.units import enclosure


class QuadraticSide(NamedTuple):
    """A numerator or denominator that is a quadratic, or its root, and the column that holds it."""

    column: int
    q: Quadratic
    rooted: bool


def sides_of(program: Program) -> list[QuadraticSide]:
    """The sides that no cone holds, in the two columns after the variables."""
    top = QuadraticSide(program.size, program.numerator, program.root_numerator)
    bottom = QuadraticSide(program.size + 1, program.denominator, program.root_denominator)
    pairs = zip((top, bottom), program.conic_sides, strict=True)
    return [side for side, conic in pairs if conic is None]


def boolean_rows(rows: Rows) -> dict[int, int]:
    """Each row that says `z**2 == z`, with its variable."""
    found = {}
    for index, q in rows.curved.items():
        if rows.equality[index] and q.c == 0 and np.count_nonzero(q.f) == 1:
            z = int(np.flatnonzero(q.f)[0])
            is_alone = np.count_nonzero(q.matrix.absolute.dot(np.ones(q.f.size))) == 1
            if is_alone and q.matrix.diagonal()[z] == -q.f[z]:
                found[index] = z
    return found


def integer_coordinates(program: Program, rows: Rows) -> Array:
    """The variables that are declared integers, or held by `z**2 == z`."""
    booleans = np.array(list(boolean_rows(rows).values()), int)
    return np.union1d(booleans, booleans if program.integers is None else program.integers)


def variable_box(rows: Rows) -> Box:
    """The bounds on the variables, and those that ellipsoids and linear rows imply."""
    lower, upper = enclosure(rows)
    ends = abs(np.array([lower, upper]))
    margin = ENCLOSURE * np.maximum(np.where(np.isfinite(ends), ends, 0.0).max(axis=0), 1.0)
    lower, upper = np.maximum(rows.lower, lower - margin), np.minimum(rows.upper, upper + margin)
    is_tie = np.isclose(lower, upper, rtol=NOISE, atol=0.0)  # so that rounding cannot cross them
    return Box(*np.where(is_tie, np.sort([lower, upper], axis=0), [lower, upper]))


def bound_side(box: Box, side: QuadraticSide) -> None:
    """Bound a side once for the whole set, by its convexity and by the signs of its terms."""
    q, n = side.q, side.q.f.size
    is_convex = q.matrix.square_root() is not None
    if side.rooted or (is_convex and affine_root(q) is not None):
        box.lower[side.column] = max(box.lower[side.column], 0.0)
    shrink_side(box, side, np.clip(0.0, box.lower[:n], box.upper[:n]), is_convex)


def shrink_side(
    box: Box, side: QuadraticSide, at: Array | None = None, is_convex: bool = False
) -> None:
    """Bound a side by its expansion about a point of the box, by default the centre."""
    (column, q, rooted), n = side, side.q.f.size
    A, absolute = q.matrix, q.matrix.absolute
    used = (q.f != 0) | (absolute.dot(np.ones(n)) != 0)
    lower, upper = np.where(used, box.lower[:n], 0.0), np.where(used, box.upper[:n], 0.0)
    at = (lower + upper) / 2 if at is None else at * used
    image, below, above = A.dot(at), at - lower, upper - at
    slope, value = 2 * image + q.f, at @ (image + q.f) + q.c
    changes = np.where(slope != 0, [-slope * below, slope * above], 0.0)
    # With x - at = b - a for a, b >= 0, terms of one sign in A bend q only that way.
    radius, shift = np.maximum(below, above), above - below
    reach = radius @ absolute.dot(radius)
    if (below * above).any():
        bends = np.array([-reach, reach])
    else:
        bends = (shift @ A.dot(shift) + np.array([-reach, reach])) / 2
    bends[0] = 0.0 if is_convex else bends[0]
    moves = np.array([changes.min(axis=0).sum(), changes.max(axis=0).sum()])
    terms = abs(at) @ (absolute.dot(abs(at)) + abs(q.f)) + abs(q.c) + abs(moves) + abs(bends)
    ends = value + moves + bends + NOISE * terms * np.array([-1, 1])
    box.shrink(np.array([column]), *(np.sqrt(np.maximum(ends, 0.0)) if rooted else ends)[:, None])
