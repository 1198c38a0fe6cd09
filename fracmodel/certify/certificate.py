"""The certificate of a single-constraint problem, which can be checked again from its data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracmodel.certify.lagrangian import examine
from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError, SolverError
from fracmodel.core.options import Options
from fracmodel.core.program import Program
from fracmodel.core.result import Certificate
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.single_constraint import single_constraint
from fracmodel.reductions.standardisation import standardise
from fracmodel.solvers.single.checks import check_constraint, check_denominator

# The equalities' multipliers follow from the rest, and must agree with them to this share.
_AGREEMENT = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class LagrangianCertificate(Certificate):
    """q1 - level q2 + multiplier q3 is never negative where the linear equalities hold.

    Nor is q2 + nu q3. `level` is `bound` as a value of the minimised ratio. `anchor` is the answer,
    in the variables that the equalities leave: their multipliers are those at this point.
    """

    program: Program
    level: float
    nu: float
    anchor: Array
    seed: int

    def verify(self) -> bool:
        """Repeat the reductions, the checks and the semidefiniteness test, trusting no cache."""
        context = Context(Options(seed=self.seed + 1))  # a new sample, if the test is randomised
        given = np.asarray(self.multipliers, dtype=float)
        if not np.isfinite([self.level, self.nu, *given.ravel()]).all():
            return False
        shape = single_constraint(self.program)
        reduction = shape and standardise(self.program, shape, context.cache)
        checked = reduction and check_constraint(reduction, context)
        if not checked or given.shape != (self.program.row_count,):
            return False
        reduction, region = checked
        if not examine(reduction.standard, (0.0, 1.0, self.nu), context).holds:
            try:  # a denominator that only touches zero may need the whole check
                check_denominator(reduction, region, context)
            except (DenominatorError, SolverError):
                return False
        proved, multiplier = reduction.sense.to_user(self.level), reduction.multiplier(given)
        if not (self.bound >= proved if self.program.maximize else self.bound <= proved):
            return False
        if multiplier < 0 and not reduction.standard.two_sided:
            return False
        implied = reduction.multipliers(self.level, multiplier, self.anchor)
        allowed = _AGREEMENT * abs(implied)
        rows = reduction.shape.equality_rows
        allowed[rows] = allowed[rows].max(initial=0.0)
        if (abs(given - implied) > allowed).any():
            return False
        return examine(
            reduction.standard, (1.0, -self.level, multiplier), context, self.anchor
        ).holds
