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
    G, W = sp.csr_array(G), sp.csr_array(W)
    # The first row of a large second-order cone is long, and W adds it to all the others.
    if np.diff(W.indptr) @ np.diff(G.indptr).astype(float) > _MOST_FILL + G.nnz / _DENSE_SHARE:
        return _without_fill(G, W, residual)
    WG = W @ G
    diagonal = G.multiply(WG).sum(axis=0)
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    if G.nnz > _DENSE_SHARE * G.shape[0] * G.shape[1]:
        normal = times(G.T.toarray(), WG.toarray())
    elif np.diff(G.indptr) @ np.diff(WG.indptr).astype(float) <= _MOST_FILL:
        normal = sp.csr_array(G.T @ WG)
    else:
        return _without_fill(G, W, residual)
    for ridge in _RIDGES:
        if isinstance(factor := symmetric(normal).factorise(ridge * diagonal), Factor):
            return np.asarray(WG @ factor.solve(residual))
    return np.zeros(G.shape[0])


def _without_fill(G: Matrix, W: Matrix, residual: Array) -> Array:
    """Solve for d, G s and s together, which keeps the system as sparse as G and W."""
    height, diagonal = G.shape[0], G.power(2).T @ W.diagonal()
    identity, ridge = sp.eye_array(height), _RIDGES[0] * np.where(diagonal > 0, diagonal, 1.0)
    blocks = [[identity, -W, None], [None, identity, -G], [G.T, None, sp.diags_array(ridge)]]
    try:
        factor = splu(sp.block_array(blocks, format="csc"), diag_pivot_thresh=0.0)
    except RuntimeError:  # a zero pivot
        return np.zeros(height)
    return np.asarray(factor.solve(np.append(np.zeros(2 * height), residual))[:height])
