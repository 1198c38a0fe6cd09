"""Proofs that a function, such as the denominator, is never negative on the feasible set."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracmodel.certify.points import assess
from fracmodel.certify.proof import Lemma, Proof
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import zero
from fracmodel.model.conic import CONCAVE
from fracmodel.model.context import Context
from fracmodel.model.convexity import affine_root
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic, constant, form
from fracmodel.model.rows import Rows
from fracmodel.model.tolerances import TOUCHING
from fracmodel.presolve.program.base import Premise
from fracmodel.presolve.program.units import enclosure


def minimising(q: Quadratic, side: Any, program: Program, context: Context) -> Program:
    """The program that minimises q, or else a conic `side`, over the same set."""

    def build() -> Program:
        conic = program.conic
        if conic is not None:
            needed = side is not None or conic.constraints
            conic = replace(conic, numerator=side, denominator=None) if needed else None
        one = constant(program.size, 1.0)
        return Program(q, one, program.constraints, conic=conic)

    return context.memo.cached(("minimising", q, side, program), build)


class SignProof(Lemma):
    """Evidence that a cost is never negative. As a lemma, it is about one denominator."""

    @abstractmethod
    def holds(self, lowest: Program, context: Context) -> bool:
        """Whether this shows it for a program made by `minimising`."""

    def checked(self, lowest: Program, context: Context) -> bool:
        """`holds`, computed once in a solve."""
        return context.memo.cached(("sign", self, lowest), lambda: self.holds(lowest, context))

    def proves(self, program: Program, context: Context) -> Premise:
        lowest = minimising(program.denominator, program.conic_sides[1], program, context)
        is_proved = len(program.sides) == 2 and self.checked(lowest, context)
        return Premise.OBJECTIVE if is_proved else Premise.NONE


@dataclass(frozen=True, eq=False)
class SumOfSquares(SignProof):
    """The function is never negative anywhere. Under a root, its data may be a little rounded."""

    rooted: bool = False

    def holds(self, lowest: Program, context: Context) -> bool:
        if lowest.conic is not None and (side := lowest.conic.numerator) is not None:
            return lowest.conic.is_nonneg(side)
        return affine_root(lowest.numerator, lenient=self.rooted) is not None


@dataclass(frozen=True, eq=False)
class Minimum(SignProof):
    """The bound on the function is zero or more, to the rounding at its lowest point `x`."""

    proof: Proof
    x: Array | None

    def holds(self, lowest: Program, context: Context) -> bool:
        bound = self.proof.checked(lowest, context)
        point = None if self.x is None else assess(lowest, self.x)
        return bound is not None and bound.cost >= (0.0 if point is None else -point.floor)


@dataclass(frozen=True, eq=False)
class Vertices(SignProof):
    """A concave function is not negative at the vertices of a simplex around the set."""

    proof: Proof

    def holds(self, lowest: Program, context: Context) -> bool:
        conic, (corner, distance) = lowest.conic, from_the_corner(lowest, context)
        bound = distance and self.proof.checked(distance, context)
        if conic is None or not bound or not math.isfinite(bound.cost):
            return False
        vertices = np.vstack([corner, corner - bound.cost * np.eye(corner.size)])
        values = np.array([conic.sides(vertex)[0] for vertex in vertices], float)
        largest = max(values.max(), conic.sides(vertices.mean(axis=0))[0] or 0.0)
        is_concave = conic.curvature(conic.numerator) == CONCAVE
        return is_concave and bool(values.min() >= -TOUCHING * largest > -math.inf)


def from_the_corner(program: Program, context: Context) -> tuple[Array, Program | None]:
    """The set's lower bounds and, if finite, the program that goes as far as it can from them."""

    def build() -> tuple[Array, Program | None]:
        n, corner = program.size, enclosure(Rows(program))[0]
        if not np.isfinite(corner).all():
            return corner, None
        return corner, minimising(form(zero(n), -np.ones(n), corner.sum()), None, program, context)

    return context.memo.cached(("corner", program), build)
