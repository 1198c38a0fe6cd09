"""Any other conic solver, reached through CVXPY."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.conic.native import Answer, ConicProblem, StoppingRule, UnsupportedConeError
from fracmodel.linalg import cones as kinds
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Cone, cone_blocks
from fracmodel.model.errors import UnusableSolverError

# Each solver's own names for its tolerances, the least that it accepts, and its time limit.
_OPTION_NAMES = {
    "OSQP": (("eps_abs", "eps_rel"), 0.0, "time_limit"),
    "ECOS": (("abstol", "reltol", "feastol"), 0.0, None),
    "GUROBI": (("BarConvTol", "BarQCPConvTol", "FeasibilityTol"), 1e-9, "TimeLimit"),
    "SCIP": ((), 0.0, "limits/time"),
}


def solve_by_cvxpy(solver: str, problem: ConicProblem, limits: StoppingRule) -> Answer:
    """The steps of CVXPY's `solve`, less its warnings: the caller judges the answer."""
    w = cp.Variable(problem.c.size)
    blocks = cone_blocks(problem.cones)
    parts = [_membership(cone, problem.G[rows], problem.h[rows], w) for cone, rows in blocks]
    cost = problem.c @ w
    if problem.P is not None:
        cost += cp.quad_form(w, cp.psd_wrap(problem.P)) / 2
    model = cp.Problem(cp.Minimize(cost), [part for part, _ in parts])
    tolerances, finest, clock = _OPTION_NAMES.get(solver, ((), 0.0, None))
    options = dict.fromkeys(tolerances, max(limits.accuracy, finest))
    if clock is not None and math.isfinite(limits.seconds):
        options[clock] = limits.seconds
    try:
        data, chain, inverse = model.get_problem_data(solver, solver_opts=options)
    except cp.SolverError as error:
        raise UnsupportedConeError from error
    try:
        solution = chain.invert(chain.solve_via_data(model, data, False, False, options), inverse)
    except (cp.SolverError, ValueError, ArithmeticError):
        return "failed"
    except Exception as error:  # such as a licence that is missing, or too small
        raise UnusableSolverError(
            f"solver {solver!r} did not run ({error}). Leave it out."
        ) from error
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        if solution.status.startswith(cp.UNBOUNDED):
            return "unbounded"
        return (
            "infeasible"
            if solution.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
            else "failed"
        )
    model.unpack(solution)
    if any(dual.value is None for part, _ in parts for dual in part.dual_variables):
        if solution.status != cp.OPTIMAL or solver == "GUROBI":  # it omits inaccurate ones
            return "failed" if w.value is None else (w.value, np.zeros(problem.h.size))
        raise UnusableSolverError(
            f"solver {solver!r} returns no multipliers for this problem, and a proof needs them. "
            'Leave `solver` out, or choose "CLARABEL" or "SCS".'
        )
    return w.value, np.concatenate([read(part.dual_value) for part, read in parts])


def _membership(
    cone: Cone, G: Matrix, h: Array, w: cp.Variable
) -> tuple[Any, Callable[[Any], Array]]:
    """The constraint that G w + h lies in the cone, and how to read its dual as multipliers."""

    def interleaved(parts: list[Array]) -> Array:
        return np.vstack([np.reshape(part, (-1, cone.count)) for part in parts]).ravel("F")

    s = G @ w + h
    if isinstance(cone, kinds.Nonnegative):
        return s >= 0, np.ravel
    if isinstance(cone, kinds.Zero):
        return s == 0, lambda dual: -np.ravel(dual)
    if isinstance(cone, kinds.Semidefinite):
        order = math.isqrt(2 * cone.size)
        return cp.reshape(kinds.unpacking(order) @ s, (order, order), order="F") >> 0, kinds.pack
    if isinstance(cone, kinds.Lorentz):
        turn = cone.upright()
        columns = cp.reshape(turn @ s, (cone.size, cone.count), order="F")
        return cp.SOC(columns[0], columns[1:]), lambda dual: turn @ interleaved(dual)
    if isinstance(cone, kinds.PowerCone):
        return cp.PowCone3D(s[0::3], s[1::3], s[2::3], np.array(cone.exponents)), interleaved
    return cp.ExpCone(s[0::3], s[1::3], s[2::3]), interleaved
