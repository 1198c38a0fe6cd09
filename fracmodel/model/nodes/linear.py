"""A weighted sum of entries of v, plus a constant."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.model.intervals import Box, Interval
from fracmodel.model.nodes.base import NO_COLUMNS, Block, Node
from fracmodel.model.taylor import Taylor


class Linear(Block):
    """`data` is the weights, as an array without zeros, and the constant.

    It needs no relaxation and no `backward`: the search holds each as a linear equality.
    """

    has_taylor = True

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        super().__init__(output, nodes)
        self.weights = np.concatenate([node.data[0] for node in nodes])
        self.constant = np.array([node.data[1] for node in nodes], float)
        # A sum of k products is in error by at most k roundings of its terms.
        self._rounding = EPS * np.bincount(self.owner, minlength=len(nodes))[self.owner]

    @staticmethod
    def identity(node: Node) -> Hashable:
        return node.data[0].tobytes(), node.data[1]

    @staticmethod
    def is_integer_valued(node: Node) -> bool:
        return float(node.data[1]).is_integer() and not np.count_nonzero(node.data[0] % 1)

    def value(self, v: Array) -> Array:
        return np.asarray(self._sums(self.weights * v[self.inputs]) + self.constant)

    def derivatives(self, v: Array) -> Array:
        return self.weights

    def forward(self, box: Box) -> Interval:
        ends = self.weights * box.lower[self.inputs], self.weights * box.upper[self.inputs]
        least, most = np.minimum(*ends), np.maximum(*ends)
        lower, upper = (
            self._sums(terms * (1 + side * self._rounding * np.sign(terms))) + self.constant
            for side, terms in ((-1, least), (1, most))
        )
        return lower, upper

    def taylor(self, models: Taylor) -> Taylor:
        starts = self.owner.searchsorted(np.arange(self.output.size + 1))
        columns, places = np.unique(self.inputs, return_inverse=True)
        A = sp.csr_array((self.weights, places, starts), (self.output.size, columns.size))
        return models.at(columns).mapped(A, self.constant)

    def monotonicity(self, box: Box) -> tuple[Array, Array]:
        return self.weights > 0, self.weights < 0

    def branching(self) -> tuple[Array, Array]:
        return NO_COLUMNS, NO_COLUMNS
