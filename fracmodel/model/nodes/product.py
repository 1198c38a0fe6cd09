"""The product and the quotient of two entries of v, relaxed by McCormick's inequalities (1976)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model import intervals
from fracmodel.model.intervals import Box, Interval
from fracmodel.model.nodes.base import Block, Node, Pattern
from fracmodel.model.taylor import Taylor

_SIGNS = np.array([[1.0], [1.0], [-1.0], [-1.0]])


class _Bilinear(Block):
    """Nodes that each say `product = left * right` of three columns."""

    has_taylor = True

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        super().__init__(output, nodes)
        self.first, self.second = self.inputs[::2].copy(), self.inputs[1::2].copy()
        self.product, self.left, self.right = self.output, self.first, self.second

    def pattern(self) -> Pattern:
        return Pattern.of(self.product, self.left, self.right, repeat=4)

    def relax(self, box: Box, points: Array) -> tuple[Array, Array]:
        """At each corner (p, q), (left - p) * (right - q) has one sign throughout the box."""
        (a, b), (c, d) = box[self.left], box[self.right]
        p, q = np.array([a, b, a, b]), np.array([c, d, d, c])
        rows = np.empty((*p.shape, 3))
        rows[:, :, 0], rows[:, :, 1], rows[:, :, 2] = _SIGNS, -_SIGNS * q, -_SIGNS * p
        return rows.ravel(), (_SIGNS * p * q).ravel()

    def branching(self) -> tuple[Array, Array]:
        return np.column_stack([self.left, self.right]).ravel(), self.owner


class Product(_Bilinear):
    """`first * second`, of two different columns."""

    @staticmethod
    def is_integer_valued(node: Node) -> bool:
        return True

    def value(self, v: Array) -> Array:
        return np.asarray(v[self.first] * v[self.second])

    def derivatives(self, v: Array) -> Array:
        return _interleaved(v[self.second], v[self.first])

    def forward(self, box: Box) -> Interval:
        return intervals.multiply(box[self.first], box[self.second])

    def taylor(self, models: Taylor) -> Taylor:
        return models.at(self.first).times(models.at(self.second))

    def backward(self, box: Box) -> None:
        others = box[_interleaved(self.second, self.first)]
        box.intersect(self.inputs, *intervals.factor(box[self.output[self.owner]], others))

    def monotonicity(self, box: Box) -> tuple[Array, Array]:
        return intervals.signs(box[_interleaved(self.second, self.first)])


class Quotient(_Bilinear):
    """`first / second`, which is defined where the denominator is not zero."""

    splits_at_zero = True

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        super().__init__(output, nodes)
        self.product, self.left = self.first, self.output

    def value(self, v: Array) -> Array:
        return np.asarray(v[self.first] / v[self.second])

    def derivatives(self, v: Array) -> Array:
        inverse = 1 / v[self.second]
        return _interleaved(inverse, -v[self.first] * inverse**2)

    def forward(self, box: Box) -> Interval:
        return intervals.divide(box[self.first], box[self.second])

    def taylor(self, models: Taylor) -> Taylor:
        columns, places = np.unique(self.second, return_inverse=True)
        b, one = models.at(columns), np.ones(1)
        least, most = ends = intervals.divide((one, one), (b.lower, b.upper))
        at = np.clip(b.terms[:, 0], b.lower, b.upper)
        inverse = b.composed(at, 1 / at, -1 / at**2, (2 * least**3, 2 * most**3), ends)
        return models.at(self.first).times(inverse.within(-one * np.inf, one * np.inf).at(places))

    def backward(self, box: Box) -> None:
        quotient = box[self.output]
        box.intersect(self.first, *intervals.multiply(quotient, box[self.second]))
        box.intersect(self.second, *intervals.factor(box[self.first], quotient))

    def monotonicity(self, box: Box) -> tuple[Array, Array]:
        above, below = intervals.signs(box[self.first]), intervals.signs(box[self.second])
        crosses = below[0] & below[1]
        return _interleaved(below[0], above[1] | crosses), _interleaved(
            below[1], above[0] | crosses
        )


def _interleaved(first: Array, second: Array) -> Array:
    both = np.empty(2 * first.size, first.dtype)
    both[::2], both[1::2] = first, second
    return both
