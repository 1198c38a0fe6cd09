"""A quadratic form. It keeps its matrix, and only the search splits it into products."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.model import intervals
from fracmodel.model.intervals import Box, Interval
from fracmodel.model.nodes.base import NO_COLUMNS, Block, Node
from fracmodel.model.taylor import Taylor


class Quad(Block):
    """u'Au for the inputs u. `data` is the symmetric A, in CSR storage.

    `presolve/graph/lifting.py` ties each to products or squares, whose rows are its relaxation.
    """

    has_taylor = True

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        super().__init__(output, nodes)
        matrices = [node.data for node in nodes]
        self._A = matrices[0] if len(nodes) == 1 else sp.block_diag(matrices, format="csr")
        self._rounding = 2 * EPS * np.bincount(self.owner)

    @staticmethod
    def identity(node: Node) -> Hashable:
        return node.data.data.tobytes(), node.data.indices.tobytes(), node.data.indptr.tobytes()

    def value(self, v: Array) -> Array:
        u = v[self.inputs]
        return self._sums(u * (self._A @ u))

    def derivatives(self, v: Array) -> Array:
        return np.asarray(2 * (self._A @ v[self.inputs]))

    def forward(self, box: Box) -> Interval:
        A = self._A
        rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
        least, most = intervals.multiply(box[self.inputs[rows]], box[self.inputs[A.indices]])
        np.maximum(least, 0.0, out=least, where=rows == A.indices)
        ends, owner = (A.data * least, A.data * most), self.owner[rows]
        lower, upper = (
            np.bincount(owner, terms + side * self._rounding[owner] * abs(terms), self.output.size)
            for side, terms in ((-1, np.minimum(*ends)), (1, np.maximum(*ends)))
        )
        return lower, upper

    def taylor(self, models: Taylor) -> Taylor:
        u, places = models.at(self.inputs), np.arange(self.inputs.size)
        sums = sp.csr_array((np.ones(places.size), (self.owner, places)))
        return u.times(u.mapped(self._A)).mapped(sums)

    def branching(self) -> tuple[Array, Array]:
        return NO_COLUMNS, NO_COLUMNS
