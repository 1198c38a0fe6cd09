"""Simpler programs whose bounds can show that no point satisfies a program's rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.certify.points import typical_cost
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint, constant
from fracmodel.model.tolerances import NOISE, SLACK
from fracmodel.presolve.program.base import Rewrite, Transform
from fracmodel.presolve.program.subsets import Subset


class ConvexPart(Transform):
    """A constant objective under convex rows that the program's imply, one for one."""

    is_substitution, is_relaxation = False, True

    def apply(self, program: Program, context: Context) -> Rewrite:
        one = constant(program.size, 1.0)

        def implied(block: Constraint | LinearRows) -> Constraint | LinearRows:
            if isinstance(block, LinearRows) or block.form.matrix.is_zero:
                return block
            is_convex = block.form.matrix.square_root() is not None
            return Constraint(block.form if is_convex else -one, equality=False)

        part = Program(one, one, tuple(map(implied, program.constraints)))
        return Rewrite(part, cost=lambda least: least if least == math.inf else -math.inf)


@dataclass(frozen=True, eq=False)
class RowAsObjective(Transform):
    """The least of one row under another and the linear equalities. If positive, none holds it."""

    row: int
    given: int
    is_substitution, is_relaxation = False, True

    def apply(self, program: Program, context: Context) -> Rewrite:
        row, used = self.row, program.is_equality & ~program.is_curved
        used[self.given], used[row] = True, False
        place, block = next(pair for pair in program.blocks() if row < pair[0].stop)
        form = block.form if isinstance(block, Constraint) else block.row(row - place.start)
        subset = Subset(used).apply(program, context)
        part = Program(form, constant(program.size, 1.0), subset.program.constraints)
        margin = SLACK * NOISE * typical_cost(part)

        def duals(y: Array) -> Array:
            return np.where(np.arange(used.size) == row, 1.0, subset.duals(y))

        return Rewrite(part, duals=duals, cost=lambda c: math.inf if c > margin else -math.inf)
