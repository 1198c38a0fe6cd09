"""The sizes of quadratics and their variables, from which every threshold takes its scale.

Nothing is rescaled. A `metric` weighs the variables so that their units cancel, and a form's
`sizes` stand in for its diagonal: rounding errors in x'Ax scale with `sizes @ x**2`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from fracmodel.linalg.arrays import EPS, Array, dot
from fracmodel.linalg.symmetric import Symmetric
from fracmodel.model.quadratic import Quadratic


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
        diagonals = [q.matrix.diagonal_sizes for q in forms]
        weights = _weights(forms, diagonals)
        metric = reduce(np.maximum, [w * d for w, d in zip(weights, diagonals, strict=True)])
        if np.count_nonzero(metric) < metric.size:
            metric = _complete(metric, forms, weights)
        sizes = tuple(
            _row_sizes(q.matrix, d, metric) for q, d in zip(forms, diagonals, strict=True)
        )
        length = max(_length(q, d, metric) for q, d in zip(forms, sizes, strict=True))
        return cls(metric, length or float(np.exp(np.log(metric).mean() / 2)), sizes)

    def norm(self, x: Array) -> float:
        """The length of x in the metric."""
        return math.sqrt(dot(x, self.metric * x))

    def spread(self, norm: float) -> Array:
        """A vector of this length, shared equally among the variables."""
        return np.asarray(norm / self._roots)

    @cached_property
    def _roots(self) -> Array:
        return np.asarray(np.sqrt(self.metric * self.metric.size))


def _weights(forms: Sequence[Quadratic], diagonals: list[Array]) -> list[float]:
    """Factors that bring each form's diagonal to the level of the fullest one."""
    full = np.array(diagonals)
    if np.count_nonzero(full) == full.size:  # the usual case of the loop below, in a few calls
        medians = np.sort(full[-1] / full)[:, full.shape[1] // 2]
        return list((medians / max(full[-1].max(), abs(forms[-1].c))).tolist())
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
        guess = np.maximum(guess, w * w * (q.matrix.squared_rows(inverse) + q.f**2 / corner))
    metric = np.where(known, metric, guess)
    typical = np.exp(np.log(metric[metric > 0]).mean()) if metric.any() else 1.0
    return np.where(metric > 0, metric, typical)


def _length(q: Quadratic, sizes: Array, metric: Array) -> float:
    """The distance at which the form's terms of different degree balance."""
    curvature = float((sizes / metric).max())
    slope = math.sqrt(dot(q.f, q.f / metric))
    if curvature:
        return float(max(math.sqrt(abs(q.c) / curvature), slope / (2 * curvature)))
    return float(abs(q.c) / slope) if slope else 0.0


def _row_sizes(A: Symmetric, diagonal: Array, metric: Array) -> Array:
    """The diagonal, with each zero replaced by the size of its row.

    Beside a product, a zero square makes A indefinite. Rounding at this size must not hide that,
    so it is capped by the square that would complete the product.
    """
    if np.count_nonzero(diagonal) == diagonal.size or A.is_zero:
        return diagonal
    known = diagonal > 0
    squares = A.squared_rows(np.divide(1.0, diagonal, out=np.zeros(known.size), where=known))
    cap = squares / math.sqrt(EPS) + np.sqrt(metric * A.squared_rows(~known / metric))
    return np.where(known, diagonal, np.minimum(np.sqrt(metric * A.squared_rows(1 / metric)), cap))
