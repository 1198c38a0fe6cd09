"""A small dense ratio in homogeneous coordinates, and Newton's method for it.

With z = (x, t), minimise z'Nz / z'Dz over the cone z'Qz <= 0 for each Q of `sides`. Every shape of
constraint is the same here, and points at infinity are the ones with t = 0. Each Newton step
minimises z'(N - alpha D)z over a sphere, so it is bounded even where the feasible set is not.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.eigen import NOISE, lowest

# The sphere follows the diagonal of the Lagrangian, so that small terms are resolved too. An
# axis shrinks by at most _ANNEALING a step, to a floor that is lower when no entry can be noise.
_ANNEALING = 1e-4
_FLOOR, _DEFINITE_FLOOR = 1e-8, 1e-24
# A Newton step needs only the leading digits of its subproblem until its value is near zero.
_STEP_SLACK = 1e-2
# The shortcut's error is relative to whole matrices. It is taken if that leaves this accuracy.
_SHARP = 1e-11
_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class Pencil:
    """The matrices of a ratio. `definite` promises a denominator that is nowhere zero in the cone.

    A multiplier is positive for the first side and negative for the second.
    """

    numerator: Array
    denominator: Array
    sides: tuple[Array, ...]
    definite: bool = False

    @classmethod
    def of(cls, matrices: list[Array], low: float, definite: bool) -> Pencil:
        """The pencil of M1 / M2 on z'M3z <= 0, and on z'M3z >= 0 with `low` as M3's corner."""
        numerator, denominator, upper = matrices
        if low == math.inf:
            return cls(numerator, denominator, (upper,), definite)
        lower = -upper
        lower[-1, -1] = -low
        return cls(numerator, denominator, (upper, lower), definite)

    def restricted(self, basis: Array) -> Pencil:
        """The same problem for z = basis @ y."""

        def project(M: Array) -> Array:
            product = basis.T @ M @ basis
            return np.asarray((product + product.T) / 2)

        sides = tuple(map(project, self.sides))
        return Pencil(project(self.numerator), project(self.denominator), sides, self.definite)

    def without(self, side: int) -> Pencil:
        """The same problem with one side always satisfied."""
        return replace(self, sides=tuple(Q * (k != side) for k, Q in enumerate(self.sides)))

    def penalty(self, multiplier: float) -> Array:
        """The constraint's term in the Lagrangian."""
        return abs(multiplier) * self.sides[-1 if multiplier < 0 else 0]

    def lagrangian(self, value: float, multiplier: float) -> Array:
        """The matrix that is positive semidefinite when `value` is a lower bound."""
        return self.numerator - value * self.denominator + self.penalty(multiplier)

    def terms(self, value: float, multiplier: float) -> Array:
        """The entries of the Lagrangian before any of them cancel."""
        objective = abs(self.numerator) + abs(value * self.denominator)
        return np.asarray(objective + abs(self.penalty(multiplier)))

    def ratio(self, z: Array) -> float:
        """The objective, or infinity where the denominator is lost in rounding."""
        below = float(z.dot(self.denominator).dot(z))
        if below <= NOISE * abs(z).dot(abs(self.denominator)).dot(abs(z)):
            return math.inf
        return float(z.dot(self.numerator).dot(z)) / below


class Optimum(NamedTuple):
    """The infimum with its multiplier, and a vector z of the cone that shows it.

    For a value of minus infinity z is a pole. For plus infinity the denominator is zero throughout.
    """

    value: float
    multiplier: float
    z: Array


def newton(pencil: Pencil, start: Array | None = None, multiplier: float = 0.0) -> Optimum:
    """The optimum, if the numerator is positive at every pole. `start` must be in the cone."""
    z = np.zeros(len(pencil.numerator)) if start is None else start
    if (value := pencil.ratio(z)) == math.inf:
        z = lowest(-pencil.denominator, pencil.sides, slack=0.5).z
        if (value := pencil.ratio(z)) == math.inf:
            return Optimum(value, 0.0, z)
    floor = _DEFINITE_FLOOR if pencil.definite else _FLOOR
    sphere = _next_sphere(pencil, value, multiplier, np.ones(z.size), floor)
    for _ in range(_MOST_STEPS):
        scale = sphere**-0.5
        grid = scale[:, None] * scale
        step = lowest(
            (pencil.numerator - value * pencil.denominator) * grid,
            [Q * grid for Q in pencil.sides],
            multiplier,
            _STEP_SLACK,
        )
        point, multiplier = scale * step.z, step.multiplier
        reached = pencil.ratio(point)
        abs_error = max(
            step.abs_error, NOISE * float(abs(point) @ pencil.terms(value, 0.0) @ abs(point))
        )
        stalled = step.value >= -abs_error or reached >= value
        # A last step that ties is still the more accurate point, unless it is far nearer a pole.
        if reached < value or (reached - value) * (z @ pencil.denominator @ z) <= abs_error * (
            sphere @ z**2
        ):
            z, value = point, reached
        used, sphere = sphere, _next_sphere(pencil, value, multiplier, sphere, floor)
        if stalled and abs(np.log(sphere / used)).max() < 3:
            break
    return Optimum(value, multiplier, z / np.linalg.norm(z))


def on_boundary(pencil: Pencil, nu: float, value: float, multiplier: float) -> Optimum | None:
    """A shortcut for `newton`, from estimates of an optimum that lies on the first side.

    There the denominator equals B = D + nu Q. Where B is definite, the optimum is thus the least of
    z'Nz on B's unit sphere, with no iteration on the value. None if that is not the answer, or not
    one to full accuracy.
    """
    Q = pencil.sides[0]
    L, failed = lapack.dpotrf(pencil.denominator + nu * Q, lower=1)
    if failed or not Q.any():
        return None
    W = lapack.dtrtri(L, lower=1)[0]
    guess = multiplier + nu * value
    Q, N = W @ Q @ W.T, W @ pencil.numerator @ W.T
    found = lowest(N + guess * Q, (Q, -Q))
    z = found.z @ W
    value = pencil.ratio(z)
    multiplier = guess + found.multiplier - nu * value
    inside = abs(z @ pencil.sides[0] @ z) <= NOISE * (abs(z) @ abs(pencil.sides[0]) @ abs(z))
    binds = multiplier > 0 or np.array_equal(pencil.sides[0], -pencil.sides[-1])
    if inside and binds and abs(value - found.value) + found.abs_error <= _SHARP * abs(value):
        return Optimum(value, multiplier, z / math.sqrt(z @ z))
    return None


def _next_sphere(
    pencil: Pencil, value: float, multiplier: float, last: Array, floor: float
) -> Array:
    diagonal = pencil.terms(value, multiplier).diagonal()
    wanted = diagonal / top if (top := diagonal.max()) else last
    return np.asarray(np.maximum(wanted, np.maximum(_ANNEALING * last, floor)))
