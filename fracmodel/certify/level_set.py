"""Bounds on variables that have none, from the level set of the cost.

Outside a box |x| <= R, write x = R u / t, with u on a face of the unit cube and 0 < t <= 1. Each
column is then t**-d times a function of (u, t) that is finite at t = 0. So the whole outside is a
few finite boxes, and if they hold no point below the cutoff, the variables are within R.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.certify.subdivision import Pieces, has_models, with_first_rows
from fracmodel.certify.tree import Deduction
from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Affine, Graph, Row
from fracmodel.model.intervals import Box
from fracmodel.model.node_table import NodeTable, entry
from fracmodel.model.nodes.base import Node
from fracmodel.model.nodes.functions import Abs, Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.product import Product, Quotient
from fracmodel.model.nodes.quad import Quad


@dataclass(frozen=True, eq=False, slots=True)
class LevelSet(Deduction):
    """After so many rounds on each of its `faces`, nothing is left beyond the variables' radii."""

    column: int
    sign: float
    rows: int
    variables: Array
    radii: Array
    rounds: int

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        for pieces in self.faces(outer, box):
            if pieces is None:
                return
            for _ in range(self.rounds):
                pieces.refine()
            if pieces.count:
                return
        box.intersect(self.variables, -self.radii, self.radii)

    def faces(self, outer: OuterApproximation, box: Box) -> Iterator[Pieces | None]:
        """The pieces of each face that the box reaches. None stands for a face that has none."""
        graph, variables, radii = with_first_rows(outer, self.rows), self.variables, self.radii
        is_valid = (np.diff(variables, prepend=-1, append=graph.size) > 0).all()
        if not (is_valid and has_models(graph) and ((radii > 0) & (radii < np.inf)).all()):
            yield None
            return
        most = self.sign * (box.upper if self.sign > 0 else box.lower)[self.column]
        excess = entry(self.column, self.sign)._replace(constant=-float(most))
        far = _Projective(graph, variables, radii).finish(excess)
        whole, n = Box(np.full(far.width, -np.inf), np.full(far.width, np.inf)), graph.size
        whole.lower[: n + 1], whole.upper[: n + 1] = np.c_[box[np.arange(n)], [0.0, 1.0]]
        lower, upper = box[variables]
        whole.lower[variables], whole.upper[variables] = -1.0 * (lower < 0), 1.0 * (upper > 0)
        whole.upper[far.objective] = 0.0
        for side, is_reached in ((-1.0, lower < -radii), (1.0, upper > radii)):
            for k in variables[is_reached]:
                face = whole.copy()
                face.lower[k] = face.upper[k] = side
                yield Pieces.of(far, face, far.objective, 1.0, np.zeros(len(far.rows)))


class _Projective:
    """The graph in (u, t). Each of its columns is `v[column] / t**degree` in the new one."""

    def __init__(self, graph: Graph, variables: Array, radii: Array) -> None:
        self._graph, self._table, self._t = graph, NodeTable(graph.size + 1), graph.size
        self._images = {column: (column, 0.0) for column in range(graph.size)}
        for column, radius in zip(variables.tolist(), radii.tolist(), strict=True):
            self._images[column] = self._table.column(entry(column, radius)), 1.0
        for column in (graph.size + np.flatnonzero(graph.needed[graph.size :])).tolist():
            self._images[column] = self._image(graph.nodes[column - graph.size])

    def finish(self, excess: Affine) -> Graph:
        """The new graph, whose rows and objective have the signs of the old rows and this form."""
        rows = [Row(self._form(row.form)[0], row.equality) for row in self._graph.rows]
        objective = self._table.column(self._form(excess)[0])
        return Graph(self._t + 1, tuple(self._table.nodes), objective, tuple(rows))

    def _image(self, node: Node) -> tuple[int, float]:
        kind, inputs, data = node
        if kind is Linear:
            form, degree = self._form(Affine(np.array(inputs, int), *data))
            return self._table.column(form), degree
        columns, degrees = zip(*(self._images[column] for column in inputs), strict=True)
        if kind is Product or kind is Quotient:
            degree = degrees[0] + (degrees[1] if kind is Product else -degrees[1])
        elif kind is Power or kind is Abs:
            degree = degrees[0] * (data if kind is Power else 1)
        else:
            common = max(degrees) if kind is Quad else 0.0
            columns, degree = tuple(self._at(column, common) for column in inputs), 2 * common
        return self._table.add(kind, columns, data), degree

    def _form(self, form: Affine) -> tuple[Affine, float]:
        """A form times t to the highest degree of its terms, and that degree."""
        degrees = [self._images[column][1] for column in form.columns.tolist()]
        degree = max(degrees + [0.0] * bool(form.constant), default=0.0)
        columns = [self._at(column, degree) for column in form.columns.tolist()]
        if not (degree and form.constant):
            return form._replace(columns=np.array(columns, int)), degree
        weights = np.append(form.weights, form.constant)
        return Affine(np.array([*columns, self._power(degree)]), weights), degree

    def _at(self, column: int, degree: float) -> int:
        """The new column that is an old one times t**degree."""
        image, own = self._images[column]
        if own == degree:
            return image
        kind = Product if degree > own else Quotient
        return self._table.add(kind, (image, self._power(abs(degree - own))))

    def _power(self, p: float) -> int:
        return self._t if p == 1 else self._table.add(Power, [self._t], float(p))
