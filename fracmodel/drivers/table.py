"""The one table of solvers, and the loop that chooses from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from fracmodel.certify.state import SolveState
from fracmodel.core.context import Context
from fracmodel.core.errors import BackendError, Declined, FracModelError, NotQuadraticError
from fracmodel.core.options import BACKENDS
from fracmodel.core.program import Program
from fracmodel.core.tolerances import CONIC_TOL, DEFAULT_TOL
from fracmodel.drivers import (
    active_set,
    elimination,
    max_min,
    monotone,
    ratio_rows,
    saddle,
    scale,
    several,
    sums,
)
from fracmodel.solvers import traces
from fracmodel.solvers.conic import polyhedral
from fracmodel.solvers.single import diagonalization, sdp, small, subspace
from fracmodel.solvers.single import solve as single


@dataclass(frozen=True)
class Solver:
    """One way to solve a program.

    Attributes:
        name: What `result.backend` reports, unless `run` names another.
        backends: The values of `backend=` under which it is tried.
        supports: The reason why it cannot take a program, or None.
        run: Offers points and proofs to the state. It raises `BackendError` if it finds a reason
            on the way, or `Declined` to leave the rest to later rows.
        takes: The `Program.features` that it handles. It is never shown any other.
        tol: Its default tolerance.
    """

    name: str
    backends: tuple[str, ...]
    supports: Callable[[Program, Context], str | None]
    run: Callable[[SolveState], None]
    takes: tuple[str, ...] = ()
    tol: float = CONIC_TOL


def solve(state: SolveState, solvers: Sequence[Solver] | None = None) -> None:
    """Try the rows in order until one sees the program through."""
    options, refusal, failure = state.context.options, None, None
    for solver in solvers or SOLVERS:
        if options.backend not in solver.backends:
            continue
        if reason := _refusal(solver, state.program, state.context):
            refusal = reason
            continue
        state.backend, state.tol = solver.name, options.tol or solver.tol
        try:
            return solver.run(state)
        except Declined:
            continue
        except (BackendError, NotQuadraticError) as error:
            failure = error
    raise failure or refusal or BackendError(f"backend={options.backend!r} proved nothing.")


def _refusal(solver: Solver, program: Program, context: Context) -> FracModelError | None:
    lacking = sorted(program.features - set(solver.takes))
    if lacking == ["cones"] and program.conic is not None:
        return NotQuadraticError(f'{program.conic.reason} Use backend="auto" or "convex".')
    if lacking:
        asked = context.options.backend
        remedy = "" if asked == "auto" else ' Use backend="auto".'
        holds = " with ".join(sorted(program.features))
        return BackendError(f"backend={asked!r} does not take a model that has {holds}.{remedy}")
    reason = solver.supports(program, context)
    return None if reason is None else BackendError(reason)


def single_constraint(name: str, method: single.Method, *also: str) -> Solver:
    """The row of a method that searches a standard form."""
    run = partial(single.run, method=method)
    return Solver(name, (name, *also), single.supports, run, tol=DEFAULT_TOL)


def _always(program: Program, context: Context) -> None:
    return None


SINGLE_CONSTRAINT = [
    Solver("diagonalization", ("auto",), small.supports, small.run, tol=DEFAULT_TOL),
    single_constraint("diagonalization", diagonalization.run, "auto"),
    single_constraint("subspace", subspace.run, "auto"),
    single_constraint("sdp", sdp.run),
    single_constraint("sdp-newton", sdp.run_newton),
]
_one_row = partial(active_set.under_one_row, solve=partial(solve, solvers=SINGLE_CONSTRAINT))
_eliminated = partial(elimination.run, solve=solve)
_on_cone = partial(scale.run, solve=solve)
_monotone = partial(monotone.run, solve=solve)
_sum = partial(sums.run, solve=solve)
_LIMITS = "cones", "nonconvex limits"
_ratio_rows, _max_min = (partial(driver.run, solve=solve) for driver in (ratio_rows, max_min))
_SMOOTH = "max-min", "ratios in constraints", "terms"
_UNDER_ANY = (*_LIMITS, "integers", "max-min")
_EXACT = [
    *SINGLE_CONSTRAINT,
    Solver("auto", ("auto",), several.supports, _on_cone, _LIMITS),
    Solver("subspace", ("auto",), several.supports, _one_row),
    Solver("auto", ("auto", "convex", "sdp"), several.supports, _eliminated, ("cones",)),
    Solver("convex", ("auto", "convex"), several.supports, polyhedral.run),
    Solver("convex", ("auto", "convex"), several.supports, several.convex, ("cones",)),
]
_root = Solver("sdp", ("auto",), several.supports, partial(several.by_trees, root_only=True))
_without_cones = partial(active_set.without_cones, solve=partial(solve, solvers=[*_EXACT, _root]))

SOLVERS = [
    Solver("lagrangian", ("auto",), saddle.supports, saddle.run, _SMOOTH),
    Solver(
        "auto",
        BACKENDS,
        ratio_rows.supports,
        _ratio_rows,
        (*_UNDER_ANY, "terms", "ratios in constraints"),
    ),
    Solver("auto", ("auto",), max_min.is_normalised, _on_cone, _UNDER_ANY),
    Solver("auto", BACKENDS, max_min.supports, _max_min, ("cones", "integers", "max-min")),
    Solver("trace", ("auto",), traces.supports, traces.run, ("orthogonality",), DEFAULT_TOL),
    Solver("auto", BACKENDS, monotone.supports, _monotone, ("terms", "integers", *_LIMITS)),
    Solver("auto", ("auto",), sums.supports, _on_cone, ("terms", *_LIMITS)),
    Solver("sum", ("auto", "tree"), sums.supports, _sum, ("terms", "integers", "cones")),
    *_EXACT,
    Solver("sdp", ("auto",), _always, _without_cones, ("cones",)),
    Solver("sdp", ("sdp",), several.supports, several.by_trees),
    Solver("tree", ("auto", "tree"), several.supports, several.by_trees, ("cones", "integers")),
]
