"""Many quadratics of one x, stacked so that all are evaluated at once."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix, times, to_dense
from fracmodel.linalg.symmetric import Symmetric
from fracmodel.model.quadratic import Quadratic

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

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values and the gradients."""
        values, gradients = self.F @ x + self.c, self.F
        if self.curved.size:
            Ax, gradients = times(self.A, x).reshape(-1, x.size), gradients.copy()
            values[self.curved] += Ax @ x
            gradients[self.curved] += 2 * Ax
        return values, gradients

    def curvature(self, weights: Array) -> Array:
        """The matrix of a weighted sum."""
        return times(self._flat, weights[self.curved]).reshape(self.F.shape[1], -1)

    def magnitudes(self, x: Array) -> Array:
        """The size of the terms in each value, for an x that is not negative."""
        sizes = self._sizes[1] @ x + self._sizes[2]
        sizes[self.curved] += self._bends(x)
        return np.asarray(sizes)

    def _bends(self, x: Array) -> Array:
        return np.asarray((self._sizes[0] @ x).reshape(-1, x.size) @ x)


def _sparse(A: Symmetric) -> Matrix:
    return A.entries if A.storage == "sparse" else sp.csr_array(A.toarray())
