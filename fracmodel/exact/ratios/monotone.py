"""A logarithm or a power of one ratio: solve the ratio, and map what that finds."""

from __future__ import annotations

import math
from dataclasses import replace

from fracmodel.certify.state import Solve, SolveState
from fracmodel.model.context import Cache, Context
from fracmodel.model.errors import DenominatorError
from fracmodel.model.program import Program
from fracmodel.model.ratios import LOG
from fracmodel.model.result import Iteration
from fracmodel.model.several_ratios import FunctionOfRatio
from fracmodel.model.tolerances import NOISE, SLACK
from fracmodel.presolve.program.monotone import BARE_RATIO, cost_at, rate_at


def supports(program: Program, context: Context) -> str | None:
    """The reason why it cannot take the program, or None."""
    return None if isinstance(program, FunctionOfRatio) else 'this objective needs backend="auto".'


def run(state: SolveState, solve: Solve) -> None:
    """Solve to the usual tolerance, and again if the function magnifies the gap beyond it."""
    program, context = state.program, state.context
    context.say("route", "the objective is monotone in one ratio")
    first = _solve_ratio(state, context.aside(), solve)
    state.tol, best = first.tol, first.unattained or first.best
    if best is not None and first.converged and not (state.converged or context.exhausted):
        ratio = first.program.value_of(best.cost)
        if sensitivity := rate_at(program, ratio) * abs(ratio):
            tol = state.tol * min(abs(cost_at(program, ratio)) / sensitivity, 1.0)
            finer = context.aside(tol=max(tol / 2, NOISE))
            finer.memo = Cache()  # a search that is remembered keeps its tolerance
            _solve_ratio(state, finer, solve)


def _solve_ratio(state: SolveState, aside: Context, solve: Solve) -> SolveState:
    program, context = state.program, state.context
    most = context.options.max_iters
    aside.options, aside.steps = replace(aside.options, max_iters=most), context.steps

    def relay(line: Iteration, remark: str) -> None:
        value, bound = (program.value_of(cost_at(program, r)) for r in (line.value, line.bound))
        context.add_line(replace(line, value=value, bound=bound), remark)

    aside.listener = relay

    def within_the_domain(inner: SolveState) -> None:
        solve(inner)
        _check_domain(state, inner)

    inner = state.solve_through(BARE_RATIO, within_the_domain, aside)
    context.steps = aside.steps
    if not aside.seconds_left:
        context.stop()
    return inner


def _check_domain(state: SolveState, inner: SolveState) -> None:
    """A ratio that is minimised must stay where the function is finite."""
    (term,), least = state.program.ratios, inner.unattained or inner.best
    if inner.program.maximize or (least is None and not inner.is_unbounded):
        return
    ratio = -math.inf if least is None or inner.is_unbounded else least.cost
    error = 0.0 if least is None else least.abs_error
    if term.outer == LOG and ratio <= error:
        remedy = "so the objective has no finite optimum. Optimise that argument itself"
    elif least is None or ratio < -SLACK * least.floor:
        remedy = "and must not be negative. Constrain its numerator to be at least zero"
    else:
        return
    raise DenominatorError(
        f"the argument of the {'logarithm' if term.outer == LOG else 'power'} falls to {ratio:.6g} "
        f"on the feasible set (see this error's `point`), {remedy}, or add a constant to it.",
        None if least is None else least.x,
    )
