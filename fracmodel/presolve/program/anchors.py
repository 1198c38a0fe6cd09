"""A bound that holds with a phase or a sign fixed holds for all, if turning it changes nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.model.context import Context
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.rows import Rows
from fracmodel.presolve.program.base import Rewrite, Transform
from fracmodel.presolve.program.phase import Symmetries


@dataclass(frozen=True, eq=False)
class Anchors(Transform):
    """Variables held at `zero`, each part of a complex entry, and others held `nonneg`."""

    zero: tuple[int, ...]
    nonneg: tuple[int, ...]
    is_substitution = False

    def apply(self, program: Program, context: Context) -> Rewrite:
        minus = -sp.eye_array(program.size, format="csr")
        rows = (
            LinearRows(minus[list(chosen)], np.zeros(len(chosen)), equality)
            for chosen, equality in ((self.zero, True), (self.nonneg, False))
            if chosen
        )
        fixed = replace(program, constraints=(*program.constraints, *rows))
        return Rewrite(fixed, duals=lambda y: y[: program.row_count])

    def is_valid(self, program: Program, context: Context) -> bool:
        """Whether every point can be turned to meet them, one group of variables at a time."""
        if program.features - {"cones"}:
            return False
        symmetries = Symmetries(program, Rows(program))
        labels = symmetries.labels
        turned, negated = (set(labels[list(chosen)]) for chosen in (self.zero, self.nonneg))
        if (len(turned), len(negated)) != (len(self.zero), len(self.nonneg)):
            return False
        is_complex = symmetries.is_complex
        # Half a turn negates the complex entries of a group, and keeps a zero.
        others = (k for k in self.nonneg if not (labels[k] in turned and is_complex[k]))
        return all(
            is_complex[k] and symmetries.ignores_phase(labels == labels[k]) for k in self.zero
        ) and all(symmetries.ignores_sign(labels == labels[k]) for k in others)
