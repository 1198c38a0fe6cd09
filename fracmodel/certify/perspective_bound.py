"""The perspective bound (Frangioni and Gentile, 2006), as a Lagrangian that separates.

For any s, u'Qu >= 2 s'Qu - s'Qs. With multipliers for the rows, what is left of a `SwitchedProgram`
is a sum of terms d y**2 + g y. Each is zero if its boolean is, and otherwise has a least value in
closed form. So the bound is linear in the booleans, and its slopes fix those that cost too much.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.certify.tree import Deduction
from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model import intervals
from fracmodel.model.intervals import Box, Interval
from fracmodel.model.tolerances import NOISE
from fracmodel.presolve.graph.switched_program import SwitchedProgram, program_of


class Minorant(NamedTuple):
    """The program's objective is at least `constant + slopes'z + t (rate + sum(rates))`.

    `rates` has an entry for each of y, which does not count if that is switched off.
    """

    constant: float
    slopes: Array
    rate: float
    rates: Array


@dataclass(frozen=True, eq=False, slots=True)
class PerspectiveBound(Deduction):
    """A tangent of Q at `point`, and multipliers of the rows and, for a ratio, of x's bounds."""

    point: Array
    multipliers: Array
    bound_multipliers: Array

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        if (program := program_of(outer.graph)) is None:
            return
        column, sign = program.column, program.sign
        if program.is_inverted and box.lower[outer.sides(column)[1]] < 0:
            return
        constant, slopes, rate, rates = self.minorant(program, box)
        lower, upper = box[program.booleans]
        terms = np.minimum(slopes * lower, slopes * upper)
        least = constant + terms.sum() - ROUNDING * (abs(constant) + abs(terms).sum())
        # Nothing bounds t, so its coefficient must not be negative.
        if not (math.isfinite(least) and rate + rates.sum() >= ROUNDING * abs(rates).sum()):
            return
        bounds = program.bound(least + np.append(abs(slopes), 0.0) * (1 - ROUNDING))
        bounds *= 1 - ROUNDING * np.sign(bounds)
        most = box.upper[column] if sign > 0 else -box.lower[column]
        is_fixed = (bounds[:-1] > most) & (lower < upper)
        box.upper[program.booleans[is_fixed & (slopes > 0)]] = 0.0
        box.lower[program.booleans[is_fixed & (slopes < 0)]] = 1.0
        box.raise_to(column, sign, float(bounds[-1]))

    def minorant(self, program: SwitchedProgram, box: Box) -> Minorant:
        """The Lagrangian, minimised over y."""
        s, support = self.point, np.flatnonzero(self.point)
        y = np.where(program.equality, self.multipliers, np.maximum(self.multipliers, 0.0))
        rows = program.Q[support]
        image, size = s[support] @ rows, abs(s[support]) @ abs(rows)
        g = 2 * image + program.c + y @ program.G
        terms = 2 * size + abs(program.c) + abs(y) @ abs(program.G)
        ends, rate, rates = ranges_while_on(program, box), 0.0, np.zeros(program.d.size)
        if program.is_ratio:
            values, rates = self._on_a_cone(program, g[:-1], ROUNDING * terms[:-1], ends)
            rate, (lower, upper) = g[-1] - ROUNDING * terms[-1], box[program.booleans]
            is_on, is_off = (np.append(lower > 0, True), np.append(upper < 1, False))
            rates = np.where(is_on[program.owners], rates, np.minimum(rates, 0.0))
            rates[is_off[program.owners]] = 0.0
        else:
            values = _on_intervals(program.d, g[:-1], terms[:-1], ends)
        sums = np.bincount(
            program.owners + 1, values * (1 - ROUNDING * np.sign(values)), program.costs.size + 1
        )
        slopes = sums[1:] + program.costs + y @ program.H
        slopes -= ROUNDING * (abs(program.costs) + abs(y) @ abs(program.H))
        constant = program.constant - s @ image + y @ program.h + sums[0]
        constant -= ROUNDING * (abs(program.constant) + abs(s) @ size + abs(y) @ abs(program.h))
        return Minorant(float(constant), slopes, float(rate), rates)

    def _on_a_cone(
        self, program: SwitchedProgram, g: Array, error: Array, ends: Interval
    ) -> tuple[Array, Array]:
        """For y / t within the ends, d y**2 + (a + e) y >= -a**2 / (4 d) + t min(e * ends)."""
        is_curved = program.d > 0
        e = np.where(is_curved, self.bound_multipliers, g)
        spread = error * ~is_curved
        rates = intervals.multiply((e - spread, e + spread), ends)[0]
        error = error + ROUNDING * abs(e)
        pulls = np.maximum((e - g + error) * (ends[1] > 0), (g - e + error) * (ends[0] < 0))
        return np.where(is_curved, -(np.maximum(pulls, 0.0) ** 2) / (4 * program.d), 0.0), rates

    @property
    def nbytes(self) -> int:
        return 500 + self.point.nbytes + self.multipliers.nbytes + self.bound_multipliers.nbytes


def ranges_while_on(program: SwitchedProgram, box: Box) -> Interval:
    """The interval of each v[columns] where its boolean is one. If that cannot be, a point."""
    lower, upper = box[program.columns]
    lower = np.maximum(lower, program.lower)
    return lower, np.maximum(np.minimum(upper, program.upper), lower)


def _on_intervals(d: Array, g: Array, terms: Array, ends: Interval) -> Array:
    """The least d y**2 + g y between the ends, for any g within its rounding."""
    slopes = g + ROUNDING * np.array([[-1.0], [1.0]]) * terms
    y = np.clip(np.where(slopes == 0, 0.0, -slopes / (2 * d)), *ends)
    # Towards a missing bound, a reduced cost within rounding of zero counts as zero.
    y = np.where(np.isinf(y) & (abs(g) <= NOISE * terms), np.clip(0.0, *ends), y)
    return np.asarray((d * y * y * (1 - ROUNDING) + slopes * y).min(axis=0))
