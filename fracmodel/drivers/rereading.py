"""Solve about a better origin when cancellation has used up the digits.

The origin moves before the solve if the checks see terms cancel. It moves to the answer afterwards
if rounding leaves that in doubt, which is iterative refinement. What stays in doubt is not optimal.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fracmodel.certify.audit import (
    REMEDY,
    doubtful_limits,
    hidden_breach,
    is_feasible,
    relative_gap,
)
from fracmodel.certify.candidates import SLACK
from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError, SolverError
from fracmodel.core.options import DEFAULT_TOL, loose
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Constraint
from fracmodel.core.result import Outcome, Status
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.frames import CANCELLED, Frame, Reader
from fracmodel.solvers.single import solve as single

_MOVES, _REFINEMENTS = 3, 3


class _Move(Exception):
    """Abandons a solve for one in a better frame."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame


def solve(program: Program, read: Reader, context: Context) -> Outcome:
    """`single.solve`, about another origin if that is more accurate."""
    base = Frame(program, np.zeros(program.size))
    frame, outcome = _solve_in(base, read, context, _MOVES)
    if outcome.x is None or outcome.status in ("unattained", "user_limit"):
        return frame.absolute(outcome)
    if not (doubts := _doubts(frame, outcome, context)) or not outcome.x.any():
        return frame.absolute(outcome)
    nearer = frame.moved(outcome.x, read)
    if outcome.status == "optimal" and not any(nearer.readings[k].is_gain for k in doubts):
        return frame.absolute(outcome)  # it is as sharp as the data are
    return _refine(frame.absolute(outcome), nearer, base, read, context)


def _solve_in(frame: Frame, read: Reader, context: Context, moves: int) -> tuple[Frame, Outcome]:
    """The frame in which the solve ended, and its outcome there."""
    while True:
        if frame.readings:
            context.say("recentre", "terms cancel, so the model is read about a nearer origin")
        try:
            inspect = partial(_inspect, frame, read) if moves else None
            return frame, single.solve(frame.program, context, inspect)
        except _Move as move:
            frame, moves = move.frame, moves - 1
        except DenominatorError as error:
            error.point = None if error.point is None else frame.origin + error.point
            raise


def _inspect(frame: Frame, read: Reader, point: Array) -> None:
    forms = frame.program.forms[1:]
    if point.any() and any(abs(q(point)) < CANCELLED * q.magnitude(point) for q in forms):
        nearer = frame.moved(point, read)
        readings = nearer.readings[1:]
        better = any(r.is_gain for r in readings) and all(r.is_exact for r in readings)
        if better and single.accepts(nearer.program):  # rounding may part two limits on one form
            raise _Move(nearer)


def _doubts(frame: Frame, outcome: Outcome, context: Context) -> list[int]:
    """The forms whose rounding leaves the value, or the point's feasibility, in doubt."""
    x, forms = outcome.x, frame.program.forms
    assert x is not None
    if outcome.status != "optimal" or relative_gap(outcome) > (context.options.tol or DEFAULT_TOL):
        return list(range(len(forms)))
    return doubtful_limits(frame, x)


def _refine(first: Outcome, nearer: Frame, base: Frame, read: Reader, context: Context) -> Outcome:
    """Solve again about each answer until one is beyond doubt, or keep the best feasible one."""
    tol = context.options.tol or DEFAULT_TOL
    lossy = any(reading.is_gain for reading in nearer.readings)
    answer, blur, feasible = first, 0.0, []
    for remaining in reversed(range(_REFINEMENTS + 1)):
        if is_feasible(nearer):
            feasible.append((answer, blur))
        flat = answer.status == "optimal" and answer.duals is None
        if not remaining or flat or context.exhausted:
            break
        frame = nearer.sharpened(base)
        if not single.accepts(frame.program):
            break
        try:
            frame, outcome = _solve_in(frame, read, context, moves=0)
        except (DenominatorError, SolverError):  # the checks passed, so this is the new rounding
            break
        if outcome.x is None or outcome.status == "unattained":
            break
        answer, blur = frame.absolute(outcome), _blur(frame, outcome)
        if blur <= tol and not _doubts(frame, outcome, context):
            return answer
        nearer = frame.moved(outcome.x, read)
    if not feasible:
        raise hidden_breach()
    return _best_of(feasible, first, lossy, base.program.maximize, tol)


def _blur(frame: Frame, outcome: Outcome) -> float:
    """The share of the value that the errors of the frame's constants leave uncertain."""
    assert outcome.x is not None
    program, (top, bottom, *limits) = frame.program, frame.readings
    if outcome.duals is None or not outcome.value:
        return math.inf
    rows = [place.start for place, block in program.blocks() if isinstance(block, Constraint)]
    pressed = sum(abs(outcome.duals[row]) * r.error for row, r in zip(rows, limits, strict=True))
    parts = ((top, program.numerator(outcome.x)), (bottom, program.denominator(outcome.x)))
    shares = [reading.error / abs(value) if value else math.inf for reading, value in parts]
    return float(sum(shares) + pressed / abs(outcome.value))


def _best_of(
    answers: list[tuple[Outcome, float]], first: Outcome, lossy: bool, maximize: bool, tol: float
) -> Outcome:
    """The best of some feasible answers, none beyond doubt, under the status that it has earned."""
    sign = -1 if maximize else 1
    near_zero = first.duals is None or relative_gap(first) * SLACK >= 1
    if first.status == "optimal" and answers[0][0] is first and near_zero:
        return first
    best = min((answer for answer, _ in answers), key=lambda answer: sign * answer.value)
    for answer, blur in reversed(answers):
        as_good = sign * (answer.value - best.value) <= loose(tol) * abs(best.value)
        if (
            as_good
            and answer.status.startswith("optimal")
            and relative_gap(answer) + blur <= loose(tol)
        ):
            return replace(answer, status="optimal_inaccurate")
    # A bound rests on the coefficients, so is void if they were seen to lose what matters.
    trusted = not lossy and sign * first.bound <= sign * best.value
    bound, proof = (first.bound, first.certificate) if trusted else (-sign * math.inf, None)
    status: Status = "user_limit" if best.status == "user_limit" else "feasible"
    note = REMEDY if lossy else ""
    return replace(best, status=status, bound=bound, certificate=proof, duals=None, note=note)
