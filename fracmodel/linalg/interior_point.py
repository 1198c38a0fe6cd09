"""A primal-dual interior-point method for one semidefinite matrix under few dense rows.

The direction is that of Helmberg, Rendl, Vanderbei and Wolkowicz (1996), with Mehrotra's corrector.
A step factorises a matrix with a row for each row of the program. A general conic solver has one
for each entry of the semidefinite matrix, which at order 40 takes fifty times as long.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fracmodel.linalg.arrays import Array

_MOST_STEPS, _TO_THE_BOUNDARY = 40, 0.97
# The gap at which rounding takes over, for data of length one.
_EXACT = 1e-10
# Inequalities are loosened by this much, so that a program whose rows meet has an interior.
_LOOSENING = 1e-11
# Keeps the equations regular where rows repeat each other, as a share of their diagonal.
_RIDGE = 1e-14
# A value below the target is wanted to this share of its distance from it, and from zero.
_CLEAR = 0.03
# A start that is smaller than the solution takes short steps, and a larger costs little.
_START = 10.0


class DenseProgram(NamedTuple):
    """Minimise <C, Z> + c @ t for a semidefinite Z and any t.

    Row i is <A[i], Z> + B[i] @ t. The first must be one, and is marked as an `equality`. The others
    are zero where marked, and otherwise not negative. C and c together should have length one, and
    so should each row.
    """

    C: Array
    c: Array
    A: Array
    B: Array
    equality: Array


class Iterate(NamedTuple):
    """A point, and multipliers y that make C - sum(y A) semidefinite. y[0] is the bound."""

    Z: Array
    t: Array
    y: Array
    steps: int


def minimise(program: DenseProgram, target: float = math.inf) -> Iterate:
    """The iterate with the best bound, once it is clear whether that can reach `target`."""
    C, c, A, B, equality = program
    (m, p), n, is_signed = B.shape, len(C), ~equality
    flat, count = A.reshape(m, n * n), n + int(is_signed.sum())
    b = np.where(equality, 0.0, -_LOOSENING)
    b[0] = 1.0
    Z = S = _START * np.eye(n)
    t, s, y = np.zeros(p), _START * is_signed, _START * is_signed
    K, rows = np.block([[np.zeros((m, m)), B], [B.T, -_RIDGE * np.eye(p)]]), np.arange(m)
    best, best_bound = (Z, t, y), -math.inf
    for step in range(_MOST_STEPS):  # noqa: B007
        primal = b + s - flat @ Z.ravel() - B @ t
        dual, free = C - (y @ flat).reshape(n, n) - S, c - y @ B
        gap = float(np.vdot(Z, S) + s @ y)
        error = (n * np.linalg.norm(dual) + abs(free).sum()) * max(Z.trace() / n, 1.0)
        if (bound := y[0] - error) > best_bound:
            best, best_bound = (Z, t, y), bound
        doubt = gap + error + abs(primal) @ abs(y)
        is_clear = doubt < _CLEAR * min(target - y[0], abs(y[0]))
        if bound > target or is_clear or not gap > _EXACT * (1 + abs(y[0])):
            best = (Z, t, y) if is_clear else best
            break
        roots = _inverse_root(Z), _inverse_root(S)
        if roots[0] is None or roots[1] is None:
            break
        inverse, reciprocal = roots[1].T @ roots[1], is_signed / np.where(is_signed, y, 1.0)
        K[:m, :m] = flat @ (Z @ (A.reshape(m * n, n) @ inverse).reshape(A.shape)).reshape(m, -1).T
        K[rows, rows] = K[rows, rows] * (1 + _RIDGE) + s * reciprocal
        factors, pivots, is_singular = lapack.dgetrf(K)
        if is_singular:
            break
        base = -Z - Z @ dual @ inverse
        pull, push = base, -s
        for is_corrector in (False, True):
            right = np.concatenate([primal - flat @ pull.ravel() + push, free])
            solved = lapack.dgetrs(factors, pivots, right)[0]
            dy, dt = solved[:m], solved[m:]
            spent = (dy @ flat).reshape(n, n)
            dS, dZ, ds = dual - spent, pull + Z @ spent @ inverse, push - s * reciprocal * dy
            dZ = (dZ + dZ.T) / 2
            alpha = _step_length(roots[0], dZ, ds[is_signed] / s[is_signed])
            beta = _step_length(roots[1], dS, dy * reciprocal)
            if not is_corrector:
                left = np.vdot(Z + alpha * dZ, S + beta * dS) + (s + alpha * ds) @ (y + beta * dy)
                mu = gap / count * min(left / gap, 1.0) ** 2
                pull = base + (mu * np.eye(n) - dZ @ dS) @ inverse
                push = (mu - ds * dy) * reciprocal - s
        Z, t, s = Z + alpha * dZ, t + alpha * dt, s + alpha * ds
        S, y = S + beta * dS, y + beta * dy
    return Iterate(*best, step)


def _inverse_root(M: Array) -> Array | None:
    """The inverse of M's Cholesky factor, or None if M is not definite."""
    root, failed = lapack.dpotrf(M, lower=1)
    return None if failed else np.asarray(lapack.dtrtri(root, lower=1)[0])


def _step_length(inverse_root: Array, change: Array, rates: Array) -> float:
    """How far a matrix may go along a change, and some positive numbers at these relative rates."""
    values = lapack.dsyev(inverse_root @ change @ inverse_root.T, compute_v=0)[0]
    return float(_TO_THE_BOUNDARY / max(-values[0], -rates.min(initial=0.0), _TO_THE_BOUNDARY))
