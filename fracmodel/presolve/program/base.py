"""What every rewrite of one `Program` as another offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag
from typing import Any, ClassVar, TypeAlias, TypeVar

from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.program import Program

T = TypeVar("T")
# The duals of the rows, if they are known, and those of the cones.
Duals: TypeAlias = tuple[Array | None, tuple[Any, ...]]


class Premise(Flag):
    """Which denominators a bound takes to be never negative."""

    NONE, OBJECTIVE, CONSTRAINTS = 0, 1, 2


def _same(values: T) -> T:
    return values


@dataclass(frozen=True, eq=False)
class Rewrite:
    """A new program, and the ways back from it.

    Attributes:
        point: For a point.
        duals: For the multipliers of the rows.
        conic_duals: For those of the cones.
        cost: For a bound on the cost. It never decreases.
        slope: The derivative of `cost`, if that is curved. It scales every multiplier.
        duals_at: For the duals at a point, where those are more than the multipliers mapped.
    """

    program: Program
    point: Callable[[Array], Array] = _same
    duals: Callable[[Array], Array] = _same
    conic_duals: Callable[[tuple[Any, ...]], tuple[Any, ...]] = _same
    cost: Callable[[float], float] = _same
    slope: Callable[[float], float] | None = None
    duals_at: Callable[[Array, Duals], Duals] | None = None

    def multipliers(self, y: Array, cost: float) -> Array:
        """Those of a proof of this cost, for the rows of the first program."""
        return self.duals(y) if self.slope is None else self.slope(cost) * self.duals(y)

    def solution_duals(self, u: Array, cost: float, found: Duals) -> Duals:
        """Those that were found at a point u with this cost, for the first program."""
        if self.duals_at is not None:
            return self.duals_at(u, found)
        y, conic = None if found[0] is None else self.duals(found[0]), self.conic_duals(found[1])
        if self.slope is None:
            return y, conic
        return scaled_duals((y, conic), rate) if (rate := self.slope(cost)) else (None, ())


def scaled_duals(dual: Any, rate: float) -> Any:
    """A multiple of a dual, which may be None or a sequence of parts."""
    if isinstance(dual, list | tuple):
        return type(dual)(scaled_duals(part, rate) for part in dual)
    return None if dual is None else rate * dual


class Transform(ABC):
    """A rule for rewriting a program. It holds choices, not results, so a proof can replay it."""

    # A substitution keeps the objective and has no new rows, so a probe point can check it.
    is_substitution: ClassVar[bool] = True
    # What a bound rests on, once it is carried back.
    premise: ClassVar[Premise] = Premise.NONE
    # A relaxation carries back bounds but no rays, and a restriction rays but no bounds.
    is_relaxation: ClassVar[bool] = False
    is_restriction: ClassVar[bool] = False

    @abstractmethod
    def apply(self, program: Program, context: Context) -> Rewrite:
        """The rewritten program."""

    def applied(self, program: Program, context: Context) -> Rewrite:
        """`apply`, computed once in a solve."""
        return context.memo.cached(("rewrite", self, program), lambda: self.apply(program, context))

    def is_valid(self, program: Program, context: Context) -> bool:
        """Whether the program meets the conditions under which the ways back hold."""
        return program.integers is None
