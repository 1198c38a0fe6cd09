"""One symmetric matrix type in four storages: dense, sparse, sparse plus low rank, and operator.

A matrix never changes once built, so identity means equality and caches may key on it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator

from fracmodel.linalg import psd_root, sparse_methods
from fracmodel.linalg.arrays import THREADED_SIZE, Array, Matrix, times, to_dense, with_border
from fracmodel.linalg.definite import Factor, Indefinite, factorise_dense
from fracmodel.linalg.equilibration import probed_sizes
from fracmodel.linalg.sparse_methods import Supervisor
from fracmodel.linalg.substitution import Substitution

# Up to this order a dense product costs less than the overhead of a sparse one.
DENSE_ORDER = 100
# Up to this order, or above this share of non-zeros, the dense factorisation is the faster one.
_DENSE_FACTOR_ORDER, _DENSE_FACTOR_SHARE = 200, 0.1
# A low-rank term with more rows than this share of the variables saves nothing.
_LOW_RANK_SHARE = 0.1
# How many of its latest products a large dense matrix remembers.
_KEPT_PRODUCTS = 8


class Symmetric(ABC):
    """A symmetric or Hermitian matrix. `data` is the NumPy or SciPy object that users see."""

    storage: ClassVar[str]
    is_dense: ClassVar[bool] = False
    is_matrix_free: ClassVar[bool] = False

    def __init__(self, data: Matrix) -> None:
        self.data, self.order = data, int(data.shape[0])

    @cached_property
    def is_zero(self) -> bool:
        """Whether every entry is known to be zero."""
        return False

    @cached_property
    def diagonal_sizes(self) -> Array:
        """The size of each diagonal entry before any terms cancel."""
        return abs(self.diagonal())

    def dot(self, v: Array) -> Array:
        """The product with a vector."""
        return np.asarray(self.data @ v)

    def toarray(self) -> Array:
        """Every entry. Do not change the array, which may be `data`."""
        return to_dense(self.data)

    @abstractmethod
    def congruence(self, N: Substitution) -> Symmetric:
        """N'AN."""

    def compact(self, order: int = DENSE_ORDER) -> Symmetric:
        """The same matrix, dense if it is stored and of at most this order."""
        return self if self.is_dense or self.is_matrix_free or self.order > order else self.dense

    @cached_property
    def dense(self) -> Symmetric:
        """The same matrix in dense storage."""
        return Dense(self.toarray())

    # The rest need entries. An operator is written out first, unless it overrides them.

    @property
    def entries(self) -> Matrix:
        """The stored entries, dense or sparse, without any low-rank term."""
        return self.toarray() if self.is_matrix_free else self.data

    def diagonal(self) -> Array:
        """The diagonal."""
        return np.asarray(self.entries.diagonal())

    def squared_rows(self, weights: Array) -> Array:
        """The weighted sum of squares of each row of `entries`."""
        return np.zeros(self.order) if self.is_zero else times(self.entries**2, weights)

    @cached_property
    def absolute(self) -> Symmetric:
        """A matrix that holds the size of the terms in each entry."""
        return symmetric(abs(self.entries))

    def scaled(self, units: Array) -> Symmetric:
        """DAD, where D = diag(units)."""
        return Dense(self.toarray() * units * units[:, None])

    def padded(self, count: int) -> Symmetric:
        """The same matrix with this many more rows and columns, all zero."""
        return Dense(np.pad(self.toarray(), (0, count)))

    def submatrix(self, chosen: Array) -> Array:
        """The chosen rows and columns, dense."""
        return to_dense(self.entries[chosen][:, chosen])

    def bordered(self, f: Array, c: float) -> Symmetric:
        """The M with x'Ax + f'x + c = z'Mz for z = (x, 1)."""
        return Dense(with_border(self.toarray(), f, c))

    def factorise(self, shift: Array | None = None, overwrite: bool = False) -> Factor | Indefinite:
        """Factorise `A + diag(shift)` if it is definite. `overwrite` may destroy this matrix."""
        A = self.toarray()
        A = A.copy() if A is self.data and not overwrite else A
        return factorise_dense(A, np.zeros(self.order) if shift is None else shift)

    def solver(
        self, shift: Array, supervisor: Supervisor, overwrite: bool = False
    ) -> Factor | Indefinite:
        """As `factorise`, but a large sparse matrix may be proved definite and solved without."""
        return self.factorise(shift, overwrite)

    def square_root(self, lenient: bool = False) -> Matrix | None:
        """A sparse R with R'R = A, or None if A is not semidefinite; see `psd_root`."""
        return psd_root.square_root(self.entries, lenient)

    def row_space(self) -> Matrix:
        """Rows that span the same space as the matrix's."""
        return self.entries


