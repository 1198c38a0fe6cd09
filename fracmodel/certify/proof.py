"""Evidence for a bound or for unboundedness, and its replay through reductions.

Evidence holds only choices and multipliers. Every coefficient that a check uses comes from the
program that it is given, and no check runs a solver.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.certify.points import row_terms, row_values
from fracmodel.core.context import Context
from fracmodel.core.program import Program
from fracmodel.core.tolerances import AGREEMENT
from fracmodel.linalg.arrays import Array, dot, scatter
from fracmodel.reductions.base import Reduction, Rewrite
from fracmodel.reductions.sense import is_constant


@dataclass(frozen=True, eq=False)
class Bound:
    """No feasible point has a cost below `cost`, which is infinite if the set is empty.

    `multipliers` are the weights of the program's rows in the inequality that was checked. They
    are None if the proof has no one set of weights, as when it splits the feasible set.
    A `conditional` bound speaks only of the points where the denominator is positive.
    `condition` is that of the Lagrangian, if the proof had one to factorise.
    """

    cost: float
    multipliers: Array | None = None
    failure_probability: float = 0.0
    conditional: bool = False
    condition: float | None = None

    def mapped(self, back: Callable[[Array], Array]) -> Bound:
        """The same bound, with any multipliers carried `back` to the rows of another program."""
        if self.multipliers is None:
            return self
        return replace(self, multipliers=back(self.multipliers))


class Proof(ABC):
    """Evidence for a lower bound on the cost."""

    @abstractmethod
    def check(self, program: Program, context: Context) -> Bound | None:
        """The bound that this proves for the program, or None if it proves none."""

    def checked(self, program: Program, context: Context) -> Bound | None:
        """`check`, computed once in a solve."""
        return context.memo.cached(("proof", self, program), lambda: self.check(program, context))


class Witness(ABC):
    """Evidence that the cost is unbounded below."""

    @abstractmethod
    def holds(self, program: Program, context: Context) -> bool:
        """Whether this shows it for the program."""

    def path(self, program: Program, context: Context) -> Iterator[Array] | None:
        """Points along which the cost falls, to be tried in the user's model; some may not hold.

        None is for evidence that `holds` has evaluated on the model as it was read.
        """
        return None

    def mapped_path(
        self, program: Program, context: Context, back: Callable[[Array], Array]
    ) -> Iterator[Array] | None:
        """The `path` in this program, with each point carried `back` to another."""
        path = self.path(program, context)
        return None if path is None else map(back, path)


@dataclass(frozen=True, eq=False)
class Reduced(Proof):
    """A proof for the program that a reduction makes."""

    reduction: Reduction
    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        rewrite = self.reduction.applied(program, context)
        bound = self.proof.checked(rewrite.program, context)
        if bound is None or not is_faithful(rewrite, program):
            return None
        return bound.mapped(rewrite.duals)


@dataclass(frozen=True, eq=False)
class ReducedWitness(Witness):
    """A witness for the program that a reduction makes."""

    reduction: Reduction
    witness: Witness

    def holds(self, program: Program, context: Context) -> bool:
        rewrite = self.reduction.applied(program, context)
        is_exact = not self.reduction.is_relaxation and is_faithful(rewrite, program)
        return is_exact and self.witness.holds(rewrite.program, context)

    def path(self, program: Program, context: Context) -> Iterator[Array] | None:
        rewrite = self.reduction.applied(program, context)
        return self.witness.mapped_path(rewrite.program, context, rewrite.point)


def needs_a_sign(program: Program, cost: float) -> bool:
    """Whether a bound that multiplied the denominator out is `conditional`."""
    q = program.denominator
    is_positive = program.conic_sides[1] is None and is_constant(q) and q.c > 0
    return cost < math.inf and not is_positive


def is_faithful(rewrite: Rewrite, program: Program) -> bool:
    """Whether the objective's sides, and a weighted sum of the rows, agree at a probe point.

    This shares no code with the reductions, so a fault in one does not pass its own replay.
    """
    reduced = rewrite.program
    u = scatter(reduced.size)
    x = rewrite.point(u)
    sizes = row_terms(reduced, u)
    weights = (2 + scatter(sizes.size)) / np.where(sizes > 0, sizes, 1.0)
    duals = rewrite.duals(weights)
    ours = [*(q(u) for q in reduced.sides), dot(weights, row_values(reduced, u))]
    theirs = [*(q(x) for q in program.sides), dot(duals, row_values(program, x))]
    terms = [q.magnitude(x) for q in program.sides] + [dot(abs(duals), row_terms(program, x))]
    agree = all(abs(a - b) <= AGREEMENT * s for a, b, s in zip(ours, theirs, terms, strict=True))
    same = all(getattr(reduced, name) == getattr(program, name) for name in _OBJECTIVE)
    if (whole := reduced.integers) is not None:  # every whole x must come from a whole u
        start = rewrite.point(np.zeros(u.size))[whole]
        step = x[whole] - start - u[whole]
        same &= program.integers is not None and np.array_equal(whole, program.integers)
        same &= not (start % 1).any() and bool((abs(step) <= AGREEMENT * (1 + abs(start))).all())
    return agree and same and bool((duals[~program.is_equality] >= 0).all())


_OBJECTIVE = ("maximize", "root_numerator", "root_denominator", "scale", "offset", "combine")
