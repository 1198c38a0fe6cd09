"""A sum of terms as a smooth function, for local methods."""

from __future__ import annotations

import math

import numpy as np

from fracmodel.core.factorable import Factorable
from fracmodel.core.ratios import IDENTITY, LOG
from fracmodel.core.rows import Cost, padded
from fracmodel.core.tolerances import NOISE
from fracmodel.linalg.arrays import Array

_TINY = 1e-150


class SumCost(Cost):
    """Each term is `w * N**a * D**b`, or `w * (a * log(N) + b * log(D))`."""

    def __init__(self, model: Factorable) -> None:
        terms, self._stack = model.terms, model.forms
        self._places, self._offset = model.places.T - model.n, sum(t.offset for t in terms)
        self._weights = np.array([t.weight for t in terms])
        roots = np.array([(t.root_numerator, t.root_denominator) for t in terms]).T
        self._exponents = (1 - roots / 2) * [[1], [-1]] * [t.outer.exponent for t in terms]
        self._is_log = np.array([t.outer == LOG for t in terms])
        is_signed = np.array([t.outer == IDENTITY for t in terms]) & ~roots[0]
        self._least = np.where([is_signed, is_signed & False], -np.inf, _TINY)

    def __call__(self, x: Array) -> float:
        sides = self._stack(x)[0][self._places]
        if not ((sides[1] > 0).all() and (sides[0][self._is_log] > 0).all()):
            return math.inf
        return self._at(sides)[0]

    def abs_error(self, x: Array) -> float:
        return NOISE * float(abs(self.pulls(x)) @ self._stack.magnitudes(padded(x)))

    def pulls(self, x: Array) -> Array:
        """The derivative of the cost in each form."""
        return self._gathered(self._at(self._stack(x)[0][self._places])[1])

    def slope(self, x: Array) -> tuple[float, Array]:
        values, gradients = self._stack(x)
        cost, first = self._at(values[self._places])
        return cost, self._gathered(first) @ gradients

    def hessian(self, x: Array, free: Array) -> Array:
        values, gradients = self._stack(x)
        sides, (g, h) = np.maximum(values[self._places], self._least), gradients[self._places]
        first, powers = self._at(sides)[1], self._exponents * ~self._is_log
        second = first * (powers - 1) / np.where(powers == 1, 1.0, sides)
        g, h, mixed = g[:, free], h[:, free], first[0] * powers[1] / sides[1]
        half = g.T @ (second[0, :, None] / 2 * g + mixed[:, None] * h) + h.T * second[1] / 2 @ h
        curvature = self._stack.curvature(self._gathered(first))[np.ix_(free, free)]
        return np.asarray(2 * curvature + half + half.T)

    @np.errstate(all="ignore")
    def _at(self, sides: Array) -> tuple[float, Array]:
        """The cost, and its derivative in each side. A side is held just inside its domain."""
        sides, p, is_log = np.maximum(sides, self._least), self._exponents, self._is_log
        if is_log.all():
            values, first = (p * np.log(sides)).sum(axis=0), p / sides
        else:
            powers = sides**p
            values = np.where(is_log, (p * np.log(sides)).sum(axis=0), powers[0] * powers[1])
            first = np.where(is_log, p / sides, p * sides ** (p - 1) * powers[::-1])
        return float(self._weights @ values + self._offset), self._weights * first

    def _gathered(self, first: Array) -> Array:
        return np.bincount(self._places.ravel(), first.ravel(), self._stack.c.size)
