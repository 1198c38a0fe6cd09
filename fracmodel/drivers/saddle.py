"""Find a local optimum of a max-min, or under ratio rows, and see if its multipliers prove it.

They do wherever the Lagrangian dual is exact, as in power control and in beamforming with a beam
for each user. That costs less than one cone program. Elsewhere the point is a good start.
"""

from __future__ import annotations

import numpy as np

from fracmodel.certify.state import SolveState
from fracmodel.certify.weak_duality import WeakDuality, quadratic_comparisons
from fracmodel.core.context import Context
from fracmodel.core.errors import Declined
from fracmodel.core.homogeneity import Limits, ignores_scale
from fracmodel.core.program import Program
from fracmodel.solvers.local.interior import saddle_point
from fracmodel.solvers.local.worst_case import WorstCase

# The most operations in a step, which are dense: about a fifth of a second.
_WORK = 1e10
# The level to prove lies this share of `tol` below the incumbent.
_MARGIN = 0.5


def supports(program: Program, context: Context) -> str | None:
    """The reason why it cannot take the program, or None."""
    if not (program.ratio_rows or program.combine != "sum"):
        return "the problem has one ratio."
    n, is_stored = program.size, not any(q.matrix.is_matrix_free for q in program.forms)
    fits = is_stored and n * n * (n + program.row_count + len(program.terms)) <= _WORK
    return None if fits and quadratic_comparisons(program, context) else "it is not smooth."


def run(state: SolveState) -> None:
    """Raises `Declined` unless the proof holds."""
    program, context = state.program, state.context
    compared = quadratic_comparisons(program, context)
    assert compared is not None
    with np.errstate(all="ignore"):
        functions = WorstCase(program, *compared, context.rng())
        if (found := saddle_point(functions, functions.start, context)) is None:
            raise Declined
        x, (shares, duals) = functions.units * found[0], functions.duals(*found)
    if not state.update_incumbent(x, duals):
        raise Declined
    context.memo.store(("shares", program), shares)
    cost, multipliers = state.cost, duals.copy()
    with np.errstate(all="ignore"):
        shares = shares / [each.rate(cost, x) for each in compared[0]]
        multipliers[functions.places] /= [each.rate(0.0, x) for each in compared[1]]
    if ignores_scale(program) and not program.ratio_rows:  # these are zero but for noise
        multipliers[Limits.of(program).rows] = 0.0
    margin = _MARGIN * state.tol
    level = cost - margin * abs(program.value_of(cost))
    # The Lagrangian is flat along x. Part of the margin, spent on the rows, gives it curvature.
    spent = margin / 2 if program.terms else -margin / 2
    for factor in (1 + spent, 1 - spent, 1.0):
        if state.update_bound(WeakDuality(level, shares, factor * multipliers)):
            context.say("route", "a local optimum is proved global by its multipliers")
            return state.record()
    raise Declined
