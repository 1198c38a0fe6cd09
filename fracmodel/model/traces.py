"""Objectives over matrices with orthonormal columns, held in matrices of order n."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fracmodel.linalg.arrays import Array, scatter, times
from fracmodel.model.tolerances import MAX_VIOLATION


@dataclass(frozen=True, eq=False)
class Trace:
    """tr(V^H A V), with A the `matrix`. `sizes` has the size of the terms in each entry of A.

    A includes a `constant` of the objective, as the multiple of M whose trace over V is that.
    """

    matrix: Array
    sizes: Array
    constant: float = 0.0

    def __call__(self, V: Array) -> float:
        return float(np.vdot(V, times(self.matrix, V)).real)

    def magnitude(self, V: Array) -> float:
        """The size of the terms that make up the value."""
        return float(np.vdot(abs(V), times(self.sizes, abs(V))))


@dataclass(frozen=True, eq=False)
class Stiefel:
    """The `order` x `columns` matrices for which `level * (V^H M V - I)` is zero.

    M is `metric`, which is positive definite, or the identity if that is None. If `is_wide`, the
    user's variable is V^H.
    """

    order: int
    columns: int
    metric: Array | None
    level: float
    is_complex: bool
    is_wide: bool

    def stacked(self, V: Array) -> Array:
        """The user's variable by columns: the real parts, and then any imaginary parts."""
        entries = (V.conj().T if self.is_wide else V).ravel(order="F")
        return np.concatenate([entries.real, entries.imag]) if self.is_complex else entries

    def weighted(self, V: Array) -> Array:
        """MV."""
        return V if self.metric is None else times(self.metric, V)

    def contains(self, V: Array) -> bool:
        """Whether V is feasible."""
        return bool(
            abs(V.conj().T @ self.weighted(V) - np.eye(self.columns)).max() <= MAX_VIOLATION
        )

    def probe(self) -> Array:
        """A feasible V without structure."""
        real, imag = scatter(2 * self.order * self.columns).reshape(2, self.order, -1)
        V = np.linalg.qr(real + 1j * imag if self.is_complex else real)[0]
        levels, axes = np.linalg.eigh(V.conj().T @ self.weighted(V))
        return np.asarray(V @ (axes / np.sqrt(levels)))


@dataclass(frozen=True, eq=False)
class TraceView(ABC):
    """Minimise a cost over the `manifold`. It is the objective times `sense`, which is 1 or -1.

    Unless it `has_dual`, the constraint was used to simplify the objective.
    """

    manifold: Stiefel
    sense: float
    has_dual: bool

    @abstractmethod
    def sides(self, V: Array) -> list[tuple[float, float]]:
        """The cost's numerator and denominator, each with the size of its terms."""

    @abstractmethod
    def half_gradient(self, V: Array, cost: float) -> Array:
        """Half the gradient of the cost as it was written, at a V with this cost."""

    def dual(self, V: Array, cost: float) -> Array:
        """The Y with half_gradient + level * M V Y = 0, at a stationary V."""
        return np.asarray(-V.conj().T @ self.half_gradient(V, cost) / self.manifold.level)

    def _slope(self, trace: Trace, V: Array) -> Array:
        moved = trace.constant / self.manifold.columns * self.manifold.weighted(V)
        return np.asarray(times(trace.matrix, V) - moved)


@dataclass(frozen=True, eq=False)
class TraceRatio(TraceView):
    """The cost is `numerator(V) / denominator(V)`."""

    numerator: Trace
    denominator: Trace

    def sides(self, V: Array) -> list[tuple[float, float]]:
        return [(side(V), side.magnitude(V)) for side in (self.numerator, self.denominator)]

    def half_gradient(self, V: Array, cost: float) -> Array:
        return self._slope(self.less(cost), V) / self.denominator(V)

    def less(self, level: float) -> Trace:
        """`numerator - level * denominator`."""
        N, D = self.numerator, self.denominator
        sizes = N.sizes + abs(level) * D.sizes
        return Trace(N.matrix - level * D.matrix, sizes, N.constant - level * D.constant)


@dataclass(frozen=True, eq=False)
class Procrustes(TraceView):
    """The cost is `quadratic(V) + Re tr(C^H V)`. `sizes` has the size of the terms in C.

    M is a multiple of the identity, and so is the quadratic's matrix unless V is square. So that
    term is the same at every feasible V, as in |A V - B|^2.
    """

    quadratic: Trace
    C: Array
    sizes: Array

    @property
    def squared_length(self) -> float:
        """That of each column of V."""
        metric = self.manifold.metric
        return 1.0 if metric is None else float(1 / metric[0, 0].real)

    def sides(self, V: Array) -> list[tuple[float, float]]:
        magnitude = self.quadratic.magnitude(V) + float(np.vdot(self.sizes, abs(V)))
        return [(self.quadratic(V) + float(np.vdot(self.C, V).real), magnitude), (1.0, 0.0)]

    def half_gradient(self, V: Array, cost: float) -> Array:
        return self._slope(self.quadratic, V) + self.C / 2
