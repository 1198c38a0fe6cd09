"""Sparse Rayleigh quotients and components: bound a box by the least eigenvalue left in it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fracmodel.certify.eigenvalue_bound import (
    EigenvalueBound,
    SparsePencil,
    ellipsoid,
    pencil_of,
    submatrices,
)
from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box
from fracmodel.search.linear import LinearRelaxation
from fracmodel.search.subproblem import Estimate, Split, Subproblem

# The level lies this many times the matrices' rounding below the eigenvalue, so that it is proved.
_MARGIN = 4.0
# Milliseconds for a box, and for each entry of its supports' matrices.
_BOX_WORK, _ENTRY_WORK = 0.4, 5e-5


class EigenvalueRelaxation:
    """Drops every row but the indicators, the limit on their number, and a norm."""

    def __init__(self, linear: LinearRelaxation, pencil: SparsePencil) -> None:
        self._linear, self._pencil, self.work = linear, pencil, 0.0
        graph, columns, B = linear.outer.graph, pencil.columns, pencil.B.matrix
        errors = np.array([np.diag(-each.error) for each in (pencil.A, pencil.B)])
        self._errors = -_MARGIN * stacks.least_eigenpair(errors, np.array([B, B]))[0]
        self._ellipsoid = None
        if (found := ellipsoid(graph, columns)) and found[0].columns.size == columns.size:
            self._ellipsoid = found[0].over(columns).matrix[:-1, :-1] / found[1][1]
        self._budgets = [
            form
            for form, equality, _ in graph.rows
            if equality and form.constant and np.isin(form.columns, columns).all()
        ]

    @classmethod
    def recognise(cls, linear: LinearRelaxation, box: Box) -> EigenvalueRelaxation | None:
        """See `pencil_of`."""
        if not linear.outer.graph.integers.size:
            return None
        pencil = pencil_of(linear.outer, linear.target.column, linear.target.sign)
        return None if pencil is None else cls(linear, pencil)

    def relax(self, node: Subproblem, context: Context) -> Estimate | None:
        """See `Relaxation`. Where the support is settled, the other rows decide."""
        pencil, (column, sign, _) = self._pencil, self._linear.target
        held, free, room = pencil.choices(node.box)
        if not held.size + room:
            return self._linear.relax(node, context)
        least, x = self._least(np.append(held, free)[None])
        weights = abs(x) * np.sqrt(pencil.B.matrix.diagonal())
        largest = free[np.argsort(-weights[free])[:room]]
        value, sparse = self._least(np.append(held, largest)[None])
        supports = pencil.supports(node.box)
        if len(supports) > 1:
            if (better := supports[~pencil.holds(value, supports)]).size:
                value, sparse = self._least(better)
            least, weights = value, abs(sparse) * np.sqrt(pencil.B.matrix.diagonal())
        elif not room:
            least = value
        self.work += _BOX_WORK + _ENTRY_WORK * supports.size * supports.shape[1]
        level = least - self._errors[0] - abs(least) * self._errors[1]
        node.deduce(EigenvalueBound(column, sign, float(level)))
        self._linear.enclose(node)
        if node.box.is_empty:
            return None
        points = tuple(self._points(sparse, node.box))
        if not room:
            estimate = self._linear.relax(node, context) if node.depth else None
            return (estimate or Estimate(points[0], node.bound))._replace(points=points)
        split = Split(int(pencil.booleans[free[weights[free].argmax()]]), 0.5, 1.0)
        return Estimate(points[0], node.bound, split=split, points=points)

    def _least(self, supports: Array) -> tuple[float, Array]:
        """The least eigenvalue on any of the supports, and its eigenvector."""
        A, B = (submatrices(M.matrix, supports) for M in (self._pencil.A, self._pencil.B))
        values, vectors = stacks.least_eigenpair(A, B)
        best, x = np.nan_to_num(values, nan=np.inf).argmin(), np.zeros(self._pencil.columns.size)
        x[supports[best]] = vectors[best]
        return float(values[best]), x

    def _points(self, x: Array, box: Box) -> Iterator[Array]:
        """An eigenvector of each sign, with the length that the rows seem to ask for."""
        columns, booleans = self._pencil.columns, self._pencil.booleans
        for y in (x, -x):
            v = np.clip(0.0, box.lower, box.upper)
            v[booleans[(booleans >= 0) & (y != 0)]], v[columns] = 1.0, y
            if self._budgets:
                form = self._budgets[0]
                length = -form.constant / (form.weights @ v[form.columns])
            elif self._ellipsoid is not None:
                length = (y @ self._ellipsoid @ y) ** -0.5
            else:
                lengths = np.where(y > 0, box.upper[columns], box.lower[columns]) / y
                length = lengths[(lengths > 0) & (lengths < np.inf)].min(initial=np.inf) / 2
            v[columns] *= length if np.isfinite(length) else 1.0
            yield v
