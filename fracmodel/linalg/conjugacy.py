"""Axes along which an ill-conditioned matrix is nearly diagonal."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from fracmodel.linalg.arrays import EPS, Array, times

# A pivot below this share of its diagonal entry has lost enough digits to be worth new axes.
_CANCELLED_PIVOT = 1e-2
# Each of Ruiz's sweeps halves the exponent of the imbalance.
_SWEEPS = 8


def modulus(A: Array) -> Array:
    """A with its negative eigenvalues negated, in the units in which its rows are alike."""
    used = np.flatnonzero(A.any(axis=0))
    block, units, whole = A[np.ix_(used, used)], np.ones(used.size), np.zeros_like(A)
    if np.count_nonzero(block) == np.count_nonzero(block.diagonal()):
        return np.asarray(abs(A))
    for _ in range(_SWEEPS):
        sizes = np.sqrt(abs(block).max(axis=0))
        block, units = block / sizes / sizes[:, None], units * sizes
    values, vectors = scipy.linalg.eigh(block)
    root = units[:, None] * vectors * np.sqrt(abs(values))
    whole[np.ix_(used, used)] = times(root, root.T)
    return whole


def balanced_diagonal(A: Array, sizes: Array) -> Array:
    """`sizes`, raised until no entry of A exceeds the geometric mean of its two.

    The diagonal of a semidefinite matrix stays as it is.
    """
    units = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    block = abs(A) / units / units[:, None]
    for _ in range(_SWEEPS):
        if (excess := np.sqrt(block.max(axis=0, initial=1.0))).max(initial=1.0) < 2:
            break
        block, units = block / excess / excess[:, None], units * excess
    return np.where(sizes > 0, units**2, 0.0)


def conjugate_axes(M: Array, pairs: Array | None) -> Array | None:
    """A T of modest condition with T'MT nearly diagonal, or None if the present axes will do.

    M is semidefinite. T is the inverse of its pivoted LDL' factor, so is triangular but for the
    order of its rows. If `pairs` makes every coordinate part of a complex number, T is complex.
    """
    if pairs is None or pairs.size < len(M):
        return _inverse_factor(M)
    re, im = pairs.T[:, :, None]
    T = _inverse_factor(M[re, re.T] + M[im, im.T] + 1j * (M[im, re.T] - M[re, im.T]))
    if T is None:
        return None
    real = np.empty_like(M)
    real[re, re.T] = real[im, im.T] = T.real
    real[im, re.T], real[re, im.T] = T.imag, -T.imag
    return real


def _inverse_factor(M: Array) -> Array | None:
    n, diagonal = len(M), M.diagonal().real
    (pstrf,) = scipy.linalg.get_lapack_funcs(("pstrf",), (M,))
    # The shift keeps M definite, so that no entry of the unit factor exceeds one.
    U, order, rank, _ = pstrf(M + np.diag(4 * n * EPS * diagonal), tol=0.0)
    order, pivots = order - 1, U.diagonal()[:rank].real
    if (pivots**2 > _CANCELLED_PIVOT * diagonal[order[:rank]]).all():
        return None
    unit, T = np.eye(n, dtype=M.dtype), np.empty_like(M)
    unit[:rank] = np.triu(U[:rank]) / pivots[:, None]
    T[np.ix_(order, order)] = scipy.linalg.solve_triangular(unit, np.eye(n), unit_diagonal=True)
    return T
