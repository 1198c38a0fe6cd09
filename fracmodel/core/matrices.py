"""Symmetric matrices in four storages behind one set of functions.

A `Matrix` is a dense array, a CSR array, a `LowRank` (sparse plus a few dense outer products) or
any other `LinearOperator`. Matrices are never modified once built, so identity means equality and
caches may key on it.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any

EPS = float(np.finfo(float).eps)
# Below this many entries BLAS stays on one thread, and NumPy's lighter call wins.
_THREADED_SIZE = 8192


class LowRank(LinearOperator):  # type: ignore[misc]
    """The real matrix `base + rows.T @ diag(weights) @ rows`, with a sparse `base`."""

    def __init__(self, base: Matrix, rows: Array, weights: Array) -> None:
        super().__init__(np.float64, base.shape)
        self.base, self.rows, self.weights = base, rows, weights

    def _matvec(self, v: Array) -> Array:
        v = v.ravel()
        return np.asarray(self.base @ v + times(self.rows.T, self.weights * times(self.rows, v)))

    def _matmat(self, V: Array) -> Array:
        inner = self.weights[:, None] * times(self.rows, V)
        return np.asarray(self.base @ V + times(self.rows.T, inner))

    def _adjoint(self) -> LowRank:
        return self

    def diagonal(self) -> Array:
        outer = np.einsum("k,ki,ki->i", self.weights, self.rows, self.rows)
        return np.asarray(self.base.diagonal() + outer)

    def toarray(self) -> Array:
        outer = times(self.rows.T * self.weights, self.rows)
        return np.asarray(self.base.toarray() + (outer + outer.T) / 2)


class _Sum(LinearOperator):  # type: ignore[misc]
    """A weighted sum with a matrix-free term. Flat, so that long sums do not recurse."""

    def __init__(self, terms: list[tuple[float, Matrix]]) -> None:
        super().__init__(np.result_type(float, *(A.dtype for _, A in terms)), terms[0][1].shape)
        self.terms = terms

    def _matvec(self, v: Array) -> Array:
        return np.asarray(sum(weight * times(A, v.ravel()) for weight, A in self.terms))

    def _adjoint(self) -> _Sum:
        return self


@lru_cache(maxsize=8)  # a sparse constructor costs more than a small solve
def zero(n: int) -> Matrix:
    """The n x n zero matrix."""
    return sp.csr_array((n, n))


def scatter(size: int) -> Array:
    """A fixed vector without structure, with entries of size about one."""
    return np.asarray(np.cos(np.arange(size) ** 2.0))


def is_zero(A: Matrix) -> bool:
    """Whether every entry is known to be zero."""
    if isinstance(A, np.ndarray):
        return not (A.diagonal().any() or A.any())
    return bool(sp.issparse(A) and not A.data.any())


def is_matrix_free(A: Matrix) -> bool:
    """Whether A offers products only, and so cannot be factorised."""
    return isinstance(A, LinearOperator) and not isinstance(A, LowRank)


def storage(A: Matrix) -> str:
    """A word for how A is held."""
    if isinstance(A, LinearOperator):
        return "low-rank" if isinstance(A, LowRank) else "matrix-free"
    return "affine" if is_zero(A) else "sparse" if sp.issparse(A) else "dense"


def to_dense(A: Matrix) -> Array:
    """A as a dense array; the same object if it is one."""
    if isinstance(A, np.ndarray):
        return A
    if is_matrix_free(A):
        columns = np.column_stack([times(A, e) for e in np.eye(A.shape[0])])
        return np.asarray((columns + columns.conj().T) / 2)
    return np.asarray(A.toarray())


def times(A: Matrix, B: Array) -> Array:
    """`A @ B` for any A, rectangular too.

    Large dense products go through SciPy's BLAS, as the factorisations do: NumPy ships a second
    thread pool, and alternating between the two is several times slower than using either.
    """
    if not isinstance(A, np.ndarray):
        return np.asarray(A @ B)
    if max(A.size, B.size) < _THREADED_SIZE or not (
        A.size and B.size and A.dtype == B.dtype == "d"
    ):
        return np.asarray(A @ B)
    a, flip_a = (A, False) if A.flags.f_contiguous else (A.T, True)
    if B.ndim == 1:
        return np.asarray(blas.dgemv(1.0, a, B, trans=flip_a))
    b, flip_b = (B, False) if B.flags.f_contiguous else (B.T, True)
    return np.asarray(blas.dgemm(1.0, a, b, trans_a=flip_a, trans_b=flip_b))


def apply(A: Matrix, v: Array) -> Array:
    """`A @ v` for a symmetric A and a vector, reading half of a dense A."""
    if isinstance(A, np.ndarray) and A.size >= _THREADED_SIZE and A.dtype == v.dtype == "d":
        return np.asarray(blas.dsymv(1.0, A if A.flags.f_contiguous else A.T, v))
    return np.asarray(A @ v)


def dot(u: Array, v: Array) -> float:
    """The inner product of two real vectors, on SciPy's BLAS for the reason given at `times`."""
    return float(blas.ddot(u, v)) if u.size else 0.0


def combine(terms: Iterable[tuple[float, Matrix]]) -> Matrix:
    """A new matrix, the weighted sum of the terms, in the lightest storage that holds them all."""
    given = list(terms)
    kept = [(w, A) for w, A in given if w != 0 and not (sp.issparse(A) and A.nnz == 0)]
    if not kept:
        return zero(given[0][1].shape[0])
    if any(is_matrix_free(A) for _, A in kept):
        nested = ((w, A.terms if isinstance(A, _Sum) else [(1.0, A)]) for w, A in kept)
        return _Sum([(w * inner, A) for w, group in nested for inner, A in group])
    if any(isinstance(A, np.ndarray) for _, A in kept):
        return _dense_sum(kept)
    bases = [w * (A.base if isinstance(A, LowRank) else A) for w, A in kept]
    base = sp.csr_array(sum(bases[1:], bases[0]))
    updates = [(w, A) for w, A in kept if isinstance(A, LowRank)]
    if not updates:
        return base
    rows = updates[0][1].rows if len(updates) == 1 else np.vstack([A.rows for _, A in updates])
    return LowRank(base, rows, np.concatenate([w * A.weights for w, A in updates]))


def _dense_sum(terms: list[tuple[float, Matrix]]) -> Array:
    terms = sorted(terms, key=lambda term: not isinstance(term[1], np.ndarray))
    dtype = np.result_type(float, *(A.dtype for _, A in terms))
    total: Array = np.multiply(terms[0][1], terms[0][0], dtype=dtype, order="C")
    for weight, A in terms[1:]:
        if sp.issparse(A) and total.size >= _THREADED_SIZE:
            entries = A.tocoo()
            np.add.at(total, (entries.row, entries.col), weight * entries.data)
        elif dtype == np.float64 and total.size >= _THREADED_SIZE:
            blas.daxpy(to_dense(A).ravel("K"), total.ravel(), a=weight)  # symmetric: any order
        else:
            total += weight * to_dense(A)
    return total
