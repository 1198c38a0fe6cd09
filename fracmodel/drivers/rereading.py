"""Read the model again about a better origin when cancellation has used up the digits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracmodel.certify.judge import judge
from fracmodel.certify.state import SolveState
from fracmodel.core.context import Context
from fracmodel.core.errors import FracModelError
from fracmodel.core.model import Model
from fracmodel.core.program import Program
from fracmodel.core.result import Outcome
from fracmodel.drivers import table

_PASSES = 3


def solve(model: Model, program: Program, context: Context) -> Outcome:
    """Solve and judge, and again about the answer for as long as rounding leaves it in doubt."""
    origin = np.zeros(program.size)
    table.solve(state := SolveState(program, context))
    outcome = judge(state)
    for _ in range(_PASSES):
        if outcome.x is None or outcome.status in ("optimal", "unattained") or not state.converged:
            break
        context.say("recentre", "terms cancel, so the model is read about a nearer origin")
        try:
            table.solve(state := SolveState(model.read(origin := outcome.x), context))
            again = judge(state)
        except FracModelError:
            break
        if again.x is None:
            break
        outcome = replace(again, x=origin + again.x)
    return outcome
