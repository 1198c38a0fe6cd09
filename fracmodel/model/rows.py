"""A program's constraints and objective as smooth functions, with the rounding level of each."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import EPS, Array, Matrix, to_dense
from fracmodel.linalg.symmetric import Symmetric
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.tolerances import FEASIBLE, LEAST_ENTRY, NOISE

# Far out, `FEASIBLE` would hide a row's constant, so a violation is also held to this in
# balanced units, rounding included.
_LARGEST_VIOLATION = 1e-8
# A denominator below this share of its terms leaves the ratio fewer than eight digits.
_POLE = 1e-8
# Up to this many variables, dense products cost less than the overhead of sparse ones.
_SMALL = 64


class Rows:
    """The constraints, one scalar row each: `G @ x + h`, plus x'Ax for the rows in `curved`.

    `variable` names the one variable of each row that is a plain bound, and is -1 for the rest.
    """

    def __init__(self, program: Program) -> None:
        n = program.size
        linear: list[Matrix] = [sp.csr_array((0, n))]
        self.h, self.equality = np.zeros(program.row_count), np.zeros(program.row_count, bool)
        self.curved: dict[int, Quadratic] = {}
        for place, block in program.blocks():
            self.equality[place] = block.equality
            if isinstance(block, LinearRows):
                linear.append(sp.csr_array(block.G))
                self.h[place] = block.h
                continue
            linear.append(sp.csr_array(block.form.f[None]))
            self.h[place] = block.form.c
            if not block.form.matrix.is_zero:
                self.curved[place.start] = block.form
        self.G = sp.vstack(linear, format="csr")
        self.G.eliminate_zeros()
        self.is_linear = ~np.isin(np.arange(self.h.size), list(self.curved))
        self._find_bounds(n)
        self._G = to_dense(self.G) if n <= _SMALL else self.G
        self._matrices = {i: q.matrix.compact(_SMALL) for i, q in self.curved.items()}
        self._sizes = abs(self._G), {i: A.absolute for i, A in self._matrices.items()}

    def _find_bounds(self, n: int) -> None:
        plain = np.flatnonzero(self.is_linear & (np.diff(self.G.indptr) == 1))
        self.variable, self.slope = np.full(self.h.size, -1), np.ones(self.h.size)
        self.variable[plain] = self.G.indices[self.G.indptr[plain]]
        self.slope[plain] = self.G.data[self.G.indptr[plain]]
        self.edge = -self.h / self.slope + 0.0
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        for tighten, side, sign in ((np.maximum, self.lower, -1), (np.minimum, self.upper, 1)):
            chosen = plain[(sign * self.slope[plain] > 0) | self.equality[plain]]
            tighten.at(side, self.variable[chosen], self.edge[chosen])

    def __call__(self, x: Array) -> Array:
        return _evaluate(self._G, self._matrices, self.h, x)

    def jacobian(self, x: Array, chosen: Array) -> Array:
        """The gradients of the rows with these indices."""
        J = to_dense(self._G[chosen])
        for place in np.flatnonzero(~self.is_linear[chosen]):
            J[place] += 2 * (self._matrices[chosen[place]].dot(x))
        return J

    def gradient(self, x: Array, weights: Array) -> Array:
        """The gradient of a weighted sum of the rows."""
        curved = (2 * weights[i] * A.dot(x) for i, A in self._matrices.items() if weights[i])
        return np.asarray(sum(curved, weights @ self._G))

    def curvature(self, weights: Array, free: Array) -> Array:
        """The Hessian of a weighted sum of the rows, in the variables `free`."""
        terms = (
            2 * weights[i] * A.submatrix(free) for i, A in self._matrices.items() if weights[i]
        )
        return sum(terms, np.zeros((free.size, free.size)))

    def magnitudes(self, x: Array) -> Array:
        """The size of the terms that make up each row."""
        return _evaluate(*self._sizes, abs(self.h), padded(x))

    def violations(self, x: Array) -> Array:
        """How far each row is from holding, as a share of its terms; negative where slack."""
        values = self(x)
        values = np.where(self.equality, abs(values), values)
        return np.asarray(values / np.maximum(self.magnitudes(x), np.finfo(float).tiny))

    def hold(self, x: Array) -> bool:
        """Whether x is feasible, for a program in balanced units."""
        if not np.isfinite(x).all():
            return False
        violations = self.violations(x)
        worst = (violations + EPS * (self.variable < 0)) * self.magnitudes(x)
        return bool((violations <= FEASIBLE).all() and (worst <= _LARGEST_VIOLATION).all())


class Cost:
    """The objective less its offset, negated if it is maximised: the function to minimise."""

    def __init__(self, program: Program) -> None:
        self.weight = -program.scale if program.maximize else program.scale
        self._forms = program.numerator, program.denominator
        self._matrices = [q.matrix.compact(_SMALL) for q in self._forms]
        self._sizes = [A.absolute for A in self._matrices]
        self._powers = 1 - program.root_numerator / 2, program.root_denominator / 2 - 1

    def __call__(self, x: Array) -> float:
        """The cost, which is infinite at a pole and beyond."""
        top, bottom = (q(x) for q in self._forms)
        return self._of(top, bottom) if bottom > _POLE * self._magnitude(1, abs(x)) else math.inf

    def at(self, top: Array, bottom: Array) -> Array:
        """The costs at many values of the two sides, infinite where the bottom is not positive."""
        with np.errstate(all="ignore"):
            top = top if self._powers[0] == 1 else np.sqrt(np.maximum(top, 0.0))
            return np.where(bottom > 0, self.weight * top * bottom ** self._powers[1], np.inf)

    def abs_error(self, x: Array) -> float:
        """The change in cost that rounding in the numerator can make."""
        top, bottom = abs(self._forms[0](x)), self._forms[1](x)
        error = NOISE * self._magnitude(0, padded(x))
        return abs(self._of(top + error, bottom) - self._of(top, bottom))

    def slope(self, x: Array) -> tuple[float, Array]:
        """The cost and its gradient, which are not finite where the cost has no derivative."""
        (u, du, _, g), (v, dv, _, h) = self._factors(x)
        return self.weight * u * v, self.weight * (du * v * g + u * dv * h)

    def hessian(self, x: Array, free: Array) -> Array:
        """The second derivatives in the variables `free`."""
        (u, du, ddu, g), (v, dv, ddv, h) = self._factors(x)
        A, B = (M.submatrix(free) for M in self._matrices)
        g, h = g[free], h[free]
        half = np.outer(g, ddu * v / 2 * g + du * dv * h) + np.outer(h, u * ddv / 2 * h)
        return np.asarray(self.weight * (2 * du * v * A + 2 * u * dv * B + half + half.T))

    def _factors(self, x: Array) -> list[tuple[float, float, float, Array]]:
        """For each form q: its power, that power's two derivatives in q, and the gradient of q."""
        factors = []
        for q, A, p in zip(self._forms, self._matrices, self._powers, strict=True):
            Ax = A.dot(x)
            at = x @ (Ax + q.f) + q.c
            curve = 0.0 if p == 1 else p * (p - 1) * at ** (p - 2)
            factors.append((at**p, p * at ** (p - 1), curve, 2 * Ax + q.f))
        return factors

    def _of(self, top: float, bottom: float) -> float:
        top = top if self._powers[0] == 1 else math.sqrt(max(top, 0.0))
        return float(self.weight * top / bottom ** -self._powers[1])

    def _magnitude(self, which: int, sizes: Array) -> float:
        q = self._forms[which]
        return float(sizes @ (self._sizes[which].dot(sizes) + abs(q.f)) + abs(q.c))


def _evaluate(G: Matrix, curved: dict[int, Symmetric], h: Array, x: Array) -> Array:
    values: Array = G @ x + h
    for i, A in curved.items():
        values[i] += x @ A.dot(x)
    return values


def padded(x: Array) -> Array:
    """The size of each entry, as far as rounding goes."""
    return np.asarray(np.maximum(abs(x), LEAST_ENTRY * abs(x).max()))
