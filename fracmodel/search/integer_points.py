"""HiGHS's own integer search on the linear relaxation, as a source of points to check."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from fracmodel.certify.tree import Cutoff, ProofNode, Propagation
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.product import Product
from fracmodel.search.heuristics import Incumbent
from fracmodel.search.linear import LinearRelaxation
from fracmodel.search.subproblem import Subproblem

# The whole relaxation is first searched after this much work, and then at each such multiple.
_FIRST, _GROWTH = 400.0, 5.0
# The same for the relaxation with a cover fixed, which is smaller.
_FIRST_COVER, _COVER_GROWTH = 60.0, 1.2
_NODES, _TIME_SHARE, _DINKELBACH_STEPS = 300, 0.25, 10


class IntegerSearch:
    """Runs on a schedule of the tree's work."""

    def __init__(self, linear: LinearRelaxation, incumbent: Incumbent) -> None:
        self._linear, self._incumbent = linear, incumbent
        self._next, self._next_cover, self._cover = _FIRST, _FIRST_COVER, self._find_cover()

    def visit(
        self, node: Subproblem, v: Array, work: float, cutoff: Callable[[], float], context: Context
    ) -> None:
        """Search if that is due. v is the point of the node's relaxation."""
        before = self._linear.work
        if self._cover.size and work > self._next_cover:
            box, cover = self._linear.outer.propagator.root(), self._cover
            box.lower[cover] = box.upper[cover] = np.rint(v[cover])
            self._search(box, node, cutoff, context)
            self._next_cover = _COVER_GROWTH * work + 5 * (self._linear.work - before)
        elif work > self._next:
            self._search(self._linear.outer.propagator.root(), node, cutoff, context)
            self._next = _GROWTH * (work + self._linear.work - before)

    def _find_cover(self) -> Array:
        """Integers that make each of their products linear once fixed (Berthold and Gleixner)."""
        graph = self._incumbent.graph
        pairs = [node.inputs for _, node in graph.nodes_of(Product)]
        cover, integers = [], set(graph.integers.tolist())
        while counts := Counter(column for pair in pairs for column in pair if column in integers):
            cover.append(chosen := counts.most_common(1)[0][0])
            pairs = [pair for pair in pairs if chosen not in pair]
        return np.array(cover if 2 * len(cover) <= len(integers) else [], int)

    def _search(
        self, box: Box, node: Subproblem, cutoff: Callable[[], float], context: Context
    ) -> None:
        """For a ratio, each search is one of Dinkelbach's steps."""
        linear, incumbent = self._linear, self._incumbent
        starts = {key: start for key, start in node.starts.items() if key == "points"}
        trial = Subproblem(linear.outer, box, ProofNode(), 1, starts)
        linear.start_at(trial, None)
        for _ in range(_DINKELBACH_STEPS):
            trial.deduce(Cutoff(cutoff()))
            trial.deduce(Propagation())
            if trial.box.is_empty or not context.seconds_left:
                return
            v = linear.integer_point(trial, _NODES, context.share(_TIME_SHARE))
            if v is None or not (incumbent.offer(v) | incumbent.descend(v, context)):
                return
