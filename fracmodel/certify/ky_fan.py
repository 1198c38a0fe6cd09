"""Bounds on a trace over orthonormal columns, from the dual of Ky Fan's theorem (1949).

If C - sM + (MU)(MU)^H is semidefinite, every n x k matrix with V^H M V = I has
tr(V^H C V) >= ks - tr(U^H M U). At best that is the sum of the k least eigenvalues of C against M,
and it takes one Cholesky factorisation of order n to check.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from fracmodel.certify.points import is_feasible
from fracmodel.certify.proof import Bound, Proof, Witness
from fracmodel.core.context import Context
from fracmodel.core.program import Program
from fracmodel.core.tolerances import SLACK
from fracmodel.core.traces import Trace, TraceRatio
from fracmodel.linalg.arrays import ROUNDING, Array, times


@dataclass(frozen=True, eq=False)
class KyFan:
    """The s and U that show a trace never to be negative."""

    shift: float
    U: Array

    def holds(self, trace: Trace, ratio: TraceRatio) -> bool:
        """Whether they show it beyond rounding."""
        M = np.eye(ratio.order) if ratio.metric is None else ratio.metric
        W, reach = ratio.weighted(self.U), abs(self.U)
        reach = reach if ratio.metric is None else times(abs(M), reach)
        lost = np.vdot(self.U, W).real + ROUNDING * np.vdot(abs(self.U), reach)
        matrix = trace.matrix - self.shift * M + times(W, W.conj().T)
        sizes = trace.sizes + abs(self.shift) * abs(M) + times(reach, reach.T)
        return ratio.columns * self.shift >= lost and is_definite(Trace(matrix, sizes), 1.0)


def is_definite(trace: Trace, margin: float) -> bool:
    """Whether the matrix is definite by `margin` times its rounding, apart from rows of zeros."""
    scale = np.sqrt(trace.sizes.diagonal())
    if trace.sizes[scale == 0].any():
        return False
    # |E| <= S implies E <= diag(d * (S @ (1 / d))) as matrices, for any positive d.
    error = ROUNDING * scale * times(trace.sizes, 1 / np.where(scale > 0, scale, 1.0))
    A = trace.matrix + np.diag(np.where(scale > 0, -margin * error, 1.0))
    factor, failed = get_lapack_funcs("potrf", (A,))(A.T, overwrite_a=True, clean=False)
    return not failed and bool(np.isfinite(factor.diagonal()).all())


def is_nonneg(trace: Trace, ratio: TraceRatio, dual: KyFan | None) -> bool:
    """By the dual, or else as a sum of squares whose matrix was rounded."""
    return is_definite(trace, -1.0) if dual is None else dual.holds(trace, ratio)


@dataclass(frozen=True, eq=False)
class TraceProof(Proof):
    """The denominator is never negative, by `sign`, nor is the cost less `level`, by `dual`."""

    level: float
    dual: KyFan | None
    sign: KyFan | None

    def check(self, program: Program, context: Context) -> Bound | None:
        if (ratio := program.traces) is None or (self.dual is None and self.level):
            return None
        excess = ratio.less(self.level, program.cost_at(1.0, 1.0))
        holds = is_nonneg(excess, ratio, self.dual) and is_nonneg(ratio.bottom, ratio, self.sign)
        return Bound(self.level, np.zeros(0)) if holds else None


@dataclass(frozen=True, eq=False)
class TracePole(Witness):
    """A feasible x at which the denominator is zero and the cost's numerator is negative.

    The denominator is positive at `inside`. It is analytic, so it is also positive right beside x.
    """

    x: Array
    inside: Array

    def holds(self, program: Program, context: Context) -> bool:
        if (ratio := program.traces) is None:
            return False
        (top, top_terms), (bottom, bottom_terms) = ratio.sides(self.x)
        positive, terms = ratio.sides(self.inside)[1]
        return (
            all(is_feasible(program, x) for x in (self.x, self.inside))
            and abs(bottom) <= ROUNDING * bottom_terms
            and program.cost_at(top, 1.0) < -SLACK * ROUNDING * top_terms
            and positive > SLACK * ROUNDING * terms
        )
