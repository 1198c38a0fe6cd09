"""Quadratics under the substitution x[free] = y, x[basic] = T @ y, in each storage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fracmodel.core.context import Memory
from fracmodel.core.matrices import (
    Array,
    LowRank,
    Matrix,
    apply,
    dot,
    is_matrix_free,
    is_zero,
    times,
    to_dense,
    zero,
)
from fracmodel.core.quadratic import Quadratic, form
from fracmodel.numerics.scaling import ROUNDING, diagonal_sizes, magnitude

# A low-rank term with more rows than this share of the variables saves nothing.
_LOW_RANK_SHARE = 0.1
# Up to this order a matrix is dense whatever its entries.
_SMALL = 100


@dataclass(frozen=True, eq=False)
class Substitution:
    """x = Ny, of length `size`: N puts y at `free`, and adds T @ y at `basic`."""

    basic: Array
    free: Array
    T: Matrix
    size: int

    def expand(self, y: Array) -> Array:
        """Ny."""
        x = np.zeros(self.size)
        x[self.free] = y
        x[self.basic] += times(self.T, y)
        return x

    def contract(self, g: Array) -> Array:
        """N'g."""
        return np.asarray(g[self.free] + times(self.T.T, g[self.basic]))

    def matrix(self) -> Matrix:
        """N, as a sparse matrix."""
        identity = sp.eye_array(self.size, format="csc")
        return sp.csr_array(identity[:, self.free] + identity[:, self.basic] @ sp.csr_array(self.T))

    def shortest(self, x: Array, metric: Array) -> Array:
        """The shortest point of x + Ny, where x[free] is zero; x itself if T is sparse."""
        if sp.issparse(self.T):
            return x
        basic, free = np.sqrt(metric[self.basic]), np.sqrt(metric[self.free])
        S = self.T * basic[:, None] / free
        gram = scipy.linalg.cho_factor(np.eye(len(S)) + times(S, S.T))
        y = -times(S.T, scipy.linalg.cho_solve(gram, basic * x[self.basic]))
        return x + self.expand(y / free)

    def restrict(self, q: Quadratic, origin: Array, memory: Memory) -> Quadratic:
        """The quadratic y -> q(origin + Ny), with the terms that cancel made exactly zero."""
        A, sizes = memory.cached(("restricted", self, q.A), lambda: self._restrict_matrix(q.A))
        Ax = apply(q.A, origin)
        f, c = self.contract(q.f + 2 * Ax), dot(origin, Ax + q.f) + q.c
        slope = abs(q.f) + 2 * abs(Ax) + 2 * np.sqrt(sizes * dot(origin, sizes * origin))
        f[abs(f) <= ROUNDING * (slope[self.free] + times(abs(self.T).T, slope[self.basic]))] = 0.0
        return form(A, f, c if abs(c) > ROUNDING * magnitude(q, sizes, origin) else 0.0)

    def _restrict_matrix(self, A: Matrix) -> tuple[Matrix, Array]:
        m = self.free.size
        sizes = diagonal_sizes(A)
        if not m or is_zero(A):
            return (zero(m) if m else np.zeros((0, 0))), sizes
        if is_matrix_free(A):

            def product(y: Array) -> Array:
                return self.contract(apply(A, self.expand(y.ravel())))

            return LinearOperator((m, m), product, product, dtype=float), sizes
        if sp.issparse(self.T):
            return self._by_sparse_products(A), sizes
        if isinstance(A, np.ndarray) or m <= _SMALL or self.basic.size > _LOW_RANK_SHARE * m:
            return self._dense(to_dense(A), sizes), sizes
        return self._low_rank(A), sizes

    def _by_sparse_products(self, A: Matrix) -> Matrix:
        N = self.matrix()
        if isinstance(A, LowRank):
            return LowRank(self._by_sparse_products(A.base), A.rows @ N, A.weights)
        product = N.T @ A @ N
        product = (product + product.T) / 2
        product = product * (abs(product) > ROUNDING * (abs(N).T @ abs(A) @ abs(N)))
        return product if isinstance(A, np.ndarray) else sp.csr_array(product)

    def _coupling(self, basic_rows: Array) -> Array:
        """The W with N'AN = A[free, free] + W'T + T'W."""
        return np.asarray(basic_rows[:, self.free] + times(basic_rows[:, self.basic], self.T) / 2)

    def _dense(self, A: Array, sizes: Array) -> Array:
        half = times(self._coupling(A[self.basic]).T, self.T)
        product: Array = A.take(self.free, 0).take(self.free, 1) + (half + half.T)
        uncancelled = sizes[self.free] + times((self.T**2).T, sizes[self.basic])
        if (abs(product.diagonal()) <= 4 * ROUNDING * uncancelled).any():
            N = abs(self.matrix())
            product[abs(product) <= ROUNDING * (N.T @ abs(A) @ N)] = 0.0
        return product

    def _low_rank(self, A: Matrix) -> LowRank:
        base = A.base if isinstance(A, LowRank) else A
        W = self._coupling(base[self.basic].toarray())
        # W'T + T'W is a difference of squares, with least cancellation when the rows are level.
        lengths = np.linalg.norm(W, axis=1), np.linalg.norm(self.T, axis=1)
        live = (lengths[0] > 0) & (lengths[1] > 0)
        balance = np.sqrt(lengths[1][live] / lengths[0][live])[:, None]
        W, T = W[live] * balance, self.T[live] / balance
        rows, weights = [W + T, W - T], [np.full(len(W), 0.5), np.full(len(W), -0.5)]
        if isinstance(A, LowRank):
            rows.append(A.rows[:, self.free] + times(A.rows[:, self.basic], self.T))
            weights.append(A.weights)
        return LowRank(base[self.free][:, self.free], np.vstack(rows), np.concatenate(weights))
