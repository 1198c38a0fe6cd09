"""Bounds on a trace over orthonormal columns, from the dual of Ky Fan's theorem (1949).

If C - sM + (MU)(MU)^H is semidefinite, every n x k matrix with V^H M V = I has
tr(V^H C V) >= ks - tr(U^H M U). At best that is the sum of the k least eigenvalues of C against M,
and it takes one Cholesky factorisation of order n to check.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from fracmodel.linalg.arrays import ROUNDING, Array, times
from fracmodel.model.result import Certificate
from fracmodel.model.tolerances import SLACK
from fracmodel.model.traces import Procrustes, Stiefel, Trace, TraceRatio, TraceView


@dataclass(frozen=True, eq=False)
class KyFan:
    """The s and U that show a trace never to be negative."""

    shift: float
    U: Array

    def holds(self, trace: Trace, manifold: Stiefel) -> bool:
        """Whether they show it beyond rounding."""
        M = np.eye(manifold.order) if manifold.metric is None else manifold.metric
        W, reach = manifold.weighted(self.U), abs(self.U)
        reach = reach if manifold.metric is None else times(abs(M), reach)
        lost = np.vdot(self.U, W).real + ROUNDING * np.vdot(abs(self.U), reach)
        matrix = trace.matrix - self.shift * M + times(W, W.conj().T)
        sizes = trace.sizes + abs(self.shift) * abs(M) + times(reach, reach.T)
        return manifold.columns * self.shift >= lost and is_definite(Trace(matrix, sizes), 1.0)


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


def is_nonneg(trace: Trace, manifold: Stiefel, dual: KyFan | None) -> bool:
    """By the dual, or else as a sum of squares whose matrix was rounded."""
    return is_definite(trace, -1.0) if dual is None else dual.holds(trace, manifold)


@dataclass(frozen=True, eq=False)
class TraceProof:
    """The denominator is never negative, by `sign`, nor is the cost less `level`, by `dual`."""

    level: float
    dual: KyFan | None
    sign: KyFan | None

    def bound(self, view: TraceView) -> float:
        """The cost that this proves; minus infinity if it fails."""
        if not isinstance(view, TraceRatio) or (self.dual is None and self.level):
            return -math.inf
        claims = (view.less(self.level), self.dual), (view.denominator, self.sign)
        holds = all(is_nonneg(trace, view.manifold, dual) for trace, dual in claims)
        return self.level if holds else -math.inf


@dataclass(frozen=True, eq=False)
class NuclearNorm:
    """Factors with C = P Q^H + E, which bound the linear term of Procrustes' problem.

    If V^H V = I, then |tr(C^H V)| <= (|P|^2 + |Q|^2) / 2 + sqrt(k) |E| in Frobenius norms. Factors
    from the singular value decomposition make that the sum of the singular values.
    """

    P: Array
    Q: Array

    def bound(self, view: TraceView) -> float:
        """The cost that this proves."""
        if not isinstance(view, Procrustes):
            return -math.inf
        P, Q, n, k = self.P, self.Q, view.manifold.order, view.manifold.columns
        factors = (np.vdot(P, P) + np.vdot(Q, Q)).real / 2
        error = ROUNDING * (view.sizes + times(abs(P), abs(Q).T))
        residual = np.linalg.norm(abs(view.C - times(P, Q.conj().T)) + error)
        linear = factors + math.sqrt(k) * residual
        A, sizes = view.quadratic.matrix, view.quadratic.sizes
        fixed = k / n * (A.trace().real - ROUNDING * sizes.trace())
        scale = view.squared_length
        return float(scale * fixed - math.sqrt(scale) * linear * (1 + ROUNDING))


@dataclass(frozen=True, eq=False, repr=False)
class TraceCertificate(Certificate):
    """`proof` gives `bound` for `view`, the model as it was read."""

    view: TraceView
    proof: TraceProof | NuclearNorm

    def verify(self) -> bool:
        """Factorise or multiply out the evidence again."""
        try:
            return self.proof.bound(self.view) >= self.view.sense * self.bound
        except (ValueError, TypeError, AttributeError):  # the evidence is malformed
            return False


def is_pole(ratio: TraceRatio, V: Array, inside: Array) -> bool:
    """Whether V is feasible, with a denominator of zero and a negative numerator.

    The denominator must be positive at `inside`. It is analytic, so it is then positive right
    beside V too, where the cost has no lower bound.
    """
    (numerator, numerator_size), (denominator, denominator_size) = ratio.sides(V)
    positive, magnitude = ratio.sides(inside)[1]
    return (
        all(map(ratio.manifold.contains, (V, inside)))
        and abs(denominator) <= ROUNDING * denominator_size
        and numerator < -SLACK * ROUNDING * numerator_size
        and positive > SLACK * ROUNDING * magnitude
    )
