"""From a model to its result: read, route, solve, and report."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import cast

import numpy as np

from fracmodel import routing
from fracmodel.certify.certificate import ReplayedCertificate
from fracmodel.linalg.sparse_methods import FactorTooLarge
from fracmodel.model.context import Cache, Context
from fracmodel.model.errors import (
    BackendError,
    DenominatorError,
    FracModelError,
    FracModelWarning,
    SolverError,
)
from fracmodel.model.interface import CautiousModel, Model
from fracmodel.model.options import Options
from fracmodel.model.result import Certificate, Iteration, Outcome, Result
from fracmodel.model.snapshot import Solved
from fracmodel.model.tolerances import CONIC_TOL

_WARNINGS = {
    "optimal_inaccurate": "the gap to the proved bound, or the data's rounding, exceeds `tol`.",
    "unattained": "no point reaches the optimum. `value` is the limit, and the point is near it.",
    "feasible": "the point is feasible, but not proved optimal. See `result.bound`.",
}


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with what `run` would have returned. The outcome is None if there was none yet."""

    def __init__(
        self, outcome: Outcome | None, history: tuple[Iteration, ...], seconds: float
    ) -> None:
        super().__init__()
        self.outcome, self.history, self.seconds = outcome, history, seconds

    def __reduce__(self) -> tuple[type[KeyboardInterrupt], tuple[()]]:
        return KeyboardInterrupt, ()


def solve(model: Model, options: Options, cache: Cache, start: routing.Start) -> Result:
    """Solve a model, and write the answer into its variables and constraints."""
    return report(model, *run(model, options, cache, start))


def run(
    model: Model, options: Options, cache: Cache, start: routing.Start | None = None
) -> tuple[Outcome, tuple[Iteration, ...], float]:
    """The outcome, its history and the seconds taken, leaving the model untouched."""
    cache.begin()
    if not options.warm_start:
        cache.suspended.clear()
    context, outcome = Context(options, cache), None
    try:
        outcome = _outcome(model, context, (start or model.start()) if options.warm_start else None)
    except KeyboardInterrupt:
        context.clock.was_interrupted = True
    except FracModelError:
        if not (context.clock.was_interrupted or context.monitor.failure):
            raise
    if context.monitor.failure is not None:
        raise context.monitor.failure
    if outcome is None or context.clock.was_interrupted:
        raise Interrupted(outcome, tuple(context.history), context.elapsed)
    return outcome, tuple(context.history), context.elapsed


def _outcome(model: Model, context: Context, start: routing.Start | None) -> Outcome:
    try:
        with context, np.errstate(all="ignore"):  # what is not finite fails a check of its own
            outcome = routing.solve(model, context, start)
    except DenominatorError as error:
        error.point = None if error.point is None else model.stacked(error.point)
        raise
    except FactorTooLarge as error:
        raise BackendError(str(error)) from None
    except np.linalg.LinAlgError as error:
        raise SolverError(
            f"a factorisation failed ({error}). Change the units of the variables or the data."
        ) from error
    context.say(
        "result", f"{outcome.status}, value {outcome.value:.12g}, bound {outcome.bound:.12g}"
    )
    options = context.options
    return replace(outcome, certificate=recorded(model, outcome, options), tol=options.tol)


def recorded(model: Model, outcome: Outcome, options: Options) -> Certificate | None:
    """The certificate with its model and point, as plain data that no parameter can change."""
    if (certificate := outcome.certificate) is None:
        return None
    if isinstance(certificate, ReplayedCertificate) and certificate.program.conic is not None:
        program = replace(certificate.program, conic=certificate.program.conic.recorded())
        certificate = replace(certificate, program=program)
    x = None if outcome.x is None else outcome.x.copy()
    solved = Solved(
        model.snapshot(), x, outcome.value, outcome.backend, options.tol, options.abs_tol
    )
    return replace(certificate, solved=solved)


def report(
    model: Model, outcome: Outcome, history: tuple[Iteration, ...], seconds: float
) -> Result:
    """Write an outcome back, and warn if it is less than a proved, attained optimum."""
    model.write(outcome)
    for message in cautions(model, outcome).values():
        warnings.warn(message, FracModelWarning, stacklevel=4)
    return result_of(model, outcome, history, seconds)


def cautions(model: Model, outcome: Outcome) -> dict[str, str]:
    """The warnings about an outcome that has been written, by their kind."""
    found: dict[str, str] = {}
    if (status := outcome.status) in _WARNINGS:
        found[status] = f"{status}: {_WARNINGS[status]} {outcome.note}".strip()
    if hasattr(model, "cautions"):
        found |= cast(CautiousModel, model).cautions(outcome.tol or CONIC_TOL)
    return found


def result_of(
    model: Model, outcome: Outcome, history: tuple[Iteration, ...], seconds: float
) -> Result:
    """An outcome in the user's variables."""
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
