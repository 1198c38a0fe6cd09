"""Where to divide a box: at an integer that is fractional, or at a factor of a wrong product."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.propagation import Box
from fracmodel.reductions.envelope import Envelope
from fracmodel.solvers.tree.cone_node import fixed_columns

# An interior-point method leaves a balanced number this far from where it belongs.
SETTLED = 1e-6
# A continuous side is cut at its solution, drawn this share of the way to its middle, so that
# both parts shrink and the search converges.
_TO_THE_MIDDLE = 0.25
# A product's error counts for this share even where the multipliers ignore it.
_UNWEIGHTED = 1e-3


class Division(NamedTuple):
    """A column, the value to cut it at, and the solution's own value there."""

    column: int
    value: float
    at: float


class Branching:
    """Chooses cuts, and learns from them what a step in each integer gains (pseudocosts)."""

    def __init__(self, envelope: Envelope, sizes: Array) -> None:
        self._envelope, self._sizes, rows = envelope, sizes, envelope.inequalities
        self._is_integer = is_integer = np.isin(np.arange(envelope.size), envelope.integers)
        self._gains, self._counts = np.zeros((2, 2, envelope.size))
        # The entries of integers in rows that hold a continuous variable too, as in w <= z.
        own = (rows.column < envelope.width) & ~np.isin(
            rows.column, [envelope.top, envelope.bottom]
        )
        mixed = np.bincount(rows.row, own & ~is_integer[rows.column], rows.h.size) > 0
        plain = np.bincount(rows.row, ~own, rows.h.size) == 0
        self._links = np.flatnonzero((mixed & plain)[rows.row] & is_integer[rows.column])
        self._linked = np.isin(np.arange(envelope.size), rows.column[self._links])

    def rounded(self, v: Array) -> tuple[Array, Array]:
        """v with each integer on the side that breaks its links less, and how much is at stake."""
        rows, integers, links = self._envelope.inequalities, self._envelope.integers, self._links
        column, spare = rows.column[links], rows(v)[rows.row[links]]
        down, up = (
            np.bincount(column, np.maximum(rows.data[links] * (v - end)[column] - spare, 0), v.size)
            for end in (np.floor(v), np.ceil(v))
        )
        point = np.where(
            abs(down - up) > SETTLED, np.where(up < down, np.ceil(v), np.floor(v)), np.rint(v)
        )
        whole = v.copy()
        whole[integers] = point[integers] + 0.0
        return whole, np.maximum(down, up) * (abs(v - np.rint(v)) > SETTLED)

    def choose(self, box: Box, v: Array | None, y: Array | None) -> Division | None:
        """The best cut for a relaxation's point and multipliers; None if the box cannot be cut."""
        envelope, free = self._envelope, ~fixed_columns(box, self._sizes)
        integers = free & self._is_integer
        with np.errstate(invalid="ignore"):
            shares = np.minimum(box.widths / self._sizes, 1.0) * free
        scores = [
            shares * np.isin(np.arange(free.size), np.append(envelope.first, envelope.second))
            + integers
        ]
        if v is not None:
            stakes, errors = self.rounded(v)[1], self._errors(v, y)
            fractional = integers & (abs(v - np.rint(v)) > SETTLED)
            estimates = errors if errors[fractional].any() else self._estimates(v)
            scores[:0] = stakes * (stakes > SETTLED), estimates * fractional, errors * shares
        best = next((score for score in scores if score.any()), None)
        return None if best is None else self._cut(box, v, int(best.argmax()))

    def learn(self, choice: Division, above: bool, gain: float) -> None:
        """Note how much the bound rose on one side of a cut."""
        step = abs(np.floor(choice.value) + above - choice.at)
        if self._is_integer[choice.column] and step > SETTLED and np.isfinite(gain):
            self._gains[int(above), choice.column] += max(gain, 0.0) / step
            self._counts[int(above), choice.column] += 1

    def _estimates(self, v: Array) -> Array:
        """The product of the gains expected on the two sides (Achterberg, 2007)."""
        mean = self._gains.sum() / max(self._counts.sum(), 1) or 1.0
        rates = np.where(self._counts > 0, self._gains / np.maximum(self._counts, 1), mean) / mean
        return np.asarray(
            np.maximum(rates * [v - np.floor(v), np.ceil(v) - v], SETTLED).prod(axis=0)
        )

    def _errors(self, v: Array, y: Array | None) -> Array:
        """For each column, the errors of its products, weighted by the multipliers' pull."""
        envelope = self._envelope
        first, second, products = envelope.first, envelope.second, envelope.products
        if not products.size:
            return np.zeros(v.size)
        weights = np.ones(products.size)
        if (
            y is not None
            and (pull := abs(y[: envelope.linear.shape[0]] @ envelope.linear)[products]).any()
        ):
            weights = pull / pull.max() + _UNWEIGHTED
        errors = weights * abs(v[products] - v[first] * v[second])
        return np.bincount(np.append(first, second), np.tile(errors, 2), v.size)

    def _cut(self, box: Box, v: Array | None, column: int) -> Division:
        lower, upper = float(box.lower[column]), float(box.upper[column])
        near = min(max(0.0, lower), upper) if v is None else float(v[column])
        reach = 4 * max(self._sizes[column], abs(near))  # stands in for a bound that is missing
        middle = (lower if lower > -np.inf else near - reach) / 2 + (
            upper if upper < np.inf else near + reach
        ) / 2
        at = middle if v is None else near
        if self._is_integer[column]:
            return Division(column, min(np.floor(at), upper - 1) + 0.5, at)
        return Division(column, at + _TO_THE_MIDDLE * (middle - at), at)
