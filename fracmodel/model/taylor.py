"""Taylor models of the second order (Makino and Berz, 2003), for many functions on many boxes.

On a box x = centre + radius * s, a function is within `error` of a quadratic in s, for |s| <= 1.
The error shrinks with the cube of the box, where that of a linear relaxation does with its square.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import EPS, ROUNDING, Array, Matrix
from fracmodel.model import intervals
from fracmodel.model.intervals import Box, Interval

# A quadratic whose error is this many times the interval's half-width only harms later models.
_POOR = 16.0


class Taylor(NamedTuple):
    """The axes are the function, then in `terms` the monomial, and last the box.

    The monomials are one, each s[i], and each s[i] s[j] of `monomials`. Each function is also
    between `lower` and `upper`.
    """

    terms: Array
    error: Array
    lower: Array
    upper: Array

    def at(self, functions: Array) -> Taylor:
        """Some of the functions."""
        return Taylor(*(part[functions] for part in self))

    @property
    def order(self) -> int:
        """The number of variables."""
        return (math.isqrt(1 + 8 * self.terms.shape[1]) - 3) // 2

    @property
    def ends(self) -> Box:
        """The intervals, with a column for each box."""
        return Box(self.lower, self.upper)

    def times(self, other: Taylor) -> Taylor:
        """The products. Their terms of degree three and four join the error."""
        a, b, n = self.terms, other.terms, self.order
        (a0, a1, a2), (b0, b1, b2), (i, j) = self._sizes(), other._sizes(), monomials(n)
        terms = a[:, :1] * b + b[:, :1] * a
        terms[:, 0] /= 2
        terms[:, 1 + n :] += a[:, 1 + i] * b[:, 1 + j]
        terms[:, 1 + 2 * n :] += a[:, 1 + j[n:]] * b[:, 1 + i[n:]]
        error = a0 * other.error + b0 * self.error + a1 * b2 + b1 * a2 + a2 * b2
        error += ROUNDING * (a0 + a1 + a2) * (b0 + b1 + b2)
        return Taylor(terms, error, *intervals.multiply(self[2:], other[2:]))

    def mapped(self, A: Matrix, constant: Array | float = 0.0) -> Taylor:
        """`A @ functions + constant`, for a CSR matrix A that stores no zeros."""
        (count, width, boxes), absolute = self.terms.shape, abs(A)
        terms = (A @ self.terms.reshape(count, width * boxes)).reshape(A.shape[0], width, boxes)
        constant = np.reshape(constant, (-1, 1))
        terms[:, 0] += constant
        rounding = EPS * (2 + np.diff(A.indptr).max(initial=0))
        error = absolute @ (self.error + rounding * abs(self.terms).sum(axis=1))
        lower, upper = (
            end + side * rounding * abs(end) for side, end in ((-1, self.lower), (1, self.upper))
        )
        # With A = P - N, the ends are those of [P, -N] times one end above the other.
        places = A.indices + count * (A.data < 0)
        signed = type(A)((A.data, places, A.indptr), (A.shape[0], 2 * count))
        lower, upper = (signed @ np.vstack(pair) for pair in ((lower, upper), (upper, lower)))
        return Taylor(terms, error + EPS * abs(constant), lower + constant, upper + constant)

    def composed(
        self, at: Array, value: Array, slope: Array, curvature: Interval, ends: Interval
    ) -> Taylor:
        """f of the functions, given f and f' `at` a point of their interval, and f'' throughout it.

        By Taylor's theorem f(at + e) = value + slope e + f''(t) e**2 / 2, for some t between.
        """
        reach = np.maximum(self.upper - at, at - self.lower)
        step = self._replace(terms=self.terms.copy())
        step.terms[:, 0] -= at
        square, middle = step.times(step), (curvature[0] + curvature[1]) / 4
        terms = slope[:, None] * step.terms + middle[:, None] * square.terms
        terms[:, 0] += value
        size = np.maximum(reach, sum(step._sizes()))
        error = abs(slope) * self.error + abs(middle) * square.error
        error += (curvature[1] - curvature[0]) / 4 * reach**2
        error += ROUNDING * (abs(value) + (abs(slope) + 2 * abs(middle) * size) * (size + abs(at)))
        return Taylor(terms, error, *ends)

    def enclosure(self) -> Interval:
        """The range of each quadratic, term by term, with the error."""
        n, terms = self.order, self.terms
        total, squares = abs(terms[:, 1:]).sum(axis=1), terms[:, 1 + n : 1 + 2 * n]
        total += self.error + ROUNDING * (total + self.error + abs(terms[:, 0]))
        return (
            terms[:, 0] - total + np.maximum(squares, 0.0).sum(axis=1),
            terms[:, 0] + total + np.minimum(squares, 0.0).sum(axis=1),
        )

    def within(self, lower: Array, upper: Array) -> Taylor:
        """The functions where they are between these ends. A poor quadratic becomes a constant."""
        least, most = self.enclosure()
        lower = np.fmax(np.fmax(self.lower - ROUNDING * abs(self.lower), least), lower)
        upper = np.fmin(np.fmin(self.upper + ROUNDING * abs(self.upper), most), upper)
        half = (upper - lower) / 2 + EPS * (abs(lower) + abs(upper))
        is_poor = ~((self.error <= _POOR * half) & np.isfinite(most - least))
        if not is_poor.any():
            return Taylor(self.terms, self.error, lower, upper)
        terms = np.where(is_poor[:, None], 0.0, self.terms)
        terms[:, 0] += np.where(is_poor & np.isfinite(half), (lower + upper) / 2, 0.0)
        return Taylor(terms, np.where(is_poor, half, self.error), lower, upper)

    def _sizes(self) -> tuple[Array, Array, Array]:
        """The most that the constant can be, the linear terms, and the rest with the error."""
        sizes, n = abs(self.terms), self.order
        return (
            sizes[:, 0],
            sizes[:, 1 : 1 + n].sum(axis=1),
            sizes[:, 1 + n :].sum(axis=1) + self.error,
        )


@lru_cache
def monomials(order: int) -> tuple[Array, Array]:
    """The i and j of each s[i] s[j]: the squares, and then the pairs."""
    i, j = np.triu_indices(order, 1)
    return np.append(np.arange(order), i), np.append(np.arange(order), j)
