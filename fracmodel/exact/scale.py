"""Under an objective that ignores scale, find the best direction, and then its natural length.

That is the greatest length that the limits allow; or else the least that they demand; or else one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from fracmodel.certify.points import Point, assess, is_feasible, row_terms
from fracmodel.certify.state import SolveState
from fracmodel.linalg.arrays import ROUNDING, Array, dot, times
from fracmodel.model.conic import ConicParts
from fracmodel.model.errors import Declined, DenominatorError, FracModelError, NotQuadraticError
from fracmodel.model.homogeneity import Limits, degree, ignores_scale
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.result import Outcome
from fracmodel.model.several_ratios import SeveralRatios
from fracmodel.model.tolerances import LOST_CONSTANT, SLACK
from fracmodel.presolve.program.base import scaled_duals
from fracmodel.presolve.program.scale import WithoutLimits

# The multiples of a point between which a conic limit's boundary is sought, and their inverses.
_MULTIPLES = [2.0 ** (k * k) for k in range(11)]


def run(state: SolveState, solve: Callable[[SolveState], None]) -> None:
    """Solve on the cone, where that is likely to settle the program or nothing else can."""
    program, context = state.program, state.context
    refusal = "" if program.conic is None else program.conic.refusal
    limits = Limits.of(program) if ignores_scale(program) else None
    # Any direction can be made short enough for upper limits, and most can meet a single limit.
    if limits and (refusal or not limits.strict or len(limits) == 1):
        context.say("route", "the ratio ignores scale, so its limits are met afterwards")
        if _is_solved_on_cone(state, WithoutLimits(limits), solve):
            return
    if refusal:
        raise NotQuadraticError(f"{refusal} The best direction cannot be scaled to every limit.")
    raise Declined


def natural(program: Program, outcome: Outcome) -> Outcome:
    """The outcome with its point at the natural length, if the objective leaves that open."""
    if outcome.x is None or outcome.status == "unattained":
        return outcome
    has_budget = any(
        type(b) is LinearRows and b.equality and b.h.any() for b in program.constraints
    )
    if has_budget or not ignores_scale(program):
        return outcome
    limits = Limits.of(program)
    if (limits.rows & program.is_equality).any():
        return outcome
    cost = (outcome.value - program.offset) * (-1 if program.maximize else 1)
    given = Point(outcome.x, cost, 0.0, 0.0, outcome.duals, outcome.conic_duals)
    if (point := _rescaled(program, limits, given)) is None:
        return outcome
    return replace(outcome, x=point.x, duals=point.duals, conic_duals=point.conic_duals)


def _is_solved_on_cone(
    state: SolveState, transform: WithoutLimits, solve: Callable[[SolveState], None]
) -> bool:
    program, limits = state.program, transform.limits
    part, rewrite = state.transformed(transform), transform.applied(program, state.context)
    try:
        solve(part)
    except DenominatorError as error:
        points = () if error.point is None else _multiples(program, limits, error.point)
        error.point = next((x for _, x in points if is_feasible(program, x)), None)
        if error.point is not None and program.conic is not None and program.conic.refusal:
            raise
        return False
    except FracModelError:  # it is about a larger set, so means nothing
        return False
    if (best := part.best) is None or part.is_unbounded or part.unattained:
        return state.context.exhausted
    if part.proved and part.proved[1].conditional and "nonconvex limits" not in program.features:
        return False  # the limits may help to prove the denominator's sign
    duals = None if best.duals is None else rewrite.duals(best.duals)
    best = replace(best, duals=duals, conic_duals=rewrite.conic_duals(best.conic_duals))
    point = _rescaled(program, limits, best) or _rescaled(program, limits, best, sign=-1.0)
    if point is not None and _is_far(program, limits, point.x):
        return False
    if point is not None:
        state.tol = part.tol
        state.update_incumbent(point.x, point.duals, point.conic_duals)
    state.absorb(part)
    return point is not None or state.context.exhausted


def _is_far(program: Program, limits: Limits, x: Array) -> bool:
    """Whether a solver's noise may be what meets a limit, and another solver can tell."""
    if not limits.strict or "nonconvex limits" in program.features:
        return False
    far, near = (row_terms(program, np.full(x.size, size)) for size in (abs(x).max(), 0.0))
    return bool((far > LOST_CONSTANT * near)[limits.rows].any())


