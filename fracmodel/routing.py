"""The exact methods first, for the shapes that they recognise, and then the search on the graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from fracmodel.certify import crosscheck
from fracmodel.exact import scale
from fracmodel.exact.single import small
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.errors import (
    BackendError,
    DenominatorError,
    FracModelError,
    MisreadingError,
    NotQuadraticError,
    SolverError,
    detached,
)
from fracmodel.model.graph import Graph
from fracmodel.model.interface import MatrixModel, Model
from fracmodel.model.program import Program
from fracmodel.model.result import Outcome
from fracmodel.model.several_ratios import SeveralRatios
from fracmodel.model.traces import TraceView

Start: TypeAlias = Callable[[], Array | None]

_OPEN = ("feasible", "optimal_inaccurate")
# With this few variables, a tree of boxes is faster than a sequence of semidefinite programs.
_FEW_VARIABLES = 4
# Beyond this many, a tree cannot mend what a convex solver's accuracy has left open.
_SEARCHABLE = 30
# At these sizes, and with at most so many products a variable, the tree is the faster first try.
_SPARSE_SIZES, _FEW_PRODUCTS = range(6, 101), 2


class _Handover(NamedTuple):
    """What the exact methods gave, under these `settings`, before `graph` was searched."""

    graph: Graph
    settings: tuple[object, ...]
    first: Outcome | None
    failure: FracModelError | None


def solve(model: Model, context: Context, start: Start | None = None) -> Outcome:
    """The judged answer of the first route that settles the model, or else the best of both.

    Without a `start`, as from `Model.start`, the last answer is not used either.
    """
    hints = context.cache.hints
    last = hints.get("answer")

    def starts() -> list[Array]:
        found = [] if start is None else [x for x in (start(), last) if x is not None]
        return found[:1] if found[1:] and np.array_equal(found[0], found[1]) else found

    outcome = _by_any_route(model, context, starts)
    if start is not None and outcome.x is not None:
        hints["answer"] = outcome.x.copy()
    return outcome


def _by_any_route(model: Model, context: Context, starts: Callable[[], list[Array]]) -> Outcome:
    if (
        context.options.backend == "auto"
        and (outcome := _by_matrix_view(model, context)) is not None
    ):
        return outcome
    backend, program, first = context.options.backend, None, None
    failure: FracModelError | None = None
    try:
        if backend not in ("tree", "minlp"):
            program = _read(model, context)
        if (earlier := _handover(model, context)) is not None:
            first, failure = earlier.first, earlier.failure
        elif program is not None and (backend != "auto" or not _needs_a_search(program, context)):
            first = _by_exact_methods(model, program, context)
            if first.status == "user_limit":
                first = _with_starts(model, program, first, starts())
                if first.x is not None or not context.seconds_left:
                    return first
    except (NotQuadraticError, BackendError, SolverError, DenominatorError) as error:
        if backend != "auto" or _is_allowed(model, program, getattr(error, "point", None)):
            raise
        if program is not None and not _may_search(program, context):
            raise
        failure = detached(error)
    if first is not None and program is not None:
        is_open = first.status in (*_OPEN, "user_limit")
        if backend != "auto" or not is_open or not _may_search(program, context):
            return first
        if first.backend == "convex" and first.certificate and program.size > _SEARCHABLE:
            return first
    try:
        if context.seconds_left:  # or else the exact methods may have failed for lack of time
            handover = _Handover(model.graph(), _settings(context), first, failure)
            context.cache.suspended["handover"] = handover
        second = _by_search(model, context, first, starts())
    except KeyboardInterrupt:
        if first is None:
            raise
        context.clock.interrupt()
        return replace(first, status="user_limit")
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


def _is_allowed(model: Model, program: Program | None, x: Array | None) -> bool:
    """Whether there is a point, within the domains of the numerator's atoms too."""
    if x is not None and program is not None and program.conic is not None:
        try:
            crosscheck.check_answer(
                model.original, x, None, partial(crosscheck.units_near, program, x)
            )
        except MisreadingError:
            return False
    return x is not None


def _settings(context: Context) -> tuple[object, ...]:
    options = context.options
    return options.backend, options.tol, options.abs_tol, options.solver, options.seed


def _handover(model: Model, context: Context) -> _Handover | None:
    """The last solve's, if the exact methods would only repeat themselves."""
    earlier: _Handover | None = context.cache.suspended.pop("handover", None)
    if earlier is None:
        return None
    with suppress(FracModelError):
        if earlier.graph is model.graph():
            return earlier if earlier.settings == _settings(context) else None
    context.cache.suspended.clear()  # the data have changed, so the tree is of no use
    return None


