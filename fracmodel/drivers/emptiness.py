"""Show that a feasible set is empty because its convex constraints alone cannot all hold.

A relaxation misses this where they still share a direction to infinity.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from fracmodel.certify.duality import ConvexPartIsEmpty, convex_part
from fracmodel.certify.state import SolveState
from fracmodel.core.errors import SolverError
from fracmodel.solvers.conic import convex
from fracmodel.solvers.local.nlp import LocalNLP


def prove_empty(state: SolveState) -> bool:
    """Whether the convex rows of a balanced program were enough to show it infeasible."""
    program = state.program
    if LocalNLP(program).restore(np.zeros(program.size)) is not None:
        return False
    part = SolveState(convex_part(program, state.context), state.context.quiet())
    with suppress(SolverError):
        convex.run(part)
    if part.proved is None or part.bound < math.inf:
        return False
    return state.update_bound(ConvexPartIsEmpty(part.proved[0]))
