"""What the cost does along a ray to infinity, or on the way to a pole."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracmodel.certify.points import assess, is_feasible
from fracmodel.certify.proof import Witness
from fracmodel.linalg.arrays import Array, times
from fracmodel.model.context import Context
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.rows import Rows, padded
from fracmodel.model.tolerances import APPROACH, FEASIBLE, NOISE

# Multiples of a step along a path. They thin out, since only exact data have digits so far away.
DISTANCES = 10.0 ** np.r_[0:12:0.5, 12:100:4]
# Halving a segment this often exhausts the digits of its ends.
_HALVINGS = 60
# The middle of a short chord is off a curved row to second order, so few steps put it back.
_NEWTON_STEPS = 3


def along_segment(program: Program, start: Array, end: Array) -> Iterator[Array]:
    """Points from `start` towards `end`, by bisection for the first that has no cost.

    A denominator such as a downside risk is zero on a whole region, and the pole is at its edge.
    """
    for _ in range(_HALVINGS):
        if assess(program, middle := (start + end) / 2) is None:
            end = middle
        else:
            yield (start := middle)


@dataclass(frozen=True, eq=False)
class Ray(Witness):
    """The points x + s * direction, for a feasible x and large whole s."""

    x: Array
    direction: Array

    def holds(self, program: Program, context: Context) -> bool:
        return self.limit(program) == -math.inf

    def path(self, program: Program, context: Context) -> Iterator[Array]:
        return (self.x + distance * self.direction for distance in DISTANCES)

    def limit(self, program: Program) -> float | None:
        """The limit of the cost, or None if the ray leaves the feasible set."""
        if program.features - {"integers"} or not is_feasible(program, self.x):
            return None
        if program.integers is not None and (self.direction[program.integers] % 1).any():
            return None
        for block in program.constraints:
            if isinstance(block, LinearRows):
                slopes = times(block.G, self.direction)
                allowed = FEASIBLE * times(abs(block.G), padded(self.direction))
                if ((abs(slopes) if block.equality else slopes) > allowed).any():
                    return None
            else:
                degree, leading = self._leading(block.form)
                if degree and (leading > 0 or block.equality):
                    return None
        (up, top), (down, bottom) = map(self._leading, (program.numerator, program.denominator))
        if bottom <= 0 or (program.root_numerator and top < 0):
            return None
        cost = program.cost_at(top, bottom)
        growth = up / (1 + program.root_numerator) - down / (1 + program.root_denominator)
        return math.copysign(math.inf, cost) if growth > 0 else cost if growth == 0 else 0.0

    def _leading(self, q: Quadratic) -> tuple[int, float]:
        """The degree and leading coefficient of q along the ray, to rounding."""
        x, d = self.x, self.direction
        Ad, sizes = q.matrix.dot(d), q.matrix.absolute.dot(abs(d))
        if abs(d @ Ad) > NOISE * (abs(d) @ sizes):
            return 2, float(d @ Ad)
        slope = float(2 * x @ Ad + q.f @ d)
        if abs(slope) > FEASIBLE * (2 * padded(x) @ sizes + abs(q.f) @ abs(d)):
            return 1, slope
        return 0, q(x)


@dataclass(frozen=True, eq=False)
class Descent(Witness):
    """Feasible points from `start` by way of `nearby` to a `pole` under a negative cost."""

    start: Array
    nearby: Array
    pole: Array

    def holds(self, program: Program, context: Context) -> bool:
        top, bottom, pole = program.numerator, program.denominator, self.pole
        if program.features or assess(program, self.start) is None:
            return False
        share = abs(self.nearby - pole).max() / abs(self.start - pole).max()
        at_pole, at_start = (program.cost_at(top(x), 1.0) for x in (pole, self.start))
        return bool(
            is_feasible(program, pole)
            and is_feasible(program, self.nearby)
            and APPROACH / 2 < share <= 2 * APPROACH
            and bottom(pole) <= NOISE * bottom.magnitude(padded(pole))
            and bottom(pole) < bottom(self.nearby)
            and at_pole < -APPROACH * abs(at_start)
        )

    def path(self, program: Program, context: Context) -> Iterator[Array]:
        """The way to the pole, kept on the curved rows that a straight line would leave."""
        rows, x = Rows(program), self.nearby
        yield self.start
        for _ in range(_HALVINGS):
            yield x
            x = (x + self.pole) / 2
            for _ in range(_NEWTON_STEPS):
                values = rows(x)
                missed = np.flatnonzero(rows.equality | (values > 0))
                x = x - np.linalg.lstsq(rows.jacobian(x, missed), values[missed])[0]
