"""A column of a graph as one matrix, whether it was typed as a form, as squares or as products."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.model.graph import Affine, Graph
from fracmodel.model.node_table import entry, number
from fracmodel.model.nodes.functions import Abs, Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.product import Product
from fracmodel.model.nodes.quad import Quad


class RoundedMatrix(NamedTuple):
    """The exact matrix lies within `diag(error)` of this one, in the semidefinite order.

    The error also covers that of Cholesky's method on the matrix (Higham, 2002, theorem 10.3).
    """

    matrix: Array
    error: Array


class QuadraticTerms:
    """A sum of terms `weight * left * right` and `weight * u'Au`, of affine forms."""

    def __init__(self, graph: Graph, form: Affine, squared: bool = False) -> None:
        self._products = [(1.0, form, form)] if squared else []
        self._quads: list[tuple[float, list[Affine], Array]] = []
        if squared:
            return
        is_linear = np.ones(form.columns.size, bool)
        for k in np.flatnonzero(form.columns >= graph.size).tolist():
            node, weight = graph.nodes[form.columns[k] - graph.size], float(form.weights[k])
            inputs = [written_out(graph, column) for column in node.inputs]
            if node.kind is Quad:
                self._quads.append((weight, inputs, node.data.toarray()))
            elif node.kind is Product or (node.kind is Power and node.data == 2):
                self._products.append((weight, inputs[0], inputs[-1]))
            else:
                continue
            is_linear[k] = False
        rest = Affine(form.columns[is_linear], form.weights[is_linear], form.constant)
        self._products.append((1.0, rest, number(1.0)))

    @classmethod
    def square_of(cls, graph: Graph, column: int) -> QuadraticTerms:
        """The square of a column, which may be a root or an absolute value."""
        if (node := graph.node(column)) is not None and is_root(graph, column):
            return cls(graph, written_out(graph, node.inputs[0]), squared=node.kind is Abs)
        return cls(graph, written_out(graph, column), squared=True)

    @property
    def columns(self) -> Array:
        """The columns in which it is quadratic, in order."""
        forms = [form for _, *pair in self._products for form in pair]
        forms += [form for _, inputs, _ in self._quads for form in inputs]
        return np.unique(np.concatenate([form.columns for form in forms]))

    def over(self, columns: Array) -> RoundedMatrix:
        """The M with which it is u'Mu, for u = (v[columns], 1). The columns must be in order."""
        weights, lefts, rights = zip(*self._products, strict=True)
        L, R = dense_rows(lefts, columns).T * weights, dense_rows(rights, columns)
        M, magnitude, count = L @ R, abs(L) @ abs(R), len(weights)
        for weight, inputs, A in self._quads:
            U = dense_rows(inputs, columns)
            M += weight * (U.T @ A @ U)
            magnitude += abs(weight) * (abs(U.T) @ abs(A) @ abs(U))
            count += 2 * len(A)
        magnitude = (magnitude + magnitude.T) / 2
        # For any r > 0, 2 |u[i] u[j]| <= u[i]**2 r[i] / r[j] + u[j]**2 r[j] / r[i].
        roots, order = np.sqrt(magnitude.diagonal()), len(M)
        roots[roots == 0] = roots.max() or 1.0
        error = (count + 8) * roots * (magnitude @ (1 / roots))
        error += order * (order + 1) * magnitude.diagonal()
        return RoundedMatrix((M + M.T) / 2, EPS * error)


def written_out(graph: Graph, column: int) -> Affine:
    """A column as a form, which for a linear node is its definition."""
    if (node := graph.node(column)) is None or node.kind is not Linear:
        return entry(column)
    return Affine(np.array(node.inputs, int), *node.data)


def is_root(graph: Graph, column: int) -> bool:
    """Whether a column is a square root or an absolute value."""
    node = graph.node(column)
    return node is not None and (node.kind is Abs or (node.kind is Power and node.data == 0.5))


def dense_rows(forms: Sequence[Affine], columns: Array) -> Array:
    """The matrix of some forms over (v[columns], 1). The columns must be in order."""
    rows = np.zeros((len(forms), columns.size + 1))
    if forms:
        owners = np.repeat(np.arange(len(forms)), [form.columns.size for form in forms])
        places = columns.searchsorted(np.concatenate([form.columns for form in forms]))
        rows[owners, places] = np.concatenate([form.weights for form in forms])
        rows[:, -1] = [form.constant for form in forms]
    return rows
