"""Order the interchangeable columns of a matrix of integers, such as identical bins or machines.

If swapping any two neighbouring columns maps the graph to itself, so does every permutation. Each
point then has an image of equal cost whose columns are sorted by any one linear function.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Affine, Graph, Row
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.maximum import Max
from fracmodel.model.nodes.product import Product

# A swap is checked in a pass over the graph, so the passes may take this many steps in all.
_MOST_WORK = 200_000
# The function weighs this many entries by powers of two. More would spoil the rows' scaling.
_LEADING = 10


def ordered(graph: Graph) -> Graph:
    """The graph with rows that sort the columns of the first symmetry that holds."""
    budget = _MOST_WORK
    for leader, columns in _candidates(graph):
        if (budget := budget - len(columns) * (graph.width + len(graph.rows))) < 0:
            break
        if all(_is_automorphism(graph, first, second) for first, second in pairwise(columns)):
            heads = leader[:, :_LEADING]
            weights = 0.5 ** np.arange(heads.shape[1])
            forms = (
                Affine(np.append(a, b), np.append(-weights, weights)) for a, b in pairwise(heads)
            )
            return replace(
                graph, rows=(*graph.rows, *map(Row, [*forms, *_first_uses(graph, heads)]))
            )
    return graph


def _first_uses(graph: Graph, heads: Array) -> Iterator[Affine]:
    """If each item goes to one column at most, sorted columns get their first items in order."""
    lower, upper = graph.bounds[heads.ravel()]
    packed = {
        frozenset(form.columns.tolist())
        for form, _, _ in graph.rows
        if form.constant == -1 and (form.weights == 1).all()
    }
    if (lower >= 0).all() and (upper <= 1).all() and {*map(frozenset, heads.T.tolist())} <= packed:
        for before, after in pairwise(heads):
            for item in range(heads.shape[1]):
                yield Affine(np.append(before[:item], after[item]), np.append(-np.ones(item), 1.0))


def _candidates(graph: Graph) -> Iterator[tuple[Array, Array]]:
    """An axis of a matrix of integers, alone and with the axes of that length in other variables.

    Each comes as tables with a row for each index along the axis: of the matrix, and of them all.
    """
    for group in () if graph.cones else graph.groups:
        if group.ndim != 2 or not graph.is_integer[group].all():
            continue
        for axis, length in enumerate(group.shape):
            if length < 2:
                continue
            leader = np.moveaxis(group, axis, 0)
            others = [
                np.moveaxis(
                    other, axis if other.shape == group.shape else other.shape.index(length), 0
                )
                for other in graph.groups
                if other is not group and length in other.shape
            ]
            yield leader, np.hstack([leader, *(each.reshape(length, -1) for each in others)])
            if others:
                yield leader, leader


def _is_automorphism(graph: Graph, first: Array, second: Array) -> bool:
    swap = np.arange(graph.size)
    swap[first], swap[second] = second, first
    if (graph.is_integer[swap] != graph.is_integer[: graph.size]).any():
        return False
    names: dict[Hashable, int] = {}
    return _signature(graph, list(range(graph.size)), names) == _signature(
        graph, swap.tolist(), names
    )


def _signature(graph: Graph, labels: list[int], names: dict[Hashable, int]) -> Hashable:
    """The objective and the constraints, with one label for nodes that are the same function."""

    def terms(columns: list[int], weights: Array) -> Hashable:
        return frozenset(zip((labels[c] for c in columns), weights.tolist(), strict=True))

    for node in graph.nodes:
        inputs = [labels[column] for column in node.inputs]
        if node.kind is Linear:
            key: Hashable = terms(list(node.inputs), node.data[0]), node.data[1]
        else:
            key = (
                tuple(sorted(inputs) if node.kind in (Max, Product) else inputs),
                node.kind.identity(node),
            )
        labels.append(names.setdefault((node.kind, key), graph.size + len(names)))
    rows = ((terms(f.columns.tolist(), f.weights), f.constant, equal) for f, equal, _ in graph.rows)
    domains = (
        frozenset((labels[d[0]], d[1]) for d in kind) for kind in (graph.domains, graph.divisors)
    )
    return labels[graph.objective], frozenset(rows), *domains
