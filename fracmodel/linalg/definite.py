"""Factorise a symmetric matrix if it is positive definite, or find a direction that shows not.

Dense matrices go to LAPACK's Cholesky and sparse ones to QDLDL or CHOLMOD. A sparse matrix plus a
low-rank term needs one of each.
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

from fracmodel.linalg.arrays import Array, Matrix, dot, scatter, times
from fracmodel.linalg.clock import uninterruptible
from fracmodel.linalg.supernodal import Supernodal

# A matrix whose condition number is above this, with a unit diagonal, may well be singular.
MAX_CONDITION = 1e13
# Elimination without pivoting is trusted on an indefinite matrix while entries grow less than this.
_GROWTH = 1e6


@dataclass(frozen=True, eq=False)
class Factor:
    """Solves with a positive definite matrix; `lower` is its Cholesky factor, where dense."""

    solve: Callable[[Array], Array]
    lower: Array | None = None

    def precondition(self, b: Array) -> Array:
        """Roughly `solve(b)`."""
        return self.solve(b)

    def improve(self, b: Array, start: Array) -> Array:
        """`solve(b)` to half of the digits or more, given a `start` near it."""
        return self.solve(b)

    def energy(self, b: Array, enough: float = 0.0) -> float:
        """b'A^-1 b, or a bound above it that is quicker to find and at most `enough`."""
        if self.lower is not None:
            return dot(half := blas.dtrsv(self.lower, b, lower=1), half)
        return abs(dot(b, self.solve(b)))

    def condition(self, sizes: Array) -> float:
        """The condition number beside a diagonal of these sizes, by a step of inverse iteration."""
        right = np.sqrt(sizes) * scatter(sizes.size)
        v = self.solve(right)
        return dot(v, sizes * v) / curvature if (curvature := dot(v, right)) > 0 else np.inf

    def is_regular(self, sizes: Array) -> bool:
        """Whether the matrix is definite by more than rounding."""
        return self.condition(sizes) < MAX_CONDITION


@dataclass(frozen=True, eq=False)
class Indefinite:
    """The matrix was not shown definite; d'Ad <= 0 along `direction`, if one was found."""

    direction: Array | None


def factorise_sparse(
    base: Simplicial | Supernodal, A: Matrix, shift: Array, rows: Array, weights: Array
) -> Factor | Indefinite:
    """Factorise `A + rows.T @ diag(weights) @ rows + diag(shift)`, given A's part as `base`."""
    if base.pivots is None:
        return Indefinite(None)
    if weights.size:
        return _low_rank(A, shift, base, rows, weights)
    if (base.pivots > 0).all():
        return Factor(base.solve)
    return Indefinite(base.backward(base.negative_axes(1))[:, 0])


def factorise_dense(A: Array, shift: Array) -> Factor | Indefinite:
    """Factorise `A + diag(shift)`, destroying A."""
    A = A if A.flags.f_contiguous else A.T
    np.einsum("ii->i", A)[:] += shift
    L, failed_at = uninterruptible(
        ("Cholesky", len(A)), lambda: lapack.dpotrf(A, lower=1, clean=0, overwrite_a=1)
    )
    factor = Factor(lambda b: blas.dtrsv(L, blas.dtrsv(L, b, lower=1), lower=1, trans=1), L)
    if not failed_at:
        return factor
    # The leading block is factorised, and the upper triangle still holds the matrix. With the
    # identity in the other rows, the block is solved where it lies.
    k = failed_at - 1
    L[k:] = 0.0
    np.einsum("ii->i", L)[k:] = 1.0
    direction = factor.solve(np.append(-L[:k, k], np.eye(1, len(L) - k)))
    return Indefinite(direction if np.isfinite(direction).all() else None)


