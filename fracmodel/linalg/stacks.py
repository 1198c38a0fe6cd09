"""Linear algebra on stacks of small dense matrices, whose first axis counts the members.

NumPy raises for a whole stack if one member fails. Here that member's answer is NaN instead, which
spreads through later steps and fails every final test.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import blas, lapack

from fracmodel.linalg.arrays import Array

# A stack is long if it has this many members for each row of one.
_LONG = 2
# Up to this order, all the eigenvectors cost less than a call from Python for one of them.
_FULL_EIGH_ORDER = 10


def cholesky(A: Array) -> Array:
    """The lower factors; NaN on the diagonal of a member that is not positive definite."""
    if len(A) <= _LONG * A.shape[1]:
        return _each(np.linalg.cholesky, A)
    # In a long stack some member usually fails, so all advance together, a column at a time.
    A, L = np.moveaxis(A, 0, -1), np.zeros((*A.shape[1:], len(A)))
    with np.errstate(all="ignore"):
        for j in range(len(A)):
            column = A[j:, j] - np.einsum("ijk,jk->ik", L[j:, :j], L[j, :j])
            L[j:, j] = column / np.sqrt(column[0])
    return np.moveaxis(L, -1, 0)


def is_definite(A: Array) -> Array:
    """Which matrices have a Cholesky factor, however many axes count them."""
    if len(flat := A.reshape(-1, *A.shape[-2:])) > _LONG:
        return np.asarray(np.isfinite(diagonal(cholesky(flat))).all(axis=1)).reshape(A.shape[:-2])
    found = [lapack.dpotrf(M.T, 1, 0) for M in flat]  # on the BLAS that a single solve uses
    passed = [not failed and math.isfinite(blas.dasum(L.diagonal())) for L, failed in found]
    return np.array(passed, bool).reshape(A.shape[:-2])


def solve(A: Array, B: Array) -> Array:
    """The solutions of AX = B."""
    return _each(np.linalg.solve, A, B)


def whitening(A: Array) -> Array:
    """A triangular W with W'AW = I, for positive definite A."""
    return _each(np.linalg.inv, cholesky(A).mT)


def eigh(A: Array) -> tuple[Array, Array]:
    """The eigenvalues, ascending, and the eigenvectors as columns."""
    finite = np.asarray(np.isfinite(A).all(axis=(1, 2)))
    try:
        values, vectors = np.linalg.eigh(
            A if finite.all() else np.where(finite[:, None, None], A, 0)
        )
    except np.linalg.LinAlgError:  # too rare to be worth finding the member
        return np.full(A.shape[:2], np.nan), np.full(A.shape, np.nan)
    values[~finite] = vectors[~finite] = np.nan
    return values, vectors


def least_eigenpair(A: Array, B: Array) -> tuple[Array, Array]:
    """The least eigenvalue of each pencil with a definite B, and its eigenvector."""
    if A.shape[1] <= _FULL_EIGH_ORDER and len(A) > _LONG:
        values, vectors = eigh(congruence(A, W := whitening(B)))
        return values[:, 0], times(W, vectors[:, :, 0])
    values, vectors = np.full(len(A), np.nan), np.full(A.shape[:2], np.nan)
    for i in np.flatnonzero(np.isfinite(A + B).all(axis=(1, 2))):
        value, vector, found, _, failed = lapack.dsygvx(A[i].T, B[i].T, range="I", il=1, iu=1)
        if found and not failed:
            values[i], vectors[i] = value[0], vector[:, 0]
    return values, vectors


def times(A: Array, v: Array) -> Array:
    """Each matrix times its vector."""
    return np.asarray((A @ v[..., None])[..., 0])


def congruence(A: Array, T: Array) -> Array:
    """T'AT."""
    return np.asarray(T.mT @ A @ T)


def diagonal(A: Array) -> Array:
    """The diagonals, as a view that can be written to."""
    return np.asarray(np.einsum("...ii->...i", A))


def _each(operation: Callable[..., Array], *stacks: Array) -> Array:
    """An operation whose answer is shaped like its last argument, member by member if any fails."""
    try:
        return operation(*stacks)
    except np.linalg.LinAlgError:
        answers = np.full(stacks[-1].shape, np.nan)
    for i, members in enumerate(
        zip(*stacks, strict=True) if answers.ndim > 2 and len(answers) > 1 else ()
    ):
        with suppress(np.linalg.LinAlgError):
            answers[i] = operation(*members)
    return answers
