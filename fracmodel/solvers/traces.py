"""The trace ratio under V^H M V = I, by Newton's method (Ngo, Bellalij and Saad, 2010).

The least of tr(V^H (A - tB) V) is the sum of the k least eigenvalues of A - tB. That sum is concave
in t and zero at the optimum, and Newton's step is to the ratio at those eigenvectors.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.linalg

from fracmodel.certify.ky_fan import KyFan, TracePole, TraceProof, is_definite
from fracmodel.certify.state import SolveState
from fracmodel.core.context import Context
from fracmodel.core.program import Program
from fracmodel.core.tolerances import NOISE, SLACK
from fracmodel.core.traces import Trace, TraceRatio
from fracmodel.linalg.arrays import EPS, ROUNDING, Array, times
from fracmodel.linalg.clock import checkpoint, uninterruptible
from fracmodel.solvers.single.denominator import not_positive

_MOST_STEPS = 100
# The gaps at which a proof is tried, as multiples of the tolerance.
_GAPS = (1e-2, 0.9, *10.0 ** np.arange(1, 12))
_NO_PROOF = (
    "Rounding hides the optimum. If the two matrices share a null space, remove it first, as by "
    "principal components. Otherwise bring the features to like scales."
)


def supports(program: Program, context: Context) -> str | None:
    """The reason why it cannot take the program, or None."""
    return None if program.traces else "the model has no orthogonality constraint."


def run(state: SolveState) -> None:
    """Offer the optimal V and its proof, or a pole."""
    ratio = state.program.traces
    assert ratio is not None
    state.context.say("route", f"trace, on matrices of order {ratio.order}")
    state.note, sign = _NO_PROOF, _check_denominator(state, ratio)
    if not state.is_unbounded:
        _newton(state, ratio)
    if state.best is not None:
        _prove(state, ratio, sign)


def _newton(state: SolveState, ratio: TraceRatio) -> None:
    """Start from the last answer, or else from the ratio of the whole traces."""
    context, sense = state.context, state.program.cost_at(1.0, 1.0)
    if context.options.warm_start and (last := context.cache.hints.get("trace")) is not None:
        state.update_incumbent(ratio.stacked(last))
    top, bottom = (float(side.matrix.trace().real) for side in (ratio.top, ratio.bottom))
    level, slope = min(sense * top / bottom if bottom > 0 else 0.0, state.cost), math.nan
    M = np.eye(ratio.order) if ratio.metric is None else ratio.metric
    if abs(ratio.bottom.matrix - (share := bottom / M.trace().real) * M).max() <= EPS * bottom:
        slope = share * ratio.columns  # a plain trace, which takes one step
    for step in range(_MOST_STEPS):
        V = _lowest(ratio.less(level, sense).matrix, ratio)
        if not (improved := state.update_incumbent(ratio.stacked(V))) and state.best is None:
            state.update_incumbent(ratio.stacked(V := _lowest(-ratio.bottom.matrix, ratio)))
        state.record()
        # Newton's error is about its step times the relative change in the slope.
        before, slope = slope, ratio.bottom(V)
        is_close = abs((state.cost - level) * (slope - before)) <= NOISE * abs(state.cost) * slope
        if is_close or context.exhausted or (step and not improved) or state.best is None:
            break
        level = state.cost
    if state.best is not None:
        context.cache.hints["trace"] = ratio.matrix(state.best.x)


def _prove(state: SolveState, ratio: TraceRatio, sign: KyFan | None) -> None:
    """Prove the nearest level that rounding, and a search that was cut short, allow."""
    best, sense = state.best, state.program.cost_at(1.0, 1.0)
    assert best is not None
    if abs(best.cost) <= best.floor and state.update_bound(TraceProof(0.0, None, sign)):
        return
    for gap in _GAPS:
        level = best.cost - gap * max(state.tol * abs(best.cost), best.floor)
        excess = ratio.less(level, sense)
        V = ratio.matrix(best.x) if gap == _GAPS[0] else _lowest(excess.matrix, ratio)
        for dual in (_dual(excess, V), KyFan(0.0, V[:, :0])):
            checkpoint()
            if state.update_bound(TraceProof(level, dual, sign)):
                return


def _check_denominator(state: SolveState, ratio: TraceRatio) -> KyFan | None:
    """The proof of its sign, unless it is a sum of squares. Offers a pole if there is one."""
    bottom = ratio.bottom
    if bottom.sizes.diagonal().all() and is_definite(bottom, 1.0):
        return None
    if not is_definite(bottom, -1.0):
        V = _lowest(bottom.matrix, ratio)
        if bottom(V) < -SLACK * ROUNDING * bottom.magnitude(V):
            raise not_positive(bottom(V), ratio.stacked(V))
        return _dual(bottom, V)
    inside = ratio.stacked(_lowest(-bottom.matrix, ratio))
    if not bottom.matrix.any():
        raise not_positive(0.0, inside)
    if (N := _null_space(bottom)).shape[1] >= ratio.columns:
        A, M = (N.conj().T @ MN for MN in (times(ratio.top.matrix, N), ratio.weighted(N)))
        A = state.program.cost_at(1.0, 1.0) * A
        V = N @ scipy.linalg.eigh(A, M, subset_by_index=(0, ratio.columns - 1))[1]
        state.update_unbounded(TracePole(ratio.stacked(V), inside))
    return None


def _null_space(trace: Trace) -> Array:
    """Orthonormal columns. The rank is judged with a unit diagonal, so units do not matter."""
    scale = np.sqrt(trace.sizes.diagonal())
    used = scale > 0
    values, vectors = scipy.linalg.eigh(trace.matrix[used][:, used] / np.outer(*[scale[used]] * 2))
    vectors = vectors[:, values <= ROUNDING * values[-1]] / scale[used, None]
    axes = np.eye(scale.size)
    return np.hstack([axes[:, ~used], axes[:, used] @ np.linalg.qr(vectors)[0]])


def _lowest(C: Array, ratio: TraceRatio) -> Array:
    """The eigenvectors of the k least eigenvalues.

    LAPACK keeps the small eigenvalues of a graded matrix if its large entries come first.
    """
    order = np.argsort(-abs(C.diagonal()), kind="stable")
    M = None if ratio.metric is None else ratio.metric[np.ix_(order, order)]
    chosen = 0, ratio.columns - 1
    solve = partial(scipy.linalg.eigh, C[np.ix_(order, order)], M, subset_by_index=chosen)
    V = uninterruptible(("eigenvectors", ratio.order), solve)[1][np.argsort(order)]
    return np.where(abs(V) > EPS**2 * abs(V).max(axis=0), V, 0.0)


def _dual(trace: Trace, V: Array) -> KyFan:
    """The dual at nearly optimal columns. Most of their trace is spent as room for rounding."""
    values, vectors = scipy.linalg.eigh(V.conj().T @ times(trace.matrix, V))
    return KyFan(values[-1] - 0.9 * values.mean(), V @ vectors * np.sqrt(values[-1] - values))
