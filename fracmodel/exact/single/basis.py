"""A growing subspace with the problem projected onto it. A vector costs one product a matrix."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from fracmodel.linalg.arrays import Array, dot, times
from fracmodel.linalg.clock import checkpoint
from fracmodel.linalg.eigen import eigh
from fracmodel.linalg.facial_reduction import minimise
from fracmodel.linalg.pencil import Optimum, Pencil, newton, on_boundary
from fracmodel.model.standard_form import FeasibleSet, StandardForm

# A vector that loses more than this factor to orthogonalisation was already in the span.
_DEPENDENT = 1e-13


class Basis:
    """Rows v of norm `length` in the problem's metric; z = (y, t) stands for x = y @ rows / t."""

    def __init__(self, standard: StandardForm, region: FeasibleSet, capacity: int) -> None:
        self.standard, self.definite = standard, region.definite
        self.nu = region.nu if region.definite else None
        self.capacity = min(capacity, standard.size)
        self.count = 0
        self._metric = standard.scaling.metric / standard.scaling.length**2
        self._rows = np.empty((self.capacity, standard.size))
        self._images = np.empty((self.capacity, 3, standard.size))
        # The constant's row and column come first here, so that the matrices grow at the end.
        self._projected = np.zeros((3, self.capacity + 1, self.capacity + 1))
        self._projected[:, 0, 0] = [q.c for q in standard.forms]
        self._recent: list[Array] = []
        self._value = self._multiplier = 0.0
        for seed in region.seeds:
            self.add(seed)
        self._seeds = self.count  # restarts keep these, so the cone keeps its interior

    def add(self, v: Array | None, images: Array | None = None) -> bool:
        """Extend the span by v, restarting first if it is full. False if nothing was new.

        `images` are the matrices' products with v, as rows, if they are known.
        """
        if (
            v is None
            or self.count == self.standard.size
            or not 0 < (top := abs(v).max()) < math.inf
        ):
            return False
        checkpoint()
        if self.count == self.capacity:
            self._restart()
        k, v = self.count, v / top
        first = norm = math.sqrt(dot(v, self._metric * v))
        removed = np.zeros(k)
        for _ in range(3 if k else 0):
            removed += (shares := times(self._rows[:k], self._metric * v))
            v = v - times(self._rows[:k].T, shares)
            before, norm = norm, math.sqrt(dot(v, self._metric * v))
            if norm > before / 2:
                break
        if norm <= _DEPENDENT * first:
            return False
        v = self._rows[k] = v / norm
        if images is None or norm < first / 2:  # known products would cancel as v did
            self._images[k] = [q.matrix.dot(v) for q in self.standard.forms]
        else:
            self._images[k] = (images / top - self._combined(removed)) / norm
        for index, q in enumerate(self.standard.forms):
            self._projected[index, 0, k + 1] = self._projected[index, k + 1, 0] = dot(q.f, v) / 2
        entries = times(self._images[k], self._rows[: k + 1].T)
        self._projected[:, k + 1, 1 : k + 2] = self._projected[:, 1 : k + 2, k + 1] = entries
        self.count += 1
        return True

    def pencil(self) -> Pencil:
        """The standard form restricted to the span."""
        order = np.arange(1, self.count + 2)
        order[-1] = 0
        matrices = list(self._projected.take(order, 1).take(order, 2))
        return Pencil.of(matrices, self.standard.low, self.definite)

    def minimise(self) -> tuple[Pencil, Optimum]:
        """Solve the restricted standard form exactly, starting from the last answer."""
        pencil = self.pencil()
        start = self._padded(self._recent[-1]) if self._recent else None

        def search(regular: Pencil, face: Array | None) -> Optimum:
            if regular is pencil:
                return newton(pencil, start, self._multiplier)
            # Without sides every vector is in the cone, so the last answer is a valid start.
            free = start is not None and not any(Q.any() for Q in regular.sides)
            return newton(regular, (start if face is None else start @ face) if free else None)

        optimum = None
        if self.nu is not None and (self._multiplier or not self._recent) and self.count > 1:
            optimum = on_boundary(pencil, self.nu, self._value, self._multiplier)
        optimum = optimum or minimise(pencil, search)
        if math.isfinite(optimum.value):
            self._recent = [*self._recent[-1:], optimum.z]
            self._multiplier, self._value = optimum.multiplier, optimum.value
        return pencil, optimum

    def lift(self, z: Array) -> Array:
        """The homogeneous point (x, t) that z stands for."""
        return np.append(times(self._rows[: z.size - 1].T, z[:-1]), z[-1])

    def slopes(self, z: Array) -> Array:
        """Half the gradient of each form at z, as rows, from the stored products."""
        slopes = self._combined(z[:-1])
        for slope, q in zip(slopes, self.standard.forms, strict=True):
            slope += (z[-1] / 2) * q.f
        return slopes

    def spanning(self, points: list[Array]) -> list[tuple[Array, Array]]:
        """Orthogonal vectors, with their `images`, that span the points' projections."""
        rows = self._rows[: self.count]
        turn = scipy.linalg.qr(times(rows, (self._metric * points).T), mode="economic")[0]
        return [(times(rows.T, y), self._combined(y)) for y in turn.T]

    def _combined(self, y: Array) -> Array:
        """The matrices' products with `y @ rows`, as rows."""
        images = self._images[: y.size].reshape(y.size, 3 * self.standard.size)
        return times(images.T, y).reshape(3, -1)

    def _padded(self, z: Array) -> Array:
        return np.concatenate([z[:-1], np.zeros(self.count + 1 - z.size), z[-1:]])

    def _restart(self) -> None:
        """Keep the seeds, the last two answers, and the Lagrangian's lowest eigenvectors.

        Two answers preserve the convergence of conjugate gradients, and the eigenvectors preserve
        what was learnt about a hard case.
        """
        k = self.count
        recent = [self._padded(z) for z in self._recent]
        pencil = self.pencil()
        hessian = pencil.lagrangian(self._value, self._multiplier) if recent else pencil.denominator
        kept = [
            np.eye(k)[:, : self._seeds],
            *(z[:-1, None] for z in reversed(recent)),
            eigh(hessian[:-1, :-1])[1][:, : k // 4],
        ]
        turn = scipy.linalg.qr(np.hstack(kept), mode="economic")[0]
        m = self.count = turn.shape[1]
        self._rows[:m] = times(self._rows[:k].T, turn).T
        self._images[:m] = times(self._images[:k].reshape(k, -1).T, turn).T.reshape(m, 3, -1)
        bordered = scipy.linalg.block_diag(1.0, turn)
        projected = bordered.T @ self._projected[:, : k + 1, : k + 1] @ bordered
        self._projected[:, : m + 1, : m + 1] = (projected + projected.transpose(0, 2, 1)) / 2
        self._recent = [np.append(z[:-1] @ turn, z[-1]) for z in recent]
