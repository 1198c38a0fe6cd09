"""Fix the scale of variables whose scale changes nothing, as in a sum of Rayleigh quotients.

If the cost has degree zero in a group of variables, and each row is either homogeneous in them or
holds throughout a small cube, then every feasible point has a multiple on a sphere in that cube
with the same cost. The search is then bounded, and keeps away from 0 / 0.

One row g(x) = c or g(x) >= c, with g homogeneous and c > 0, only sets a length. It gives way to
g(x) >= 0, which loses no point, and each point that the search finds is scaled to meet it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Affine, Graph, Row
from fracmodel.model.intervals import Box
from fracmodel.model.node_table import NodeTable, combination, entry
from fracmodel.model.nodes.base import Node
from fracmodel.model.nodes.functions import Abs, Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.maximum import Max
from fracmodel.model.nodes.product import Product, Quotient
from fracmodel.model.nodes.quad import Quad
from fracmodel.model.quadratic_part import QuadraticPart
from fracmodel.presolve.graph.phase import with_fixed_phases
from fracmodel.presolve.graph.symmetry import ordered

# Each group costs a pass over the graph.
_MOST_GROUPS = 8
# A form of a worse condition would make an ellipsoid that is too long to search.
_CONDITION = 1e6
# Such a form is sought among this many, in a graph of at most so many variables and linear nodes.
_MOST_FORMS, _MOST_AFFINE = 16, 1500
_RADII = 4.0 ** -np.arange(30)


class FreeScale(NamedTuple):
    """A group of variables, and the row that sets its length if there is one, with g's degree."""

    group: Array
    length: Row | None = None
    degree: float = 0.0

    def restored(self, graph: Graph, x: Array) -> Array:
        """The multiple of a point that meets the row of the graph as it was read."""
        if self.length is None:
            return x
        (columns, weights, constant), x = self.length.form, x.copy()
        factor = -constant / (weights @ graph.evaluate(x)[columns])
        x[self.group] *= factor ** (1 / self.degree) if 0 < factor < math.inf else 1.0
        return x


def normalised(graph: Graph) -> tuple[Graph, list[FreeScale]]:
    """The graph with a normalisation for each group that can take one, and those groups."""
    graph, fixed = ordered(with_fixed_phases(graph)), list[FreeScale]()
    if not graph.poles.size or graph.cones:
        return graph, fixed
    groups = [np.setdiff1d(g, graph.integers) for g in (*graph.groups, *_under_poles(graph))]
    groups = list({group.tobytes(): group for group in groups}.values())
    everything = np.setdiff1d(np.arange(graph.size), graph.integers)
    groups = [group for group in groups if group.size < everything.size]
    for group in [*groups[:_MOST_GROUPS], everything]:
        if any(np.intersect1d(group, each.group).size for each in fixed):
            continue
        degrees = _degrees(graph, group)
        if not (group.size and _ignores_scale(graph, degrees)):
            continue
        others = [row for row in graph.rows if math.isnan(_row_degree(row.form, degrees))]
        if (radius := _radius(graph, group, others)) is not None:
            fixed.append(FreeScale(group))
        elif len(others) == 1 and (degree := _length_degree(graph, group, others[0], degrees)):
            fixed.append(FreeScale(group, others[0], degree))
            graph, radius = _without_length(graph, others[0]), 1.0
        else:
            continue
        graph = _on_a_sphere(graph, group, radius)
    return graph, fixed


def _under_poles(graph: Graph) -> Iterator[Array]:
    """The variables of each factor of the first denominators, such as two slices of one vector."""
    factors = graph.poles[:_MOST_GROUPS].tolist()
    for factor in islice(factors, 2 * _MOST_GROUPS):
        if (node := graph.node(factor)) is not None and node.kind in (Product, Power):
            factors += node.inputs
            continue
        below, waiting = {factor}, [factor]
        while waiting:
            if (node := graph.node(waiting.pop())) is not None:
                waiting += set(node.inputs) - below
                below.update(node.inputs)
        yield np.array([column for column in below if column < graph.size], int)


def _degrees(graph: Graph, group: Array) -> list[float]:
    """For each column, the d with v(t x) = t**d v(x) for t > 0, or NaN."""
    degrees = np.isin(np.arange(graph.size), group).astype(float).tolist()
    for node in graph.nodes:
        degrees.append(_degree(graph, node, degrees))
    return list(degrees)


def _degree(graph: Graph, node: Node, degrees: list[float]) -> float:
    given = [degrees[column] for column in node.inputs]
    if not any(given):
        return 0.0
    if node.kind is Product or node.kind is Quotient:
        return given[0] + (given[1] if node.kind is Product else -given[1])
    if node.kind is Linear:
        return _common(given + [0.0] * bool(node.data[1]))
    if node.kind is Max:  # the constant zero has every degree
        return _common(degrees[c] for c in node.inputs if not _is_zero(graph.node(c)))
    factor = {Quad: 2.0, Abs: 1.0, Power: node.data}.get(node.kind, math.nan)
    return float(factor * _common(given))


