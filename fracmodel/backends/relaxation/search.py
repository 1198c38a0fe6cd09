"""Bound the feasible set, look for points, and cut what stays open, lowest bound first."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.backends import conic
from fracmodel.backends.relaxation import bounding, extraction, limits, tightening
from fracmodel.backends.relaxation.bounding import Effort, Relaxed
from fracmodel.backends.relaxation.lifting import lift
from fracmodel.core.context import Context
from fracmodel.core.matrices import Array
from fracmodel.core.program import Program
from fracmodel.core.result import Outcome
from fracmodel.numerics.conic_form import ConeProgram, pack
from fracmodel.numerics.local import Landscape, Point
from fracmodel.numerics.rank_one import factor
from fracmodel.proof.products import Leaf, Region, TreeProof
from fracmodel.proof.tally import Tally

# The first effort for each kind of solver, and the factor by which a second one differs.
_INTERIOR_POINT, _FIRST_ORDER = Effort(1e-9, 1e-8), Effort(1e-6, 1e-5)
_SECOND_EFFORT = 100.0
# Without `max_iters`, cutting stops after this many relaxations, or fewer as their cost grows with
# the cube of the order beyond `_SMALL_ORDER`.
_RELAXATIONS, _SMALL_ORDER = 120, 16
# Rounds of adding violated products, before any cut and after.
_ROUNDS_WHOLE, _ROUNDS_CUT = 10, 1
# Local descents from the most promising candidates, before any cut and after.
_DESCENTS_WHOLE, _DESCENTS_CUT = 8, 1
# Descent costs the cube of the number of variables a step, and beyond this is left out.
_LARGEST_DESCENT = 300
# A point with entries this large in balanced units may be on its way to infinity.
_FAR = 1e3


def solve(
    program: Program, context: Context, *, sign_only: bool = False, positive: bool = False
) -> Outcome:
    """Solve a balanced program with no conic parts. `positive` is as for `lift`."""
    equalities = sum(len(block) for block in program.constraints if block.equality)
    conic.require_fits(program.size + 1 - equalities, context)
    return _Search(program, context, sign_only, positive).run()


@dataclass(eq=False)
class _Node:
    """A region, the best proof that covers it, and its relaxation's matrix if a cut may help."""

    region: Region
    leaf: Leaf
    Z: Array | None = None


