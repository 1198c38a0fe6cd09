"""Branch and bound over boxes, for integer variables and for products of bounded variables.

Each node is propagated, bounded, searched for points, shrunk by its multipliers, and divided. One
that gains enough from cuts or from tighter bounds is bounded again before it is divided.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.certify.boxes import BoxLeaf, BoxProof, Cell, Cuts, Deduction, deduce, root_cell
from fracmodel.certify.cover import split
from fracmodel.certify.state import SolveState
from fracmodel.core.conic import CONCAVE, CONVEX
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.propagation import Box
from fracmodel.reductions.balance import size_of
from fracmodel.reductions.envelope import Strength
from fracmodel.reductions.triangles import violated_triangles
from fracmodel.solvers.tree import shor_node
from fracmodel.solvers.tree.box_points import BoxPoints
from fracmodel.solvers.tree.branching import Branching, Division
from fracmodel.solvers.tree.cone_node import BoxSolution, ConeNode, fixed_columns
from fracmodel.solvers.tree.search import Node, search, work_of
from fracmodel.solvers.tree.shor_node import Estimate, ShorNode

# The search for points is thorough at the root, and whenever the count has grown by this factor.
_THOROUGH = 1.5
# A side is measured in its size at the root's solution, down to this share of its terms.
_LEAST_SIZE = 1e-4
# The bottom's lower bound divides a leaf's error. Below this share of its size, a better is sought.
_LOW_BOTTOM = 1e-2
# A deduction is kept in the proof if it takes this share off a side that the search divides.
_PROGRESS = 0.1
# A node is bounded again for as long as each round closes this share of its gap.
_WORTH_A_ROUND = 0.1
# Triangles added in a round, for each row of Shor's matrix.
_TRIANGLES = 10
# A multiplier below this share of the largest marks a cut that is idle.
_IDLE = 1e-4
# Factors are bounded by solves of their own if there are no more than this.
_FEW_FACTORS = 30
# What a step of splitting takes for each column, in the units of `work_of`.
_SPLITTING_WORK = 5e-4
# Repairs pause after this many have failed in a row. Each takes as long as this many nodes.
_PATIENCE, _REPAIR_WORK = 4, 5
# What the check of the cover takes for each branch of each path.
_COVER_SECONDS = 2e-6


@dataclass(eq=False, kw_only=True)
class _BoxNode(Node):
    """Until it is relaxed, a node has what its parent left. `estimate` is the solver's bound."""

    cell: Cell
    leaf: BoxLeaf
    choice: Division | None = None
    again: bool = False
    estimate: float = math.nan
    start: Estimate | None = None

    @property
    def box(self) -> Box:
        return self.cell.box


