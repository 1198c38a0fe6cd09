"""The route for several constraints, convex constraints of any kind, and ratios with a root."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracmodel.backends import convex, relaxation
from fracmodel.checks.denominator import not_positive
from fracmodel.checks.sign import Sign, quietly, sign_of
from fracmodel.core.context import Context
from fracmodel.core.errors import BackendError, FracModelError, NotQuadraticError, SolverError
from fracmodel.core.matrices import Array, is_zero
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Constraint
from fracmodel.core.result import Outcome
from fracmodel.proof.levels import LevelCertificate
from fracmodel.proof.subset import SubsetCertificate, spread
from fracmodel.reductions.balance import Balanced, balance, explicit, frames
from fracmodel.reductions.sense import is_plain_ratio
from fracmodel.reductions.subsets import restricted, violated
from fracmodel.routes import single

# How many constraints are tried alone. Each failure rules out all that its point satisfies.
_CHEAP_TRIES = 4
# Other units are worth another solve only if they differ by more than this factor.
_OTHER_UNITS = 30.0


def solve(program: Program, context: Context) -> Outcome:
    """Try one constraint alone, then the convex backend, then the relaxation."""
    requested = context.options.backend
    if requested == "sdp" and program.conic is not None:
        raise NotQuadraticError(f'{program.conic.reason} Use backend="auto" or "convex".')
    if requested == "auto" and (outcome := _under_one_constraint(program, context)):
        return outcome
    return _in_good_units(explicit(program), context)


def _under_one_constraint(program: Program, context: Context) -> Outcome | None:
    """The optimum under one row and the linear equalities, if it satisfies all the other rows."""
    if program.conic is not None or not is_plain_ratio(program):
        return None
    curved, equal = np.zeros((2, program.row_count), bool)
    for place, block in program.blocks():
        curved[place] = isinstance(block, Constraint) and not is_zero(block.form.A)
        equal[place] = block.equality
    always = equal & ~curved
    hopeful = ~always
    for attempt in range(_CHEAP_TRIES):
        if context.exhausted or (attempt and not hopeful.any()):
            break
        used = always.copy()
        if (
            choices := hopeful & curved if (hopeful & curved).any() else hopeful & bool(attempt)
        ).any():
            used[choices.argmax()] = True
        part, quiet, outcome = restricted(program, used), quietly(context), None
        with suppress(FracModelError):
            outcome = single.solve(part, quiet) if single.accepts(part) else None
        if outcome is not None and outcome.status == "infeasible":
            return outcome
        if outcome is None or outcome.x is None or outcome.status != "optimal":
            hopeful &= ~used & curved
            continue
        failed = violated(program, outcome.x) & ~used
        if not failed.any():
            context.say("route", f"{outcome.backend}, as one constraint alone gives the optimum")
            context.record(outcome.value, outcome.bound, abs(outcome.value - outcome.bound))
            return replace(
                outcome,
                duals=None if outcome.duals is None else spread(outcome.duals, used),
                certificate=outcome.certificate and SubsetCertificate.of(outcome.certificate, used),
            )
        hopeful &= failed & (curved | (failed.sum() <= _CHEAP_TRIES))
    return None


def _in_good_units(program: Program, context: Context) -> Outcome:
    """Solve in the most promising units, and again if the answer shows that they were far off."""
    origin, waiting = frames(program)
    tried: list[Array] = []
    outcomes: list[Outcome] = []
    failure = None
    while waiting and not (tried and context.exhausted):
        units = waiting.pop(0)
        if any(abs(np.log(units / other)).max() < math.log(_OTHER_UNITS) for other in tried):
            continue
        tried.append(units)
        try:
            outcome = _solve_balanced(balance(program, origin, units), context)
        except SolverError as error:
            failure = error
            continue
        if outcome.status not in ("feasible", "optimal_inaccurate", "user_limit"):
            return outcome
        outcomes.append(outcome)
        if len(tried) == 1 and outcome.x is not None and (outcome.x != origin).any():
            waiting.insert(0, units * abs((outcome.x - origin) / units).max())
    if not outcomes:
        assert failure is not None
        raise failure
    sense = -1 if program.maximize else 1
    return min(
        outcomes,
        key=lambda outcome: (sense * (outcome.value - outcome.bound), sense * outcome.value),
    )


def _solve_balanced(balanced: Balanced, context: Context) -> Outcome:
    program = balanced.program
    written = program.conic and program.conic.denominator
    sign = sign_of(program.denominator, written, program, context)
    if sign.witness is not None:
        raise not_positive(sign.value, balanced.point(sign.witness))
    context.say(
        "check", f"the denominator is {'never negative' if sign.proved else 'of unknown sign'}"
    )
    outcome, numerator = _run_backend(program, context)
    if not sign.proved:
        outcome = _unproved(outcome, program)
    elif isinstance(outcome.certificate, LevelCertificate):
        premises = sign.premises + numerator.premises
        outcome = replace(outcome, certificate=replace(outcome.certificate, premises=premises))
    return balanced.undo(outcome)


def _run_backend(program: Program, context: Context) -> tuple[Outcome, Sign]:
    """The outcome, and what it assumes of the numerator's sign."""
    requested = context.options.backend
    if requested != "sdp":
        try:
            context.say("route", f"convex, on {program.size} variables")
            return convex.solve(program, context), Sign()
        except convex.NotConvexError as reason:
            if program.conic is not None:
                raise NotQuadraticError(
                    f"{program.conic.reason} Only the convex backend takes such terms, and it "
                    f"cannot take this problem: {reason}."
                ) from None
            relaxation.signed_root(program)
            if requested == "convex":
                raise BackendError(
                    f'backend="convex" cannot take this problem: {reason}. Use backend="sdp" or "auto".'
                ) from None
            context.say("route", f"not convex: {reason}")
    signed = relaxation.signed_root(program)
    sign = Sign() if signed is None else sign_of(signed, None, program, context)
    context.say("route", f"sdp, on {program.size} variables")
    return relaxation.solve(program, context, positive=sign.proved), sign


def _unproved(outcome: Outcome, program: Program) -> Outcome:
    """The outcome when the denominator's sign is unknown, so that no bound is."""
    if outcome.status in ("infeasible", "unbounded"):
        return outcome
    return replace(
        outcome,
        status="user_limit" if outcome.status == "user_limit" else "feasible",
        value=outcome.value
        if outcome.status != "unattained" or outcome.x is None or program.conic
        else program.objective(outcome.x),
        bound=math.inf if program.maximize else -math.inf,
        duals=None,
        conic_duals=(),
        certificate=None,
        note="The denominator could be neither proved positive on the feasible set nor found not "
        f"to be. Where it is positive, the objective is no better than {outcome.bound:.10g}.",
    )
