"""Write a convex quadratic as a sum of squares, or find that it is not convex."""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import eigh, lapack

from fracmodel.core.matrices import EPS, Array, LowRank, Matrix, times, to_dense
from fracmodel.core.quadratic import Quadratic, bordered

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
    if isinstance(A, LowRank):
        base = square_root(A.base) if (A.weights >= 0).all() else None
        if base is not None and base.shape[0] + len(A.rows) < 2 * A.shape[0]:
            return sp.vstack([base, sp.csr_array(np.sqrt(A.weights)[:, None] * A.rows)], "csr")
        A = A.toarray()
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


def affine_root(q: Quadratic, lenient: bool = False) -> Matrix | None:
    """R with q(x) = |R (x, 1)|^2, or None if q is negative somewhere."""
    if q.f.any():
        if not sp.issparse(q.A):
            return square_root(bordered(q), lenient)
        edge = sp.csr_array(q.f[None] / 2)
        return square_root(sp.block_array([[q.A, edge.T], [edge, [[q.c]]]], format="csr"))
    R = square_root(q.A, lenient) if q.c >= 0 else None
    if R is None:
        return None
    return sp.block_diag([R, np.full((int(q.c > 0), 1), np.sqrt(q.c))], format="csr")


def as_cone(q: Quadratic) -> Matrix | None:
    """G such that q(x) <= 0 when G (x, 1) lies in a rotated cone, or None if q is not convex."""
    if (R := square_root(q.A)) is None:
        return None
    sides = np.zeros((2, q.f.size + 1))
    sides[0, -1], sides[1] = 0.5, -np.append(q.f, q.c)
    return sp.vstack([sp.csr_array(sides), sp.hstack([R, sp.csr_array((R.shape[0], 1))])], "csr")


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
