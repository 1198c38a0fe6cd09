"""Decide whether a Lagrangian, a weighted sum of a standard form's forms, is never negative.

Every proof rests on this test: the sum's bordered matrix must be positive semidefinite. The matrix
is singular at an optimum, so each diagonal entry is first raised by the rounding error of its
terms. What passes is therefore true of data within a few roundings of the data given.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import EPS, ROUNDING, Array, dot
from fracmodel.linalg.curvature import FAILURE_PROBABILITY, find_negative_curvature
from fracmodel.linalg.definite import MAX_CONDITION, Factor, Indefinite
from fracmodel.model.context import Context
from fracmodel.model.standard_form import StandardForm, Weights
from fracmodel.model.tolerances import LONGEST_SUM

Preconditioner = Callable[[Array], Array]


class Finding(NamedTuple):
    """`holds` if the sum is never negative, `positive` if never zero, `definite` if also curved.

    `direction` spans the sum's lowest point or, if it has none, a line on which it falls for ever.
    `factor` is that of its matrix, if that is positive definite. It `needs_shift` if only the
    allowance for rounding stops it falling, so that the data do not settle its lowest value.
    `condition` estimates that of the matrix, and is infinite if the sum is zero to rounding at a
    point that is not the origin. It is zero where the test does not tell.
    """

    holds: bool
    positive: bool = False
    definite: bool = False
    direction: Array | None = None
    factor: Factor | None = None
    failure_probability: float = 0.0
    needs_shift: bool = False
    condition: float = 0.0


class _Lagrangian:
    """The sum, with its allowance for rounding added or, for a `strict` test, taken away."""

    def __init__(self, standard: StandardForm, weights: Weights, strict: bool = False) -> None:
        self.terms = standard.terms(weights)
        self.rounding = rounding = -2 * ROUNDING if strict else _rounding(standard)
        self.f, slopes = np.zeros(standard.size), np.zeros(standard.size)
        for w, q, _ in self.terms:
            self.f += (slope := w * q.f)
            slopes += abs(slope)
        self.f[abs(self.f) <= rounding * slopes] = 0.0
        self.corner = sum(abs(w * q.c) for w, q, _ in self.terms) + standard.hidden(weights)
        self.c = sum(w * q.c for w, q, _ in self.terms) + rounding * self.corner
        # A variable that is never squared must cancel from the sum. Then any pivot serves it.
        sizes = standard.sizes(weights)
        self.is_linear = sizes == 0
        self.sizes = standard.positive(sizes)
        self.shift = np.where(self.is_linear, self.sizes, rounding * sizes)

    def product(self, v: Array) -> Array:
        image = self.shift * v
        for w, q, _ in self.terms:
            image += w * q.matrix.dot(v)
        return image

    def expand(self, x: Array) -> tuple[float, Array]:
        """The value at x, and half the gradient."""
        image = self.product(x)
        return dot(x, image + self.f) + self.c, image + self.f / 2


def examine(
    standard: StandardForm,
    weights: Weights,
    context: Context,
    anchor: Array | None = None,
    precondition: Preconditioner | None = None,
) -> Finding:
    """Test a Lagrangian. A test by iteration is faster with an `anchor` near the lowest point."""
    total = _Lagrangian(standard, weights)
    is_stored = not any(q.matrix.is_matrix_free for _, q, _ in total.terms)
    finding = _by_factorisation(standard, weights, total, context, anchor) if is_stored else None
    if finding is None:
        finding = Finding(False)
        # A check may want `definite`.
        if not weights[0] and total.corner and not total.is_linear.any():
            strict = _Lagrangian(standard, weights, strict=True)
            finding = _by_iteration(strict, context, anchor, None)
            finding = finding._replace(positive=finding.holds, definite=finding.holds)
        if not finding.holds:
            finding = _by_iteration(total, context, anchor, precondition)
    if np.count_nonzero(slope := total.f * total.is_linear):
        finding = Finding(False, direction=slope / standard.scaling.metric, factor=finding.factor)
    context.memo.store(("verdict", standard, *weights), _bare(finding))
    return finding


def verdict(
    standard: StandardForm, weights: Weights, context: Context, anchor: Array | None = None
) -> Finding:
    """`examine`, computed once in a solve, and without its factor and direction."""
    return context.memo.cached(
        ("verdict", standard, *weights), lambda: _bare(examine(standard, weights, context, anchor))
    )


def _bare(finding: Finding) -> Finding:
    return finding._replace(direction=None, factor=None)


def _rounding(standard: StandardForm) -> float:
    """Errors grow with the root of the length of a row, unless every row is sparse."""
    dense = any(q.matrix.storage in ("dense", "low-rank") for q in standard.forms)
    return ROUNDING + (2 * EPS * math.sqrt(standard.size) if dense else ROUNDING)


def _by_factorisation(
    standard: StandardForm,
    weights: Weights,
    total: _Lagrangian,
    context: Context,
    anchor: Array | None,
) -> Finding | None:
    """None after a breakdown, which decides nothing, or if there is no time for a factor."""
    if not standard.size:
        return Finding(total.c >= 0)

    def compute() -> Factor | Indefinite:
        first = standard.hessian(weights).solver(total.shift, context, overwrite=True)
        if isinstance(first, Factor) or (d := first.direction) is None:
            return first
        # Rounding adds up in a singular matrix whose rows are alike, and may be all that failed.
        more = 2 * EPS * min(standard.size, LONGEST_SUM) * total.sizes
        if dot(d, total.product(d) + more * d) < 0:
            return first
        return standard.hessian(weights).solver(total.shift + more, context, overwrite=True)

    parts = (part for w, q, _ in total.terms for part in (w, q.matrix))
    key = ("lagrangian", context.given_limit, *parts)
    # Only the checks ask the same question twice.
    factor = compute() if weights[0] or not total.terms else context.cache.cached(key, compute)
    if isinstance(factor, Indefinite):
        return None if factor.direction is None else Finding(False, direction=factor.direction)
    x, least = np.zeros(standard.size), total.c
    if has_slope := np.count_nonzero(total.f):
        x = factor.solve(-total.f / 2) if anchor is None else factor.improve(-total.f / 2, anchor)
        least, slope = total.expand(x)  # one step of refinement makes up for an inexact solve
        least -= factor.energy(slope, least / 2)
    positive = least > 2 * total.rounding * (total.corner + dot(x, total.sizes * x))
    is_clear = positive or not (total.corner or has_slope)
    condition = factor.condition(total.sizes) if is_clear else math.inf
    definite = positive and not (weights[0] or total.is_linear.any()) and condition < MAX_CONDITION
    needs_shift = least >= 0 and not definite and _needs_shift(total, factor, x)
    return Finding(least >= 0, positive, definite, x, factor, 0.0, needs_shift, condition)


def _needs_shift(total: _Lagrangian, factor: Factor, x: Array) -> bool:
    """Whether the allowance holds up the lowest point x, by more than a slope of rounding would."""
    pull = total.shift * x * ~total.is_linear
    most = max(dot(pull, x) / 8, EPS * total.corner)
    return factor.energy(pull, most) > most


def _by_iteration(
    total: _Lagrangian, context: Context, anchor: Array | None, given: Preconditioner | None
) -> Finding:
    """Test the bordered matrix about the anchor, scaled to a unit diagonal."""
    root = np.sqrt(total.sizes)
    if anchor is None or not (total.f.any() or total.corner):
        anchor = np.zeros(root.size)
    value, slope = total.expand(anchor)
    value -= EPS * dot(anchor, total.sizes * anchor)  # what evaluating so far out may have added
    if value < 0 or (value == 0 and slope.any()):
        return Finding(False, direction=anchor if value else slope / total.sizes)
    border = slope / root / math.sqrt(value or 1.0)

    def product(z: Array) -> Array:
        image = total.product(z[:-1] / root) / root + z[-1] * border
        return np.append(image, dot(border, z[:-1]) + z[-1])

    def precondition(z: Array) -> Array:
        return z if given is None else np.append(root * given(root * z[:-1]), z[-1])

    # Each test needs a vector that the search has not seen, so the weights join the seed.
    words = np.array([w for w, _, _ in total.terms]).view(np.uint32)
    start = np.random.default_rng([context.options.seed, *words]).standard_normal(root.size + 1)
    found = find_negative_curvature(product, precondition, start, lambda: not context.seconds_left)
    if found is None:
        return Finding(True, direction=anchor, failure_probability=FAILURE_PROBABILITY)
    if (z := found.direction) is None:
        return Finding(False)
    return Finding(False, direction=z[:-1] / root + anchor * z[-1] / math.sqrt(value or 1.0))
