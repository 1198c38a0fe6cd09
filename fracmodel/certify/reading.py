"""The user's model about one point, read from its expressions in twice the precision.

Expanded about x, each form's constant is its value at x to the last digit. So a reading is the
authority on whether a point is feasible and on what it costs.

An `allowance` counts roundings of a form as the user wrote it, evaluated in floats at x. It is
`REFINED`, which is next to none, unless no frame could do that well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracmodel.certify.points import assess, cost_error
from fracmodel.linalg.arrays import EPS, ROUNDING, Array, dot, times
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint
from fracmodel.model.rows import padded
from fracmodel.model.tolerances import (
    AS_WRITTEN,
    CANCELLED,
    LOCAL_VIOLATION,
    MAX_VIOLATION,
    NOISE,
    POINT_ROUNDING,
    POLE_ERRORS,
    REFINED,
    SLACK,
    USUAL_ERROR,
)


def local_size(value: float, slope: Array, diagonal: Array, reach: Array) -> float:
    """The scale of a form near a point: |value|, plus how far it can fall along each axis.

    Along axis i it falls by slope^2 / (4 diagonal) at most, and by |slope| * reach. For a ball this
    is about the radius squared, wherever the centre is.
    """
    slope = abs(slope)
    steps = np.divide(slope, 4 * diagonal, out=reach.copy(), where=slope < 4 * diagonal * reach)
    return abs(value) + dot(slope, steps)


@dataclass(frozen=True, eq=False)
class Reading:
    """`program` is the model about x, and `first` the model as the first pass read it.

    `step` leads to x from the origin of the frame in which x was found.
    """

    first: Program
    program: Program
    x: Array
    step: Array

    @cached_property
    def reach(self) -> Array:
        """The size of each coordinate, to which the error in computing it is proportional."""
        scaling, sizes = self.first.scaling, np.maximum(abs(self.x), abs(self.step))
        root = np.sqrt(scaling.metric)
        return np.asarray(padded(sizes * root) / root)

    @cached_property
    def sizes(self) -> Array:
        """The `local_size` of each form, or its depth at the first origin if convex towards it."""
        sizes = []
        for q, first, diagonal in zip(
            self.program.forms, self.first.forms, self.first.scaling.sizes, strict=True
        ):
            is_convex = first.c - q.c + dot(q.f, self.step) >= 0  # this is step' A step
            depth = -first.c if is_convex else 0.0
            sizes.append(max(local_size(q.c, q.f, diagonal, self.reach), depth))
        return np.array(sizes)

    @cached_property
    def typical(self) -> Array:
        """The magnitude of each form at an ordinary distance from the first origin."""
        x = self.first.scaling.spread(self.first.scaling.length)
        return np.array([q.magnitude(x) for q in self.first.forms])

    @cached_property
    def errors(self) -> Array:
        """The rounding error of each form as the user wrote it, evaluated at x."""
        return np.array(
            [
                q.factored.abs_error(self.x)
                if q.factored
                else USUAL_ERROR * first.magnitude(self.x)
                for q, first in zip(self.program.forms, self.first.forms, strict=True)
            ]
        )

    @cached_property
    def cost(self) -> float | None:
        """The cost at x, or None if a denominator cannot be told from zero there."""
        sides, program = self.program.sides, replace(self.program, constraints=())
        if any(sides[k].c <= POLE_ERRORS * self.errors[k] for k in range(1, len(sides), 2)):
            return None
        point = assess(program, np.zeros(self.x.size))
        return None if point is None else point.cost

    @cached_property
    def abs_error(self) -> float:
        """The rounding error of the objective as the user wrote it."""
        return cost_error(self.program, self.errors)

    def is_feasible(self, allowance: float) -> bool:
        """Whether each row holds at x, on the row's scale near x."""
        program, k = self.program, len(self.program.sides)
        near = np.minimum(self.reach, program.scaling.spread(program.scaling.length))
        for block in program.constraints:
            if isinstance(block, LinearRows):
                values = block.h
                allowed = times(abs(block.G), ROUNDING * abs(self.x) + MAX_VIOLATION * near)
            else:
                values, allowed = np.array(block.form.c), self._tolerance(block, k, allowance)
                k += 1
            if not ((abs(values) if block.equality else values) <= allowed).all():
                return False
        return True

    def _tolerance(self, row: Constraint, k: int, allowance: float) -> Array:
        """By how much a quadratic row, which is form k, may be violated."""
        size, is_strict = self.sizes[k], allowance <= REFINED
        rounding_x = min(EPS * dot(abs(row.form.f), abs(self.x)), POINT_ROUNDING * size)
        allowed = LOCAL_VIOLATION * size + rounding_x
        if size <= SLACK * self.second_order_error(k):  # the row has no interior
            allowed += self.second_order_error(k)
        if not is_strict:
            allowed += allowance * self.errors[k]
        if self.first.forms[k].c:  # far along x y = 1, the local size dwarfs the constant
            allowed = min(allowed, (POINT_ROUNDING if is_strict else CANCELLED) * self.typical[k])
        return np.asarray(allowed)

    def cancels_as_written(self) -> bool:
        """Whether the user's own expressions lose here nearly what the first expansion does."""
        expanded = np.array([USUAL_ERROR * q.magnitude(self.x) for q in self.first.forms])
        return bool((AS_WRITTEN * self.errors >= expanded).all())

    def second_order_error(self, k: int) -> float:
        """The most that form k can be at a computed point where it and its gradient vanish."""
        return NOISE**2 * dot(self.first.scaling.sizes[k], self.reach**2)
