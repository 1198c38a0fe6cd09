"""Rectangular linear maps, each in its lightest storage: None for the identity, dense, or CSR.

Maps are never modified, so an operation that changes nothing returns its argument.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, times
from fracmodel.model.errors import ModelError

Map: TypeAlias = Any

# Up to this many entries, a dense operation costs less than one sparse constructor.
SMALL = 10_000
# A dense array is worth its zeros while it is at most this many times the entries it holds.
_DENSE_WASTE = 4
# BLAS is so much faster than a sparse product that it wins with this share of useful terms.
_DENSE_PRODUCT_SHARE = 1 / 30
# Broadcasting a dense row may make this many entries, 2 GB of them.
_LARGEST_BROADCAST = 2**28


def is_dense(M: Map) -> bool:
    """Whether M is a NumPy array."""
    return isinstance(M, np.ndarray)


def is_complex(M: Map) -> bool:
    """Whether M has a complex type."""
    return M is not None and M.dtype.kind == "c"


def stored(M: Map) -> Array:
    """The numbers that an explicit map holds."""
    return M if isinstance(M, np.ndarray) else np.asarray(M.data)


def is_finite(numbers: Array) -> bool:
    """Whether every number is finite. Counting is several times faster than `all` when small."""
    return bool(np.count_nonzero(np.isfinite(numbers)) == numbers.size)


def all_equal(numbers: Array, value: complex) -> bool:
    """Whether every entry of a vector equals the value."""
    return bool(
        numbers[0] == value and (numbers.size == 1 or not np.count_nonzero(numbers != value))
    )


def from_entries(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Map:
    """The map with these entries, repeated ones summed."""
    if shape[0] * shape[1] > SMALL:
        return sp.csr_array((values, (rows, columns)), shape=shape)
    M = np.zeros(shape, values.dtype)
    np.add.at(M, (rows, columns), values)
    return M


def diagonal(values: Array) -> Map:
    """The diagonal map."""
    n = values.size
    if n * n <= SMALL:
        return values.reshape(1, 1) if n == 1 else np.diag(values)
    return sp.csr_array((values, np.arange(n), np.arange(n + 1)), shape=(n, n))


def explicit(M: Map, size: int) -> Map:
    """M as an array, where an identity would have this size."""
    return diagonal(np.ones(size)) if M is None else M


def entries(M: Map, size: int) -> tuple[Array, Array, Array]:
    """The values, rows and columns of M's non-zeros."""
    if M is None:
        return np.ones(size), np.arange(size), np.arange(size)
    if is_dense(M):
        rows, columns = M.nonzero()
        return M[rows, columns], rows, columns
    coo = M.tocoo()
    return coo.data, coo.row, coo.col


def act(M: Map, v: Array) -> Array:
    """`M @ v`."""
    return v if M is None else times(M, v)


def compose(T: Map, M: Map) -> Map:
    """`T @ M`."""
    if T is None or M is None:
        return M if T is None else T
    if is_dense(T) and is_dense(M):
        return times(T, M)
    if not (is_dense(T) or is_dense(M)) and _share(T) * _share(M) > _DENSE_PRODUCT_SHARE:
        return times(T.toarray(), M.toarray())
    product = T @ M
    if is_dense(product):
        return product
    return product.toarray() if np.prod(product.shape) <= SMALL else sp.csr_array(product)


def scale_rows(M: Map, factors: Array) -> Map:
    """`diag(factors) @ M`."""
    if M is None:
        return diagonal(factors)
    if is_dense(M):
        return factors[:, None] * M
    data = M.data * np.repeat(factors, np.diff(M.indptr))
    return sp.csr_array((data, M.indices, M.indptr), shape=M.shape)


