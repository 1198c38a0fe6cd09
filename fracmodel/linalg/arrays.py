"""Products of plain arrays, dense or sparse, on one BLAS."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # rectangular: a NumPy array or a SciPy sparse array

EPS = float(np.finfo(float).eps)
# The error of evaluating a quadratic, as a share of its terms: a few roundings a term.
ROUNDING = 16 * EPS
# Below this many entries BLAS stays on one thread, and NumPy's lighter call wins.
THREADED_SIZE = 8192
_SCATTER = np.cos(np.arange(1024) ** 2.0)


def scatter(size: int) -> Array:
    """A fixed vector without structure, with entries of size about one."""
    return np.array(np.cos(np.arange(size) ** 2.0) if size > _SCATTER.size else _SCATTER[:size])


def to_dense(A: Matrix) -> Array:
    """A as a dense array; the same object if it is one."""
    return A if isinstance(A, np.ndarray) else np.asarray(A.toarray())


def with_border(A: Array, f: Array, c: float) -> Array:
    """The M with x'Ax + f'x + c = z'Mz for z = (x, 1)."""
    n = f.size
    M = np.empty((n + 1, n + 1))
    M[:n, :n], M[n, n] = A, c
    M[:n, n] = M[n, :n] = f / 2
    return M


def times(A: Matrix, B: Array) -> Array:
    """`A @ B` for any A, rectangular too.

    Large dense products go through SciPy's BLAS, as the factorisations do: NumPy ships a second
    thread pool, and alternating between the two is several times slower than using either.
    """
    if not isinstance(A, np.ndarray):
        return np.asarray(A @ B)
    if A.size < THREADED_SIZE > B.size and type(B) is np.ndarray and A.ndim == 2 and B.ndim == 1:
        return np.asarray(A.dot(B))  # half the overhead of `@`
    largest = max(A.size, B.size, len(A) * B.shape[1] if A.ndim == B.ndim == 2 else 0)
    if largest < THREADED_SIZE or not (A.size and B.size and A.dtype == B.dtype == "d"):
        return np.asarray(A @ B)
    a, flip_a = (A, False) if A.flags.f_contiguous else (A.T, True)
    if B.ndim == 1:
        return np.asarray(blas.dgemv(1.0, a, B, trans=flip_a))
    b, flip_b = (B, False) if B.flags.f_contiguous else (B.T, True)
    return np.asarray(blas.dgemm(1.0, a, b, trans_a=flip_a, trans_b=flip_b))


def dot(u: Array, v: Array) -> float:
    """The inner product of two real vectors, on SciPy's BLAS for the reason given at `times`."""
    return float(blas.ddot(u, v)) if u.size else 0.0


def power_of_two(sizes: Array | float) -> Array:
    """The nearest powers of two, by which scaling is exact; one in place of zero."""
    return np.asarray(np.exp2(np.rint(np.log2(np.where(np.asarray(sizes) > 0, sizes, 1.0)))))
