"""A program with only some of its constraints, and which of the rest a point violates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint
from fracmodel.core.rows import FEASIBLE
from fracmodel.linalg.arrays import Array


def restricted(program: Program, used: Array) -> Program:
    """The program with only the rows marked `used`."""
    blocks: list[Constraint | LinearRows] = []
    for place, block in program.blocks():
        if used[place].all():
            blocks.append(block)
        elif isinstance(block, LinearRows) and used[place].any():
            blocks.append(replace(block, G=block.G[used[place]], h=block.h[used[place]]))
    return replace(program, constraints=tuple(blocks))


def violated(program: Program, x: Array) -> Array:
    """Which rows fail at x by more than rounding. Takes only products, so operators will do."""
    failed = np.zeros(program.row_count, bool)
    for place, block in program.blocks():
        if isinstance(block, LinearRows):
            values, terms = block(x), abs(block.G) @ abs(x) + abs(block.h)
        else:
            q = block.form
            values, terms = np.array(q(x)), abs(x) @ (abs(q.matrix.dot(x)) + abs(q.f)) + abs(q.c)
        failed[place] = (abs(values) if block.equality else values) > FEASIBLE * terms
    return failed
