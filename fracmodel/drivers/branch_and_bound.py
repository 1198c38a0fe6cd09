"""Solve a balanced program that is not convex, by the trees that suit it.

Which relaxation closes a gap soonest cannot be told from the data. So the trees take turns, share
their points, and get work in inverse proportion to the square of their gaps.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from fracmodel.certify.sign import SignProof
from fracmodel.certify.state import SolveState
from fracmodel.core.errors import BackendError, NotConvexError, SolverError
from fracmodel.core.rows import Rows
from fracmodel.core.tolerances import loose
from fracmodel.drivers import first_answers
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.envelope import Strength
from fracmodel.reductions.intervals import boolean_rows
from fracmodel.solvers.local.nlp import LocalNLP
from fracmodel.solvers.tree import planes
from fracmodel.solvers.tree.boxes import BoxTree
from fracmodel.solvers.tree.planes import PlaneTree

# Without a limit from the user, the search ends after this much work, in the units of `work_of`.
# On a set that is not bounded, or once a small gap stalls, more than the second seldom helps.
WORK, _ENDLESS_WORK = 60_000.0, 1_000.0
# With more products than this for each factor, McCormick's inequalities alone are hopeless.
_DENSE = 6
# Each turn adds this share to a tree's nodes.
_TURN = 0.25

_NO_BOUNDS = (
    "Some variables have no bounds, so the search cannot end. Give a lower and an upper bound to "
    "every variable that is an integer or is in a term that is not convex."
)

Tree = BoxTree | PlaneTree


def run(state: SolveState) -> None:
    """Search until the gap closes or a limit is reached."""
    Race(state).finish()


class Race:
    """The trees of one program, which starts with its first root. `positive` is `TreeProof`'s."""

    def __init__(self, state: SolveState, positive: SignProof | None = None) -> None:
        self.state, self._has_boxes = state, False
        self._counts: dict[Tree, int] = {}
        self._running: list[Tree] = []
        self._last_gain = math.inf, 0.0  # the gap when it last halved, and the work until then
        first_answers.run(state)
        state.backend = "sdp" if _suits_planes(state) else "tree"
        if state.backend == "sdp" and not self._is_over:
            self._enter([tree := PlaneTree(state, positive)])
            self._turn(tree, 1)
        self._report_multipliers()

    def run(self, work: float) -> None:
        """Give turns until the gap closes, or the trees have done this much work in all."""
        state, counts = self.state, self._counts
        if not (self._has_boxes or self._is_over):
            self._has_boxes = True
            self._enter(_box_trees(state, two_sided=False))
        while self._running and not self._is_over:
            is_hopeless = self._is_endless and (state.bound == -math.inf or work < math.inf)
            most = min(work, _ENDLESS_WORK) if is_hopeless else work
            spent = sum(tree.work for tree in counts)
            if (left := most - spent) <= 0 or self._has_stalled(spent):
                break
            tree = min(self._running, key=self._handicap)
            affordable = left * counts[tree] / max(tree.work, 1.0) if counts[tree] else 0.0
            self._turn(tree, 1 + int(min(_TURN * counts[tree], affordable)))
            if isinstance(tree, BoxTree) and tree.needs_two_sides:
                self._bound_both_sides()
        self._report_multipliers()

    def finish(self) -> None:
        """Run to the user's limits, or without any to the default budget."""
        state = self.state
        self.run(math.inf if state.context.is_limited else WORK)
        if self._is_over:
            return
        if not self._counts:
            first_answers.persist(state)
        elif self._is_endless:
            state.note = _NO_BOUNDS
            first_answers.along_rays(state)
            if state.best is None and state.pole is None:
                raise SolverError(
                    f"found no feasible point, and no proof that there is none. {_NO_BOUNDS}"
                )

    @property
    def _is_over(self) -> bool:
        return self.state.converged or self.state.context.exhausted

    @property
    def _is_endless(self) -> bool:
        return any(isinstance(tree, BoxTree) and not tree.is_bounded for tree in self._counts)

    def _has_stalled(self, spent: float) -> bool:
        """Whether a gap near the solver's accuracy has not halved while the work doubled."""
        state = self.state
        if (gap := state.cost - state.bound) <= self._last_gain[0] / 2:
            self._last_gain = gap, spent
        if state.best is None or state.context.is_limited:
            return False
        is_near = state.is_near(state.best, state.bound, loose(state.tol))
        return is_near and spent > 2 * self._last_gain[1] + _ENDLESS_WORK

    def _enter(self, trees: list[Tree]) -> None:
        self._running += trees
        self._counts |= dict.fromkeys(trees, 0)

    def _bound_both_sides(self) -> None:
        if self.state.program.conic_sides[1] is not None:
            raise NotConvexError("the numerator's sign turns the denominator's curvature round")
        self._running = [tree for tree in self._running if isinstance(tree, PlaneTree)]
        self._enter(_box_trees(self.state, two_sided=True))

    def _handicap(self, tree: Tree) -> tuple[float, float]:
        """A tree's work, times the square of its gap against the best."""
        gap, least = self.state.cost - tree.bound, self.state.cost - self.state.bound
        ratio = min(gap / least, 1e3) if self._counts[tree] and 0 < least < math.inf else 1.0
        work = tree.work + tree.node_work
        return work * ratio**2, work

    def _turn(self, tree: Tree, nodes: int) -> None:
        state = self.state
        self._counts[tree] += nodes
        if not tree.run(nodes):
            self._running.remove(tree)
        unknown = np.zeros(state.program.row_count)
        if tree.bound > state.bound and state.update_bound(tree.proof(unknown)):
            is_sdp = isinstance(tree, PlaneTree) or state.context.options.backend == "sdp"
            state.backend = "sdp" if is_sdp else "tree"

    def _report_multipliers(self) -> None:
        """Give the best point its duals, and the certificate the multipliers they stand for."""
        state, program, best = self.state, self.state.program, self.state.best
        if best is None or state.sign_only or program.features or not self._counts:
            return
        if not state.is_near(best, state.bound, loose(state.tol)):  # only an optimum reports any
            return
        duals: Array = LocalNLP(program).duals(best.x) if best.duals is None else best.duals
        state.update_incumbent(best.x, duals)
        bottom = program.denominator(best.x) ** (0.5 if program.root_denominator else 1.0)
        tree = max(self._counts, key=lambda tree: tree.bound)
        state.update_bound(tree.proof(duals * bottom / abs(program.scale)))


def _suits_planes(state: SolveState) -> bool:
    program, context = state.program, state.context
    if program.features or context.options.backend == "tree":
        return False
    rows = Rows(program)
    return not boolean_rows(rows) and planes.suits(program, rows, context)


def _box_trees(state: SolveState, two_sided: bool) -> list[Tree]:
    """The trees of boxes that fit, and are worth their nodes."""
    trees: list[Tree] = []
    with suppress(BackendError):
        trees.append(weak := BoxTree(state, two_sided, Strength.MCCORMICK))
        if factors := weak.envelope.factors.size:
            trees.append(BoxTree(state, two_sided, Strength.SHOR))
            return trees[weak.envelope.first.size > _DENSE * factors :]
    return trees