def select(M: Map, rows: Array) -> tuple[Map, Array | None]:
    """These rows of M on the columns that they use, and those columns; None means all.

    Dropping unused columns makes the cost of a scalar term independent of the model's size.
    """
    if M is None:
        if rows.size == 1 or (rows[1:] > rows[:-1]).all():
            return None, rows
        values, at_row, at_column = np.ones(rows.size), np.arange(rows.size), rows
    elif is_dense(M):
        if rows.size > len(M) and rows.size * M.shape[1] > _LARGEST_BROADCAST:
            raise ModelError(
                f"the model repeats a sum of {M.shape[1]} variables {rows.size} times, as "
                "x - mean(x) does, and that does not fit in memory. Give the sum a variable of "
                "its own, with an equality constraint."
            )
        picked = M[rows]
        used = picked.any(axis=0)
        if not (used.all() or picked.size <= SMALL or 2 * np.count_nonzero(picked) > picked.size):
            return sp.csr_array(picked[:, used]), np.flatnonzero(used)
        return (picked, None) if used.all() else (picked[:, used], np.flatnonzero(used))
    elif rows.size == 1:
        span = slice(M.indptr[rows[0]], M.indptr[rows[0] + 1])
        values, at_column = M.data[span], M.indices[span]
        at_row = np.zeros(values.size, int)
    else:
        values, at_row, at_column = entries(M[rows], rows.size)
    kept, places = np.unique(at_column, return_inverse=True)
    return from_entries(values, at_row, places, (rows.size, kept.size)), kept


def place(blocks: Sequence[tuple[Map, int, Array]], shape: tuple[int, int]) -> Map:
    """The sum of blocks, each a map, the row where it starts and the distinct columns it fills."""
    if shape[0] * shape[1] <= SMALL or _fill(blocks, shape):
        total = np.zeros(shape, complex if any(is_complex(M) for M, _, _ in blocks) else float)
        for M, start, columns in blocks:
            if M is None:
                total[start + np.arange(columns.size), columns] += 1.0
            else:
                block = M if is_dense(M) else M.toarray()
                total[start : start + len(block), as_slice(columns)] += block
        return total
    parts = []
    for M, start, columns in blocks:
        values, at_row, at_column = entries(M, columns.size)
        parts.append((values, at_row + start, columns[at_column]))
    values, at_row, at_column = map(np.concatenate, zip(*parts, strict=True))
    return from_entries(values, at_row, at_column, shape)


def _fill(blocks: Sequence[tuple[Map, int, Array]], shape: tuple[int, int]) -> bool:
    """Whether the dense blocks alone hold enough non-zeros to make the whole dense."""
    held = sum(int(np.count_nonzero(M)) for M, _, _ in blocks if is_dense(M))
    return shape[0] * shape[1] <= _DENSE_WASTE * held


def _share(M: Map) -> float:
    return float(M.nnz / (M.shape[0] * M.shape[1]))


def as_slice(columns: Array) -> Array | slice:
    """Increasing indices as a slice if they are consecutive, which NumPy indexes far faster."""
    first, last = columns[0], columns[-1]
    return slice(first, last + 1) if last - first + 1 == columns.size else columns


def kron(left: Map, right: Map) -> Map:
    """The Kronecker product of two explicit maps."""
    if is_dense(left) and is_dense(right) and left.size * right.size <= SMALL:
        return np.kron(left, right)
    product = sp.csr_array(sp.kron(sp.csr_array(left), sp.csr_array(right), format="csr"))
    product.eliminate_zeros()
    return product


def same(a: Any, b: Any) -> bool:
    """Whether two maps, vectors, or nested sequences of them hold the same numbers."""
    if a is b:
        return True
    if isinstance(a, list | tuple):
        return isinstance(b, list | tuple) and len(a) == len(b) and all(map(same, a, b))
    if type(a) is not type(b) or a.shape != b.shape:
        return False
    if is_dense(a):
        return bool(a.item() == b.item() if a.size == 1 else (a == b).all())
    return same((a.indptr, a.indices, a.data), (b.indptr, b.indices, b.data))
