"""The costs and rows of a max-min, or of a program with ratio rows, as smooth functions.

A term that keeps its sign is measured by its logarithm. That makes a step indifferent to its scale,
and never lets a gain reach zero, where a squared modulus has no slope.
"""

from __future__ import annotations

import numpy as np

from fracmodel.linalg.arrays import Array, times
from fracmodel.model.comparison import Comparison
from fracmodel.model.convexity import evident_minimum
from fracmodel.model.forms import Forms
from fracmodel.model.quadratic import form
from fracmodel.model.ratios import LOG
from fracmodel.model.rows import Rows
from fracmodel.model.several_ratios import SeveralRatios


class WorstCase:
    """Functions of x / `units`: the costs, the ratio rows, and then the other rows."""

    def __init__(
        self,
        program: SeveralRatios,
        costs: list[Comparison],
        floors: list[Comparison],
        rng: np.random.Generator,
    ) -> None:
        rows, compared = Rows(program), costs + floors
        places = np.array([row.place for row in program.ratio_rows], int)
        others = np.delete(np.arange(rows.h.size), places)
        self._order, self._count = np.append(places, others), len(compared)
        self.is_cost = np.arange(len(costs) + rows.h.size) < len(costs)
        self.equality = np.append(np.zeros(len(costs), bool), rows.equality[self._order])
        scaling, widths = program.scaling, rows.upper - rows.lower
        is_boxed = np.isfinite(widths) & (widths > 0)
        self.units = np.where(is_boxed, widths, scaling.spread(scaling.length))
        self._box = rows.lower / self.units, rows.upper / self.units
        self.start = self.anywhere(rng, spread=0.0)
        self._forms = _stacked(compared, rows, others, self.units)
        terms = [each.term for each in compared]
        self._is_log = np.array([term.outer == LOG for term in terms])
        self._powers = np.array([each.term.outer.exponent / each.power for each in compared])
        self._weights, self._offsets = np.array([(t.weight, t.offset) for t in terms]).T
        box = rows.lower, rows.upper
        self._choose_measures(
            all(
                t.weight > 0 <= t.offset
                and t.outer != LOG
                and evident_minimum(t.numerator, box) >= 0
                for t in terms[: len(costs)]
            )
        )

    def anywhere(self, rng: np.random.Generator, spread: float = 0.45) -> Array:
        """A random point, within `spread` of half a unit inside each bound."""
        (lower, upper), inside = self._box, 0.5 + rng.uniform(-spread, spread, self.units.size)
        free = np.where(np.isfinite(upper), upper - inside, 0.5 * rng.standard_normal(inside.size))
        return np.where(np.isfinite(lower), lower + inside, free)

    def _choose_measures(self, are_losses: bool) -> None:
        """A value v is measured as `sign * log(sign * (v - pivot)) - base`, or as v / size."""
        k, offsets = self._count, self._offsets
        is_cost, sizes = self.is_cost[:k], self._forms.magnitudes(np.maximum(abs(self.start), 1.0))
        self._pivots, self._signs = offsets * ~is_cost, np.where(is_cost & are_losses, 1.0, -1.0)
        gains = (self._terms(self._forms(self.start)[0])[0] < self._pivots) & ~self._is_log
        self._is_logged = np.where(
            is_cost, are_losses or gains[is_cost].all(), gains & (offsets > 0)
        )
        self._bases = np.where(self._is_logged & ~is_cost, -np.log(abs(offsets)), 0.0)
        spans = abs(self._terms(sizes)[0] - offsets) + abs(offsets)
        spans = np.where(self._is_log, abs(self._weights), spans)
        spans[is_cost] = spans[is_cost].max()
        self._sizes = np.append(np.where(self._is_logged, 1.0, spans), sizes[2 * k :])
        self._sizes[self._sizes == 0] = 1.0

    def __call__(self, u: Array, /) -> tuple[Array, Array]:
        k, (values, gradients) = self._count, self._forms(u)
        measures, first, _ = self._measures(values)
        J = np.vstack([self._slopes(values, gradients) * first[:, None], gradients[2 * k :]])
        return np.append(measures, values[2 * k :]) / self._sizes, J / self._sizes[:, None]

    def hessian(self, u: Array, weights: Array) -> Array:
        """That of a weighted sum."""
        k, (values, gradients) = self._count, self._forms(u)
        weights, (_, first, second) = weights / self._sizes, self._measures(values)
        pulls, slopes = weights[:k] * first / values[k : 2 * k], self._slopes(values, gradients)
        ratios = values[:k] / values[k : 2 * k]
        across = (
            slopes * (weights[:k] * second / 2)[:, None] - gradients[k : 2 * k] * pulls[:, None]
        )
        H = times(np.vstack([slopes, across]).T, np.vstack([across, slopes]))
        H += self._forms.curvature(2 * np.concatenate([pulls, -pulls * ratios, weights[k:]]))
        return np.asarray(H)

    def duals(self, u: Array, y: Array) -> tuple[Array, Array]:
        """From multipliers, the share of each cost, and the dual of each row as it was written."""
        y, values = y / self._sizes, self._terms(self._forms(u)[0])[0]
        y[: self._count] /= np.where(self._is_logged, abs(values - self._pivots), 1.0)
        y /= y[self.is_cost].sum()
        return y[self.is_cost], y[~self.is_cost][np.argsort(self._order)]

    def _slopes(self, values: Array, gradients: Array) -> Array:
        """The gradient of each ratio."""
        k = self._count
        tops, bottoms = values[:k, None], values[k : 2 * k, None]
        return np.asarray((gradients[:k] - tops / bottoms * gradients[k : 2 * k]) / bottoms)

    def _terms(self, values: Array) -> tuple[Array, Array, Array]:
        """Each term, and its first two derivatives in its ratio."""
        k, p, is_log = self._count, self._powers, self._is_log
        r = np.where(values[k : 2 * k] > 0, values[:k] / values[k : 2 * k], np.nan)
        first = self._weights * np.where(is_log, p / r, p * r ** (p - 1))
        second = np.where(is_log, -first / r, np.where(p == 1, 0.0, first * (p - 1) / r))
        return self._weights * np.where(is_log, p * np.log(r), r**p) + self._offsets, first, second

    def _measures(self, values: Array) -> tuple[Array, Array, Array]:
        v, first, second = self._terms(values)
        signs, is_logged = self._signs, self._is_logged
        size = signs * (v - self._pivots)
        return (
            np.where(is_logged, signs * np.log(size) - self._bases, v),
            np.where(is_logged, first / size, first),
            np.where(is_logged, second / size - signs * (first / size) ** 2, second),
        )


def _stacked(compared: list[Comparison], rows: Rows, chosen: Array, units: Array) -> Forms:
    """The numerators, the denominators, and then the chosen rows, in these units."""
    sides = [c.sides.numerator for c in compared] + [c.sides.denominator for c in compared]
    curved = {k: q for k, q in enumerate(sides) if not q.matrix.is_zero}
    curved |= {k: rows.curved[i] for k, i in enumerate(chosen, len(sides)) if i in rows.curved}
    return Forms(
        np.vstack([*(q.f for q in sides), rows.G[chosen].toarray()]) * units,
        np.append([q.c for q in sides], rows.h[chosen]),
        {k: form(q.matrix.scaled(units), q.f, q.c) for k, q in curved.items()},
    )
