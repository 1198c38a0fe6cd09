"""Factorise a symmetric matrix if it is positive definite, or find a direction that shows not.

Dense matrices go to LAPACK's Cholesky and sparse ones to QDLDL. For a sparse matrix plus a
low-rank term, Haynsworth's inertia formula decides, and Woodbury's identity solves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import spsolve_triangular

from fracmodel.core.matrices import Array, LowRank, Matrix, dot, times, to_dense

# Up to this order, or above this share of non-zeros, the dense factorisation is the faster one.
_SMALL = 200
_DENSE_SHARE = 0.1
# A matrix whose smallest eigenvalue is below this, relative to its diagonal, may well be singular.
_SINGULAR = 1e-13
# Elimination without pivoting is trusted on an indefinite matrix while entries grow less than this.
_GROWTH = 1e6


@dataclass(frozen=True, eq=False)
class Factor:
    """Solves with a positive definite matrix; `lower` is its Cholesky factor, where dense."""

    solve: Callable[[Array], Array]
    lower: Array | None = None

    def is_regular(self, sizes: Array) -> bool:
        """Whether the matrix is definite by more than rounding, by a step of inverse iteration."""
        root = np.sqrt(sizes)
        right = root * np.cos(np.arange(sizes.size) ** 2.0)  # fixed, and without structure
        v = self.solve(right)
        return dot(v, right) > _SINGULAR * dot(v, sizes * v)


@dataclass(frozen=True, eq=False)
class Indefinite:
    """The matrix was not shown definite; d'Ad <= 0 along `direction`, if one was found."""

    direction: Array | None


def factorise(
    A: Matrix, shift: Array | None = None, overwrite: bool = False
) -> Factor | Indefinite:
    """Factorise `A + diag(shift)`. A dense A is destroyed if `overwrite`."""
    n = A.shape[0]
    shift = np.zeros(n) if shift is None else shift
    if isinstance(A, np.ndarray):
        return _dense(A if overwrite else A.copy(), shift)
    stored = A.rows.size / 5 + A.base.nnz if isinstance(A, LowRank) else A.nnz
    if n <= _SMALL or stored > _DENSE_SHARE * n * n:
        return _dense(to_dense(A), shift)
    base = _Sparse(A.base if isinstance(A, LowRank) else A, shift)
    if base.pivots is None:
        return Indefinite(None)
    if isinstance(A, LowRank):
        return _low_rank(A, shift, base)
    if (base.pivots > 0).all():
        return Factor(base.solve)
    return Indefinite(base.negative_directions(1)[:, 0])


def _dense(A: Array, shift: Array) -> Factor | Indefinite:
    A = A if A.flags.f_contiguous else A.T
    np.einsum("ii->i", A)[:] += shift
    L, failed_at = lapack.dpotrf(A, lower=1, clean=0, overwrite_a=1)
    if not failed_at:
        return Factor(lambda b: blas.dtrsv(L, blas.dtrsv(L, b, lower=1), lower=1, trans=1), L)
    k = failed_at - 1
    direction = np.zeros(len(L))
    direction[k] = 1.0
    if k:  # the leading block is factorised, and the upper triangle still holds the matrix
        direction[:k] = -lapack.dpotrs(L[:k, :k], L[:k, k], lower=1)[0]
    return Indefinite(direction if np.isfinite(direction).all() else None)


class _Sparse:
    """P'(A + diag(shift))P = LDL' without pivoting. `pivots` is D, or None after a breakdown."""

    def __init__(self, A: Matrix, shift: Array) -> None:
        self.diagonal = A.diagonal() + shift
        self.pivots: Array | None = self.diagonal
        self._solver = None
        if np.count_nonzero(A.data) > np.count_nonzero(A.diagonal()):
            upper = sp.triu(A, 1, format="csc") + sp.diags_array(self.diagonal, format="csc")
            try:
                self._solver = qdldl.Solver(upper, upper=True)
                self.pivots = self._solver.factors()[1]
            except (RuntimeError, ValueError):  # a zero pivot
                self.pivots = None
        if self.pivots is not None and not np.isfinite(self.pivots).all():
            self.pivots = None

    def solve(self, b: Array) -> Array:
        return np.asarray(b / self.diagonal if self._solver is None else self._solver.solve(b))

    def negative_directions(self, count: int) -> Array:
        """Columns that span a subspace on which the matrix is negative semidefinite."""
        assert self.pivots is not None
        chosen = np.flatnonzero(self.pivots <= 0)[:count]
        columns = np.zeros((self.pivots.size, chosen.size))
        columns[chosen, np.arange(chosen.size)] = 1.0
        if self._solver is not None and chosen.size:
            L, _, order = self._solver.factors()
            columns[order] = spsolve_triangular(L.T, columns, lower=False, unit_diagonal=True)
        return columns

    def is_stable(self) -> bool:
        """Whether the signs of the pivots can be believed."""
        assert self.pivots is not None
        if self._solver is None or (self.pivots > 0).all():
            return bool(self.pivots.all())
        L, pivots, order = self._solver.factors()
        grown = L.power(2) @ abs(pivots) + abs(pivots)
        return bool((grown <= _GROWTH * abs(self.diagonal[order])).all())


def _low_rank(A: LowRank, shift: Array, base: _Sparse) -> Factor | Indefinite:
    assert base.pivots is not None
    signs = np.where(A.weights < 0, -1.0, 1.0)
    rows = A.rows * np.sqrt(abs(A.weights))[:, None]
    negatives, positives = int((base.pivots <= 0).sum()), int((signs > 0).sum())
    if negatives > positives:  # too many for the update to lift: one stays orthogonal to it
        span = base.negative_directions(positives + 1)
        free = scipy.linalg.svd(times(rows[signs > 0], span))[2][-1] if positives else np.ones(1)
        return Indefinite(times(span, free))
    if not base.is_stable():
        return Indefinite(None)
    solved = np.array([base.solve(row) for row in rows]).reshape(rows.shape)
    capacitance = np.diag(signs) + times(rows, solved.T)
    balance = 1 / np.sqrt(np.maximum(abs(capacitance.diagonal()), 1.0))
    levels, axes = scipy.linalg.eigh(capacitance * np.outer(balance, balance))
    axes *= balance[:, None]
    if not levels.all() or negatives + (levels > 0).sum() != positives:
        span = scipy.linalg.qr(
            np.hstack([solved.T, base.negative_directions(negatives)]), mode="economic"
        )[0]
        projected = times(span.T, A @ span + shift[:, None] * span)
        return Indefinite(times(span, scipy.linalg.eigh(projected)[1][:, 0]))

    def solve(b: Array) -> Array:
        weights = times(axes, times(axes.T, times(solved, b)) / levels)
        return np.asarray(base.solve(b) - times(solved.T, weights))

    return Factor(solve)
