"""The eigenvalue bound on a quotient of forms in k of n variables.

If A - t B is semidefinite on the variables that a box allows, then x'Ax >= t x'Bx throughout the
box. It is enough that this holds on each support that the limit of k leaves (Moghaddam, Weiss and
Avidan, 2006).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations

import numpy as np

from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.certify.tree import Deduction
from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.graph import Graph
from fracmodel.model.intervals import Box
from fracmodel.presolve.graph.indicators import cardinality, indicators
from fracmodel.presolve.graph.quadratic_columns import (
    QuadraticTerms,
    RoundedMatrix,
    is_root,
    written_out,
)

# The matrices are dense, and the supports of one box may have the second number of entries in all.
_MOST_VARIABLES, _MOST_ENTRIES = 1000, 100_000


@dataclass(frozen=True, eq=False)
class SparsePencil:
    """Forms A and B in x = v[columns], where x'Ax >= t x'Bx bounds `sign * v[column]` from below.

    Attributes:
        booleans: The indicator of each of the columns, or -1.
        counted: The booleans of which at most `count` are one.
        lengths: The range of x'Bx, if the column is the form A, and None if it is a quotient.
        root: Zero, or the sign with which A over B is the quotient's square.
        is_inverted: Whether A is minus the denominator, and B the numerator.
    """

    columns: Array
    A: RoundedMatrix
    B: RoundedMatrix
    booleans: Array
    counted: Array
    count: int
    lengths: tuple[float, float] | None
    root: float
    is_inverted: bool

    def bound(self, level: float) -> float:
        """The least `sign * v[column]` where x'Ax >= level x'Bx."""
        if self.lengths is not None:
            return min(level * length for length in self.lengths)
        if self.is_inverted:
            level = -1 / level if level < 0 else -math.inf
        return self.root * math.sqrt(max(self.root * level, 0.0)) if self.root else level

    def choices(self, box: Box) -> tuple[Array, Array, int]:
        """The entries of x that may all be nonzero, and the others, of which only so many may."""
        lower, upper = box[self.booleans]
        is_allowed = (self.booleans < 0) | (upper >= 1)
        is_free = is_allowed & (lower <= 0) & np.isin(self.booleans, self.counted)
        free = np.flatnonzero(is_free)
        room = self.count - int(np.count_nonzero(box.lower[self.counted] > 0))
        return np.flatnonzero(is_allowed & ~is_free), free, min(max(room, 0), free.size)

    def supports(self, box: Box) -> Array:
        """Rows of entries that cover the feasible supports: the largest ones, or their union."""
        held, free, room = self.choices(box)
        if math.comb(free.size, room) * (held.size + room) ** 2 > _MOST_ENTRIES:
            return np.append(held, free)[None]
        chosen = free[_subsets(free.size, room)]
        return np.hstack([np.broadcast_to(held, (len(chosen), held.size)), chosen])

    def holds(self, level: float, supports: Array) -> Array:
        """On which of the supports A - level B is definite beyond its rounding."""
        M = self.A.matrix - level * self.B.matrix
        M -= np.diag(self.A.error + abs(level) * self.B.error)
        return stacks.is_definite(submatrices(M, supports))


@dataclass(frozen=True, slots=True)
class EigenvalueBound(Deduction):
    """No eigenvalue of the pencil of `sign * v[column]` is below `level`, on any support."""

    column: int
    sign: float
    level: float

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        pencil = pencil_of(outer, self.column, self.sign)
        if pencil is None or not math.isfinite(self.level):
            return
        sides = outer.sides(self.column)
        if sides and not pencil.root and box.lower[sides[1]] < 0:
            return
        if not (supports := pencil.supports(box)).size or pencil.holds(self.level, supports).all():
            bound = pencil.bound(self.level)
            box.raise_to(self.column, self.sign, bound - ROUNDING * abs(bound))


def submatrices(M: Array, supports: Array) -> Array:
    """The stack of a matrix's principal submatrices."""
    return np.asarray(M[supports[:, :, None], supports[:, None, :]])


def pencil_of(outer: OuterApproximation, column: int, sign: float) -> SparsePencil | None:
    """None unless the column is a quotient of forms, or a form on an ellipsoid, with a limit k."""
    return outer.cached((SparsePencil, column, sign), lambda: _read(outer, column, sign))


def _read(outer: OuterApproximation, column: int, sign: float) -> SparsePencil | None:
    graph, sides, links = outer.graph, outer.sides(column), indicators(outer.graph)
    if abs(sign) != 1 or (limit := cardinality(graph, links.booleans)) is None:
        return None
    root, lengths = 0.0, None
    if sides and is_root(graph, sides[1]):  # a numerator of either sign is at least minus its size
        root = sign if is_root(graph, sides[0]) else -1.0
        top, bottom = (QuadraticTerms.square_of(graph, side) for side in sides)
    elif sides:
        top, bottom = (QuadraticTerms(graph, written_out(graph, side)) for side in sides)
    else:
        top = QuadraticTerms(graph, written_out(graph, column))
        if (found := ellipsoid(graph, top.columns)) is None:
            return None
        bottom, lengths = found
    columns = np.union1d(top.columns, bottom.columns)
    A, B = homogeneous(graph, top, columns), homogeneous(graph, bottom, columns)
    if A is None or B is None:
        return None
    A = A._replace(matrix=(root or sign) * A.matrix)
    if is_inverted := not _is_definite(B):
        if not (sides and _is_definite(A)):
            return None
        A, B = B._replace(matrix=-B.matrix), A
    # A boolean that several variables share is counted for the first of them only.
    first = np.unique(links.booleans, return_index=True)[1]
    booleans = np.full(graph.size, -1)
    booleans[links.variables[first]] = links.booleans[first]
    if not np.isin(booleans[columns], limit[0]).any():
        return None
    return SparsePencil(columns, A, B, booleans[columns], *limit, lengths, root, is_inverted)


def ellipsoid(graph: Graph, columns: Array) -> tuple[QuadraticTerms, tuple[float, float]] | None:
    """The first definite form in these columns that a row of the user bounds, and its range."""
    for form, equality, source in graph.rows:
        if source < 0 or not form.columns.size or form.columns.min() < graph.size:
            continue
        level = -form.constant
        if form.columns.size == 1 and is_root(graph, int(form.columns[0])):
            if not (form.weights[0] > 0 or equality):
                continue
            found = QuadraticTerms.square_of(graph, int(form.columns[0]))
            level = float(level / form.weights[0]) ** 2
        else:
            found = QuadraticTerms(graph, form._replace(constant=0.0))
        if level > 0 and np.isin(columns, found.columns).all():
            B = homogeneous(graph, found, found.columns)
            if B is not None and _is_definite(B):
                return found, (level if equality else 0.0, level)
    return None


def homogeneous(graph: Graph, polynomial: QuadraticTerms, columns: Array) -> RoundedMatrix | None:
    """The polynomial's matrix, if it is a form in these variables with no lower terms."""
    if not (0 < columns.size <= _MOST_VARIABLES and columns[-1] < graph.size):
        return None
    M, error = polynomial.over(columns)
    return None if M[-1].any() or error[-1] else RoundedMatrix(M[:-1, :-1], error[:-1])


def _is_definite(M: RoundedMatrix) -> bool:
    return bool(stacks.is_definite(M.matrix - np.diag(M.error)))


@lru_cache(maxsize=128)
def _subsets(n: int, k: int) -> Array:
    entries = np.fromiter(chain.from_iterable(combinations(range(n), k)), np.int16)
    return entries.reshape(math.comb(n, k), k)
