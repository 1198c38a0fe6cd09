"""Find a local optimum of a max-min, or under ratio rows, and see if its multipliers prove it.

They do wherever the Lagrangian dual is exact, as in power control and in beamforming with a beam
for each user. That costs less than one cone program. Elsewhere the point is a good start.
"""

from __future__ import annotations

import numpy as np

from fracmodel.certify.state import SolveState
from fracmodel.certify.weak_duality import WeakDuality, quadratic_comparisons
from fracmodel.exact.ratios.interior import saddle_point
from fracmodel.exact.ratios.worst_case import WorstCase
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.errors import Declined
from fracmodel.model.homogeneity import Limits, ignores_scale
from fracmodel.model.program import Program
from fracmodel.model.several_ratios import SeveralRatios, several_ratios

# The most operations in a step, which are dense. Beyond this a cone program is faster, and beyond
# ten times this so are the several that a max-min takes.
_WORK = 1e9
# At most this many starts, while their steps together take fewer operations than the second.
_STARTS, _RESTART_WORK = 10, 1e7
# The level to prove lies this share of `tol` below the incumbent.
_MARGIN = 0.5


def supports(program: Program, context: Context) -> str | None:
    """The reason why it cannot take the program, or None."""
    if type(program) is not SeveralRatios:
        return "the problem has one ratio."
    is_stored = not any(q.matrix.is_matrix_free for q in program.forms)
    fits = is_stored and _work(program) <= _WORK * (10 if program.terms else 1)
    return None if fits and quadratic_comparisons(program, context) else "it is not smooth."


def run(state: SolveState) -> None:
    """Start afresh until a point is proved or found twice. Raises `Declined` without a proof."""
    program, context, rng = several_ratios(state.program), state.context, state.context.rng()
    compared = quadratic_comparisons(program, context)
    assert compared is not None
    with np.errstate(all="ignore"):
        functions = WorstCase(program, *compared, rng)
        start, lowest = functions.start, np.inf
        for _ in range(min(1 + int(_RESTART_WORK / _work(program)), _STARTS)):
            if (found := saddle_point(functions, start, context)) is None:
                break
            u, y = found
            if y is None:  # the time is up
                state.update_incumbent(functions.units * u)
                break
            if abs((level := functions(u)[0][functions.is_cost].max()) - lowest) <= state.tol:
                break
            x, (shares, duals) = functions.units * u, functions.duals(u, y)
            if state.update_incumbent(x, duals) and _is_proved(state, x, shares, duals):
                context.say("route", "a local optimum is proved global by its multipliers")
                return state.record()
            start, lowest = functions.anywhere(rng), min(level, lowest)
    raise Declined


def _work(program: SeveralRatios) -> int:
    return program.size**2 * (program.size + program.row_count + len(program.terms))


def _is_proved(state: SolveState, x: Array, shares: Array, duals: Array) -> bool:
    program, context = several_ratios(state.program), state.context
    compared = quadratic_comparisons(program, context)
    assert compared is not None
    context.memo.store(("shares", program), shares)
    cost, multipliers = state.cost, duals.copy()
    shares = shares / [each.rate(cost, x) for each in compared[0]]
    multipliers[[row.place for row in program.ratio_rows]] /= [c.rate(0.0, x) for c in compared[1]]
    if ignores_scale(program) and not program.ratio_rows:  # these are zero but for noise
        multipliers[Limits.of(program).rows] = 0.0
    margin = _MARGIN * state.tol
    level = cost - margin * abs(program.value_of(cost))
    # The Lagrangian is flat along x. Part of the margin, spent on the rows, gives it curvature.
    spent = margin / 2 if program.terms else -margin / 2
    factors = 1 + spent, 1 - spent, 1.0
    return any(state.update_bound(WeakDuality(level, shares, k * multipliers)) for k in factors)
