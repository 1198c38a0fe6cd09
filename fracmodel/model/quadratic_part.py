"""The columns of a graph that are polynomials of degree at most two, and their matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Affine, Graph
from fracmodel.model.nodes.base import Node
from fracmodel.model.nodes.functions import Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.product import Product
from fracmodel.model.nodes.quad import Quad
from fracmodel.model.propagation import linear_rows

# The degree of a column that is no quadratic of the chosen variables.
OTHER = 3
# Bounded variables that are never multiplied are chosen too, up to this share of those that are.
_FEW_LINEAR = 0.5


class QuadraticPart:
    """`degrees` has each column's degree in x = v[variables].

    The columns of degree one are `affine`, and `maps @ (x, 1)` is their values followed by a one.
    The linear rows on them alone are `rows @ (x, 1) >= 0`, or zero where `equality`. Each of the
    `magnitudes` is the same matrix with no cancellation, and so bounds its rounding.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.variables = _multiplied_variables(graph)
        self.degrees = degrees = _degrees(graph, self.variables)
        self.affine = affine = np.flatnonzero(degrees == 1)
        self.place = np.full(graph.width, -1)
        self.place[affine] = np.arange(affine.size)
        n = self.variables.size
        self.maps = np.eye(affine.size + 1, n + 1)
        self.maps[n:] = np.eye(1, n + 1, n)
        self.map_magnitudes = self.maps.copy()
        for k, column in enumerate(affine[n:].tolist(), n):
            node = graph.nodes[column - graph.size]
            sources, weights = np.append(self.place[list(node.inputs)], -1), np.append(*node.data)
            self.maps[k] = weights @ self.maps[sources]
            self.map_magnitudes[k] = abs(weights) @ self.map_magnitudes[sources]

        A, c, equality = linear_rows(graph)
        self.row_degrees = np.ones(c.size, int)
        np.maximum.at(
            self.row_degrees, np.repeat(np.arange(c.size), np.diff(A.indptr)), degrees[A.indices]
        )
        chosen = np.flatnonzero(self.row_degrees == 1)
        G = np.column_stack([A[chosen][:, affine].toarray(), c[chosen]])
        self.rows, self.row_magnitudes = G @ self.maps, abs(G) @ self.map_magnitudes
        self.equality = equality[chosen]

        sums: list[tuple[int, Array, Array, float]] = []
        self._quads: list[tuple[int, tuple[Array, ...], Array]] = []
        pairs = []
        for column in np.flatnonzero(degrees == 2).tolist():
            node = graph.nodes[column - graph.size]
            if node.kind is Linear:
                sums.append((column, np.array(node.inputs), node.data[0], node.data[1]))
            elif node.kind is Quad:
                places = self.place[list(node.inputs)]
                self._quads.append((column, np.ix_(places, places), node.data.toarray()))
            else:
                pairs.append((column, node.inputs[0], node.inputs[-1]))
        self._sums, self._pairs = sums[::-1], np.array(pairs, int).reshape(-1, 3).T

    def matrix(self, weights: Array, absolute: bool = False) -> Array:
        """The symmetric P with `weights @ v == u'Pu`, for u = (v[affine], 1).

        Weights of other columns are not read. If `absolute`, no term cancels another.
        """
        taken: Callable[[Any], Array] = np.abs if absolute else np.asarray
        weights, P = np.array(taken(weights)), np.zeros((len(self.maps),) * 2)
        for column, inputs, own, constant in self._sums:
            if weight := weights[column]:
                np.add.at(weights, inputs, weight * taken(own))
                P[-1, -1] += weight * taken(constant)
        for column, places, A in self._quads:
            if weights[column]:
                P[places] += weights[column] * taken(A)
        columns, left, right = self._pairs
        np.add.at(P, (self.place[left], self.place[right]), weights[columns])
        P[:-1, -1] += weights[self.affine]
        return np.asarray((P + P.T) / 2)

    def bordered(self, form: Affine) -> tuple[Array, Array]:
        """The matrix over (x, 1) of a form's quadratic columns, and its magnitudes."""
        weights = np.bincount(form.columns, form.weights, self.graph.width)
        maps, sizes = self.maps, self.map_magnitudes
        return maps.T @ self.matrix(weights) @ maps, sizes.T @ self.matrix(weights, True) @ sizes


def _degrees(graph: Graph, variables: Array) -> Array:
    degrees = np.where(np.isin(np.arange(graph.size), variables), 1, OTHER).tolist()
    for node, is_needed in zip(graph.nodes, graph.needed[graph.size :].tolist(), strict=True):
        degrees.append(_degree(node, degrees) if is_needed else OTHER)
    return np.array(degrees)


def _degree(node: Node, degrees: list[int]) -> int:
    most = max([degrees[column] for column in node.inputs], default=1)
    if node.kind is Linear:
        return most
    return 2 if most == 1 and is_quadratic(node) else OTHER


def is_quadratic(node: Node) -> bool:
    """Whether a node is a quadratic form of its inputs."""
    return node.kind is Product or node.kind is Quad or (node.kind is Power and node.data == 2)


def _multiplied_variables(graph: Graph) -> Array:
    degrees, marks = _degrees(graph, np.arange(graph.size)).tolist(), [False] * graph.width
    for column in range(graph.width - 1, graph.size - 1, -1):
        node = graph.nodes[column - graph.size]
        if marks[column] or (degrees[column] == 2 and node.kind is not Linear):
            for source in node.inputs:
                marks[source] = True
    chosen = np.array(marks[: graph.size], bool)
    others = ~chosen & (np.isfinite(graph.bounds.widths) & graph.needed)[: graph.size]
    return np.flatnonzero(chosen | (others & (others.sum() <= _FEW_LINEAR * chosen.sum())))
