"""Whether a point, its value and a bound stand clear of rounding.

Expanded about a far origin or along bad axes, a form's terms dwarf what it does near the point, and
so do their errors. Each claim is therefore measured against the forms' local sizes. Where that
leaves a doubt, the model is read again about the point, to the last digit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.points import Point, assess, cost_error, row_terms, typical_cost, violated
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint, Quadratic
from fracmodel.core.rows import padded
from fracmodel.core.tolerances import (
    AS_WRITTEN,
    CANCELLED,
    LOCAL_VIOLATION,
    MAX_VIOLATION,
    NOISE,
    PESSIMISM,
    POINT_ROUNDING,
    REFINED,
    SLACK,
    ZERO_LIMIT,
)
from fracmodel.linalg.arrays import EPS, ROUNDING, Array, dot, times
from fracmodel.linalg.compensated import compensated_product, few_digits

# The usual error of a form, as a share of its terms.
_USUAL = ROUNDING / PESSIMISM


def local_size(value: float, slope: Array, diagonal: Array, reach: Array) -> float:
    """A form's value, plus how far it can fall within `reach` of the point, axis by axis."""
    slope = abs(slope)
    steps = np.divide(slope, 4 * diagonal, out=reach.copy(), where=slope < 4 * diagonal * reach)
    return abs(value) + dot(slope, steps)


@dataclass(frozen=True, eq=False)
class Reading:
    """The model `first` read again about x, as `program`. x is a `step` from its frame's origin."""

    first: Program
    program: Program
    x: Array
    step: Array

    @cached_property
    def reach(self) -> Array:
        """The size of each coordinate, as far as its error goes."""
        scaling, sizes = self.first.scaling, np.maximum(abs(self.x), abs(self.step))
        root = np.sqrt(scaling.metric)
        return np.asarray(padded(sizes * root) / root)

    @cached_property
    def sizes(self) -> Array:
        """The `local_size` of each form, or its fall to the first origin along a convex line."""
        sizes = []
        for q, first, diagonal in zip(
            self.program.forms, self.first.forms, self.first.scaling.sizes, strict=True
        ):
            is_convex = first.c - q.c + dot(q.f, self.step) >= 0
            fall = -first.c if is_convex else 0.0
            sizes.append(max(local_size(q.c, q.f, diagonal, self.reach), fall))
        return np.array(sizes)

    @cached_property
    def typical(self) -> Array:
        """The terms of each form at an ordinary distance from the first origin."""
        x = self.first.scaling.spread(self.first.scaling.length)
        return np.array([q.magnitude(x) for q in self.first.forms])

    @cached_property
    def errors(self) -> Array:
        """The rounding error of each form as the user wrote it, evaluated at x."""
        pairs = zip(self.program.forms, self.first.forms, strict=True)
        return np.array([_own_error(q, expanded, self.x) for q, expanded in pairs])

    @cached_property
    def cost(self) -> float | None:
        """The cost at x, or None if a denominator cannot be told from zero there."""
        sides, program = self.program.sides, replace(self.program, constraints=())
        if any(sides[k].c <= 4 * self.errors[k] for k in range(1, len(sides), 2)):
            return None
        point = assess(program, np.zeros(self.x.size))
        return None if point is None else point.cost

    @cached_property
    def abs_error(self) -> float:
        """The rounding error of the objective as the user wrote it."""
        return cost_error(self.program, self.errors)

    def is_feasible(self, share: float) -> bool:
        """Whether each row holds to its local size or x's last digit, or `AS_WRITTEN`."""
        program, k = self.program, len(self.program.sides)
        near = np.minimum(self.reach, program.scaling.spread(program.scaling.length))
        for block in program.constraints:
            if isinstance(block, LinearRows):
                values = block.h
                allowed = times(abs(block.G), ROUNDING * abs(self.x) + MAX_VIOLATION * near)
            else:
                values, size = np.array(block.form.c), self.sizes[k]
                spacing = min(EPS * dot(abs(block.form.f), abs(self.x)), POINT_ROUNDING * size)
                allowed = LOCAL_VIOLATION * size + spacing
                allowed += self.zero(k) if size <= SLACK * self.zero(k) else 0.0  # no interior
                allowed += share * self.errors[k] if share > REFINED else 0.0
                if self.first.forms[k].c:  # which the local size dwarfs, far along an asymptote
                    most = CANCELLED if share > REFINED else POINT_ROUNDING
                    allowed = min(allowed, most * self.typical[k])
                k += 1
            if not ((abs(values) if block.equality else values) <= allowed).all():
                return False
        return True

    def cancels_as_written(self) -> bool:
        """Whether the user's own expressions lose here nearly what the first expansion does."""
        expanded = np.array([_USUAL * q.magnitude(self.x) for q in self.first.forms])
        return bool((AS_WRITTEN * self.errors >= expanded).all())

    def zero(self, k: int) -> float:
        """The most that form k can be at a computed point where it and its gradient vanish."""
        return NOISE**2 * dot(self.first.scaling.sizes[k], self.reach**2)


