"""The route for several constraints, convex constraints of any kind, and ratios with a root."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracmodel.certify.levels import LevelCertificate
from fracmodel.certify.subset import SubsetCertificate, spread
from fracmodel.core.context import Context
from fracmodel.core.errors import (
    BackendError,
    DenominatorError,
    FracModelError,
    NotQuadraticError,
    SolverError,
)
from fracmodel.core.program import ConicParts, Program
from fracmodel.core.quadratic import Constraint
from fracmodel.core.result import Outcome
from fracmodel.drivers import branch_and_bound as relaxation
from fracmodel.drivers.emptiness import proved_empty
from fracmodel.drivers.sign import Sign, quietly, sign_of, sign_of_expression
from fracmodel.frontends.cvx.cones import Evaluator
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.balance import Balanced, balance, explicit, frames
from fracmodel.reductions.convex_ratio import NotConvexError
from fracmodel.reductions.homogenisation import signed_root
from fracmodel.reductions.subsets import restricted, violated
from fracmodel.solvers.conic import convex
from fracmodel.solvers.single import solve as single
from fracmodel.solvers.single.denominator import not_positive

# How many constraints are tried alone. Each failure rules out all that its point satisfies.
_CHEAP_TRIES = 4
# Other units are worth another solve only if they differ by more than this factor.
_OTHER_UNITS = 30.0
# A point this many of the widest units away is running off to infinity, and is no guide to others.
_DIVERGED = 1e3


def solve(program: Program, context: Context) -> Outcome:
    """Try one constraint alone, then the convex backend, then the relaxation."""
    requested, conic = context.options.backend, program.conic
    if requested == "sdp" and conic is not None:
        raise NotQuadraticError(f'{conic.reason} Use backend="auto" or "convex".')
    if requested == "auto" and conic is None and (cheap := _under_one_constraint(program, context)):
        return cheap
    try:
        return _in_good_units(explicit(program), context)
    except NotConvexError as reason:
        if conic is None:
            raise BackendError(
                f'backend="convex" cannot take this problem: {reason}. Use backend="sdp" or "auto".'
            ) from None
        if requested == "auto" and (outcome := _without_cones(program, conic, context)):
            return outcome
        raise NotQuadraticError(
            f"{conic.reason} Only the convex backend takes such terms, and it cannot take this "
            f"problem: {reason}. Write the term with linear constraints on new variables if you "
            "can: norm1(x) <= r is abs(x) <= t with sum(t) <= r."
        ) from None


def _without_cones(program: Program, conic: ConicParts, context: Context) -> Outcome | None:
    """The answer under the quadratic constraints alone, if it satisfies the others too."""
    if conic.numerator is not None or conic.denominator is not None:
        return None
    try:
        outcome = solve(replace(program, conic=None), context)
    except FracModelError:  # it is about a larger set
        return None
    if outcome.status in ("unbounded", "unattained"):
        return None
    if outcome.x is not None and not Evaluator(conic).admits(outcome.x):
        return None
    zeros = (np.zeros(c.shape) if len(c.dual_variables) == 1 else None for c in conic.constraints)
    return outcome if outcome.duals is None else replace(outcome, conic_duals=tuple(zeros))


def _under_one_constraint(program: Program, context: Context) -> Outcome | None:
    """The optimum under one row and the linear equalities, if it satisfies all the other rows."""
    curved, equal = np.zeros((2, program.row_count), bool)
    for place, block in program.blocks():
        curved[place] = isinstance(block, Constraint) and not block.form.matrix.is_zero
        equal[place] = block.equality
    # Each quadratic row is a candidate. A linear one becomes one by being violated.
    hopeful, untried = curved.copy(), ~equal | curved
    for _ in range(_CHEAP_TRIES):
        used = equal & ~curved
        used[np.flatnonzero(hopeful)[:1]] = True
        untried &= ~used
        outcome = _alone(restricted(program, used), context)
        if outcome is not None and outcome.status == "infeasible":
            return outcome
        if outcome is not None and outcome.x is not None and outcome.status == "optimal":
            failed = violated(program, outcome.x) & ~used
            if not failed.any():
                context.say("route", f"{outcome.backend}, as one constraint gives the optimum")
                context.record(outcome.value, outcome.bound, abs(outcome.value - outcome.bound))
                return _for_all_rows(outcome, used)
            hopeful = failed & (curved | (failed.sum() <= _CHEAP_TRIES))
        if not (hopeful := hopeful & untried).any():
            break
    return None


def _alone(part: Program, context: Context) -> Outcome | None:
    """The single-constraint route's answer. Its errors are about a larger set, so mean nothing."""
    if single.accepts(part) and not context.exhausted:
        with suppress(FracModelError):
            return single.solve(part, quietly(context))
    return None


