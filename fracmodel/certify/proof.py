"""Evidence for a bound or for unboundedness, and its replay through transforms.

Evidence holds only choices and multipliers. Every coefficient that a check uses comes from the
program that it is given, and no check runs a solver.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.certify.points import row_terms, row_values
from fracmodel.linalg.arrays import Array, dot, scatter
from fracmodel.model.context import Context
from fracmodel.model.program import Program
from fracmodel.model.tolerances import AGREEMENT
from fracmodel.presolve.program.base import Premise, Rewrite, Transform
from fracmodel.presolve.program.sense import is_constant


@dataclass(frozen=True, eq=False)
class Bound:
    """No feasible point has a cost below `cost`, which is infinite if the set is empty.

    `multipliers` are the weights of the program's rows in the inequality that was checked. They
    are None if the proof has no one set of weights, as when it splits the feasible set.
    A `conditional` bound speaks only of the points where those denominators are positive.
    `condition` is that of the Lagrangian, if the proof had one to factorise.
    """

    cost: float
    multipliers: Array | None = None
    failure_probability: float = 0.0
    conditional: Premise = Premise.NONE
    condition: float | None = None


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


class Lemma(ABC):
    """Evidence that some denominators are never negative."""

    @abstractmethod
    def proves(self, program: Program, context: Context) -> Premise:
        """Those of the program for which it shows that."""


@dataclass(frozen=True, eq=False)
class Given(Proof):
    """A conditional proof, with a lemma for its premise."""

    proof: Proof
    lemma: Lemma

    def check(self, program: Program, context: Context) -> Bound | None:
        bound = self.proof.checked(program, context)
        if bound is None or not (proved := self.lemma.proves(program, context)):
            return None
        return replace(bound, conditional=bound.conditional & ~proved)


@dataclass(frozen=True, eq=False)
class Transformed(Proof):
    """A proof for the program that a transform makes."""

    transform: Transform
    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        if self.transform.is_restriction or not self.transform.is_valid(program, context):
            return None
        rewrite = self.transform.applied(program, context)
        bound = self.proof.checked(rewrite.program, context)
        if bound is None or not is_faithful(self.transform, rewrite, program):
            return None
        bound = carried_back(bound, rewrite)
        return replace(bound, conditional=bound.conditional | self.transform.premise)


@dataclass(frozen=True, eq=False)
class TransformedWitness(Witness):
    """A witness for the program that a transform makes."""

    transform: Transform
    witness: Witness

    def holds(self, program: Program, context: Context) -> bool:
        if self.transform.is_relaxation or not self.transform.is_valid(program, context):
            return False
        rewrite = self.transform.applied(program, context)
        falls = rewrite.cost(-math.inf) == -math.inf
        is_sound = falls and is_faithful(self.transform, rewrite, program)
        return is_sound and self.witness.holds(rewrite.program, context)

    def path(self, program: Program, context: Context) -> Iterator[Array] | None:
        rewrite = self.transform.applied(program, context)
        if rewrite.slope is not None:  # a logarithm falls too slowly for any point to show it
            return None
        path = self.witness.path(rewrite.program, context)
        return None if path is None else map(rewrite.point, path)


def carried_back(bound: Bound, rewrite: Rewrite) -> Bound:
    """A bound for the new program, in the cost and the rows of the first."""
    y = None if bound.multipliers is None else rewrite.multipliers(bound.multipliers, bound.cost)
    return replace(bound, cost=rewrite.cost(bound.cost), multipliers=y)


def needs_a_sign(program: Program, cost: float) -> Premise:
    """What a bound that multiplied the denominator out is `conditional` on."""
    q = program.denominator
    is_positive = program.conic_sides[1] is None and is_constant(q) and q.c > 0
    return Premise.OBJECTIVE if cost < math.inf and not is_positive else Premise.NONE


def is_faithful(transform: Transform, rewrite: Rewrite, program: Program) -> bool:
    """Whether the objective's sides, and a weighted sum of the rows, agree at a probe point.

    This shares no code with a substitution, so a fault in one does not pass its own replay.
    """
    if not transform.is_substitution:
        return True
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
    return agree and same and bool((duals[~program.is_equality] >= 0).all())


_OBJECTIVE = ("maximize", "root_numerator", "root_denominator", "scale", "offset")
