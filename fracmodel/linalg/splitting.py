"""Douglas-Rachford splitting for one semidefinite matrix under many sparse rows.

Minimise c @ m, where m packs a semidefinite matrix whose last entry is one, and each row of A @ m
is zero, or is not negative. Only a working set of the rows is factorised. A general first-order
solver takes ten times the steps, as it rescales data that are already in their natural units.
"""

from __future__ import annotations

import math

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import pack, unpack

_OVER_RELAXATION = 1.7
# Keeps the equations regular where equalities repeat each other.
_RIDGE = 1e-8
# The penalty moves by this power of the imbalance of the residuals, and at most by this factor.
_DAMPING, _LARGEST_MOVE = 0.25, 2.0
# The most rows that join the working set at once, for each row of the matrix.
_NEW_ROWS = 15


class Splitting:
    """An iterate: the matrix `m`, multipliers `y`, their `value`, and a relative `error`.

    The rows of A must have length one. Those marked `kept` never leave the working set.
    """

    def __init__(self, c: Array, A: Matrix, equality: Array, kept: Array, m: Array, y: Array):
        self._A, self._equality, self._kept = A, equality, kept | equality
        self.c, self.m, self.y, self.value, self.error = c, m, y, float(c @ m), math.inf
        order = math.isqrt(2 * c.size)
        self._weights, self._scales = unpack(np.ones(c.size)), pack(np.ones((order, order)))
        self._places = np.rint(unpack(np.arange(c.size, dtype=float)) / self._weights).astype(int)
        self._upper = np.ravel_multi_index(np.triu_indices(order), (order, order))
        self._dual = self._project(self.slack()) if y.any() else np.zeros(c.size)
        size = np.linalg.norm(np.append(self.slack(), y))
        self._penalty = float(size / np.linalg.norm(m)) or 1.0
        self._used = np.zeros(0, int)
        self._factor: qdldl.Solver = None
        self._s = np.maximum(A @ m, 0.0) * ~equality
        self._choose_rows(0.0)

    def slack(self) -> Array:
        """The packed matrix that proves `value`, if it is semidefinite."""
        slack = np.asarray(self.c - self._A.T @ self.y)
        slack[-1] -= self.value
        return slack

    def advance(self, steps: int) -> None:
        """Take some steps, and then adjust the penalty and the working set. `c` may change."""
        used, penalty, size = self._used, self._penalty, self.c.size
        is_free, pull = ~self._equality[used], self.c / penalty
        q, r = self.m - self._dual / penalty, (self._s[used] - self.y[used] / penalty) * is_free
        right = np.ones(size + used.size + 1)
        for _ in range(steps):
            m = self._project(q)
            right[:size], right[size:-1] = 2 * m - q - pull, abs(r)
            solved = self._factor.solve(right)
            u = solved[size:-1]
            q += _OVER_RELAXATION * (solved[:size] - m)
            r += _OVER_RELAXATION * (u - np.minimum(r, 0.0)) * is_free
        self.m, self._s[used] = self._project(q), np.maximum(r, 0.0)
        self._dual, self.value = penalty * (self.m - q), -penalty * float(solved[-1])
        self.y = np.zeros(self.y.size)
        self.y[used] = penalty * np.where(is_free, np.maximum(-r, 0.0), -u)
        values = self._A @ self.m
        missed = float(np.linalg.norm(np.append((values - self._s)[used], self.m[-1] - 1)))
        primal = missed / (np.linalg.norm(self.m) or 1.0)
        dual = np.linalg.norm(self.slack() - self._dual) / (np.linalg.norm(self._dual) or 1.0)
        self.error = float(max(primal, dual))
        if primal > 0 and dual > 0:
            move = (primal / dual) ** _DAMPING
            self._penalty *= float(np.clip(move, 1 / _LARGEST_MOVE, _LARGEST_MOVE))
        if self._choose_rows(missed):
            self.error = max(self.error, float(-values.min() / np.linalg.norm(self.m)))

    def _choose_rows(self, missed: float) -> bool:
        """Once the other rows are broken by more than these are, swap them for idle ones."""
        values, size = self._A @ self.m, self.c.size
        outside = np.minimum(values, 0.0)
        outside[self._used] = 0.0
        if self._factor is not None and np.linalg.norm(outside) <= missed:
            return False
        wanted = self._kept | (self.y > 0)
        worst = np.argsort(outside, kind="stable")[: _NEW_ROWS * len(self._weights)]
        wanted[worst[outside[worst] < 0]] = True
        wanted[self._used] |= values[self._used] < abs(outside).max(initial=0.0)
        self._s[outside < 0] = 0.0
        self._used = used = np.flatnonzero(wanted)
        A = sp.vstack([self._A[used], sp.eye_array(1, size, k=size - 1)], format="coo")
        ridge = np.append(np.where(self._equality[used], _RIDGE, 1.0), _RIDGE)
        diagonal = np.arange(size + ridge.size)
        places = np.append(diagonal, A.col), np.append(diagonal, size + A.row)
        K = sp.csc_matrix((np.concatenate([np.ones(size), -ridge, A.data]), places))
        self._factor = qdldl.Solver(K, upper=True)
        return True

    def _project(self, packed: Array) -> Array:
        values, vectors, _ = lapack.dsyevd(packed[self._places] * self._weights, overwrite_a=1)
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        return np.asarray((root @ root.T).ravel()[self._upper] * self._scales)
