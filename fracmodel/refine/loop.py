"""Iterative refinement of the whole problem: solve, and while rounding leaves a doubt, solve again.

Multiplied out, |Fx - b|^2 has the square of F's condition number, and (x - 1e8)^2 - 1 has lost its
1. The model still holds the factors, so it can be read in a frame x = origin + T y in which nothing
cancels. One solve in one frame is a `Pass`, and most problems need just one.

    solve in the user's coordinates, or about the forms' common centre if that is far away
    until the last pass is final (`_is_final`):
        take the next frame (`_frames`), and solve in it
    if the frames run out, choose among the passes (`choice.py`)

Each ray, pole or infimum that a pass claims is checked at once, in `claims.py`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fracmodel.certify.judge import is_contradicted, judge
from fracmodel.certify.points import typical_cost
from fracmodel.certify.reading import Reading
from fracmodel.certify.s_lemma import shape_of
from fracmodel.certify.state import SolveState
from fracmodel.exact import table
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.definite import MAX_CONDITION
from fracmodel.model.context import Cache, Context
from fracmodel.model.errors import DenominatorError, FracModelError, SolverError, detached
from fracmodel.model.interface import Model
from fracmodel.model.program import Program
from fracmodel.model.result import Outcome
from fracmodel.model.tolerances import (
    AS_WRITTEN,
    CANCELLED,
    CONIC_TOL,
    LARGE_RESIDUAL,
    PESSIMISM,
    REFINED,
    SLACK,
    SQUARED_CONDITION,
    TWO_DIGITS,
    ZERO_LIMIT,
    loose,
)
from fracmodel.presolve.program.monotone import BARE_RATIO
from fracmodel.refine import claims, frames
from fracmodel.refine.choice import best_of, upper_bound
from fracmodel.refine.frames import Frame
from fracmodel.refine.passes import Pass
from fracmodel.refine.polish import after_newton_steps

# How many passes may be centred on a point.
_REFINEMENTS = 3
# The denominator leads a frame, unless the numerator keeps this much less of its magnitude.
_FAR_WORSE = 1e-8
_CONIC_BACKENDS = "sdp", "sdp-newton", "convex", "tree"


def solve(model: Model, program: Program, context: Context) -> Outcome:
    """The judged answer, from the first pass that is final or else from the best of them."""
    if shape_of(program, context) is None:
        return _refined(model, program, context, None)
    # Under one constraint, a solve costs less than the search for a centre.
    plain = _Refinement(model, program, np.zeros(program.size), context)
    if plain.last.has_incumbent and plain.is_final() and plain.condition < MAX_CONDITION:
        return plain.final_outcome()
    outcome = _refined(model, program, context, plain)
    if context.options.backend in _CONIC_BACKENDS:
        _require_agreement(outcome, model, program, context)
    return outcome


def _require_agreement(outcome: Outcome, model: Model, program: Program, context: Context) -> None:
    """Raise if the exact method for one constraint contradicts a conic solver's doubtful answer.

    A conic solver keeps twelve digits at best, so it can take a denominator of 1e-11 for zero.
    """
    if outcome.status not in ("optimal", "unbounded", "unattained"):
        return
    try:
        exact = solve(model, program, _afresh(context.aside(backend="auto", verbose=False)))
    except FracModelError:
        return
    if outcome.status == "optimal":
        gain = (exact.value - outcome.bound) * (1 if program.maximize else -1)
        agrees = gain <= loose(CONIC_TOL) * abs(outcome.bound) + ZERO_LIMIT * typical_cost(program)
    else:
        agrees = exact.status in (outcome.status, "user_limit")
    if not agrees:
        raise SolverError(
            f"backend={context.options.backend!r} has too few digits for this problem: it finds "
            f"{outcome.value:.6g} ({outcome.status}), and the exact method {exact.value:.6g} "
            f'({exact.status}). Use backend="auto".'
        )


def _refined(
    model: Model, program: Program, context: Context, plain: _Refinement | None
) -> Outcome:
    """Refine about the forms' common centre, or else go on from any `plain` pass."""
    zero = np.zeros(program.size)
    if context.exhausted or not (centre := frames.common_centre(model, program)).any():
        return (plain or _Refinement(model, program, zero, context)).run([])
    context.say("recentre", "terms cancel, so the model is read about its centre")
    centred = _Refinement(model, model.read(centre), centre, _afresh(context))
    # If the user expanded the squares, the centre wins back no digits and the plain pass counts.
    is_expanded = Reading(program, centred.program, centre, centre).cancels_as_written()
    return centred.run(plain.passes if plain and is_expanded else [])


