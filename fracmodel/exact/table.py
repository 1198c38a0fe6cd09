"""The one table of solvers, and the loop that chooses from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from fracmodel.certify.state import SolveState
from fracmodel.exact import elimination, scale, several
from fracmodel.exact.active_set import under_one_row, without_cones
from fracmodel.exact.convex import polyhedral
from fracmodel.exact.ratios import max_min, monotone, ratio_rows, saddle
from fracmodel.exact.single import diagonalization, sdp, small, subspace
from fracmodel.exact.single import solve as single
from fracmodel.linalg.clock import checkpoint
from fracmodel.model.context import Context
from fracmodel.model.errors import (
    BackendError,
    Declined,
    FracModelError,
    NotQuadraticError,
    SolverError,
    detached,
)
from fracmodel.model.options import BACKENDS
from fracmodel.model.program import Program
from fracmodel.model.tolerances import CONIC_TOL, DEFAULT_TOL

Run = Callable[[SolveState], None]


@dataclass(frozen=True)
class Solver:
    """One way to solve a program.

    Attributes:
        name: What `result.backend` reports. A driver's is "auto", and gives way to its solver's.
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
    run: Run
    takes: tuple[str, ...] = ()
    tol: float = CONIC_TOL


def solve(state: SolveState, solvers: Sequence[Solver] | None = None) -> None:
    """Try the rows in order until one sees the program through, or the time is up."""
    state.context.clock.enforce(lambda: _try_in_order(state, solvers or SOLVERS))


def _try_in_order(state: SolveState, solvers: Sequence[Solver]) -> None:
    options, failure = state.context.options, None
    refusal: Callable[[], FracModelError]
    refusal = partial(BackendError, f"backend={options.backend!r} proved nothing.")
    for solver in solvers:
        if options.backend not in solver.backends:
            continue
        checkpoint()
        if state.program.features.difference(solver.takes):
            refusal = partial(_lacking, solver, state.program, state.context)
            continue
        if (reason := solver.supports(state.program, state.context)) is not None:
            refusal = partial(BackendError, reason)
            continue
        state.backend, state.tol = solver.name, options.tol or solver.tol
        try:
            return solver.run(state)
        except Declined:
            continue
        except (BackendError, NotQuadraticError) as error:
            failure = detached(error)
        except SolverError:
            if state.context.seconds_left:
                raise
            return None  # a method that was cut short has not failed
    raise detached(failure or refusal())


def _lacking(solver: Solver, program: Program, context: Context) -> FracModelError:
    lacking = sorted(program.features - set(solver.takes))
    if lacking == ["cones"] and program.conic is not None:
        return NotQuadraticError(f'{program.conic.reason} Use backend="auto" or "convex".')
    asked = context.options.backend
    remedy = "" if asked == "auto" else ' Use backend="auto".'
    holds = " with ".join(sorted(program.features))
    return BackendError(f"backend={asked!r} does not take a model that has {holds}.{remedy}")


def single_constraint(name: str, method: single.Method, *also: str) -> Solver:
    """The row of a method that searches a standard form."""
    run = partial(single.run, method=method)
    return Solver(name, (name, *also), single.supports, run, tol=DEFAULT_TOL)


def _always(program: Program, context: Context) -> None:
    return None


def _driver(run: Callable[..., None], rows: Sequence[Solver] | None = None) -> Run:
    """The `run` of a driver, which hands what it has rewritten to these rows, or to them all."""
    return partial(run, solve=partial(solve, solvers=rows))


_AUTO = ("auto",)
# The `Program.features`, by short names.
_CONES, _FUNCTION, _MAX_MIN = ("cones",), ("a function of a ratio",), ("max-min",)
_RATIO_ROWS, _LIMITS = ("ratios in constraints",), ("cones", "nonconvex limits")

SINGLE_CONSTRAINT = [
    Solver(small.NAME, _AUTO, small.supports, small.run, tol=DEFAULT_TOL),
    single_constraint("diagonalization", diagonalization.run, "auto"),
    single_constraint("subspace", subspace.run, "auto"),
    single_constraint("sdp", sdp.run),
    single_constraint("sdp-newton", sdp.run_newton),
]

# One ratio, where no search is needed.
_EXACT = [
    *SINGLE_CONSTRAINT,
    Solver("convex", ("auto", "convex"), several.has_a_budget, polyhedral.run, _CONES),
    Solver("auto", _AUTO, several.supports, _driver(scale.run), _LIMITS),
    Solver("subspace", _AUTO, several.supports, _driver(under_one_row, SINGLE_CONSTRAINT)),
    Solver("auto", ("auto", "convex", "sdp"), several.supports, _driver(elimination.run), _CONES),
    Solver("convex", ("auto", "convex"), several.supports, polyhedral.run, _CONES),
    Solver("convex", ("auto", "convex"), several.supports, several.convex, _CONES),
]
_ROOT_NODE = Solver("sdp", _AUTO, several.suits_planes, partial(several.by_planes, root_only=True))

SOLVERS = [
    # Several ratios. All but the first and the last of these rewrite them for later rows.
    Solver("lagrangian", _AUTO, saddle.supports, saddle.run, _MAX_MIN + _RATIO_ROWS),
    Solver(
        "auto",
        BACKENDS,
        ratio_rows.supports,
        _driver(ratio_rows.run),
        _RATIO_ROWS + _MAX_MIN + _LIMITS,
    ),
    Solver("auto", _AUTO, max_min.is_normalised, _driver(scale.run), _MAX_MIN + _LIMITS),
    Solver("auto", BACKENDS, max_min.supports, _driver(max_min.run), _MAX_MIN + _CONES),
    Solver("auto", BACKENDS, monotone.supports, _driver(monotone.run), _FUNCTION + _LIMITS),
    # One ratio.
    *_EXACT,
    Solver("sdp", _AUTO, _always, _driver(without_cones, [*_EXACT, _ROOT_NODE]), _CONES),
    Solver("sdp", ("auto", "sdp"), several.suits_planes, several.by_planes),
]
