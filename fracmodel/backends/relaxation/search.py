"""Bound the feasible set, look for points, and cut what stays open, lowest bound first."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.backends import conic
from fracmodel.backends.relaxation import bounding, simplex, tightening
from fracmodel.backends.relaxation.bounding import Effort, Relaxed
from fracmodel.backends.relaxation.explorer import FAR, Explorer
from fracmodel.backends.relaxation.lifting import lift
from fracmodel.core.context import Context
from fracmodel.core.matrices import Array
from fracmodel.core.program import Program
from fracmodel.core.result import Outcome
from fracmodel.numerics.conic_form import ConeProgram
from fracmodel.numerics.local import Landscape
from fracmodel.numerics.rank_one import factor
from fracmodel.proof.products import Leaf, Region, TreeProof
from fracmodel.proof.tally import Tally

# The first effort for each kind of solver, and the factor by which a second one differs.
_INTERIOR_POINT, _FIRST_ORDER = Effort(1e-9, 1e-8), Effort(1e-6, 1e-5)
_SECOND_EFFORT = 100.0
# Without `max_iters`, cutting stops after this many relaxations, or fewer as their cost grows with
# the cube of the order beyond `_SMALL_ORDER`.
_RELAXATIONS, _SMALL_ORDER = 120, 16
# A region that is still open after this many cuts for each coordinate is endless, not too wide.
_CUTS_A_COORDINATE = 4
# Rounds of adding violated products before the first cut. After it, the cuts bring their own.
_ROUNDS = 10


def solve(program: Program, context: Context, *, positive: bool = False) -> Outcome:
    """Solve a balanced program with no conic parts. `positive` is as for `lift`."""
    search = _Search(program, context, sign_only=False, positive=positive)
    search.run()
    tally = search.tally
    if (best := tally.best) is not None:
        duals = search.landscape.duals(best.x) if best.duals is None else best.duals
        tally.best = replace(best, duals=duals)
        tally.cases = [search.proof(best.x)] if tally.cases else []
    return tally.outcome("The relaxation left a gap; a larger `max_iters` lets it cut further.")


def find_sign(program: Program, context: Context) -> Tally:
    """Search only until the sign of the least cost is known."""
    search = _Search(program, context, sign_only=True, positive=False)
    search.run()
    return search.tally


@dataclass(eq=False)
class _Node:
    """A region, the best proof that covers it, and its relaxation's matrix if a cut may help."""

    region: Region
    leaf: Leaf
    Z: Array | None = None


