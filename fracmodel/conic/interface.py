"""Running a cone program on a conic solver: the choice by size, its limits and its failures.

Clarabel, an interior-point method, is accurate, but factorises a dense matrix with one row for
each entry of a semidefinite block. SCS, a first-order method, takes one eigendecomposition a step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.conic import native
from fracmodel.conic.native import Answer, ConicProblem, StoppingRule, UnsupportedConeError
from fracmodel.conic.other import solve_by_cvxpy
from fracmodel.linalg import cones as kinds
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Cone, ConeProgram
from fracmodel.model.context import Context
from fracmodel.model.errors import BackendError, UnusableSolverError

# Clarabel's time grows as the sixth power of the order. It is level with SCS near order 15, and
# up to this order its better accuracy costs about a quarter of a second.
_INTERIOR_POINT_ORDER = 32
# The largest block for each solver: Clarabel needs about 5 GB at 150, SCS a second a step at 1500.
_LARGEST_ORDER = {"CLARABEL": 150}
_LARGEST_ORDER_OTHERWISE = 1500
# SCS reads a time limit of zero as none.
_LEAST_SECONDS = 1e-3
# A factor with more than this share of non-zeros is multiplied out as a dense matrix.
_DENSE_SHARE = 0.2
# The square of a smaller norm is too near a solver's absolute tolerance.
_LEAST_NORM = 1e-4

_NATIVE = {"CLARABEL": native.solve_clarabel, "SCS": native.solve_scs, "HIGHS": native.solve_highs}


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
    problem: ConicProblem,
    context: Context,
    *,
    accuracy: float = 1e-8,
    first_order_steps: int | None = None,
) -> Answer:
    """Solve `problem` in silence, within the time that is left."""
    sizes = [cone.size for cone in problem.cones if isinstance(cone, kinds.Semidefinite)]
    solver = solver_for(math.isqrt(2 * max(sizes, default=0)), context)
    if not (context.seconds_left or problem.is_small):
        return "failed"
    seconds = max(float(context.seconds_left), _LEAST_SECONDS)
    solve = _NATIVE.get(solver) or partial(solve_by_cvxpy, solver)
    try:
        answer = solve(problem, StoppingRule(float(accuracy), seconds, first_order_steps))
    except UnsupportedConeError as error:
        raise _unusable(solver) from error
    except TimeoutError:
        return "failed"
    if isinstance(answer, str) or all(np.isfinite(part).all() for part in answer):
        return answer
    return "failed"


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
    gauge = kinds.Nonnegative(1) if capped else kinds.Zero(1)
    problem = _gauged(form.top, form.bottom, 1.0, form.G, (gauge, *form.cones))
    answer = run(problem, context, accuracy=accuracy, first_order_steps=first_order_steps)
    if isinstance(answer, str):
        return answer
    w, y = answer
    return ConeSolution(w, y[1:], -float(y[0]))


def solve_as_least_squares(
    form: ConeProgram, context: Context, accuracy: float
) -> ConeSolution | None:
    """Where the last cone says only that `bottom @ w >= |R w|`, minimise |R w|^2 at top = -1.

    A solver takes this form three times faster, and needs no cones for it if the rest is linear.
    The answer is None for any other program, and wherever the solver found no clear optimum.
    """
    *others, (norm, rows) = form.blocks()
    column = form.G @ form.bottom
    if not (type(norm) is kinds.Lorentz and norm.count == 1 and column[rows.start] > 0):
        return None
    head, tail = form.G[[rows.start]], form.G[rows.start + 1 :]
    if not np.count_nonzero(column) == np.count_nonzero(form.bottom) == head.nnz == 1:
        return None
    R = tail / head.sum() * form.bottom.sum()
    R = R.toarray() if R.nnz > _DENSE_SHARE * R.shape[0] * R.shape[1] else R
    cones = (kinds.Nonnegative(1), *(cone for cone, _ in others))
    problem = _gauged(np.zeros(form.top.size), form.top, -1.0, form.G[: rows.start], cones)
    answer = run(replace(problem, P=2 * R.T @ R), context, accuracy=accuracy)
    if isinstance(answer, str):
        return None
    w, y = answer
    least = float(np.linalg.norm(R @ w))
    if not (least > _LEAST_NORM and y[0] > 0):
        return None
    last = np.append(1.0, R @ w / -least) * form.bottom.sum() / (least * head.sum())
    point = np.where(form.bottom != 0, 1 / form.bottom.sum(), w / least)
    return ConeSolution(point, np.append(y[1:] / y[0], last), -1 / least)


def _gauged(c: Array, row: Array, level: float, G: Matrix, cones: tuple[Cone, ...]) -> ConicProblem:
    """The problem whose first row is `level - row @ w`, and whose others are `G @ w`."""
    stacked = sp.vstack([sp.csr_array(-row[None]), sp.csr_array(G)], format="csr")
    return ConicProblem(c, stacked, np.append(level, np.zeros(G.shape[0])), cones)


def _unusable(solver: str) -> UnusableSolverError:
    reason = "is not installed"
    if solver in cp.installed_solvers():
        reason = "cannot take this problem's cones"
    return UnusableSolverError(
        f'solver {solver!r} {reason}. Leave `solver` out, or choose "CLARABEL" or "SCS", '
        "which take every cone."
    )
