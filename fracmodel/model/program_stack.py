"""Many small programs of one shape, as stacks of dense matrices in the coordinates z = (x, 1)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import Array, to_dense
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import bordered
from fracmodel.model.ratios import Outer
from fracmodel.model.several_ratios import FunctionOfRatio, as_function, bare_ratio

# Beyond this many variables, the subspace method's products cost less than a tridiagonal form.
LARGEST = 140


class RowStack(NamedTuple):
    """A block of constraints: z'Mz for each M of `data` if `quadratic`, else Mz."""

    data: Array
    quadratic: bool
    equality: bool


class FunctionStack(NamedTuple):
    """`weight * outer(ratio) + offset`, with a row (weight, offset) for each member."""

    outer: Outer
    coefficients: Array

    def value(self, ratio: Array) -> Array:
        """The objective at these ratios."""
        weight, offset = self.coefficients.T
        return np.asarray(weight * self.outer.value(ratio) + offset)

    def rate(self, ratio: Array) -> Array:
        """How many times faster it moves than the ratio."""
        return np.asarray(abs(self.coefficients[:, 0] * self.outer.derivative(ratio)))


@dataclass(frozen=True, eq=False)
class ProgramStack:
    """Optimise z'Nz / z'Dz, where `equalities @ z` is zero, under at most one quadratic `limit`.

    The limit is z'Qz == 0 if `surface`, else z'Qz <= 0. It comes at `limit_row` among the rows.
    Every array has one entry for each member. A member that could not be read holds NaN. The
    arrays of a `lone` member lack that first axis. If the user's objective is a `function` of the
    ratio, then `maximize` is the direction of the ratio that improves it.
    """

    numerator: Array
    denominator: Array
    equalities: Array
    limit: Array | None
    surface: bool
    limit_row: int
    maximize: bool
    is_factored: bool = False
    function: FunctionStack | None = None

    @classmethod
    def of(
        cls, count: int, top: Array, bottom: Array, blocks: Sequence[RowStack], maximize: bool
    ) -> ProgramStack | None:
        """The stack, or None if it has another shape. An array of length one is shared."""

        def full(A: Array) -> Array:
            return A if len(A) == count else np.broadcast_to(A, (count, *A.shape[1:]))

        rows, limit, surface, limit_row = np.zeros((count, 0, top.shape[1])), None, False, 0
        for data, quadratic, equality in blocks:
            if quadratic and limit is None:
                limit, surface, limit_row = full(data), equality, rows.shape[1]
            elif equality and not quadratic:
                rows = np.concatenate([rows, full(data)], axis=1)
            else:
                return None
        if rows.shape[1] >= top.shape[1] - 1:
            return None
        return cls(full(top), full(bottom), rows, limit, surface, limit_row, maximize)

    @classmethod
    def of_program(cls, program: Program) -> ProgramStack | None:
        """A stack of one, or None if the program is too large or has another shape."""
        function = None
        if isinstance(view := as_function(program), FunctionOfRatio):
            (term,) = view.ratios
            coefficients = np.array([[term.weight, term.offset + view.offset]])
            function, program = FunctionStack(term.outer, coefficients), bare_ratio(view)
        lone = cls.lone(program)
        return None if lone is None else replace(lone.stacked(), function=function)

    @classmethod
    def lone(cls, program: Program) -> ProgramStack | None:
        """The program as a lone member, or None if it is too large or has another shape."""
        forms = program.forms
        if not 0 < program.size <= LARGEST or len(forms) > 3 or program.features:
            return None
        if program.root_numerator or program.root_denominator or program.offset:
            return None
        if program.scale != 1 or any(q.matrix.is_matrix_free for q in forms):
            return None
        rows, limit, surface, at = np.empty((0, program.size + 1)), None, False, 0
        for block in program.constraints:
            if not isinstance(block, LinearRows):
                limit, surface, at = bordered(block.form), block.equality, len(rows)
            elif block.equality and len(rows) + len(block) < program.size:
                rows = np.vstack([rows, np.column_stack([to_dense(block.G), block.h])])
            else:
                return None
        top, bottom = bordered(forms[0]), bordered(forms[1])
        return cls(top, bottom, rows, limit, surface, at, program.maximize, program.is_factored)

    def stacked(self) -> ProgramStack:
        """The stack that holds this lone member."""
        return self._with_arrays([A[None] for A in self.arrays])

    @cached_property
    def forms(self) -> Array:
        """For each member, its numerator, its denominator, and its limit or else zeros."""
        limit = np.zeros(self.numerator.shape) if self.limit is None else self.limit
        return np.array([self.numerator, self.denominator, limit]).swapaxes(0, -3)

    @cached_property
    def sizes(self) -> Array:
        """The absolute values of `forms`."""
        return abs(self.forms)

    def __len__(self) -> int:
        return len(self.numerator)

    @property
    def arrays(self) -> list[Array]:
        """The numerator, the denominator, the equalities any limit, and any function's."""
        limit = [] if self.limit is None else [self.limit]
        function = [] if self.function is None else [self.function.coefficients]
        return [self.numerator, self.denominator, self.equalities, *limit, *function]

    @property
    def shape(self) -> tuple[object, ...]:
        """What two stacks must share to be joined."""
        sizes = (A.shape[1:] for A in self.arrays)
        return (
            self.surface,
            self.limit_row,
            self.maximize,
            self.function and self.function.outer,
            *sizes,
        )

    @property
    def sign(self) -> float:
        """The factor that turns the objective into a cost to minimise."""
        return -1.0 if self.maximize else 1.0

    @staticmethod
    def joined(stacks: Sequence[ProgramStack]) -> ProgramStack:
        """The members of several stacks of one `shape`."""
        columns = zip(*(stack.arrays for stack in stacks), strict=True)
        return stacks[0]._with_arrays([np.concatenate(column) for column in columns])

    def _with_arrays(self, arrays: list[Array]) -> ProgramStack:
        top, bottom, rows, *rest = arrays
        limit = None if self.limit is None else rest[0]
        function = self.function and FunctionStack(self.function.outer, rest[-1])
        return replace(
            self, numerator=top, denominator=bottom, equalities=rows, limit=limit, function=function
        )

    def by_row(self, equalities: Array, limit: Array) -> Array:
        """Numbers for the equalities and one for the limit, in the order of the program's rows."""
        at, own = self.limit_row, np.array(limit, ndmin=equalities.ndim).T
        if not equalities.size:
            return own
        return np.concatenate([equalities[..., :at], own, equalities[..., at:]], axis=-1)

    def ignores_scale(self) -> Array:
        """Which members have a ratio of pure squares, and equalities that all multiples meet."""
        parts = self.numerator[..., -1], self.denominator[..., -1], self.equalities[..., -1]
        return np.asarray(~np.concatenate(parts, axis=-1).any(axis=-1))

    def units(self) -> Array:
        """A length for each variable, such that the forms' diagonals are of one size."""
        forms = (self.numerator, self.denominator, self.limit)
        sizes = np.abs([M.diagonal(0, -2, -1)[..., :-1] for M in forms if M is not None])
        largest = sizes.max(axis=-1, keepdims=True)
        metric = (sizes / np.where(largest > 0, largest, 1.0)).sum(axis=0)
        return np.asarray(np.where(metric > 0, metric, 1.0) ** -0.5)
