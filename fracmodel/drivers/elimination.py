"""Solve under several constraints on the solutions of ill-conditioned equalities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fracmodel.certify.state import SolveState
from fracmodel.core.errors import Declined, DenominatorError
from fracmodel.core.program import Program
from fracmodel.core.rows import Cost, Rows
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.elimination import Elimination, SolvedRows, ill_conditioned_rows


def run(state: SolveState, solve: Callable[[SolveState], None]) -> None:
    """Solve in the free variables, and find the duals of the rows that were eliminated."""
    program, context = state.program, state.context
    if (equalities := ill_conditioned_rows(program, context)) is None:
        raise Declined
    context.say("route", "ill-conditioned equalities are eliminated first")
    inner = state.reduced(reduction := Elimination())
    rewrite = reduction.applied(program, context)
    try:
        solve(inner)
    except DenominatorError as error:
        error.point = None if error.point is None else rewrite.point(error.point)
        raise
    if (best := inner.best) is not None and best.duals is not None:
        x, duals = rewrite.point(best.x), rewrite.duals(best.duals)
        duals[equalities.solved] = _duals(program, equalities, x, duals)
        state.update_incumbent(x, duals, best.conic_duals)
    state.absorb(inner)


def _duals(program: Program, equalities: SolvedRows, x: Array, others: Array) -> Array | float:
    """NaN where they are unknown: a square has none at zero, and cones hide their gradients."""
    if equalities.squared or program.conic is not None:
        return np.nan
    rows = Rows(program)
    with np.errstate(all="ignore"):
        gradient = Cost(program).slope(x)[1] + rows.G.T @ others
    for index, q in rows.curved.items():
        gradient += 2 * others[index] * q.matrix.dot(x)
    if not np.isfinite(gradient).all():
        return np.nan
    return equalities.subspace.multipliers(gradient, int(equalities.solved.sum()))
