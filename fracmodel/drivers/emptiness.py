"""Show that a feasible set is empty because its convex constraints alone cannot all hold.

A relaxation misses this where they still share a direction to infinity.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracmodel.core.context import Context
from fracmodel.core.errors import SolverError
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint, constant
from fracmodel.core.result import Outcome
from fracmodel.drivers.sign import quietly
from fracmodel.solvers.conic import convex
from fracmodel.solvers.local.nlp import LocalNLP


def proved_empty(program: Program, context: Context) -> Outcome | None:
    """The outcome `infeasible` for a balanced program, if its convex rows are enough to show it."""
    if LocalNLP(program).restore(np.zeros(program.size)) is not None:
        return None
    blocks = tuple(map(_convex_part, program.constraints))
    one = constant(program.size, 1.0)
    with suppress(SolverError):
        outcome = convex.solve(Program(one, one, blocks, program.maximize), quietly(context))
        if outcome.status == "infeasible":
            return replace(outcome, backend="sdp")
    return None


def _convex_part(block: Constraint | LinearRows) -> Constraint | LinearRows:
    """A convex block that this one implies, with as many rows."""
    if isinstance(block, LinearRows) or block.form.matrix.is_zero:
        return block
    if block.form.matrix.square_root() is not None:
        return Constraint(block.form, equality=False)
    return Constraint(constant(block.form.f.size, -1.0), equality=False)
