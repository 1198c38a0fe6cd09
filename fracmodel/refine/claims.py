"""The one check of a ray, a pole or an infimum, made in the model as the user wrote it.

A solver finds these in coefficients that were multiplied out, scaled and reduced, where rounding
can make a curved direction flat or a small denominator zero. So each claim must show a point, and
the model is read again about that point. With s the cost's size at an ordinary distance:

    unbounded    The point is feasible, and cost <= -FALL * s.
    infimum L    The point is feasible, and |cost - L| <= APPROACH * |L|, or APPROACH * s if L = 0.
                 The solver's coefficients give the cost there to the digits that L needs, or
                 about as well as the user's own expression does.

Two theorems refute a claim whatever its point. On a bounded set where the denominator stays away
from zero, the optimum is attained (Weierstrass). A ratio of quadratics whose denominator has a
definite bordered matrix is bounded (Rayleigh).

A claim that fails is withdrawn, which leaves the solver's best point and its bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from fracmodel.certify.points import assess, sides_at, typical_cost, violated
from fracmodel.certify.reading import Reading
from fracmodel.certify.state import SolveState
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import Dense, is_psd
from fracmodel.model.program import Program
from fracmodel.model.rows import Rows
from fracmodel.model.tolerances import APPROACH, AS_WRITTEN, FALL, NOISE, PESSIMISM, SLACK, loose
from fracmodel.presolve.program.units import enclosure
from fracmodel.refine import frames
from fracmodel.refine.passes import Pass
from fracmodel.refine.polish import projected

# Each point of a path costs a reading of the whole model, so only this many are tried.
_READINGS = 4
# Each is this many times lower than the last.
_DEEPER = 100.0


def check(solved: Pass) -> None:
    """Give a pass that claims an infimum or no bound its point, or else withdraw the claim."""
    state = solved.state
    if state.is_unbounded and not _confirm_unbounded(solved):
        state.withdraw_witness()
        solved.may_be_unbounded = True
    if state.unattained is not None and not state.is_unbounded and not _confirm_infimum(solved):
        state.withdraw_infimum()


def has_negative_denominator(solved: Pass) -> bool:
    """Whether the point of a `DenominatorError` is feasible, and negative beyond rounding."""
    if solved.y is None:
        return False
    if solved.first.conic_sides[1] is not None:  # which was evaluated as written
        return True
    reading, sides = solved.reading, solved.reading.program.sides
    is_negative = any(sides[k].c < -SLACK * reading.errors[k] for k in range(1, len(sides), 2))
    return is_negative and reading.is_feasible(AS_WRITTEN)


def _confirm_infimum(solved: Pass) -> bool:
    program, infimum = solved.state.program, solved.state.unattained
    assert infimum is not None
    point, reading = assess(program, infimum.x), _evaluated(solved, infimum.x)
    if point is None or reading is None or reading.cost is None:
        return False
    size = max(abs(infimum.cost), abs(program.value_of(infimum.cost)))
    typical = min(typical_cost(solved.first), typical_cost(program))
    scale = max(size, typical) if abs(infimum.cost) <= NOISE * typical else size
    is_near = abs(reading.cost - infimum.cost) <= APPROACH * scale
    is_resolved = point.abs_error <= max(loose(solved.tol) * size, AS_WRITTEN * reading.abs_error)
    if confirmed := is_near and is_resolved:
        solved.place(infimum.x, reading)
    return confirmed


def _confirm_unbounded(solved: Pass) -> bool:
    state = solved.state
    assert state.witness is not None
    path = state.witness.path(state.program, state.context)
    if _is_rayleigh_quotient(solved):
        for y in path or ():  # the optimum is where the path ends, and the next frame looks there
            state.update_incumbent(y)
        return False
    if path is None:
        return solved.frame.axes is None  # it was checked on the model's own coefficients
    for y, target in islice(_low_points(state, path), _READINGS):
        if (reading := _evaluated(solved, y)) is None or reading.cost is None:
            continue
        # The cost is exact, but a point that misses a row by rounding may owe its gain to that.
        margin = PESSIMISM * reading.abs_error if _misses_a_row(reading) else 0.0
        if reading.cost + margin <= target:
            solved.place(y, reading)
            return True
    return False


def _misses_a_row(reading: Reading) -> bool:
    program = reading.program
    return program.conic is not None or bool(violated(program, np.zeros(program.size), 0.0).any())


def _low_points(state: SolveState, path: Iterator[Array]) -> Iterator[tuple[Array, float]]:
    """The points of a path that look low enough to the solver, each with the cost to reach."""
    program, target, depth = state.program, math.nan, 1.0
    for y in path:
        if (point := assess(program, y)) is None:
            continue
        if math.isnan(target):
            target = -FALL * (typical_cost(program) or abs(point.cost))
        if point.cost <= depth * target:
            yield y, target
            depth *= _DEEPER


def _evaluated(solved: Pass, y: Array) -> Reading | None:
    """The model about a claim's point; None if that is infeasible, or Weierstrass refutes it."""
    x = solved.frame.point(y)
    if _is_boxed_without_a_pole(solved.first, x - solved.home):
        return None
    reading = solved.read(x)
    if (step := projected(reading, solved.state.context)) is not None:
        reading = solved.read(x + step)
    return reading if reading.is_feasible(AS_WRITTEN) else None


def _is_boxed_without_a_pole(program: Program, x: Array) -> bool:
    """Whether a bounded box holds the feasible set, and the only denominator is not small at x."""
    has_operators = any(q.matrix.is_matrix_free for q in program.forms)
    if has_operators or program.features - {"cones", "integers"}:
        return False
    lower, upper = enclosure(Rows(program))
    if not np.isfinite(upper - lower).all():
        return False
    _, (_, magnitude) = sides_at(program, np.maximum(abs(lower), abs(upper)))
    _, (denominator, _) = sides_at(program, x)
    return denominator > APPROACH * magnitude > 0


def _is_rayleigh_quotient(solved: Pass) -> bool:
    """Whether the denominator's bordered matrix is definite, as read about its lowest point."""
    program = solved.first
    if program.root_denominator or program.has_conic_side or program.sides[2:]:
        return False
    if (x := frames.denominator_centre(program, solved.home)) is None:
        return False
    reading = Reading(program, solved.model.read(x), x, x - solved.home)
    q = reading.program.denominator - SLACK * reading.errors[1]
    M = np.block([[q.matrix.toarray(), q.f[:, None] / 2], [q.f / 2, q.c]])
    return is_psd(Dense(M), SLACK * NOISE * abs(M.diagonal()))
