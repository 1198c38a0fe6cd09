"""Fix each phase and sign that changes nothing, before a tree would branch on every copy."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fracmodel.certify.state import SolveState
from fracmodel.model.errors import SolverError
from fracmodel.model.program import Program
from fracmodel.model.rows import Rows
from fracmodel.presolve.program.anchors import Anchors
from fracmodel.presolve.program.phase import Symmetries

# Each group costs products with every matrix, so only the largest are tried.
_MOST_GROUPS = 64
# A fixed sign ties its group to the others in a relaxation. Beyond this many variables, a block for
# each group saves more than the signs do.
_BLOCKS_PAY = 24


def run(state: SolveState, search: Callable[[SolveState, bool], None], root_only: bool) -> None:
    """Call `search(state, root_only)` with the anchors fixed, if there are any."""
    program, context = state.program, state.context
    if (anchors := _anchors(program)) is None:
        return search(state, root_only)
    if not (anchors.zero or program.features):
        # A fixed sign is a linear row, whose products enlarge a relaxation that is often tight.
        with suppress(SolverError):
            search(state, True)
        if state.converged or context.exhausted:
            return None
    context.say("route", "phases or signs that change nothing are fixed")
    state.solve_through(anchors, lambda inner: search(inner, root_only))


def _anchors(program: Program) -> Anchors | None:
    """In each group, the variable that the objective weighs most, as it is seldom zero."""
    if any(q.matrix.is_matrix_free for q in program.forms):
        return None
    symmetries, zero, nonneg = Symmetries(program, Rows(program)), [], []
    weights = program.numerator.matrix.absolute.dot(np.ones(program.size))
    sizes = np.bincount(symmetries.labels)
    for label in np.argsort(-sizes, kind="stable")[:_MOST_GROUPS]:
        if not (group := symmetries.labels == label).any():
            break
        if program.complex_pairs is not None and symmetries.ignores_phase(group):
            pairs = program.complex_pairs[group[program.complex_pairs[:, 0]]]
            real, imaginary = pairs[weights[pairs[:, 0]].argmax()].tolist()
            zero.append(imaginary)
            nonneg.append(real)
        elif symmetries.ignores_sign(group):
            nonneg.append(int(np.flatnonzero(group)[weights[group].argmax()]))
    if len(nonneg) > 1 and program.size > _BLOCKS_PAY:
        nonneg = []
    return Anchors(tuple(zero), tuple(nonneg)) if zero or nonneg else None
