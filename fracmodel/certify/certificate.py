"""The certificate of every backend: the user's program, and a proof to replay against it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracmodel.certify.proof import Proof
from fracmodel.core.context import Context
from fracmodel.core.errors import FracModelError
from fracmodel.core.options import Options
from fracmodel.core.program import Program
from fracmodel.core.result import Certificate
from fracmodel.core.tolerances import AGREEMENT


@dataclass(frozen=True, eq=False, repr=False)
class ReplayedCertificate(Certificate):
    """`proof` gives `bound` and `multipliers` for `program`, the model as it was read."""

    program: Program
    proof: Proof
    seed: int

    def verify(self) -> bool:
        """Repeat the reductions and the checks, trusting no cache."""
        context = Context(Options(seed=self.seed + 1))  # a new sample, if a test is randomised
        try:
            bound = self.proof.check(self.program, context)
        except FracModelError:  # a reduction does not apply to this program
            return False
        if bound is None or bound.conditional:
            return False
        proved, given = self.program.value_of(bound.cost), np.asarray(self.multipliers, float)
        if not (self.bound >= proved if self.program.maximize else self.bound <= proved):
            return False
        # Multipliers of equalities come from one linear solve, whose error follows the largest.
        sizes, equal = abs(bound.multipliers), self.program.is_equality
        sizes[equal] = sizes[equal].max(initial=0.0)
        same_shape = given.shape == sizes.shape
        return same_shape and bool((abs(given - bound.multipliers) <= AGREEMENT * sizes).all())
