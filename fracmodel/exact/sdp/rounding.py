"""Candidate points from a relaxation's matrix, as homogeneous columns (x, t)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh, svd

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.rank_one import equalise, factor
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic, bordered

# Eigenvalues below this share of the largest are taken for the solver's noise.
_NEGLIGIBLE = 1e-6
# Decompositions are exact for one or two quadratics, and only guesses for more than a few.
_DECOMPOSED = 4
# Each step of rank reduction solves for the square of this many numbers.
_LARGEST_RANK = 12
_SAMPLES = 40


def candidates(
    Z: Array, program: Program, forms: list[Quadratic], linear_rows: Array, rng: np.random.Generator
) -> Array:
    """Points to try, for Z and `linear_rows` over (x, t) and the quadratic constraints."""
    V = factor(Z, _NEGLIGIBLE)
    matrices = [bordered(q) for q in forms[:_DECOMPOSED]]
    found = [V, *(equalise(V, Q) for Q in matrices)]
    if len(forms) <= _DECOMPOSED and V.shape[1] <= _LARGEST_RANK:
        kept = [bordered(program.denominator), *matrices]
        found.append(reduce_rank(V, kept))
        if program.complex_pairs is not None and program.complex_pairs.size == program.size:
            found.append(_complex_reduction(V, kept, program.complex_pairs))
    found += [_on_a_row(V, row, Q) for row in linear_rows[1:_DECOMPOSED] for Q in matrices]
    found += [Z @ linear_rows.T, samples(Z, _SAMPLES, rng)]
    return np.hstack(found)


def samples(Z: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws with t = 1 from the normal distribution that has the moments Z."""
    mean = Z[:, -1] / max(Z[-1, -1], np.finfo(float).eps * np.trace(Z))
    V = factor(Z - np.outer(mean, Z[-1]), _NEGLIGIBLE)
    return np.asarray(
        Z[:, -1:] + np.sqrt(abs(Z[-1, -1])) * V @ rng.standard_normal((V.shape[1], count))
    )


def reduce_rank(V: Array, matrices: list[Array]) -> Array:
    """W of few columns, with W W^H equal to V V^H against each of the matrices (Pataki, 1998).

    For m matrices, a real W has r (r + 1) / 2 <= m for its rank r, and a complex one r^2 <= m.
    """
    while (rank := V.shape[1]) > 1:
        basis = _hermitian_basis(rank, np.iscomplexobj(V))
        if len(basis) <= len(matrices):
            break
        effects = np.einsum("kij,mji->mk", basis, [V.conj().T @ M @ V for M in matrices]).real
        effects /= abs(effects).max(axis=1, keepdims=True) + np.finfo(float).tiny
        values, vectors = eigh(np.tensordot(svd(effects)[2][-1], basis, 1))
        left = 1 - values / values[abs(values).argmax()]
        kept = np.arange(rank) != left.argmin()
        V = V @ vectors[:, kept] * np.sqrt(np.maximum(left[kept], 0.0))
    return V


def _hermitian_basis(order: int, is_complex: bool) -> Array:
    units = np.eye(order**2).reshape(order, order, order, order)
    mirrored = units.transpose(1, 0, 2, 3)
    real, imaginary = (
        (units + mirrored)[np.triu_indices(order)],
        (units - mirrored)[np.triu_indices(order, 1)],
    )
    return np.concatenate([real, 1j * imaginary]) if is_complex else np.asarray(real)


def _complex_reduction(V: Array, matrices: list[Array], pairs: Array) -> Array:
    """Rank reduction over (z, t) in complex numbers, which ends at rank one for three matrices."""
    join = np.zeros((len(pairs) + 1, len(V)), complex)
    places = np.arange(len(pairs))
    join[places, pairs[:, 0]], join[places, pairs[:, 1]], join[-1, -1] = 1, 1j, 1
    split = join / (abs(join) ** 2).sum(axis=1, keepdims=True)
    hermitian = []
    for M in matrices:
        H = split @ M @ split.conj().T
        H[:-1] *= 2  # each entry of z collects both of its real coordinates
        H[-1, :-1] *= 2
        hermitian.append(H)
    W = reduce_rank(join @ V, hermitian)
    return np.asarray((join.conj().T @ (W * np.exp(-1j * np.angle(W[-1])))).real)


def _on_a_row(V: Array, row: Array, Q: Array) -> Array:
    """The part of V V' that lies on the row's plane, decomposed for Q.

    With the column Z @ row, these hold an optimum of an ellipsoid with one linear cut.
    """
    weights = V.T @ row
    if not weights.any():
        return V
    return equalise(V @ svd(weights[None])[2][1:].T, Q)
