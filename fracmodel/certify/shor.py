"""What Shor's relaxation (1987) proves of a box, with products of its bounds and its rows.

Write the variables as x = centre + radius * s, and z = (s, 1). Let q be a sum of quadratic columns,
and p a sum of products that are not negative in the box. If q - p - level = z'Sz, and the least
eigenvalue of S is e, then q >= level + e |z|^2, where 1 <= |z|^2 <= len(z) in a finite box. That
cut joins a combination of the linear rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fracmodel.certify.outer_approximation import Multipliers, OuterApproximation
from fracmodel.certify.tree import Deduction
from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.graph import Affine
from fracmodel.model.intervals import Box
from fracmodel.model.quadratic_part import OTHER, QuadraticPart
from fracmodel.model.tolerances import NOISE


def quadratic_part(outer: OuterApproximation) -> QuadraticPart:
    """That of the graph, which is found once."""
    return outer.cached(QuadraticPart, lambda: QuadraticPart(outer.graph))


class Terms(NamedTuple):
    """Product `owner[k]` has the term `weights[k]` times factors `left[k]` and `right[k]`."""

    owner: Array
    left: Array
    right: Array
    weights: Array


class Cube:
    """A box in the coordinates z, which leave out the fixed variables: (x, 1) = `frame @ z`.

    The `factors` are linear in z. In order they are: one; each variable's s; each affine column
    less its lower end; each upper end less its column; and the affine rows. `magnitudes` has the
    sum of the terms of each.
    """

    def __init__(self, part: QuadraticPart, box: Box) -> None:
        lower, upper = box[part.variables]
        n, is_finite = lower.size, np.isfinite(upper - lower)
        self.centre = centre = np.where(is_finite, (lower + upper) / 2, np.clip(0.0, lower, upper))
        radius = np.maximum(upper - centre, centre - lower) * (1 + ROUNDING)
        self.radius = radius = np.where(is_finite, radius, np.maximum(abs(centre), 1.0))
        self.is_free, self.is_bounded = lower < upper, bool(is_finite.all())
        kept = np.append(self.is_free, True)
        frame = np.diag(np.append(radius, 1.0))
        frame[:-1, -1] = centre
        self.frame, self.order = frame[:, kept], int(kept.sum())
        self.maps, reach = part.maps @ self.frame, abs(self.frame).sum(axis=1)
        self.map_magnitudes = part.map_magnitudes @ reach

        # A fixed variable may take any s from -1 to 1. The ends make the strongest triangles.
        s, one = np.eye(n, n + 1)[:, kept], self.maps[-1]
        s[~self.is_free, -1] = np.where(centre > 0, 1.0, -1.0)[~self.is_free]
        ends = np.concatenate(box[part.affine])
        has_end, signs = np.isfinite(ends), np.repeat([1.0, -1.0], part.affine.size)
        ends = np.where(has_end, ends, 0.0)
        distances = (np.tile(self.maps[:-1], (2, 1)) - np.outer(ends, one)) * signs[:, None]
        self.factors = np.vstack([one, s, distances * has_end[:, None], part.rows @ self.frame])
        sizes = np.tile(self.map_magnitudes[:-1], 2) + abs(ends)
        self.magnitudes = np.concatenate([np.ones(1 + n), sizes, part.row_magnitudes @ reach])

        self._has_sign, self._is_zero, self._is_in_cube = np.zeros((3, len(self.factors)), bool)
        self._has_sign[0] = self._has_sign[1 + n :] = True
        self._is_zero[1 + n :] = np.append(np.tile(box.widths[part.affine] == 0, 2), part.equality)
        self._is_in_cube[1 : 1 + n] = is_finite
        # An integer with two values is at one of its ends, so the distances have a product of zero.
        binary = np.flatnonzero(
            part.graph.is_integer[part.variables] & (upper == lower + 1) & (lower % 1 == 0)
        )
        self._complement = np.full(len(self.factors), -1)
        self._complement[1 + n + binary] = 1 + n + part.affine.size + binary

    def signs(self, products: Array) -> tuple[Array, Array]:
        """Which products are never negative in the box, and which of them are zero.

        A product (a, b, 0) is that of factors a and b (Sherali and Adams, 1990). Any other is
        the triangle inequality 1 + ab + bc + ca >= 0 (Padberg, 1989) on three of the s, where a
        negative number stands for minus that factor. It holds at the cube's corners, so throughout.
        """
        (a, b, c), is_pair = abs(products).T, products[:, 2] == 0
        is_zero = is_pair & (self._is_zero[a] | self._is_zero[b] | (self._complement[a] == b))
        is_triangle = self._is_in_cube[a] & self._is_in_cube[b] & self._is_in_cube[c]
        return is_zero | is_triangle | (is_pair & self._has_sign[a] & self._has_sign[b]), is_zero

    @staticmethod
    def terms(products: Array) -> Terms:
        """The products, multiplied out."""
        pairs, triples = np.flatnonzero(products[:, 2] == 0), np.flatnonzero(products[:, 2])
        left, right = products[triples].T.ravel(), products[triples][:, [1, 2, 0]].T.ravel()
        ones = np.zeros(triples.size, int)
        return Terms(
            np.concatenate([pairs, np.tile(triples, 4)]),
            abs(np.concatenate([products[pairs, 0], ones, left])),
            abs(np.concatenate([products[pairs, 1], ones, right])),
            np.concatenate([np.ones(len(products)), np.sign(left) * np.sign(right)]),
        )

    def combination(self, products: Array, y: Array) -> tuple[Array, float]:
        """The matrix of a sum of products that is not negative in the box, and its magnitude."""
        is_valid, is_zero = self.signs(products)
        y = np.where(is_zero, y, np.maximum(y, 0.0)) * is_valid
        owner, left, right, weights = self.terms(products)
        weights = weights * y[owner]
        M = (self.factors[left].T * weights) @ self.factors[right]
        return (M + M.T) / 2, float(abs(weights) @ (self.magnitudes[left] * self.magnitudes[right]))


@dataclass(frozen=True, eq=False, slots=True)
class ShorCombination(Deduction):
    """A sum of the linear rows with these `points`, and of the cut `form >= 0`.

    The cut's constant is corrected to what the `products`, with multipliers `y`, prove.
    """

    points: Array
    multipliers: Multipliers
    form: Affine
    products: Array
    y: Array

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        least = self.least(quadratic_part(outer), box)
        if math.isfinite(least):
            constant = self.form.constant - least
            cut = self.form._replace(constant=constant + ROUNDING * abs(least))
            outer.tighten(box, outer.coefficients(box, self.points), self.multipliers, cut)

    def least(self, part: QuadraticPart, box: Box) -> float:
        """A bound from below on the form in the box."""
        columns, weights, constant = self.form
        if (part.degrees[columns] == OTHER).any():
            return -math.inf
        cube = Cube(part, box)
        slope, terms = (np.bincount(columns, w, box.lower.size) for w in (weights, abs(weights)))
        products, size = cube.combination(self.products, self.y)
        S = cube.maps.T @ part.matrix(slope) @ cube.maps - products
        S[-1, -1] += constant
        size += cube.map_magnitudes @ part.matrix(terms, True) @ cube.map_magnitudes + abs(constant)
        if not size < math.inf:
            return -math.inf
        values, _, failed = lapack.dsyevd(S, compute_v=0)
        if failed:
            return -math.inf
        lowest, error = values[0] - ROUNDING * cube.order * abs(values).max(), NOISE * size
        if cube.is_bounded:
            return float(min(lowest, lowest * cube.order) - error)
        return float(lowest - error) if lowest >= error else -math.inf

    @property
    def nbytes(self) -> int:
        arrays = self.points, self.products, self.y, *self.form[:2], *self.multipliers[1:]
        return 1000 + sum(each.nbytes for each in arrays)
