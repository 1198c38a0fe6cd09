"""Matrix products in about twice the working precision, dense or sparse.

Each factor is cut into slices so short that their products have no rounding error, as Ozaki,
Ogita, Oishi and Rump do. So the work is six ordinary products.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix, power_of_two, times

# A slice's row sums to at most 2^26.5 steps of its grid, so two slices' product fits in 53 bits.
_BITS = 25


def two_sum(a: Matrix, b: Matrix) -> tuple[Matrix, Matrix]:
    """a + b as rounded, and its rounding error, exactly (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def compensated_product(A: Matrix, B: Matrix) -> tuple[Matrix, Matrix]:
    """A @ B as rounded, and the rest. The error is about 1e-30 of |row of A| |column of B|."""
    A1, A2, A3 = _slices(A)
    B1, B2, B3 = (part.T for part in _slices(B.T))
    total, first = two_sum(_product(A1, B1), _product(A1, B2))
    total, second = two_sum(total, _product(A2, B1))
    small = _product(A1, B3) + _product(A2, B - B1) + _product(A3, B)
    return two_sum(total, first + second + small)


def few_digits(entries: Array) -> Array:
    """The entries to 11 bits. Those that stay, such as small whole numbers, were never rounded."""
    mantissas, exponents = np.frexp(entries)
    return np.asarray(np.ldexp(mantissas.astype(np.float16).astype(float), exponents))


def _product(A: Matrix, B: Matrix) -> Matrix:
    return A @ B if sp.issparse(B) else times(A, B)


def _slices(A: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    first = _leading_bits(A)
    second = _leading_bits(rest := A - first)
    return first, second, rest - second


def _leading_bits(A: Matrix) -> Matrix:
    grid = power_of_two(abs(A).sum(axis=1)) / 2.0**_BITS
    if not sp.issparse(A):
        return np.rint(A / grid[:, None]) * grid[:, None]
    A = A.tocsr(copy=True)
    grid = np.repeat(grid, np.diff(A.indptr))
    A.data = np.rint(A.data / grid) * grid
    return A
