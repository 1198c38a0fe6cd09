"""CVXPY constraints as rows of a `Program`, and the rows' duals back in CVXPY's convention."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import constants, internals, maps, polynomial, values
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.terms import TermReader
from fracmodel.frontends.cvx.values import Fraction, Refusal, Root, Unlimited, Unread, Value
from fracmodel.frontends.roots import bound_on_root, root_from_row, sign_of_row
from fracmodel.frontends.terms import Placeholder
from fracmodel.linalg.arrays import Array, to_dense
from fracmodel.model.errors import DataError
from fracmodel.model.program import LinearRows
from fracmodel.model.quadratic import Constraint, Quadratic

_RATIO = "holds a ratio that is not convex once it is multiplied out"
_NOT_A_BOUND = "is not a quadratic, nor a norm held to a constant"


@dataclass(eq=False)
class ConstraintRows:
    """A constraint's blocks. Row r adds `factors[r]` times its dual to entry `owners[r]`.

    `roots` has the scale and the offset of each row that holds the square of a root.
    """

    blocks: list[Constraint | LinearRows] = field(default_factory=list)
    owners: list[Array] = field(default_factory=list)
    factors: list[Array] = field(default_factory=list)
    roots: dict[int, tuple[float, float]] = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(map(len, self.owners))

    def append(self, block: Constraint | LinearRows, owners: Any, factor: complex) -> None:
        self.blocks.append(block)
        self.owners.append(np.atleast_1d(owners))
        self.factors.append(np.full(len(block), factor))


class ConstraintReader:
    """One CVXPY constraint, as `expression <= 0` or `expression == 0`.

    An entry whose limit is infinite makes no row. `cone` is the constraint without such entries.
    """

    def __init__(self, constraint: Any, place: str) -> None:
        self.constraint, self.place = constraint, place
        self._equality = isinstance(constraint, internals.EQUALITIES)
        self._parts: list[tuple[complex, Array]] = []
        self.expression = _expression_of(constraint)
        self.is_inequality = self.expression is not None and not self._equality
        self.cone = constraint
        self.divisor: Any = None
        self._limited: Array | None = None
        self._is_hermitian = False  # if so, the entries below the diagonal make no rows

    def read(
        self, value: Value, assembler: Assembler, guards: Guards | None
    ) -> ConstraintRows | Unread:
        """The rows, or why there are none. Without `guards`, the last verdicts of theirs stand."""
        if self.expression is None:
            return Unread(self.constraint, "is not a quadratic constraint")
        value = self._without_infinities(value)
        if isinstance(value, Unread):
            return value
        rows, value = ConstraintRows(), values.lifted(value)
        try:
            if value.size:
                self._add(rows, value, assembler, guards)
        except Refusal:
            return Unread(self.constraint, _RATIO if isinstance(value, Fraction) else _NOT_A_BOUND)
        return rows

    def read_ratios(self, value: Value, terms: TermReader) -> ConstraintRows | None:
        """The rows of a constraint on ratios, or on roots that are not held to a constant."""
        value = values.lifted(value.rest if isinstance(value, Unlimited) else value)
        if (found := terms.rows(value, self._equality)) is None:
            return None
        if self._limited is not None:
            places = {owner: i for i, owner in enumerate(self._limited.tolist())}
            found = [(places[owner], row) for owner, row in found if owner in places]
        rows = ConstraintRows()
        rows.append(Placeholder.of([row for _, row in found]), [owner for owner, _ in found], 1.0)
        return rows

    def multiply_out(self, product: Any, divisor: Any) -> None:
        """Let `cone` hold `product`, which is the expression times a positive divisor."""
        self.cone, self.divisor = product == 0 if self._equality else product <= 0, divisor

    def plain_kind(self, value: Value) -> bool | None:
        """If the value is real and affine, whether its rows are equalities. Otherwise None."""
        is_plain = type(value) is Polynomial and value.degree == 1 and not value.is_complex
        return self._equality if is_plain and self.expression is not None else None

    def share_of_block(self, size: int) -> ConstraintRows:
        """The reading of a plain value, whose rows are in a block with those of its neighbours."""
        self.cone, self.divisor, self._limited = self.constraint, None, None
        self._is_hermitian = False
        self._parts = [(1, np.arange(size))]
        return ConstraintRows([], [np.arange(size)], [np.ones(size)])

    def write(self, rows: ConstraintRows, duals: Array) -> None:
        """Set `dual_value` from the duals of the rows. The variables must be set."""
        dual = np.zeros(
            self.expression.size, np.result_type(float, *{f.dtype for f in rows.factors})
        )
        if rows.owners:
            factors = np.concatenate(rows.factors)
            owners = np.concatenate(rows.owners)
            owners = owners if self._limited is None else self._limited[owners]
            np.add.at(dual, owners, np.where(factors == 0, 0, factors * duals))
        self._save((dual + self._mirrored(dual)) / 2 if self._is_hermitian else dual)

    def residual(self, rows: ConstraintRows, values: Array) -> Array | None:
        """The entries of `expression` that these values of the rows imply, or NaN."""
        if not rows.owners:
            return None
        is_plain = not (rows.roots or self._equality or rows.owners[1:]) and self._limited is None
        if is_plain and values.size == self.expression.size and rows.factors[0][0] == 1:
            return values
        units, size = 1.0 * np.concatenate(rows.factors), self.expression.size
        values, owners = values.copy(), np.concatenate(rows.owners)
        for r, (scale, offset) in rows.roots.items():
            values[r], units[r] = root_from_row(values[r], scale, offset, self._equality), 1.0
        owners = owners if self._limited is None else self._limited[owners]
        residual = np.full(size, 0.0 if self._equality else -np.inf, units.dtype)
        (np.add if self._equality else np.maximum).at(residual, owners, units * values)
        if self._is_hermitian:
            return np.where(self._is_below(), self._mirrored(residual), residual)
        return residual

    def _mirrored(self, entries: Array) -> Array:
        return entries.reshape(self.expression.shape).conj().T.ravel()

    def _is_below(self) -> Array:
        return np.tri(int(self.expression.shape[0]), k=-1, dtype=bool).ravel(order="F")

    def write_entries(self, duals: Array) -> None:
        """Set `dual_value` from a dual for each real part, and then for any imaginary part."""
        real, imag = np.split(duals, [self.expression.size])
        self._save(real + 1j * imag if imag.size else real)

    def write_cone(self, dual_value: Any) -> None:
        """Set `dual_value` from that of `cone`."""
        if self.divisor is not None and dual_value is not None:
            self._save(np.ravel(dual_value) * np.ravel(self.divisor.value))
        elif self._limited is None or dual_value is None:
            internals.save_duals(self.constraint, dual_value)
        else:
            self._save(np.bincount(self._limited, np.ravel(dual_value), self.expression.size))

    def _without_infinities(self, value: Value) -> Value:
        """The entries whose limit is finite."""
        self.cone, self.divisor, self._limited = self.constraint, None, None
        if constants.is_infinite(value):
            rest = np.where(np.isinf(value), 0.0, value)
            value = Unlimited(rest, values.flat(np.asarray(value - rest)))
        if not isinstance(value, Unlimited):
            return value
        if not np.isin(value.infinite, (0, -np.inf)).all():
            raise DataError(f"{self.place} has an infinite limit that no point can meet.")
        limited = self._limited = np.flatnonzero(value.infinite == 0)
        if not limited.size:
            return np.zeros(0)
        terms = [
            e if e.variables() else np.nan_to_num(e.value, posinf=0, neginf=0)
            for e in self.expression.args
        ]
        self.cone = cp.vec(sum(terms, cp.Constant(0)), order="F")[limited] <= 0
        rest = values.lifted(value.rest)
        return rest if isinstance(rest, Unread) else rest.take(limited)

    def _save(self, dual: Array) -> None:
        if np.count_nonzero(np.isnan(dual)):
            return
        if isinstance(self.constraint, cp.SOC):
            self.constraint.save_dual_value(_cone_dual(self.constraint, dual))
        else:
            shape = self.expression.shape
            internals.save_duals(
                self.constraint, dual.reshape(shape, order="F") if shape else dual.item()
            )

    def _add(
        self, rows: ConstraintRows, value: Value, assembler: Assembler, guards: Guards | None
    ) -> None:
        owners = np.arange(value.size)
        is_abs = isinstance(value, Root) and value.signed is not None
        if isinstance(value, values.Peak) or (
            is_abs and not self._equality and value.scale.min() > 0
        ):
            peak = values.as_peak(value)
            if self._equality or peak.sign < 0:
                raise Refusal
            value, owners = peak.candidates, np.repeat(owners, peak.width)
        if isinstance(value, Root):
            for i, owner in enumerate(owners):
                self._add_root(rows, value.take(np.array([i])), owner, assembler, (self.place, i))
            return
        p = values.as_polynomial(value)
        if guards is not None:
            self._parts = self._choose_parts(p, guards)
        for unit, chosen in self._parts:
            part = (p.real() if unit == 1 else p.imag()).take(chosen)
            if part.degree < 2:
                rows.append(
                    assembler.rows(part, self._equality, (self.place, unit)), owners[chosen], unit
                )
                continue
            for i, owner in enumerate(owners[chosen]):
                slot = (self.place, unit, i)
                entry = part.take(np.array([i]))
                if not _add_residuals(rows, entry, owner, assembler, slot):
                    q = assembler.quadratic(entry, slot)
                    rows.append(self._block(q, assembler, slot), owner, unit)

    def _choose_parts(self, p: Polynomial, guards: Guards) -> list[tuple[complex, Array]]:
        """The entries whose real part (1) and whose imaginary part (1j) make a row."""
        everything, shape = np.arange(p.size), self.expression.shape
        self._is_hermitian = False
        if self._equality and p.degree == 2 and len(shape) == 2 and shape[0] == shape[1] > 1:
            twins = p.take(self._mirrored(everything))
            # E - E^H is zero if both E + E' and i (E - E') are real.
            turned = polynomial.add([p, twins.negated()]).scaled(np.full(p.size, 1j))
            self._is_hermitian = all(map(guards.is_real, (polynomial.add([p, twins]), turned)))
            everything = everything[~self._is_below()] if self._is_hermitian else everything
        if not self._equality:
            guards.require_real(self.expression, p)
        if not (self._equality and p.is_complex):
            return [(1, everything)]
        if p.degree < 2:
            return [(1, everything), (1j, everything)]
        # A Hermitian form has no imaginary part, and its rounding must not become a constraint.
        entries = [p.take(np.array([i])) for i in everything]
        is_real = np.array([guards.is_real(entry) for entry in entries])
        is_imaginary = np.array([guards.is_real(e.scaled(np.array([1j]))) for e in entries])
        parts: list[tuple[complex, Array]] = [
            (1, everything[is_real | ~is_imaginary]),
            (1j, everything[~is_real]),
        ]
        return [(unit, chosen) for unit, chosen in parts if chosen.size]

    def _add_root(
        self, rows: ConstraintRows, root: Root, owner: int, assembler: Assembler, slot: Hashable
    ) -> None:
        scale, offset = float(root.scale[0]), float(root.offset[0])
        if scale == 0:
            rows.append(assembler.rows(Polynomial(root.offset), self._equality, None), owner, 1.0)
            return
        if scale > 0 == offset and _add_residuals(rows, root.radicand, owner, assembler, slot):
            return
        sign = sign_of_row(scale, self._equality)
        q = assembler.quadratic(root.radicand.scaled(np.array([sign])), slot)
        row, factor = bound_on_root(q, scale, offset, self._equality)
        rows.roots[len(rows)] = scale, offset
        rows.append(self._block(row, assembler, slot), owner, factor)

    def _block(self, q: Quadratic, assembler: Assembler, slot: Hashable) -> Constraint | LinearRows:
        if not q.matrix.is_zero:
            return Constraint(q, self._equality)
        G = assembler.kept((slot, "row"), q.f, lambda: q.f[None].copy())
        return LinearRows(G, np.array([q.c]), self._equality)


def _add_residuals(
    rows: ConstraintRows, p: Polynomial, owner: int, assembler: Assembler, slot: Hashable
) -> bool:
    """If p is a sum of squares of long sparse residuals, hold it to zero by holding those to zero.

    Multiplied out, rows such as third differences would lose their rank. The sum has no dual.
    """
    if p.linear is not None or p.constant[0] or not p.products:
        return False
    for weights, left, right in p.products:
        if left is not right or left.linear is None or not sp.issparse(left.linear.matrix):
            return False
        if not (to_dense(maps.explicit(weights, 1)) > 0).all():
            return False
    residuals = polynomial.stack([term.left for term in p.products])
    block = assembler.rows(residuals, True, (slot, "residuals"))
    rows.append(block, np.full(residuals.size, owner), np.nan)
    return True


def _expression_of(constraint: Any) -> Any:
    """What the constraint holds to zero or below; None for a cone that is not a norm's."""
    if type(constraint) in (*internals.EQUALITIES, internals.Inequality, cp.NonPos):
        return constraint.expr
    if type(constraint) is cp.NonNeg:
        return -constraint.expr
    if type(constraint) is cp.SOC:
        bound, X = constraint.args
        return cp.pnorm(X, 2, axis=constraint.axis if X.ndim == 2 else None) - bound
    return None


def _cone_dual(constraint: Any, dual: Array) -> Array:
    """One row (dual, -dual * X / norm(X)) for each cone."""
    X = np.asarray(constraint.args[1].value)
    X = (X.T if constraint.axis == 0 else X).reshape(dual.size, -1)
    lengths = np.linalg.norm(X, axis=1)
    return np.column_stack([dual, -X * (dual / np.where(lengths > 0, lengths, 1.0))[:, None]])
