"""Find the factors of a covariance that was multiplied out: A = D + L'L, with D diagonal.

A block A[I, J] off the diagonal does not see D. If it has the rank of L, then the diagonal of L'L
at any other i is A[i, J] pinv(A[I, J]) A[I, i]. That gives D, and a few columns of A - D give L.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, scatter, times
from fracmodel.linalg.symmetric import LowRank

# The order of the blocks that are sampled, which the rank must stay below.
_SAMPLE = 100
# A singular value below this share of the largest is rounding, and so is an error in a product.
_NEGLIGIBLE = 1e-10


def factor_model(A: Array) -> LowRank | None:
    """A matrix that agrees with A to about ten digits, if one with few factors is found."""
    n, diagonal = len(A), A.diagonal()
    if not (size := min(_SAMPLE, n // 8)):
        return None
    samples = np.linspace(0, n - 1, 4 * size).astype(int).reshape(size, 4).T
    own = np.empty(n)
    for (first, second), skipped in ((samples[:2], samples[:0]), (samples[2:], samples[2:])):
        U, levels, Vt = scipy.linalg.svd(A[first][:, second])
        rank = int(np.count_nonzero(levels > _NEGLIGIBLE * levels[0]))
        if not 0 < rank < size:
            return None
        left, right = times(Vt[:rank], A[second]), times(U[:, :rank].T, A[first])
        others = np.delete(np.arange(n), skipped.ravel())
        own[others] = (diagonal - (left * right / levels[:rank, None]).sum(axis=0))[others]
    chosen = samples[0]
    columns = A[chosen]
    columns[np.arange(size), chosen] -= own[chosen]
    levels, axes = scipy.linalg.eigh(columns[:, chosen], subset_by_index=(size - rank, size - 1))
    if not (levels[0] > 0 and own.min() > 0):
        return None
    found = LowRank(sp.diags_array(own, format="csr"), times(axes.T, columns), 1 / levels)
    image = times(A, probe := scatter(n))
    return found if abs(found.dot(probe) - image).max() <= _NEGLIGIBLE * abs(image).max() else None
