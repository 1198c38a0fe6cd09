"""Matrices that would be semidefinite but for single precision, or the digits that a file kept."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh

from fracmodel.linalg.arrays import EPS, Array, Matrix, times

# A covariance computed in single precision is off by a few roundings of its correlations.
_SINGLE = 8 * float(np.finfo(np.float32).eps)
# Nine digits tell any two single-precision numbers apart, so a file with no more may hold those.
_SINGLE_DIGITS = 9
_MOST_DIGITS = 13
# Short numbers such as 1 and 2 may be exact, so a correlation has two decimals at least.
_COARSEST = 5e-3
# The norm of independent errors, each uniform within +-u, is near 1.16 times a row's norm of u.
_INDEPENDENT = 1.5


def is_hermitian(A: Matrix) -> bool:
    """Whether A is a dense, finite matrix of order two or more, Hermitian to single precision."""
    if not (isinstance(A, np.ndarray) and A.ndim == 2 and len(A) == A.shape[1] > 1):
        return False
    return bool(np.isfinite(A).all() and abs(A - A.conj().T).max() <= _SINGLE * abs(A).max())


def made_semidefinite(A: Matrix) -> Array | None:
    """A with its negative eigenvalues set to zero, if it has any and rounding accounts for them.

    The eigenvalues are those of the correlations, so that the units of a variable do not matter.
    """
    if not is_hermitian(A) or (A.diagonal().real < 0).any():
        return None
    if A[:2, :2].any() and not _errors(A[:2, :2]).any():  # spares data with every digit a search
        return None
    used = np.ix_(*[A.any(axis=0)] * 2)
    errors = _errors(A[used])
    if not errors.any():
        return None
    units = np.sqrt(np.maximum(A[used].diagonal().real, errors.diagonal()))
    if not units.all():
        return None
    scale = np.outer(units, units)
    C, errors = (A + A.conj().T)[used] / (2 * scale), np.minimum(errors / scale, _COARSEST)
    allowed = min(errors.sum(axis=1).max(), _INDEPENDENT * np.linalg.norm(errors, axis=1).max())
    values, vectors = eigh(C)
    if not -allowed <= values[0] < -len(C) * EPS:
        return None
    root = vectors[:, values > 0] * np.sqrt(values[values > 0]) * units[:, None]
    repaired = np.zeros_like(A)
    repaired[used] = times(root, root.conj().T)
    return np.asarray((repaired + repaired.conj().T) / 2)


def _errors(A: Array) -> Array:
    """How far rounding may have moved each entry, judged by the digits that all of them have."""
    numbers = abs(np.append(A.real, A.imag))
    if not (numbers := numbers[numbers > 0]).size:
        return np.zeros(A.shape)
    with np.errstate(all="ignore"):
        decades, errors = 10 ** np.floor(np.log10(numbers)), np.zeros(A.shape)
        digits = _digits(numbers / decades)
        if digits is not None:
            errors = np.maximum(errors, 10 ** np.floor(np.log10(abs(A))) * 5 / 10**digits)
        if (places := _digits(numbers / decades.max())) is not None:  # a fixed number of decimals
            errors = np.maximum(errors, decades.max() * 5 / 10**places)
        is_single = (numbers.astype(np.float32) == numbers).all()
    if is_single or (digits is not None and digits <= _SINGLE_DIGITS):
        roots = np.sqrt(abs(A.diagonal()))
        errors = np.maximum(errors, _SINGLE * np.outer(roots, roots))
    return errors


def _digits(numbers: Array) -> int | None:
    """The fewest digits, from the units on, that write all these numbers below ten."""
    for digits in range(1, _MOST_DIGITS + 1):
        shifted = numbers * 10.0 ** (digits - 1)
        if (abs(shifted - np.rint(shifted)) <= 4 * EPS * shifted).all():
            return digits
    return None
