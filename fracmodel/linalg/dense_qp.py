"""A dense quadratic program over a polyhedral cone, solved to rounding.

Minimise z'Qz / 2 with g'z = 1, where each row of Cz is at most zero, or is zero. The last entry of
z, t, homogenises the others. Mehrotra's predictor-corrector steps find nearly which rows are
active, and primal-dual active-set steps finish. Rows that bound one entry by a multiple of t cost
nothing in either. The data must be scaled to sizes of about one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fracmodel.linalg.arrays import EPS, Array, times

_INTERIOR_STEPS, _ACTIVE_SET_STEPS, _REFINEMENTS = 50, 5, 3
# The active set is first guessed at this relative gap, and again each time it shrinks this much.
_GUESS = 1e-2
_TO_BOUNDARY = 0.995
# Keeps the equations regular at a degenerate vertex. Refinement removes its effect elsewhere.
_RIDGE = 1e-11
# A slack or a multiplier this small beside the largest entries is rounding.
_ZERO = 64 * EPS
# Multipliers this large are on their way to a proof that there is no solution.
_DIVERGED = 1e12


class Iterate(NamedTuple):
    """Qz + C'y = level * g, nearly, and the rows thought `active`."""

    z: Array
    y: Array
    level: float
    active: Array


class DenseQP:
    """The program, with its rows sorted into bounds, other inequalities, and equalities."""

    def __init__(self, Q: Array, g: Array, C: Array, equality: Array) -> None:
        self.Q, self.g, self.C, self.equality = Q, g, C, equality
        present = C[:, :-1] != 0
        self.is_bound = (present.sum(axis=1) == 1) & ~equality
        self.variable = present.argmax(axis=1)
        self.slope = C[np.arange(len(C)), self.variable]

    def guesses(self, stop: Callable[[], bool]) -> Iterator[Iterate]:
        """Ever better iterates of an interior-point method, until it fails or is stopped."""
        rows, size = _Inequalities(self), self.g.size
        E = np.vstack([-self.g, self.C[self.equality]])
        target = np.zeros(len(E))
        target[0] = -1.0
        start = _saddle(rows.gram(np.ones(rows.count)) + self.Q, E)(np.append(0 * self.g, target))
        z, u = start[:size], start[size:]
        s = -rows.times(z)
        s = np.maximum(s, 0.0) + max(abs(s).mean(), _RIDGE)
        y, wanted = s.copy(), _GUESS
        for _ in range(_INTERIOR_STEPS):
            Qz, gap = times(self.Q, z), s @ y
            dual, primal = Qz + rows.transposed(y) + u @ E, rows.times(z) + s
            if stop() or not y.max() < _DIVERGED or wanted < EPS:
                return
            if gap <= wanted * abs(z * Qz).sum() and abs(primal).max() <= wanted * abs(z).max():
                wanted *= _GUESS
                yield self._iterate(rows, z, u, y, y / y.max() > s / s.max())
            solve = _saddle(rows.gram(y / s) + self.Q, E)
            centring, off = -s * y, target - E @ z
            for is_predictor in (True, False):
                pull = (centring + y * primal) / s
                step = solve(np.append(-dual - rows.transposed(pull), off))
                ds = -primal - rows.times(step[:size])
                dy = (centring - y * ds) / s
                length = 1 / max(-(ds / s).min(), -(dy / y).min(), _TO_BOUNDARY)
                length *= _TO_BOUNDARY
                if is_predictor:
                    left = (s + length * ds) @ (y + length * dy) / gap
                    centring = centring - ds * dy + left**3 * gap / s.size
            z, u = z + length * step[:size], u + length * step[size:]
            s, y = s + length * ds, y + length * dy

    def finish(self, guess: Iterate) -> Iterate | None:
        """The optimum, if a few changes to the active set lead to it."""
        for _ in range(_ACTIVE_SET_STEPS):
            z, y, level, active = self._on_face(guess)
            violated = times(self.C, z) > _ZERO * abs(z).max()
            pulling = ~self.equality & (y < -_ZERO * abs(y).max(initial=0.0))
            y = np.where(self.equality, y, np.maximum(y, 0.0))
            guess = Iterate(z, y, level, (active & ~pulling) | violated)
            if not (violated.any() or pulling.any()):
                return guess
        return None

    def _iterate(self, rows: _Inequalities, z: Array, u: Array, y: Array, tight: Array) -> Iterate:
        whole, active = np.zeros(len(self.C)), self.equality.copy()
        whole[rows.places], whole[self.equality], active[rows.places] = y[:-1], u[1:], tight[:-1]
        return Iterate(z, whole, u[0], active)

    def _on_face(self, guess: Iterate) -> Iterate:
        """The solution next to the guess with its active rows as equalities, one bound an entry."""
        bounds = np.flatnonzero(guess.active & self.is_bound)
        bounds = bounds[np.unique(self.variable[bounds], return_index=True)[1]]
        held, fixed = np.flatnonzero(guess.active & ~self.is_bound), self.variable[bounds]
        free = np.delete(np.arange(self.g.size), fixed)
        # The fixed entries move with t, along this vector.
        along = np.zeros(self.g.size)
        along[fixed], along[-1] = -self.C[bounds, -1] / self.slope[bounds], 1.0
        E, image = np.vstack([-self.g, self.C[held]]), times(self.Q, along)
        H, F = self.Q[free][:, free], E[:, free]
        H[-1], H[:, -1], H[-1, -1], F[:, -1] = image[free], image[free], image @ along, E @ along
        solve, z, u = _saddle(H, F), guess.z.copy(), np.append(guess.level, guess.y[held])
        for step in range(_REFINEMENTS + 1):
            z[fixed] = along[fixed] * z[-1]
            force = times(self.Q, z) + u @ E
            if step < _REFINEMENTS:
                residual = np.concatenate([force[free], E @ z])
                residual[free.size - 1] = force @ along
                residual[free.size] += 1.0
                change = solve(residual)
                z[free] -= change[: free.size]
                u -= change[free.size :]
        y, active = np.zeros(len(self.C)), np.zeros(len(self.C), bool)
        y[held], y[bounds] = u[1:], -force[fixed] / self.slope[bounds]
        active[held] = active[bounds] = True
        return Iterate(z, y, u[0], active)


