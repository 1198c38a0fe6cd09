"""Show that a feasible set is empty where a relaxation of the whole program would miss it.

It misses convex rows that share a direction to infinity, and two rows that nearly touch.
"""

from __future__ import annotations

import math
from contextlib import suppress
from itertools import islice

import numpy as np

from fracmodel.certify.emptiness import ConvexPart, RowAsObjective
from fracmodel.certify.proof import Transformed
from fracmodel.certify.state import SolveState
from fracmodel.exact.convex import cone_program as convex
from fracmodel.exact.single import solve as single
from fracmodel.exact.single import subspace
from fracmodel.local.nlp import LocalNLP
from fracmodel.model.errors import FracModelError, SolverError

# The most pairs of rows that are tried. Each costs a solve under one constraint.
_PAIRS = 12


def prove_empty(state: SolveState) -> bool:
    """Whether a balanced program was shown to be infeasible."""
    program = state.program
    if LocalNLP(program).restore(np.zeros(program.size)) is not None:
        return False
    return _convex_part_is_empty(state) or _a_pair_is_apart(state)


def _convex_part_is_empty(state: SolveState) -> bool:
    transform, context = ConvexPart(), state.context.quiet()
    part = SolveState(transform.applied(state.program, context).program, context)
    with suppress(SolverError):
        convex.run(part)
    if part.proved is None or part.bound < math.inf:
        return False
    return state.update_bound(Transformed(transform, part.proved[0]))


def _a_pair_is_apart(state: SolveState) -> bool:
    """The S-lemma decides this to rounding, where a conic solver needs a gap of about 1e-6."""
    program, context = state.program, state.context.aside(backend="subspace", verbose=False)
    rows = np.flatnonzero(program.is_curved | ~program.is_equality).tolist()
    curved = np.flatnonzero(program.is_curved).tolist()
    pairs = ((row, given) for given in curved for row in rows if row != given)
    for row, given in islice(pairs, _PAIRS):
        transform = RowAsObjective(row, given)
        part = SolveState(transform.applied(program, context).program, context)
        with suppress(FracModelError):
            single.run(part, subspace.run)
        if part.proved is not None and state.update_bound(Transformed(transform, part.proved[0])):
            return True
    return False
