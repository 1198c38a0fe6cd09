"""An oracle in rational arithmetic, to which every float is an exact number."""

from fractions import Fraction

import mpmath
import numpy as np


def rational(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


def solve(A, b):
    """Gauss-Jordan elimination, for a positive definite A."""
    M = np.column_stack([A, b])
    for k in range(len(b)):
        M[k] /= M[k, k]
        others = np.arange(len(b)) != k
        M[others] -= np.outer(M[others, k], M[k])
    return M[:, -1]


def misfit(F, b, x):
    residual = rational(F) @ x - rational(b)
    return residual @ residual


def least_squares(F, b):
    """The least |Fx - b|^2, and its x."""
    exact = rational(F)
    x = solve(exact.T @ exact, exact.T @ rational(b))
    return float(misfit(F, b, x)), x.astype(float)


def total_least_squares(F, b):
    """The least |Fx - b|^2 / (1 + |x|^2), and its x, from an eigenvector to 80 digits."""
    with mpmath.workdps(80):
        data = mpmath.matrix(np.column_stack([F, b]).tolist())
        values, vectors = mpmath.eigsy(data.T * data)
        n = F.shape[1]
        return float(values[0]), np.array([float(-vectors[i, 0] / vectors[n, 0]) for i in range(n)])
