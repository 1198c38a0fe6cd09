"""Proofs that no point satisfies a program's rows, by way of a simpler program."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fracmodel.certify.points import typical_cost
from fracmodel.certify.proof import Bound, Proof
from fracmodel.core.context import Context
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint, constant
from fracmodel.core.tolerances import NOISE, SLACK
from fracmodel.reductions.subsets import Subset


@dataclass(frozen=True, eq=False)
class ConvexPartIsEmpty(Proof):
    """A proof that no point satisfies the `convex_part` of a program."""

    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        bound = self.proof.checked(convex_part(program, context), context)
        return bound if bound is not None and bound.cost == math.inf else None


def convex_part(program: Program, context: Context) -> Program:
    """A constant objective under convex rows that the program's imply, one for one."""
    one = constant(program.size, 1.0)

    def implied(block: Constraint | LinearRows) -> Constraint | LinearRows:
        if isinstance(block, LinearRows) or block.form.matrix.is_zero:
            return block
        is_convex = block.form.matrix.square_root() is not None
        return Constraint(block.form if is_convex else -one, equality=False)

    key = "convex part", program
    return context.memo.cached(
        key, lambda: Program(one, one, tuple(map(implied, program.constraints)))
    )


@dataclass(frozen=True, eq=False)
class RowFails(Proof):
    """A proof that a row is positive, beyond rounding, wherever the row `given` holds."""

    row: int
    given: int
    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        part, subset = row_as_objective(program, self.row, self.given, context)
        bound = self.proof.checked(part, context)
        if bound is None or not bound.cost > SLACK * NOISE * typical_cost(part):
            return None
        if bound.multipliers is None:
            return replace(bound, cost=math.inf)
        multipliers = np.zeros(program.row_count)
        multipliers[subset.used], multipliers[self.row] = bound.multipliers, 1.0
        return replace(bound, cost=math.inf, multipliers=multipliers)


def row_as_objective(
    program: Program, row: int, given: int, context: Context
) -> tuple[Program, Subset]:
    """The least of one row under another and the linear equalities, with the rows kept."""

    def build() -> tuple[Program, Subset]:
        used = program.is_equality & ~program.is_curved
        used[given], used[row] = True, False
        place, block = next(pair for pair in program.blocks() if row < pair[0].stop)
        form = block.form if isinstance(block, Constraint) else block.row(row - place.start)
        rows = (subset := Subset(used)).apply(program).program.constraints
        return Program(form, constant(program.size, 1.0), rows), subset

    return context.memo.cached(("row as objective", program, row, given), build)
