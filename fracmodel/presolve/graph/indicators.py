"""Find the variables that a boolean switches off, and the row that limits how many are on."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.graph import Graph
from fracmodel.model.nodes.functions import Abs


class Indicators(NamedTuple):
    """Each of `variables` is zero if its boolean is, and otherwise between `lower` and `upper`.

    `rows` numbers the rows of the graph that say no more than this.
    """

    variables: Array
    booleans: Array
    lower: Array
    upper: Array
    rows: frozenset[int]


def is_boolean(graph: Graph) -> Array:
    """Which columns are variables that are zero or one."""
    marks = np.zeros(graph.width, bool)
    marks[graph.integers] = True
    return np.asarray(marks & (graph.bounds.lower > -1) & (graph.bounds.upper < 2))


def indicators(graph: Graph) -> Indicators:
    """Read the rows `a x + b z + c <= 0` and `a |x| + b z + c <= 0` of a boolean z."""
    marks, bounds = is_boolean(graph).tolist(), graph.bounds
    links: dict[tuple[int, int], list[tuple[int, float, float, float]]] = defaultdict(list)
    for k, (form, equality, _) in enumerate(graph.rows if graph.integers.size else ()):
        if form.columns.size != 2 or equality:
            continue
        (x, a), (z, b) = sorted(
            zip(form.columns.tolist(), form.weights.tolist(), strict=True),
            key=lambda term: marks[term[0]],
        )
        if marks[x] or not marks[z]:
            continue
        if (node := graph.node(x)) is None:
            links[x, z].append((k, a, b, form.constant))
        elif node.kind is Abs and a > 0 and node.inputs[0] < graph.size:
            links[node.inputs[0], z] += [(k, sign * a, b, form.constant) for sign in (1, -1)]
    found: dict[int, tuple[int, float, float]] = {}
    rows: set[int] = set()
    for (x, z), sides in sorted(links.items()):
        lower, upper = float(bounds.lower[x]), float(bounds.upper[x])
        signs = {a > 0 for _, a, _, c in sides if c >= 0}
        if x in found or not ((upper <= 0 or True in signs) and (lower >= 0 or False in signs)):
            continue
        for k, a, b, c in sides:
            end, error = -(b + c) / a, ROUNDING * abs((b + c) / a)
            lower = max(lower, end - error) if a < 0 else lower
            upper = min(upper, end + error) if a > 0 else upper
            rows |= {k} if c <= 0 else set()
        found[x] = z, lower, upper
    booleans, lowers, uppers = np.array(list(found.values())).reshape(-1, 3).T
    variables = np.array(list(found), int)
    return Indicators(variables, booleans.astype(int), lowers, uppers, frozenset(rows))


def cardinality(graph: Graph, booleans: Array) -> tuple[Array, int] | None:
    """The booleans of the row that keeps most of these at zero, and how many of them can be one."""
    marks, best, most_off = is_boolean(graph), None, 0
    for form, equality, _ in graph.rows:
        if form.columns.size < 2 or not marks[form.columns].all():
            continue
        sign = math.copysign(1.0, form.weights[0]) if equality else 1.0
        if not (sign * form.weights > 0).all():
            continue
        totals = np.cumsum(np.sort(sign * form.weights)) * (1 - ROUNDING * form.columns.size)
        count = int(np.count_nonzero(totals <= -sign * form.constant))
        if (off := int(np.isin(form.columns, booleans).sum()) - count) > most_off:
            best, most_off = (form.columns, count), off
    return best
