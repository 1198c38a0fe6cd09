"""Bound the feasible set, look for points, and cut what stays open, lowest bound first."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.certify.rlt import Leaf, TreeProof
from fracmodel.certify.sign import SignProof
from fracmodel.certify.state import SolveState
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import ConeProgram
from fracmodel.linalg.rank_one import factor
from fracmodel.reductions.homogenisation import homogenised
from fracmodel.reductions.lifted import Region
from fracmodel.solvers.conic import cuts, interface, relaxation, simplex
from fracmodel.solvers.conic.relaxation import Relaxed, SolverAccuracy
from fracmodel.solvers.local.heuristics import FAR, PrimalHeuristics
from fracmodel.solvers.local.nlp import LocalNLP

# The first effort for each kind of solver, and the factor by which a second one differs.
_INTERIOR_POINT, _FIRST_ORDER = SolverAccuracy(1e-9, 1e-8), SolverAccuracy(1e-6, 1e-5)
_SECOND_ACCURACY = 100.0
# Without `max_iters`, cutting stops after this many relaxations, or fewer as their cost grows with
# the cube of the order beyond `_SMALL_ORDER`.
_RELAXATIONS, _SMALL_ORDER = 120, 16
# A region that is still open after this many cuts for each coordinate is endless, not too wide.
_CUTS_A_COORDINATE = 4
# Rounds of adding violated products before the first cut. After it, the cuts bring their own.
_ROUNDS = 10


def run(state: SolveState, positive: SignProof | None = None) -> None:
    """Solve a balanced program with no conic parts. `positive` is as for `TreeProof`."""
    state.note = "The relaxation left a gap; a larger `max_iters` lets it cut further."
    tree, program = _Tree(state, positive), state.program
    tree.run()
    if (best := state.best) is not None and not state.sign_only:
        duals = tree.nlp.duals(best.x)
        state.update_incumbent(best.x, duals)
        bottom = program.denominator(best.x) ** (0.5 if program.root_denominator else 1.0)
        tree.offer_proof(duals * bottom / abs(program.scale))


@dataclass(eq=False)
class _Node:
    """A region, the best proof that covers it, and its relaxation's matrix if a cut may help."""

    region: Region
    leaf: Leaf
    Z: Array | None = None