class _Refinement:
    """The passes so far. The first solves `program`, which is the model about `home`."""

    def __init__(self, model: Model, program: Program, home: Array, context: Context) -> None:
        self.model, self.program, self.home, self.context = model, program, home, context
        state = SolveState(program, context)
        self.passes = [self._solved(Frame(home), state, (DenominatorError, SolverError))]

    @property
    def last(self) -> Pass:
        return self.passes[-1]

    def run(self, earlier: list[Pass]) -> Outcome:
        """Try frames until a pass is final, or else choose among these and the `earlier` passes."""
        candidates = self._frames()
        while not self.is_final():
            if self._is_cut_short():
                return self.last.outcome(None)
            if self.context.exhausted or (frame := next(candidates, None)) is None:
                return best_of(earlier + self.passes)
            if frame.axes is None and np.array_equal(frame.origin, self.home):
                continue
            self.context.say("recentre", "terms cancel, so the model is read in other coordinates")
            state = SolveState(self.model.read(frame.origin), _afresh(self.context))
            state.context.cache.hints["reach"] = frame.reach
            state = state if frame.axes is None else state.transformed(frame.axes)
            again = self._solved(frame, state, (FracModelError,))
            if any(_loses_digits_for_no_gain(again, other) for other in self.passes):
                return best_of(earlier + self.passes)
            self.passes.append(again)
        return self.final_outcome()

    def _solved(
        self, frame: Frame, state: SolveState, tolerated: tuple[type[FracModelError], ...]
    ) -> Pass:
        """Make a pass. A `tolerated` error is kept as its answer, for a later pass to overrule."""
        solved = Pass(self.model, self.program, self.home, frame, state)
        try:
            table.solve(state)
            claims.check(solved)
            if state.best is None:
                judge(state)  # raises unless there is a status that needs no point
            elif solved.y is None and not state.is_unbounded:
                solved.place(state.best.x)
        except tolerated as error:
            if isinstance(error, DenominatorError) and error.point is not None:
                solved.place(error.point)
                error.point = frame.point(error.point)
            solved.error = detached(error)
        return solved

    def is_final(self) -> bool:
        """Whether no other frame could improve on the last pass."""
        last, state = self.last, self.last.state
        if not last.has_incumbent:
            return claims.has_negative_denominator(last)
        precision = last.precision(last.allowance)
        if last.allowance is not None and not precision.is_certain(last.tol):
            return False
        if state.replayed() is None or not precision.gap_closed(state.bound, last.tol):
            return self._gap_is_structural()
        if _is_singular_near_a_pole(state):
            return False
        if len(self.passes) > 1:
            return not is_contradicted(state, precision, upper_bound(self.passes[:-1], REFINED))
        return not (self._may_have_lost_an_axis() or self._is_squared_close_fit())

    def final_outcome(self) -> Outcome:
        """The last pass's verdict. The point of a fit is given the digits that squaring lost."""
        last = self.last
        outcome = last.outcome(last.allowance if last.has_incumbent else None)
        is_squared = self._is_fit() and self.condition > SQUARED_CONDITION
        if is_squared and outcome.status == "optimal":
            x = after_newton_steps(last)
            return outcome if x is None else replace(outcome, x=x)
        return outcome

    @property
    def condition(self) -> float:
        """The condition number of the first pass's Lagrangian, or else of the objective's sides."""
        proved = self.passes[0].state.proved
        if proved is not None and proved[1].condition is not None:
            return proved[1].condition
        return frames.condition(self.program, self.context, unbounded_only=True)

    def _is_cut_short(self) -> bool:
        """Whether time ended the only pass, at a point that is certain without a second reading."""
        last = self.last
        if self.context.seconds_left or len(self.passes) > 1 or last.state.converged:
            return False
        return last.has_incumbent and last.allowance is None

    def _gap_is_structural(self) -> bool:
        """Whether an open gap is that of a relaxation, which no change of coordinates closes."""
        program, context, state = self.program, self.context, self.last.state
        assert state.best is not None
        is_function = BARE_RATIO.is_valid(program, context)
        ratio = BARE_RATIO.applied(program, context).program if is_function else program
        is_rounding = state.converged or state.cost - state.bound <= SLACK * state.best.floor
        if is_rounding or shape_of(ratio, context):  # one constraint has no gap, by the S-lemma
            return False
        return frames.condition(program, context) <= SQUARED_CONDITION

    def _may_have_lost_an_axis(self) -> bool:
        """Whether a product of matrices is singular in floats, which its factors need not be."""
        is_product = self.program.is_factored or self.program.is_equality.any()
        return bool(is_product) and self.condition >= MAX_CONDITION

    def _is_fit(self) -> bool:
        """Whether the numerator is a dense |Fx - b|^2, under one constraint at most."""
        program, numerator = self.program, self.program.numerator
        is_squares = program.is_factored and numerator.matrix.is_dense and numerator.c
        return bool(is_squares and shape_of(program, self.context))

    def _is_squared_close_fit(self) -> bool:
        """Whether QR would beat the normal equations: F is ill-conditioned, its residual small."""
        numerator, best = self.program.numerator, self.last.state.best
        if best is None or not self._is_fit():
            return False
        is_small = abs(numerator(best.x)) < LARGE_RESIDUAL * numerator.magnitude(best.x)
        return is_small and self.condition > SQUARED_CONDITION

    def _frames(self) -> Iterator[Frame]:
        """Frames about the latest point; first one from the matrices, if that point is poor."""
        if not frames.can_move(self.program):
            return
        used_matrices = False
        for _ in range(_REFINEMENTS):
            if not (used_matrices or self._is_near_the_optimum()):
                used_matrices = True
                yield frames.led_by(self.model, self.program, self.home, self._priorities())
            finished = (each for each in self.passes if not isinstance(each.error, SolverError))
            last, lost_axis = [self.last, *finished][-1], self._may_have_lost_an_axis()
            if not (last.has_incumbent or (last.state.unattained and last.has_point and lost_axis)):
                return
            # A certain optimum of a close fit lacks only digits, which a new origin gives back.
            is_certain = last.has_incumbent and last.allowance is None and last.state.converged
            keep_axes = is_certain and self._is_squared_close_fit() and not lost_axis
            yield frames.about_a_point(last.reading, self.home, not keep_axes)

    def _is_near_the_optimum(self) -> bool:
        """Whether the last point's value is proved to two digits, and no pole can be hidden."""
        last = self.last
        if not (
            last.has_incumbent and last.precision(None).gap_closed(last.state.bound, TWO_DIGITS)
        ):
            return False
        is_curved = not self.program.denominator.matrix.is_zero
        return not (is_curved and len(self.passes) == 1 and self._may_have_lost_an_axis())

    def _priorities(self) -> list[int]:
        """For each form: 0 if the answer depends most on its conditioning, then 1, then 2."""
        program, last = self.program, self.last
        found_nothing = last.y is None and last.state.best is None and not last.state.is_unbounded
        numerator, denominator, row = (2, 1, 0) if found_nothing else (1, 0, 2)
        if (best := self.passes[0].state.best) is not None and not program.maximize:
            kept = [abs(q(best.x)) / (q.magnitude(best.x) or 1.0) for q in program.sides[:2]]
            if kept[0] < _FAR_WORSE * kept[1]:
                numerator, denominator = denominator, numerator
        sides = [numerator, denominator] * (len(program.sides) // 2)
        return sides + [row] * (len(program.forms) - len(sides))


def _is_singular_near_a_pole(state: SolveState) -> bool:
    """Whether the Lagrangian is singular in floats, while the denominator cancels at the point.

    Such a proof shows N - bound * D >= -e for a rounding error e, so only N / D >= bound - e / D.
    """
    best, proved, denominator = state.best, state.proved, state.program.denominator
    if best is None or proved is None or (proved[1].condition or np.inf) < MAX_CONDITION:
        return False
    return abs(denominator(best.x)) < CANCELLED * denominator.magnitude(best.x)


def _loses_digits_for_no_gain(new: Pass, old: Pass) -> bool:
    """Whether a pass went where the model has too few digits, and found no lower cost there.

    That is what following rounding errors along a flat direction looks like.
    """
    if not (new.has_point and old.has_point) or new.state.is_unbounded or old.state.is_unbounded:
        return False
    here, there, first = new.reading, old.reading, new.first
    if here.cost is None or (reached := old.cost(AS_WRITTEN)) == np.inf:
        return False
    tolerance = loose(new.tol) * abs(first.value_of(reached))
    needed = max(tolerance, ZERO_LIMIT * typical_cost(first))
    rows = slice(len(first.sides), None)
    rows_lose = (here.errors > np.maximum(ZERO_LIMIT * here.typical, SLACK * there.errors))[rows]
    if not (rows_lose.any() or here.abs_error > max(needed, SLACK * there.abs_error)):
        return False
    return here.cost + PESSIMISM * here.abs_error + tolerance >= reached


def _afresh(context: Context) -> Context:
    """Starting points and the user's preconditioner belong to the user's coordinates."""
    other = copy.copy(context)
    other.cache, other.options = Cache(), replace(context.options, preconditioner=None)
    return other
