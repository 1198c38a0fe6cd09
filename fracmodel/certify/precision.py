"""Whether a gap is closed once rounding is counted.

With value v, proved bound b, the rounding error e of v, and the change d in v when the point is
rounded into the user's coordinates, the gap is closed if

    max(|v - b|, e) <= tol |v|  and  d <= max(tol, POINT_ROUNDING) |v|        (`within_tol`)

or if neither v nor v - b can be told from zero (`is_zero`), or if

    max(|v - b|, e, d) <= abs_tol.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.points import Point, row_terms, typical_cost, violated
from fracmodel.certify.reading import Reading, local_size
from fracmodel.linalg.arrays import ROUNDING, dot
from fracmodel.linalg.compensated import compensated_product, few_digits
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint, Quadratic
from fracmodel.model.tolerances import (
    CANCELLED,
    LOCAL_VIOLATION,
    NOISE,
    PESSIMISM,
    POINT_ROUNDING,
    REFINED,
    SLACK,
    USUAL_ERROR,
    ZERO_LIMIT,
)


@dataclass(frozen=True, eq=False)
class Precision:
    """What the rounding of a program's coefficients lets one say at a point.

    With a `reading` of the model there, an error also passes if it is within `allowance` times
    that of the user's own expression.
    """

    program: Program
    point: Point
    reading: Reading | None = None
    allowance: float = 0.0
    abs_tol: float = 0.0

    def gap_closed(self, bound: float, tol: float) -> bool:
        """Whether the gap and the rounding are within `tol`, or the value is zero to rounding."""
        if self.abs_tol and self.uncertainty(bound) <= self.abs_tol:
            return True
        return self.within_tol(bound, tol) or self.is_zero(bound, is_loose=tol > POINT_ROUNDING)

    def within_tol(self, bound: float, tol: float) -> bool:
        """Whether the gap and the rounding are within `tol` of the value."""
        value = abs(self.program.value_of(self.point.cost))
        is_small = max(abs(self.point.cost - bound), self.abs_error) <= tol * value
        return is_small and self._drift <= max(tol, POINT_ROUNDING) * value

    def is_zero(self, bound: float, is_loose: bool = True) -> bool:
        """Whether neither the value nor the gap can be told from zero.

        If `is_loose`, rounding the point may move the value as far as the expression's own error.
        """
        point, reading = self.point, self.reading
        value, gap = abs(self.program.value_of(point.cost)), abs(point.cost - bound)
        own = 0.0 if reading is None else reading.abs_error
        # Zero to the rounding of the program's coefficients,
        if value <= point.floor and gap <= SLACK * point.floor and self._floor_is_negligible:
            spacing = min(own, POINT_ROUNDING * point.floor / NOISE) if is_loose else 0.0
            return self._drift <= PESSIMISM * point.floor + spacing
        # or to that of the user's expression, if that is negligible at an ordinary distance.
        if reading is None or reading.cost is None:
            return False
        return (
            max(gap, self.abs_error) <= self.allowance * own
            and abs(self.program.value_of(reading.cost)) <= 2 * PESSIMISM * own
            and value <= SLACK * PESSIMISM * self.uncertainty(bound)
            and own <= ZERO_LIMIT * typical_cost(reading.first)
        )

    def is_certain(self, tol: float) -> bool:
        """Whether the point is feasible and its value known to `tol`, whatever the bound."""
        if self.reading is None:
            failed = violated(self.program, self.point.x, SLACK * ROUNDING)
            is_feasible = not np.count_nonzero(failed)
        else:
            is_feasible = self.reading.cost is not None and self.reading.is_feasible(self.allowance)
        return is_feasible and self.rows_are_resolved and self.gap_closed(self.point.cost, tol)

    def uncertainty(self, bound: float) -> float:
        """The largest of the gap and the value's roundings."""
        return max(abs(self.point.cost - bound), self.abs_error, self._drift)

    @cached_property
    def rows_are_resolved(self) -> bool:
        """Whether each quadratic row's rounding error is negligible beside its `local_size`."""
        program, reading, x = self.program, self.reading, self.point.x
        rows = (block for block in program.constraints if isinstance(block, Constraint))
        for k, row in enumerate(rows, len(program.sides)):
            error = USUAL_ERROR * row.form.magnitude(x)
            if reading is None:
                value, size = self._value_and_local_size(row.form)
                error += abs(value) if row.equality else max(value, 0.0)
            elif (size := reading.sizes[k]) <= reading.second_order_error(k):
                continue  # it has no interior
            elif error <= self.allowance * reading.errors[k]:
                continue
            if error > LOCAL_VIOLATION * size:
                return False
        return True

    @cached_property
    def abs_error(self) -> float:
        """The rounding error of the value, plus the sum of |dual| * error over the rows."""
        point = self.point
        error = point.abs_error / PESSIMISM
        if point.duals is not None and np.count_nonzero(point.duals):
            error += _effect_of_row_errors(self.program, point)
        return error if error >= 0 else math.inf

    @property
    def _drift(self) -> float:
        """How far the cost moves when the point is rounded into the user's coordinates."""
        there = None if self.reading is None else self.reading.cost
        return 0.0 if there is None else abs(there - self.point.cost)

    @cached_property
    def _floor_is_negligible(self) -> bool:
        """Whether `point.floor` may pass for zero: it is small, and no side cancels."""
        program, is_first = self.program, self.reading is None or self.program is self.reading.first
        if is_first and program.numerator.c and not program.features and self.allowance <= REFINED:
            return False  # the constant may come from a far origin: another frame will tell
        for k, q in enumerate(program.sides):
            value, size = self._value_and_local_size(q)
            is_denominator = k % 2
            if (value if is_denominator else size) < CANCELLED * q.magnitude(self.point.x):
                return False
        frames = [program] if self.reading is None else [program, self.reading.first]
        return all(self.point.floor <= ZERO_LIMIT * (typical_cost(p) or math.inf) for p in frames)

    def _value_and_local_size(self, q: Quadratic) -> tuple[float, float]:
        x = self.point.x
        Ax = q.matrix.dot(x)
        value = dot(x, Ax + q.f) + q.c
        return value, local_size(value, 2 * Ax + q.f, q.matrix.diagonal_sizes, abs(x))


def _effect_of_row_errors(program: Program, point: Point) -> float:
    """The first-order change in the optimum that rounding the rows can make.

    Equalities such as third differences have huge duals, and coefficients that were never rounded.
    For them it is duals @ (G x + h), computed exactly, in which most errors cancel.
    """
    assert point.duals is not None
    x, duals = point.x, np.where(np.isfinite(point.duals), point.duals, 0.0)
    errors = USUAL_ERROR * abs(duals) * row_terms(program, x)
    if (total := float(errors.sum())) <= SLACK * NOISE * abs(point.cost):
        return total
    exact = 0.0
    for place, block in program.blocks():
        if isinstance(block, LinearRows) and block.equality:
            G = sp.csr_array(block.G)
            if np.array_equal(G.data, few_digits(G.data)):
                high, low = compensated_product(G, x[:, None])
                exact += dot(duals[place], (high[:, 0] + block.h) + low[:, 0])
                errors[place] = USUAL_ERROR * abs(duals[place] * block.h)
    return min(total, float(errors.sum()) + SLACK * abs(exact))
