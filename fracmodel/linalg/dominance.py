"""Prove a sparse matrix positive definite without a factor, and solve by conjugate gradients.

Let M be H with its off-diagonal entries made negative. If v > 0, then H - diag(Mv / v) is
diagonally dominant once scaled by v, and so is semidefinite. Hence Mv > 0 proves H definite, and
bounds r'H^-1 r by the sum of r^2 v / Mv. Conjugate gradients find v, which exists for every
definite H with no positive entry off its diagonal: the Laplacians of grids and graphs, for example.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import blas

from fracmodel.linalg.arrays import EPS, Array, Matrix, dot, times
from fracmodel.linalg.clock import checkpoint
from fracmodel.linalg.definite import Factor, Indefinite

# The relative residuals of a solve, of one that enters only squared, and of a preconditioner.
_ACCURATE, _HALF_ACCURATE, _ROUGH = 1e-13, 1e-7, 3e-2
# Mv is aimed at the diagonal, and may miss each entry by this share.
_MISS = 0.9
# Rows that are dominant by this share of the diagonal need no scaling.
_CLEARLY = 1e-2
# A negative low-rank term must leave this share of the curvature, so that rounding cannot matter.
_LEFT = 1e-6
# A solve may take this many times the steps allowed for the proof.
_PATIENCE = 4
# Where dominance fails, negative curvature is sought for this long before a factorisation is asked.
_MOST_SEARCH_STEPS = 300
_STEPS_A_TEST = 4


@dataclass(frozen=True, eq=False)
class Dominant(Factor):
    """A matrix that is at least diag(`floor`), and has no factor."""

    floor: Array = field(kw_only=True)
    iterate: Callable[[Array, Array | None, float], Array] = field(kw_only=True)

    def precondition(self, b: Array) -> Array:
        return self.iterate(b, None, _ROUGH)

    def improve(self, b: Array, start: Array) -> Array:
        return self.iterate(b, start, _HALF_ACCURATE)

    def energy(self, b: Array, enough: float = 0.0) -> float:
        bound = dot(b, b / self.floor)
        return bound if bound <= enough else min(bound, super().energy(b))

    def condition(self, sizes: Array) -> float:
        return float((sizes / self.floor).max())


@dataclass(frozen=True, eq=False)
class _Operator:
    """`base + rows.T @ diag(weights) @ rows`, with a diagonal near one."""

    base: Matrix
    rows: Array
    weights: Array

    def __call__(self, v: Array) -> Array:
        image: Array = self.base @ v
        if self.weights.size:
            image += times(self.rows.T, self.weights * times(self.rows, v))
        return image


def by_dominance(
    A: Matrix,
    shift: Array,
    low_rank: tuple[Array, Array],
    steps: int,
    out_of_time: Callable[[], bool],
    factorise: Callable[[], Factor | Indefinite],
) -> Factor | Indefinite | None:
    """The verdict on `A + diag(shift)` plus the rows and weights of `low_rank`; None if unknown.

    A solve that conjugate gradients cannot finish calls `factorise`.
    """
    diagonal, (rows, weights) = A.diagonal() + shift, low_rank
    if not (diagonal > 0).all():
        axis = np.eye(1, diagonal.size, int(diagonal.argmin()))[0]
        return None if (weights > 0).any() else Indefinite(axis)
    units = diagonal**-0.5
    A = sp.csr_array(A + sp.diags_array(shift))
    H, floor = (
        _Operator(_scaled(A, units), rows * units, weights),
        _floor(A, units, steps, out_of_time),
    )
    if isinstance(floor, np.ndarray) and (weights < 0).any():
        floor = _lowered(H, floor, _PATIENCE * steps, out_of_time)
    if not isinstance(floor, np.ndarray):
        if floor is None or (start := floor.direction) is None:
            return None
        goal, most = _near(start, _HALF_ACCURATE), min(steps // 2, _MOST_SEARCH_STEPS)
        found = _iterate(H, start, goal, most, out_of_time)[1]
        if isinstance(found, Indefinite) and found.direction is not None:
            return Indefinite(units * found.direction)
        return None
    direct = cache(factorise)

    def solve(b: Array) -> Array:
        if direct.cache_info().currsize and isinstance(factor := direct(), Factor):
            return factor.solve(b)
        goal = _near(scaled_b := units * b, _ACCURATE)
        x, outcome = _iterate(H, scaled_b, goal, _PATIENCE * steps)
        if outcome is True or not isinstance(factor := direct(), Factor):
            return np.asarray(units * x)
        return factor.solve(b)

    def iterate(b: Array, start: Array | None, accuracy: float) -> Array:
        residual = b = units * b
        if start is not None:
            residual = b - H(start / units)
        step = units * _iterate(H, residual, _near(b, accuracy), 2 * steps)[0]
        return np.asarray(step if start is None else start + step)

    return Dominant(solve, floor=floor * diagonal, iterate=iterate)


def _scaled(A: Matrix, units: Array) -> Matrix:
    entries = A.data * np.repeat(units, np.diff(A.indptr)) * units[A.indices]
    return sp.csr_array((entries, A.indices, A.indptr), A.shape)


def _floor(
    A: Matrix, units: Array, steps: int, out_of_time: Callable[[], bool]
) -> Array | Indefinite | None:
    """Mv / v as shares of the diagonal, less its rounding; or else a direction in which M falls."""
    lengths = np.diff(A.indptr)
    on_diagonal = A.indices == np.repeat(np.arange(units.size), lengths)
    M = sp.csr_array((np.where(on_diagonal, A.data, -abs(A.data)), A.indices, A.indptr), A.shape)

    def proved(v: Array) -> Array | None:
        if not v.min() > 0:
            return None
        shares = (M @ v) / v * units**2
        shares -= (lengths + 4) * EPS  # a row that passes has terms below twice its diagonal's
        return np.asarray(shares) if shares.min() > 0 else None

    plain = proved(np.ones(units.size))
    if plain is not None and plain.min() > _CLEARLY:
        return plain
    scaled, ones = _scaled(M, units), np.ones(units.size)
    v, outcome = _iterate(scaled.dot, ones, lambda r: abs(r).max() <= _MISS, steps, out_of_time)
    if outcome is False:  # solves would be slower still
        return None
    found = [each for each in (plain, proved(units * v)) if each is not None]
    if found:
        return max(found, key=lambda shares: shares.min())
    return outcome if isinstance(outcome, Indefinite) else None


def _lowered(
    H: _Operator, floor: Array, steps: int, out_of_time: Callable[[], bool]
) -> Array | Indefinite | None:
    """The floor of H = B - N'N, from that of B: H >= (1 - s) B if N B^-1 N' <= s.

    For any Z, with R = N' - BZ, that matrix is NZ + Z'R + R'B^-1 R.
    """
    rising = H.weights > 0
    B = _Operator(H.base, H.rows[rising], H.weights[rising])
    N = H.rows[~rising] * np.sqrt(-H.weights[~rising, None])
    Z = np.array([_iterate(B, b, _near(b, _HALF_ACCURATE), steps, out_of_time)[0] for b in N])
    R = N - np.array([B(z) for z in Z])
    S = times(N, Z.T) + times(Z, R.T) + times(R / floor, R.T)
    values, vectors = scipy.linalg.eigh((S + S.T) / 2)
    terms = _Operator(abs(B.base), abs(B.rows), B.weights)
    left = 1 - values[-1] - EPS * floor.size**0.5 * sum(dot(z, terms(z)) for z in abs(Z))
    return left * floor if left > _LEFT else Indefinite(times(Z.T, vectors[:, -1]))


def _near(b: Array, accuracy: float) -> Callable[[Array], bool]:
    goal = accuracy**2 * dot(b, b)
    return lambda r: dot(r, r) <= goal


def _iterate(
    product: Callable[[Array], Array],
    b: Array,
    is_done: Callable[[Array], bool],
    steps: int,
    out_of_time: Callable[[], bool] = lambda: False,
) -> tuple[Array, Indefinite | bool]:
    """Conjugate gradients: the last iterate, and whether it is done or what stopped it."""
    x, residual, direction = np.zeros(b.size), b.copy(), b.copy()
    energy = length_sq = dot(b, b)
    for step in range(steps):
        if not energy or (step % _STEPS_A_TEST == 1 and is_done(residual)):
            return x, True
        if out_of_time():
            break
        checkpoint()
        curvature = dot(direction, image := product(direction))
        if not curvature > EPS * length_sq:  # negative, or rounding beside a unit diagonal
            return x, Indefinite(direction)
        blas.daxpy(direction, x, a=energy / curvature)
        blas.daxpy(image, residual, a=-energy / curvature)
        energy, before = dot(residual, residual), energy
        blas.daxpy(residual, blas.dscal(energy / before, direction))
        length_sq = energy + (energy / before) ** 2 * length_sq
    return x, False
