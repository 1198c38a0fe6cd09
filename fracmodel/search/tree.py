"""Branch and bound (Land and Doig, 1960): select, propagate, relax, look for points, branch.

The search can be left and resumed at any time. Its open boxes always cover what may be better than
the cutoff, and `proof` is always a valid tree. That holds wherever Ctrl-C strikes: a box is added
to its new place before it leaves the old, and a box that is searched twice does no harm.
"""

from __future__ import annotations

import heapq
import math
from functools import partial

import numpy as np

from fracmodel.certify.graph_points import typical_sizes
from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.certify.tree import Cutoff, Enclosure, ProofNode, Propagation, child_box
from fracmodel.certify.verdict import allowed_gap
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.graph import Graph
from fracmodel.presolve.graph.lifting import lifted
from fracmodel.presolve.graph.normalisation import normalised
from fracmodel.search.branching import Branching
from fracmodel.search.heuristics import Incumbent
from fracmodel.search.integer_points import IntegerSearch
from fracmodel.search.limits import StoppingRules
from fracmodel.search.linear import LinearRelaxation
from fracmodel.search.relaxations import relaxation_for
from fracmodel.search.second_order import SecondOrder
from fracmodel.search.subproblem import Estimate, Split, Subproblem

# The cutoff lies this share of the allowed gap below the best cost. The rest is for rounding.
_CUTOFF = 0.9
# Bounds are tightened at the root while a round closes this share of the gap, up to so many rounds,
# each of at most so much work.
_WORTH_TIGHTENING, _TIGHTENING_ROUNDS, _TIGHTENING_WORK = 0.1, 8, 300.0
# Below the root, a node is relaxed up to so many times while its factors lose this share of their
# lengths. After the first time, so many factors are tightened.
_TURNS, _WORTH_A_TURN, _TIGHTENED = 4, 0.08, 5
# Local solves may take this share of the relaxations' work, beyond the first number.
_FREE_WORK, _LOCAL_SHARE = 10.0, 0.15
# With more columns than this, a local solve comes before the first relaxation.
_LARGE = 2000
# Random starts in a round at the root, while there is no point.
_STARTS = 3
# A local solve is due whenever the count of nodes has grown by this factor.
_LOCAL_GROWTH = 2.0
# A way to a pole is sought at this count of nodes, and at each of its powers.
_FIRST_POLE = 3
# A box is bounded to the second order at most so many times running. Near a pole, points improve
# for ever.
_SUBDIVISIONS = 8
# The search dives into a child whose bound is within this share of the gap from the least.
_DIVE = 0.25

_PROPAGATION = Propagation()