def _with_starts(model: Model, program: Program, outcome: Outcome, starts: list[Array]) -> Outcome:
    """An exact method's answer that was cut short, with any start that is feasible and better."""
    from fracmodel.certify.points import assess
    from fracmodel.certify.precision import Precision

    sign = -1.0 if program.maximize else 1.0
    for x in starts:
        point = assess(program, x) if np.isfinite(x).all() else None
        if point is not None and Precision(program, point).rows_are_resolved:
            value = float(model.original.at(x).objective.value)
            if sign * outcome.bound <= sign * value < sign * outcome.value:
                crosscheck.check_answer(
                    model.original, x, None, partial(crosscheck.units_near, program, x)
                )
                outcome = replace(outcome, x=x, value=value)
    return outcome


def _by_matrix_view(model: Model, context: Context) -> Outcome | None:
    """Solve a model of traces or eigenvalues. None if it has no such view."""
    view = cast(MatrixModel, model).matrix_view() if hasattr(model, "matrix_view") else None
    if view is None:
        return None
    from fracmodel.exact import eigenvalue, traces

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
        from fracmodel.refine import loop  # imported late, as it loads every exact solver

        has_steps = type(program) is SeveralRatios
        context.prefers_search = has_steps and program.size <= _FEW_VARIABLES and _is_boxed(program)
        outcome = loop.solve(model, program, context)
    outcome = scale.natural(program, outcome)
    if (x := outcome.x) is not None:
        value = None if outcome.status == "unattained" else outcome.value
        crosscheck.check_answer(model.original, x, value, lambda: crosscheck.units_near(program, x))
    return outcome


def _needs_a_search(program: Program, context: Context) -> bool:
    """Whether it has integers, or a few products that no exact method would take for convex."""
    if program.integers is not None or program.size not in _SPARSE_SIZES:
        return program.integers is not None
    forms = [q for q in program.forms if not q.matrix.is_zero]
    if program.complex_pairs is not None or not all(q.matrix.is_dense for q in forms):
        return False
    patterns = [q.matrix.toarray() != 0 for q in forms]
    # A semidefinite matrix has a square for each variable in a product.
    if not any((pattern.any(axis=0) > pattern.diagonal()).any() for pattern in patterns):
        return False
    products = int(np.triu(np.any(patterns, axis=0), 1).sum())
    return products <= _FEW_PRODUCTS * program.size and _may_search(program, context)


def _is_boxed(program: Program) -> bool:
    from fracmodel.model.rows import Rows

    rows = Rows(program)
    return math.isfinite((rows.upper - rows.lower).sum())


def _may_search(program: Program, context: Context) -> bool:
    """Whether a search may add anything. With one constraint, only rounding leaves a gap."""
    from fracmodel.certify.s_lemma import shape_of

    return shape_of(program, context) is None


def _by_search(
    model: Model, context: Context, first: Outcome | None, starts: list[Array]
) -> Outcome:
    from fracmodel.presolve.graph.centre import far_centre
    from fracmodel.search import solve as search

    graph = model.graph()
    key = "graph reading", model, graph.width, len(graph.rows)
    context.cache.cached(key, lambda: crosscheck.check_graph(model, graph))
    if (origin := far_centre(graph)) is not None:
        context.say("recentre", "terms cancel, so the model is read about its centre")
        graph = model.graph(origin)
    starts = starts if first is None or first.x is None else [first.x, *starts]
    proved = -math.inf if first is None else graph.value_of(first.bound)
    starts = starts if origin is None else [x - origin for x in starts]
    try:
        if context.options.backend == "minlp":
            from fracmodel.search import minlp

            outcome = minlp.solve(graph, context, starts)
        else:
            outcome = search.solve(graph, context, starts, proved)
            # The search is the same, but is reported under another name for a sum of ratios.
            outcome = replace(outcome, backend="sum") if _adds_ratios(graph) else outcome
    except DenominatorError as error:
        error.point = None if error.point is None else graph.user_point(error.point)
        raise
    if outcome.x is None:
        return outcome
    x = graph.user_point(outcome.x)
    crosscheck.check_answer(model.original, x, outcome.value, lambda: crosscheck.units_of(graph))
    return replace(outcome, x=x)


def _adds_ratios(graph: Graph) -> bool:
    """Whether the objective is a sum with a quotient or a logarithm in it."""
    from fracmodel.model.nodes import functions, linear, product

    root = graph.node(graph.objective)
    if root is None or root.kind is not linear.Linear or len(root.inputs) < 2:
        return False
    kinds = product.Quotient, functions.Log
    sources = [k for k, node in enumerate(graph.nodes, graph.size) if node.kind in kinds]
    return bool(graph.descendants(sources)[graph.objective])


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