class Dense(Symmetric):
    """A NumPy array."""

    storage, is_dense = "dense", True

    def __init__(self, data: Matrix) -> None:
        super().__init__(data)
        # Several checks evaluate the same point. Threads may share this, so it is only replaced.
        self._products: dict[bytes, Array] = {}

    @cached_property
    def is_zero(self) -> bool:
        return not (np.count_nonzero(self.data.diagonal()) or self.data.any())

    def dot(self, v: Array) -> Array:
        A = self.data
        if A.size < THREADED_SIZE or not A.dtype == v.dtype == "d":
            return np.asarray(A.dot(v))  # half the overhead of `@`
        key, known = v.tobytes(), self._products
        if (image := known.get(key)) is None:  # dsymv reads half of A
            image = blas.dsymv(1.0, A if A.flags.f_contiguous else A.T, v) if v.any() else 0.0 * v
            self._products = dict([*known.items(), (key, image)][-_KEPT_PRODUCTS:])
        return np.array(image)

    def squared_rows(self, weights: Array) -> Array:
        return np.asarray(np.einsum("ij,ij,j->i", self.data, self.data, weights))

    def congruence(self, N: Substitution) -> Symmetric:
        if self.is_zero or not N.free.size:
            return zero(N.free.size)
        if sp.issparse(N.T):
            return Dense(N.of_entries(self.data))
        return Dense(N.of_dense(self.data))


