"""The linear equations of a quadratic program's Newton step, dense or as diagonal plus low rank.

They are [[H, E'], [E, -S]] over (x, t) and some multipliers, where H is a weighted sum of fixed
matrices over x, plus a `Gram`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from fracmodel.linalg.arrays import Array, times
from fracmodel.linalg.lines import Gram
from fracmodel.linalg.symmetric import Sparse, Symmetric

Solve = Callable[[Array], Array]

# Keeps the equations regular at a degenerate vertex. Refinement removes its effect elsewhere.
RIDGE = 1e-11
# Beyond this order, halving the arithmetic is worth some more calls.
_LARGE = 150


class Hessians(ABC):
    """Semidefinite matrices over x."""

    @abstractmethod
    def dot(self, k: int, x: Array) -> Array:
        """The product of one matrix with a vector."""

    @abstractmethod
    def solver(
        self, weights: list[float], gram: Gram, E: Array, S: Array, free: Array | None
    ) -> Solve:
        """Factorise the equations, for use until the next call.

        If only the `free` entries of x vary, then `gram` and E cover just those and t.
        """


class DenseHessians(Hessians):
    """Each of the `matrices` times its factor, in these `units`, and padded with zeros."""

    def __init__(self, matrices: Sequence[tuple[float, Symmetric]], units: Array) -> None:
        self.matrices, self._buffer = [], np.empty(0)
        for factor, A in matrices:
            M, own = np.zeros((units.size, units.size)), units[: A.order]
            corner = np.multiply(A.toarray(), factor * own, out=M[: A.order, : A.order])
            corner *= own[:, None]
            self.matrices.append(M)

    def dot(self, k: int, x: Array) -> Array:
        return times(self.matrices[k], x)

    def solver(
        self, weights: list[float], gram: Gram, E: Array, S: Array, free: Array | None
    ) -> Solve:
        K, n = self._blank(gram.last.size + len(E)), gram.diagonal.size
        used = [(weight, M) for weight, M in zip(weights, self.matrices, strict=True) if weight]
        for k, (weight, M) in enumerate(used):
            M = M if free is None else M.take(free, 0).take(free, 1)
            if k:
                K[:n, :n] += weight * M
            else:
                np.multiply(M, weight, out=K[:n, :n])
        if not used:
            K[:n, :n] = 0.0
        _set_border(K, gram.last, E, S)
        if gram.weights.size:
            K[: n + 1, : n + 1] += times(gram.U.T * gram.weights, gram.U)
        K.ravel()[:: len(K) + 1][:n] += gram.diagonal
        is_inner = free is None and n > _LARGE  # where every wall adds to the diagonal
        return (_by_cholesky(K, n) if is_inner else None) or _factorised(K, n + 1)

    def _blank(self, order: int) -> Array:
        """Touching fresh memory can take as long as the factorisation."""
        if self._buffer.size < order**2:
            self._buffer = np.empty(order**2)
        return self._buffer[: order**2].reshape(order, order)


class FactoredHessians(Hessians):
    """The same for matrices that are diagonal plus low rank outside a few `core` entries.

    The other entries are eliminated, in time and memory that are linear in their number. The
    `models` may only approximate the matrices, since products are taken with those themselves.
    """

    def __init__(
        self,
        matrices: Sequence[tuple[float, Symmetric]],
        units: Array,
        models: Sequence[Sparse],
        core: Array,
    ) -> None:
        self.matrices, self.units = matrices, units
        self.is_core = np.zeros(units.size, bool)
        self.is_core[core], self.core, self.parts = True, core, []
        for (factor, _), A in zip(matrices, models, strict=True):
            own, extra = units[: A.order], units.size - A.order
            diagonal = np.pad(factor * A.base.diagonal() * own**2, (0, extra)) * ~self.is_core
            block, held = np.zeros((core.size, core.size)), core[core < A.order]
            if held.size:
                entries = A.base[held][:, held].toarray()
                block[: held.size, : held.size] = factor * entries * own[held] * own[held, None]
            rows = np.pad(A.rows * own * np.sqrt(factor * A.weights)[:, None], ((0, 0), (0, extra)))
            self.parts.append((diagonal, block, rows))

    def dot(self, k: int, x: Array) -> Array:
        (factor, A), image = self.matrices[k], np.zeros(x.size)
        image[: A.order] = A.dot((self.units * x)[: A.order])
        return np.asarray(factor * self.units * image)

    def solver(
        self, weights: list[float], gram: Gram, E: Array, S: Array, free: Array | None
    ) -> Solve:
        n, chosen = gram.diagonal.size, slice(None) if free is None else free
        used = [(w, *part) for w, part in zip(weights, self.parts, strict=True) if w]
        is_core = self.is_core[chosen]
        core, extra = np.flatnonzero(is_core), len(gram.U) + sum(len(part[3]) for part in used)
        # Each row of a low-rank term gets a multiplier of its own, which has a 1 in S.
        F, start = np.zeros((1 + len(E) + extra, n + 1)), 1 + len(E) + len(gram.U)
        F[0], F[1 : 1 + len(E)] = gram.last, E
        F[1 + len(E) : start] = gram.U * np.sqrt(gram.weights)[:, None]
        diagonal, inner = gram.diagonal + RIDGE, np.zeros((core.size, core.size))
        places = self.core.searchsorted(core if free is None else free[core])
        for weight, own, block, rows in used:
            diagonal = diagonal + weight * own[chosen]
            inner += weight * block[places][:, places]
            F[start : (start := start + len(rows)), :n] = rows[:, chosen] * np.sqrt(weight)
        wide, kept = np.eye(len(F) - 1), np.append(core, n)
        wide[: len(S), : len(S)] = S
        K = np.zeros((kept.size + len(wide),) * 2)
        _set_border(K, gram.last[kept], F[1:, kept], wide)
        K[: core.size, : core.size] += inner + np.diag(diagonal[core] - RIDGE)
        roots = np.where(is_core, 0.0, diagonal**-0.5)
        V = F[:, :n] * roots
        K[core.size :, core.size :] -= times(V, V.T)
        small = _factorised(K, kept.size)

        def solve(b: Array) -> Array:
            scaled, rest = b[:n] * roots, np.concatenate([b[core], b[n:], np.zeros(extra)])
            rest[core.size :] -= times(V, scaled)
            rest = small(rest)
            x = roots * (scaled - times(V.T, rest[core.size :]))
            x[core] = rest[: core.size]
            return np.append(x, rest[core.size : rest.size - extra])

        return solve


def _set_border(K: Array, last: Array, E: Array, S: Array) -> None:
    """Fill in all but the block over x."""
    n = last.size
    K[n - 1, :n] = K[:n, n - 1] = last
    K[n:, :n], K[:n, n:], K[n:, n:] = E, E.T, -S


def _by_cholesky(K: Array, n: int) -> Solve | None:
    """Eliminate the block over x, if it is definite."""
    H = K[:n, :n].copy()
    H.ravel()[:: n + 1] += RIDGE
    L, failed = lapack.dpotrf(H.T, lower=1, clean=0, overwrite_a=1)
    if failed:
        return None
    V = blas.dtrsm(1.0, L, K[n:, :n].T, lower=1)
    small = _factorised(np.ascontiguousarray(K[n:, n:] - times(V.T, V)), 1)

    def solve(b: Array) -> Array:
        scaled = blas.dtrsv(L, b[:n], lower=1)
        rest = small(b[n:] - times(V.T, scaled))
        return np.append(blas.dtrsv(L, scaled - times(V, rest), lower=1, trans=1), rest)

    return solve


def _factorised(K: Array, primal: int) -> Solve:
    diagonal = K.ravel()[:: len(K) + 1]
    diagonal[:primal] += RIDGE
    diagonal[primal:] -= RIDGE
    LU, pivots, _ = lapack.dgetrf(K.T, overwrite_a=1)
    return lambda b: np.asarray(lapack.dgetrs(LU, pivots, b)[0])
