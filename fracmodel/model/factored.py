"""A quadratic as it was written: products of affine functions, not yet multiplied out.

Multiplied out, |Fx - b|^2 has the square of F's condition number, and (x - 1e8)^2 - 1 has lost its
1. The factors keep those digits, so variables can be changed before anything is squared.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import EPS, Array, Matrix, dot, times
from fracmodel.linalg.symmetric import LowRank, Symmetric
from fracmodel.linalg.twofold import Twofold


class AffineFactor(NamedTuple):
    """`matrix @ x[columns] + constant`. A matrix of None is the identity."""

    matrix: Matrix | None
    columns: Array
    constant: Twofold

    def along(self, T: Array) -> Twofold:
        """The linear part times T."""
        return Twofold.of(T[self.columns]).mapped(self.matrix)

    def abs_errors(self, x: Array) -> Array:
        """The usual rounding error of each entry, had its constant been computed from x."""
        squares = x[self.columns] ** 2
        squares = squares if self.matrix is None else times(self.matrix**2, squares)
        return np.asarray(EPS * np.sqrt(squares + self.constant.head**2))


class WeightedProduct(NamedTuple):
    """`weights @ (left * right)`."""

    weights: Array
    left: AffineFactor
    right: AffineFactor


@dataclass(frozen=True, eq=False)
class Factored:
    """The sum of the `products`, of `linear @ x`, and of a `constant` of one entry."""

    products: tuple[WeightedProduct, ...]
    linear: Twofold
    constant: Twofold

    @classmethod
    def about(cls, A: Symmetric, f: Array, c: float, origin: Array) -> Factored:
        """x'Ax + f'x + c for a stored A, as a function of x - origin."""
        point, columns = Twofold.of(origin), np.arange(origin.size)
        plain, products = AffineFactor(None, columns, point), []
        if not A.is_zero:
            image = AffineFactor(A.entries, columns, point.mapped(A.entries))
            products.append(WeightedProduct(np.ones(origin.size), plain, image))
        if isinstance(A, LowRank):
            rows = AffineFactor(A.rows, columns, point.mapped(A.rows))
            products.append(WeightedProduct(A.weights, rows, rows))
        constant = point.mapped(f[None]).plus(Twofold.of(np.array([c])))
        return cls(tuple(products), Twofold.of(f), constant)

    def slope(self) -> Twofold:
        """The gradient at x = 0."""
        head, tail = map(np.array, self.linear)
        for weights, left, right in self.products:
            for one, other in ((left, right), (right, left)):
                pull = other.constant.scaled(weights)
                pull = pull if one.matrix is None else pull.mapped(one.matrix.T)
                at = one.columns
                head[at], tail[at] = Twofold(head[at], tail[at]).plus(pull)
        return Twofold(head, tail)

    def value(self) -> float:
        """The value at x = 0."""
        total = self.constant
        for weights, left, right in self.products:
            total = total.plus(left.constant.scaled(weights).inner(right.constant))
        return float(total.head[0])

    def congruence(self, T: Array) -> Array:
        """T'AT for the matrix A of the quadratic term, rounded only at the end."""
        total = Twofold.of(np.zeros((T.shape[1],) * 2))
        for weights, left, right in self.products:
            first = left.along(T)
            if left.matrix is right.matrix and left.columns is right.columns:
                part = Twofold.of(times(first.head.T * weights, first.head))
            else:
                part = first.scaled(weights[:, None]).inner(right.along(T))
            total = total.plus(part)
        return np.asarray((total.head + total.head.T) / 2)

    def abs_error(self, origin: Array) -> float:
        """The usual rounding error of the expression itself, evaluated in floats at `origin`.

        For a square it is the square of the residual's rounding, once the residual is that small.
        """
        slopes = self.linear.head * origin
        error = EPS * math.sqrt(dot(slopes, slopes) + self.constant.head[0] ** 2)
        for weights, left, right in self.products:
            u, v = left.abs_errors(origin), right.abs_errors(origin)
            first_order = weights * np.hypot(left.constant.head * v, right.constant.head * u)
            error += math.sqrt(dot(first_order, first_order)) + dot(abs(weights), u * v)
        return error

    def slope_terms(self) -> Array:
        """The size of the terms that make up each entry of `slope`."""
        terms = abs(self.linear.head)
        for weights, left, right in self.products:
            for one, other in ((left, right), (right, left)):
                pull = abs(weights * other.constant.head)
                terms[one.columns] += pull if one.matrix is None else times(abs(one.matrix).T, pull)
        return np.asarray(terms)
