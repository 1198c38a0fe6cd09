"""Write a semidefinite matrix as R'R, or find that it is not semidefinite."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import eigh, lapack
from scipy.sparse.csgraph import connected_components

from fracmodel.linalg.arrays import EPS, Array, Matrix, times, to_dense
from fracmodel.linalg.clock import checkpoint

# A sparse matrix of larger order is factorised as it is, which needs it definite.
_DENSE_ORDER = 2000
# Blocks that do not interact are factorised apart, in groups of about this order.
_BLOCK = 256
# With a unit diagonal, pivots below this times the order are rounding, as in a sample covariance
# of more assets than observations. What they leave unexplained may be a few times larger.
_PIVOT = 4 * EPS
_UNEXPLAINED = 16 * _PIVOT
# How far short a matrix under a square root may fall: the front ends allow the same.
_STORED = 1e-10


def square_root(A: Matrix, lenient: bool = False) -> Matrix | None:
    """A sparse R of few rows with R'R = A to rounding, or None if A is not semidefinite.

    If `lenient`, a dense A may also fall short by the digits that a file of it would have lost.
    """
    diagonal = A.diagonal()
    support = np.flatnonzero(diagonal > 0)
    if (abs(A) @ (diagonal <= 0)).any():
        return None
    roots = np.sqrt(diagonal[support])
    spread = sp.csr_array((roots, support, np.arange(roots.size + 1)), (roots.size, A.shape[0]))
    if (A != 0).sum() == support.size:
        return spread
    order, ends = _blocks(A, support)
    inner, parts = A[support[order]][:, support[order]], []
    for start, end in pairwise([0, *ends]):
        checkpoint()
        if (R := _root(inner[start:end, start:end], roots[order[start:end]], lenient)) is None:
            return None
        parts.append(sp.csr_array(R))
    return (sp.block_diag(parts, format="csr") if parts[1:] else parts[0]) @ spread[order]


def _blocks(A: Matrix, support: Array) -> tuple[Array, list[int]]:
    """An order of the support in which A is block diagonal, and where each block ends."""
    if not sp.issparse(A) or support.size <= _BLOCK:
        return np.arange(support.size), [support.size]
    labels = connected_components(A, directed=False)[1][support]
    ends = np.cumsum(np.bincount(labels))
    is_last = np.diff((ends - 1) // _BLOCK, append=support.size) > 0
    return np.argsort(labels, kind="stable"), np.unique(ends[is_last & (ends > 0)]).tolist()


def _root(A: Matrix, roots: Array, lenient: bool) -> Matrix | None:
    """That of A scaled to a unit diagonal."""
    if sp.issparse(A) and roots.size > _DENSE_ORDER:
        shrink = sp.diags_array(1 / roots)
        return _sparse_root(shrink @ A @ shrink)
    C = to_dense(A) / np.outer(roots, roots)
    R = _pivoted_root(C)
    return _clipped_root(C) if R is None and lenient else R


def _pivoted_root(C: Array) -> Array | None:
    U, order, rank, _ = lapack.dpstrf(C, tol=_PIVOT * len(C))
    R = np.empty((rank, len(C)))
    R[:, order - 1] = np.triu(U[:rank])
    rest = order[rank:] - 1
    left = C[np.ix_(rest, rest)] - times(R[:, rest].T, R[:, rest])
    return R if (abs(left) <= _UNEXPLAINED * len(C)).all() else None


def _clipped_root(C: Array) -> Array | None:
    values, vectors = eigh(C)
    kept = values > -values[0]  # the positive ones this small are the same noise
    return (vectors[:, kept] * np.sqrt(values[kept])).T if -_STORED <= values[0] <= 0 else None


def _sparse_root(C: Matrix) -> Matrix | None:
    identity = sp.eye_array(C.shape[0])
    try:
        L, pivots, order = qdldl.Solver(sp.csc_matrix(C + _UNEXPLAINED * identity)).factors()
    except (RuntimeError, ValueError):  # a zero pivot
        return None
    if not (pivots > 0).all():
        return None
    return sp.csc_array(sp.diags_array(np.sqrt(pivots)) @ (L + identity).T)[:, np.argsort(order)]
