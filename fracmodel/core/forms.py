"""Many quadratics of one x, stacked so that all are evaluated at once."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.core.quadratic import Quadratic, form
from fracmodel.core.tolerances import NOISE
from fracmodel.linalg.arrays import Array, Matrix, times, to_dense
from fracmodel.linalg.symmetric import Dense, Symmetric

# Up to this many entries, dense products cost less than the overhead of sparse ones.
_SMALL = 50_000


class Forms:
    """Quadratics x'A_j x + F_j x + c_j. `A` stacks the matrices of those listed in `curved`."""

    def __init__(self, F: Matrix, c: Array, curved: dict[int, Quadratic]) -> None:
        self.F, self.c, self.curved, n = to_dense(F), c, np.array(list(curved), int), F.shape[1]
        self.matrices = [_sparse(q.matrix) for q in curved.values()]
        A = sp.vstack([sp.csr_array((0, n)), *self.matrices], format="csr")
        flat = sp.csc_array(A.reshape(len(curved), n * n).T)
        is_small = len(curved) * n * n <= max(_SMALL, 4 * A.nnz)
        self.A, self._flat = (A.toarray(), flat.toarray()) if is_small else (A, flat)
        self._sizes = abs(self.A), abs(self.F), abs(c)
        self.is_flat = np.asarray(self._sizes[0].sum(axis=0) == 0)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values and the gradients."""
        values, gradients = self.F @ x + self.c, self.F
        if self.curved.size:
            Ax, gradients = times(self.A, x).reshape(-1, x.size), gradients.copy()
            values[self.curved] += Ax @ x
            gradients[self.curved] += 2 * Ax
        return values, gradients

    def congruent(self, T: Array) -> Forms:
        """The same functions of u, where x = T u."""
        used, curved = np.flatnonzero(T.any(axis=0)), {}
        for j, A in zip(self.curved.tolist(), self.matrices, strict=True):
            B, whole = T[:, used].T @ (A @ T[:, used]), np.zeros(T.shape)
            whole[np.ix_(used, used)] = (B + B.T) / 2
            curved[j] = form(Dense(whole), np.zeros(len(T)), 0.0)
        return Forms(self.F @ T, self.c, curved)

    def support(self, chosen: list[int]) -> Array:
        """The variables that these forms depend on."""
        is_used = np.asarray(self.F[chosen].any(axis=0))
        for j, A in zip(self.curved, self.matrices, strict=True):
            is_used[A.indices] |= j in chosen
        return np.flatnonzero(is_used)

    def curvature(self, weights: Array) -> Array:
        """The matrix of a weighted sum."""
        return times(self._flat, weights[self.curved]).reshape(self.F.shape[1], -1)

    def magnitudes(self, x: Array) -> Array:
        """The size of the terms in each value, for an x that is not negative."""
        sizes = self._sizes[1] @ x + self._sizes[2]
        sizes[self.curved] += self._bends(x)
        return np.asarray(sizes)

    def ranges(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Limits on the values over a box, by their expansion about its centre."""
        endless = np.isinf(upper - lower)
        lower, upper = np.where(endless, 0.0, [lower, upper])
        centre, radii = (lower + upper) / 2, (upper - lower) / 2
        values, gradients = self(centre)
        reach = abs(gradients) @ radii + NOISE * self.magnitudes(abs(centre) + radii)
        reach[self.curved] += self._bends(radii)
        if endless.any():
            uses = self._sizes[1] @ endless
            uses[self.curved] += (self._sizes[0] @ endless).reshape(-1, endless.size).sum(axis=1)
            reach[uses > 0] = np.inf
        return values - reach, values + reach

    def _bends(self, x: Array) -> Array:
        return np.asarray((self._sizes[0] @ x).reshape(-1, x.size) @ x)


def _sparse(A: Symmetric) -> Matrix:
    return A.entries if A.storage == "sparse" else sp.csr_array(A.toarray())
