"""A bound from one ellipsoid around the feasible set, which costs an eigenvalue at any size."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.boxes import root_cell
from fracmodel.certify.proof import Bound, Proof
from fracmodel.core.context import Context
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint, form
from fracmodel.core.tolerances import MAX_VIOLATION
from fracmodel.linalg.symmetric import symmetric
from fracmodel.reductions.envelope import Strength

# A side counts as at least this long in balanced units, so that the ellipsoid is not flat.
_LEAST_WIDTH = 1e-3


@dataclass(frozen=True, eq=False)
class InsideABall(Proof):
    """A proof for the program that `around` makes."""

    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        ball = around(program, context)
        bound = None if ball is None else self.proof.checked(ball, context)
        if bound is None:
            return None
        # The box holds only the points at which the denominator is not negative.
        return replace(bound, multipliers=np.zeros(program.row_count), conditional=True)


def around(program: Program, context: Context) -> Program | None:
    """The ratio under the linear equalities, in the ellipsoid through the corners of the box."""

    def build() -> Program | None:
        box, n = root_cell(program, context, False, Strength.INTERVALS).box, program.size
        lower, upper = box.lower[:n], box.upper[:n]
        if program.has_conic_side or not np.isfinite(upper - lower).all():
            return None
        weights = np.maximum(upper - lower, _LEAST_WIDTH) ** -2.0
        constant = weights @ (lower * upper + MAX_VIOLATION * (lower**2 + upper**2))
        q = form(symmetric(sp.diags_array(weights).tocsr()), -weights * (lower + upper), constant)
        equal = (b for b in program.constraints if isinstance(b, LinearRows) and b.equality)
        ball = Constraint(q, equality=False)
        return replace(program, constraints=(ball, *equal), conic=None, integers=None)

    return context.memo.cached(("ball", program), build)
