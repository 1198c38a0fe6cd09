"""A sum of terms: check its divisors, find a good point, and close the gap with a tree."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from fracmodel.certify.divisors import Signs
from fracmodel.certify.polytope import inequalities
from fracmodel.certify.state import SolveState
from fracmodel.certify.sums import (
    Premises,
    RatioBound,
    Restated,
    enclosing_box,
    factorable,
    one_ratio,
)
from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError, FracModelError
from fracmodel.core.factorable import Factorable
from fracmodel.core.program import Program
from fracmodel.drivers.ratio_rows import require_signs
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.propagation import Box
from fracmodel.linalg.psd_root import square_root
from fracmodel.reductions.balance import Balancing, candidate_units, explicit
from fracmodel.reductions.restatements import Restatement, restated
from fracmodel.solvers.sums.points import SumPoints
from fracmodel.solvers.sums.relaxation import SumRelaxation, blocks_of
from fracmodel.solvers.sums.subspace import LARGE, SubspaceRelaxation, large_blocks
from fracmodel.solvers.sums.tree import BoxRelaxation, SumNode, SumTree
from fracmodel.solvers.tree.search import search

_LARGEST = 3000
# The most entries in all the semidefinite blocks of a relaxation that is solved at each node.
_LARGEST_LIFT = 1024
# The first round of nodes. Each later one doubles the count.
_FIRST_ROUND = 16
# A tree that divides at most this many sides is likely to close its gap.
_FEW = 8
# Without a limit from the user, a tree stops after the work of the first number of small nodes. So
# it does after the second, once doubling its nodes leaves more than `_STALLED` of the gap.
_WORK_FOR_FEW, _WORK_FOR_MANY = (2**14, 2**11), (2**9, 0)
_STALLED = 0.85
# A range need only be finite, so its search is short.
_STEPS_FOR_A_RANGE = 30
_NO_BOUND = "No bound was found, and the objective may have none. Give each variable finite bounds."

Solve = Callable[[SolveState], None]


def supports(program: Program, context: Context) -> str | None:
    """The reason why it cannot take the program, or None."""
    if not program.terms:
        return "the objective is one ratio."
    if program.size > _LARGEST:
        return f"a sum of ratios takes at most {_LARGEST} variables, and this has {program.size}."
    return None


def run(state: SolveState, solve: Solve) -> None:
    """Solve without conic parts, at a fixed scale, and in balanced units."""
    program, context = state.program, state.context
    if (other := restated(program, context)) is not None:
        return _solve_restated(state, other, solve)
    origin, choices = candidate_units(explicit(program))
    balanced = state.reduced(balancing := Balancing(origin, choices[0]))
    try:
        signs = require_signs(factorable(balanced.program, context).divisions, context)
    except DenominatorError as error:
        point = balancing.applied(program, context).point
        error.point = None if error.point is None else point(error.point)
        raise
    _search(balanced, signs, solve)
    state.absorb(balanced)


def _solve_restated(state: SolveState, other: Restatement, solve: Solve) -> None:
    inner, n = SolveState(other.program, state.context), state.program.size
    # The new variables hold to rounding only, which must not use up the gap.
    inner.backend, inner.tol = state.backend, state.tol / 2
    try:
        run(inner, solve)
    except DenominatorError as error:
        error.point = None if error.point is None else error.point[:n]
        raise
    if (best := inner.best) is not None:
        duals = None if best.duals is None else best.duals[: state.program.row_count]
        conic_duals = () if best.duals is None else other.conic_duals(best.x, best.duals)
        state.update_incumbent(best.x[:n], duals, conic_duals)
    if inner.proved is not None:
        state.update_bound(Restated(inner.proved[0]))
    state.note = inner.note


def _search(state: SolveState, signs: Signs, solve: Solve) -> None:
    context, model = state.context, factorable(state.program, state.context)
    box = enclosing_box(model, weights := _bounding_weights(model))
    points = SumPoints(state, model, box, blocks_of(model))
    hint = context.cache.hints.get("sum") if context.options.warm_start else None
    if not box.is_empty:
        points.start(hint if hint is not None and hint.size == model.n else None)
    premises = Premises(signs, weights, tuple(_ratio_bounds(state, box, solve)))
    box = premises.box(state.program, context)
    for name, relaxation, can_close in _relaxations(state, points):
        context.say("route", f"sum, by a tree over {name}")
        tree = SumTree(state, relaxation, points, box)
        nodes, is_open = _grow(state, tree, points, can_close)
        state.update_bound(tree.proof(premises, nodes))
        if is_open or state.converged or context.exhausted:
            break
    if state.bound == -math.inf and not context.exhausted:
        state.note = _NO_BOUND
    if state.best is not None:
        context.cache.hints["sum"] = state.best.x


def _bounding_weights(model: Factorable) -> Array | None:
    """y >= 0 with G'y = 0 on as many of the `inequalities` as can be: 1 + z on those, else 0."""
    box = enclosing_box(model)
    if np.isfinite(box.widths[: model.n]).all() or not model.general.size:
        return None
    G, h = inequalities(model.rows, box)
    if not (m := h.size):
        return None
    cost, limits = np.repeat([-1.0, 0.0], m), [(0, 1)] * m + [(0, None)] * m
    found = linprog(cost, A_eq=sp.hstack([G.T, G.T]), b_eq=np.zeros(model.n), bounds=limits)
    return None if found.x is None else np.where(found.x[:m] > 0.5, 1 + found.x[m:], 0.0)