def _rescaled(program: Program, limits: Limits, given: Point, sign: float = 1.0) -> Point | None:
    """The feasible multiple of a point, of this sign, with the same cost; None if none is found."""
    for t, x in _multiples(program, limits, sign * given.x):
        if (point := assess(program, x)) is None:
            continue
        if abs(point.cost - given.cost) <= point.floor + SLACK * point.abs_error:
            duals = None if given.duals is None else given.duals / (sign * t) ** _degrees(program)
            if sign > 0:
                return replace(
                    point, duals=duals, conic_duals=scaled_duals(given.conic_duals, 1 / t)
                )
            is_valid = duals is not None and (duals[~program.is_equality] >= 0).all()
            if is_valid and limits.cones.all():  # these are idle, whatever the sign
                return replace(point, duals=duals, conic_duals=given.conic_duals)
            return point
    return None


def _multiples(program: Program, limits: Limits, x: Array) -> Iterator[tuple[float, Array]]:
    """Factors t, the most natural first, each with t x."""
    if not x.any():
        return
    upper, lower = _row_boundaries(program, x)
    if program.conic is not None:
        for k in np.flatnonzero(limits.cones):
            t, is_upper = _cone_boundary(program.conic, int(k), x)
            (upper if is_upper else lower).extend([t] if t > 0 else [])
    choices = [min(upper)] if upper else []
    choices += [max(lower)] if lower else []
    for t in [*(choices or [1 / float(np.linalg.norm(x))]), 1.0]:
        yield t, t * x


def _row_boundaries(program: Program, x: Array) -> tuple[list[float], list[float]]:
    """The t > 0 at which t x leaves a row or meets an equality, and enters a row."""
    parts = [np.zeros((3, 0))]
    for block in program.constraints:
        if isinstance(block, LinearRows):
            parts.append(np.array([np.zeros(len(block)), times(block.G, x), block.h]))
            continue
        q = block.form
        # With its rounding error added, an inequality holds for certain at the root.
        error = 0.0 if block.equality else ROUNDING * dot(x, q.matrix.diagonal_sizes * x)
        parts.append(np.array([[dot(x, q.matrix.dot(x)) + error], [dot(x, q.f)], [q.c]]))
    A, B, C = np.hstack(parts)
    with np.errstate(all="ignore"):
        half = -(B + np.copysign(np.sqrt(B * B - 4 * A * C), B)) / 2
        roots = np.array([half / A, C / half])
        leaves = program.is_equality | (2 * A * roots + B > 0)
    met = (C != 0) & (roots > 0) & (roots < math.inf)
    return roots[met & leaves].tolist(), roots[met & ~leaves].tolist()


def _cone_boundary(conic: ConicParts, k: int, x: Array) -> tuple[float, bool]:
    """A t at which t x crosses a conic limit, or NaN, and whether it leaves it there."""

    line = conic, k, x  # as arguments, since SciPy's wrapper keeps a closure in a cycle
    start = _excess(1.0, *line)
    outwards, inwards = _MULTIPLES, [1 / t for t in _MULTIPLES]
    for multiples in (outwards, inwards) if start <= 0 else (inwards, outwards):
        for near, far in pairwise(multiples):
            if not math.isfinite(start - (value := _excess(far, *line))):
                break
            if (value > 0) != (start > 0):
                t = brentq(_excess, near, far, line, xtol=ROUNDING * min(near, far), disp=False)
                return t, bool(conic.is_equality[k]) or (value > 0) == (far > near)
    return math.nan, False


def _excess(t: float, conic: ConicParts, k: int, x: Array) -> float:
    return float(conic.excesses(t * x, [k])[0])


def _degrees(program: Program) -> Array:
    """For each row, the power of the scale by which its dual falls. That of a limit is zero."""
    blocks = program.constraints
    curved = [not (isinstance(b, LinearRows) or b.form.matrix.is_zero) for b in blocks]
    degrees = np.repeat(np.array(curved) + 1.0, np.array([len(block) for block in blocks], int))
    for row in program.ratio_rows if isinstance(program, SeveralRatios) else ():
        t = row.terms[0]
        net = degree(t.numerator, t.root_numerator) - degree(t.denominator, t.root_denominator)
        degrees[row.place] = np.nan_to_num(net) * t.outer.exponent
    return degrees