class Search:
    """One tree. With a `ceiling`, it ends at the first point that costs less, or when none can.

    With a `start`, it searches that box, by linear programs over that subproblem's rows.
    """

    def __init__(
        self,
        graph: Graph,
        seed: int = 0,
        ceiling: float = math.inf,
        start: Subproblem | None = None,
    ) -> None:
        fixed, self.scale_free = (graph, []) if start else normalised(graph)
        self.outer = outer = start.outer if start else OuterApproximation(lifted(fixed))
        box = start.box if start else outer.propagator.root()
        self.sizes = typical_sizes(outer.graph, box)
        self.incumbent = Incumbent(graph, fixed, box, self.sizes, self.scale_free)
        self._linear = LinearRelaxation(outer, box, self.sizes)
        self._relaxation = self._linear if start else relaxation_for(self._linear, box)
        recognised = self._linear, fixed, self.incumbent, self.sizes
        is_plain = not start and self._relaxation is self._linear
        self._second_order = SecondOrder.recognise(*recognised) if is_plain else None
        self._branching = Branching(outer, box, self.sizes)
        self._proof, self.nodes, self.nbytes = [ProofNode()], 0, 0
        self._open: list[tuple[float, int, Subproblem]] = []
        self._next: Subproblem | None = Subproblem(outer, box, self._proof[0])
        self._ceiling, self._least_cutoff, self._least_stuck = ceiling, math.inf, math.inf
        self._integer_search = IntegerSearch(self._linear, self.incumbent)
        self._next_local = 1.0
        self._next_pole, self.is_unbounded = _FIRST_POLE, False
        self._rng = np.random.default_rng(seed)

    @property
    def bound(self) -> float:
        """The least cost that is proved."""
        least = min(self._least_cutoff, self._least_stuck)
        least = min(least, self._open[0][0]) if self._open else least
        return least if self._next is None else min(least, self._next.bound)

    @property
    def work(self) -> float:
        """See `Relaxation`."""
        own = 0.0 if self._relaxation is self._linear else self._relaxation.work
        own += self._second_order.work if self._second_order else 0.0
        return self._linear.work + own + self.incumbent.work + 0.4 * self.nodes

    @property
    def open_count(self) -> int:
        """The number of boxes that wait."""
        return len(self._open) + (self._next is not None)

    def proof(self) -> tuple[ProofNode, ...]:
        """The tree as it stands."""
        return tuple(ProofNode(n.steps[:], n.column, n.value, n.children) for n in self._proof)

    def run(self, context: Context, limits: StoppingRules) -> None:
        """Go on until the gap closes, or a limit is reached."""
        while (node := self._select(context)) is not None and not limits.is_reached(self):
            self._propagate(node, context)
            estimate = (self._relax_again if node.depth else self._relax_root)(node, context)
            self._subdivide(node, context)
            self.nodes += 1
            context.steps += 1
            self._branch(node, estimate, context)
            limits.report(self)
            self._look_for_a_pole(context)
        if node is not None and not self.nodes and self.incumbent.best is None:
            self._descend_at_random(context)  # an exact method may have spent every iteration
        limits.report(self, is_last=True)

    def _descend_at_random(self, context: Context) -> bool:
        starts = (self.incumbent.random_point(self._rng) for _ in range(_STARTS))
        return any(self.incumbent.descend(x, context) for x in starts if context.seconds_left)

    def cutoff(self, context: Context) -> float:
        """The cost above which no point is worth finding."""
        if (best := self.incumbent.best) is None or self._ceiling < math.inf:
            return self._ceiling
        return best.cost - _CUTOFF * allowed_gap(best, context.options)

    def can_close(self, context: Context) -> bool:
        """Whether the cutoffs that were used so far lie within the gap that is now allowed."""
        best = self.incumbent.best
        return best is None or best.cost - self._least_cutoff <= allowed_gap(best, context.options)

    def _select(self, context: Context) -> Subproblem | None:
        """The child that is being dived into, or else the box of least bound."""
        cutoff = self.cutoff(context)
        if self.is_unbounded or self.incumbent.cost < self._ceiling < math.inf:
            return None
        if self._next is None and self._open and self._open[0][0] < cutoff:
            self._next = self._open[0][2]
            heapq.heappop(self._open)
        return self._next

    def _propagate(self, node: Subproblem, context: Context) -> None:
        cutoff = self.cutoff(context)
        if cutoff < node.box.upper[self.outer.graph.objective]:
            self._least_cutoff = min(self._least_cutoff, cutoff)
            node.deduce(Cutoff(cutoff))
        node.deduce(_PROPAGATION)

    def _relax(self, node: Subproblem, context: Context) -> Estimate | None:
        if node.box.is_empty:
            return None
        estimate = self._relaxation.relax(node, context)
        if node.box.is_empty or estimate is not None:
            self._branching.learn(
                node,
                self.cutoff(context) if node.box.is_empty or estimate is None else estimate.cost,
            )
        if not node.box.is_empty and self._look_for_points(node, estimate, context):
            self._propagate(node, context)
        return estimate

    def _relax_again(self, node: Subproblem, context: Context) -> Estimate | None:
        """Relax and, while the box keeps shrinking, relax again before it is divided."""
        factors = self._branching.factors
        for turn in range(_TURNS):
            before = node.box
            estimate = self._relax(node, context)
            if node.box.is_empty or self._relaxation is not self._linear or not factors.size:
                break
            if not turn and estimate is not None and self._branching.is_integral(estimate.v):
                worst = self._branching.worst(node.box, estimate, _TIGHTENED)
                self._linear.tighten(node, worst, _TIGHTENING_WORK, context)
            shares = np.nan_to_num(node.box.widths[factors] / before.widths[factors], nan=1.0)
            if node.box.is_empty or shares.mean() > 1 - _WORTH_A_TURN:
                break
            node.deduce(_PROPAGATION)
        return estimate

    def _relax_root(self, node: Subproblem, context: Context) -> Estimate | None:
        """Relax and tighten in turn, for as long as that pays."""
        graph, estimate = self.outer.graph, None
        columns = np.union1d(self._branching.factors, graph.integers)
        if graph.width > _LARGE and self.incumbent.best is None and not node.box.is_empty:
            self.incumbent.descend(np.clip(0.0, node.box.lower, node.box.upper), context.share(0.5))
        for _ in range(_TIGHTENING_ROUNDS):
            before, best = node.box, self.incumbent.best
            self._linear.start_at(
                node, None if best is None else graph.evaluate(best.v[: graph.size])
            )
            estimate = self._relax(node, context) or estimate
            if node.box.is_empty or not context.seconds_left:
                break
            if estimate is not None and estimate.is_self_contained:
                break
            is_wanted = self.incumbent.best is None and not graph.integers.size
            if is_wanted and self._descend_at_random(context):
                self._propagate(node, context)
            self._subdivide(node, context)
            if node.box.is_empty:
                break
            if self.incumbent.best is not best and self.outer.point_count:
                continue
            is_wide = np.isinf(node.box.widths[columns])
            if self._relaxation is self._linear:
                is_wide |= np.isin(columns, self._branching.factors) & (
                    node.box.widths[columns] > graph.is_integer[columns]
                )
            self._linear.tighten(node, columns[is_wide], _TIGHTENING_WORK, context)
            watched = np.append(columns, graph.objective)
            shares = np.nan_to_num(node.box.widths / before.widths, nan=1.0)[watched]
            if node.box.is_empty or min(shares.mean(), shares[-1]) > 1 - _WORTH_TIGHTENING:
                break
        if not node.box.is_empty:
            self._branching.measure(node.box)
        return estimate

    def _subdivide(self, node: Subproblem, context: Context) -> None:
        """Bound an open box to the second order, and again after each better point."""
        for _ in range(_SUBDIVISIONS):
            if not self._second_order or node.box.is_empty:
                break
            if not self._second_order.tighten(node, self.work, context):
                break
            self._propagate(node, context)

    def _look_for_points(
        self, node: Subproblem, estimate: Estimate | None, context: Context
    ) -> bool:
        """Whether a better point was found."""
        incumbent, before = self.incumbent, self.incumbent.best
        spare = _FREE_WORK + _LOCAL_SHARE * self.work - incumbent.work
        is_due = self.nodes + 1 >= self._next_local
        if is_due:
            self._next_local = _LOCAL_GROWTH * self._next_local
        if estimate is None:
            incumbent.offer(np.nan_to_num((node.box.lower + node.box.upper) / 2))
            if is_due or (before is None and spare > 0):
                incumbent.descend(incumbent.random_point(self._rng), context)
            return incumbent.best is not before
        for x in estimate.points or ():
            incumbent.polish(x, context)
        if estimate.is_self_contained and incumbent.best is not None:
            return incumbent.best is not before
        v = np.minimum(np.maximum(estimate.v, node.box.lower), node.box.upper)
        has_integers = bool(self.outer.graph.integers.size)
        is_integral = self._branching.is_integral(v)
        is_better = (is_integral or is_due) and incumbent.offer(v)
        if is_due or is_better or (has_integers and is_integral and incumbent.is_new(v)):
            incumbent.descend(v, context)
        elif is_integral and spare > 0:
            is_far = self.nodes % 4 == 0 and not has_integers
            incumbent.descend(incumbent.random_point(self._rng) if is_far else v, context)
        if has_integers and (before is None or self.bound > -math.inf):
            self._integer_search.visit(node, v, self.work, partial(self.cutoff, context), context)
        return incumbent.best is not before

    def _look_for_a_pole(self, context: Context) -> None:
        """Now and then, while the bound is far from the best cost."""
        if self.nodes >= self._next_pole or not self.open_count:
            self._next_pole *= _FIRST_POLE
            if self.incumbent.cost - self.bound > abs(self.incumbent.cost):
                self.is_unbounded = self.incumbent.leads_to_a_pole(context)

    def _branch(self, node: Subproblem, estimate: Estimate | None, context: Context) -> None:
        """Replace the node by its children, unless it is empty or cannot be divided."""
        split = None if node.box.is_empty else self._branching.choose(node.box, estimate)
        if split is None and not node.box.is_empty:  # it is as good as a point, so try that
            x = np.clip(0.0, node.box.lower, node.box.upper)
            if self.incumbent.offer(x) or self.incumbent.descend(x, context, nearby=True):
                self._propagate(node, context)
            graph = self.outer.graph  # propagation may stop before it has reached every node
            nodes = graph.size + np.flatnonzero(graph.needed[graph.size :])
            node.deduce(Enclosure(tuple(nodes.tolist())))
        self.nbytes += 200 + sum(step.nbytes for step in node.proof.steps) - self._box_bytes
        if split is None:
            self._least_stuck, self._next = min(self._least_stuck, node.bound), None
            return
        cost = node.bound if estimate is None else estimate.cost
        children = [self._child(node, split, above, cost) for above in (False, True)]
        node.proof.column, node.proof.value = split.column, split.value
        self._proof += [child.proof for child in children]
        places = len(self._proof) - 2, len(self._proof) - 1
        self.nbytes += 2 * self._box_bytes
        least = min(self._open[0][0], node.bound) if self._open else node.bound
        dives = split.at == split.at and not node.bound > least + _DIVE * (
            self.cutoff(context) - least
        )
        chosen = children.pop(split.at > split.value - 0.2) if dives else None
        for child in children:  # of equal bounds the newest goes first
            heapq.heappush(
                self._open, (child.bound, -2 * self.nodes - (child is children[0]), child)
            )
        node.proof.children, self._next = places, chosen

    def _child(self, node: Subproblem, split: Split, above: bool, cost: float) -> Subproblem:
        box = child_box(self.outer, node.box, split.column, split.value, above)
        origin = split, above, cost
        return Subproblem(self.outer, box, ProofNode(), node.depth + 1, node.starts.copy(), origin)

    @property
    def _box_bytes(self) -> int:
        return 600 + 17 * self.outer.graph.width + self.outer.equality.size

    def start_from(self, x: Array, context: Context) -> None:
        """Offer a point, and a local optimum from it. NaN stands for a value that is not known."""
        x = np.where(np.isnan(x), self.incumbent.random_point(self._rng), x)
        self.incumbent.offer(x)
        self.incumbent.descend(x, context)
