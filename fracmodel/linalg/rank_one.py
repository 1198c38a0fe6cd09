"""Rank-one decompositions of a semidefinite matrix that share its inner products equally.

A relaxation's solution Z = sum of w w' is of use only if some w is feasible by itself. Rotating a
pair of columns leaves the sum alone, and one rotation gives a column exactly its share of Q.Z
(Sturm and Zhang, 2003), so rank - 1 rotations give every column its share.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigh

from fracmodel.linalg.arrays import Array

# Eigenvalues this far below the largest are a conic solver's noise.
_NEGLIGIBLE = 1e-9


def factor(Z: Array, negligible: float = _NEGLIGIBLE) -> Array:
    """V with Z ~ V V^H, its columns orthogonal and the longest first."""
    values, vectors = eigh((Z + Z.conj().T) / 2)
    kept = np.flatnonzero(values > negligible * max(values[-1], 0.0))[::-1]
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))


def equalise(V: Array, Q: Array) -> Array:
    """W with W W^H = V V^H, whose columns all have the same w^H Q w."""
    rank = V.shape[1]
    excess = V.conj().T @ Q @ V
    excess = excess - np.eye(rank) * np.trace(excess).real / max(rank, 1)
    mixing = np.eye(rank, dtype=excess.dtype)
    pending = list(range(rank))
    while len(pending) > 1:
        pending.sort(key=lambda k: excess[k, k].real)
        pair = [pending[0], pending.pop()]
        (low, cross), (_, high) = excess[np.ix_(pair, pair)].real
        if not low < 0 < high:
            break
        turn = _rotation(low, cross, high)
        mixing[:, pair] = mixing[:, pair] @ turn
        excess[:, pair] = excess[:, pair] @ turn
        excess[pair] = turn.T @ excess[pair]
    return np.asarray(V @ mixing)


def _rotation(low: float, cross: float, high: float) -> Array:
    """The rotation whose second column is a zero of the form [[low, cross], [cross, high]]."""
    # The root (s, c) of low s^2 + 2 cross s c + high c^2, in the form free of cancellation.
    c = -(cross + math.copysign(math.hypot(cross, math.sqrt(-low) * math.sqrt(high)), cross))
    return np.asarray(np.array([[c, high], [-high, c]]) / math.hypot(c, high))
