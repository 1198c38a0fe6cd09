"""Sort a model's constraints into quadratic rows, convex cones and ratio rows, in that order."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import eigenvalues, internals, ratio_rules
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.constraints import ConstraintReader, ConstraintRows
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.objective import follows_dcp
from fracmodel.frontends.cvx.polynomial import Polynomial, stack
from fracmodel.frontends.cvx.spelling import Speller
from fracmodel.frontends.cvx.terms import TermReader
from fracmodel.frontends.cvx.values import Fraction, Unread, Value
from fracmodel.frontends.terms import Placeholder
from fracmodel.model.errors import NotQuadraticError
from fracmodel.model.program import LinearRows
from fracmodel.model.quadratic import Constraint

# This many linear constraints in a row make one block, as every later step pays for each block.
_LONG_RUN = 8


class ConstraintSet:
    """One reading of the constraints. `reasons` say why each of the `cones` is not quadratic.

    `quotients` are as for `CvxpyParts`, and `divisors` ask for the signs that those rely on.
    `nonconvex` holds an error for each of the `cones` that only a change of scale could meet. If it
    `expects_limits`, so do sums of roots such as norm1(x) == 1, which are otherwise ratio rows.
    """

    def __init__(
        self, assembler: Assembler, guards: Guards | None, speller: Speller, expects_limits: bool
    ) -> None:
        self._assembler, self._guards, self._speller = assembler, guards, speller
        self._expects_limits = expects_limits
        self.nonconvex: dict[int, NotQuadraticError] = {}
        self.readings: dict[ConstraintReader, ConstraintRows | Unread] = {}
        self.blocks: list[Constraint | LinearRows] = []
        self.divisors: list[Constraint | LinearRows] = []
        self.cones: list[Any] = []
        self.reasons: list[object] = []
        self.quotients: list[tuple[int, Any, Any]] = []

    def read(self, given: Iterable[tuple[ConstraintReader, Value]]) -> None:
        """Read constraints with the values of their expressions."""
        for equality, group in groupby(given, lambda each: each[0].plain_kind(each[1])):
            run = dict(group)
            if equality is None or len(run) < _LONG_RUN:
                for reader, value in run.items():
                    self._add(reader, value)
            else:
                whole, slot = stack(list(run.values())), (next(iter(run)).place, "run")
                self.blocks.append(self._assembler.rows(whole, equality, slot))
                self.readings |= {r: r.share_of_block(value.size) for r, value in run.items()}

    def _add(self, reader: ConstraintReader, value: Value) -> None:
        reading = reader.read(value, self._assembler, self._guards)
        if isinstance(reading, Unread):
            reading = self._otherwise(reader, value, reading)
        if isinstance(reading, Unread):
            self.reasons.append(reading.reason(reader.place))
        else:
            self.blocks += reading.blocks
        self.readings[reader] = reading

    def _otherwise(
        self, reader: ConstraintReader, value: Value, unread: Unread
    ) -> ConstraintRows | Unread:
        is_divided = ratio_rules.is_divided(value)
        if not is_divided and self._add_cone(reader):
            return unread
        if self._add_eigenvalue(reader):
            return unread
        if reader.expression is not None and (is_divided or not self._expects_limits):
            terms = TermReader(reader.expression, reader.place, self._assembler, self._guards)
            if (rows := reader.read_ratios(value, terms)) is not None:
                return rows
            if self._add_quotient(reader, value, terms):
                return unread
        error = unread.error(reader.place, "the constraint is not convex")
        if is_divided:
            raise error
        self.nonconvex[len(self.cones)] = error
        self.cones.append(self._speller.with_norms(reader.cone))
        return unread

    def _add_cone(self, reader: ConstraintReader) -> bool:
        cone = self._speller.with_norms(reader.cone)
        if is_convex := self._speller.lower(cone) is not None or follows_dcp(cone):
            self.cones.append(cone)
        return is_convex

    def _add_eigenvalue(self, reader: ConstraintReader) -> bool:
        """Multiply out a bound on a generalised eigenvalue. It gets no dual."""
        if (found := eigenvalues.multiplied_out(reader.constraint)) is None:
            return False
        reader.multiply_out(found[0], cp.Constant(np.nan))
        if is_convex := self._add_cone(reader):
            self.quotients.append((len(self.cones) - 1, reader.constraint, found[1]))
        return is_convex

    def _add_quotient(self, reader: ConstraintReader, value: Value, terms: TermReader) -> bool:
        """Multiply out a ratio of any two expressions, if that makes it convex."""
        if isinstance(value, Fraction):
            fraction = self._speller.objective(reader.expression, value)[1]
            top, bottom = fraction.top.node, fraction.bottom.node
            if top is None or bottom is None:
                return False
            product = fraction.scale * top + fraction.offset * bottom
        elif (found := _multiplied(reader.constraint)) is not None:
            product, top, bottom = found
        else:
            return False
        if any(
            isinstance(side, internals.RealValued) or side.is_complex() for side in (top, bottom)
        ):
            return False
        divisor = self._speller.value(bottom)
        is_quadratic = isinstance(divisor, Polynomial)
        reader.multiply_out(product, bottom)
        if not ((is_quadratic or follows_dcp(bottom, "is_nonneg")) and self._add_cone(reader)):
            return False
        self.quotients.append((len(self.cones) - 1, reader.constraint, bottom))
        if is_quadratic:
            self.divisors.append(Placeholder.of(terms.divisors(divisor, len(self.cones) - 1)))
        return True


def _multiplied(constraint: Any) -> tuple[Any, Any, Any] | None:
    """A vector of ratios against finite numbers, times its denominator; and the ratio's sides."""
    if type(constraint) not in (internals.Inequality, internals.Equality) or constraint.ndim > 1:
        return None
    for sign, (side, limit) in ((1, constraint.args), (-1, constraint.args[::-1])):
        if isinstance(side, internals.DivExpression) and not limit.variables():
            top, bottom = side.args
            if bottom.variables() and np.isfinite(limit.value).all():
                return sign * (top - cp.multiply(limit.value, bottom)), top, bottom
    return None