def _priced(program: Program, point: Point) -> float:
    """What the rows' errors are worth at their duals' prices.

    Equalities such as third differences have huge duals, and coefficients that were never rounded.
    What counts for them is the residual that the point does leave, in which most errors cancel.
    """
    assert point.duals is not None
    x, duals = point.x, np.where(np.isfinite(point.duals), point.duals, 0.0)
    errors = _USUAL * abs(duals) * row_terms(program, x)
    if (total := float(errors.sum())) <= SLACK * NOISE * abs(point.cost):
        return total
    worth = 0.0
    for place, block in program.blocks():
        if isinstance(block, LinearRows) and block.equality:
            G = sp.csr_array(block.G)
            if np.array_equal(G.data, few_digits(G.data)):
                high, low = compensated_product(G, x[:, None])
                worth += dot(duals[place], (high[:, 0] + block.h) + low[:, 0])
                errors[place] = _USUAL * abs(duals[place] * block.h)
    return min(total, float(errors.sum()) + SLACK * abs(worth))


def _own_error(q: Quadratic, expanded: Quadratic, x: Array) -> float:
    return _USUAL * expanded.magnitude(x) if q.factored is None else q.factored.abs_error(x)


@dataclass(frozen=True, eq=False)
class Precision:
    """What a program's rounding lets one say at a point.

    With a `reading`, an error also passes if it is within `share` of the expression's own.
    """

    program: Program
    point: Point
    reading: Reading | None = None
    share: float = 0.0

    def is_sharp(self, bound: float, tol: float) -> bool:
        """Whether the gap and the rounding are within `tol`, or the value is zero to rounding."""
        return self.is_close(bound, tol) or self.is_zero(bound, is_loose=tol > POINT_ROUNDING)

    def is_close(self, bound: float, tol: float) -> bool:
        """Whether the gap and the rounding are within `tol` of the value."""
        value = abs(self.program.value_of(self.point.cost))
        is_close = max(abs(self.point.cost - bound), self.abs_error) <= tol * value
        return is_close and self._drift <= max(tol, POINT_ROUNDING) * value

    def is_zero(self, bound: float, is_loose: bool = True) -> bool:
        """Whether neither the value nor the gap can be told from zero.

        If `is_loose`, rounding the point may move the value as far as the expression's own error.
        """
        point, reading = self.point, self.reading
        value, gap = abs(self.program.value_of(point.cost)), abs(point.cost - bound)
        own = 0.0 if reading is None else reading.abs_error
        if value <= point.floor and gap <= SLACK * point.floor and self._floor_is_low:
            spacing = min(own, POINT_ROUNDING * point.floor / NOISE) if is_loose else 0.0
            return self._drift <= PESSIMISM * point.floor + spacing
        if reading is None or reading.cost is None or max(gap, self.abs_error) > self.share * own:
            return False
        is_lost = abs(self.program.value_of(reading.cost)) <= 2 * PESSIMISM * own
        is_lost &= value <= SLACK * PESSIMISM * self.uncertainty(bound)
        return is_lost and own <= ZERO_LIMIT * typical_cost(reading.first)

    def uncertainty(self, bound: float) -> float:
        """The largest of the gap and the value's roundings."""
        return max(abs(self.point.cost - bound), self.abs_error, self._drift)

    @property
    def _drift(self) -> float:
        """How far the cost moves when the point is rounded into the user's coordinates."""
        there = None if self.reading is None else self.reading.cost
        return 0.0 if there is None else abs(there - self.point.cost)

    @cached_property
    def rows_are_resolved(self) -> bool:
        """Whether the coefficients show each quadratic row's shape near the point."""
        program, reading, x = self.program, self.reading, self.point.x
        limits = (block for block in program.constraints if isinstance(block, Constraint))
        for k, block in enumerate(limits, len(program.sides)):
            error = _USUAL * block.form.magnitude(x)
            if reading is None:
                value, size = self._local(block.form)
                error += abs(value) if block.equality else max(value, 0.0)
            elif (size := reading.sizes[k]) <= reading.zero(k):
                continue  # it has no interior
            elif error <= self.share * reading.errors[k]:
                continue
            if error > LOCAL_VIOLATION * size:
                return False
        return True

    def is_clear(self, tol: float) -> bool:
        """Whether rounding leaves no doubt about the point or its value."""
        if self.reading is None:
            is_feasible = not np.count_nonzero(
                violated(self.program, self.point.x, SLACK * ROUNDING)
            )
        else:
            is_feasible = self.reading.cost is not None and self.reading.is_feasible(self.share)
        return is_feasible and self.rows_are_resolved and self.is_sharp(self.point.cost, tol)

    @cached_property
    def abs_error(self) -> float:
        """The value's error, with what each row's error is worth at its dual's price."""
        point = self.point
        error = point.abs_error / PESSIMISM
        if point.duals is not None and np.count_nonzero(point.duals):
            error += _priced(self.program, point)
        return error if error >= 0 else math.inf

    @cached_property
    def _floor_is_low(self) -> bool:
        """Whether the floor is free of cancellation, and small beside the cost at usual distances.

        A side cancels if a denominator's value, or a numerator's local size, is lost in its terms.
        """
        program, is_first = self.program, self.reading is None or self.program is self.reading.first
        if is_first and program.numerator.c and not program.features and self.share <= REFINED:
            return False  # the constant may come from a far origin: another frame will tell
        for k, q in enumerate(program.sides):
            value, size = self._local(q)
            if (value if k % 2 else size) < CANCELLED * q.magnitude(self.point.x):
                return False
        frames = [program] if self.reading is None else [program, self.reading.first]
        return all(self.point.floor <= ZERO_LIMIT * (typical_cost(p) or math.inf) for p in frames)

    def _local(self, q: Quadratic) -> tuple[float, float]:
        x = self.point.x
        Ax = q.matrix.dot(x)
        value = dot(x, Ax + q.f) + q.c
        return value, local_size(value, 2 * Ax + q.f, q.matrix.diagonal_sizes, abs(x))