class Sparse(Symmetric):
    """A CSR array, plus `rows.T @ diag(weights) @ rows` in the subclass `LowRank`."""

    storage = "sparse"

    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.base, self.rows, self.weights = base, np.zeros((0, self.order)), np.zeros(0)

    @cached_property
    def is_zero(self) -> bool:
        return not (self.weights.size or self.base.data.any())

    @property
    def entries(self) -> Matrix:
        return self.base

    def dot(self, v: Array) -> Array:
        return np.zeros(v.shape) if self.is_zero else np.asarray(self.data @ v)

    def scaled(self, units: Array) -> Symmetric:
        A = self.base
        entries = A.data * np.repeat(units, np.diff(A.indptr)) * units[A.indices]
        base = sp.csr_array((entries, A.indices, A.indptr), A.shape)
        return sparse_plus(base, self.rows * units, self.weights)

    def padded(self, count: int) -> Symmetric:
        A, n = self.base, self.order + count
        if self.is_zero:
            return zero(n)
        base = sp.csr_array((A.data, A.indices, np.pad(A.indptr, (0, count), "edge")), (n, n))
        return sparse_plus(base, np.pad(self.rows, ((0, 0), (0, count))), self.weights)

    def submatrix(self, chosen: Array) -> Array:
        base = self.base[chosen][:, chosen]
        return sparse_plus(base, self.rows[:, chosen], self.weights).toarray()

    def bordered(self, f: Array, c: float) -> Symmetric:
        edge = sp.csr_array(f[None] / 2)
        base = sp.block_array([[self.base, edge.T], [edge, sp.csr_array([[c]])]], format="csr")
        return sparse_plus(base, np.pad(self.rows, ((0, 0), (0, 1))), self.weights)

    def congruence(self, N: Substitution) -> Symmetric:
        m = N.free.size
        if self.is_zero or not m:
            return zero(m)
        if sp.issparse(N.T):
            rows = self.rows @ N.matrix() if self.weights.size else np.zeros((0, m))
            return sparse_plus(sp.csr_array(N.of_entries(self.base)), rows, self.weights)
        if m <= DENSE_ORDER or N.basic.size > _LOW_RANK_SHARE * m:
            return Dense(N.of_dense(self.toarray()))
        rows, weights = N.outer_terms(self.base)
        own = self.rows[:, N.free] + times(self.rows[:, N.basic], N.T)
        base = self.base[N.free][:, N.free]
        return sparse_plus(base, np.vstack([rows, own]), np.append(weights, self.weights))

    def factorise(self, shift: Array | None = None, overwrite: bool = False) -> Factor | Indefinite:
        if self._is_nearly_dense:
            return super().factorise(shift)
        shift = np.zeros(self.order) if shift is None else shift
        return sparse_methods.factorise(self.base, shift, self.rows, self.weights)

    def solver(
        self, shift: Array, supervisor: Supervisor, overwrite: bool = False
    ) -> Factor | Indefinite:
        if self._is_nearly_dense:
            return self.factorise(shift)
        return sparse_methods.solver(self.base, shift, self.rows, self.weights, supervisor)

    @property
    def _is_nearly_dense(self) -> bool:
        n, stored = self.order, self.rows.size / 5 + self.base.nnz
        return n <= _DENSE_FACTOR_ORDER or stored > _DENSE_FACTOR_SHARE * n * n


class LowRank(Sparse):
    """The real matrix `base + rows.T @ diag(weights) @ rows`. With no base it is a Gram matrix."""

    storage = "low-rank"

    def __init__(self, base: Matrix, rows: Array, weights: Array) -> None:
        super().__init__(base)
        self.rows, self.weights, self.data = rows, weights, _LowRankOperator(base, rows, weights)

    @cached_property
    def diagonal_sizes(self) -> Array:
        outer = np.einsum("k,ki,ki->i", abs(self.weights), self.rows, self.rows)
        return np.asarray(abs(self.base.diagonal()) + outer)

    @cached_property
    def absolute(self) -> Symmetric:
        return LowRank(abs(self.base), abs(self.rows), abs(self.weights))

    def diagonal(self) -> Array:
        return np.asarray(self.data.diagonal())

    def square_root(self, lenient: bool = False) -> Matrix | None:
        base = psd_root.square_root(self.base) if (self.weights >= 0).all() else None
        if base is None or base.shape[0] + len(self.rows) >= 2 * self.order:
            return psd_root.square_root(self.toarray(), lenient)
        return sp.vstack([base, sp.csr_array(np.sqrt(self.weights)[:, None] * self.rows)], "csr")

    def row_space(self) -> Matrix:
        is_gram = not self.base.data.any() and len(set(np.sign(self.weights))) == 1
        return self.rows if is_gram else self.toarray()


class Operator(Symmetric):
    """A `LinearOperator`, known only by its products."""

    storage, is_matrix_free = "matrix-free", True

    @cached_property
    def diagonal_sizes(self) -> Array:
        return probed_sizes(self.dot, self.order)

    def squared_rows(self, weights: Array) -> Array:
        return np.zeros_like(weights)  # the probed sizes account for whole rows already

    def toarray(self) -> Array:
        columns = np.column_stack([self.dot(e) for e in np.eye(self.order)])
        return np.asarray((columns + columns.conj().T) / 2)

    def congruence(self, N: Substitution) -> Symmetric:
        def product(y: Array) -> Array:
            return N.contract(self.dot(N.expand(y.ravel())))

        m = N.free.size
        return Operator(LinearOperator((m, m), product, product, dtype=float)) if m else zero(0)


