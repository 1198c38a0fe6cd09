"""The route for one quadratic constraint of any kind, or none, plus linear equalities."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fracmodel.backends.routing import METHODS, choose, require_fits
from fracmodel.checks.denominator import not_positive
from fracmodel.checks.single import check_constraint, check_denominator
from fracmodel.core.context import Context
from fracmodel.core.errors import ModelError, OptionError, SolverError
from fracmodel.core.matrices import Array
from fracmodel.core.program import Program
from fracmodel.core.result import Outcome, Status
from fracmodel.proof.certificate import LagrangianCertificate
from fracmodel.proof.referee import Referee
from fracmodel.reductions.sense import is_plain_ratio
from fracmodel.reductions.shape import recognise
from fracmodel.reductions.standard import Standard, standardise


def accepts(program: Program) -> bool:
    """Whether the program is in this route's class."""
    return program.conic is None and is_plain_ratio(program) and recognise(program) is not None


def solve(
    program: Program, context: Context, inspect: Callable[[Array], None] | None = None
) -> Outcome:
    """Reduce, check, route, run, judge and undo.

    `inspect` is shown each point at which the checks may have seen terms cancel.
    """
    requested = context.options.backend
    equalities = sum(len(block) for block in program.constraints if block.equality)
    require_fits(program.size - equalities, context)
    if requested not in ("auto", "subspace"):
        program = program.without_operators()
    shape = recognise(program)
    assert shape is not None
    standard = standardise(program, shape, context.memory)
    checked = standard and check_constraint(standard, context)
    if not checked:
        worst = -math.inf if program.maximize else math.inf
        return Outcome("infeasible", worst, worst, requested)
    standard, region = checked
    backends = choose(standard.task, region, requested)
    if inspect and (standard.confined or region.ellipsoid):
        inspect(standard.flat.lift(region.ellipsoid.centre if region.ellipsoid else region.point))
    region = check_denominator(standard, region, context)
    if inspect and region.trough is not None:
        inspect(standard.flat.lift(region.trough))

    referee = Referee(standard.task, region, standard.sense, context)
    referee.precondition = _preconditioner(context.options.preconditioner, standard)
    for backend in backends:
        context.say("route", f"{backend}, on {standard.task.size} variables")
        if standard.task.size and not context.exhausted:
            METHODS[backend](referee)
        if referee.settled or context.exhausted or not standard.task.size:
            break
    return _outcome(program, standard, referee, referee.conclude(), backend)


def _outcome(
    program: Program, standard: Standard, referee: Referee, status: Status, backend: str
) -> Outcome:
    sense, best, bound = standard.sense, referee.best, referee.bound
    endless = math.inf if program.maximize else -math.inf
    if sense.root and sense.sign > 0 and referee.value < -referee.reach(0.0) * 100:
        raise ModelError("a quadratic under a square root is negative at a feasible point.")
    if status == "unbounded":
        return Outcome(status, endless, endless, backend)
    if best is None:
        if referee.context.exhausted:
            return Outcome(status, -endless, endless, backend)
        if referee.region.definite:
            raise SolverError(
                "every feasible point found was lost in rounding. Centre the variables near the "
                "feasible set."
            )
        raise not_positive(0.0, standard.flat.lift(referee.region.point))

    certificate = duals = None
    if bound.value > -math.inf:
        certificate = LagrangianCertificate(
            sense.to_user(bound.value),
            standard.multipliers(bound.value, bound.multiplier, best.x),
            program,
            bound.value,
            referee.region.nu,
            best.x,
            referee.context.options.seed,
            failure_probability=bound.failure_probability + referee.region.failure_probability,
        )
    if status.startswith("optimal") and not standard.confined:
        rate = sense.rate(best.value) / best.denominator
        duals = rate * standard.multipliers(best.value, referee.multiplier, best.x)
    # An exact fit is zero, and not the small negative number that rounding may make of it.
    value = 0.0 if -best.floor <= best.value < 0 else best.value
    return Outcome(
        status,
        sense.to_user(value),
        endless if certificate is None else certificate.bound,
        backend,
        standard.flat.lift(best.x),
        duals,
        certificate=certificate,
    )


def _preconditioner(given: Any, standard: Standard) -> Callable[[Array], Array] | None:
    """The user's approximate inverse, on the variables that the equalities leave."""
    if given is None:
        return None
    size = standard.top.f.size
    if getattr(given, "shape", (size, size)) != (size, size):
        raise OptionError(f"preconditioner has shape {given.shape}, but must be {size} x {size}.")
    free = standard.flat.free(size)

    def precondition(residual: Array) -> Array:
        whole = np.zeros(size)
        whole[free] = residual
        image = np.asarray(given @ whole if hasattr(given, "shape") else given(whole)).ravel()
        if image.size != size or not np.isfinite(image).all():
            raise OptionError(f"preconditioner must turn {size} numbers into {size} finite ones.")
        return np.asarray(image.real[free], dtype=float)

    return precondition
