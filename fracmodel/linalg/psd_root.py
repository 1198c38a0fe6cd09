"""Write a semidefinite matrix as R'R, or find that it is not semidefinite."""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import eigh, lapack

from fracmodel.linalg.arrays import EPS, Array, Matrix, times, to_dense

# A sparse matrix of larger order is factorised as it is, which needs it definite.
_DENSE_ORDER = 2000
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
    inner = A[support][:, support]
    if sp.issparse(A) and support.size > _DENSE_ORDER:
        shrink = sp.diags_array(1 / roots)
        R = _sparse_root(shrink @ inner @ shrink)
    else:
        C = to_dense(inner) / np.outer(roots, roots)
        R = _pivoted_root(C)
        R = _clipped_root(C) if R is None and lenient else R
    return None if R is None else sp.csr_array(R) @ spread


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