class _LowRankOperator(LinearOperator):  # type: ignore[misc]
    def __init__(self, base: Matrix, rows: Array, weights: Array) -> None:
        super().__init__(np.float64, base.shape)
        self.base, self.rows, self.weights = base, rows, weights

    def _matmat(self, V: Array) -> Array:
        inner = (self.weights * times(self.rows, V).T).T
        return np.asarray(self.base @ V + times(self.rows.T, inner))

    def _matvec(self, v: Array) -> Array:
        return self._matmat(v.ravel())

    def _adjoint(self) -> _LowRankOperator:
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


def symmetric(data: Matrix) -> Symmetric:
    """The storage for a symmetric array, CSR array or `LinearOperator`, without a copy."""
    if isinstance(data, np.ndarray):
        return Dense(data)
    if isinstance(data, _LowRankOperator):
        return LowRank(data.base, data.rows, data.weights)
    return Sparse(data) if sp.issparse(data) else Operator(data)


def sparse_plus(base: Matrix, rows: Array, weights: Array) -> Symmetric:
    """`base + rows.T @ diag(weights) @ rows`, where there may be no rows."""
    return LowRank(base, rows, weights) if weights.size else Sparse(base)


@lru_cache(maxsize=8)  # a sparse constructor costs more than a small solve
def zero(n: int) -> Symmetric:
    """The n x n zero matrix."""
    return Sparse(sp.csr_array((n, n))) if n else Dense(np.zeros((0, 0)))


def combine(terms: Iterable[tuple[float, Symmetric]]) -> Symmetric:
    """A new matrix, the weighted sum of the terms, in the lightest storage that holds them all."""
    given = list(terms)
    kept = [(w, A) for w, A in given if w != 0 and (A.is_dense or not A.is_zero)]
    if not kept:
        return zero(given[0][1].order)
    if any(A.is_matrix_free for _, A in kept):
        nested = (
            (w, A.data.terms if isinstance(A.data, _Sum) else [(1.0, A.data)]) for w, A in kept
        )
        return Operator(_Sum([(w * inner, A) for w, group in nested for inner, A in group]))
    sparse = [(w, A) for w, A in kept if isinstance(A, Sparse)]
    if len(sparse) < len(kept):
        return Dense(_dense_sum(kept))
    bases = [w * A.base for w, A in sparse]
    rows = [A.rows for _, A in sparse if A.weights.size] or [sparse[0][1].rows]
    return sparse_plus(
        sp.csr_array(sum(bases[1:], bases[0])),
        rows[0] if len(rows) == 1 else np.vstack(rows),
        np.concatenate([w * A.weights for w, A in sparse]),
    )


def _dense_sum(terms: list[tuple[float, Symmetric]]) -> Array:
    terms = sorted(terms, key=lambda term: not term[1].is_dense)
    dtype = np.result_type(float, *(A.data.dtype for _, A in terms))
    total: Array = np.multiply(terms[0][1].data, terms[0][0], dtype=dtype, order="C")
    for weight, A in terms[1:]:
        if sp.issparse(A.data) and total.size >= THREADED_SIZE:
            entries = A.data.tocoo()
            np.add.at(total, (entries.row, entries.col), weight * entries.data)
        elif dtype == np.float64 and total.size >= THREADED_SIZE:
            blas.daxpy(A.toarray().ravel("K"), total.ravel(), a=weight)  # symmetric: any order
        else:
            total += weight * A.toarray()
    return total


def is_psd(matrix: Symmetric, error_bound: Array) -> bool:
    """Whether `matrix + E` is semidefinite for every E >= -diag(error_bound), by Cholesky's method.

    A positive bound thus proves it of the exact matrix, and a negative one forgives that much.
    """
    return isinstance(matrix.factorise(-error_bound), Factor)
