"""Relax a program by leaving out some of its constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint
from fracmodel.presolve.program.base import Rewrite, Transform


@dataclass(frozen=True, eq=False)
class Subset(Transform):
    """Keeps the rows marked `used`."""

    used: Array
    is_relaxation = True

    def apply(self, program: Program, context: Context) -> Rewrite:
        blocks: list[Constraint | LinearRows] = []
        for place, block in program.blocks():
            if (kept := self.used[place]).all():
                blocks.append(block)
            elif isinstance(block, LinearRows) and kept.any():
                blocks.append(replace(block, G=block.G[kept], h=block.h[kept]))
        return Rewrite(replace(program, constraints=tuple(blocks)), duals=self._spread)

    def _spread(self, duals: Array) -> Array:
        whole = np.zeros(self.used.size)
        whole[self.used] = duals
        return whole


class WithoutCones(Transform):
    """Leaves out the constraints that are not quadratic, from a program whose objective is."""

    is_relaxation = True

    def apply(self, program: Program, context: Context) -> Rewrite:
        assert not program.has_conic_side
        return Rewrite(replace(program, conic=None))
