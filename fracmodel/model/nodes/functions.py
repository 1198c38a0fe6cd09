"""The functions of one variable. `Univariate` says what each must give."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.nodes.base import Node
from fracmodel.model.nodes.univariate import Univariate


class Power(Univariate):
    """a**p, for p not 0 or 1. An even p > 0 takes any a, and every other needs a >= 0."""

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        super().__init__(output, nodes)
        p = self.parameter
        self.curvature = -1.0 if 0 < p < 1 else 1.0
        self.is_even, self.has_pole = p > 0 and p % 2 == 0, p < 0
        self.least, self.turn = (-math.inf, 0.0) if self.is_even else (0.0, None)

    @staticmethod
    def is_integer_valued(node: Node) -> bool:
        return bool(node.data > 0 and float(node.data).is_integer())

    def function(self, a: Array) -> Array:
        return np.asarray(a**self.parameter)

    def slope(self, a: Array) -> Array:
        return np.asarray(self.parameter * a ** (self.parameter - 1))

    def inverse(self, w: Array) -> Array:
        return np.asarray((np.maximum(w, 0.0) + 0.0) ** (1 / self.parameter))


class Log(Univariate):
    """The natural logarithm."""

    curvature, least, has_pole = -1.0, 0.0, True

    def function(self, a: Array) -> Array:
        return np.asarray(np.log(a))

    def slope(self, a: Array) -> Array:
        return 1 / a

    def inverse(self, w: Array) -> Array:
        return np.asarray(np.exp(w))


class Exp(Univariate):
    """The exponential."""

    def function(self, a: Array) -> Array:
        return np.asarray(np.exp(a))

    def slope(self, a: Array) -> Array:
        return self.function(a)

    def inverse(self, w: Array) -> Array:
        return np.asarray(np.log(np.maximum(w, 0.0)))


class Abs(Univariate):
    """The absolute value."""

    tangents, turn, is_even, splits_at_zero = 0, 0.0, True, True

    @staticmethod
    def is_integer_valued(node: Node) -> bool:
        return True

    def function(self, a: Array) -> Array:
        return abs(a)

    def slope(self, a: Array) -> Array:
        return np.asarray(np.sign(a))

    def inverse(self, w: Array) -> Array:
        return np.asarray(np.maximum(w, 0.0))

    def pieces(self) -> tuple[Array, Array, Array]:
        return np.tile(self.owner, 2), np.tile(self.inputs, 2), np.repeat([1, -1], self.owner.size)


class Entropy(Univariate):
    """-a log(a), which is zero at zero."""

    curvature, least, turn = -1.0, 0.0, 1 / math.e

    def function(self, a: Array) -> Array:
        return np.where(a == 0, 0.0, -a * np.log(a))

    def slope(self, a: Array) -> Array:
        return np.asarray(-1 - np.log(a))


class Logistic(Univariate):
    """log(1 + exp(a))."""

    def function(self, a: Array) -> Array:
        return np.asarray(np.logaddexp(0.0, a))

    def slope(self, a: Array) -> Array:
        return np.asarray(1 / (1 + np.exp(-a)))


class Huber(Univariate):
    """a**2 up to |a| = M, the parameter, and its tangent beyond."""

    turn, is_even = 0.0, True

    def function(self, a: Array) -> Array:
        inner = np.minimum(abs(a), self.parameter)
        return np.asarray(inner * (2 * abs(a) - inner))

    def slope(self, a: Array) -> Array:
        return np.asarray(2 * np.clip(a, -self.parameter, self.parameter))

    def inverse(self, w: Array) -> Array:
        M, w = self.parameter, np.maximum(w, 0.0)
        return np.where(w <= M * M, np.sqrt(w), (w / M + M) / 2)
