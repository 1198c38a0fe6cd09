"""Boxes, and interval arithmetic on arrays of their ends.

Infinite ends are ordinary here, so callers silence NumPy's warnings. NaN means "no bound found".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fracmodel.linalg.arrays import EPS, Array

Interval: TypeAlias = tuple[Array, Array]

# Covers the error of a product, a quotient, or one call of exp, log or pow.
_OUTWARDS = 4 * EPS
# An end that is not zero, but is near to underflow, moves out to this. At zero, it would force its
# factors to zero, or be taken for a pole.
UNDERFLOW = 1e-290


@dataclass(frozen=True, eq=False, slots=True)
class Box:
    """`lower <= v <= upper`, with infinite ends where there is no bound."""

    lower: Array
    upper: Array

    def __getitem__(self, columns: Array) -> Interval:
        return self.lower[columns], self.upper[columns]

    def copy(self) -> Box:
        """A box that can be changed."""
        return Box(self.lower.copy(), self.upper.copy())

    @property
    def is_empty(self) -> bool:
        """Whether some ends have crossed."""
        return bool(np.count_nonzero(self.lower > self.upper))

    @property
    def widths(self) -> Array:
        """The length of each interval."""
        return np.asarray(self.upper - self.lower)

    def intersect(self, columns: Array, lower: Array, upper: Array) -> None:
        """Intersect with these ends, rounded outwards. A column may be listed more than once."""
        np.fmax.at(self.lower, columns, lower - _OUTWARDS * abs(lower))
        np.fmin.at(self.upper, columns, upper + _OUTWARDS * abs(upper))

    def raise_to(self, column: int, sign: float, least: float) -> None:
        """Leave out the points where `sign * v[column]` is below `least`, unless that is NaN."""
        if sign > 0 and least > self.lower[column]:
            self.lower[column] = least
        elif sign < 0 and -least < self.upper[column]:
            self.upper[column] = -least

    def clear(self) -> None:
        """Make the box empty."""
        self.lower[:], self.upper[:] = np.inf, -np.inf


def multiply(a: Interval, b: Interval) -> Interval:
    """The range of a product, where zero times infinity is zero."""
    try:
        with np.errstate(under="raise"):
            corners = _corners(a, b)
    except FloatingPointError:
        corners = _corners(a, b)
        is_small = abs(corners) < UNDERFLOW
        outer = UNDERFLOW * _corners(np.sign(a), np.sign(b))
        corners = np.vstack([np.where(is_small, 0.0, corners), np.where(is_small, outer, corners)])
    corners[np.isnan(corners)] = 0.0
    return np.minimum.reduce(corners), np.maximum.reduce(corners)


def _corners(a: Interval | Array, b: Interval | Array) -> Array:
    return np.array([a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]])


def divide(a: Interval, b: Interval) -> Interval:
    """The range of a / b over the b that are not zero."""
    lower, upper = b
    # Adding zero gives an end of zero the sign that makes its reciprocal the right infinity.
    least, most = -1 / (0.0 - upper), 1 / (lower + 0.0)
    straddles = (lower < 0) & (upper > 0)
    least[straddles], most[straddles] = -np.inf, np.inf
    return multiply(a, (least, most))


def factor(product: Interval, other: Interval) -> Interval:
    """The range of a where a * other = product. If both can be zero, a can be anything."""
    lower, upper = divide(product, other)
    is_free = (product[0] <= 0) & (product[1] >= 0) & (other[0] <= 0) & (other[1] >= 0)
    lower[is_free], upper[is_free] = -np.inf, np.inf
    return lower, upper


def signs(a: Interval) -> tuple[Array, Array]:
    """Where an interval holds positive numbers, and where negative ones."""
    return a[1] > 0, a[0] < 0
