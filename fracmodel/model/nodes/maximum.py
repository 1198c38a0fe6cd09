"""The largest of some entries of v."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.model.intervals import Box, Interval
from fracmodel.model.nodes.base import Block, Node, Pattern


class Max(Block):
    """The largest of two or more inputs."""

    splits_at_zero = True

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        super().__init__(output, nodes)
        self._starts = self.owner.searchsorted(np.arange(len(nodes)))

    @staticmethod
    def is_integer_valued(node: Node) -> bool:
        return True

    def value(self, v: Array) -> Array:
        return np.maximum.reduceat(v[self.inputs], self._starts)

    def derivatives(self, v: Array) -> Array:
        is_largest = v[self.inputs] == self.value(v)[self.owner]
        return np.asarray(is_largest / np.maximum(self._sums(is_largest), 1)[self.owner])

    def forward(self, box: Box) -> Interval:
        return self.value(box.lower), self.value(box.upper)

    def backward(self, box: Box) -> None:
        """No input is above the maximum. If only one can reach it, that one is the maximum."""
        lower, upper = box[self.output[self.owner]]
        reaches = box.upper[self.inputs] >= lower
        is_alone = reaches & (self._sums(reaches) == 1)[self.owner]
        box.intersect(self.inputs, np.where(is_alone, lower, -np.inf), upper)

    def monotonicity(self, box: Box) -> tuple[Array, Array]:
        return np.ones(self.inputs.size, bool), np.zeros(self.inputs.size, bool)

    def pattern(self) -> Pattern:
        below = Pattern.of(self.output[self.owner], self.inputs)
        above = np.insert(self.inputs, self._starts, self.output)
        return Pattern(
            np.append(below.columns, above), np.append(below.lengths, np.bincount(self.owner) + 1)
        )

    def relax(self, box: Box, points: Array) -> tuple[Array, Array]:
        """w >= each input a, and w <= L + sum(pos(a - L)) with a secant for each pos.

        L is the largest lower end, so the second is exact once one input is the largest throughout.
        """
        lower, upper = box[self.inputs]
        level = self.value(box.lower)
        rise = np.maximum(upper - level[self.owner], 0.0)
        slopes = np.where(np.isinf(upper), 1.0, rise / (upper - lower))
        slopes[rise == 0] = 0.0
        terms = np.where(rise == 0, 0.0, slopes * lower)
        above = level - self._sums(terms) + 4 * EPS * (abs(level) + self._sums(abs(terms)))
        below = np.tile([1.0, -1.0], self.inputs.size)
        rows = np.append(below, np.insert(slopes, self._starts, -1.0))
        return rows, np.append(np.zeros(self.inputs.size), above)

    def pieces(self) -> tuple[Array, Array, Array]:
        return self.owner, self.inputs, np.ones(self.inputs.size)
