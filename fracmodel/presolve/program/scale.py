"""Relax a program to its cone, by leaving out the limits.

Under an objective that ignores scale this loses nothing if the best direction can be scaled to
meet them. The bound holds either way, so a proof does not rest on the objective's homogeneity.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from fracmodel.model.context import Context
from fracmodel.model.homogeneity import Limits
from fracmodel.model.program import Program
from fracmodel.presolve.program.base import Rewrite, Transform
from fracmodel.presolve.program.subsets import Subset


@dataclass(frozen=True, eq=False)
class WithoutLimits(Transform):
    """Keeps the constraints that are not among the `limits`."""

    limits: Limits
    is_relaxation = True

    def apply(self, program: Program, context: Context) -> Rewrite:
        rewrite, conic = Subset(~self.limits.rows).apply(program, context), program.conic
        if conic is None or not self.limits.cones.any():
            return rewrite

        def spread(duals: tuple[Any, ...]) -> tuple[Any, ...]:
            found, pairs = iter(duals), zip(self.limits.cones, conic.idle_duals(), strict=True)
            return tuple(idle if is_limit else next(found, None) for is_limit, idle in pairs)

        kept = tuple(compress(conic.constraints, ~self.limits.cones))
        rest = replace(conic, constraints=kept, refusal="")
        cone = replace(rewrite.program, conic=rest if kept or program.has_conic_side else None)
        return replace(rewrite, program=cone, conic_duals=spread)
