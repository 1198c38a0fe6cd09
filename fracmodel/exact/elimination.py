"""Solve under several constraints on the solutions of ill-conditioned equalities."""

from __future__ import annotations

from fracmodel.certify.state import Solve, SolveState
from fracmodel.model.errors import Declined
from fracmodel.presolve.program.elimination import Elimination, ill_conditioned_rows


def run(state: SolveState, solve: Solve) -> None:
    """Solve in the free variables."""
    if ill_conditioned_rows(state.program, state.context) is None:
        raise Declined
    state.context.say("route", "ill-conditioned equalities are eliminated first")
    state.solve_through(Elimination(), solve)
