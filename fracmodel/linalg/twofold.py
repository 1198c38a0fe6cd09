"""Arrays in twice the working precision, each number the unevaluated sum of two floats."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix, power_of_two, times
from fracmodel.linalg.compensated import compensated_product, two_sum

# Multiplying by this splits a float into halves of 26 bits (Dekker).
_SPLITTER = 2.0**27 + 1


class Twofold(NamedTuple):
    """`head + tail`, real or complex, where `head` is that sum as rounded."""

    head: Array
    tail: Array

    @classmethod
    def of(cls, head: Array, tail: Array | None = None) -> Twofold:
        """The numbers, exact if they have no tail."""
        return cls(head, np.zeros_like(head) if tail is None else tail)

    def plus(self, other: Twofold) -> Twofold:
        """The sum."""
        total, error = two_sum(self.head, other.head)
        return _normalised(total, error + self.tail + other.tail)

    def scaled(self, factors: Array) -> Twofold:
        """The entrywise product with floats."""
        if factors.dtype.kind == "c":
            return self.scaled(factors.real).plus(self.scaled(factors.imag)._turned())
        (a, b), (c, d), product = _halves(self.head), _halves(factors), self.head * factors
        error = ((a * c - product) + a * d + b * c) + b * d
        return _normalised(product, error + self.tail * factors)

    def mapped(self, M: Matrix | None) -> Twofold:
        """`M @ self`, for a dense or sparse M, or None for the identity."""
        if M is None:
            return self
        if M.dtype.kind == "c":
            return self.mapped(M.real).plus(self.mapped(M.imag)._turned())
        if self.head.dtype.kind == "c":
            real = Twofold(self.head.real, self.tail.real).mapped(M)
            return real.plus(Twofold(self.head.imag, self.tail.imag).mapped(M)._turned())
        # The product's error follows whole rows and columns, so their units are evened out first.
        columns = self.head.reshape(len(self.head), -1)
        largest = abs(columns).max(axis=1, initial=0.0)
        units = power_of_two(largest)
        used = units * (largest > 0)
        scaled = M @ sp.diags_array(used) if sp.issparse(M) else M * used
        head, tail = compensated_product(scaled, columns / units[:, None])
        shape = (M.shape[0], *self.head.shape[1:])
        return _normalised(head.reshape(shape), tail.reshape(shape) + times(M, self.tail))

    def inner(self, other: Twofold) -> Twofold:
        """`self.T @ other`, for real arrays."""
        left = np.atleast_2d(self.head.T)
        small = times(np.atleast_2d(self.tail.T), other.head)
        return other.mapped(left).plus(Twofold.of(small))

    def _turned(self) -> Twofold:
        return Twofold(1j * self.head, 1j * self.tail)


def _halves(a: Array) -> tuple[Array, Array]:
    stretched = _SPLITTER * a
    upper = stretched - (stretched - a)
    return upper, a - upper


def _normalised(head: Array, tail: Array) -> Twofold:
    """An infinite limit has no tail."""
    total, error = two_sum(head, np.where(np.isfinite(tail), tail, 0.0))
    return Twofold(total, np.where(np.isfinite(error), error, 0.0))
