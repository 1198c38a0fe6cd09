"""Evidence that the cost of a graph falls without end on the way to a pole."""

from __future__ import annotations

import math

import numpy as np

from fracmodel.certify.graph_points import assess_point, radii
from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Graph
from fracmodel.model.intervals import Box
from fracmodel.model.tolerances import SLACK


def falls_to_a_pole(graph: Graph, others: Graph, near: Array, pole: Array, sizes: Array) -> bool:
    """Whether the cost tends to minus infinity along the segment from `near` to `pole`.

    `others` is the `sign_problem` of the column b that vanishes. Both ends must be feasible, with
    b > 0 at the first and b = 0 to rounding at the second. The linear rows then hold in between.
    All else must hold over the segment's box, in interval arithmetic, as b goes to zero.
    """
    column = others.objective
    start = assess_point(graph, graph.evaluate(near), sizes)
    end = others.evaluate(pole)
    if start is None or not start.v[column] > 0 or (near != pole)[graph.integers].any():
        return False
    if graph.cones or assess_point(others, end, sizes, pole=column) is None:
        return False
    if not end[column] <= SLACK * radii(others, end)[column]:
        return False
    ends = np.minimum(near, pole), np.maximum(near, pole)
    # The reciprocal of the least positive float overflows, which gives a quotient its limit.
    return any(_is_unbounded(graph, _limit(graph, ends, column, b), column) for b in (5e-324, 0.0))


def _limit(graph: Graph, ends: tuple[Array, Array], column: int, most: float) -> Box:
    """The ranges of v over a box of the variables, at the points where 0 <= v[column] <= most."""
    box = Box(*(np.append(end, np.zeros(len(graph.nodes))) for end in ends))
    box.lower[column], box.upper[column] = 0.0, most
    for block in graph.schedule:
        box.lower[block.output], box.upper[block.output] = block.forward(box)
        box.lower[column], box.upper[column] = 0.0, most
    return box


def _is_unbounded(graph: Graph, box: Box, column: int) -> bool:
    vanishing = graph.descendants([column])
    for form, equality, _ in graph.rows:
        if (form.columns >= graph.size).any():
            lower, upper = box[form.columns]
            most = form.weights @ np.where(form.weights > 0, upper, lower) + form.constant
            if equality or not most < 0:
                return False
    domains = [each.column for each in graph.domains]
    poles = graph.poles[~vanishing[graph.poles]]
    is_defined = (box.lower[domains] >= 0).all() and (box.lower * box.upper > 0)[poles].all()
    return bool(is_defined) and box.upper[graph.objective] == -math.inf
