"""Solve a balanced ratio of quadratics that is not convex, by Shor's relaxation and cutting planes.

The root is often exact, and needs no bounds on the variables. Under `auto` the cutting goes on only
while it pays, and the search on the graph takes over what is left.
"""

from __future__ import annotations

import hashlib
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.sign import SignProof
from fracmodel.certify.state import SolveState
from fracmodel.conic import interface
from fracmodel.exact.sdp.planes import PlaneTree
from fracmodel.linalg.arrays import ROUNDING
from fracmodel.local.nlp import LocalNLP
from fracmodel.model.context import Context
from fracmodel.model.errors import BackendError
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.rows import Rows
from fracmodel.model.tolerances import loose
from fracmodel.presolve.program.homogenisation import signed_root

# The gap is looked at after this much work, in the units of `work_of`, and then at each doubling.
# Cutting stops once the gap has not halved since the last look, or at the most work.
FIRST_REVIEW, MOST_WORK = 300.0, 60_000.0
# Each turn adds this share to the tree's nodes.
_TURN = 0.25
# Unless the backend is named, a larger order takes too long. Between these two, boxes with their
# triangle inequalities do better on a set that has only linear inequalities.
_LARGEST_ORDER, _BOXES_WIN = 500, range(16, 130)
# With at most this many products for each variable, McCormick's inequalities are far cheaper.
_SPARSE = 2


def unsuited(program: Program, context: Context) -> str | None:
    """Why the search on the graph should have the program instead, or None."""
    rows = Rows(program)
    order = program.size + 1 - int((rows.equality & rows.is_linear).sum())
    try:
        signed_root(program)
        interface.require_fits(order, context)
    except BackendError as error:
        return str(error)
    if context.options.backend == "sdp":
        return None
    if any(_says_boolean(q) for index, q in rows.curved.items() if rows.equality[index]):
        return "it has booleans."
    is_box = np.isfinite(rows.upper - rows.lower).all() and not (rows.curved or rows.equality.any())
    if context.prefers_search or order > _LARGEST_ORDER or (is_box and order in _BOXES_WIN):
        return "it is better searched by boxes."
    return "it has few products." if _is_sparse(program) else None


def _says_boolean(q: Quadratic) -> bool:
    """Whether q is a multiple of z**2 - z."""
    sums = q.matrix.absolute.dot(np.ones(q.f.size))
    is_alone = q.c == 0 and np.count_nonzero(q.f) == np.count_nonzero(sums) == 1
    return bool(is_alone and np.array_equal(q.matrix.diagonal(), -q.f))


def _is_sparse(program: Program) -> bool:
    if program.size <= 2 * _SPARSE + 1 or program.complex_pairs is not None:
        return False
    pattern = sum(abs(q.matrix.toarray()) for q in program.forms if not q.matrix.is_zero)
    return bool(sp.triu(sp.coo_array(np.atleast_2d(pattern)), 1).nnz <= _SPARSE * program.size)


def _has_bounded_phases(program: Program) -> bool:
    """Whether a definite row, or a definite cost, bounds the complex variables.

    The search on the graph then closes in a tenth of the time, as it divides the forms' factors.
    """
    if program.complex_pairs is None or program.size >= _BOXES_WIN.stop:
        return False
    forms, own = list(Rows(program).curved.values()), np.ix_(*[program.complex_pairs.ravel()] * 2)
    matrices = [q.matrix.toarray()[own] for q in forms]
    if program.denominator.matrix.is_zero:
        sign = -program.scale if program.maximize else program.scale
        matrices.append(sign * program.numerator.matrix.toarray()[own])
    return any(np.linalg.eigvalsh(A)[0] > ROUNDING * abs(A).sum() for A in matrices)


class CuttingPlanes:
    """One tree of planes, which starts with its root. `positive` is as for `TreeProof`."""

    def __init__(self, state: SolveState, positive: SignProof | None = None) -> None:
        self.state, self._nodes, self._is_open = state, 0, True
        self._tree, state.backend = PlaneTree(state, positive), "sdp"
        self._review, self._gap = FIRST_REVIEW, math.nan
        self._kept = self._resume()
        self.run(0.0)
        if state.context.options.backend == "auto" and self._is_open and not state.converged:
            self._is_open = not _has_bounded_phases(state.program)

    def run(self, work: float = math.inf) -> None:
        """Cut until the gap closes or stalls, or the tree has done this much work in all."""
        state, tree = self.state, self._tree
        while self._is_open and not (state.converged or state.context.exhausted):
            if self._nodes and (tree.work >= work or self._has_stalled()):
                break
            self._nodes += (turn := 1 + int(_TURN * self._nodes))
            self._is_open = tree.run(turn)
            if tree.bound > state.bound:
                state.update_bound(tree.proof())
        self._kept[:] = [(tree.nodes, state.best)] if state.context.exhausted else []
        self._report_multipliers()

    def _resume(self) -> list[Any]:
        """Take the nodes and the point with which a limit ended the last solve of these data.

        Returns the list in which the next solve will look for ours.
        """
        state, context = self.state, self.state.context
        if context.listener is None:  # a side problem
            return []
        lifted, digest = self._tree.lifted, hashlib.sha256()
        forms, rows = sp.csr_array(lifted.forms), (lifted.linear_rows, *lifted.soc_rows)
        for part in (lifted.top, lifted.bottom, forms.data, forms.indices, forms.indptr, *rows):
            digest.update(part.tobytes())
        key = "planes", digest.hexdigest(), lifted.unit, self._tree.homogenisation.cost(1.0)
        kept: list[Any] = context.cache.cached(key, list)
        for nodes, best in kept if context.options.warm_start else ():
            context.say("resume", f"with {len(nodes)} nodes")
            self._tree.nodes = nodes
            if best is not None and best.x.size == state.program.size:
                state.update_incumbent(best.x)
        return kept

    def _report_multipliers(self) -> None:
        """Give an optimum its duals, and the certificate the multipliers that they stand for."""
        state, program, best = self.state, self.state.program, self.state.best
        if (
            best is None
            or state.sign_only
            or not state.is_near(best, state.bound, loose(state.tol))
        ):
            return
        duals = LocalNLP(program).duals(best.x) if best.duals is None else best.duals
        state.update_incumbent(best.x, duals)
        denominator = program.denominator(best.x) ** (0.5 if program.root_denominator else 1.0)
        state.update_bound(self._tree.proof(duals * denominator / abs(program.scale)))

    def _has_stalled(self) -> bool:
        state, work = self.state, self._tree.work
        is_named = state.context.options.backend == "sdp"
        if work < self._review or (is_named and state.context.is_limited):
            return False
        gap, before = state.cost - state.bound, self._gap
        self._review, self._gap = 2 * work, gap
        if is_stalled := gap > (0.9 if is_named else 0.5) * before or gap == before:
            why = (
                "the gap had stopped closing" if gap < math.inf else "it found no bound or no point"
            )
            state.note = f"The search stopped after {state.context.steps} nodes, as {why}."
        return is_stalled or work >= MOST_WORK
