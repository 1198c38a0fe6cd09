"""A bound that holds with a phase or a sign fixed holds for all, if turning it changes nothing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.proof import Bound, Proof, Witness
from fracmodel.core.context import Context
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.rows import Rows
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.phase import Symmetries


@dataclass(frozen=True, eq=False)
class Anchors:
    """Variables held at `zero`, each part of a complex entry, and others held `nonneg`."""

    zero: tuple[int, ...]
    nonneg: tuple[int, ...]

    def fixed(self, program: Program, context: Context) -> Program:
        """The program with these rows after its own."""

        def build() -> Program:
            minus = -sp.eye_array(program.size, format="csr")
            rows = (
                LinearRows(minus[list(chosen)], np.zeros(len(chosen)), equality)
                for chosen, equality in ((self.zero, True), (self.nonneg, False))
                if chosen
            )
            return replace(program, constraints=(*program.constraints, *rows))

        return context.memo.cached(("anchored", self, program), build)

    def lose_nothing(self, program: Program) -> bool:
        """Whether every point can be turned to meet them, one group of variables at a time."""
        if program.features - {"cones", "integers"}:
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


@dataclass(frozen=True, eq=False)
class UpToSymmetry(Proof):
    """A proof for the program with its `anchors` fixed."""

    anchors: Anchors
    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        if not self.anchors.lose_nothing(program):
            return None
        bound = self.proof.checked(self.anchors.fixed(program, context), context)
        return bound and bound.mapped(lambda y: y[: program.row_count])


@dataclass(frozen=True, eq=False)
class AnchoredWitness(Witness):
    """A witness for the program with its `anchors` fixed, whose points are all feasible."""

    anchors: Anchors
    witness: Witness

    def holds(self, program: Program, context: Context) -> bool:
        return self.witness.holds(self.anchors.fixed(program, context), context)

    def path(self, program: Program, context: Context) -> Iterator[Array] | None:
        return self.witness.path(self.anchors.fixed(program, context), context)