def _for_all_rows(outcome: Outcome, used: Array) -> Outcome:
    duals, certificate = outcome.duals, outcome.certificate
    return replace(
        outcome,
        duals=None if duals is None else spread(duals, used),
        certificate=None if certificate is None else SubsetCertificate.of(certificate, used),
    )


def _in_good_units(program: Program, context: Context) -> Outcome:
    """Solve in the most promising units, and again if the answer shows that they were far off."""
    origin, waiting = frames(program)
    tried: list[Array] = []
    outcomes: list[Outcome] = []
    failures: list[SolverError] = []
    while waiting and not (tried and context.exhausted):
        units = waiting.pop(0)
        if any(abs(np.log(units / other)).max() < math.log(_OTHER_UNITS) for other in tried):
            continue
        tried.append(units)
        try:
            outcome = _solve_balanced(balance(program, origin, units), context)
        except SolverError as error:
            failures.append(error)
            continue
        if outcome.status not in ("feasible", "optimal_inaccurate", "user_limit"):
            return outcome
        outcomes.append(outcome)
        if len(tried) == 1 and outcome.x is not None and (outcome.x != origin).any():
            reach = abs((outcome.x - origin) / units).max()
            widest = max((other / units).max() for other in [units, *waiting])
            waiting[:0] = [units * reach] if reach < _DIVERGED * widest else []
    if not outcomes:
        raise failures[0]
    sense = -1 if program.maximize else 1
    return min(outcomes, key=lambda each: (abs(each.value - each.bound), sense * each.value))


def _solve_balanced(balanced: Balanced, context: Context) -> Outcome:
    """Check the denominator, run a backend, and undo the balancing."""
    program = balanced.program
    try:
        sign = _check_denominator(program, context)
        outcome, assumed = _run_backend(program, context)
    except DenominatorError as error:
        error.point = None if error.point is None else balanced.point(error.point)
        raise
    if not sign.proved:
        outcome = _without_a_bound(outcome, program)
    elif isinstance(outcome.certificate, LevelCertificate):
        premises = sign.premises + assumed.premises
        outcome = replace(outcome, certificate=replace(outcome.certificate, premises=premises))
    return balanced.undo(outcome)


def _check_denominator(program: Program, context: Context) -> Sign:
    if program.conic is None or program.conic.denominator is None:
        sign = sign_of(program.denominator, program, context, program.root_denominator)
    else:
        sign = sign_of_expression(program.conic.denominator, program, context)
    if sign.witness is not None:
        raise not_positive(sign.value, sign.witness)
    context.say("check", f"the denominator {'is never' if sign.proved else 'may be'} negative")
    return sign


def _run_backend(program: Program, context: Context) -> tuple[Outcome, Sign]:
    """The outcome, and what it assumes of the numerator's sign."""
    requested, refusal = context.options.backend, None
    if requested != "sdp":
        try:
            context.say("route", f"convex, on {program.size} variables")
            return convex.solve(program, context), Sign()
        except NotConvexError as reason:
            context.say("route", f"not convex: {reason}")
            if program.conic is not None:
                raise
            refusal = reason
    signed = signed_root(program)  # raises if the relaxation cannot help either
    if refusal is not None and requested == "convex":
        raise refusal
    if empty := proved_empty(program, context):
        return empty, Sign()
    sign = Sign() if signed is None else sign_of(signed, program, context)
    context.say("route", f"sdp, on {program.size} variables")
    return relaxation.solve(program, context, positive=sign.proved), sign


def _without_a_bound(outcome: Outcome, program: Program) -> Outcome:
    """The outcome when the denominator's sign is open, which leaves the bound conditional."""
    if outcome.status in ("infeasible", "unbounded"):
        return outcome
    caveat = (
        "The denominator could be neither proved positive on the feasible set nor found not to "
        f"be. Where it is positive, the objective is no better than {outcome.bound:.10g}."
    )
    if outcome.status == "unattained":
        raise SolverError(f"{caveat} No point reaches that value.")
    return Outcome(
        "user_limit" if outcome.status == "user_limit" else "feasible",
        outcome.value,
        math.inf if program.maximize else -math.inf,
        outcome.backend,
        outcome.x,
        note=caveat,
    )
