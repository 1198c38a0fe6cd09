"""Guess that most constraints are idle, solve without them, and see whether the answer holds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fracmodel.certify.points import sizes_at, violated
from fracmodel.certify.state import SolveState
from fracmodel.model.errors import Declined, FracModelError
from fracmodel.presolve.program.subsets import Subset, WithoutCones

# How many constraints are tried alone. Each failure rules out all that its point satisfies.
_TRIES = 4


def under_one_row(state: SolveState, solve: Callable[[SolveState], None]) -> None:
    """The optimum under one row and the linear equalities, if it satisfies all the other rows."""
    program, context = state.program, state.context
    curved, equal = program.is_curved, program.is_equality
    # Each quadratic row is a candidate. A linear one becomes one by being violated.
    hopeful, untried = curved.copy(), ~equal | curved
    for _ in range(_TRIES):
        used = equal & ~curved
        used[np.flatnonzero(hopeful)[:1]] = True
        untried &= ~used
        part = state.transformed(Subset(used), context.quiet())
        if not context.exhausted and _succeeds(solve, part):
            state.absorb(part)
            if state.converged:
                context.say("route", f"{part.backend}, as one constraint gives the optimum")
                return state.record()
            if part.best is not None and part.suffices(part.bound) and not part.unattained:
                failed = violated(program, part.best.x) & ~used
                hopeful = failed & (curved | (failed.sum() <= _TRIES))
        if not (hopeful := hopeful & untried).any():
            break
    raise Declined


def without_cones(state: SolveState, solve: Callable[[SolveState], None]) -> None:
    """The answer under the quadratic constraints alone, if it satisfies the others too."""
    program = state.program
    if program.conic is None or program.has_conic_side:
        raise Declined
    part = state.transformed(WithoutCones())
    if not _succeeds(solve, part) or part.is_unbounded or part.unattained:
        raise Declined
    if not (part.converged or state.context.exhausted):
        raise Declined
    if (best := part.best) is not None:
        if not program.conic.admits(best.x, sizes_at(program, best.x)):
            raise Declined
        state.update_incumbent(best.x, best.duals, program.conic.idle_duals())
    state.absorb(part)


def _succeeds(solve: Callable[[SolveState], None], part: SolveState) -> bool:
    try:
        solve(part)
    except FracModelError:  # it is about a larger set, so means nothing
        return False
    return True
