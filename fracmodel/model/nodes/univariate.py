"""A convex or concave function of one entry of v: a secant on one side, tangents on the other."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.intervals import UNDERFLOW, Box, Interval
from fracmodel.model.nodes.base import Block, Node, Pattern
from fracmodel.model.taylor import Taylor

# An inverse such as w**(1/p) has a rounded exponent, whose effect grows with log(w) <= 709.
_INVERSE_ERROR = 1e-12


class Univariate(Block):
    """`function(input)`. `data` is a parameter, such as an exponent, or None.

    A subclass gives `function`, `slope` and, if it can, `inverse`, and sets what differs of:

    Attributes:
        curvature: 1 if the function is convex, and -1 if it is concave.
        least: The lower end of the domain, zero or minus infinity.
        has_pole: Whether the function is infinite at `least`, which is then left out.
        turn: Where the slope changes sign, if it does.
        is_even: Whether f(-a) == f(a). If so, `turn` must be zero.
    """

    tangents = 3
    curvature = 1.0
    least = -math.inf
    has_pole = False
    turn: float | None = None
    is_even = False

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        super().__init__(output, nodes)
        self.parameter = nodes[0].data

    @staticmethod
    def group(node: Node) -> Hashable:
        parameter: Hashable = node.data
        return parameter

    @abstractmethod
    def function(self, a: Array) -> Array:
        """The function on its domain, and its limit at an infinite a."""

    @abstractmethod
    def slope(self, a: Array) -> Array:
        """The derivative, or any subgradient."""

    def second_derivative(self, a: Array) -> Array:
        """For a kind that `has_taylor`. It must be monotone on each side of zero."""
        raise NotImplementedError

    def inverse(self, w: Array) -> Array:
        """The a >= `turn` at which the function is w, or the end nearest to it. NaN if unknown."""
        return np.full(w.shape, np.nan)

    def value(self, v: Array) -> Array:
        return self.function(np.maximum(v[self.inputs], self.least))

    def derivatives(self, v: Array) -> Array:
        return self.slope(np.maximum(v[self.inputs], self.least))

    def forward(self, box: Box) -> Interval:
        try:
            with np.errstate(under="raise"):
                return self._range(*self._domain(box))
        except FloatingPointError:
            least, most = self._range(*self._domain(box))
            return np.where(least >= 0, np.maximum(least - UNDERFLOW, 0), least), most + UNDERFLOW

    def _range(self, lower: Array, upper: Array) -> Interval:
        ends = self.function(lower), self.function(upper)
        least, most = np.minimum(*ends), np.maximum(*ends)
        if self.turn is None:
            return least, most
        extreme = self.function(np.minimum(np.maximum(lower, self.turn), upper))
        return (extreme, most) if self.curvature > 0 else (least, extreme)

    def backward(self, box: Box) -> None:
        if self.turn is not None and not self.is_even:
            return
        ends = self.inverse(box.lower[self.output]), self.inverse(box.upper[self.output])
        inner, outer = np.minimum(*ends), np.maximum(*ends)
        inner, outer = inner - _INVERSE_ERROR * abs(inner), outer + _INVERSE_ERROR * abs(outer)
        if self.has_pole:
            inner, outer = inner - UNDERFLOW, outer + UNDERFLOW
        if self.is_even:
            lower, upper = box[self.inputs]
            inner, outer = (
                np.where(lower > -inner, inner, -outer),
                np.where(upper < inner, -inner, outer),
            )
        box.intersect(self.inputs, inner, outer)

    def monotonicity(self, box: Box) -> tuple[Array, Array]:
        left, right = map(self.slope, self._domain(box))
        if self.turn is None:
            rises = np.full(left.size, self.slope(np.ones(1))[0] > 0)
            return rises, ~rises
        return ~(np.maximum(left, right) <= 0), ~(np.minimum(left, right) >= 0)

    def pattern(self) -> Pattern:
        return Pattern.of(self.output, self.inputs, repeat=3 + self.tangents)

    def relax(self, box: Box, points: Array) -> tuple[Array, Array]:
        """The secant, and the tangents at both ends and at the `points`."""
        lower, upper = self._domain(box)
        at = np.empty((3 + self.tangents, lower.size))
        at[0], at[1], at[2] = lower, lower, upper
        at[3:] = np.minimum(np.maximum(points, lower), upper)
        values, slopes = self.function(at), self.slope(at)
        # Towards an infinite end, the secant's slope tends to the function's own there.
        secants = np.where(upper > lower, (values[2] - values[1]) / (upper - lower), 0.0)
        slopes[0] = np.where(
            upper == np.inf, slopes[2], np.where(lower == -np.inf, slopes[1], secants)
        )
        intercepts = values - slopes * at
        errors = ROUNDING * (abs(values) + abs(slopes * at))
        # Whatever the slope's rounding, the line through the outer of the two ends is valid.
        reached = slopes[0] * at[1:3]
        ends = self.curvature * (values[1:3] - reached) + ROUNDING * (
            abs(values[1:3]) + abs(reached)
        )
        ends[np.isinf(at[1:3]) & np.isfinite(at[2:0:-1])] = -np.inf
        intercepts[0], errors[0] = self.curvature * np.maximum(ends[0], ends[1]), 0.0
        sides = np.full((len(at), 1), self.curvature)
        sides[0] = -self.curvature
        rows = np.empty((*at.shape, 2))
        rows[:, :, 0], rows[:, :, 1] = sides, -sides * slopes
        return rows.ravel(), (errors - sides * intercepts).ravel()

    def taylor(self, models: Taylor) -> Taylor:
        lower, upper = self._domain(models.ends)
        a = models.at(self.inputs)._replace(lower=lower, upper=upper)
        at = np.clip(a.terms[:, 0], lower, upper)
        seconds = self.second_derivative(np.array([lower, upper, np.clip(0.0, lower, upper)]))
        curvature, ends = (seconds.min(axis=0), seconds.max(axis=0)), self.forward(models.ends)
        return a.composed(at, self.function(at), self.slope(at), curvature, ends)

    def cut_points(self, v: Array) -> tuple[Array, Array]:
        return v[self.inputs], self.curvature * (self.value(v) - v[self.output])

    def _domain(self, box: Box) -> Interval:
        lower, upper = box[self.inputs]
        if self.least == -math.inf:
            return lower, upper
        # Adding zero turns -0.0, whose odd negative powers are negative, into 0.0.
        return np.maximum(lower, self.least) + 0.0, np.maximum(upper, self.least) + 0.0
