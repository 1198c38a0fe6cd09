"""The status of a search, from its checked point and its proved bound."""

from __future__ import annotations

import math

from fracmodel.certify.graph_points import GraphPoint
from fracmodel.model.options import Options
from fracmodel.model.result import Status
from fracmodel.model.tolerances import CONIC_TOL, SLACK, loose


def allowed_gap(point: GraphPoint, options: Options, tol: float | None = None) -> float:
    """`tol` of the value, or `abs_tol` if that is more.

    A value that cannot be told from zero has no relative gap. Its bound must be as near to zero.
    """
    tol, zero = tol or options.tol or CONIC_TOL, point.floor + SLACK * point.abs_error
    return max(tol * abs(point.cost), options.abs_tol, 2 * zero * (abs(point.cost) <= zero))


def verdict(
    point: GraphPoint | None, bound: float, options: Options, is_cut_short: bool
) -> Status | None:
    """None if there is neither a point nor a proof that there is none."""
    if point is None:
        return "infeasible" if bound == math.inf else "user_limit" if is_cut_short else None
    gap = max(point.cost - bound, point.abs_error)
    if gap <= allowed_gap(point, options):
        return "optimal"
    if is_cut_short:
        return "user_limit"
    is_near = gap <= allowed_gap(point, options, loose(options.tol or CONIC_TOL))
    return "optimal_inaccurate" if is_near else "feasible"
