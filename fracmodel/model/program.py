"""The problem as plain numbers: what a front end reads and a backend solves."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, overload

import numpy as np

from fracmodel.linalg.arrays import Array, Matrix, times, to_dense
from fracmodel.linalg.symmetric import zero
from fracmodel.model.conic import ConicParts
from fracmodel.model.errors import NotQuadraticError
from fracmodel.model.quadratic import Constraint, Quadratic, form
from fracmodel.model.ratios import IDENTITY, Term
from fracmodel.model.scaling import Scaling


@dataclass(frozen=True, eq=False)
class LinearRows:
    """`G @ x + h == 0` if `equality`, else `<= 0`; G is dense or CSR."""

    G: Matrix
    h: Array
    equality: bool

    def __len__(self) -> int:
        return self.h.size

    def __call__(self, x: Array) -> Array:
        return np.asarray(times(self.G, x) + self.h)

    def row(self, i: int) -> Quadratic:
        """One row as an affine `Quadratic`."""
        return form(zero(self.G.shape[1]), to_dense(self.G[i : i + 1]).ravel(), self.h[i])


@dataclass(frozen=True, eq=False)
class Program:
    """Optimise `scale * N(x) / D(x) + offset` over real x.

    N is `numerator`, or its square root if `root_numerator`; D likewise. `scale` is positive or
    negative, never zero; without a root, front ends fold it and `offset` into the numerator.
    Multipliers and duals have one entry for each scalar row of `constraints`, in order.

    Where `conic` holds a numerator or a denominator, it replaces N or D, and the `Quadratic`
    here is a placeholder. `complex_pairs` lists, k x 2, the real and imaginary coordinates of
    each complex entry. `integers` lists, in order, the coordinates that take whole values only;
    it is never empty. A boolean is an integer with rows for its bounds. `is_factored` says that
    some matrix was multiplied out from factors, which hold more digits than it does.

    The subclasses in `several_ratios.py` hold more than one ratio.
    """

    numerator: Quadratic
    denominator: Quadratic
    constraints: tuple[Constraint | LinearRows, ...] = ()
    maximize: bool = False
    root_numerator: bool = False
    root_denominator: bool = False
    scale: float = 1.0
    offset: float = 0.0
    complex_pairs: Array | None = None
    conic: ConicParts | None = None
    integers: Array | None = None
    is_factored: bool = False

    @property
    def size(self) -> int:
        """The number of real variables."""
        return self.numerator.f.size

    @cached_property
    def row_count(self) -> int:
        """The number of scalar constraints."""
        return sum(map(len, self.constraints))

    @cached_property
    def features(self) -> frozenset[str]:
        """What it holds beyond one ratio and quadratic rows. A solver must list each by name."""
        present = {
            "cones": self.conic is not None,
            "nonconvex limits": self.conic is not None and bool(self.conic.refusal),
            "integers": self.integers is not None,
        }
        return frozenset(name for name, is_present in present.items() if is_present)

    @property
    def conic_sides(self) -> tuple[Any, Any]:
        """The numerator and the denominator that `conic` holds, or None for each."""
        conic = self.conic
        return (None, None) if conic is None else (conic.numerator, conic.denominator)

    @property
    def has_conic_side(self) -> bool:
        """Whether `conic` holds the numerator or the denominator."""
        return self.conic is not None and any(side is not None for side in self.conic_sides)

    @cached_property
    def is_equality(self) -> Array:
        """Which scalar rows are equalities."""
        kinds = np.array([block.equality for block in self.constraints], bool)
        return kinds.repeat([len(block) for block in self.constraints])

    @cached_property
    def is_curved(self) -> Array:
        """Which scalar rows are not linear."""
        kinds = [isinstance(b, Constraint) and not b.form.matrix.is_zero for b in self.constraints]
        return np.repeat(np.array(kinds, bool), [len(block) for block in self.constraints])

    @cached_property
    def scaling(self) -> Scaling:
        """The natural sizes of the variables."""
        return Scaling.of(self.forms)

    @property
    def ratios(self) -> Sequence[Term]:
        """The ratios in the objective."""
        roots = self.root_numerator, self.root_denominator
        return [Term(self.numerator, self.denominator, self.scale, self.offset, IDENTITY, *roots)]

    @property
    def sides(self) -> list[Quadratic]:
        """The numerator and the denominator."""
        return [self.numerator, self.denominator]

    @property
    def forms(self) -> list[Quadratic]:
        """Every quadratic that it holds: the `sides`, then those of the constraints."""
        return [*self.sides, *(b.form for b in self.constraints if isinstance(b, Constraint))]

    def with_forms(self, forms: Iterable[Quadratic]) -> Self:
        """The same program with other `forms`."""
        rest = iter(forms)
        return replace(
            self,
            numerator=next(rest),
            denominator=next(rest),
            constraints=tuple(
                Constraint(next(rest), block.equality) if isinstance(block, Constraint) else block
                for block in self.constraints
            ),
        )

    def without_operators(self) -> Self:
        """The same program with each matrix-free form written out."""
        return self.with_forms(
            form(q.matrix.dense, q.f, q.c) if q.matrix.is_matrix_free else q for q in self.forms
        )

    def blocks(self) -> Iterator[tuple[slice, Constraint | LinearRows]]:
        """Each block of constraints with its place among the multipliers."""
        start = 0
        for block in self.constraints:
            yield slice(start, start + len(block)), block
            start += len(block)

    def describe(self) -> str:
        """One line on the size and shape of the program."""
        quadratic = sum(isinstance(block, Constraint) for block in self.constraints)
        storages = ", ".join(q.matrix.storage for q in (self.numerator, self.denominator))
        return (
            f"{'maximise' if self.maximize else 'minimise'} a ratio ({storages}); {self.size} real "
            f"variables; constraints: {quadratic} quadratic, {self.row_count - quadratic} linear"
        )

    def cost_at(self, top: float, bottom: float) -> float:
        """The objective less its offset, negated if maximised, from its sides before any root."""
        top = math.sqrt(max(top, 0.0)) if self.root_numerator else top
        bottom = math.sqrt(bottom) if self.root_denominator else bottom
        return (-self.scale if self.maximize else self.scale) * top / bottom

    def value_of(self, cost: float) -> float:
        """The objective at a cost."""
        return float(self.offset + (-cost if self.maximize else cost))

    def objective(self, x: Array) -> float:
        """The objective at x, where the denominator is positive and nothing is in `conic`."""
        return self.value_of(self.cost_at(self.numerator(x), self.denominator(x)))


class _Rows(Sequence[Quadratic]):
    """Constraints one scalar row at a time, built on demand: a million bounds stay one matrix."""

    def __init__(self, blocks: Sequence[Constraint | LinearRows]) -> None:
        self._blocks = blocks
        self._starts = np.cumsum([0, *map(len, blocks)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    @overload
    def __getitem__(self, index: int) -> Quadratic: ...
    @overload
    def __getitem__(self, index: slice) -> list[Quadratic]: ...
    def __getitem__(self, index: int | slice) -> Quadratic | list[Quadratic]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        index = range(len(self))[index]
        place = int(np.searchsorted(self._starts, index, side="right")) - 1
        block = self._blocks[place]
        if isinstance(block, Constraint):
            return block.form
        return block.row(index - self._starts[place])

    def __repr__(self) -> str:
        return f"<{len(self)} constraints>"


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What the parser read. Constraint i is `constraints[i] <relations[i]> 0`.

    `integers` lists the coordinates that take whole values only, if there are any.
    """

    numerator: Quadratic
    denominator: Quadratic
    constraints: Sequence[Quadratic]
    relations: tuple[str, ...]
    integers: Array | None = None

    @classmethod
    def of(cls, program: Program) -> Coefficients:
        """The coefficients of a program."""
        if type(program) is not Program:
            raise NotQuadraticError(
                "the model has no coefficients, as it is not one ratio under quadratic rows. "
                "Ask for those of each ratio, as the objective of a problem of its own."
            )
        blocks = program.constraints
        relations = tuple("==" if b.equality else "<=" for b in blocks for _ in range(len(b)))
        return cls(
            program.numerator, program.denominator, _Rows(blocks), relations, program.integers
        )
