"""The convex relaxation of a sum of terms on a box, as a cone program.

A curve is exact on its convex side and has its secant on the other. A quotient has McCormick's
inequalities for ratio times denominator. So the error is of second order in the box's width.
Quadratics are either held by convex cones, or `lifted` as in Shor's relaxation, with one
semidefinite block for each set of variables that are multiplied together.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fracmodel.certify.sums import Multipliers, least, sides_of
from fracmodel.core.context import Context
from fracmodel.core.factorable import Factorable
from fracmodel.core.steps import Curve, Ends, Quotient
from fracmodel.linalg import cones
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.propagation import Box
from fracmodel.solvers.conic import interface
from fracmodel.solvers.conic.native import ConicProblem

# An affine function of the unknowns, by column. Column -1 is the constant.
Row: TypeAlias = dict[int, float]

_ACCURACY = 1e-9
# On a box that is barely empty, a solver can run off beyond this many units.
_DIVERGED = 1e15
# Where x has no bound, the cost is tilted by this share, so that the multipliers have room to err.
_TILT = 1e-8
# A multiplier below this is taken for that of an idle row.
_IDLE = 1e-7
# A block of at most this many variables gets the product of every two of their bounds.
_ALL_PRODUCTS = 8


@dataclass(frozen=True, eq=False)
class NodeSolution:
    """Multipliers and, unless they show that the box is empty, the optimal v and covariances.

    `prices` is the weight of each entry of v in the Lagrangian.
    """

    multipliers: Multipliers
    v: Array
    prices: Array
    covariances: list[tuple[Array, Array]]


class _ConeRows:
    """Rows in cones, each with the number of whatever owns it, or -1."""

    def __init__(self) -> None:
        self.entries: list[tuple[int, int, float]] = []
        self.owners: list[int] = []
        self.cones: list[cones.Cone] = []

    def add(self, cone: cones.Cone, rows: list[Row], owner: int = -1) -> None:
        for i, row in enumerate(rows, len(self.owners)):
            self.entries += [(i, column, entry) for column, entry in row.items()]
        self.owners += [owner] * len(rows)
        self.cones += [cone] * bool(rows)

    def linear(self, rows: list[Row], owner: int = -1) -> None:
        self.add(cones.Nonnegative(len(rows)), rows, owner)

    def arrays(self) -> tuple[Array, Array, Array]:
        i, j, entries = np.array(self.entries).reshape(-1, 3).T
        return i.astype(int), j.astype(int), entries


class SumRelaxation:
    """The unknowns are v, and then the products of the lifted variables.

    `convex` maps each form to hold by a cone to its sign s and the R with s A = R'R, and any other
    curved form is held by its range alone. Without `convex`, the variables are lifted.
    """

    def __init__(self, model: Factorable, convex: dict[int, tuple[float, Matrix]] | None) -> None:
        self.model, self.blocks = model, [] if convex is not None else blocks_of(model)
        self._columns = np.full((model.n, model.n) if self.blocks else (0, 0), -1)
        self._size = model.size
        for block in self.blocks:
            i, j = (block[k] for k in np.triu_indices(block.size))
            self._columns[i, j] = self._columns[j, i] = self._size + np.arange(i.size)
            self._size += i.size
        self._fixed = _ConeRows()
        self._link(convex or {})
        self._fixed_arrays = self._fixed.arrays()
        self._pairs = np.array(list(self._product_pairs()), int).reshape(-1, 2).T
        # The time of a solve, in those of the smallest. A block's entries are factorised densely.
        self.work = 1 + len(self._fixed.entries) / 500 + len(model.steps) / 20
        self.work += sum((block.size**2 / 90) ** 2 for block in self.blocks)

    def solve(
        self, cost: Array, box: Box, context: Context, cutoff: float = math.inf
    ) -> NodeSolution | None:
        """The least `cost @ v` on a box, or the evidence that the box is empty."""
        plain = np.append(cost, np.zeros(self._size - cost.size))
        tilted = self._tilted(plain, box)
        found = self._solve(tilted, plain, box, context, 0.0)
        if (tilted == plain).all():
            return found
        if found is not None and least(self.model, cost, box, found.multipliers)[0] > -math.inf:
            return found
        # A variable with no limit and no cost needs multipliers that are exactly zero.
        return self._solve(plain, plain, box, context, _IDLE)

    def _solve(
        self, c: Array, cost: Array, box: Box, context: Context, idle: float
    ) -> NodeSolution | None:
        model, rows = self.model, _ConeRows()
        lower, upper = box.lower.tolist(), box.upper.tolist()
        pairs = self._products(rows, box)
        self._limits(rows, lower, upper)
        for step in model.steps:
            if isinstance(step, Quotient):
                _quotient(rows, step, lower, upper)
            else:
                _curve(rows, step, lower, upper, model.sign(step, cost))
        fixed, (i, j, entries) = self._fixed, rows.arrays()
        parts = zip(self._fixed_arrays, (i + len(fixed.owners), j, entries), strict=True)
        i, j, entries = (np.concatenate(part) for part in parts)
        owners, kinds = np.array(fixed.owners + rows.owners), (*fixed.cones, *rows.cones)
        found = _run(c, i, j, entries, kinds, self._units(box), context, idle)
        if found is None:
            return None
        w, y = found
        # Each owner's rows add up to one linear inequality, which has these coefficients.
        owners, pulls = owners[i], y[i] * entries
        own, stepped = (owners == j) & (j >= 0), owners >= model.first_output
        prices = np.bincount(j[own], pulls[own], model.size)
        table: dict[tuple[int, int], float] = defaultdict(float)
        for k, column, pull in zip(*(a[stepped].tolist() for a in (owners, j, pulls)), strict=True):
            table[k, column] -= pull
        slopes = tuple(tuple(table[s.output, k] for k in s.inputs) for s in model.steps)
        products = y[len(fixed.owners) :][: pairs.shape[1]].copy()
        weights = prices[model.n : model.first_output]
        given = Multipliers(slopes, weights, pairs, products, empty=w is None)
        if w is None:
            return NodeSolution(given, np.zeros(0), prices, [])
        spread = [(b, w[self._columns[np.ix_(b, b)]] - np.outer(w[b], w[b])) for b in self.blocks]
        return NodeSolution(given, w[: model.size], prices, spread)

    def _link(self, convex: dict[int, tuple[float, Matrix]]) -> None:
        """Tie each form's entry of v to x."""
        model, rows, forms = self.model, self._fixed, self.model.forms
        matrices = dict(zip(forms.curved.tolist(), forms.matrices, strict=True))
        for j, (f, c) in enumerate(zip(forms.F, forms.c, strict=True)):
            place = model.n + j
            row: Row = {int(i): -f[i] for i in np.flatnonzero(f)} | {place: 1.0, -1: -c}
            if j in convex:
                sign, R = convex[j]
                size = float(abs(R).max())
                squares = [dict(zip(r.indices, r.data / size, strict=True)) for r in _each(R)]
                head = {column: sign * entry / size**2 for column, entry in row.items()}
                rows.add(cones.Rotated(1, len(squares) + 2), [head, {-1: 0.5}, *squares], place)
                continue
            if j in matrices and not self.blocks:
                continue
            if j in matrices:
                A = sp.triu(matrices[j], format="coo")
                entries = -A.data * np.where(A.row == A.col, 1, 2)
                row |= dict(zip(self._columns[A.row, A.col].tolist(), entries, strict=True))
            rows.add(cones.Zero(1), [row], place)
        for block in self.blocks:
            columns = np.block([[self._columns[np.ix_(block, block)], block[:, None]], [block, -1]])
            packed = columns[np.triu_indices(len(columns))], cones.pack(np.ones(columns.shape))
            entries = [{int(column): entry} for column, entry in zip(*packed, strict=True)]
            rows.add(cones.Semidefinite(1, len(entries)), entries)

    def _product_pairs(self) -> Iterator[tuple[int, int]]:
        """The sides of the box to multiply, numbered as in `sides_of`."""
        n, rows = self.model.n, self.model.rows
        for i in np.flatnonzero(~self.model.forms.is_flat).tolist():
            yield from ((i, 2 * n), (n + i, 2 * n))
        declared = np.isfinite(np.append(rows.lower, rows.upper))
        for block in self.blocks:
            yield from ((i, n + i) for i in block)
            if block.size <= _ALL_PRODUCTS:
                sides = [k for k in np.append(block, n + block) if declared[k]]
                yield from (p for p in itertools.combinations(sides, 2) if p[1] - p[0] != n)

    def _products(self, rows: _ConeRows, box: Box) -> Array:
        """Add the products of the box's finite sides, and return their pairs."""
        if not self._pairs.size:
            return self._pairs
        sides = [part for k in self._pairs for part in sides_of(box, self.model.n, k)]
        finite, products = np.isfinite(sides[2]) & np.isfinite(sides[5]), []
        for i, a, b, j, d, e in zip(*(part[finite].tolist() for part in sides), strict=True):
            row = {i: a * e, -1: b * e}
            if d:
                row |= {j: row.get(j, 0.0) + b * d, self._columns[i, j]: a * d}
            products.append(row)
        rows.linear(products)
        return self._pairs[:, finite]

    def _limits(self, rows: _ConeRows, lower: Ends, upper: Ends) -> None:
        model, sides, fixed = self.model, [], []
        flat = np.flatnonzero(model.forms.is_flat).tolist()
        for k in [*flat, *range(model.n, model.first_output)]:
            if lower[k] == upper[k]:
                fixed.append({k: 1.0, -1: -lower[k]})
            else:
                sides += _between(k, lower[k], upper[k])
        rows.linear(sides)
        rows.add(cones.Zero(len(fixed)), fixed)

    def _units(self, box: Box) -> Array:
        """The size of each unknown on a box, and then a one for the constant."""
        model, units = self.model, np.ones(self._size + 1)
        ends = np.nan_to_num(abs(np.array([box.lower, box.upper])), posinf=0.0).max(axis=0)
        units[model.n : model.size] = np.where(ends > 0, ends, model.typical)[model.n :]
        return units

    def _tilted(self, cost: Array, box: Box) -> Array:
        n, c = self.model.n, cost.copy()
        below, above = np.isinf(box.lower[:n]), np.isinf(box.upper[:n])
        if below.any() or above.any():
            tilt, flat = (
                _TILT * abs(c[: self.model.size]) @ self.model.typical,
                self.model.forms.is_flat,
            )
            c[:n] -= tilt * flat * (1.0 * above - below)
            if self.blocks:
                c[self._columns.diagonal()[(below | above) & ~flat]] -= tilt
        return c


