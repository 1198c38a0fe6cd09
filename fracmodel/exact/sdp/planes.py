"""Branch and bound over the semidefinite relaxation in homogeneous coordinates, cut by planes.

It needs no bounds on the variables, and sees rays and poles. It takes only continuous quadratics.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.certify.rlt import Leaf, TreeProof
from fracmodel.certify.sign import SignProof
from fracmodel.certify.state import SolveState
from fracmodel.conic import interface
from fracmodel.exact.sdp import cuts, relaxation, simplex
from fracmodel.exact.sdp.heuristics import FAR, PrimalHeuristics
from fracmodel.exact.sdp.relaxation import Relaxed, SolverAccuracy
from fracmodel.exact.sdp.search import PlaneNode, search, work_of
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import ConeProgram
from fracmodel.linalg.rank_one import factor
from fracmodel.local.nlp import LocalNLP
from fracmodel.presolve.program.homogenisation import homogenised
from fracmodel.presolve.program.lifted import Region

# The first accuracy for each kind of solver, and the factor by which a second one differs.
_INTERIOR_POINT, _FIRST_ORDER = SolverAccuracy(1e-9, 1e-8), SolverAccuracy(1e-6, 1e-5)
_SECOND_ACCURACY = 100.0
# A region that is still open after this many cuts for each coordinate is endless, not too wide.
_CUTS_A_COORDINATE = 4
# Rounds of adding violated products before the first cut. After it, the cuts bring their own.
_ROUNDS = 10
# What a node spends on points and on its proof, in the units of `work_of`.
_SEARCH_WORK = 15.0


@dataclass(eq=False, kw_only=True)
class _PlaneNode(PlaneNode):
    """A region, the best proof that covers it, and its relaxation's matrix if a cut may help."""

    region: Region
    leaf: Leaf
    Z: Array | None = None


