"""The cone program of one box: fixed columns and idle rows gone, the rest of size one.

It is homogeneous (Charnes and Cooper, 1962), so one solve gives the least ratio in the box.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.boxes import Cell
from fracmodel.certify.duality import repair
from fracmodel.core.context import Context
from fracmodel.core.tolerances import FEASIBLE
from fracmodel.linalg.arrays import ROUNDING, Array, Matrix
from fracmodel.linalg.cones import (
    Cone,
    ConeProgram,
    Nonnegative,
    Rotated,
    Semidefinite,
    Zero,
    cone_blocks,
    pack,
    unpack,
)
from fracmodel.linalg.propagation import Box
from fracmodel.reductions.envelope import Entries
from fracmodel.solvers.conic.interface import ConeSolution, solve_cones, solver_for
from fracmodel.solvers.tree.shor_node import Estimate

# What is asked of an interior-point method, and of a first-order one in so many steps.
_ACCURACY, _FIRST_ORDER_ACCURACY, _FIRST_ORDER_STEPS = 1e-9, 1e-7, 2500
# A side shorter than this share of its column's size is what propagation leaves of a point.
_FIXED = 100 * FEASIBLE
# A solution whose t is below this share of its other entries is a direction.
_INFINITE = 1e-9
# Repairing the multipliers of a larger matrix takes longer than solving for them.
_REPAIR_ORDER = 20


@dataclass(frozen=True, eq=False)
class BoxSolution(Estimate):
    """With the cone program behind it. `weight` is the multiplier of the cutoff."""

    weight: float
    form: ConeProgram
    raw: ConeSolution
    unit: float


def fixed_columns(box: Box, sizes: Array) -> Array:
    """Which sides of a box are points, for columns of these typical sizes."""
    return np.asarray(box.widths <= _FIXED * sizes)


class ConeNode:
    """v is `origin + units * s / t`, and the program's columns are the free entries of s, and t.

    A product's entry of s stands for the product of its factors' entries. McCormick's inequalities
    are then as well conditioned in a small box as in a large one.
    A finite `cutoff` adds the row `sign * top <= cutoff * bottom`.
    """

    def __init__(
        self, cell: Cell, sizes: Array, context: Context, cutoff: float = math.inf
    ) -> None:
        envelope, box = cell.envelope, cell.box
        self.envelope, self.box, self._sizes, self._context = envelope, box, sizes, context
        self._sign = cell.sign
        self._origin = np.clip(0.0, box.lower, box.upper)
        self._free = ~fixed_columns(box, sizes)
        self._units = np.minimum(box.widths, np.maximum(sizes, abs(self._origin))) * self._free
        points = Box(*np.where(self._free, [box.lower, box.upper], self._origin))
        self._entries = envelope.entries(points, cell.triangles)
        for each in (self._origin, self._units, self._free):
            each[envelope.products] = each[envelope.first] * each[envelope.second]
        self._places = np.cumsum(np.append(self._free, True)) - 1
        self._width, self._order = int(self._places[-1]) + 1, 0
        self._G, self._cones = self._assemble(self._entries)
        self.cutoff, self._cutoff_factor = cutoff, 0.0
        if cutoff < math.inf:
            (top, above), (bottom, below) = self._line(envelope.top), self._line(envelope.bottom)
            row = cutoff * below * bottom - cell.sign * above * top
            self._cutoff_factor = 1 / (abs(row).max() or 1.0)
            self._G = sp.vstack([self._G, sp.csr_array(self._cutoff_factor * row[None])], "csr")
            self._cones += (Nonnegative(1),)

    def least_ratio(self) -> BoxSolution | str:
        """Minimise `sign * top / bottom`."""
        top, above = self._line(self.envelope.top)
        bottom, below = self._line(self.envelope.bottom)
        found = self._solve(self._sign * top, bottom, above)
        return found if isinstance(found, str) else replace(found, least=found.least / below)

    def least(self, column: int, sign: float) -> BoxSolution | str:
        """Minimise `sign * v[column]`."""
        line, size = self._line(column)
        return self._solve(sign * line, self._t(), size)

    def emptiness(self) -> BoxSolution | None:
        """Multipliers that may show the box empty: the largest t is then 0, and else 1."""
        found = self._solve(-self._t(), self._t(), 1.0, capped=True)
        return None if isinstance(found, str) or found.least < -0.5 else found

    def repaired(self, solution: BoxSolution) -> BoxSolution | None:
        """With multipliers that meet the dual equation to rounding, as an endless side needs."""
        if self._order > _REPAIR_ORDER or not self._context.seconds_left:
            return None
        if (found := repair(solution.form, solution.raw.y, solution.raw.ratio)) is None:
            return None
        y, weight = self._multipliers(found[0], solution.unit)
        return replace(solution, y=y, weight=weight)

    def _t(self) -> Array:
        return np.asarray(np.eye(1, self._width, self._width - 1)[0])

    def _line(self, column: int) -> tuple[Array, float]:
        """A column of v over (s, t), divided by its size, and that size."""
        line = self._t() * self._origin[column]
        line[self._places[column]] += self._units[column]
        size = float(abs(line).max() or self._sizes[column])
        return line / size, size

    def _solve(
        self, top: Array, bottom: Array, unit: float, capped: bool = False
    ) -> BoxSolution | str:
        form, context = ConeProgram(self._G, self._cones, top, bottom), self._context
        accuracy = _FIRST_ORDER_ACCURACY if solver_for(self._order, context) == "SCS" else _ACCURACY
        raw = solve_cones(
            form, context, accuracy, capped=capped, first_order_steps=_FIRST_ORDER_STEPS
        )
        if isinstance(raw, str):
            return raw
        v = None
        if raw.w[-1] > _INFINITE * abs(raw.w).max():
            step, envelope = self._units * raw.w[self._places[:-1]] / raw.w[-1], self.envelope
            v, factors = self._origin + step, np.array([envelope.first, envelope.second])
            v[envelope.products] += (self._origin[factors] * step[factors[::-1]]).sum(axis=0)
            v = np.clip(v, self.box.lower, self.box.upper)
        y, weight = self._multipliers(raw.y, unit)
        return BoxSolution(v, y, unit * raw.ratio, weight, form, raw, unit)

    def _multipliers(self, y: Array, unit: float) -> tuple[Array, float]:
        whole = np.zeros(self._kept.size)
        whole[self._kept] = unit * self._factors[self._kept] * y[: self._kept.sum()]
        if self.envelope.first.size:
            self._move_cones_back(whole)
            self.envelope.cancel_products(self._entries, whole)
        return whole, unit * self._cutoff_factor * float(y[-1])

    def _move_cones_back(self, y: Array) -> None:
        """From multipliers of the cones that tie products to factors in s, to those in v."""
        envelope, origin = self.envelope, self._origin
        rates = np.divide(1.0, self._units, np.zeros(origin.size), where=self._free)
        squares, shor = envelope.ties
        a, b, c = part = y[squares].reshape(-1, 3).T
        at, rate = origin[envelope.squared], rates[envelope.squared]
        b, c = b * rate**2, c * rate
        part[:] = a * (rate > 0) + 2 * at * (b * at - c), b, c - 2 * at * b
        if envelope.block.size:
            T = np.diag(np.append(rates[envelope.block], 1.0))
            T[:-1, -1] = -(origin * rates)[envelope.block]
            y[shor] = pack(T.T @ unpack(y[shor]) @ T)

    def _moved(self, entries: Entries, height: int) -> tuple[Array, Array, Array, Array]:
        """The rows, columns and values over s, and each row's constant."""
        envelope, size = self.envelope, self._free.size
        row, column, data = entries.row, entries.column, entries.data
        # The cones that tie products to their factors look the same in s as in v.
        is_tie = (row >= envelope.ties[0].start) & (row < envelope.ties[1].stop) & (column < size)
        at_origin = data * np.append(self._origin, 1.0)[column] * ~is_tie
        h, terms = (np.bincount(row, part, height) for part in (at_origin, abs(at_origin)))
        widths = np.append(np.where(self._free, 0.0, self.box.widths), 0.0)
        drift = np.bincount(row, abs(data) * widths[column], height)
        free, units = (np.append(each, 0.0)[column] for each in (self._free, self._units))
        values = data * np.where(is_tie, free, units)
        if envelope.first.size:
            chosen = np.flatnonzero((column >= envelope.width) & (column < size) & ~is_tie)
            products = column[chosen] - envelope.width
            factors = np.array([envelope.first[products], envelope.second[products]])
            more = data[chosen] * self._units[factors] * self._origin[factors[::-1]]
            places = np.append(row * (size + 1) + column, row[chosen] * (size + 1) + factors)
            places, owner = np.unique(places, return_inverse=True)
            parts, (row, column) = np.append(values, more), np.divmod(places, size + 1)
            values = np.bincount(owner, parts)
            values[abs(values) <= ROUNDING * np.bincount(owner, abs(parts))] = 0.0
        row, column, values = (part[values != 0] for part in (row, column, values))
        is_constant = np.bincount(row, minlength=height) == 0
        h[abs(h) <= np.where(is_constant, FEASIBLE * terms + drift, ROUNDING * terms)] = 0.0
        return row, column, values, h

    def _assemble(self, entries: Entries) -> tuple[Matrix, tuple[Cone, ...]]:
        height, t = sum(cone.count * cone.size for cone in entries.cones), self._width - 1
        (row, column, data, h), box = self._moved(entries, height), self.box
        with np.errstate(invalid="ignore", divide="ignore"):
            low, high = ((end - self._origin) / self._units for end in (box.lower, box.upper))
        # McCormick's inequalities imply the bounds on products.
        low[self.envelope.products], high[self.envelope.products] = -np.inf, np.inf
        largest = abs(h)
        np.maximum.at(largest, row, abs(data))
        least = h + np.bincount(row, data * np.where(data > 0, low[column], high[column]), height)
        cones = self._select(entries, largest, least)
        below, above = (np.flatnonzero(self._free & np.isfinite(end)) for end in (low, high))
        ends = np.concatenate([-low[below], high[above], [1.0]])
        slopes = np.repeat([1.0, -1.0], [below.size, above.size]) / np.maximum(ends[:-1], 1.0)
        constants = np.append((h * self._factors)[self._kept], ends / np.maximum(ends, 1.0))
        used, constant = self._kept[row], np.flatnonzero(constants)
        rows = (
            (np.cumsum(self._kept) - 1)[row[used]],
            self._kept.sum() + np.arange(slopes.size),
            constant,
        )
        columns = (
            self._places[np.concatenate([column[used], below, above])],
            np.full(constant.size, t),
        )
        values = (data * self._factors[row])[used], slopes, constants[constant]
        places = np.concatenate(rows), np.concatenate(columns)
        G = sp.csr_array((np.concatenate(values), places), (constants.size, t + 1))
        return G, (*cones, Nonnegative(ends.size))

    def _select(self, entries: Entries, largest: Array, least: Array) -> list[Cone]:
        """The cones of the rows that can bind. Sets each row's factor, which keeps its cone."""
        self._kept, self._factors = np.ones(largest.size, bool), np.ones(largest.size)
        cones = []
        for cone, rows in cone_blocks(entries.cones):
            kept = self._kept[rows]
            sizes, factors = (
                v[rows].reshape(cone.count, cone.size) for v in (largest, self._factors)
            )
            if isinstance(cone, Zero):
                kept[:] = least[rows] < 0 if isinstance(cone, Nonnegative) else largest[rows] > 0
                cone = replace(cone, count=int(kept.sum()))
            elif isinstance(cone, Rotated):  # a s and b / s bound the same squares as a and b
                sides = np.where(sizes[:, :2].all(axis=1, keepdims=True), sizes[:, :2], 1.0)
                factors[:, :2] = np.sqrt(sides[:, ::-1] / sides)
            elif isinstance(cone, Semidefinite) and rows == self.envelope.ties[1]:
                free = np.append(self._free[self.envelope.block], True)
                i, j = np.triu_indices(free.size)
                kept[:] = free[i] & free[j]
                cone = Semidefinite(1, int(kept.sum()))
            if isinstance(cone, Semidefinite):
                self._order = max(self._order, math.isqrt(2 * cone.size))
            most = (sizes * factors).max(axis=1, keepdims=True)
            factors /= np.where(most > 0, most, 1.0)
            cones.append(cone)
        return cones