def blocks_of(model: Factorable) -> list[Array]:
    """The sets of variables that products join."""
    forms = model.forms
    if not forms.matrices:
        return []
    labels = connected_components(sum(map(abs, forms.matrices)), directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[~forms.is_flat])]


def _each(R: Matrix) -> list[Matrix]:
    return [R[[i]] for i in range(R.shape[0])]


def _between(k: int, low: float, high: float) -> list[Row]:
    return [{k: s, -1: -s * end} for s, end in ((1.0, low), (-1.0, high)) if math.isfinite(end)]


def _quotient(rows: _ConeRows, step: Quotient, lower: Ends, upper: Ends) -> None:
    """Products of the distances of the ratio r and the denominator s from their ends."""
    r, (top, s) = step.output, step.inputs
    ratios, products = _between(r, lower[r], upper[r]), []
    for a, b in itertools.product(ratios, _between(s, lower[s], upper[s])):
        row = {r: a[r] * b[-1], s: a[-1] * b[s], -1: a[-1] * b[-1]}
        products.append(row | {top: row.get(top, 0.0) + a[r] * b[s]})
    rows.linear(ratios + products, r)


def _curve(rows: _ConeRows, step: Curve, lower: Ends, upper: Ends, sign: float) -> None:
    """The sides of a curve that hold its output back, given the sign of its weight."""
    t, (u,), p = step.output, step.inputs, step.exponent
    low, high, side = lower[u], upper[u], 1.0 if step.is_concave else -1.0
    if side * sign <= 0:
        unit = high if 0 < high < math.inf else low or 1.0
        base, one, height = {u: 1 / unit}, {-1: 1.0}, step.at(unit)
        if not p:
            rows.add(cones.Exponential(1, 3), [{t: 1.0, -1: -height}, one, base], t)
        elif p < 0:
            _mean(rows, 1 / (1 - p), [{t: 1 / height}, base, one], t)
        elif p < 1:
            _mean(rows, p, [base, one, {t: 1 / height}], t)
        else:
            _mean(rows, 1 / p, [{t: 1 / height}, one, base], t)
    if side * sign >= 0:
        slope = 0.0 if p < 1 else math.inf
        if low < high < math.inf:
            slope = (step.at(high) - step.at(low)) / (high - low)
        if math.isfinite(offset := slope * low - step.at(low)):
            rows.linear([{t: side, u: -side * slope, -1: side * offset}], t)


