"""The functions of one variable. `Univariate` says what each must give."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.nodes.base import Node
from fracmodel.model.nodes.univariate import Univariate
from fracmodel.model.taylor import Taylor


class Power(Univariate):
    """a**p, for p not 0 or 1. An even p > 0 takes any a, and every other needs a >= 0."""

    has_taylor = True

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

    def second_derivative(self, a: Array) -> Array:
        return np.asarray(self.parameter * (self.parameter - 1) * a ** (self.parameter - 2))

    def inverse(self, w: Array) -> Array:
        return np.asarray((np.maximum(w, 0.0) + 0.0) ** (1 / self.parameter))


class Log(Univariate):
    """The natural logarithm."""

    has_taylor = True
    curvature, least, has_pole = -1.0, 0.0, True

    def function(self, a: Array) -> Array:
        return np.asarray(np.log(a))

    def slope(self, a: Array) -> Array:
        return 1 / a

    def second_derivative(self, a: Array) -> Array:
        return np.asarray(-1 / a**2)

    def inverse(self, w: Array) -> Array:
        return np.asarray(np.exp(w))


class Exp(Univariate):
    """The exponential."""

    has_taylor = True

    def function(self, a: Array) -> Array:
        return np.asarray(np.exp(a))

    def slope(self, a: Array) -> Array:
        return self.function(a)

    def second_derivative(self, a: Array) -> Array:
        return np.asarray(np.exp(a))

    def inverse(self, w: Array) -> Array:
        return np.asarray(np.log(np.maximum(w, 0.0)))


class Abs(Univariate):
    """The absolute value."""

    has_taylor = True
    tangents, turn, is_even, splits_at_zero = 0, 0.0, True, True

    @staticmethod
    def is_integer_valued(node: Node) -> bool:
        return True

    def function(self, a: Array) -> Array:
        return abs(a)

    def slope(self, a: Array) -> Array:
        return np.asarray(np.sign(a))

    def taylor(self, models: Taylor) -> Taylor:
        """For any slope m in [-1, 1], |a| - m a lies between zero and its value at an end."""
        a = models.at(self.inputs)
        slope = np.clip(np.nan_to_num((a.upper + a.lower) / (a.upper - a.lower)), -1.0, 1.0)
        half = np.maximum(*(abs(end) - slope * end for end in (a.lower, a.upper))) / 2
        terms = slope[:, None] * a.terms
        terms[:, 0] += half
        error = (
            abs(slope) * a.error + half + ROUNDING * (abs(terms).sum(axis=1) + a.upper - a.lower)
        )
        return Taylor(terms, error, *self.forward(models.ends))

    def inverse(self, w: Array) -> Array:
        return np.asarray(np.maximum(w, 0.0))

    def pieces(self) -> tuple[Array, Array, Array]:
        return np.tile(self.owner, 2), np.tile(self.inputs, 2), np.repeat([1, -1], self.owner.size)


class Entropy(Univariate):
    """-a log(a), which is zero at zero."""

    has_taylor = True
    curvature, least, turn = -1.0, 0.0, 1 / math.e

    def function(self, a: Array) -> Array:
        return np.where(a == 0, 0.0, -a * np.log(a))

    def slope(self, a: Array) -> Array:
        return np.asarray(-1 - np.log(a))

    def second_derivative(self, a: Array) -> Array:
        return np.asarray(-1 / a)


class Logistic(Univariate):
    """log(1 + exp(a))."""

    has_taylor = True

    def function(self, a: Array) -> Array:
        return np.asarray(np.logaddexp(0.0, a))

    def slope(self, a: Array) -> Array:
        return np.asarray(1 / (1 + np.exp(-a)))

    def second_derivative(self, a: Array) -> Array:
        return np.asarray(0.25 / np.cosh(a / 2) ** 2)


class Huber(Univariate):
    """a**2 up to |a| = M, the parameter, and its tangent beyond."""

    has_taylor = True
    turn, is_even = 0.0, True

    def function(self, a: Array) -> Array:
        inner = np.minimum(abs(a), self.parameter)
        return np.asarray(inner * (2 * abs(a) - inner))

    def slope(self, a: Array) -> Array:
        return np.asarray(2 * np.clip(a, -self.parameter, self.parameter))

    def second_derivative(self, a: Array) -> Array:
        return np.asarray(2.0 * (abs(a) <= self.parameter))

    def inverse(self, w: Array) -> Array:
        M, w = self.parameter, np.maximum(w, 0.0)
        return np.where(w <= M * M, np.sqrt(w), (w / M + M) / 2)
