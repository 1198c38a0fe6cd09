"""The standard form that every single-constraint backend solves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array, times
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.pencil import Pencil
from fracmodel.linalg.symmetric import Symmetric, combine
from fracmodel.model.quadratic import Quadratic, bordered, form
from fracmodel.model.scaling import Scaling

Weights = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimise q1 / q2 over real x with q3(x) <= 0 <= `lower`(x), where `forms` is (q1, q2, q3).

    `lower` is q3 with the constant `low`, which is infinite for an inequality and q3's own for an
    equality. No constraint is q3 = 0. A multiplier is positive for the upper limit and negative
    for the lower one. `inherited` is the size of the terms that cancelled in each form's constant.
    """

    forms: tuple[Quadratic, Quadratic, Quadratic]
    low: float
    scaling: Scaling
    inherited: Weights

    @classmethod
    def of(
        cls,
        forms: tuple[Quadratic, Quadratic, Quadratic],
        low: float = math.inf,
        inherited: Weights = (0.0, 0.0, 0.0),
    ) -> StandardForm:
        """The standard form with its natural scaling."""
        return cls(forms, low, Scaling.of(forms), inherited)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.forms[0].f.size

    @cached_property
    def matrix_free(self) -> bool:
        """Whether some matrix offers products only."""
        return any(q.matrix.is_matrix_free for q in self.forms)

    @property
    def two_sided(self) -> bool:
        """Whether there is a lower limit, so that a multiplier may be negative."""
        return self.low < math.inf

    @cached_property
    def lower(self) -> Quadratic:
        """The form that the lower limit keeps from being negative."""
        return form(self.forms[2].matrix, self.forms[2].f, self.low)

    def limit(self, multiplier: float) -> Quadratic:
        """The form that a multiplier of this sign weighs."""
        return self.lower if multiplier < 0 else self.forms[2]

    def terms(self, weights: Weights) -> list[tuple[float, Quadratic, Array]]:
        """The weight, form and sizes of each term of a Lagrangian."""
        forms = (*self.forms[:2], self.limit(weights[2]))
        return [term for term in zip(weights, forms, self.scaling.sizes, strict=True) if term[0]]

    def abs_errors(self, x: Array, t: float = 1.0, side: float = 1.0) -> Weights:
        """The rounding errors of q1, q2 and one side's limit, at the homogeneous point (x, t)."""
        n1, n2, n3 = times(self._term_sizes, np.concatenate([x * x, abs(t * x)])).tolist()
        (q1, q2, _), (h1, h2, h3), t = self.forms, self.inherited, t * t
        return (
            ROUNDING * (n1 + t * (abs(q1.c) + h1)),
            ROUNDING * (n2 + t * (abs(q2.c) + h2)),
            ROUNDING * (n3 + t * (abs(self.limit(side).c) + h3)),
        )

    @cached_property
    def _term_sizes(self) -> Array:
        return np.concatenate([self.scaling.sizes, [abs(q.f) for q in self.forms]], axis=1)

    def hidden(self, weights: Weights) -> float:
        """The size of the terms that cancelled in a Lagrangian's constant."""
        (w1, w2, w3), (h1, h2, h3) = weights, self.inherited
        return abs(w1) * h1 + abs(w2) * h2 + abs(w3) * h3

    def hessian(self, weights: Weights) -> Symmetric:
        """A new matrix, that of a Lagrangian."""
        return combine((w, q.matrix) for w, q in zip(weights, self.forms, strict=True))

    def sizes(self, weights: Weights) -> Array:
        """The diagonal of `hessian` before any terms cancel."""
        w1, w2, w3 = weights
        d1, d2, d3 = self.scaling.sizes
        return abs(w1) * d1 + abs(w2) * d2 + abs(w3) * d3

    def positive(self, sizes: Array) -> Array:
        """`sizes` with each zero replaced by a size in keeping with the rest."""
        if np.count_nonzero(sizes) == sizes.size:
            return sizes
        metric = self.scaling.metric
        return np.where(sizes > 0, sizes, metric * ((sizes / metric).max() or 1.0))

    def pencil(self, definite: bool) -> tuple[Pencil, Array]:
        """The standard form as dense matrices in y, where (x, t) = scale * y; and that scale."""
        scale = np.append(self.scaling.length / np.sqrt(self.scaling.metric), 1.0)
        grid = scale[:, None] * scale
        return Pencil.of([bordered(q) * grid for q in self.forms], self.low, definite), scale


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set `inner_radius_sq` <= (x - centre)'A3(x - centre) <= `radius_sq`. `factor` is A3's."""

    factor: Factor
    centre: Array
    radius_sq: float
    inner_radius_sq: float


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """What the checks learnt about a standard form.

    `point` is feasible, and the span of `seeds` holds it and a point inside each limit.
    q2 + nu q3 is never negative, and is positive definite if `definite`. If it is not, it may
    be zero at `denominator_zero`. `factor` is a first preconditioner, made on the way. If q2
    had to be minimised, `nu` is the multiplier of the bound `least` instead.
    """

    point: Array
    seeds: tuple[Array, ...]
    ellipsoid: Ellipsoid | None = None
    factor: Factor | None = None
    nu: float = 0.0
    definite: bool = True
    denominator_zero: Array | None = None
    least: float | None = None
