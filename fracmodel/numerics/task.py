"""The standard form that every single-constraint backend solves."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.core.matrices import Array, Matrix, apply, combine, dot, is_matrix_free
from fracmodel.core.quadratic import Quadratic, bordered
from fracmodel.numerics.definite import Factor
from fracmodel.numerics.pencil import Pencil
from fracmodel.numerics.scaling import ROUNDING, Scaling, magnitude

Weights = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise q1 / q2 over real x with -width <= q3(x) <= 0, where `forms` is (q1, q2, q3).

    The width is infinite for an inequality and zero for an equality. No constraint is q3 = 0.
    A multiplier is positive for the upper limit and negative for the lower one.
    """

    forms: tuple[Quadratic, Quadratic, Quadratic]
    width: float
    scaling: Scaling

    @classmethod
    def of(cls, q1: Quadratic, q2: Quadratic, q3: Quadratic, width: float = math.inf) -> Task:
        """The task with its natural scaling."""
        return cls((q1, q2, q3), width, Scaling.of((q1, q2, q3)))

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.forms[0].f.size

    @property
    def matrix_free(self) -> bool:
        """Whether some matrix offers products only."""
        return any(is_matrix_free(q.A) for q in self.forms)

    def magnitude(self, weights: Weights, x: Array, t: float = 1.0) -> float:
        """The size of the terms of a weighted sum of the forms, at (x, t)."""
        parts = zip(weights, self.forms, self.scaling.sizes, strict=True)
        return sum(abs(w) * magnitude(q, sizes, x, t) for w, q, sizes in parts if w)

    def noise(self, index: int, x: Array) -> float:
        """The rounding error in the value of one form."""
        return ROUNDING * magnitude(self.forms[index], self.scaling.sizes[index], x)

    def hessian(self, weights: Weights) -> Matrix:
        """The matrix of a weighted sum of the forms."""
        return combine((w, q.A) for w, q in zip(weights, self.forms, strict=True))

    def sizes(self, weights: Weights) -> Array:
        """The diagonal of `hessian` before any terms cancel."""
        w1, w2, w3 = weights
        d1, d2, d3 = self.scaling.sizes
        return abs(w1) * d1 + abs(w2) * d2 + abs(w3) * d3

    def expand(self, weights: Weights, x: Array) -> tuple[float, Array]:
        """The value of the Lagrangian at x, and half its gradient."""
        value = weights[2] * self.width if weights[2] < 0 else 0.0
        slope = np.zeros(x.size)
        for w, q in zip(weights, self.forms, strict=True):
            if w:
                Ax = apply(q.A, x)
                value += w * (dot(x, Ax + q.f) + q.c)
                slope += w * (Ax + q.f / 2)
        return value, slope

    def pencil(self, definite: bool) -> tuple[Pencil, Array]:
        """The whole task as dense matrices in y, where (x, t) = scale * y; and that scale."""
        scale = np.append(self.scaling.length / np.sqrt(self.scaling.metric), 1.0)
        grid = scale[:, None] * scale
        return Pencil.of([bordered(q) * grid for q in self.forms], self.width, definite), scale


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """q3(x) = (x - centre)'A3(x - centre) - depth, with `factor` that of A3."""

    factor: Factor
    centre: Array
    depth: float


@dataclass(frozen=True, eq=False)
class Region:
    """What the checks learnt about a task.

    `point` is feasible, and the span of `seeds` holds it and a point inside each limit.
    q2 + nu q3 is never negative, and is positive definite if `definite`. `factor` is a
    factorisation made on the way, good as a first preconditioner.
    """

    point: Array
    seeds: tuple[Array, ...]
    ellipsoid: Ellipsoid | None = None
    factor: Factor | None = None
    nu: float = 0.0
    definite: bool = True
    failure_probability: float = 0.0