class _Inequalities:
    """The bounds, then the other inequalities, then t >= 0, as one matrix."""

    def __init__(self, qp: DenseQP) -> None:
        bounds, others = np.flatnonzero(qp.is_bound), np.flatnonzero(~(qp.is_bound | qp.equality))
        self.places, self.size, self.split = np.append(bounds, others), qp.g.size, bounds.size
        self.count = self.places.size + 1
        self.variable, self.slope, self.edge = (
            qp.variable[bounds],
            qp.slope[bounds],
            qp.C[bounds, -1],
        )
        self.dense = np.vstack([qp.C[others], -np.eye(1, self.size, self.size - 1)])

    def times(self, z: Array) -> Array:
        bounds = self.slope * z[self.variable] + self.edge * z[-1]
        return np.concatenate([bounds, times(self.dense, z)])

    def transposed(self, y: Array) -> Array:
        return self._of_bounds(y[: self.split]) + times(self.dense.T, y[self.split :])

    def gram(self, weights: Array) -> Array:
        """C' diag(weights) C."""
        M, weights = times(self.dense.T * weights[self.split :], self.dense), weights[: self.split]
        last = self._of_bounds(weights * self.edge)
        M[-1] += last
        M[:-1, -1] += last[:-1]
        np.einsum("ii->i", M)[:] += np.bincount(self.variable, weights * self.slope**2, self.size)
        return M

    def _of_bounds(self, y: Array) -> Array:
        total = np.bincount(self.variable, y * self.slope, self.size).astype(float, copy=False)
        total[-1] = y @ self.edge
        return total


def _saddle(H: Array, E: Array) -> Callable[[Array], Array]:
    """Solves with [[H, E'], [E, 0]], regularised."""
    n, order = len(H), len(H) + len(E)
    K = np.zeros((order, order))
    K[:n, :n], K[n:, :n], K[:n, n:] = H, E, E.T
    diagonal = np.einsum("ii->i", K)
    diagonal[:n] += _RIDGE
    diagonal[n:] -= _RIDGE
    LU, pivots, _ = lapack.dgetrf(K.T, overwrite_a=1)
    return lambda b: np.asarray(lapack.dgetrs(LU, pivots, b)[0])