class _Search:
    def __init__(self, program: Program, context: Context, sign_only: bool, positive: bool) -> None:
        self.program, self.context, self.rng = program, context, context.rng()
        self.landscape = Landscape(program)
        self.setting = lift(program, self.landscape.rows, positive)
        self.lifted = lifted = self.setting.lifted
        self.tally = Tally(self.setting.reading, context, "sdp", sign_only)
        is_first_order = conic.solver_for(lifted.order, context) == "SCS"
        self.effort = _FIRST_ORDER if is_first_order else _INTERIOR_POINT
        region = tightening.whole(lifted)
        self.nodes = [_Node(region, Leaf(region, np.zeros(0), -math.inf))]
        self.directions: list[Array] = []
        self.nearest: Point | None = None

    def run(self) -> Outcome:
        context, tally = self.context, self.tally
        affordable = _RELAXATIONS * min(1.0, (_SMALL_ORDER / self.lifted.order) ** 3)
        budget = context.options.max_iters or len(context.history) + affordable
        self._bound(self.nodes[0])
        if tally.best is None and not tally.settled:
            starts = self.rng.standard_normal((self.program.size + 1, _DESCENTS_WHOLE))
            self._explore(starts, _DESCENTS_WHOLE)
        if final := self._at_a_limit():
            return final
        while not (tally.settled or context.exhausted) and len(context.history) < budget:
            node = min(self.nodes, key=lambda node: node.leaf.ratio)
            if node.Z is None:
                break
            children = [
                _Node(half, node.leaf)
                for half in tightening.halves(self.lifted, node.region, node.Z)
            ]
            self.nodes = [other for other in self.nodes if other is not node] + children
            for child in children:
                self._bound(child)
        if (best := tally.best) is not None and best.duals is None and tally.settled:
            tally.best = replace(best, duals=self.landscape.duals(best.x))
        return tally.outcome("The relaxation left a gap. A larger `max_iters` lets it cut further.")

    def _bound(self, node: _Node) -> None:
        """Solve a node's relaxation, adding products while they are violated."""
        is_whole = not len(node.region.cuts)
        effort, retried = self.effort, False
        rounds = _ROUNDS_WHOLE if is_whole else _ROUNDS_CUT
        while not (self.context.exhausted or self._is_done(node)):
            form = self.lifted.relaxation(node.region)
            relaxed = bounding.relax(form, self.context, effort)
            if isinstance(relaxed, Relaxed):
                self._use(node, form, relaxed)
                Z, retry = relaxed.Z, self._better_effort(node, relaxed, effort)
            else:
                Z, retry = self._use_failure(node, form, relaxed), replace(effort, margin=0.0)
            self.tally.record()
            tighter = (
                None
                if Z is None or rounds <= 1
                else tightening.tightened(self.lifted, node.region, Z)
            )
            if tighter is not None:
                node.region, rounds = tighter, rounds - 1
            elif retry is not None and not retried:
                effort, retried = retry, True
            else:
                break

    def _use(self, node: _Node, form: ConeProgram, relaxed: Relaxed) -> None:
        """Take points from Z until one meets the bound, which then sharpens the proof."""
        frame, is_whole = self.setting.frame, not len(node.region.cuts)
        Z = frame @ relaxed.Z @ frame.T
        self._explore(Z[:, -1:], 1)
        self._certify(node, form, relaxed)
        if not self._is_done(node):
            best = self.tally.best
            if is_whole:
                lines = np.zeros((len(self.lifted.lines), len(Z)))
                lines[:, self.setting.kept] = self.lifted.lines
                forms = list(self.landscape.rows.curved.values())
                self._explore(
                    extraction.candidates(Z, self.program, forms, lines, self.rng), _DESCENTS_WHOLE
                )
            else:
                self._explore(extraction.samples(Z, _DESCENTS_CUT, self.rng), _DESCENTS_CUT)
            if self.tally.best is not best:
                self._certify(node, form, relaxed)
        is_finite = relaxed.Z[-1, -1] * _FAR**2 > np.trace(relaxed.Z)
        node.Z = relaxed.Z if is_finite and self.lifted.order > 1 else None
        if not is_finite:
            self.directions += list(factor(Z[:-1, :-1]).T)

    def _use_failure(self, node: _Node, form: ConeProgram, status: str) -> Array | None:
        """Prove the region empty, or else find a matrix along which the relaxation is unbounded."""
        context, effort = self.context, self.effort
        if status != "unbounded" and (y := bounding.emptiness(form, context, effort)) is not None:
            self._prove(node, Leaf(node.region, y, math.inf))
        if status == "infeasible" or node.leaf.ratio == math.inf:
            return None
        z = self._best_point()
        below = 0.0 if z is None else self._ratio(z) - abs(self._ratio(z))
        found = bounding.steepest(
            form, form.top - below * form.bottom, context, replace(effort, margin=0.0)
        )
        if not isinstance(found, Relaxed) or np.trace(found.Z) < 0.5:  # it is 1 or 0
            return None
        Z = self.setting.frame @ found.Z @ self.setting.frame.T
        self.directions += list(factor(Z[:-1, :-1]).T)
        self._explore(np.hstack([factor(Z), Z[:, -1:]]), _DESCENTS_CUT)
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
        z = self._best_point()
        if z is not None:
            slack = self.effort.margin * _SECOND_EFFORT * np.trace(relaxed.Z)
            z = (
                z
                if self._ratio(z) <= relaxed.ratio + slack and (node.region.cuts @ z >= 0).all()
                else None
            )
        ratio, y = bounding.best_bound(form, relaxed, z)
        self._prove(node, Leaf(node.region, y, ratio))

    def _prove(self, node: _Node, leaf: Leaf) -> None:
        if leaf.ratio > node.leaf.ratio:
            node.leaf = leaf
            leaves = tuple(dict.fromkeys(other.leaf for other in self.nodes))
            self.tally.cases = [TreeProof(self.lifted, leaves, self.setting.ceiling)]

    def _explore(self, columns: Array, descents: int) -> None:
        """Make each column (x, t) feasible, and descend from the best, or else from the first."""
        finite = abs(columns[-1]) * _FAR**2 > abs(columns).max(axis=0)
        starts = (columns[:-1, finite] / columns[-1, finite]).T
        points = [(self.landscape.point(x), x) for x in starts if self.context.seconds_left]
        points.sort(key=lambda pair: math.inf if pair[0] is None else pair[0].cost)
        improve = (
            self.landscape.descend
            if self.program.size <= _LARGEST_DESCENT
            else self.landscape.settle
        )
        for point, start in points[:descents]:
            self._offer(point)
            if self.context.seconds_left:
                self._offer(improve(start if point is None else point.x))

    def _offer(self, point: Point | None) -> None:
        self.tally.offer(point)
        if point is not None and (
            self.nearest is None or abs(point.x).max() < abs(self.nearest.x).max()
        ):
            self.nearest = point

    def _at_a_limit(self) -> Outcome | None:
        """The outcome, if the optimum is at infinity or the cost falls without limit."""
        tally, best, start = self.tally, self.tally.best, self.nearest
        if best is None or start is None or tally.sign_only:
            return None
        is_far = abs(best.x).max() > _FAR
        if tally.settled and not is_far:
            return None
        if tally.bound == -math.inf and limits.falls_to_a_pole(self.program, self.landscape, start):
            return tally.unbounded()
        guesses = [side * d for d in self.directions[:_DESCENTS_WHOLE] for side in (1, -1)]
        for guess in [best.x] * int(is_far) + guesses:
            limit, direction = limits.along_ray(self.program, self.landscape, start.x, guess) or (
                math.inf,
                guess,
            )
            if limit == -math.inf:
                return tally.unbounded()
            if limit < best.cost and tally.is_near(limit, tally.bound, best.noise, tally.tol):
                if near := self.landscape.point(start.x + _FAR**2 * direction):
                    return tally.unattained(near, limit)
        return None

    def _best_point(self) -> Array | None:
        best = self.tally.best
        return None if best is None else self.setting.coordinates(best.x)

    def _ratio(self, z: Array) -> float:
        point = pack(np.outer(z, z))
        return float(self.lifted.top @ point / (self.lifted.bottom @ point))

    def _suffices(self, ratio: float) -> bool:
        level = min(ratio * self.lifted.unit, self.setting.ceiling)
        return self.tally.suffices(self.setting.reading.cost(level))

    def _is_done(self, node: _Node) -> bool:
        return self._suffices(node.leaf.ratio)
