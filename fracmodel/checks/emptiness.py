"""Show that a feasible set is empty because its convex constraints alone cannot all hold.

A relaxation misses this where they still share a direction to infinity.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracmodel.backends import convex
from fracmodel.checks.sign import quietly
from fracmodel.core.context import Context
from fracmodel.core.errors import SolverError
from fracmodel.core.matrices import is_zero
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint, constant
from fracmodel.core.result import Outcome
from fracmodel.numerics.local import Landscape
from fracmodel.numerics.squares import square_root


def proved_empty(program: Program, context: Context) -> Outcome | None:
    """The outcome `infeasible` for a balanced program, if its convex rows are enough to show it."""
    if Landscape(program).restore(np.zeros(program.size)) is not None:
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
    if isinstance(block, LinearRows) or is_zero(block.form.A):
        return block
    if square_root(block.form.A) is not None:
        return Constraint(block.form, equality=False)
    return Constraint(constant(block.form.f.size, -1.0), equality=False)
