"""Bound propagation: shrink a box by interval arithmetic on linear rows and on products.

Every step rounds outwards, so no point that satisfies the rows is lost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import EPS, Array, Matrix
from fracmodel.linalg.clock import checkpoint

# A bound moves out by this share of its row's terms, which is what a feasible point may miss by.
_SLACK = 1e-12
_OUTWARDS = 4 * EPS


@dataclass(frozen=True, eq=False)
class Box:
    """`lower <= v <= upper`, with infinite ends where there is no bound."""

    lower: Array
    upper: Array

    def copy(self) -> Box:
        """A box that can be changed."""
        return Box(self.lower.copy(), self.upper.copy())

    @property
    def is_empty(self) -> bool:
        """Whether some ends have crossed."""
        return bool((self.lower > self.upper).any())

    @property
    def widths(self) -> Array:
        """The length of each side."""
        return np.asarray(self.upper - self.lower)

    def shrink(self, places: Array, lower: Array, upper: Array) -> None:
        """Intersect with these ends, which are rounded outwards. NaN stands for no bound."""
        np.fmax.at(self.lower, places, lower - _OUTWARDS * abs(lower))
        np.fmin.at(self.upper, places, upper + _OUTWARDS * abs(upper))

    def round_inwards(self, integers: Array) -> None:
        """Move the ends of these sides to the integers within them."""
        lower, upper = self.lower[integers], self.upper[integers]
        self.lower[integers] = np.ceil(lower - _SLACK * abs(lower)) + 0.0
        self.upper[integers] = np.floor(upper + _SLACK * abs(upper))


class Inequalities:
    """The rows `G @ v + h >= 0`."""

    def __init__(self, G: Matrix, h: Array) -> None:
        G = sp.coo_array(G)
        G.eliminate_zeros()
        self.row, self.column, self.data, self.h = G.row.astype(int), G.col.astype(int), G.data, h
        self._rising = G.data > 0

    def __call__(self, v: Array) -> Array:
        return self.h + self._sums(self.data * v[self.column])

    def shrink(self, box: Box) -> None:
        """Bound each variable by the most that the rest of each of its rows can be."""
        checkpoint()
        row, column, rising = self.row, self.column, self._rising
        most = self.data * np.where(rising, box.upper[column], box.lower[column])
        endless = np.isinf(most)
        most[endless] = 0.0
        totals = self._sums(most + _SLACK * abs(most)) + self.h + _SLACK * abs(self.h)
        ends = (most - totals[row]) / self.data
        ends[self._sums(endless)[row] > endless] = np.nan
        np.fmax.at(box.lower, column[rising], ends[rising])
        np.fmin.at(box.upper, column[~rising], ends[~rising])

    def _sums(self, entries: Array) -> Array:
        return np.bincount(self.row, entries, self.h.size)


def shrink_products(box: Box, first: Array, second: Array, product: Array) -> None:
    """Propagate `v[product] = v[first] * v[second]`, forwards and then backwards."""
    lower, upper, is_square = box.lower, box.upper, first == second
    low, high = _times(lower[first], upper[first], lower[second], upper[second])
    box.shrink(product, np.where(is_square, np.maximum(low, 0.0), low), high)
    low, high = lower[product], upper[product]
    for factor, other in ((first, second), (second, first)):
        a, b = lower[other], upper[other]
        divides = (a > 0) | (b < 0) | (((a == 0) | (b == 0)) & ((low > 0) | (high < 0)))
        ends = _times(low, high, np.where(b == 0, -np.inf, 1 / b), np.where(a == 0, np.inf, 1 / a))
        box.shrink(factor[divides], ends[0][divides], ends[1][divides])
    root, inner, outer = first[is_square], np.sqrt(low[is_square]), np.sqrt(high[is_square])
    inner *= 1 - _OUTWARDS
    box.shrink(
        root,
        np.where(lower[root] > -inner, inner, -outer),
        np.where(upper[root] < inner, -inner, outer),
    )


def _times(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """The product of the intervals [a, b] and [c, d], where zero times infinity is zero."""
    corners = np.array([a * c, a * d, b * c, b * d])
    corners[np.isnan(corners)] = 0.0
    return corners.min(axis=0), corners.max(axis=0)
