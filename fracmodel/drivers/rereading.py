"""Solve again in a better frame for as long as rounding leaves the answer in doubt.

This is iterative refinement of the whole problem. Most solves need one pass and no second reading.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracmodel.certify.judge import is_contradicted
from fracmodel.certify.monotone import inner_program, is_monotone
from fracmodel.certify.points import typical_cost
from fracmodel.certify.precision import Reading
from fracmodel.certify.s_lemma import shape_of
from fracmodel.certify.state import SolveState
from fracmodel.core.context import Cache, Context
from fracmodel.core.errors import DenominatorError, FracModelError, SolverError, detached
from fracmodel.core.model import Model
from fracmodel.core.program import Program
from fracmodel.core.result import Outcome, Status
from fracmodel.core.tolerances import (
    AS_WRITTEN,
    LARGE_RESIDUAL,
    PESSIMISM,
    REFINED,
    SLACK,
    SQUARED_CONDITION,
    ZERO_LIMIT,
)
from fracmodel.drivers import frames
from fracmodel.drivers.frames import Frame
from fracmodel.drivers.passes import Pass
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.definite import MAX_CONDITION

# How many passes may be centred on a point.
_REFINEMENTS = 3
# A point whose gap or rounding is above this share of its value is no guide to a frame.
_GUIDE = 1e-2
# The denominator leads a frame, unless the numerator keeps this much less of its terms.
_FAR_WORSE = 1e-8


def solve(model: Model, program: Program, context: Context) -> Outcome:
    """The judged answer, from the first pass that leaves no doubt or else from the best of them."""
    origin, search = np.zeros(program.size), None
    if shape_of(program, context) is not None:  # cheap enough to try before looking for a centre
        search = _Refinement(model, program, origin, context)
        if not search.last.is_claim and search.is_settled() and search.condition < MAX_CONDITION:
            return search.settled_outcome()
    if context.exhausted or not (origin := frames.common_centre(model, program)).any():
        return (search or _Refinement(model, program, np.zeros(program.size), context)).finish([])
    context.say("recentre", "terms cancel, so the model is read about its centre")
    centred = _Refinement(model, model.read(origin), origin, _afresh(context))
    # Coefficients that the user expanded are rounded, so what holds within that rounding stands.
    is_expanded = Reading(program, centred.program, origin, origin).cancels_as_written()
    return centred.finish(search.passes if search and is_expanded else [])


class _Refinement:
    """The passes so far. The first solves `program`, which is the model about `origin`."""

    def __init__(self, model: Model, program: Program, origin: Array, context: Context) -> None:
        self.model, self.program, self.origin, self.context = model, program, origin, context
        first = Pass(model, program, Frame(origin), SolveState(program, context))
        self.passes = [first.run((DenominatorError, SolverError))]

    @property
    def last(self) -> Pass:
        return self.passes[-1]

    @property
    def condition(self) -> float:
        """That of the first pass's Lagrangian or, if it has none, of the objective's sides."""
        proved = self.passes[0].state.proved
        if proved is not None and proved[1].condition is not None:
            return proved[1].condition
        return frames.condition(self.program, self.context, unbounded_only=True)

    def finish(self, earlier: list[Pass]) -> Outcome:
        """Try frames until a pass is settled, or else choose among these and `earlier` ones."""
        candidates = self._frames()
        while not self.is_settled():
            if self.context.exhausted or (frame := next(candidates, None)) is None:
                return _best_of(earlier + self.passes)
            if frame.axes is None and np.array_equal(frame.origin, self.origin):
                continue
            self.context.say("recentre", "terms cancel, so the model is read in other coordinates")
            state = SolveState(self.model.read(frame.origin), _afresh(self.context))
            state.context.cache.hints["reach"] = frame.reach
            state = state if frame.axes is None else state.reduced(frame.axes)
            again = Pass(self.model, self.program, frame, state).run((FracModelError,))
            if again.ran_away(self.last) or any(map(again.only_confirms, self.passes)):
                return _best_of(earlier + self.passes)
            self.passes.append(again)
        return self.settled_outcome()

    def settled_outcome(self) -> Outcome:
        """The last pass's verdict. The point of a fit is given the digits that squaring lost."""
        last = self.last
        outcome = last.outcome(None if last.is_claim else last.share)
        is_squared = self._is_fit() and self.condition > SQUARED_CONDITION
        return last.polished(outcome) if is_squared else outcome

    def is_settled(self) -> bool:
        """Whether no other frame could improve on the last pass."""
        last, program, state = self.last, self.program, self.last.state
        if last.is_claim:
            return last.has_witness()
        precision = last.precision(last.share)
        if last.share is not None and not precision.is_clear(last.tol):
            return False
        if state.replayed() is None or not precision.is_sharp(state.bound, last.tol):
            # Where the relaxation is not exact, a gap has other causes than rounding, unless
            # it is of the size that rounding leaves.
            is_small = state.cost - state.bound <= SLACK * precision.point.floor
            ratio = inner_program(program, self.context) if is_monotone(program) else program
            is_exact = shape_of(ratio, self.context) or state.converged or is_small
            return not is_exact and frames.condition(program, self.context) <= SQUARED_CONDITION
        if last.may_hide_a_dip() or (
            len(self.passes) > 1
            and is_contradicted(state, precision, _rival(self.passes[:-1], REFINED))
        ):
            return False
        return len(self.passes) > 1 or not (self._hides_an_axis() or self._lacks_digits())

    def _hides_an_axis(self) -> bool:
        """Whether multiplying out may have lost a weak axis, along which the cost falls further."""
        is_product = self.program.is_factored or self.program.is_equality.any()
        return bool(is_product) and self.condition >= MAX_CONDITION

    def _is_fit(self) -> bool:
        program, top = self.program, self.program.numerator
        is_squares = program.is_factored and top.matrix.is_dense and top.c
        return bool(is_squares and shape_of(program, self.context))

    def _lacks_digits(self) -> bool:
        top, best = self.program.numerator, self.last.state.best
        if best is None or not self._is_fit():
            return False
        is_close = abs(top(best.x)) < LARGE_RESIDUAL * top.magnitude(best.x)
        return is_close and self.condition > SQUARED_CONDITION

    def _frames(self) -> Iterator[Frame]:
        """Frames about the latest point. Without a good point, one led by the doubtful forms."""
        if not frames.can_move(self.program):
            return
        is_led = False
        for _ in range(_REFINEMENTS):
            if not (is_led or self._has_a_guide()):
                is_led = True
                yield frames.led_by(self.model, self.program, self.origin, self._ranks())
            finished = (each for each in self.passes if not isinstance(each.error, SolverError))
            last = [self.last, *finished][-1]
            if last.is_claim and not (last.has_point and self._hides_an_axis()):
                return
            is_polish = not last.is_claim and last.share is None and self._lacks_digits()
            turn = not is_polish or self._hides_an_axis() or not last.state.converged
            yield frames.about_a_point(last.reading, self.origin, turn)

    def _has_a_guide(self) -> bool:
        last = self.last
        if last.is_claim or not last.precision(None).is_sharp(last.state.bound, _GUIDE):
            return False
        # A pole that rounding hides can be anywhere.
        is_curved = not self.program.denominator.matrix.is_zero
        return not (is_curved and len(self.passes) == 1 and self._hides_an_axis())

    def _ranks(self) -> list[int]:
        """For each form, 0 if the answer rests on its conditioning above all, then 1, then 2."""
        program, last = self.program, self.last
        has_none = last.y is None and last.state.best is None and not last.state.is_unbounded
        numerator, denominator, row = (2, 1, 0) if has_none else (1, 0, 2)
        if (best := self.passes[0].state.best) is not None and not program.maximize:
            top, bottom = (abs(q(best.x)) / (q.magnitude(best.x) or 1.0) for q in program.sides[:2])
            if top < _FAR_WORSE * bottom:
                numerator, denominator = denominator, numerator
        sides = [numerator, denominator] * (len(program.sides) // 2)
        return sides + [row] * (len(program.forms) - len(sides))


def _afresh(context: Context) -> Context:
    """Starting points and the user's preconditioner belong to the user's coordinates."""
    other = copy.copy(context)
    other.cache, other.options = Cache(), replace(context.options, preconditioner=None)
    return other


def _rival(passes: list[Pass], share: float) -> float:
    """A cost that some feasible point of these passes is sure to reach."""
    costs = (
        cost + PESSIMISM * each.reading.abs_error
        for each in passes
        if (cost := each.cost(share)) < math.inf
    )
    return min(costs, default=math.inf)


def _best_of(passes: list[Pass]) -> Outcome:
    """The best that can be said, to the rounding of the model as written."""
    # On a weak axis of a fit, no float meets a row more closely than the row's own rounding.
    share = 1.0 if passes[0].first.is_factored else REFINED
    inside = [each for each in passes if each.cost(share) < math.inf]
    rival = _rival(inside, share)
    # A point that holds only to the rounding of the rows as written stands if no other holds.
    # Against a proof that there is no point, it may miss by one such rounding at most.
    most = 1.0 if any(each.state.bound == math.inf for each in passes) else AS_WRITTEN
    valid = _sharpest(inside or [each for each in passes if each.cost(most) < math.inf], passes[0])
    outcomes = [each.outcome(_allowance(each, passes[-1].first), rival) for each in valid]
    if proved := [k for k, outcome in enumerate(outcomes) if outcome.status == "optimal"]:
        return outcomes[min(proved, key=lambda k: valid[k].uncertainty())]
    for each in reversed(passes):
        if each in valid and each.cost(AS_WRITTEN) <= rival:
            break  # a claim gives way to as good a point from a better frame
        if not each.is_claim or each.error is not None or (each.has_point and each not in inside):
            continue
        if _is_refuted(each, valid, passes[0]):
            continue
        if not each.has_a_doubtful_ray():
            return each.outcome(AS_WRITTEN, rival)
        # Neither the ray nor a bound is sure, so only the points are left.
        outcomes = [other.outcome(AS_WRITTEN, -math.inf) for other in valid]
    if outcomes:
        return min(outcomes, key=lambda outcome: outcome.status == "feasible")
    for each in reversed(passes):
        if isinstance(each.error, DenominatorError | SolverError):
            raise detached(each.error)
    raise SolverError(
        "every point found is infeasible, or at a pole, once rounding is removed: the model is too "
        "ill-conditioned. Change to better conditioned variables, or centre them near the answer."
    )


def _allowance(each: Pass, centred: Program) -> float:
    """The share of the model's own error that a pass may have.

    About a far origin every cost looks like zero, so the centred program says what is small.
    """
    if each.first is centred or each.has_digits(_GUIDE):
        return AS_WRITTEN
    return AS_WRITTEN if each.reading.abs_error <= ZERO_LIMIT * typical_cost(centred) else REFINED


def _sharpest(passes: list[Pass], first: Pass) -> list[Pass]:
    """Those with a valid point, best first, less any that another outdoes in precision."""
    valid = [each for each in passes if not each.is_claim and each.cost(AS_WRITTEN) < math.inf]
    if len(valid) > 1 and valid[0] is first and first.is_blind_at(valid[1].frame.origin):
        del valid[0]
    # A value may be zero to one pass, while another sees its digits.
    least = min((each.uncertainty() for each in valid), default=math.inf)
    sharp = [each for each in valid if each.has_digits(_GUIDE)]
    sharp = sharp or [each for each in valid if each.uncertainty() <= AS_WRITTEN * least]
    return sorted(sharp, key=lambda each: each.cost(AS_WRITTEN))


def _is_refuted(claim: Pass, valid: list[Pass], first: Pass) -> bool:
    """Whether a claim that there is no optimum is shown to be false."""
    state = claim.state
    if state.is_unbounded:
        has_no_pole = frames.has_no_pole(first.model, first.first, first.frame.origin)
        return has_no_pole or _exact_method_denies("unbounded", first)
    if state.unattained is None:
        return bool(valid) and state.bound == math.inf
    is_reached = any(each.cost(REFINED) <= state.unattained.cost for each in valid)
    return is_reached or claim.misses_its_limit() or _exact_method_denies("unattained", first)


def _exact_method_denies(status: Status, first: Pass) -> bool:
    """A second opinion for a conic solver, whose rays and limits hold only to twelve digits."""
    context = first.state.context
    if context.options.backend in ("auto", "subspace") or not shape_of(first.first, context):
        return False
    exact = _afresh(context.aside(backend="auto", verbose=False))
    with suppress(FracModelError):
        return solve(first.model, first.model.read(), exact).status != status
    return False
