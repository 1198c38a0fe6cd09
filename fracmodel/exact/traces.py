"""The trace ratio under V^H M V = I, by Newton's method (Ngo, Bellalij and Saad, 2010).

The least of tr(V^H (A - tB) V) is the sum of the k least eigenvalues of A - tB. That sum is concave
in t and zero at the optimum, and Newton's step is to the ratio at those eigenvectors.

Procrustes' problem takes one singular value decomposition (Schönemann, 1966).
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from fracmodel.certify.graph_points import GraphPoint
from fracmodel.certify.ky_fan import (
    KyFan,
    NuclearNorm,
    TraceCertificate,
    TraceProof,
    is_definite,
    is_pole,
)
from fracmodel.certify.verdict import verdict
from fracmodel.exact.single.denominator import not_positive
from fracmodel.linalg.arrays import EPS, ROUNDING, Array, times
from fracmodel.linalg.clock import checkpoint, uninterruptible
from fracmodel.model.context import Context
from fracmodel.model.errors import SolverError
from fracmodel.model.result import Outcome
from fracmodel.model.tolerances import DEFAULT_TOL, NOISE, SLACK, ZERO_LIMIT
from fracmodel.model.traces import Procrustes, Stiefel, Trace, TraceRatio, TraceView

_MOST_STEPS = 100
# The gaps at which a proof is tried, as multiples of the tolerance.
_GAPS = (1e-2, 0.9, *10.0 ** np.arange(1, 12))
_NO_PROOF = (
    "Rounding hides the optimum. If the two matrices share a null space, remove it first, as by "
    "principal components. Otherwise bring the features to like scales."
)


def solve(view: TraceView, context: Context) -> Outcome:
    """The judged answer. Its duals are the entries of the one constraint."""
    context.say("route", f"trace, on matrices of order {view.manifold.order}")
    found = _Progress(view, context)
    if isinstance(view, TraceRatio):
        context.clock.enforce(lambda: _solve_ratio(found, view))
    elif isinstance(view, Procrustes):
        U, values, Wh = scipy.linalg.svd(view.C, full_matrices=False)
        found.offer(-math.sqrt(view.squared_length) * (U @ Wh))
        found.prove(NuclearNorm(U * np.sqrt(values), Wh.conj().T * np.sqrt(values)))
        found.record()
    return found.outcome()


class _Progress:
    """The best V and the proof so far. Each is checked as it is offered."""

    def __init__(self, view: TraceView, context: Context) -> None:
        self.view, self.context, self.tol = view, context, context.options.tol or DEFAULT_TOL
        self.best: GraphPoint | None = None
        self.proof: TraceProof | NuclearNorm | None = None
        self.cost, self.bound, self.is_unbounded = math.inf, -math.inf, False

    def offer(self, V: Array) -> bool:
        """Keep a feasible V that is better beyond rounding."""
        (N, N_size), (D, D_size) = self.view.sides(V)
        if not (self.view.manifold.contains(V) and ROUNDING * D_size < D):
            return False
        cost = N / D
        error = (abs(N) + ROUNDING * N_size) / (D - ROUNDING * D_size) - abs(cost)
        if is_better := cost < self.cost - error:
            self.best, self.cost = GraphPoint(V, cost, error, NOISE * N_size / D), cost
        return is_better

    def prove(self, proof: TraceProof | NuclearNorm) -> bool:
        """Keep a proof that holds."""
        if holds := (bound := proof.bound(self.view)) > self.bound:
            self.proof, self.bound = proof, bound
        return holds

    def record(self) -> None:
        sense = self.view.sense
        self.context.record(sense * self.cost, sense * self.bound, abs(self.cost - self.bound))

    def outcome(self) -> Outcome:
        view, best, context = self.view, self.best, self.context
        empty = Outcome("user_limit", view.sense * math.inf, -view.sense * math.inf, "trace")
        empty = replace(empty, row_sources=np.zeros(0, int))
        if self.is_unbounded:
            return replace(empty, status="unbounded", value=empty.bound)
        if best is None and context.exhausted:
            return empty
        if best is None:
            raise SolverError(f"found no point with a positive denominator. {_NO_PROOF}")
        bound, ((_, N_size), (D, D_size)) = min(self.bound, best.cost), view.sides(best.v)
        judged = best, bound
        if SLACK * best.abs_error > ZERO_LIMIT * N_size / max(D, D_size):
            # The denominator cancels, so a value within its rounding of zero need not be small.
            judged = replace(best, abs_error=0.0, floor=0.0), min(bound, best.cost - best.abs_error)
        status = verdict(*judged, replace(context.options, tol=self.tol), context.exhausted)
        assert status is not None
        duals = np.zeros(0)
        if status.startswith("optimal") and view.has_dual:
            duals = replace(view.manifold, is_wide=False).stacked(view.dual(best.v, best.cost))
        bound = view.sense * bound + 0.0
        return Outcome(
            status,
            view.sense * best.cost + 0.0,
            bound,
            "trace",
            view.manifold.stacked(best.v),
            duals,
            certificate=TraceCertificate(bound, None, view, self.proof) if self.proof else None,
            note=_NO_PROOF if status in ("feasible", "optimal_inaccurate") else "",
            row_sources=np.zeros(duals.size, int),
        )


def _solve_ratio(found: _Progress, ratio: TraceRatio) -> None:
    sign = _check_denominator(found, ratio)
    if not found.is_unbounded:
        _newton(found, ratio)
        _prove(found, ratio, sign)


def _newton(found: _Progress, ratio: TraceRatio) -> None:
    """Start from the last answer, or else from the ratio of the whole traces."""
    context, manifold, B = found.context, ratio.manifold, ratio.denominator.matrix
    if context.options.warm_start and (last := context.cache.hints.get("trace")) is not None:
        found.offer(last)
    N, D = float(ratio.numerator.matrix.trace().real), float(B.trace().real)
    level, slope = min(N / D if D > 0 else 0.0, found.cost), math.nan
    M = np.eye(manifold.order) if manifold.metric is None else manifold.metric
    if abs(B - (multiple := D / M.trace().real) * M).max() <= EPS * D:
        slope = multiple * manifold.columns  # a plain trace, which takes one step
    for step in range(_MOST_STEPS):
        V = _lowest(ratio.less(level).matrix, manifold)
        if not (improved := found.offer(V)) and found.best is None:
            found.offer(V := _lowest(-B, manifold))
        found.record()
        # Newton's error is about its step times the relative change in the slope.
        before, slope = slope, ratio.denominator(V)
        is_close = abs((found.cost - level) * (slope - before)) <= NOISE * abs(found.cost) * slope
        if is_close or context.exhausted or (step and not improved) or found.best is None:
            break
        level = found.cost
    if found.best is not None:
        context.cache.hints["trace"] = found.best.v


def _prove(found: _Progress, ratio: TraceRatio, sign: KyFan | None) -> None:
    """Prove the nearest level that rounding, and a search that was cut short, allow."""
    if (best := found.best) is None:
        return
    if abs(best.cost) <= best.floor and found.prove(TraceProof(0.0, None, sign)):
        return
    for gap in _GAPS:
        level = best.cost - gap * max(found.tol * abs(best.cost), best.floor)
        excess = ratio.less(level)
        V = best.v if gap == _GAPS[0] else _lowest(excess.matrix, ratio.manifold)
        for dual in (_dual(excess, V), KyFan(0.0, V[:, :0])):
            checkpoint()
            if found.prove(TraceProof(level, dual, sign)):
                return


def _check_denominator(found: _Progress, ratio: TraceRatio) -> KyFan | None:
    """The proof of its sign, unless it is a sum of squares. Looks for a pole too."""
    D, manifold = ratio.denominator, ratio.manifold
    if D.sizes.diagonal().all() and is_definite(D, 1.0):
        return None
    if not is_definite(D, -1.0):
        V = _lowest(D.matrix, manifold)
        if D(V) < -SLACK * ROUNDING * D.magnitude(V):
            raise not_positive(D(V), manifold.stacked(V))
        return _dual(D, V)
    inside = _lowest(-D.matrix, manifold)
    if not D.matrix.any():
        raise not_positive(0.0, manifold.stacked(inside))
    if (N := _null_space(D)).shape[1] >= manifold.columns:
        A, M = (N.conj().T @ MN for MN in (times(ratio.numerator.matrix, N), manifold.weighted(N)))
        V = N @ scipy.linalg.eigh(A, M, subset_by_index=(0, manifold.columns - 1))[1]
        found.is_unbounded = is_pole(ratio, V, inside)
    return None


def _null_space(trace: Trace) -> Array:
    """Orthonormal columns. The rank is judged with a unit diagonal, so units do not matter."""
    scale = np.sqrt(trace.sizes.diagonal())
    used = scale > 0
    values, vectors = scipy.linalg.eigh(trace.matrix[used][:, used] / np.outer(*[scale[used]] * 2))
    vectors = vectors[:, values <= ROUNDING * values[-1]] / scale[used, None]
    axes = np.eye(scale.size)
    return np.hstack([axes[:, ~used], axes[:, used] @ np.linalg.qr(vectors)[0]])


def _lowest(C: Array, manifold: Stiefel) -> Array:
    """The eigenvectors of the k least eigenvalues.

    LAPACK keeps the small eigenvalues of a graded matrix if its large entries come first.
    """
    order = np.argsort(-abs(C.diagonal()), kind="stable")
    M = None if manifold.metric is None else manifold.metric[np.ix_(order, order)]
    chosen = 0, manifold.columns - 1
    solve = partial(scipy.linalg.eigh, C[np.ix_(order, order)], M, subset_by_index=chosen)
    V = uninterruptible(("eigenvectors", manifold.order), solve)[1][np.argsort(order)]
    return np.where(abs(V) > EPS**2 * abs(V).max(axis=0), V, 0.0)


def _dual(trace: Trace, V: Array) -> KyFan:
    """The dual at nearly optimal columns. Most of their trace is spent as room for rounding."""
    values, vectors = scipy.linalg.eigh(V.conj().T @ times(trace.matrix, V))
    return KyFan(values[-1] - 0.9 * values.mean(), V @ vectors * np.sqrt(values[-1] - values))