class _Search:
    def __init__(self, program: Program, context: Context, sign_only: bool, positive: bool) -> None:
        equalities = sum(len(block) for block in program.constraints if block.equality)
        conic.require_fits(program.size + 1 - equalities, context)
        self.program, self.context, self.landscape = program, context, Landscape(program)
        self.setting = lift(program, self.landscape.rows, positive)
        self.lifted = self.setting.lifted
        self.tally = Tally(self.setting.reading, context, "sdp", sign_only)
        self.explorer = Explorer(program, self.landscape, self.setting, self.tally)
        is_first_order = conic.solver_for(self.lifted.order, context) == "SCS"
        self.effort = _FIRST_ORDER if is_first_order else _INTERIOR_POINT
        region = tightening.whole(self.lifted)
        self.nodes = [_Node(region, Leaf(region, np.zeros(0), -math.inf))]

    def run(self) -> None:
        context, tally, root = self.context, self.tally, self.nodes[0]
        if not context.exhausted and (found := simplex.best_vertex(self.lifted)):
            self.explorer.from_columns(found[0][:, None])
            self._prove(root, found[1])
            tally.record()
        if tally.best is None and 0 < context.seconds_left < math.inf:  # have a point in hand
            self.explorer.from_columns(np.eye(self.lifted.order)[:, -1:])
        self._bound(root, _ROUNDS)
        if (tally.best is None or tally.bound == -math.inf) and not (
            tally.settled or context.exhausted
        ):
            self.explorer.blindly()
        self.explorer.towards_limits()
        self._cut()

    def _cut(self) -> None:
        """Halve the region with the lowest bound, for as long as the budget allows."""
        context, tally = self.context, self.tally
        affordable = _RELAXATIONS * min(1.0, (_SMALL_ORDER / self.lifted.order) ** 3)
        budget = context.options.max_iters or len(context.history) + affordable
        while not (tally.settled or context.exhausted) and len(context.history) < budget:
            node = min(self.nodes, key=lambda node: node.leaf.ratio)
            if node.Z is None or len(node.region.cuts) >= _CUTS_A_COORDINATE * self.lifted.order:
                break
            halves = tightening.halves(self.lifted, node.region, node.Z)
            self.nodes.remove(node)
            self.nodes += [_Node(half, node.leaf) for half in halves]
            for child in self.nodes[-2:]:
                self._bound(child, 0)

    def _bound(self, node: _Node, rounds: int) -> None:
        """Solve a node's relaxation, and again with violated products or with another effort."""
        effort = self.effort
        while not (self.context.exhausted or self._suffices(node.leaf.ratio)):
            form = self.lifted.relaxation(node.region)
            relaxed = bounding.relax(form, self.context, effort)
            if isinstance(relaxed, Relaxed):
                self._use(node, form, relaxed)
                Z: Array | None = relaxed.Z
                retry = self._better_effort(node, relaxed, effort)
            else:
                Z, retry = self._use_failure(node, form, relaxed), replace(effort, margin=0.0)
            self.tally.record()
            if (
                rounds
                and Z is not None
                and (more := tightening.tightened(self.lifted, node.region, Z))
            ):
                node.region, rounds = more, rounds - 1
            elif retry is not None and effort is self.effort:
                effort = retry
            else:
                break

    def _use(self, node: _Node, form: ConeProgram, relaxed: Relaxed) -> None:
        """Take points from Z until one meets the bound, which then sharpens the proof."""
        Z = relaxed.Z
        self.explorer.from_columns(Z[:, -1:])
        self._certify(node, form, relaxed)
        if not self._suffices(node.leaf.ratio):
            best = self.tally.best
            (self.explorer.at_random if len(node.region.cuts) else self.explorer.thoroughly)(Z)
            if self.tally.best is not best:
                self._certify(node, form, relaxed)
        node.Z = None
        if Z[-1, -1] * FAR**2 <= np.trace(Z):
            self.explorer.remember_directions(Z)
            if not self._suffices(node.leaf.ratio):
                self._prove_empty(node, form)
        elif len(Z) > 1:
            node.Z = Z

    def _use_failure(self, node: _Node, form: ConeProgram, status: str) -> Array | None:
        """Prove the region empty, or else find a matrix along which the relaxation is unbounded."""
        if (self.tally.best is None or status != "unbounded") and self._prove_empty(node, form):
            return None
        z = self._best_point()
        ratio = 0.0 if z is None else self.lifted.ratio(z)
        top = form.top - (ratio - abs(ratio)) * form.bottom
        found = bounding.steepest(form, top, self.context, replace(self.effort, margin=0.0))
        if not isinstance(found, Relaxed) or np.trace(found.Z) < 0.5:  # it is 1 or 0
            return None
        self.explorer.remember_directions(found.Z)
        self.explorer.from_columns(np.hstack([factor(found.Z), found.Z[:, -1:]]))
        return found.Z

    def _better_effort(self, node: _Node, relaxed: Relaxed, effort: Effort) -> Effort | None:
        """Another effort, if the solver's accuracy and not the relaxation keeps the gap open."""
        loss = effort.margin * np.trace(relaxed.Z)
        if node.leaf.ratio < relaxed.ratio - _SECOND_EFFORT * loss:
            return replace(effort, margin=effort.margin * _SECOND_EFFORT)
        if self._suffices(relaxed.ratio + 2 * loss):
            return Effort(effort.accuracy / _SECOND_EFFORT, effort.margin / _SECOND_EFFORT)
        return None

    def _certify(self, node: _Node, form: ConeProgram, relaxed: Relaxed) -> None:
        """Prove what the duals allow, helped by the best point if it may be the node's optimum."""
        z = self._best_point()
        highest = relaxed.ratio + self.effort.margin * _SECOND_EFFORT * np.trace(relaxed.Z)
        if z is not None and (self.lifted.ratio(z) > highest or (node.region.cuts @ z < 0).any()):
            z = None
        self._prove(node, Leaf(node.region, *bounding.best_bound(form, relaxed, z)))

    def _prove_empty(self, node: _Node, form: ConeProgram) -> bool:
        if (y := bounding.emptiness(form, self.context, self.effort)) is not None:
            self._prove(node, Leaf(node.region, y, math.inf))
        return y is not None

    def _prove(self, node: _Node, leaf: Leaf) -> None:
        if leaf.ratio > node.leaf.ratio:
            node.leaf = leaf
            self.tally.cases = [self.proof()]

    def proof(self, anchor: Array | None = None) -> TreeProof:
        """The proof that the nodes make together."""
        leaves = tuple(dict.fromkeys(node.leaf for node in self.nodes))
        return TreeProof(self.lifted, leaves, self.setting.ceiling, self.program, anchor)

    def _best_point(self) -> Array | None:
        best = self.tally.best
        return None if best is None else self.setting.coordinates(best.x)

    def _suffices(self, ratio: float) -> bool:
        level = min(ratio * self.lifted.unit, self.setting.ceiling)
        return self.tally.suffices(self.setting.reading.cost(level))
