"""The exact methods first, for the shapes that they recognise, and then the search on the graph."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

from fracmodel.certify import crosscheck
from fracmodel.core.context import Context
from fracmodel.core.errors import (
    BackendError,
    DenominatorError,
    FracModelError,
    NotQuadraticError,
    SolverError,
    detached,
)
from fracmodel.core.model import MatrixModel, Model
from fracmodel.core.program import Program
from fracmodel.core.result import Outcome
from fracmodel.core.several_ratios import SeveralRatios
from fracmodel.core.traces import TraceView
from fracmodel.drivers import scale
from fracmodel.solvers.single import small

_OPEN = ("feasible", "optimal_inaccurate")
# With this few variables, a tree of boxes is faster than a sequence of semidefinite programs.
_FEW_VARIABLES = 4
# Beyond this many, a tree cannot mend what a convex solver's accuracy has left open.
_SEARCHABLE = 30


def solve(model: Model, context: Context) -> Outcome:
    """The judged answer of the first route that settles the model, or else the best of both."""
    if context.options.backend == "auto" and (outcome := _in_matrices(model, context)) is not None:
        return outcome
    backend, program, first = context.options.backend, None, None
    failure: FracModelError | None = None
    try:
        if backend != "tree":
            program = _read(model, context)
        if program is not None and (backend != "auto" or program.integers is None):
            first = _by_exact_methods(model, program, context)
    except (NotQuadraticError, BackendError, SolverError, DenominatorError) as error:
        if backend != "auto" or getattr(error, "point", None) is not None:
            raise
        if program is not None and not _may_search(program, context):
            raise
        failure = detached(error)
    if first is not None and program is not None:
        if backend != "auto" or first.status not in _OPEN or not _may_search(program, context):
            return first
        if first.backend == "convex" and first.certificate and program.size > _SEARCHABLE:
            return first
    try:
        second = _by_search(model, context, first)
    except (SolverError, BackendError, NotQuadraticError):
        if first is not None:
            return first
        if isinstance(failure, SolverError):
            raise detached(failure) from None
        raise
    if program is not None and second.x is not None and math.isinf(second.bound):
        from fracmodel.refine.rays import along_a_ray

        second = along_a_ray(model, program, second.x, context) or second
    return second if first is None or second.status == "unbounded" else _better(first, second)


def _in_matrices(model: Model, context: Context) -> Outcome | None:
    view = cast(MatrixModel, model).matrix_view() if hasattr(model, "matrix_view") else None
    if view is None:
        return None
    from fracmodel.drivers import eigenvalue
    from fracmodel.solvers import traces

    if isinstance(view, TraceView):
        key = "trace reading", model
        context.cache.cached(key, lambda: crosscheck.check_trace_view(model, view))
        outcome = traces.solve(view, context)
    else:
        outcome = eigenvalue.solve(view, context, solve)
    if outcome.x is not None:
        crosscheck.check_answer(model.original, outcome.x, outcome.value)
    return outcome


def _read(model: Model, context: Context) -> Program:
    program = model.read()
    if context.options.verbose:
        context.say("parsed", program.describe())
    structure = program.row_count, len(program.sides), len(program.features)
    key = "reading", model, *structure
    context.cache.cached(key, lambda: crosscheck.check_reading(model, program))
    return program


def _by_exact_methods(model: Model, program: Program, context: Context) -> Outcome:
    outcome = small.solve(program, context)
    if outcome is None:
        from fracmodel.refine import loop  # with every solver, which is half of the package

        has_steps = type(program) is SeveralRatios
        context.prefers_search = has_steps and program.size <= _FEW_VARIABLES and _is_boxed(program)
        outcome = loop.solve(model, program, context)
    outcome = scale.natural(program, outcome)
    if (x := outcome.x) is not None:
        value = None if outcome.status == "unattained" else outcome.value
        crosscheck.check_answer(model.original, x, value, lambda: crosscheck.units_near(program, x))
    return outcome


def _is_boxed(program: Program) -> bool:
    from fracmodel.core.rows import Rows

    rows = Rows(program)
    return math.isfinite((rows.upper - rows.lower).sum())


def _may_search(program: Program, context: Context) -> bool:
    """Whether a search may add anything. With one constraint, only rounding leaves a gap."""
    from fracmodel.certify.s_lemma import shape_of

    return shape_of(program, context) is None


def _by_search(model: Model, context: Context, first: Outcome | None) -> Outcome:
    from fracmodel.presolve.centre import far_centre
    from fracmodel.search import solve as search

    graph = model.graph()
    key = "graph reading", model, graph.width, len(graph.rows)
    context.cache.cached(key, lambda: crosscheck.check_graph(model, graph))
    if (origin := far_centre(graph)) is not None:
        context.say("recentre", "terms cancel, so the model is read about its centre")
        graph = model.graph(origin)
    starts = [] if first is None or first.x is None else [first.x]
    starts = starts if origin is None else [x - origin for x in starts]
    try:
        outcome = search.solve(graph, context, starts)
    except DenominatorError as error:
        error.point = None if error.point is None else graph.user_point(error.point)
        raise
    if outcome.x is None:
        return outcome
    x = graph.user_point(outcome.x)
    crosscheck.check_answer(model.original, x, outcome.value, lambda: crosscheck.units_of(graph))
    return replace(outcome, x=x)


def _better(first: Outcome, second: Outcome) -> Outcome:
    """The search began from the first point. Its answer stands, with the nearer of the bounds."""
    if second.x is None:
        return first
    if second.status in (*_OPEN, "user_limit") and first.certificate is not None:
        is_nearer = abs(first.bound - second.value) < abs(second.bound - second.value)
        if is_nearer and (first.bound - second.value) * (first.bound - first.value) >= 0:
            status = first.status if first.status == "optimal_inaccurate" else second.status
            own = {"bound": first.bound, "certificate": first.certificate, "backend": first.backend}
            return replace(second, status=status, **own)  # type: ignore[arg-type]
    return second
