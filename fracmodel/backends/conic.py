"""Running a CVXPY problem on a conic solver: the choice by size, its options and its failures.

Clarabel, an interior-point method, is accurate, but factorises a dense matrix with one row for
each entry of a semidefinite block. SCS, a first-order method, takes one eigendecomposition a step.
"""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp

from fracmodel.core.context import Context
from fracmodel.core.errors import BackendError, OptionError, SolverError

# Clarabel's time grows as the sixth power of the order. It is level with SCS near order 15, and
# up to this order its better accuracy costs about a quarter of a second.
_INTERIOR_POINT_ORDER = 32
# The largest block for each solver: Clarabel needs about 5 GB at 150, SCS a second a step at 1500.
_LARGEST_ORDER = {"CLARABEL": 150}
_LARGEST_ORDER_OTHERWISE = 1500
# SCS reads a time limit of zero as none.
_LEAST_SECONDS = 1e-3

# Each solver's own names for its accuracy and for its time limit.
_OPTION_NAMES = {
    "CLARABEL": (("tol_gap_abs", "tol_gap_rel", "tol_feas"), "time_limit"),
    "SCS": (("eps_abs", "eps_rel"), "time_limit_secs"),
    "OSQP": (("eps_abs", "eps_rel"), "time_limit"),
    "ECOS": (("abstol", "reltol", "feastol"), None),
    "HIGHS": ((), "time_limit"),
}


def solver_for(psd_order: int, context: Context) -> str:
    """The solver that `run` uses: the user's, or else the one that suits the largest block."""
    if context.options.solver is not None:
        return context.options.solver.upper()
    return "CLARABEL" if psd_order <= _INTERIOR_POINT_ORDER else "SCS"


def require_fits(order: int, context: Context) -> None:
    """Refuse a semidefinite block that would exhaust memory or patience."""
    solver = solver_for(order, context)
    largest = _LARGEST_ORDER.get(solver, _LARGEST_ORDER_OTHERWISE)
    if order > largest:
        other = 'Try solver="SCS". ' if order <= _LARGEST_ORDER_OTHERWISE else ""
        raise BackendError(
            f"the relaxation needs a semidefinite matrix of order {order}, and {solver} reaches "
            f'about {largest}. {other}With one constraint, backend="subspace" takes any size.'
        )


def run(
    problem: cp.Problem,
    context: Context,
    *,
    psd_order: int = 0,
    accuracy: float = 1e-8,
    warm_start: bool = False,
) -> str:
    """Solve `problem` in silence, set its values and duals, and return CVXPY's status.

    Under "user_limit" the variables hold the solver's last iterate, or None if it had none.
    """
    solver = solver_for(psd_order, context)
    options = _options(solver, accuracy, context.seconds_left)
    # These are the steps of `problem.solve`, less its warnings: the caller judges the answer.
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    except cp.SolverError as error:
        raise _unusable(solver) from error
    try:
        raw = chain.solve_via_data(problem, data, warm_start, False, options)
        solution = chain.invert(raw, inverse)
    except (cp.SolverError, ValueError, ArithmeticError) as error:
        raise _failed(solver, f" ({error})") from error
    if solution.status not in (*cp.settings.SOLUTION_PRESENT, *cp.settings.INF_OR_UNB):
        if context.seconds_left > _LEAST_SECONDS:
            raise _failed(solver, "")
        for variable in problem.variables():
            variable.value = None
        return str(cp.USER_LIMIT)
    problem.unpack(solution)
    return str(solution.status)


def _options(solver: str, accuracy: float, seconds: float) -> dict[str, Any]:
    tolerances, clock = _OPTION_NAMES.get(solver, ((), None))
    options: dict[str, Any] = dict.fromkeys(tolerances, accuracy)
    if clock is not None and math.isfinite(seconds):
        options[clock] = max(seconds, _LEAST_SECONDS)
    if solver == "CLARABEL":
        options["accept_unknown"] = True  # a stalled run still ends near the optimum
    return options


def _unusable(solver: str) -> OptionError:
    installed = cp.installed_solvers()
    reason = "cannot take this problem's cones" if solver in installed else "is not installed"
    return OptionError(
        f"solver {solver!r} {reason}. Leave `solver` out, or choose another of: "
        f"{', '.join(installed)}."
    )


def _failed(solver: str, detail: str) -> SolverError:
    other = "SCS" if solver == "CLARABEL" else "CLARABEL"
    return SolverError(f'the conic solver {solver} failed{detail}. Try solver="{other}".')
