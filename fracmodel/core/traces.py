"""A ratio of traces over matrices with orthonormal columns, held in matrices of order n."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracmodel.linalg.arrays import Array, times


@dataclass(frozen=True, eq=False)
class Trace:
    """tr(V^H A V), with A the `matrix`. `sizes` has the size of the terms in each entry of A."""

    matrix: Array
    sizes: Array

    def __call__(self, V: Array) -> float:
        return float(np.vdot(V, times(self.matrix, V)).real)

    def magnitude(self, V: Array) -> float:
        """The size of the terms that make up the value."""
        return float(np.vdot(abs(V), times(self.sizes, abs(V))))


@dataclass(frozen=True, eq=False)
class TraceRatio:
    """`top(V) / bottom(V)` over n x `columns` matrices with V^H M V = I.

    M is `metric`, which is positive definite, or the identity if that is None. The program's x
    plus `origin` lists V by columns: the real parts, and then the imaginary parts if `is_complex`.
    """

    top: Trace
    bottom: Trace
    metric: Array | None
    columns: int
    is_complex: bool
    origin: Array | float = 0.0

    @property
    def order(self) -> int:
        """The number of rows of V."""
        return len(self.top.matrix)

    def matrix(self, x: Array) -> Array:
        """The V that x lists."""
        x = x + self.origin
        entries = x[: x.size // 2] + 1j * x[x.size // 2 :] if self.is_complex else x
        return entries.reshape(self.order, self.columns, order="F")

    def stacked(self, V: Array) -> Array:
        """The x that lists V."""
        entries = V.ravel(order="F")
        x = np.concatenate([entries.real, entries.imag]) if self.is_complex else entries
        return np.asarray(x - self.origin)

    def weighted(self, V: Array) -> Array:
        """MV."""
        return V if self.metric is None else times(self.metric, V)

    def violation(self, V: Array) -> float:
        """The largest entry of V^H M V - I in size."""
        return float(abs(V.conj().T @ self.weighted(V) - np.eye(self.columns)).max())

    def sides(self, x: Array) -> list[tuple[float, float]]:
        """The numerator and the denominator, each with the size of its terms."""
        V = self.matrix(x)
        return [(side(V), side.magnitude(V)) for side in (self.top, self.bottom)]

    def less(self, level: float, sign: float) -> Trace:
        """`sign * top - level * bottom`."""
        top, bottom = self.top, self.bottom
        matrix = sign * top.matrix - level * bottom.matrix
        return Trace(matrix, top.sizes + abs(level) * bottom.sizes)
