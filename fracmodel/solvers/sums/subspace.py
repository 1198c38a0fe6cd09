"""The lifted relaxation with its large blocks restricted to small subspaces.

With few forms the optimal matrix has low rank. The subspace grows by the Lagrangian's lowest
eigenvectors, as in the spectral bundle method (Helmberg and Rendl, 2000), until the multipliers
prove nearly as much for the whole space. They are only ever checked there.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from fracmodel.certify.sums import least
from fracmodel.core.context import Context
from fracmodel.core.factorable import Factorable
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.propagation import Box
from fracmodel.solvers.sums.relaxation import NodeSolution, SumRelaxation, blocks_of

# A larger block costs more to solve once than its subspaces do in all their rounds.
LARGE = 16
_DIMENSION, _NEW, _ROUNDS = 8, 3, 30
# The rounds end once they leave this share of the distance to the cutoff, or else of the cost.
_SHARE, _RANGE = 0.05, 1e-3


def large_blocks(model: Factorable) -> list[Array]:
    """The blocks to restrict. A subspace cannot hold bounds on single variables, or integers."""
    is_free = np.isinf(model.rows.lower) & np.isinf(model.rows.upper)
    if model.integers is not None:
        is_free[model.integers] = False
    return [block for block in blocks_of(model) if block.size > LARGE and is_free[block].all()]


class SubspaceRelaxation:
    """Stands in for a lifted `SumRelaxation`. The subspaces pass from each solve to the next."""

    def __init__(self, model: Factorable, start: Array) -> None:
        self.model, self._blocks = model, large_blocks(model)
        self._bases = [_basis(start[b, None], np.eye(b.size, _NEW)) for b in self._blocks]
        self.work = 4 * self._restricted()[1].work + sum(b.size**2 for b in self._blocks) / 2000

    def solve(
        self, cost: Array, box: Box, context: Context, cutoff: float = math.inf
    ) -> NodeSolution | None:
        """The least `cost @ v` on a box, or the evidence that the box is empty."""
        model, opened, inside = self.model, box.copy(), np.concatenate(self._blocks)
        opened.lower[inside], opened.upper[inside] = -np.inf, np.inf
        best, best_bound = None, -math.inf
        for _ in range(_ROUNDS):
            T, relaxation = self._restricted()
            found = relaxation.solve(
                np.append(cost[: model.n] @ T, cost[model.n :]), opened, context
            )
            if found is None:
                break
            found, bound = _in_full(found, T), least(model, cost, box, found.multipliers)[0]
            if bound >= best_bound:
                best, best_bound = found, bound
            if bound >= cutoff or not context.seconds_left:
                break
            if not found.multipliers.empty:
                value = float(cost @ found.v)
                room = _RANGE * abs(value) if cutoff == math.inf else _SHARE * (cutoff - value)
                if value - best_bound <= room:
                    break
            self._grow(cost, found)
        return best

    def _restricted(self) -> tuple[Array, SumRelaxation]:
        """T, and the relaxation in u for x = T u. A block's first entries are its coordinates."""
        T, model = np.eye(self.model.n), copy.copy(self.model)
        for block, basis in zip(self._blocks, self._bases, strict=True):
            T[np.ix_(block, block)] = np.pad(basis, ((0, 0), (0, block.size - basis.shape[1])))
        model.forms = model.forms.congruent(T)
        return T, SumRelaxation(model, None)

    def _grow(self, cost: Array, found: NodeSolution) -> None:
        forms, weights, x = self.model.forms, found.multipliers.weights, found.v[: self.model.n]
        A, f = forms.curvature(weights), weights @ forms.F
        f = f if found.multipliers.empty else f + cost[: f.size]
        for k, (block, basis) in enumerate(zip(self._blocks, self._bases, strict=True)):
            H, g, moment = A[np.ix_(block, block)], f[block] / 2, None
            for own, covariance in found.covariances:
                moment = covariance if own[0] == block[0] else moment
            if moment is None:
                bordered = np.block([[H, g[:, None]], [g, 0.0]])
            else:  # its corner makes it singular at the restricted optimum
                moment = moment + np.outer(x[block], x[block])
                level = np.vdot(H, moment) + 2 * g @ x[block]
                bordered = np.block([[H, g[:, None]], [g, -level]])
            new = scipy.linalg.eigh(bordered, subset_by_index=(0, _NEW - 1))[1][:-1]
            used = basis[:, :0]
            if moment is not None:
                values, vectors = np.linalg.eigh(basis.T @ moment @ basis)
                used = basis @ vectors[:, values > 1e-4 * values[-1]]
            self._bases[k] = _basis(used, new, basis)[:, : max(_DIMENSION, used.shape[1] + _NEW)]


def _basis(*columns: Array) -> Array:
    """Orthonormal columns, of which the first k span the first k of these."""
    return np.asarray(np.linalg.qr(np.hstack(columns))[0])


def _in_full(found: NodeSolution, T: Array) -> NodeSolution:
    if found.multipliers.empty:
        return found
    covariances = []
    for block, covariance in found.covariances:
        whole = np.flatnonzero(T[:, block].any(axis=1) | np.isin(np.arange(len(T)), block))
        V = T[np.ix_(whole, block)]
        covariances.append((whole, V @ covariance @ V.T))
    v = np.append(T @ found.v[: len(T)], found.v[len(T) :])
    return replace(found, v=v, covariances=covariances)