def _mean(rows: _ConeRows, share: float, sides: list[Row], owner: int) -> None:
    """a**share * b**(1 - share) >= c. Solvers stall far less often on a second-order cone."""
    if share == 0.5:
        half = {column: entry / 2 for column, entry in sides[0].items()}
        rows.add(cones.Rotated(1, 3), [half, *sides[1:]], owner)
    else:
        rows.add(cones.Power(1, 3, (share,)), sides, owner)


def _run(
    c: Array,
    i: Array,
    j: Array,
    entries: Array,
    kinds: tuple[cones.Cone, ...],
    units: Array,
    context: Context,
    idle: float,
) -> tuple[Array | None, Array] | None:
    """A point and multipliers, or only Farkas's multipliers. The matrix is (i, j, entries).

    Multipliers of linear rows below `idle` become zero.
    """
    heights = [kind.count * kind.size for kind in kinds]
    entries, sizes = entries * units[j], np.zeros(sum(heights))
    np.maximum.at(sizes, i, abs(entries))
    is_linear = np.repeat([isinstance(kind, cones.Zero) for kind in kinds], heights)
    sizes = np.where(is_linear & (sizes > 0), sizes, 1.0)
    entries /= sizes[i]
    varies, c = j >= 0, c * units[:-1]
    G = sp.csc_array((entries[varies], (i[varies], j[varies])), (sizes.size, c.size))
    h, scale = np.bincount(i[~varies], entries[~varies], sizes.size), abs(c).max() or 1.0
    answer = interface.run(ConicProblem(c / scale, G, h, kinds), context, accuracy=_ACCURACY)
    if isinstance(answer, str):
        if answer == "unbounded":
            return None
    elif _is_finite(answer):
        y = np.where(is_linear & (abs(answer[1]) < idle), 0.0, answer[1])
        return answer[0] * units[:-1], y * scale / sizes
    # The least slack that lets the inequalities hold is positive, and its multipliers show it.
    slack = np.repeat([isinstance(kind, cones.Nonnegative) for kind in kinds], heights)
    G, c = sp.hstack([G, sp.csc_array(1.0 * slack[:, None])]), np.append(0 * c, 1.0)
    answer = interface.run(ConicProblem(c, G, h, kinds), context, accuracy=_ACCURACY)
    return None if isinstance(answer, str) or not _is_finite(answer) else (None, answer[1] / sizes)


def _is_finite(answer: tuple[Array, Array]) -> bool:
    return all(abs(part).max(initial=0.0) < _DIVERGED for part in answer)
