"""The substitution x[free] = y, x[basic] = T @ y, on vectors and on matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracmodel.linalg.arrays import ROUNDING, Array, Matrix, times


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

    def of_entries(self, A: Matrix) -> Matrix:
        """N'AN by sparse products, with the entries that cancel made exactly zero."""
        N = self.matrix()
        product = N.T @ A @ N
        product = (product + product.T) / 2
        return product * (abs(product) > ROUNDING * (abs(N).T @ abs(A) @ abs(N)))

    def _coupling(self, basic_rows: Array) -> Array:
        """The W with N'AN = A[free, free] + W'T + T'W."""
        return np.asarray(basic_rows[:, self.free] + times(basic_rows[:, self.basic], self.T) / 2)

    def of_dense(self, A: Array) -> Array:
        """N'AN for a dense T. If a square cancels, all entries that cancel are made zero."""
        half = times(self._coupling(A[self.basic]).T, self.T)
        product: Array = A.take(self.free, 0).take(self.free, 1) + (half + half.T)
        rows, T = abs(A[self.basic]), abs(self.T)
        crossed = T * (2 * rows[:, self.free] + times(rows[:, self.basic], T))
        uncancelled = abs(A.diagonal()[self.free]) + crossed.sum(axis=0)
        if (abs(product.diagonal()) <= 4 * ROUNDING * uncancelled).any():
            N = abs(self.matrix())
            product[abs(product) <= ROUNDING * (N.T @ abs(A) @ N)] = 0.0
        return product

    def outer_terms(self, A: Matrix) -> tuple[Array, Array]:
        """For a sparse A, rows and weights with N'AN = A[free, free] + rows' diag(weights) rows."""
        W = self._coupling(A[self.basic].toarray())
        # W'T + T'W is a difference of squares, with least cancellation when the rows are level.
        lengths = np.linalg.norm(W, axis=1), np.linalg.norm(self.T, axis=1)
        live = (lengths[0] > 0) & (lengths[1] > 0)
        balance = np.sqrt(lengths[1][live] / lengths[0][live])[:, None]
        W, T = W[live] * balance, self.T[live] / balance
        return np.vstack([W + T, W - T]), np.repeat([0.5, -0.5], len(W))
