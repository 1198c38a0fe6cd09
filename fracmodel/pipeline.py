"""From a model to its result: read, route, solve, and report."""

from __future__ import annotations

import warnings

from fracmodel.certify.audit import audited
from fracmodel.core.context import Cache, Context
from fracmodel.core.errors import (
    BackendError,
    DenominatorError,
    FracModelWarning,
    NotQuadraticError,
)
from fracmodel.core.model import Model
from fracmodel.core.options import CONIC_TOL, Options
from fracmodel.core.program import Program
from fracmodel.core.result import Iteration, Outcome, Result
from fracmodel.drivers import rereading as recentring
from fracmodel.drivers import several
from fracmodel.solvers.single import solve as single

_WARNINGS = {
    "optimal_inaccurate": "the gap to the proved bound, or the data's rounding, exceeds `tol`.",
    "unattained": "no point reaches the optimum. `value` is the limit, and the point is near it.",
    "feasible": "the point is feasible, but not proved optimal. See `result.bound`.",
}


def solve(model: Model, options: Options, cache: Cache) -> Result:
    """Solve a model, and write the answer into its variables and constraints."""
    return report(model, *run(model, options, cache))


def run(
    model: Model, options: Options, cache: Cache
) -> tuple[Outcome, tuple[Iteration, ...], float]:
    """The outcome, its history and the seconds taken, leaving the model untouched."""
    cache.begin()
    context = Context(options, cache)
    program = model.read()
    if options.verbose:
        context.say("parsed", program.describe())
    try:
        outcome = _route(model, program, context)
    except DenominatorError as error:
        error.point = None if error.point is None else model.stacked(error.point)
        raise
    context.say(
        "result", f"{outcome.status}, value {outcome.value:.12g}, bound {outcome.bound:.12g}"
    )
    return outcome, tuple(context.history), context.elapsed


def report(
    model: Model, outcome: Outcome, history: tuple[Iteration, ...], seconds: float
) -> Result:
    """Write an outcome back, and warn if it is less than a proved, attained optimum."""
    model.write(outcome)
    if outcome.status in _WARNINGS:
        message = f"{outcome.status}: {_WARNINGS[outcome.status]} {outcome.note}".strip()
        warnings.warn(message, FracModelWarning, stacklevel=4)
    x = outcome.x
    return Result(
        outcome.status,
        outcome.value,
        None if x is None else model.stacked(x),
        {} if x is None else model.values(x),
        outcome.bound,
        outcome.backend,
        history,
        outcome.certificate,
        seconds,
    )


def _route(model: Model, program: Program, context: Context) -> Outcome:
    backend = context.options.backend
    if backend != "convex" and single.accepts(program):
        return recentring.solve(program, model.read, context)
    if backend in ("auto", "sdp", "convex"):
        tol = context.options.tol or CONIC_TOL
        return audited(several.solve(program, context), program, model.read, tol)
    if program.conic is not None:
        raise NotQuadraticError(f'{program.conic.reason} Use backend="auto" or "convex".')
    raise BackendError(
        f"backend={backend!r} takes a ratio of quadratics with one quadratic constraint and any "
        "linear equalities, and this problem has more constraints or a square root. "
        'Use backend="auto", "convex" or "sdp".'
    )
