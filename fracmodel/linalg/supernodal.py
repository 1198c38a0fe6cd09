"""CHOLMOD's supernodal Cholesky factorisation, through CVXOPT. Both are optional, being GPL."""

from __future__ import annotations

import importlib.util
import threading
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.fill import by_pattern

# CVXOPT's numbers for the systems that a factor solves.
_WHOLE, _LOWER, _UPPER, _PERMUTE, _UNPERMUTE = 0, 4, 5, 7, 8
# LL', which fails unless the matrix is definite, in exactly the order given. Options are global.
_OPTIONS, _LOCK = {"supernodal": 2, "nmethods": 1, "postorder": False}, threading.Lock()


@cache
def is_installed() -> bool:
    """Whether the `supernodal` extra is present."""
    return importlib.util.find_spec("cvxopt") is not None


class Supernodal:
    """P'HP = LDL' for a positive definite H, with the methods of `definite.Simplicial`.

    It raises `ArithmeticError`, with its place in `order`, at a pivot that is not positive.
    """

    def __init__(self, H: Matrix, order: Array) -> None:
        from cvxopt import cholmod, matrix

        self._matrix, self.diagonal, given = H, H.diagonal(), _lower_triangle(H)
        with _LOCK:
            users, cholmod.options = cholmod.options, _OPTIONS
            try:
                self._factor = cholmod.symbolic(given, p=matrix(order.astype(np.int64)))
                cholmod.numeric(given, self._factor)
            finally:
                cholmod.options = users
        self._root = np.array(cholmod.diag(self._factor))
        self.pivots: Array | None = self._root[:, 0] ** 2

    def is_stable(self) -> bool:
        return True

    def negative_axes(self, count: int) -> Array:
        return np.zeros((self.diagonal.size, 0))

    def solve(self, b: Array) -> Array:
        return self._through(b, _WHOLE)[:, 0]

    def forward(self, B: Array) -> Array:
        """L^-1 P'B."""
        return np.asarray(self._root * self._through(B, _PERMUTE, _LOWER))

    def backward(self, Y: Array) -> Array:
        """P L^-T Y."""
        return self._through(self._root * Y, _UPPER, _UNPERMUTE)

    def multiply(self, Y: Array) -> Array:
        """PLY. CVXOPT gives L only by destroying the factor."""
        return np.asarray(self._matrix @ self.backward(Y / self._root**2))

    def _through(self, B: Array, *systems: int) -> Array:
        from cvxopt import cholmod, matrix

        X: Any = matrix(np.asfortranarray(B, float))
        for system in systems:
            cholmod.solve(self._factor, X, sys=system)
        return np.array(X)


def factorise(H: Matrix) -> Supernodal | Array | None:
    """The factor of a CSR array, or else a direction with d'Hd <= 0 if one is found."""
    from cvxopt import amd

    order = by_pattern("order", H, lambda: np.array(amd.order(_lower_triangle(H)))[:, 0])
    try:
        return Supernodal(H, order)
    except ArithmeticError as error:
        leading, failed = order[: error.args[0]], order[error.args[0]]
    direction: Array = np.eye(1, order.size, failed)[0]
    if leading.size:
        try:
            block = Supernodal(H[leading][:, leading], np.arange(leading.size))
        except ArithmeticError:
            return None
        direction[leading] = -block.solve((H @ direction)[leading])
    return direction


def _lower_triangle(H: Matrix) -> Any:
    from cvxopt import matrix, spmatrix

    lower = sp.triu(H, format="coo").T
    indices = (matrix(side.astype(np.int64)) for side in (lower.row, lower.col))
    return spmatrix(matrix(lower.data), *indices, H.shape)