class BoxTree:
    """One search of a balanced program, with the envelope that these options give."""

    def __init__(self, state: SolveState, two_sided: bool, strength: Strength) -> None:
        self._state, self._context = state, state.context
        self._options = two_sided, strength
        cell = root_cell(state.program, self._context, two_sided, strength)
        self.envelope = envelope = cell.envelope
        self._sizes = np.ones(envelope.size)
        for column, q, rooted in envelope.sides:
            self._sizes[column] = size_of(q) ** (0.5 if rooted else 1.0)
        self._divided = np.union1d(envelope.factors, envelope.integers)
        self._branching = Branching(envelope, self._sizes)
        self._points = BoxPoints(state, envelope, self._sizes, self._branching)
        self._count, self._next_thorough, self._futile = 0, 0.0, 0
        self._nodes = [_BoxNode(cell=cell, leaf=BoxLeaf(()))]
        self.needs_two_sides, self.is_bounded = False, True
        self.work, self.node_work = 0.0, work_of(envelope.nonzeros, envelope.block.size)

    @property
    def bound(self) -> float:
        """The cost that the search has reached."""
        return min(node.bound for node in self._nodes)

    def run(self, nodes: int) -> bool:
        """Bound this many more nodes, and say whether there were as many."""
        self._nodes, searched = search(self._nodes, self, self._context, math.inf, nodes)
        self._state.note = searched.note
        return searched.count >= nodes and not self.needs_two_sides

    def proof(self, multipliers: Array) -> BoxProof:
        """What the nodes prove together."""
        leaves = dict.fromkeys(node.leaf for node in self._nodes)
        return BoxProof(*self._options, tuple(leaves), multipliers)

    def suffices(self, bound: float) -> bool:
        # A bottom with one bound is inflated at will from a ratio of zero up, or deflated below it.
        is_done, side = self._state.suffices(bound), self.envelope.bottom_side
        zero = self.envelope.levels.cost(0.0)
        is_free = bound >= zero if side == CONVEX else side == CONCAVE and self._state.cost < zero
        self.needs_two_sides = is_free and not is_done
        return is_done or is_free

    def progress(self, bound: float) -> tuple[float, float]:
        return self._state.progress(bound)

    def branch(self, node: _BoxNode) -> list[_BoxNode]:
        if node.again:
            return [replace(node, choice=None, relaxed=False)]
        if node.choice is None:
            return []
        sides = split(node.choice.column, node.choice.value)
        children = [replace(node, path=(*node.path, side), relaxed=False) for side in sides]
        node.start = None
        return children

    def relax(self, node: _BoxNode) -> None:
        cut, before = node.choice, node.estimate
        if cut is not None:
            node.cell = node.cell.after(node.path[-1])
        node.choice, node.again = None, False
        self._prove(node, None)
        if not self._is_closed(node):
            if not self._count and node.cell.steps == node.path:
                self._enclose(node)
            if node.cell.sign:
                self._search(node, math.nan if cut else before)
            else:
                node.choice = Division(self.envelope.top, 0.0, 0.0)
            if cut is not None:
                self._branching.learn(cut, node.path[-1].above, node.estimate - before)
        if self._is_closed(node):
            node.start = None
        duals = 0 if node.leaf.y is None else node.leaf.y.size
        held = 2 * (self.envelope.size + len(node.cell.steps)) + 3 * duals
        node.nbytes = Node.nbytes + 8 * held
        node.check_seconds = _COVER_SECONDS * len(node.path)

    def _enclose(self, node: _BoxNode) -> None:
        """Seek the bounds that the root lacks on its factors, and a better one on its bottom."""
        bottom = self.envelope.bottom
        self.is_bounded = self._has_bounds(node, self.envelope.factors)
        if node.box.lower[bottom] < _LOW_BOTTOM * self._sizes[bottom]:
            self._tighten(node, self._cone(node), bottom, 1.0)

    def _has_bounds(self, node: _BoxNode, columns: Array) -> bool:
        """Whether these columns have bounds, after a solve for each that is missing."""
        for column in columns.tolist():
            for sign in (1.0, -1.0):
                if np.isinf((node.box.lower if sign > 0 else node.box.upper)[column]):
                    self._tighten(node, self._cone(node, self._cutoff()), column, sign)
            if not node.box.is_empty and np.isinf(node.box.widths[column]):
                return False
        return True

    def _search(self, node: _BoxNode, last_round: float) -> None:
        self._count += 1
        solution = None if node.box.is_empty else self._split(node) or self._bound(node)
        v, y = (None, None) if solution is None else (solution.v, solution.y)
        if v is not None and not self._is_closed(node):
            if thorough := self._count >= self._next_thorough:
                self._next_thorough = _THOROUGH * self._count
            self._points.take(node.cell, v, thorough)
        if y is not None and not self._is_closed(node) and self._cutoff() < math.inf:
            self._deduce(node, Deduction(y, 1.0, self._cutoff()))
        if self._count == 1 and not self._is_closed(node):
            self.is_bounded &= self._has_bounds(node, self.envelope.integers)
        if solution is not None and not self._is_closed(node):
            gain, gap = node.estimate - last_round, self._state.cost - last_round
            is_worth = not gain < _WORTH_A_ROUND * (gap if gap < math.inf else abs(last_round))
            node.again = self._strengthen(node, solution, is_worth)
        if not (node.again or self._is_closed(node)):
            node.choice = self._branching.choose(node.box, v, y)

    def _strengthen(self, node: _BoxNode, solution: Estimate, is_worth: bool) -> bool:
        """Whether the node is now fit for another round, by cuts or by a smaller box."""
        envelope, v = self.envelope, solution.v
        if v is None or not self.is_bounded:
            return False
        if envelope.block.size and is_worth and self._separate(node, v, solution.y):
            return True
        is_cheap = envelope.factors.size <= _FEW_FACTORS and not envelope.block.size
        if not (is_worth and is_cheap and not node.path):
            return False
        before = node.cell
        for column in np.setdiff1d(envelope.factors, envelope.integers).tolist():
            for sign in (1.0, -1.0):
                if not self._is_closed(node):
                    self._tighten(node, self._cone(node, self._cutoff()), column, sign)
        return node.cell is not before

    def _separate(self, node: _BoxNode, v: Array, y: Array) -> bool:
        """Replace the triangles that are idle by those that v violates, if there are any."""
        envelope, box = self.envelope, node.box
        free = ~fixed_columns(box, self._sizes) & np.isfinite(box.widths)
        columns = envelope.block[free[envelope.block]]
        X = v[envelope.product(columns[:, None], columns)]
        new = violated_triangles(columns, v[columns], X, box, _TRIANGLES * columns.size)
        if not len(new):
            return False
        own = y[envelope.height :]
        kept = own > _IDLE * own.max(initial=0.0)
        node.cell = node.cell.after(Cuts(np.vstack([node.cell.triangles[kept], new])))
        if node.start is not None:
            y = np.concatenate([y[: envelope.height], own[kept], np.zeros(len(new))])
            node.start = replace(node.start, y=y)
        return True

    def _split(self, node: _BoxNode) -> Estimate | None:
        """Bound the node by splitting, if that suits it and succeeds."""
        state, levels, start = self._state, self.envelope.levels, node.start
        free, node.start = ~fixed_columns(node.box, self._sizes), None
        if state.best is None or not shor_node.suits(node.cell, free, self._context):
            return None
        target = state.cost - state.gap_tolerance(state.best, state.tol) / 2
        target = min(target, 0.0) if state.sign_only else target
        shor = ShorNode(node.cell, free)
        node.start = found = shor.least_ratio(levels.level(target), start, self._context)
        self.work += _SPLITTING_WORK * shor.steps * self.envelope.size
        if found is not None:
            node.estimate = levels.cost(found.least)
            self._prove(node, found.y)
            if self._count == 1 and found.v is not None:
                self._resize(found.v)
        return found

    def _bound(self, node: _BoxNode) -> Estimate | None:
        """Solve the node's cone program and prove what it allows."""
        cone = self._cone(node)
        solution, node.estimate = cone.least_ratio(), math.nan
        self.work += self.node_work
        if not isinstance(solution, str):
            node.estimate = hoped = self.envelope.levels.cost(solution.least)
            wanted = hoped - self._state.tol / 2 * abs(hoped)

            def proves(each: BoxSolution) -> bool:
                self._prove(node, each.y)
                is_near = node.bound >= wanted and not self._state.suffices(hoped)
                return is_near or self._is_closed(node)

            self._use(cone, solution, proves)
            if solution.v is not None:
                if self._count == 1:
                    self._resize(solution.v)
                return solution
        if self._is_closed(node) or (found := cone.emptiness()) is None:
            return None
        self._use(cone, found, lambda each: self._deduce(node, Deduction(each.y)))
        return None

    def _resize(self, v: Array) -> None:
        """Measure the columns that balancing left alone in the sizes that they have at v."""
        envelope, sizes = self.envelope, self._sizes
        sides = [envelope.top, envelope.bottom]
        sizes[sides] = np.maximum(abs(v[sides]), _LEAST_SIZE * sizes[sides])
        sizes[envelope.integers] = np.maximum(abs(v[envelope.integers]), 1.0)
        sizes[envelope.products] = sizes[envelope.first] * sizes[envelope.second]

    def _tighten(self, node: _BoxNode, cone: ConeNode, column: int, sign: float) -> None:
        """Cut a side of the box back to the least `sign * v[column]` of its cone program."""
        if node.box.is_empty or not self._context.seconds_left:
            return
        self.work += self.node_work
        found = cone.least(column, sign)
        solution = cone.emptiness() if found == "infeasible" else found

        def shrinks(each: BoxSolution) -> bool:
            return self._deduce(node, Deduction(each.y, each.weight, cone.cutoff), column)

        if isinstance(solution, BoxSolution):
            self._use(cone, solution, shrinks)

    def _deduce(self, node: _BoxNode, step: Deduction, *also: int) -> bool:
        """Take the step if it shrinks a side that the search divides, or one named in `also`."""
        old, box = node.box, deduce(node.cell, step)
        columns = np.append(self._divided, also).astype(int)
        with np.errstate(invalid="ignore"):
            moved = np.fmax(box.lower - old.lower, old.upper - box.upper)
            shrunk = moved > _PROGRESS * np.minimum(old.widths, self._sizes)
        shrunk[list(also)] = moved[list(also)] > 0
        if not (box.is_empty or (shrunk & ~fixed_columns(old, self._sizes))[columns].any()):
            return False
        node.cell = node.cell.after(step)
        self._prove(node, None)
        return True

    def _prove(self, node: _BoxNode, y: Array | None) -> None:
        leaf, cost = node.cell.leaf(y)
        if cost > node.bound:
            node.leaf, node.bound = leaf, cost

    def _cone(self, node: _BoxNode, cutoff: float = math.inf) -> ConeNode:
        cutoff = cutoff if node.cell.sign else math.inf
        return ConeNode(node.cell, self._sizes, self._context, cutoff)

    def _is_closed(self, node: _BoxNode) -> bool:
        return node.box.is_empty or self._state.suffices(node.bound)

    def _cutoff(self) -> float:
        """A level above which no point is worth finding."""
        state = self._state
        cost = state.cost if not state.sign_only else min(state.cost, abs(state.cost) / 2)
        return self.envelope.levels.level(cost)

    def _use(
        self, cone: ConeNode, solution: BoxSolution, succeeds: Callable[[BoxSolution], bool]
    ) -> None:
        """Try the solver's multipliers, and if their error costs too much, repaired ones."""
        if succeeds(solution) or self._futile > _PATIENCE + math.log2(1 + self._count):
            return
        self.work += _REPAIR_WORK * self.node_work
        better = cone.repaired(solution)
        self._futile = 0 if better is not None and succeeds(better) else self._futile + 1
