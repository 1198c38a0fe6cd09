"""The linear rows that hold in a box of a graph, and what multipliers of those rows prove.

Any multipliers give a true bound, once what they leave of the dual equation is minimised over the
box (Neumaier and Shcherbina, 2004). So a solver's error costs accuracy, and never truth.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import ROUNDING, Array, Matrix
from fracmodel.linalg.cones import Cone
from fracmodel.model.graph import Affine, Graph
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.base import Block, Pattern
from fracmodel.model.nodes.product import Quotient
from fracmodel.model.propagation import Propagator
from fracmodel.model.tolerances import CONIC_TOL, NOISE

T = TypeVar("T")

# The most cuts that are kept for one cone.
_CUTS = 8


class Goal(NamedTuple):
    """To bound `sign * v[column]` from below. A sign of zero asks if the box is empty.

    With a `level`, the column is a quotient a / b where b >= 0, and the function that the
    multipliers bound is Dinkelbach's `sign * a - level * b`.
    """

    column: int
    sign: float
    level: float | None = None


class Multipliers(NamedTuple):
    """The multipliers `y` of the rows numbered `rows`. The others are zero."""

    goal: Goal
    rows: Array
    y: Array


class BoxRows(NamedTuple):
    """The entries and the constants of the rows in one box."""

    data: Array
    constants: Array


class Slots(NamedTuple):
    """Room for some cuts of a block or a cone: their places among the points, and their rows."""

    cuts: int
    points: slice
    rows: slice


class OuterApproximation:
    """Rows `a @ v + c >= 0`, or `== 0`, with one sparsity pattern for every box.

    They are the linear rows, then each block's relaxation, then cuts y's >= 0 of each cone, for y
    in the dual cone. One vector of `points` holds the tangents' points and these y.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.propagator = graph, Propagator(graph)
        A, c, equality = self.propagator.rows
        self._fixed = A.data, c
        patterns = [Pattern(A.indices, np.diff(A.indptr))]
        self.blocks: list[tuple[Block, Slots]] = []
        self.cones: list[tuple[Cone, Matrix, Array, Slots]] = []
        self._cut_maps: list[tuple[Matrix, Matrix]] = []
        height, self.point_count = c.size, 0
        for block in graph.blocks:
            if (pattern := block.pattern()).lengths.size:
                patterns.append(pattern)
                height += pattern.lengths.size
                self.blocks.append((block, self._slots(block.tangents, block.output.size, height)))
        for cone, G, h in graph.cone_matrices:
            count, (pattern, *maps) = min(cone.size + 1, _CUTS), _cut_map(cone, G, h)
            patterns += [pattern] * count
            height += count * cone.count
            self.cones.append((cone, G, h, self._slots(count, cone.count, height, cone.size)))
            self._cut_maps.append((maps[0], maps[1]))
        self.column = np.concatenate([each.columns for each in patterns]).astype(int)
        lengths = np.concatenate([each.lengths for each in patterns])
        self.row, self.starts = np.repeat(np.arange(height), lengths), np.cumsum([0, *lengths])
        self.equality = np.append(equality, np.zeros(height - c.size, bool))
        self.fixed_rows = c.size
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, once for each key. Deductions keep here what they derive from the graph."""
        if key not in self._cache:
            self._cache[key] = compute()
        return cast(T, self._cache[key])

    def _slots(self, count: int, members: int, height: int, size: int = 1) -> Slots:
        start, self.point_count = self.point_count, self.point_count + count * members * size
        return Slots(count, slice(start, self.point_count), slice(height - count * members, height))

    def coefficients(self, box: Box, points: Array) -> BoxRows:
        """The rows in a box. Any that needs a missing bound, or a missing point, is zero."""
        parts = [self._fixed]
        for block, slots in self.blocks:
            parts.append(block.relax(box, points[slots.points].reshape(-1, block.output.size)))
        for (cone, _, _, slots), (to_data, to_c) in zip(self.cones, self._cut_maps, strict=True):
            given = np.nan_to_num(points[slots.points], posinf=0, neginf=0)
            cuts = given.reshape(slots.cuts, cone.count, cone.size)
            y = np.array([(cone.enter(cut) if cut.any() else cut).ravel() for cut in cuts]).T
            parts.append(((to_data @ y).T.ravel(), (to_c @ y).T.ravel()))
        data = np.concatenate([part[0] for part in parts])
        constants = np.concatenate([part[1] for part in parts])
        if not math.isfinite(data.sum() + constants.sum()):
            is_lost = ~np.isfinite(np.bincount(self.row, abs(data), constants.size) + constants)
            data[is_lost[self.row]] = constants[is_lost] = 0.0
        return BoxRows(data, constants)

    def linear_goal(self, goal: Goal) -> Array:
        """The function of v that is minimised for a goal."""
        slope = np.zeros(self.graph.width)
        if goal.level is None:
            slope[goal.column] = goal.sign
        else:
            slope[self.sides(goal.column)] = goal.sign, -goal.level
        return slope

    def sides(self, column: int) -> list[int]:
        """The columns of a quotient's numerator and denominator. Empty for any other column."""
        node = self.graph.node(column)
        return list(node.inputs) if node is not None and node.kind is Quotient else []

    def tighten(
        self, box: Box, rows: BoxRows, multipliers: Multipliers, cut: Affine | None = None
    ) -> None:
        """Shrink a box by what the multipliers prove: the goal's bound, and the reduced costs'.

        The goal g is at least g - y'(rows) = r'v + c, whose least value in the box is m. If g can
        be at most U, then each r[j] v[j] is within U - m of its least. A `cut` is one more row,
        with a multiplier of one, that the caller has proved not to be negative in the box.
        """
        (column, sign, level), y = multipliers.goal, np.zeros(rows.constants.size)
        y[multipliers.rows] = multipliers.y
        np.maximum(y, 0.0, out=y, where=~self.equality)
        goal, spent = self.linear_goal(multipliers.goal), rows.data * y[self.row]
        slope = goal - np.bincount(self.column, spent, goal.size)
        terms = abs(goal) + np.bincount(self.column, abs(spent), goal.size)
        constants = y * rows.constants
        if cut is not None:
            slope -= np.bincount(cut.columns, cut.weights, goal.size)
            terms += np.bincount(cut.columns, abs(cut.weights), goal.size)
            constants = np.append(constants, cut.constant)
        lower, upper = box.lower, box.upper
        corner = np.where(slope > 0, lower, upper)
        if np.count_nonzero(is_infinite := np.isinf(corner)):
            # Towards a missing bound, a reduced cost within rounding of zero counts as zero.
            if np.count_nonzero(is_infinite & (abs(slope) > NOISE * terms)):
                return
            corner[is_infinite] = np.minimum(np.maximum(lower, 0.0), upper)[is_infinite]
        # Where the reduced cost is rounding, either end may be the one that counts.
        reach = np.where(abs(slope) > ROUNDING * terms, abs(corner), _finite_reach(box))
        size = float(terms @ reach + abs(constants).sum())
        least = float(slope @ corner - constants.sum()) - ROUNDING * size
        if not math.isfinite(least):
            return
        most = sign * float(upper[column] if sign > 0 else lower[column]) if sign else 0.0
        bound = least
        if level is not None:
            low, high = (float(end[self.sides(column)[1]]) for end in (lower, upper))
            if low < 0 or high <= 0:
                return
            # Beside 0 / 0, rounding counts as zero. That of a large level may hide a numerator.
            top = _finite_reach(box)[self.sides(column)[0]]
            if low == 0 and -min(NOISE * size, CONIC_TOL * top) <= least < 0:
                least = 0.0
            bound = level + (least / high if least >= 0 else least / low if low else -math.inf)
            bound -= ROUNDING * abs(level)
            most = (most - level) * (high if most > level else low)
            most += ROUNDING * abs(most)
        if least > most:
            return box.clear()
        if most < math.inf:
            chosen = np.flatnonzero((abs(slope) > NOISE * terms) & ~is_infinite)
            rates = slope[chosen]
            steps = (most - least) / (rates - np.sign(rates) * ROUNDING * terms[chosen])
            ends = corner[chosen] + steps * (1 + ROUNDING)
            box.intersect(
                chosen, np.where(rates < 0, ends, np.nan), np.where(rates > 0, ends, np.nan)
            )
        if sign > 0:
            lower[column] = max(lower[column], bound)
        elif sign < 0:
            upper[column] = min(upper[column], -bound)


def _finite_reach(box: Box) -> Array:
    ends = abs(np.array([box.lower, box.upper]))
    ends[ends == np.inf] = 0.0
    return np.asarray(np.maximum(ends[0], ends[1]))


def _cut_map(cone: Cone, G: Matrix, h: Array) -> tuple[Pattern, Matrix, Matrix]:
    """The pattern of one cut for each of some cones, and the maps from y to its numbers."""
    G, width = sp.coo_array(G), G.shape[1]
    places, entry = np.unique(G.row.astype(int) // cone.size * width + G.col, return_inverse=True)
    pattern = Pattern(places % width, np.bincount(places // width, minlength=cone.count))
    rows = np.arange(h.size)
    to_data = sp.csr_array((G.data, (entry, G.row)), (places.size, h.size))
    return pattern, to_data, sp.csr_array((h, (rows // cone.size, rows)), (cone.count, h.size))
