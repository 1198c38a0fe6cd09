"""The sizes of quadratics and their variables, from which every threshold takes its scale.

Nothing is rescaled. A `metric` weighs the variables so that their units cancel, and a form's
`sizes` stand in for its diagonal: rounding errors in x'Ax scale with `sizes @ x**2`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracmodel.core.matrices import EPS, Array, LowRank, Matrix, apply, dot, is_matrix_free
from fracmodel.core.quadratic import Quadratic

# The error of evaluating a quadratic, relative to its magnitude: a few roundings a term.
ROUNDING = 16 * EPS
# Probes in each round of equilibration. A round halves the logarithm of the imbalance left.
_PROBES = (4, *[16] * 8)
# Level rows, probed once, scatter by less than this in logarithm: nine in ten of them, and all.
_BULK_SCATTER, _SCATTER = 3.2, 28.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """`metric @ x**2` is a unit-free squared norm, and `length` the largest norm in the data."""

    metric: Array
    length: float
    sizes: tuple[Array, ...]

    @classmethod
    def of(cls, forms: Sequence[Quadratic]) -> Scaling:
        """The scaling of some forms, unaffected by the scale of each or the units of x."""
        if not forms[0].f.size:
            return cls(np.ones(0), 1.0, tuple(q.f for q in forms))
        diagonals = [diagonal_sizes(q.A) for q in forms]
        weights = _weights(forms, diagonals)
        metric = np.max([w * d for w, d in zip(weights, diagonals, strict=True)], axis=0)
        if not metric.all():
            metric = _complete(metric, forms, weights)
        sizes = tuple(_row_sizes(q.A, d, metric) for q, d in zip(forms, diagonals, strict=True))
        length = max(_length(q, d, metric) for q, d in zip(forms, sizes, strict=True))
        return cls(metric, length or float(np.exp(np.log(metric).mean() / 2)), sizes)

    def norm(self, x: Array) -> float:
        """The length of x in the metric."""
        return math.sqrt(dot(x, self.metric * x))

    def spread(self, norm: float) -> Array:
        """A vector of this length, shared equally among the variables."""
        return np.asarray(norm / np.sqrt(self.metric * self.metric.size))


def magnitude(q: Quadratic, sizes: Array, x: Array, t: float = 1.0) -> float:
    """The size of the terms that make up q at the homogeneous point (x, t)."""
    x = abs(x)
    return dot(x, sizes * x + abs(t) * abs(q.f)) + abs(q.c) * t * t


def _weights(forms: Sequence[Quadratic], diagonals: list[Array]) -> list[float]:
    """Factors that bring each form's diagonal to the level of the fullest one."""
    extended = [np.append(d, abs(q.c)) for q, d in zip(forms, diagonals, strict=True)]
    order = sorted(range(len(forms)), key=lambda k: (-np.count_nonzero(diagonals[k]), -k))
    reference = np.zeros_like(extended[0])
    weights = [0.0] * len(forms)
    for k in order:
        shared = (extended[k] > 0) & (reference > 0)
        shared[-1] &= not shared[:-1].any()  # constants set the length, unless nothing else links
        if shared.any():
            ratios = np.sort(reference[shared] / extended[k][shared])
            weights[k] = float(ratios[ratios.size // 2])  # the median ignores stray tiny entries
        elif extended[k].any():
            weights[k] = float((reference.max() or 1.0) / extended[k].max())
        reference = np.where(reference > 0, reference, weights[k] * extended[k])
    return weights


def _complete(metric: Array, forms: Sequence[Quadratic], weights: list[float]) -> Array:
    """Weigh the variables that are never squared by their products and linear terms."""
    known = metric > 0
    inverse = np.divide(1.0, metric, out=np.zeros_like(metric), where=known)
    pairs = list(zip(weights, forms, strict=True))
    corner = max(max(w * abs(q.c), w * w * dot(q.f**2, inverse)) for w, q in pairs) or 1.0
    guess = np.zeros_like(metric)
    for w, q in pairs:
        guess = np.maximum(guess, w * w * (_squared_rows(q.A, inverse) + q.f**2 / corner))
    metric = np.where(known, metric, guess)
    typical = np.exp(np.log(metric[metric > 0]).mean()) if metric.any() else 1.0
    return np.where(metric > 0, metric, typical)


def _length(q: Quadratic, sizes: Array, metric: Array) -> float:
    """The distance at which the form's terms of different degree balance."""
    curvature = float((sizes / metric).max())
    slope = np.sqrt(dot(q.f, q.f / metric))
    if curvature:
        return float(max(np.sqrt(abs(q.c) / curvature), slope / (2 * curvature)))
    return float(abs(q.c) / slope) if slope else 0.0


def diagonal_sizes(A: Matrix) -> Array:
    """The size of each diagonal entry before any terms cancel; estimated, for an operator."""
    if isinstance(A, LowRank):
        outer = np.einsum("k,ki,ki->i", abs(A.weights), A.rows, A.rows)
        return np.asarray(abs(A.base.diagonal()) + outer)
    return _probed_sizes(A) if is_matrix_free(A) else np.asarray(abs(A.diagonal()))


def _row_sizes(A: Matrix, diagonal: Array, metric: Array) -> Array:
    """The diagonal, with each zero replaced by the size of its row."""
    if diagonal.all():
        return diagonal
    return np.where(diagonal > 0, diagonal, np.sqrt(metric * _squared_rows(A, 1 / metric)))


def _squared_rows(A: Matrix, weights: Array) -> Array:
    """The weighted sums of squares of the rows; operators' diagonals already account for them."""
    if is_matrix_free(A):
        return np.zeros_like(weights)
    if isinstance(A, np.ndarray):
        return np.asarray(np.einsum("ij,ij,j->i", A, A, weights))
    sparse = A.base if isinstance(A, LowRank) else A
    return np.asarray(sparse.power(2) @ weights)


def _probed_sizes(A: Matrix) -> Array:
    """Equilibrate an operator by random products; uniform sizes unless its rows are graded."""
    n = A.shape[0]
    rng = np.random.default_rng(0)
    sizes = np.ones(n)
    for probes in _PROBES:
        root = np.sqrt(sizes)
        squares = sum(apply(A, rng.standard_normal(n) / root) ** 2 for _ in range(probes))
        norms = np.sqrt(squares / probes) / root
        live = norms > 0
        if not live.any():
            break
        least, low, high, most = np.log(np.quantile(norms[live], (0, 0.05, 0.95, 1)))
        if high - low < _BULK_SCATTER / np.sqrt(probes) and most - least < _SCATTER / probes:
            sizes *= np.sqrt(np.mean(norms[live] ** 2))
            break
        sizes[live] *= norms[live]
    return np.where(live, sizes, 0.0)
