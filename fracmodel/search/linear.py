"""The linear relaxation: McCormick's inequalities, secants and tangents, on the simplex method."""

from __future__ import annotations

import math

import numpy as np

from fracmodel.certify.outer_approximation import BoxRows, Goal, Multipliers, OuterApproximation
from fracmodel.certify.tree import Combinations, Enclosure, Propagation
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box
from fracmodel.model.target import Target
from fracmodel.search import cuts
from fracmodel.search.simplex import Simplex, Vertex
from fracmodel.search.subproblem import Estimate, Subproblem

# Rounds of cuts at the root and below it. Each must promise this share of the node's gap.
_ROOT_ROUNDS, _ROUNDS, _WORTH_A_ROUND = 25, 4, 0.3
# Dinkelbach's steps converge superlinearly. They end when one gains less than this share.
_DINKELBACH_STEPS, _SETTLED = 8, 1e-11
# A point this near an end of an interval, as a share of its length, shows that the end is tight.
_AT_THE_END = 1e-6


class LinearRelaxation:
    """Bounds boxes by linear programs, each started from its parent's basis and tangents."""

    def __init__(self, outer: OuterApproximation, box: Box, sizes: Array) -> None:
        self.outer, self.simplex = outer, Simplex(outer, sizes)
        self.target = Target.of(outer.graph, box)
        self._chain = Enclosure(tuple(int(block.output[0]) for block in self.target.chain))
        self._is_conic, self._turn = cuts.needs_a_conic_solver(outer), 0
        # The entries by which a node's relaxation holds its own output.
        is_own = np.zeros(outer.column.size, bool)
        start = outer.starts[outer.fixed_rows]
        for block, slots in outer.blocks:
            entries = slice(start, start := outer.starts[slots.rows.stop])
            own = np.isin(outer.column[entries], block.output) * (outer.column[entries] + 1)
            last = np.zeros(outer.equality.size, int)
            np.maximum.at(last, outer.row[entries], own)  # an output comes after its inputs
            is_own[entries] = own == last[outer.row[entries]]
        self._own = np.flatnonzero(is_own)

    @property
    def work(self) -> float:
        """See `Relaxation`."""
        return self.simplex.work

    def start_at(self, node: Subproblem, v: Array | None) -> None:
        """Give a node tangents at v. At a convex model's optimum, they prove it at once."""
        outer, known = self.outer, node.starts.get("points")
        if known is None:
            node.starts["points"] = cuts.first_points(outer, node.box, self.simplex.sizes, v)
        elif v is not None:
            node.starts["points"] = cuts.with_cuts(outer, known, v, None)[0]

    def relax(self, node: Subproblem, context: Context) -> Estimate | None:
        """See `Relaxation`."""
        outer, (column, sign, _), estimate, exact = self.outer, self.target, None, None
        self.start_at(node, None)
        if self._is_conic:
            self.load(node)
            top, bottom = self._sides(node.box, column, sign)
            node.starts["points"], exact = cuts.conic_cuts(
                self.simplex, node.starts["points"], top, bottom, context
            )
        for _ in range(_ROUNDS if node.depth else _ROOT_ROUNDS):
            rows, box, points = self.load(node), node.box.copy(), node.starts["points"]
            multipliers, vertex, least = self._bound(box, rows, column, sign, context)
            if multipliers is None:
                break
            node.record(Combinations(points, (multipliers,)), box)
            self.enclose(node)
            if vertex is None or vertex.v is None or node.box.is_empty:
                break
            weight = 1.0
            if multipliers.goal.level is not None:
                weight = 1 / vertex.v[outer.sides(column)[1]]
            prices = self.prices(rows, y := abs(vertex.y) * weight)
            estimate = Estimate(vertex.v, self.target.cost_at(vertex.v, sign * least), prices)
            node.starts["basis"], self._turn = self.simplex.basis, self._turn + 1
            if not outer.point_count or self._is_conic:
                break
            node.starts["points"], worth = cuts.with_cuts(outer, points, vertex.v, y, self._turn)
            gap = _most(box, column, sign) - least
            gap = gap if gap < math.inf else abs(least)
            if not worth > _WORTH_A_ROUND * gap * (1 if node.depth else 0.03) or context.exhausted:
                break
        if exact is not None:
            return Estimate(exact, node.bound) if estimate is None else estimate._replace(v=exact)
        return estimate

    def enclose(self, node: Subproblem) -> None:
        """Carry a bound on the target to the cost."""
        if self._chain.columns:
            node.deduce(self._chain)

    def prices(self, rows: BoxRows, y: Array) -> Array:
        """See `Estimate`. y has the sizes of the rows' multipliers."""
        outer, own = self.outer, self._own
        spent = abs(rows.data[own]) * y[outer.row[own]]
        return np.bincount(outer.column[own], spent, outer.graph.width)

    def tighten(self, node: Subproblem, columns: Array, most: float, context: Context) -> None:
        """Optimisation-based bound tightening: the least and the greatest value of each column."""
        self.start_at(node, None)
        rows, box, found = self.load(node), node.box.copy(), []
        ends, margins = np.array([box.lower, box.upper]), _AT_THE_END * box.widths
        is_open, limit = np.ones(ends.shape, bool), self.work + most
        for side, sign in enumerate((1.0, -1.0)):
            for column in columns.tolist():
                if box.is_empty or self.work > limit or not context.seconds_left:
                    break
                if not (is_open[side, column] and margins[column] > 0):
                    continue
                trial = box.copy()
                multipliers, vertex, _ = self._bound(trial, rows, column, sign, context)
                if multipliers is not None and _is_tighter(trial, box, column):
                    found.append(multipliers)
                    box = trial
                if vertex is not None and vertex.v is not None:
                    is_open &= ~(abs(vertex.v - ends) <= margins) | np.isinf(margins)
        if found:
            node.record(Combinations(node.starts["points"], tuple(found)), box)
            node.deduce(Propagation())

    def integer_point(self, node: Subproblem, nodes: int, context: Context) -> Array | None:
        """A point of the relaxation with whole integers. For a ratio, it is Dinkelbach's step."""
        self.load(node)
        box, (column, sign, _) = node.box, self.target
        top, bottom = self._sides(box, column, sign)
        levels = _most(box, column, sign), -_most(box, column, -sign)
        level = next((each for each in levels if math.isfinite(each)), 0.0)
        return self.simplex.integer_point(
            top if bottom is None else top - level * bottom, nodes, context
        )

    def load(self, node: Subproblem) -> BoxRows:
        """Give the solver the node's program, and return its rows."""
        rows = self.outer.coefficients(node.box, node.starts["points"])
        self.simplex.load(node.box, rows, node.starts.get("basis"))
        return rows

    def _sides(self, box: Box, column: int, sign: float) -> tuple[Array, Array | None]:
        """The slopes of `sign * v[column]` or, for a quotient by b >= 0, of its two sides."""
        outer, sides = self.outer, self.outer.sides(column)
        if not sides or box.lower[sides[1]] < 0:
            return outer.linear_goal(Goal(column, sign)), None
        return outer.linear_goal(Goal(sides[0], sign)), outer.linear_goal(Goal(sides[1], 1.0))

    def _bound(
        self, box: Box, rows: BoxRows, column: int, sign: float, context: Context
    ) -> tuple[Multipliers | None, Vertex | None, float]:
        """Tighten the box by the least `sign * v[column]`. Also returns the solver's word on it."""
        outer, sides = self.outer, self.outer.sides(column)
        if sides and box.lower[sides[1]] >= 0 and box.lower[sides[0]] < box.upper[sides[0]]:
            goal, vertex, v, least = self._dinkelbach(box, column, sign, context)
        else:
            goal = Goal(column, sign)
            vertex = self.simplex.minimise(outer.linear_goal(goal), context)
            v = None if vertex is None else vertex.v
            least = math.nan if v is None else sign * v[column]
        if vertex is None:
            return None, None, math.nan
        used = np.flatnonzero(vertex.y)
        goal = Goal(column, 0.0) if vertex.v is None else goal
        outer.tighten(box, rows, multipliers := Multipliers(goal, used, vertex.y[used]))
        return multipliers, Vertex(v, vertex.y), least

    def _dinkelbach(
        self, box: Box, column: int, sign: float, context: Context
    ) -> tuple[Goal, Vertex | None, Array | None, float]:
        """The least ratio, from above: the last step's goal and answer, the best point, its ratio.

        Each level lies just below the best ratio so far, so that the last step's least is positive,
        and proves its level even where the denominator can be zero.
        """
        above, below = self.outer.sides(column)
        least, best = _most(box, column, sign), None
        goal, vertex = Goal(column, sign, least), None
        for step in range(_DINKELBACH_STEPS):
            is_finite = math.isfinite(least)
            goal = Goal(column, sign, least) if is_finite else Goal(below, -1.0)
            if best is not None:
                goal = goal._replace(
                    level=least - _SETTLED * (abs(least) + self.simplex.sizes[column])
                )
            vertex = self.simplex.minimise(self.outer.linear_goal(goal), context)
            if vertex is None or (v := vertex.v) is None or not v[below] > 0:
                break
            ratio = sign * v[above] / v[below]
            if not math.isfinite(ratio):
                break
            if best is None or ratio < least:
                best = v.copy()
                best[column] = sign * ratio
            if goal.level is not None and not ratio < goal.level:
                return goal, vertex, best, min(ratio, least) if step else ratio
            least = ratio
        return goal, vertex, best, least


def _most(box: Box, column: int, sign: float) -> float:
    """The most that `sign * v[column]` can be."""
    return sign * float((box.upper if sign > 0 else box.lower)[column])


def _is_tighter(new: Box, old: Box, column: int) -> bool:
    gains = (_most(old, column, sign) > _most(new, column, sign) for sign in (1.0, -1.0))
    return new.is_empty or any(gains)
