"""The steps that lead from quadratics to a sum of ratios: logarithms, powers and quotients.

Each step sets one entry of a vector v from earlier entries. It knows its value, its derivatives,
its range over a box, and the linear functions of its inputs that lie below it there. Lists stand
in for arrays, because these run once for each node of a tree, on a few numbers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from fracmodel.core.tolerances import NOISE

Ends: TypeAlias = Sequence[float]
# Slopes a and an offset b, with `weight * v[output] >= a @ v[inputs] + b`.
Minorant: TypeAlias = tuple[tuple[float, ...], float]


@dataclass(frozen=True)
class Curve:
    """`v[output] = u**exponent`, or log(u) if the exponent is zero. Its input u is not negative."""

    output: int
    inputs: tuple[int]
    exponent: float

    @property
    def is_concave(self) -> bool:
        """Whether the curve is concave. If not, it is convex."""
        return 0 <= self.exponent < 1

    def at(self, u: float) -> float:
        """The curve at u, or its limit at zero."""
        if u <= 0 and self.exponent <= 0:
            return math.inf if self.exponent else -math.inf
        return _power(max(u, 0.0), self.exponent) if self.exponent else math.log(u)

    def value(self, v: Ends) -> float:
        """The output for these inputs."""
        return self.at(v[self.inputs[0]])

    def range(self, lower: Ends, upper: Ends) -> tuple[float, float]:
        """The least and the greatest output on a box."""
        ends = self.value(lower), self.value(upper)
        return _outwards(min(ends), max(ends))

    def greatest_input(self, upper: Ends) -> float:
        """The most that a positive power's input can be, given the most that its output can."""
        return -_rounded_down(-_power(max(upper[self.output], 0.0), 1 / self.exponent))

    def minorant(self, weight: float, slopes: Ends, lower: Ends, upper: Ends) -> Minorant:
        """The highest linear function below the weighted output, with about these slopes."""
        (i,), (slope,), p = self.inputs, slopes, self.exponent
        if not weight:
            return (0.0,), 0.0
        places, offset = [lower[i], upper[i]], math.inf
        if upper[i] == math.inf and (p < 1 or weight < 0):
            slope = min(slope, 0.0)
        if (stationary := slope / (weight * (p or 1.0))) > 0:
            places.append(min(max(_power(stationary, 1 / (p - 1)), lower[i]), upper[i]))
        for u in places:
            height = weight * self.at(u)
            if u == math.inf:  # the faster of the two terms decides
                height, u = (math.inf if slope and p < 1 else height), 0.0
            offset = min(offset, _rounded_down(height, -slope * u))
        return (slope,), offset


@dataclass(frozen=True)
class Quotient:
    """`v[output]` is the first input over the second, which is positive."""

    output: int
    inputs: tuple[int, int]

    def value(self, v: Ends) -> float:
        """The output for these inputs."""
        top, bottom = self.inputs
        return v[top] / v[bottom] if v[bottom] > 0 else math.nan

    def range(self, lower: Ends, upper: Ends) -> tuple[float, float]:
        """The least and the greatest output on a box."""
        top, bottom = self.inputs
        ends = lower[bottom], upper[bottom]
        return _outwards(-_greatest(-lower[top], *ends), _greatest(upper[top], *ends))

    def minorant(self, weight: float, slopes: Ends, lower: Ends, upper: Ends) -> Minorant:
        """The highest linear function below the weighted output, with about these slopes.

        For the ratio r and the denominator s, `weight * r - a * r * s - b * s` is bilinear, so it
        is least at a corner. The slopes are first moved until it falls along no endless side.
        """
        (a, b), ratios = slopes, (lower[self.output], upper[self.output])
        bottoms = lower[self.inputs[1]], upper[self.inputs[1]]
        endless = [math.copysign(1.0, r) for r in ratios if math.isinf(r)]
        if not weight and len(endless) == 2:
            return (0.0, 0.0), 0.0
        for sign in endless:
            if len(endless) == 2 or (sign * weight < 0 and not bottoms[0]):
                return (0.0, 0.0), -math.inf
            most = min(sign * weight / s for s in bottoms if s) if bottoms[1] else 0.0
            a = sign * min(sign * a, _rounded_down(most))
        finite = [r for r in ratios if math.isfinite(r)]
        if bottoms[1] == math.inf:
            b, bottoms = min(b, *(_rounded_down(-a * r) for r in finite)), (bottoms[0],) * 2
        corners = (_rounded_down(weight * r, -a * r * s, -b * s) for r in finite for s in bottoms)
        return (a, b), min(corners)


Step: TypeAlias = Curve | Quotient


def _power(u: float, p: float) -> float:
    try:
        return math.pow(u, p)
    except OverflowError:
        return math.inf


def _greatest(top: float, least: float, most: float) -> float:
    """The greatest top / s for a positive s from `least` to `most`."""
    if top > 0:
        return top / least if least > 0 else math.inf
    return top / most if most > 0 and top > -math.inf else 0.0


def _rounded_down(*terms: float) -> float:
    """A number that is at most the sum of these computed terms."""
    total = sum(terms)
    if math.isfinite(total):
        return total - NOISE * sum(map(abs, terms))
    return total if total > 0 else -math.inf


def _outwards(low: float, high: float) -> tuple[float, float]:
    return _rounded_down(low), -_rounded_down(-high)
