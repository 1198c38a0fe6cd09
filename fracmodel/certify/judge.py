"""The one judge: the only code that turns the state of a solve into a status."""

from __future__ import annotations

import math

from fracmodel.certify.certificate import ReplayedCertificate
from fracmodel.certify.points import Point
from fracmodel.certify.state import SolveState
from fracmodel.core.errors import DenominatorError, SolverError
from fracmodel.core.result import Outcome, Status
from fracmodel.core.tolerances import PESSIMISM, SLACK, loose

ILL_CONDITIONED = (
    "Rounding in the data outweighs `tol`. Change to better conditioned variables, and write a "
    "limit of zero as linear equalities."
)


def judge(state: SolveState) -> Outcome:
    """What has been established, in the objective's units."""
    program, value_of = state.program, state.program.value_of
    if state.is_unbounded:
        return Outcome("unbounded", value_of(-math.inf), value_of(-math.inf), state.backend)
    point = state.unattained or state.best
    bound, note = _trusted_bound(state, point)
    if point is None:
        status, cost = _status_without_a_point(state, bound), math.inf
    else:
        status, cost = _status(state, point, bound, note), point.cost
        cost = max(cost, 0.0) if bound <= 0 and cost + point.floor >= 0 and _gains(state) else cost
        note = note or (ILL_CONDITIONED if state.converged else state.note)
    certificate = None
    if state.proved is not None and bound > -math.inf:
        proof, proved = state.proved
        certificate = ReplayedCertificate(
            value_of(bound := min(bound, cost)),
            proved.multipliers,
            program,
            proof,
            state.context.options.seed,
            failure_probability=proved.failure_probability,
        )
    solved = point if status.startswith("optimal") else None
    return Outcome(
        status,
        value_of(cost),
        value_of(bound),
        state.backend,
        None if point is None else point.x,
        None if solved is None else solved.duals,
        () if solved is None else solved.conic_duals,
        certificate,
        note if status in ("feasible", "optimal_inaccurate") else "",
    )


def _trusted_bound(state: SolveState, point: Point | None) -> tuple[float, str]:
    """The bound to report and, if it is less than was proved, the reason."""
    if state.proved is None:
        return -math.inf, ""
    if state.proved[1].conditional:
        return -math.inf, (
            "The denominator could be neither proved positive on the feasible set nor found not "
            "to be. Where it is positive, the objective is no better than "
            f"{state.program.value_of(state.bound):.10g}."
        )
    if point is None:
        return state.bound, ""
    least = state.bound - point.abs_error
    if least > point.cost and not state.is_near(point, least, state.tol):
        return -math.inf, f"A feasible point contradicts the bound. {ILL_CONDITIONED}"
    if not _is_sharp(state, point, point.cost, loose(state.tol)):
        return -math.inf, ILL_CONDITIONED
    return state.bound, ""


def _status(state: SolveState, point: Point, bound: float, note: str) -> Status:
    if point is not state.best:
        if bound == -math.inf:
            raise SolverError(f"{note} No point reaches that value.")
        return "unattained"
    if _is_sharp(state, point, bound, state.tol):
        return "optimal"
    if state.context.exhausted and not state.converged:
        return "user_limit"
    return "optimal_inaccurate" if _is_sharp(state, point, bound, loose(state.tol)) else "feasible"


def _is_sharp(state: SolveState, point: Point, bound: float, tol: float) -> bool:
    """Whether the gap and the rounding are within `tol`, or the value cannot be told from zero."""
    value, gap = abs(state.program.value_of(point.cost)), abs(point.cost - bound)
    if max(gap, point.abs_error / PESSIMISM) <= tol * value:
        return True
    return value <= point.floor and gap <= SLACK * point.floor


def _gains(state: SolveState) -> bool:
    """Whether a small negative cost would read as better than an exact fit, which is zero."""
    return not state.program.maximize and not state.program.offset


def _status_without_a_point(state: SolveState, bound: float) -> Status:
    if state.pole is not None and not state.context.exhausted:
        raise DenominatorError(
            "the denominator is zero at every feasible point found (see this error's `point`), "
            "and must be positive. Add a constant to it, or change the constraints.",
            state.pole,
        )
    if bound == math.inf:
        return "infeasible"
    if state.context.exhausted:
        return "user_limit"
    raise SolverError(
        "found no feasible point, and no proof that there is none. Loosen the constraints, "
        "or try a larger `max_iters`, another `seed` or another `solver`."
    )