class PlaneTree:
    """One search of a balanced program. `positive` is as for `TreeProof`."""

    def __init__(self, state: SolveState, positive: SignProof | None) -> None:
        self.state, self.positive = state, positive
        program, context = state.program, state.context
        self.program, self.context = program, context
        self.nlp = LocalNLP(program, context=context)
        self.homogenisation = homogenised(program, positive is not None, context)
        self.lifted = self.homogenisation.lifted
        self.heuristics = PrimalHeuristics(program, self.nlp, self.homogenisation, self.state)
        region = cuts.whole(self.lifted)
        self._choose_accuracy(relaxation.blocks(self.lifted.relaxation(region)).sum(axis=1).max())
        self.nodes = [_PlaneNode(region=region, leaf=Leaf(region, np.zeros(0), -math.inf))]
        self.work = 0.0
        self.node_work = _SEARCH_WORK + work_of(self.lifted.forms.nnz, self.lifted.order)

    @property
    def bound(self) -> float:
        """The cost that the search has reached."""
        return min(node.bound for node in self.nodes)

    def run(self, nodes: int) -> bool:
        """Bound this many more nodes, and say whether there were as many."""
        self.nodes, searched = search(self.nodes, self, self.context, math.inf, nodes)
        self.state.note = searched.note
        return searched.count >= nodes

    def proof(self, multipliers: Array | None = None) -> TreeProof:
        """What the nodes prove together."""
        leaves = tuple(dict.fromkeys(node.leaf for node in self.nodes))
        return TreeProof(leaves, self.positive, multipliers)

    def suffices(self, bound: float) -> bool:
        return self.state.converged or self.state.suffices(bound)

    def progress(self, bound: float) -> tuple[float, float]:
        return self.state.progress(bound)

    def branch(self, node: _PlaneNode) -> list[_PlaneNode]:
        if node.Z is None or len(node.region.branches) >= _CUTS_A_COORDINATE * self.lifted.order:
            return []
        self._choose_accuracy(self.lifted.order)  # a plane joins the blocks
        halves = cuts.branch(self.lifted, node.region, node.Z)
        return [replace(node, region=half, Z=None, relaxed=False) for half in halves]

    def relax(self, node: _PlaneNode) -> None:
        if len(node.region.branches):
            self._bound(node, 0)
        else:
            self._relax_root(node)
        node.nbytes = PlaneNode.nbytes + 8 * (self.lifted.order**2 + 3 * node.leaf.y.size)

    def _choose_accuracy(self, order: int) -> None:
        is_first_order = interface.solver_for(order, self.context) == "SCS"
        self.accuracy = _FIRST_ORDER if is_first_order else _INTERIOR_POINT

    def _relax_root(self, root: _PlaneNode) -> None:
        context, state = self.context, self.state
        if found := simplex.best_vertex(self.lifted):
            self.heuristics.from_columns(found[0][:, None])
            self._prove(root, found[1])
        self._bound(root, _ROUNDS)
        if (state.best is None or state.bound == -math.inf) and not (
            state.converged or context.exhausted
        ):
            self.heuristics.multistart()
        self.heuristics.towards_limits()

    def _bound(self, node: _PlaneNode, rounds: int) -> None:
        """Solve a node's relaxation, and again with violated products or another accuracy."""
        accuracy = self.accuracy
        while not (self.context.exhausted or self._suffices(node.leaf.ratio)):
            form = self.lifted.relaxation(node.region)
            relaxed = relaxation.relax(form, self.context, accuracy)
            self.work += self.node_work
            if isinstance(relaxed, Relaxed):
                self._use(node, form, relaxed)
                Z: Array | None = relaxed.Z
                retry = self._better_accuracy(node, relaxed, accuracy)
            else:
                Z, retry = self._use_failure(node, form, relaxed), replace(accuracy, margin=0.0)
            if self._suffices(node.leaf.ratio):
                break
            if (
                rounds
                and Z is not None
                and (more := cuts.separate_cuts(self.lifted, node.region, Z))
            ):
                node.region, rounds = more, rounds - 1
                self.state.record()
            elif retry is not None and accuracy is self.accuracy:
                accuracy = retry
            else:
                break

    def _use(self, node: _PlaneNode, form: ConeProgram, relaxed: Relaxed) -> None:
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

    def _use_failure(self, node: _PlaneNode, form: ConeProgram, status: str) -> Array | None:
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
        self, node: _PlaneNode, relaxed: Relaxed, accuracy: SolverAccuracy
    ) -> SolverAccuracy | None:
        """Another accuracy, if the solver and not the relaxation keeps the gap open."""
        loss = accuracy.margin * np.trace(relaxed.Z)
        if node.leaf.ratio < relaxed.ratio - _SECOND_ACCURACY * loss:
            return replace(accuracy, margin=accuracy.margin * _SECOND_ACCURACY)
        if self._suffices(relaxed.ratio + 2 * loss):
            return SolverAccuracy(
                accuracy.tolerance / _SECOND_ACCURACY, accuracy.margin / _SECOND_ACCURACY
            )
        return None

    def _certify(self, node: _PlaneNode, form: ConeProgram, relaxed: Relaxed) -> None:
        """Prove what the duals allow, helped by the best point if it may be the node's optimum."""
        z = self._best_point()
        highest = relaxed.ratio + self.accuracy.margin * _SECOND_ACCURACY * np.trace(relaxed.Z)
        if z is not None and (
            self.lifted.ratio(z) > highest or (node.region.branches @ z < 0).any()
        ):
            z = None
        self._prove(node, Leaf(node.region, *relaxation.best_bound(form, relaxed, z)))

    def _prove_empty(self, node: _PlaneNode, form: ConeProgram) -> bool:
        if (y := relaxation.emptiness(form, self.context, self.accuracy)) is not None:
            self._prove(node, Leaf(node.region, y, math.inf))
        return y is not None

    def _prove(self, node: _PlaneNode, leaf: Leaf) -> None:
        if leaf.ratio > node.leaf.ratio:
            node.leaf, node.bound = leaf, self.homogenisation.cost(leaf.ratio)
            if not len(node.region.branches):
                self.state.update_bound(self.proof())
            else:  # now, so that no check is left for when the time is up
                leaf.checked(self.lifted, self.context)

    def _best_point(self) -> Array | None:
        best = self.state.best
        return None if best is None else self.homogenisation.coordinates(best.x)

    def _suffices(self, ratio: float) -> bool:
        return self.state.suffices(self.homogenisation.cost(ratio))