def _is_zero(node: Node | None) -> bool:
    return node is not None and node.kind is Linear and not (node.inputs or node.data[1])


def _common(degrees: Iterable[float]) -> float:
    distinct = set(degrees) or {0.0}
    return distinct.pop() if len(distinct) == 1 else math.nan


def _ignores_scale(graph: Graph, degrees: list[float]) -> bool:
    if degrees[graph.objective] != 0:
        return False
    if any(math.isnan(degrees[column]) for column in graph.restricted):
        return False
    # The group must not be zero at any feasible point, so some pole must vanish with it.
    return any(degrees[column] > 0 for column in graph.poles.tolist())


def _length_degree(graph: Graph, group: Array, row: Row, degrees: list[float]) -> float:
    """The degree of g, if the row sets a length and a sphere would do that better. Or else zero.

    A plane does better for linear ratios, and on an orthant.
    """
    degree = _row_degree(row.form._replace(constant=0.0), degrees)
    if not (degree > 0 and (row.equality or row.form.constant > 0)):
        return 0.0
    is_plane = row.equality and row.form.columns.max() < graph.size
    is_linear = max(degrees[column] for column in graph.poles.tolist()) < 2
    return 0.0 if is_plane and (is_linear or (graph.bounds.lower[group] >= 0).all()) else degree


def _without_length(graph: Graph, length: Row) -> Graph:
    """The graph where g need only have the sign of c. The row goes if that always holds."""
    sign = combination([(math.copysign(1.0, length.form.constant), length.form)])
    sign, rows = sign._replace(constant=0.0), tuple(row for row in graph.rows if row is not length)
    box = graph.enclose(Box(np.full(graph.width, -np.inf), np.full(graph.width, np.inf)))
    return replace(graph, rows=rows if _largest(sign, box) <= 0 else (*rows, Row(sign)))


def _radius(graph: Graph, group: Array, others: list[Row]) -> float | None:
    """The half-width of a cube in which the other rows hold, or None."""
    if any(row.equality for row in others):
        return None
    for radius in _RADII.tolist():
        box = Box(np.full(graph.width, -np.inf), np.full(graph.width, np.inf))
        box.lower[: graph.size], box.upper[: graph.size] = graph.bounds[np.arange(graph.size)]
        box.lower[group], box.upper[group] = -radius, radius
        graph.enclose(box)
        if all(_largest(row.form, box) < 0 for row in others):
            return float(radius)
    return None


def _row_degree(form: Affine, degrees: list[float]) -> float:
    return _common([degrees[column] for column in form.columns] + [0.0] * bool(form.constant))


def _largest(form: Affine, box: Box) -> float:
    lower, upper = box[form.columns]
    return float(form.weights @ np.where(form.weights > 0, upper, lower) + form.constant)


def _on_a_sphere(graph: Graph, group: Array, radius: float) -> Graph:
    """Normalise by the sum on an orthant, or else by a definite form that the model has."""
    table, radii = NodeTable(graph.size, graph.nodes), np.full(graph.size, radius)
    if (graph.bounds.lower[group] >= 0).all():
        norm, level = Affine(group, np.ones(group.size)), radius
    elif (found := _definite_form(graph, group)) is not None:
        column, least, roots = found
        norm, level = entry(column), 0.5 * least * (radius * roots.min()) ** 2
        radii[group] *= roots.min() / roots
    else:
        norm = combination((1.0, table.power(entry(column), 2.0)) for column in group.tolist())
        level = radius**2
    rows = [Row(norm._replace(constant=-level), equality=True)]
    rows += [Row(entry(c, s)._replace(constant=-radii[c])) for c in group for s in (1, -1)]
    return replace(graph, nodes=tuple(table.nodes), rows=(*graph.rows, *rows))


def _definite_form(graph: Graph, group: Array) -> tuple[int, float, Array] | None:
    """A column that is x'Ax of the group alone, and e and r with x'Ax >= e |r x|^2 > 0."""
    if graph.size + sum(node.kind is Linear for node in graph.nodes) > _MOST_AFFINE:
        return None
    part = QuadraticPart(graph)
    places, columns = part.place[group], [column for column, _ in graph.nodes_of(Quad)]
    columns = [each for each in (*columns, *graph.poles.tolist()) if part.degrees[each] == 2]
    for column in columns[:_MOST_FORMS] if (places >= 0).all() else ():
        A, terms = part.bordered(entry(column))
        own, diagonal = np.ix_(places, places), A.diagonal()[places]
        if (diagonal > 0).all() and np.count_nonzero(terms[own]) == np.count_nonzero(terms):
            scales = np.sqrt(np.outer(diagonal, diagonal))
            least = float(eigvalsh(A[own] / scales)[0])
            if least * _CONDITION > eigvalsh(terms[own] / scales)[-1]:
                return column, least, np.sqrt(diagonal)
    return None
