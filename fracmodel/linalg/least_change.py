"""The least weighted change that meets some linear equations."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fracmodel.linalg.arrays import Array, Matrix, times
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.symmetric import symmetric

# Shares of the diagonal that keep the equations definite where they repeat, tried in turn.
_RIDGES = (1e-14, 1e-7)
# Dense products are the faster ones above this share of non-zeros.
_DENSE_SHARE = 0.02
# Beyond this many products, the normal equations have filled in from a few long rows.
_MOST_FILL = 2e7


def least_change(G: Matrix, W: Matrix, residual: Array) -> Array:
    """The d = W G s with G'd = residual, for sparse G and semidefinite W; zero if that fails."""
    WG = sp.csr_array(W @ G)
    diagonal = G.multiply(WG).sum(axis=0)
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    if G.nnz > _DENSE_SHARE * G.shape[0] * G.shape[1]:
        normal = times(G.T.toarray(), WG.toarray())
    elif np.diff(sp.csr_array(G).indptr) @ np.diff(WG.indptr).astype(float) <= _MOST_FILL:
        normal = sp.csr_array(G.T @ WG)
    else:
        return _without_fill(G, WG, diagonal, residual)
    for ridge in _RIDGES:
        if isinstance(factor := symmetric(normal).factorise(ridge * diagonal), Factor):
            return np.asarray(WG @ factor.solve(residual))
    return np.zeros(G.shape[0])


def _without_fill(G: Matrix, WG: Matrix, diagonal: Array, residual: Array) -> Array:
    """Solve for d and s together, which keeps the system as sparse as G."""
    height = G.shape[0]
    blocks = [[sp.eye_array(height), -WG], [G.T, sp.diags_array(_RIDGES[0] * diagonal)]]
    try:
        factor = splu(sp.block_array(blocks, format="csc"), diag_pivot_thresh=0.0)
    except RuntimeError:  # a zero pivot
        return np.zeros(height)
    return np.asarray(factor.solve(np.append(np.zeros(height), residual))[:height])
