"""Running a CVXPY problem on a conic solver: the choice by size, its options and its failures.

Clarabel, an interior-point method, is accurate, but factorises a dense matrix with one row for
each entry of a semidefinite block. SCS, a first-order method, takes one eigendecomposition a step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.core.context import Context
from fracmodel.core.errors import BackendError, OptionError, SolverError
from fracmodel.linalg import cones as conic_form
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Cone, ConeProgram

# Clarabel's time grows as the sixth power of the order. It is level with SCS near order 15, and
# up to this order its better accuracy costs about a quarter of a second.
_INTERIOR_POINT_ORDER = 32
# The largest block for each solver: Clarabel needs about 5 GB at 150, SCS a second a step at 1500.
_LARGEST_ORDER = {"CLARABEL": 150}
_LARGEST_ORDER_OTHERWISE = 1500
# SCS reads a time limit of zero as none.
_LEAST_SECONDS = 1e-3
# A factor with more than this share of non-zeros is multiplied out, and else left as it is.
_DENSE_SHARE = 0.2
# The square of a smaller norm is too near a solver's absolute tolerance.
_LEAST_NORM = 1e-4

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
    first_order_steps: int | None = None,
) -> str:
    """Solve `problem` in silence, set its values and duals, and return CVXPY's status.

    Under "user_limit" the variables hold the solver's last iterate, or None if it had none.
    """
    solver = solver_for(psd_order, context)
    options = _options(solver, accuracy, context.seconds_left)
    if solver == "SCS" and first_order_steps is not None:
        options["max_iters"] = first_order_steps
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


@dataclass(frozen=True, eq=False)
class ConeSolution:
    """A solver's word on a cone program: a point w, multipliers y, and the least ratio."""

    w: Array
    y: Array
    ratio: float


def solve_cones(
    form: ConeProgram,
    context: Context,
    accuracy: float,
    *,
    capped: bool = False,
    first_order_steps: int | None = None,
) -> ConeSolution | str:
    """Minimise `top @ w` with `bottom @ w` equal to 1, or at most 1 if `capped`.

    Without a solution, the answer is "infeasible", "unbounded" or "failed".
    """
    w = cp.Variable(form.top.size)
    parts = [_membership(cone, form.G[rows], w) for cone, rows in form.blocks()]
    gauge = form.bottom @ w <= 1 if capped else form.bottom @ w == 1
    problem = cp.Problem(cp.Minimize(form.top @ w), [gauge, *(part for part, _ in parts)])
    sizes = [cone.size for cone in form.cones if isinstance(cone, conic_form.Semidefinite)]
    order = math.isqrt(2 * max(sizes, default=0))
    try:
        status = run(
            problem,
            context,
            psd_order=order,
            accuracy=accuracy,
            first_order_steps=first_order_steps,
        )
    except SolverError:
        return "failed"
    if w.value is None or gauge.dual_value is None:
        return status.removesuffix("_inaccurate") if status in cp.settings.INF_OR_UNB else "failed"
    y = np.concatenate([read(part.dual_value) for part, read in parts])
    if not (np.isfinite(y).all() and np.isfinite(w.value).all()):
        return "failed"
    return ConeSolution(w.value, y, -float(gauge.dual_value))


def solve_as_least_squares(
    form: ConeProgram, context: Context, accuracy: float
) -> ConeSolution | None:
    """Where the last cone says only that `bottom @ w >= |R w|`, minimise |R w|^2 at top = -1.

    A solver takes this form three times faster, and needs no cones for it if the rest is linear.
    The answer is None for any other program, and wherever the solver found no clear optimum.
    """
    *others, (norm, rows) = form.blocks()
    column = form.G @ form.bottom
    if not (type(norm) is conic_form.Lorentz and norm.count == 1 and column[rows.start] > 0):
        return None
    head, tail = form.G[[rows.start]], form.G[rows.start + 1 :]
    if not np.count_nonzero(column) == np.count_nonzero(form.bottom) == head.nnz == 1:
        return None
    R = tail / head.sum() * form.bottom.sum()
    R = R.toarray() if R.nnz > _DENSE_SHARE * R.shape[0] * R.shape[1] else R
    w = cp.Variable(form.top.size)
    parts = [_membership(cone, form.G[place], w) for cone, place in others]
    squares = (
        cp.quad_form(w, cp.psd_wrap(R.T @ R))
        if isinstance(R, np.ndarray)
        else cp.sum_squares(R @ w)
    )
    gauge = form.top @ w <= -1
    problem = cp.Problem(cp.Minimize(squares), [gauge, *(part for part, _ in parts)])
    try:
        run(problem, context, accuracy=accuracy)
    except SolverError:
        return None
    least = 0.0 if w.value is None else float(np.linalg.norm(R @ w.value))
    if not (least > _LEAST_NORM and gauge.dual_value > 0):
        return None
    y = [read(part.dual_value) / gauge.dual_value for part, read in parts]
    y.append(np.append(1.0, R @ w.value / -least) * form.bottom.sum() / (least * head.sum()))
    point = np.where(form.bottom != 0, 1 / form.bottom.sum(), w.value / least)
    return ConeSolution(point, np.concatenate(y), -1 / least)


def _membership(cone: Cone, G: Matrix, w: cp.Variable) -> tuple[Any, Callable[[Any], Array]]:
    """The CVXPY constraint that G w lies in the cone, and how to read its dual as multipliers."""
    if isinstance(cone, conic_form.Nonnegative):
        return G @ w >= 0, np.ravel
    if isinstance(cone, conic_form.Zero):
        return G @ w == 0, lambda dual: -np.ravel(dual)
    if isinstance(cone, conic_form.Semidefinite):
        order = math.isqrt(2 * cone.size)
        square = cp.reshape((conic_form.unpacking(order) @ G) @ w, (order, order), order="F")
        return square >> 0, conic_form.pack
    if isinstance(cone, conic_form.Lorentz):
        upright = cone.upright()
        G, is_head = upright @ G, np.arange(G.shape[0]) % cone.size == 0
        tails = cp.reshape(G[~is_head] @ w, (cone.size - 1, cone.count), order="F")
        return cp.SOC(G[is_head] @ w, tails), lambda dual: upright @ _interleaved(dual, cone.count)
    entries = [G[k::3] @ w for k in range(3)]
    if isinstance(cone, conic_form.Power):
        return cp.PowCone3D(*entries, np.array(cone.exponents)), lambda dual: _interleaved(
            dual, cone.count
        )
    return cp.ExpCone(*entries), lambda dual: _interleaved(dual, cone.count)


def _interleaved(parts: list[Array], count: int) -> Array:
    return np.vstack([np.reshape(part, (-1, count)) for part in parts]).ravel("F")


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
