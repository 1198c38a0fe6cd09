"""Check a point against a graph: its feasibility, its cost, and their rounding.

Each error is the radius of an interval, which encloses the graph over a small box around the point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.model.graph import Graph
from fracmodel.model.intervals import Box
from fracmodel.model.tolerances import (
    CONIC_TOL,
    LEAST_ENTRY,
    LONGEST_UNIT,
    MAX_CONE_VIOLATION,
    MAX_VIOLATION,
    POINT,
    SLACK,
)


@dataclass(frozen=True, eq=False)
class GraphPoint:
    """A feasible point as v, its cost, and the rounding error of that cost.

    `floor` is how far the cost moves within the tolerance of feasibility. A cost below it in size
    cannot be told from zero. It `is_blurred` if a pole is so near that the cost lacks digits.
    """

    v: Array
    cost: float
    abs_error: float
    floor: float
    is_blurred: bool = False


def typical_sizes(graph: Graph, box: Box) -> Array:
    """For each column, the length of its interval or, if that is zero or infinite, its size."""
    nearest, widths = abs(np.clip(0.0, box.lower, box.upper)), box.widths
    ordinary = np.nan_to_num(graph.evaluate(np.maximum(nearest, 1.0)[: graph.size]), posinf=0)
    declared = np.nan_to_num(graph.enclose(graph.bounds.copy()).widths, posinf=0.0)
    is_point = widths <= POINT * np.maximum(nearest, np.minimum(declared, 1.0))
    sizes = np.where(np.isinf(widths), np.maximum(nearest, abs(ordinary)), widths)
    sizes = np.where(is_point, np.maximum(nearest, np.minimum(declared, 1.0)), sizes)
    return np.where((sizes > 0) & (sizes < 1e100), sizes, 1.0)


def radii(graph: Graph, v: Array, uncertainty: Array | float = 0.0) -> Array:
    """How far each entry of v moves by rounding, and as continuous variables move this much."""
    x, box = v[: graph.size], Box(np.full(v.size, -np.inf), np.full(v.size, np.inf))
    steps = uncertainty + 2 * EPS * abs(x)
    if graph.origin is not None:  # the user's point is rounded when the origin is added
        steps[: graph.origin.size] += EPS * abs(graph.origin)
    steps[graph.integers] = 0.0
    box.lower[: x.size], box.upper[: x.size] = x - steps, x + steps
    graph.enclose(box)
    return np.where(graph.needed, np.maximum(box.upper - v, v - box.lower), 0.0)


def assess_point(graph: Graph, v: Array, sizes: Array, pole: int = -1) -> GraphPoint | None:
    """The point, if feasible. v must be `graph.evaluate` of its variables. `pole` may be zero.

    A row may miss by what it changes when each continuous variable moves by `MAX_VIOLATION` of its
    size. Integers do not move, so a big-M coefficient buys no tolerance. A row with a constant has
    a scale of its own, so there the size of a variable is only its value.
    """
    x, sizes = v[: graph.size], sizes[: graph.width]
    if not np.isfinite(v).all() or np.count_nonzero(x[graph.integers] % 1):
        return None
    G, h, equality = graph.matrix
    values = G @ v + h
    missed = np.where(equality, abs(values), values)
    # Beside a pole or a vertical tangent the radius is no guide, so it has a cap.
    cap = MAX_CONE_VIOLATION * np.maximum(abs(v), sizes)
    rounding = 2 * EPS * (graph.absolute @ abs(v) + abs(h))
    if np.count_nonzero(missed > graph.absolute @ cap + rounding):
        return None
    least = LEAST_ENTRY * np.minimum(sizes, LONGEST_UNIT)
    uncertainty = MAX_VIOLATION * np.minimum(np.maximum(abs(v), least), sizes)[: x.size]
    reach = np.fmin(radii(graph, v, uncertainty), cap)
    if np.count_nonzero(missed > graph.absolute @ reach + rounding):
        return None
    if (rows := np.flatnonzero((missed > MAX_VIOLATION * abs(h) + rounding) & (h != 0))).size:
        own = graph.absolute @ radii(graph, v, MAX_VIOLATION * abs(x)) + rounding
        if (missed > own)[rows].any():
            return None
    if (
        missed.max(initial=0.0) >= 1
        and (missed[graph.absolute @ ~graph.is_integer == 0] >= 1).any()
    ):
        return None  # in a row of integers, that is never taken for rounding
    errors = radii(graph, v)
    domains = [each.column for each in graph.domains]
    if (v[domains] < -errors[domains]).any():
        return None
    poles = graph.poles[graph.poles != pole]
    if not (abs(v[poles]) > SLACK * errors[poles]).all():
        return None
    for cone, A, c in graph.cone_matrices:
        shape = cone.count, cone.size
        terms = abs(A) @ np.maximum(abs(v), np.minimum(least, LEAST_ENTRY * abs(v).max())) + abs(c)
        allowed = MAX_CONE_VIOLATION * terms.reshape(shape).max(axis=1)
        if not (cone.excess((A @ v + c).reshape(shape)) <= allowed).all():
            return None
    cost, error = float(v[graph.objective]), float(errors[graph.objective])
    floor = float(reach[graph.objective])
    if SLACK * error < abs(cost) <= floor + SLACK * error:
        # Where terms cancel, an interval overstates the change, so values must confirm a zero.
        change = _sampled_change(graph, v, uncertainty)
        floor = floor if abs(cost) <= SLACK * (change + error) else change
    is_near_a_pole = (SLACK * errors[poles] > CONIC_TOL * abs(v[poles])).any()
    is_blurred = bool(is_near_a_pole and error > CONIC_TOL * abs(cost))
    return GraphPoint(v, cost, error, floor, is_blurred) if error < math.inf else None


def _sampled_change(graph: Graph, v: Array, steps: Array) -> float:
    """The most that the cost changes over a few moves of the continuous variables, within steps."""
    moves = np.random.default_rng(0).uniform(-1, 1, (4, graph.size)) * steps
    moves[:, graph.integers] = 0.0
    costs = np.array([graph.evaluate(v[: graph.size] + move)[graph.objective] for move in moves])
    return float(np.nan_to_num(abs(costs - v[graph.objective]), posinf=0.0).max())
