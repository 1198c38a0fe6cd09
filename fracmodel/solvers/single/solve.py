"""The route for one quadratic constraint of any kind, or none, plus linear equalities."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fracmodel.certify.certificate import LagrangianCertificate
from fracmodel.core.context import Context
from fracmodel.core.errors import ModelError, OptionError, SolverError
from fracmodel.core.program import Program
from fracmodel.core.result import Outcome, Status
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.sense import is_plain_ratio
from fracmodel.reductions.single_constraint import single_constraint
from fracmodel.reductions.standardisation import Standardisation, standardise
from fracmodel.solvers.single.checks import check_constraint, check_denominator
from fracmodel.solvers.single.denominator import not_positive
from fracmodel.solvers.single.routing import METHODS, choose, require_fits
from fracmodel.solvers.single.search import PrimalDual


def accepts(program: Program) -> bool:
    """Whether the program is in this route's class."""
    return (
        program.conic is None and is_plain_ratio(program) and single_constraint(program) is not None
    )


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
    shape = single_constraint(program)
    assert shape is not None
    reduction = standardise(program, shape, context.cache)
    checked = reduction and check_constraint(reduction, context)
    if not checked:
        worst = -math.inf if program.maximize else math.inf
        return Outcome("infeasible", worst, worst, requested)
    reduction, region = checked
    backends = choose(reduction.standard, region, requested)
    if inspect and (reduction.confined or region.ellipsoid):
        inspect(
            reduction.subspace.lift(region.ellipsoid.centre if region.ellipsoid else region.point)
        )
    region = check_denominator(reduction, region, context)
    if inspect and region.denominator_zero is not None:
        inspect(reduction.subspace.lift(region.denominator_zero))

    search = PrimalDual(reduction.standard, region, reduction.sense, context)
    search.precondition = _preconditioner(context.options.preconditioner, reduction)
    for backend in backends:
        context.say("route", f"{backend}, on {reduction.standard.size} variables")
        if reduction.standard.size and not context.exhausted:
            METHODS[backend](search)
        if search.converged or context.exhausted or not reduction.standard.size:
            break
    return _outcome(program, reduction, search, search.conclude(), backend)


def _outcome(
    program: Program, reduction: Standardisation, search: PrimalDual, status: Status, backend: str
) -> Outcome:
    sense, best, bound = reduction.sense, search.best, search.bound
    endless = math.inf if program.maximize else -math.inf
    if sense.root and sense.sign > 0 and search.value < -search.gap_tolerance(0.0) * 100:
        raise ModelError("a quadratic under a square root is negative at a feasible point.")
    if status == "unbounded":
        return Outcome(status, endless, endless, backend)
    if best is None:
        if search.context.exhausted:
            return Outcome(status, -endless, endless, backend)
        if search.region.definite:
            raise SolverError(
                "every feasible point found was lost in rounding. Centre the variables near the "
                "feasible set."
            )
        raise not_positive(0.0, reduction.subspace.lift(search.region.point))

    certificate = duals = None
    if bound.value > -math.inf:
        certificate = LagrangianCertificate(
            sense.to_user(bound.value),
            reduction.multipliers(bound.value, bound.multiplier, best.x),
            program,
            bound.value,
            search.region.nu,
            best.x,
            search.context.options.seed,
            failure_probability=bound.failure_probability + search.region.failure_probability,
        )
    if status.startswith("optimal") and not reduction.confined:
        rate = sense.rate(best.value) / best.denominator
        duals = rate * reduction.multipliers(best.value, search.multiplier, best.x)
    # An exact fit is zero, and not the small negative number that rounding may make of it.
    value = 0.0 if -best.floor <= best.value < 0 else best.value
    return Outcome(
        status,
        sense.to_user(value),
        endless if certificate is None else certificate.bound,
        backend,
        reduction.subspace.lift(best.x),
        duals,
        certificate=certificate,
    )


def _preconditioner(given: Any, reduction: Standardisation) -> Callable[[Array], Array] | None:
    """The user's approximate inverse, on the variables that the equalities leave."""
    if given is None:
        return None
    size = reduction.top.f.size
    if getattr(given, "shape", (size, size)) != (size, size):
        raise OptionError(f"preconditioner has shape {given.shape}, but must be {size} x {size}.")
    free = reduction.subspace.free(size)

    def precondition(residual: Array) -> Array:
        whole = np.zeros(size)
        whole[free] = residual
        image = np.asarray(given @ whole if hasattr(given, "shape") else given(whole)).ravel()
        if image.size != size or not np.isfinite(image).all():
            raise OptionError(f"preconditioner must turn {size} numbers into {size} finite ones.")
        return np.asarray(image.real[free], dtype=float)

    return precondition
