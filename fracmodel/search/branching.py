"""Where to divide a box: at a fractional integer, or where the relaxation's error costs most."""

from __future__ import annotations

import math
from statistics import fmean

import numpy as np

from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.linalg.arrays import Array
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.base import NO_COLUMNS
from fracmodel.search.subproblem import Estimate, Split, Subproblem

# A solver's value counts as an integer within this distance.
_INTEGRAL = 1e-6
# An interval shorter than this share of its ends, or the second of its first length, is not split.
_RESOLUTION, _LEAST_SHARE = 1e-13, 1e-15
# Nothing is searched beyond this many times a column's size.
_FARTHEST = 1e15
# A split lies this share of the way from the middle to the solver's value, and at least the second
# share from each end.
_PULL, _MARGIN = 0.3, 0.1
# An error that the duals price at zero still counts for this share of the gap, times its size.
_UNPRICED = 0.02
# An interval is split in place of a fractional integer if its error is worth more. That ends once
# the last `_MEMORY` such splits gained, in geometric mean, less than `_TRUSTED` of their promise.
# No gain counts as less than `_BROKEN`, and the first few are taken on trust.
_MEMORY, _TRUSTED, _BROKEN, _BENEFIT = 40, 0.03, 1e-3, 6


class Branching:
    """`factors` are the columns whose intervals decide the relaxation's error."""

    def __init__(self, outer: OuterApproximation, box: Box, sizes: Array) -> None:
        self._graph = graph = outer.graph
        self._blocks = [block for block, _ in outer.blocks]
        self._outputs = np.concatenate([NO_COLUMNS, *(block.output for block in self._blocks)])
        starts = np.cumsum([0, *(block.output.size for block in self._blocks)])
        pairs = [block.branching() for block in self._blocks]
        self._columns = np.concatenate([NO_COLUMNS, *(columns for columns, _ in pairs)])
        owners = (start + owner for start, (_, owner) in zip(starts, pairs, strict=False))
        self._owners = np.concatenate([NO_COLUMNS, *owners])
        self.factors = np.unique(self._columns)
        self._variables = np.flatnonzero(graph.needed[: graph.size])
        self._integers = graph.integers[graph.needed[graph.integers]]
        self._down, self._up = (each[self._outputs] for each in graph.pushes(box))
        if graph.cones:
            self._down[:] = self._up[:] = True
        self._at_zero = np.zeros(graph.width, bool)
        self._at_zero[graph.poles] = True
        for block in self._blocks:
            self._at_zero[block.inputs] |= block.pieces() is not None
        curvatures = (np.full(b.output.size, getattr(b, "curvature", 0.0)) for b in self._blocks)
        self._sizes, self._curvatures = sizes, np.concatenate([np.zeros(0), *curvatures])
        self._kept_promises = [0.0] * _BENEFIT
        self._is_trusted = not np.isin(self.factors, self._integers).all()
        # For each integer and direction, the sum of the gains for a unit step, and their number.
        self._gains, self._counts = np.zeros((2, 2, graph.width))
        self.measure(box)

    def measure(self, box: Box) -> None:
        """Take this box as the one against which intervals count as long or short."""
        self._lengths = np.where(
            np.isfinite(box.widths) & (box.widths > 0), box.widths, self._sizes
        )

    def learn(self, node: Subproblem, cost: float) -> None:
        """Update the pseudocost of the split that made a node, whose relaxation has this cost."""
        if node.origin is None:
            return
        ((column, value, at, promise), above, before), node.origin = node.origin, None
        if promise and math.isfinite(cost - before):
            self._kept_promises.append(math.log(min(max((cost - before) / promise, _BROKEN), 1.0)))
            self._is_trusted = fmean(self._kept_promises[-_MEMORY:]) > math.log(_TRUSTED)
        distance = math.floor(value) + 1 - at if above else at - math.floor(value)
        if self._graph.is_integer[column] and distance > _INTEGRAL and math.isfinite(cost - before):
            self._gains[int(above), column] += max(cost - before, 0.0) / distance
            self._counts[int(above), column] += 1

    def is_integral(self, v: Array) -> bool:
        """Whether the integer variables are integers at v, to a solver's accuracy."""
        return not np.count_nonzero(abs(v[self._integers] - np.rint(v[self._integers])) > _INTEGRAL)

    def choose(self, box: Box, estimate: Estimate | None) -> Split | None:
        """None if no interval that matters can be divided."""
        if estimate is not None and estimate.split is not None:
            return estimate.split
        v = None if estimate is None else np.minimum(np.maximum(estimate.v, box.lower), box.upper)
        split, gain = None, 0.0
        if v is not None and not self.is_integral(v):
            split, gain = self._by_pseudocosts(v)
            if not self._is_trusted:
                return split
        widths, ends = box.widths, abs(np.minimum(np.maximum(box.lower, 0.0), box.upper))
        shares = np.minimum(widths / self._lengths, 2.0)
        shares[(widths <= _RESOLUTION * ends) | (shares < _LEAST_SHARE)] = 0.0
        shares[ends > _FARTHEST * self._sizes] = 0.0
        if not shares[self._variables].any():  # what is left of the nodes' intervals is rounding
            return split
        if estimate is not None and v is not None and self._outputs.size:
            scores = self._errors(box, estimate, v, shares, convex=split is None)
            if scores[column := int(scores.argmax())] > gain:
                return self._split(box, column, v[column])._replace(
                    promise=scores[column] * bool(split)
                )
        if split is not None:
            return split
        columns = np.append(self._integers, self.factors)
        if not (columns.size and shares[columns].max() > 0):
            return None
        column = int(columns[shares[columns].argmax()])
        return self._split(box, column, math.nan if v is None else v[column])

    def worst(self, box: Box, estimate: Estimate, count: int) -> Array:
        """Up to so many factors, of the nodes whose errors are worth most."""
        v = np.minimum(np.maximum(estimate.v, box.lower), box.upper)
        scores = self._errors(box, estimate, v, np.minimum(box.widths / self._lengths, 2.0))
        return np.argsort(-scores)[: min(count, np.count_nonzero(scores))]

    def _by_pseudocosts(self, v: Array) -> tuple[Split, float]:
        """The split by the product rule (Achterberg, 2007), and the gain that it promises."""
        fractions = v[self._integers] % 1
        is_open = (fractions > _INTEGRAL) & (fractions < 1 - _INTEGRAL)
        columns, fractions = self._integers[is_open], fractions[is_open]
        gains, counts = self._gains[:, columns], self._counts[:, columns]
        mean = self._gains.sum() / (self._counts.sum() or 1.0) or 1e-100
        rates = np.where(counts > 0, gains / counts, 2 * mean) + _INTEGRAL * mean
        products = rates[0] * fractions * rates[1] * (1 - fractions)
        column = int(columns[products.argmax()])
        gain = math.sqrt(products.max()) if self._counts.any() else math.inf
        return Split(column, math.floor(v[column]) + 0.5, float(v[column])), gain

    def _errors(
        self, box: Box, estimate: Estimate, v: Array, shares: Array, convex: bool = True
    ) -> Array:
        """For each column, the priced errors of the nodes in which it has the longest interval.

        Errors that a tangent can remove count only if `convex`.
        """
        outputs, objective = self._outputs, self._graph.objective
        errors = np.concatenate([block.value(v) for block in self._blocks]) - v[outputs]
        lengths = self._lengths[outputs]
        if not convex:
            errors[errors * self._curvatures > 0] = 0.0
        # An error helps the relaxation only if it lies the way that the model pushes the node.
        errors = np.where(np.where(errors > 0, self._down, self._up), abs(errors), 0.0)
        errors = np.where(np.isfinite(errors), errors, lengths)
        gap = box.upper[objective] - box.lower[objective]
        prices = _UNPRICED * (gap if gap < math.inf else self._lengths[objective]) / lengths
        if estimate.prices is not None:
            prices = prices + estimate.prices[outputs]
        own, longest = shares[self._columns], np.zeros(outputs.size)
        np.maximum.at(longest, self._owners, own)
        weights = (errors * prices)[self._owners] * (own / (longest[self._owners] + 1e-300))
        return np.bincount(self._columns, weights, v.size)

    def _split(self, box: Box, column: int, at: float) -> Split:
        lower, upper, size = float(box.lower[column]), float(box.upper[column]), self._sizes[column]
        nearest = min(max(lower, 0.0), upper)
        if self._at_zero[column] and lower < 0 < upper and min(-lower, upper) > _INTEGRAL * size:
            value = 0.0
        elif math.isinf(upper - lower):  # the finite part grows geometrically
            step = 4 * max(size, abs(nearest))
            value = nearest + step * (math.isinf(upper) - math.isinf(lower))
        else:
            share = 0.5 + _PULL * ((at - lower) / (upper - lower) - 0.5) if at == at else 0.5
            value = lower + (upper - lower) * min(max(share, _MARGIN), 1 - _MARGIN)
        if self._graph.is_integer[column]:
            value = min(math.floor(value), upper - 1) + 0.5
        return Split(column, value, math.nan)