def _ratio_bounds(state: SolveState, box: Box, solve: Solve) -> Iterator[RatioBound]:
    """Solve each ratio alone if x has no bounds, as no relaxation of its sides then limits it."""
    program, context = state.program, state.context
    model = factorable(program, context)
    for entry, sign in itertools.product(model.quotients, (1.0, -1.0)):
        end = (box.lower if sign > 0 else box.upper)[entry]
        if math.isfinite(end) or not context.seconds_left:
            continue
        if np.isinf(box.widths[model.support(entry)]).any():
            aside = context.quiet()
            aside.options = replace(aside.options, max_iters=_STEPS_FOR_A_RANGE)
            with suppress(FracModelError):
                solve(single := SolveState(one_ratio(program, entry, sign, context), aside))
                if single.proved is not None:
                    yield entry, sign, single.proved[0]


def _relaxations(state: SolveState, points: SumPoints) -> Iterator[tuple[str, BoxRelaxation, bool]]:
    """Cones if they hold each form on the side that matters, and matrices if these fit.

    Each comes with a name, and with whether branching can make it exact.
    """
    model, best = factorable(state.program, state.context), state.best
    convex, is_exact = _convex_forms(model, None if best is None else points.cost.pulls(best.x))
    blocks, large = blocks_of(model), large_blocks(model)
    entries = sum(b.size**2 for b in blocks) - sum(b.size**2 - LARGE**2 for b in large)
    fits = bool(blocks) and entries <= _LARGEST_LIFT
    if is_exact or not fits:
        yield "cones", SumRelaxation(model, convex), is_exact
    if fits and large:
        start = np.ones(model.n) if state.best is None else state.best.x
        yield "matrices on subspaces", SubspaceRelaxation(model, start), True
    elif fits:
        yield "matrices", SumRelaxation(model, None), True


def _grow(
    state: SolveState, tree: SumTree, points: SumPoints, can_close: bool
) -> tuple[list[SumNode], bool]:
    """Search in rounds while that pays. Returns the leaves, and whether it could have gone on."""
    context, options = state.context, state.context.options
    is_limited = options.max_iters is not None or options.time_limit is not None
    is_few = tree.dimension <= _FEW and can_close
    most, patience = (work / tree.work for work in (_WORK_FOR_FEW if is_few else _WORK_FOR_MANY))
    if not is_few:
        points.explore()
    nodes, count, gap = [tree.root(is_few)], 0, math.inf
    while True:
        size = max(count, math.ceil(min(_FIRST_ROUND, most)))
        nodes, searched = search(nodes, tree, context, math.inf, size)
        count, bound = count + searched.count, min(node.bound for node in nodes)
        is_open = searched.count == size and not (state.suffices(bound) or context.exhausted)
        gap, before = state.cost - bound, gap
        is_stalled = bound == -math.inf or (count >= patience and not gap <= _STALLED * before)
        is_over = not is_open or (not is_limited and (is_stalled or 1.5 * count > most))
        if (is_over or is_stalled) and not state.suffices(bound):
            points.explore()
        if is_over:
            state.note = searched.note
            return nodes, is_open


def _convex_forms(
    model: Factorable, pulls: Array | None
) -> tuple[dict[int, tuple[float, Matrix]], bool]:
    """The forms that cones can hold, and whether all are held on the side that the cost pulls."""
    forms, convex, is_exact = model.forms, {}, True
    first_row = len(model.quadratics)
    for j, A in zip(forms.curved.tolist(), forms.matrices, strict=True):
        sign = 1.0 if A.diagonal().sum() > 0 else -1.0
        if (R := square_root(sign * A)) is not None:
            convex[j] = sign, R
        if j >= first_row:
            is_exact &= sign > 0 and not model.rows.equality[model.general[j - first_row]]
        else:
            is_exact &= pulls is None or bool(sign * pulls[j] >= 0)
    return convex, is_exact and len(convex) == forms.curved.size