class _Tree:
    def __init__(self, state: SolveState, positive: SignProof | None) -> None:
        self.state, self.positive = state, positive
        program, context = state.program, state.context
        equalities = sum(len(block) for block in program.constraints if block.equality)
        interface.require_fits(program.size + 1 - equalities, context)
        self.program, self.context, self.nlp = program, context, LocalNLP(program)
        self.homogenisation = homogenised(program, positive is not None, context)
        self.lifted = self.homogenisation.lifted
        self.heuristics = PrimalHeuristics(program, self.nlp, self.homogenisation, self.state)
        is_first_order = interface.solver_for(self.lifted.order, context) == "SCS"
        self.accuracy = _FIRST_ORDER if is_first_order else _INTERIOR_POINT
        region = cuts.whole(self.lifted)
        self.nodes = [_Node(region, Leaf(region, np.zeros(0), -math.inf))]

    def run(self) -> None:
        context, state, root = self.context, self.state, self.nodes[0]
        if not context.exhausted and (found := simplex.best_vertex(self.lifted)):
            self.heuristics.from_columns(found[0][:, None])
            self._prove(root, found[1])
            state.record()
        if state.best is None and 0 < context.seconds_left < math.inf:  # have a point in hand
            self.heuristics.from_columns(np.eye(self.lifted.order)[:, -1:])
        self._bound(root, _ROUNDS)
        if (state.best is None or state.bound == -math.inf) and not (
            state.converged or context.exhausted
        ):
            self.heuristics.multistart()
        self.heuristics.towards_limits()
        self._cut()

    def _cut(self) -> None:
        """Halve the region with the lowest bound, for as long as the budget allows."""
        context, state = self.context, self.state
        affordable = _RELAXATIONS * min(1.0, (_SMALL_ORDER / self.lifted.order) ** 3)
        budget = context.options.max_iters or len(context.history) + affordable
        while not (state.converged or context.exhausted) and len(context.history) < budget:
            node = min(self.nodes, key=lambda node: node.leaf.ratio)
            if (
                node.Z is None
                or len(node.region.branches) >= _CUTS_A_COORDINATE * self.lifted.order
            ):
                break
            children = cuts.branch(self.lifted, node.region, node.Z)
            self.nodes.remove(node)
            self.nodes += [_Node(half, node.leaf) for half in children]
            for child in self.nodes[-2:]:
                self._bound(child, 0)

    def _bound(self, node: _Node, rounds: int) -> None:
        """Solve a node's relaxation, and again with violated products or with another effort."""
        accuracy = self.accuracy
        while not (self.context.exhausted or self._suffices(node.leaf.ratio)):
            form = self.lifted.relaxation(node.region)
            relaxed = relaxation.relax(form, self.context, accuracy)
            if isinstance(relaxed, Relaxed):
                self._use(node, form, relaxed)
                Z: Array | None = relaxed.Z
                retry = self._better_accuracy(node, relaxed, accuracy)
            else:
                Z, retry = self._use_failure(node, form, relaxed), replace(accuracy, margin=0.0)
            self.state.record()
            if (
                rounds
                and Z is not None
                and (more := cuts.separate_cuts(self.lifted, node.region, Z))
            ):
                node.region, rounds = more, rounds - 1
            elif retry is not None and accuracy is self.accuracy:
                accuracy = retry
            else:
                break

    def _use(self, node: _Node, form: ConeProgram, relaxed: Relaxed) -> None:
        """Take points from Z until one meets the bound, which then sharpens the proof."""
        Z = relaxed.Z
        self.heuristics.from_columns(Z[:, -1:])
        self._certify(node, form, relaxed)
        if not self._suffices(node.leaf.ratio):
            best = self.state.best
            (
                self.heuristics.at_random
                if len(node.region.branches)
                else self.heuristics.round_and_polish
            )(Z)
            if self.state.best is not best:
                self._certify(node, form, relaxed)
        node.Z = None
        if Z[-1, -1] * FAR**2 <= np.trace(Z):
            self.heuristics.remember_directions(Z)
            if not self._suffices(node.leaf.ratio):
                self._prove_empty(node, form)
        elif len(Z) > 1:
            node.Z = Z

    def _use_failure(self, node: _Node, form: ConeProgram, status: str) -> Array | None:
        """Prove the region empty, or else find a matrix along which the relaxation is unbounded."""
        if (self.state.best is None or status != "unbounded") and self._prove_empty(node, form):
            return None
        z = self._best_point()
        ratio = 0.0 if z is None else self.lifted.ratio(z)
        top = form.top - (ratio - abs(ratio)) * form.bottom
        found = relaxation.steepest(form, top, self.context, replace(self.accuracy, margin=0.0))
        if not isinstance(found, Relaxed) or np.trace(found.Z) < 0.5:  # it is 1 or 0
            return None
        self.heuristics.remember_directions(found.Z)
        self.heuristics.from_columns(np.hstack([factor(found.Z), found.Z[:, -1:]]))
        return found.Z

    def _better_accuracy(
        self, node: _Node, relaxed: Relaxed, accuracy: SolverAccuracy
    ) -> SolverAccuracy | None:
        """Another effort, if the solver's accuracy and not the relaxation keeps the gap open."""
        loss = accuracy.margin * np.trace(relaxed.Z)
        if node.leaf.ratio < relaxed.ratio - _SECOND_ACCURACY * loss:
            return replace(accuracy, margin=accuracy.margin * _SECOND_ACCURACY)
        if self._suffices(relaxed.ratio + 2 * loss):
            return SolverAccuracy(
                accuracy.tolerance / _SECOND_ACCURACY, accuracy.margin / _SECOND_ACCURACY
            )
        return None

    def _certify(self, node: _Node, form: ConeProgram, relaxed: Relaxed) -> None:
        """Prove what the duals allow, helped by the best point if it may be the node's optimum."""
        z = self._best_point()
        highest = relaxed.ratio + self.accuracy.margin * _SECOND_ACCURACY * np.trace(relaxed.Z)
        if z is not None and (
            self.lifted.ratio(z) > highest or (node.region.branches @ z < 0).any()
        ):
            z = None
        self._prove(node, Leaf(node.region, *relaxation.best_bound(form, relaxed, z)))

    def _prove_empty(self, node: _Node, form: ConeProgram) -> bool:
        if (y := relaxation.emptiness(form, self.context, self.accuracy)) is not None:
            self._prove(node, Leaf(node.region, y, math.inf))
        return y is not None

    def _prove(self, node: _Node, leaf: Leaf) -> None:
        if leaf.ratio > node.leaf.ratio:
            node.leaf = leaf
            self.offer_proof(np.zeros(self.program.row_count))

    def offer_proof(self, multipliers: Array) -> None:
        """Offer the proof that the nodes make together."""
        leaves = tuple(dict.fromkeys(node.leaf for node in self.nodes))
        self.state.update_bound(TreeProof(leaves, self.positive, multipliers))

    def _best_point(self) -> Array | None:
        best = self.state.best
        return None if best is None else self.homogenisation.coordinates(best.x)

    def _suffices(self, ratio: float) -> bool:
        return self.state.suffices(self.homogenisation.cost(ratio))
