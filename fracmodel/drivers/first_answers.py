"""A point and a bound before any large relaxation, which are all that the largest programs get."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from fracmodel.certify.ball import InsideABall, around
from fracmodel.certify.boxes import BoxLeaf, BoxProof, root_cell
from fracmodel.certify.state import SolveState
from fracmodel.core.errors import Declined, FracModelError
from fracmodel.linalg.arrays import Array
from fracmodel.reductions.envelope import Strength
from fracmodel.solvers.local import recession
from fracmodel.solvers.local.nlp import LocalNLP
from fracmodel.solvers.local.starts import descend_from
from fracmodel.solvers.single import solve as single
from fracmodel.solvers.single import subspace
from fracmodel.solvers.tree.box_points import BoxPoints
from fracmodel.solvers.tree.branching import Branching

# Up to this many variables the root of a tree comes about as soon.
_SMALL = 30
# Beyond this many, a root with dense data takes longer than a descent.
_SLOW_ROOT = 400
# Descents from random points, where no tree fits and the user has set no limit.
_STARTS = 8
# A bound that is far from tight needs few digits.
_ROUGH = 1e-4


def run(state: SolveState) -> None:
    """Bound the cost by intervals and over a ball, and descend from the centre of the set."""
    program, context = state.program, state.context
    is_hurried = 0 < context.seconds_left < math.inf
    if not (program.features or is_hurried or (program.size > _SMALL and context.seconds_left)):
        return
    options = False, Strength.INTERVALS
    box = root_cell(program, context, *options).box
    state.update_bound(BoxProof(*options, (BoxLeaf(()),), np.zeros(program.row_count)))
    if program.size <= _SMALL or box.is_empty:
        return
    _descend(state, _random_point(state, context.rng()))
    if (ball := around(program, context)) is not None and not state.converged:
        relaxed = SolveState(ball, context.share(0.5, backend="auto"))
        relaxed.backend, relaxed.tol = "subspace", _ROUGH
        with suppress(FracModelError, Declined):  # an error is about the larger set
            if single.supports(ball, relaxed.context) is None:
                single.run(relaxed, subspace.run)
        if relaxed.proved is not None:
            state.update_bound(InsideABall(relaxed.proved[0]))
        if relaxed.best is not None and not state.converged:
            _descend(state, relaxed.best.x)
    context.log(*state.progress(-math.inf), abs(state.cost - state.bound), "before the tree")


def persist(state: SolveState) -> None:
    """Descend from random points, for as long as the limits allow."""
    context, rng = state.context, state.context.rng()
    _random_point(state, rng)  # `run` has tried this one
    most = math.inf if context.is_limited else context.steps + _STARTS
    while not (state.converged or context.exhausted) and context.steps < most:
        _descend(state, _random_point(state, rng))
        state.record()
    state.note = "The model is too large for a strong relaxation, so the point is a local optimum."


def along_rays(state: SolveState) -> None:
    """Look for a ray from the best point along which the cost falls for ever."""
    program, best = state.program, state.best
    if best is None or state.bound > -math.inf or program.conic is not None or state.sign_only:
        return
    with np.errstate(all="ignore"):
        downhill = np.nan_to_num(-LocalNLP(program).cost.slope(best.x)[1])
    for guess in (downhill, best.x):
        for ray in recession.rays(program, best.x, guess):
            state.update_unbounded(ray)


def _descend(state: SolveState, start: Array) -> None:
    """With some integers, and too large a root to wait for: relax them, descend, and dive."""
    program, context = state.program, state.context
    cell = root_cell(program, context, False, Strength.INTERVALS)
    envelope, sizes = cell.envelope, np.ones(cell.envelope.size)
    if program.conic or not 0 < envelope.integers.size < program.size:
        return descend_from(state, start)
    nlp = LocalNLP(program, context=context.share(0.25))
    if program.size > _SLOW_ROOT and (point := nlp.descend(start)) is not None:
        v = np.append(point.x, np.zeros(envelope.size - program.size))
        BoxPoints(state, envelope, sizes, Branching(envelope, sizes)).take(cell, v, thorough=True)


def _random_point(state: SolveState, rng: np.random.Generator) -> Array:
    n = state.program.size
    box = root_cell(state.program, state.context, False, Strength.INTERVALS).box
    nearest = np.clip(0.0, box.lower[:n], box.upper[:n])
    lower, upper = np.maximum(box.lower[:n], nearest - 1), np.minimum(box.upper[:n], nearest + 1)
    return np.asarray(lower + rng.random(n) * (upper - lower))