class Simplicial:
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

    def negative_axes(self, count: int) -> Array:
        """Unit columns at the first `count` pivots that are not positive."""
        assert self.pivots is not None
        chosen = np.flatnonzero(self.pivots <= 0)[:count]
        columns = np.zeros((self.pivots.size, chosen.size))
        columns[chosen, np.arange(chosen.size)] = 1.0
        return columns

    def forward(self, B: Array) -> Array:
        """L^-1 P'B."""
        if self._solver is None:
            return B
        L, _, order = self._solver.factors()
        return np.asarray(spsolve_triangular(_with_unit_diagonal(L), B[order], lower=True))

    def backward(self, Y: Array) -> Array:
        """P L^-T Y."""
        if self._solver is None:
            return Y
        L, _, order = self._solver.factors()
        X = np.empty_like(Y)
        X[order] = spsolve_triangular(_with_unit_diagonal(L.T), Y, lower=False)
        return X

    def multiply(self, Y: Array) -> Array:
        """PLY."""
        if self._solver is None:
            return Y
        L, _, order = self._solver.factors()
        X = np.empty_like(Y)
        X[order] = Y + L @ Y
        return X

    def is_stable(self) -> bool:
        """Whether the signs of the pivots can be believed."""
        assert self.pivots is not None
        if self._solver is None or (self.pivots > 0).all():
            return bool(self.pivots.all())
        L, pivots, order = self._solver.factors()
        grown = L.power(2) @ abs(pivots) + abs(pivots)
        return bool((grown <= _GROWTH * abs(self.diagonal[order])).all())


def _with_unit_diagonal(strict: Matrix) -> Matrix:
    """SciPy 1.13 takes the last entry of each row for the diagonal, even with `unit_diagonal`."""
    return sp.csr_matrix(strict + sp.eye_array(strict.shape[0]))


def _low_rank(
    A: Matrix, shift: Array, base: Simplicial | Supernodal, rows: Array, weights: Array
) -> Factor | Indefinite:
    """Whitened by the base, the matrix is the identity outside a small subspace, found by QR.

    Woodbury's formula is simpler, but loses every digit where the base is nearly singular.
    """
    assert base.pivots is not None
    rising = rows[weights > 0]
    negative = base.negative_axes(len(rising) + 1)
    if negative.shape[1] > len(rising):  # too many for the update to lift: one stays clear of it
        span = base.backward(negative)
        free = scipy.linalg.svd(times(rising, span))[2][-1] if len(rising) else np.ones(1)
        return Indefinite(times(span, free))
    if not base.is_stable():
        return Indefinite(None)
    root = np.sqrt(abs(base.pivots))[:, None]
    W = np.hstack([base.forward(rows.T) * np.sqrt(abs(weights)) / root, negative])
    signs = np.concatenate([np.sign(weights), np.full(negative.shape[1], -2.0)])
    order = np.argsort(-abs(W).max(axis=1))  # so that small rows keep their digits
    Q, R, columns = scipy.linalg.qr(W[order], mode="economic", pivoting=True)
    Q[order] = Q.copy()
    core = factorise_dense(times(R * signs[columns], R.T), np.ones(len(R)))
    axes, flipped = np.hsplit(base.backward(np.hstack([Q, negative]) / root), [len(R)])
    if isinstance(core, Indefinite):
        return Indefinite(None if core.direction is None else times(axes, core.direction))
    duals, axes = base.multiply(Q * root), np.ascontiguousarray(axes)

    def solve(b: Array) -> Array:
        inside = times(axes.T, b)
        outside = base.solve(b) + 2 * times(flipped, times(flipped.T, b)) - times(axes, inside)
        return np.asarray(outside + times(axes, core.solve(inside) - times(duals.T, outside)))

    def refined(b: Array) -> Array:
        x = solve(b)
        return x + solve(b - A @ x - times(rows.T, weights * times(rows, x)) - shift * x)

    cancels = (abs(base.pivots) * _GROWTH < abs(base.diagonal).max()).any()
    return Factor(refined if cancels else solve)
