"""The one judge: the only code that turns the state of a solve into a status."""

from __future__ import annotations

import math

from fracmodel.certify.certificate import ReplayedCertificate
from fracmodel.certify.precision import Precision
from fracmodel.certify.reading import Reading
from fracmodel.certify.state import SolveState
from fracmodel.model.errors import DenominatorError, SolverError
from fracmodel.model.result import Outcome, Status
from fracmodel.model.tolerances import PESSIMISM, POINT_ROUNDING, SLACK, loose

ILL_CONDITIONED = (
    "Rounding in the data outweighs `tol`. Change to better conditioned variables, and write a "
    "limit of zero as linear equalities."
)


def judge(
    state: SolveState,
    reading: Reading | None = None,
    allowance: float = 0.0,
    rival: float = math.inf,
) -> Outcome:
    """What has been established, in the objective's units.

    `reading` and `allowance` are as for `Precision`. `rival` is a cost reached in another frame.
    """
    value_of = state.program.value_of
    if state.is_unbounded:
        return Outcome("unbounded", value_of(-math.inf), value_of(-math.inf), state.backend)
    point, replayed = state.unattained or state.best, state.replayed()
    bound, note = _trusted_bound(state, replayed is not None)
    if point is None:
        status, cost = _status_without_a_point(state, bound), math.inf
    else:
        precision = state.precision(point, reading if point is state.best else None, allowance)
        if bound > -math.inf and (note := _doubt(state, precision, rival)):
            bound = -math.inf
        status, cost = _status(state, precision, bound, note), point.cost
        if status not in ("optimal", "unattained"):  # rounding may outweigh the proof's margin
            bound -= PESSIMISM * precision.abs_error if bound < math.inf else 0.0
        if not status.startswith(("optimal", "unattained")) and reading is not None:
            cost = cost if reading.cost is None else reading.cost
        elif cost < 0 and _gains(state) and not precision.within_tol(cost, loose(state.tol)):
            cost = 0.0 if precision.is_zero(cost) else cost
        note = note or (ILL_CONDITIONED if state.converged else state.note)
    certificate = None
    if replayed is not None and bound > -math.inf:
        whole, proof, proved = replayed
        certificate = ReplayedCertificate(
            value_of(bound := min(bound, cost)),
            proved.multipliers,
            whole,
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


def _trusted_bound(state: SolveState, replays: bool) -> tuple[float, str]:
    """The bound to report and, if it is less than was proved, the reason."""
    if state.proved is None:
        return -math.inf, ""
    if state.proved[1].conditional:
        return -math.inf, (
            "The denominator could be neither proved positive on the feasible set nor found not "
            "to be. Where it is positive, the objective is no better than "
            f"{state.program.value_of(state.bound):.10g}."
        )
    return (state.bound, "") if replays else (-math.inf, ILL_CONDITIONED)


def is_contradicted(state: SolveState, precision: Precision, rival: float) -> bool:
    """Whether this point, or the cost `rival` of another, is below the bound beyond rounding."""
    point, reading = precision.point, precision.reading
    least = state.bound - point.abs_error - (0.0 if reading is None else SLACK * reading.abs_error)
    return least > rival + state.gap_tolerance(point, POINT_ROUNDING) or (
        least > point.cost and not state.is_near(point, least, state.tol)
    )


def _doubt(state: SolveState, precision: Precision, rival: float) -> str:
    """The reason, if there is one, not to believe the bound beside this point."""
    point = precision.point
    if is_contradicted(state, precision, rival):
        return f"A feasible point contradicts the bound. {ILL_CONDITIONED}"
    if point is not state.best:
        return ""
    is_certain = precision.rows_are_resolved and precision.gap_closed(point.cost, loose(state.tol))
    return "" if is_certain else ILL_CONDITIONED


def _status(state: SolveState, precision: Precision, bound: float, note: str) -> Status:
    if precision.point is not state.best:
        if bound == -math.inf:
            raise SolverError(f"{note} No point reaches that value.")
        return "unattained"
    if precision.gap_closed(bound, state.tol):
        return "optimal"
    if state.context.exhausted and not state.converged:
        return "user_limit"
    return "optimal_inaccurate" if precision.gap_closed(bound, loose(state.tol)) else "feasible"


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
