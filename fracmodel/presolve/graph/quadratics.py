"""Find the quadratic structure of a form: its matrix, and whether it is a sum of squares."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.psd_root import square_root
from fracmodel.model.graph import Affine
from fracmodel.model.node_table import NodeTable, combination, entry, forms_of, number
from fracmodel.model.nodes.functions import Power
from fracmodel.model.nodes.product import Product
from fracmodel.model.nodes.quad import Quad


def factors(table: NodeTable, column: int) -> tuple[int, int] | None:
    """The two columns whose product this one is, if it is a product or a square."""
    if node := table.node(column, Product):
        return node.inputs[0], node.inputs[1]
    node = table.node(column, Power)
    return (node.inputs[0], node.inputs[0]) if node and node.data == 2 else None


def semidefinite_factor(columns: Array, A: Matrix) -> tuple[float, list[Affine]] | None:
    """s = 1 or -1 and forms r with u'Au = s |r|^2 for u = v[columns], if there are such."""
    sign = 1.0 if A.diagonal().sum() > 0 else -1.0
    if (R := square_root(sign * (A.toarray() if columns.size <= 100 else A))) is None:
        return None
    return sign, forms_of(R, np.zeros(R.shape[0]), columns)


def coupled_part(table: NodeTable, form: Affine) -> tuple[Affine, Array, Matrix] | None:
    """The terms of a form that could make a semidefinite matrix that is not diagonal.

    They are the products whose factors also stand squared, with those squares. The answer is their
    sum, and the columns and the matrix of that sum.
    """
    nodes = np.flatnonzero(form.columns >= table.size)
    if nodes.size < 3:
        return None
    pairs = {k: pair for k in nodes.tolist() if (pair := factors(table, int(form.columns[k])))}
    squared = {i for i, j in pairs.values() if i == j}
    coupled = {c for i, j in pairs.values() if i != j and {i, j} <= squared for c in (i, j)}
    if not (chosen := [k for k, pair in pairs.items() if set(pair) <= coupled]):
        return None
    columns = np.array(sorted(coupled))
    i, j = columns.searchsorted(np.array([pairs[k] for k in chosen]).T)
    half = sp.csr_array((form.weights[chosen] / 2, (i, j)), (columns.size, columns.size))
    return Affine(form.columns[chosen], form.weights[chosen]), columns, half + half.T


def as_squares(table: NodeTable, column: int) -> list[Affine] | None:
    """Forms whose squares add up to a column, if it is written as such a sum."""
    form, found = table.form(column), []
    if form.constant < 0:
        return None
    for term, weight in zip(form.columns.tolist(), form.weights.tolist(), strict=True):
        if (pair := factors(table, term)) and pair[0] == pair[1]:
            sign, parts = 1.0, [entry(pair[0])]
        elif (quad := table.node(term, Quad)) and (
            root := semidefinite_factor(np.array(quad.inputs), quad.data)
        ):
            sign, parts = root
        else:
            return None
        if sign * weight < 0:
            return None
        found += [combination([(abs(weight) ** 0.5, part)]) for part in parts]
    return found + [number(form.constant**0.5)] * bool(form.constant)
