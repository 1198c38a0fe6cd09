"""The certificate of every backend: the user's program, and a proof to replay against it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracmodel.certify.points import row_terms
from fracmodel.certify.proof import Bound, Proof
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.options import Options
from fracmodel.model.program import Program
from fracmodel.model.result import Certificate
from fracmodel.model.tolerances import AGREEMENT


@dataclass(frozen=True, eq=False, repr=False)
class ReplayedCertificate(Certificate):
    """`proof` gives `bound` and `multipliers` for `program`, the model as it was read."""

    program: Program
    proof: Proof
    seed: int

    def verify(self) -> bool:
        """Repeat the transforms and the checks, trusting no cache."""
        context = Context(Options(seed=self.seed + 1))  # a new sample, if a test is randomised
        try:
            with np.errstate(all="ignore"):
                bound = self.proof.check(self.program, context)
                return bound is not None and self._follows_from(bound)
        except MemoryError:  # which says nothing about the proof
            raise
        except Exception:  # evidence that does not fit the program may fail in any way
            return False

    def _follows_from(self, bound: Bound) -> bool:
        proved = self.program.value_of(bound.cost)
        is_implied = self.bound >= proved if self.program.maximize else self.bound <= proved
        if bound.conditional or not is_implied:
            return False
        if self.multipliers is None:
            return True
        given = np.asarray(self.multipliers, float)
        return bound.multipliers is not None and _agree(self.program, given, bound.multipliers)


def _agree(program: Program, given: Array, checked: Array) -> bool:
    """Whether two sets of multipliers give the same Lagrangian, to `AGREEMENT` of its largest term.

    A multiplier of 1e-17 that should be zero thus agrees with any other such noise.
    """
    if given.shape != checked.shape:
        return False
    x = program.scaling.spread(program.scaling.length)
    numerator = abs(program.cost_at(program.numerator.magnitude(x), 1.0))
    magnitudes = row_terms(program, x)
    largest = np.max(abs(checked) * magnitudes, initial=numerator)
    return bool((abs(given - checked) * magnitudes <= AGREEMENT * largest).all())
