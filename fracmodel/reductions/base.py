"""What every reduction from one `Program` to another offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from fracmodel.core.context import Context
from fracmodel.core.program import Program
from fracmodel.linalg.arrays import Array

T = TypeVar("T")


def _same(values: T) -> T:
    return values


@dataclass(frozen=True, eq=False)
class Rewrite:
    """A program with the same objective, and the ways back for its points and its duals."""

    program: Program
    point: Callable[[Array], Array] = _same
    duals: Callable[[Array], Array] = _same
    conic_duals: Callable[[tuple[Any, ...]], tuple[Any, ...]] = _same


class Reduction(ABC):
    """A rule for rewriting a program. It holds choices, not results, so a proof can replay it."""

    # A relaxation enlarges the feasible set: its bounds carry back, but not its rays.
    is_relaxation: ClassVar[bool] = False

    @abstractmethod
    def apply(self, program: Program) -> Rewrite:
        """The rewritten program."""

    def applied(self, program: Program, context: Context) -> Rewrite:
        """`apply`, computed once in a solve."""
        return context.memo.cached(("rewrite", self, program), lambda: self.apply(program))
