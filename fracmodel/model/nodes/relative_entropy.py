"""The relative entropy of two entries of v, which is jointly convex and is defined at (0, 0)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import rel_entr

from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.intervals import Box, Interval
from fracmodel.model.nodes.base import Block, Node, Pattern


class RelativeEntropy(Block):
    """a log(a / b), for a, b >= 0. It is zero where a is, and elsewhere infinite if b = 0."""

    tangents, curvature, least = 3, 1.0, 0.0

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        super().__init__(output, nodes)
        self.first, self.second = self.inputs[::2].copy(), self.inputs[1::2].copy()

    def value(self, v: Array) -> Array:
        return np.asarray(rel_entr(*self._sides(v)))

    def derivatives(self, v: Array) -> Array:
        ratio = self._ratio(v)
        return np.column_stack([1 + np.log(ratio), -ratio]).ravel()

    def forward(self, box: Box) -> Interval:
        """It falls as b grows. It is convex in a, and least at a = b / e."""
        (a, b), (A, B) = self._sides(box.lower), self._sides(box.upper)
        turn = np.clip(B / np.e, a, A)
        return rel_entr(turn, B) - ROUNDING * turn, np.maximum(_above(a, b), _above(A, b))

    def backward(self, box: Box) -> None:
        """Where b is zero, so is a."""
        held = self.first[box.upper[self.second] <= 0]
        box.upper[held] = np.minimum(box.upper[held], 0.0)

    def monotonicity(self, box: Box) -> tuple[Array, Array]:
        return np.tile([True, False], self.output.size), np.ones(self.inputs.size, bool)

    def pattern(self) -> Pattern:
        return Pattern.of(self.output, self.first, self.second, repeat=2 + self.tangents)

    def relax(self, box: Box, points: Array) -> tuple[Array, Array]:
        """Two planes above it, and w >= (1 + log(t)) a - t b for each t > 0 of the `points`.

        A plane that is above a convex function at the four corners is above it in the box.
        """
        (a, b), (A, B) = self._sides(box.lower), self._sides(box.upper)
        firsts, seconds = np.array([a, A, a, A]), np.array([b, b, B, B])
        values = _above(firsts, seconds)
        by_a = np.where(a < A, (values[1::2] - values[::2]) / (A - a), 0.0)
        by_b = np.where(b < B, (values[2:] - values[:2]) / (B - b), 0.0)
        terms = by_a[:, None] * firsts, by_b[:, None] * seconds
        errors = ROUNDING * (abs(values) + abs(terms[0]) + abs(terms[1]))
        heights = (values - terms[0] - terms[1] + errors).max(axis=1)
        rows, logs = np.empty((2 + self.tangents, a.size, 3)), np.log(points)
        rows[:2, :, 0], rows[:2, :, 1], rows[:2, :, 2] = -1.0, by_a, by_b
        rows[2:, :, 0], rows[2:, :, 2] = 1.0, points
        rows[2:, :, 1] = ROUNDING * (1 + abs(logs)) - 1 - logs
        return rows.ravel(), np.append(heights, np.zeros(points.size))

    def cut_points(self, v: Array) -> tuple[Array, Array]:
        t, (a, b) = np.clip(self._ratio(v), 1e-9, 1e9), self._sides(v)
        return t, (1 + np.log(t)) * a - t * b - v[self.output]

    def _sides(self, v: Array) -> tuple[Array, Array]:
        return np.maximum(v[self.first], 0.0) + 0.0, np.maximum(v[self.second], 0.0) + 0.0

    def _ratio(self, v: Array) -> Array:
        a, b = self._sides(v)
        return np.where(a == b, 1.0, a / b)


def _above(a: Array, b: Array) -> Array:
    """The function, plus the error that rounding a / b makes."""
    return np.asarray(rel_entr(a, b) + ROUNDING * a)
