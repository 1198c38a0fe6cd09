"""When to bound a box to the second order, and to seek bounds for variables that have none.

Around a smooth minimum, a linear relaxation leaves a cluster of boxes open at every scale (Du and
Kearfott, 1994). With few variables, a `Subdivision` closes them all in one step.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fracmodel.certify.level_set import LevelSet
from fracmodel.certify.subdivision import (
    MOST_DIMENSIONS,
    Pieces,
    Subdivision,
    has_models,
    with_first_rows,
)
from fracmodel.certify.tree import Propagation
from fracmodel.linalg.arrays import Array
from fracmodel.local.duals import kkt_multipliers
from fracmodel.model.context import Context
from fracmodel.model.graph import Graph
from fracmodel.search.heuristics import Incumbent
from fracmodel.search.linear import LinearRelaxation
from fracmodel.search.subproblem import Subproblem

# Milliseconds for a round, for each block in it, for each piece, and for each entry of its models.
_ROUND_WORK, _BLOCK_WORK, _PIECE_WORK, _ENTRY_WORK = 1.0, 0.25, 4e-3, 3e-5
# One attempt may take this much work, or as much as this many pieces if that is more.
_ATTEMPT_WORK, _ATTEMPT_PIECES = 300.0, 3000
# It may take this many times more while a round keeps less than the second share of its pieces, and
# as many times less while a round keeps more than the third.
_PATIENCE, _THINNING, _STALLED = 5.0, 0.65, 0.95
# A local solve starts from an infeasible centre at this many pieces, and at each such multiple.
_FIRST_DESCENT, _DESCENT_GROWTH = 32, 4
# Attempts that leave their box open may take the work of those that close it, and this share of
# the search's other work.
_FAILURE_SHARE = 0.5
# A piece that is still open after this many rounds for each variable lies at a pole or a kink.
_MOST_ROUNDS = 30
# The first radius of a level set is this many times the best point. Each failure multiplies it so.
_RADIUS_GROWTH = 16.0
_FARTHEST = 1e12


class SecondOrder:
    """Spends freely on boxes that it closes, and sparingly on those that it does not."""

    def __init__(
        self, linear: LinearRelaxation, graph: Graph, incumbent: Incumbent, sizes: Array
    ) -> None:
        self._linear, self._incumbent, self._sizes = linear, incumbent, sizes
        self._graph = graph = with_first_rows(linear.outer, len(graph.rows))
        self._variables = np.flatnonzero(graph.needed[: graph.size])
        self.work, self._wasted, self._radius = 0.0, 0.0, _RADIUS_GROWTH
        self._multipliers = math.inf, np.zeros(len(graph.rows))
        G, _, equality = graph.matrix
        self._most_open = MOST_DIMENSIONS + np.count_nonzero(
            equality & (abs(G[:, graph.size :]).sum(axis=1) == 0)
        )

    @classmethod
    def recognise(
        cls, linear: LinearRelaxation, graph: Graph, incumbent: Incumbent, sizes: Array
    ) -> SecondOrder | None:
        """For a graph, as it is before lifting, with models and few continuous variables."""
        count = np.count_nonzero((graph.needed & ~graph.is_discrete)[: graph.size])
        if graph.cones or not 0 < count <= MOST_DIMENSIONS + graph.matrix[2].sum():
            return None
        return cls(linear, graph, incumbent, sizes) if has_models(graph) else None

    def tighten(self, node: Subproblem, work: float, context: Context) -> bool:
        """Shrink a box, if the search's `work` allows. Returns whether a better point was found."""
        box, (column, sign, _) = node.box, self._linear.target
        if self._wasted > _FAILURE_SHARE * (work - self.work) or self._incumbent.best is None:
            return False
        is_open = box.widths[self._variables] > 0
        if (
            self._graph.is_integer[self._variables[is_open]].any()
            or is_open.sum() > self._most_open
        ):
            return False
        if not math.isfinite((box.upper if sign > 0 else box.lower)[column]):
            return False
        before, best = self.work, self._incumbent.best
        if np.isinf(box.widths[self._variables]).any():
            self._find_level_set(node, context)
        if not node.box.is_empty:
            self._subdivide(node, context)
        if node.box.is_empty:
            self._wasted -= self.work - before
        elif self._incumbent.best is best:
            self._wasted += self.work - before
        return self._incumbent.best is not best

    def _subdivide(self, node: Subproblem, context: Context) -> None:
        (column, sign, _), y = self._linear.target, self._best_multipliers()
        self.work += _ROUND_WORK
        if (pieces := Pieces.of(self._graph, node.box, column, sign, y)) is None:
            return
        cutoff = float(node.box.upper[self._graph.objective])
        rounds = self._refine(pieces, context, cutoff)
        pieces.shrink(box := node.box.copy())
        node.record(Subdivision(column, sign, y, rounds), box)
        self._linear.enclose(node)

    def _find_level_set(self, node: Subproblem, context: Context) -> None:
        best, (column, sign, _) = self._incumbent.best, self._linear.target
        assert best is not None
        variables = self._variables[np.isinf(node.box.widths[self._variables])]
        radii = self._radius * np.maximum(abs(best.v[variables]), self._sizes[variables])
        step = LevelSet(column, sign, len(self._graph.rows), variables, radii, 0)
        self.work += _ROUND_WORK
        for pieces in step.faces(node.outer, node.box):
            if pieces is not None:
                step = replace(step, rounds=max(step.rounds, self._refine(pieces, context)))
            if pieces is None or pieces.count:
                self._radius = _RADIUS_GROWTH * (self._radius if self._radius < _FARTHEST else 1)
                return
        (box := node.box.copy()).intersect(variables, -radii, radii)
        node.record(step, box)
        node.deduce(Propagation())

    def _refine(self, pieces: Pieces, context: Context, cutoff: float = -math.inf) -> int:
        """Run rounds until no piece is left, the work is spent, or a point beats the cutoff."""
        each, rounds, next_descent = _PIECE_WORK + _ENTRY_WORK * pieces.entries, 0, _FIRST_DESCENT
        start, limit, survival = self.work, max(_ATTEMPT_WORK, _ATTEMPT_PIECES * each), 0.0
        while pieces.count and rounds < _MOST_ROUNDS * pieces.free.size and context.seconds_left:
            work = self.work - start + 2 * pieces.count * each
            if work > limit * _PATIENCE ** ((survival < _THINNING) - (survival > _STALLED)):
                break
            count, rounds = pieces.refine(), rounds + 1
            survival = pieces.count / count
            self.work += _ROUND_WORK + _BLOCK_WORK * len(self._graph.schedule) + count * each
            if is_due := pieces.count >= next_descent:
                next_descent = _DESCENT_GROWTH * pieces.count
            if pieces.count and self._finds_a_point(pieces, cutoff, is_due, context):
                break
        return rounds

    def _finds_a_point(self, pieces: Pieces, cutoff: float, is_due: bool, context: Context) -> bool:
        """Whether the best centre leads below the cutoff. Rounds are in vain until then."""
        graph, incumbent = self._graph, self._incumbent
        if incumbent.best is None or cutoff == -math.inf:
            return False
        x = incumbent.best.v[: graph.size].copy()
        x[self._variables] = pieces.best[self._variables]
        if graph.evaluate(x)[graph.objective] < cutoff and (incumbent.offer(x) or is_due):
            incumbent.descend(x, context)
        return incumbent.cost < cutoff

    def _best_multipliers(self) -> Array:
        """Those of the best point, for the target in place of the cost."""
        incumbent, (cost, y) = self._incumbent, self._multipliers
        if incumbent.best is not None and incumbent.cost < cost and y.size:
            x = incumbent.best.v[: self._graph.size]
            found = kkt_multipliers(incumbent.smooth, x, self._sizes)
            v = self._graph.evaluate(x)
            slope = math.prod(block.derivatives(v)[0] for block in self._linear.target.chain)
            y = 0 * y if found is None or not 0 < abs(slope) < math.inf else found / abs(slope)
            self._multipliers = incumbent.cost, y
        return y
