"""Run a method for one quadratic constraint of any kind, or none, plus linear equalities."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from fracmodel.certify.s_lemma import EmptySet, LagrangianProof, shape_of, standardised
from fracmodel.certify.state import SolveState
from fracmodel.exact.single.denominator import not_positive, require_nonnegative
from fracmodel.exact.single.routing import require_fits, require_suitable
from fracmodel.exact.single.search import PrimalDual
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.clock import OutOfTime
from fracmodel.model.context import Context
from fracmodel.model.errors import (
    Declined,
    DenominatorError,
    ModelError,
    OptionError,
    SolverError,
)
from fracmodel.model.program import Program
from fracmodel.model.standard_form import FeasibleSet
from fracmodel.model.tolerances import SLACK
from fracmodel.presolve.program.balance import WrittenOut
from fracmodel.presolve.program.standardisation import Standardisation

Method = Callable[[PrimalDual], None]


def supports(program: Program, context: Context) -> str | None:
    """The reason why the program is outside this class, if it is."""
    if shape_of(program, context) is not None:
        return None
    return (
        f"backend={context.options.backend!r} takes a ratio of quadratics with one quadratic "
        "constraint and any linear equalities, and this problem has more constraints or a square "
        'root. Use backend="auto", "convex" or "sdp".'
    )


def run(state: SolveState, method: Method) -> None:
    """Reduce to the standard form, check it, search, and offer what was found."""
    program, context = state.program, state.context
    requested = context.options.backend
    require_fits(program.size - int(program.is_equality.sum()), context)
    has_operators = any(q.matrix.is_matrix_free for q in program.forms)
    if has_operators and requested not in ("auto", "subspace"):
        state.solve_through(WrittenOut(), lambda written: run(written, method))
        return
    if (found := standardised(program, context)) is None:
        state.update_bound(EmptySet())
        state.backend = requested
        return None
    reduction, region = found
    require_suitable(state.backend, reduction.standard, region, requested)
    search = context.memo.cached(("search", program), lambda: _start(reduction, region, context))
    context.say("route", f"{state.backend}, on {reduction.standard.size} variables")
    with suppress(OutOfTime), context.clock.catching_interrupts():  # the search keeps its point
        if reduction.standard.size and not context.exhausted:
            method(search)
            is_open = not (search.converged or context.exhausted)
            if is_open and requested == "auto" and state.backend == "diagonalization":
                raise Declined  # the next row goes on with the same search
        search.prove_what_holds()
    return _offer(state, reduction, search)


def _start(reduction: Standardisation, region: FeasibleSet, context: Context) -> PrimalDual:
    """A search on the region, once the denominator is shown never to be negative on it."""
    try:
        region = require_nonnegative(reduction.standard, region, context.untimed())
    except DenominatorError as error:
        error.point = None if error.point is None else reduction.subspace.lift(error.point)
        raise
    sign = "positive" if region.definite else "never negative"
    context.say("check", f"the denominator is {sign}")
    search = PrimalDual(reduction.standard, region, reduction.sense, context)
    search.precondition = _preconditioner(context.options.preconditioner, reduction)
    return search


def _offer(state: SolveState, reduction: Standardisation, search: PrimalDual) -> None:
    sense, region, best, bound = reduction.sense, search.region, search.best, search.bound
    if sense.root and sense.sign > 0 and search.value < -SLACK * search.gap_tolerance(0.0):
        raise ModelError("a quadratic under a square root is negative at a feasible point.")
    if search.pole is not None:
        state.update_unbounded(search.pole)
    if best is None:
        if state.is_unbounded or search.context.exhausted:
            return
        if region.definite:
            raise SolverError(
                "every feasible point found was lost in rounding. Centre the variables near the "
                "feasible set."
            )
        raise not_positive(0.0, reduction.subspace.lift(region.point))
    x, duals = reduction.subspace.lift(best.x), None
    if not best.attained:
        state.update_limit(sense.cost(best.value), x)
    else:
        if not reduction.confined:
            rate = sense.rate(best.value) / best.denominator
            duals = rate * reduction.multipliers(best.value, search.multiplier, best.x)
        state.update_incumbent(x, duals)
    if bound.value > -math.inf:
        premise = region.nu, region.least
        state.update_bound(
            LagrangianProof(bound.value, bound.multiplier, best.x, *premise, bound.attempts)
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
