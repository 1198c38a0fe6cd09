"""Solve under several constraints: balance the program, check the denominator, run a search."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fracmodel.certify.s_lemma import shape_of
from fracmodel.certify.state import SolveState
from fracmodel.exact import symmetry
from fracmodel.exact.convex import cone_program as cone_search
from fracmodel.exact.emptiness import prove_empty
from fracmodel.exact.sdp import semidefinite
from fracmodel.exact.sdp.semidefinite import CuttingPlanes
from fracmodel.exact.sign import require_nonneg_denominator, sign_of
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.errors import (
    BackendError,
    NotConvexError,
    SolverError,
    detached,
)
from fracmodel.model.program import Program
from fracmodel.presolve.program.balance import Balancing, candidate_units, explicit
from fracmodel.presolve.program.homogenisation import signed_root

# Other units are worth another solve only if they differ by more than this factor.
_OTHER_UNITS = 30.0
# A point this many of the widest units away is running off to infinity, and is no guide to others.
_DIVERGED = 1e3
# Trees get this much work in each choice of units, and go on in that which proved most.
_TRIAL_WORK = 100.0


def supports(program: Program, context: Context) -> str | None:
    """A single constraint is left to the solvers that are exact for it, unless one is named."""
    if context.options.backend == "convex" or program.features:
        return None
    if shape_of(program, context) is None:
        return None
    return "the problem has a single constraint."


def has_a_budget(program: Program, context: Context) -> str | None:
    """As `supports`, for a ratio under one equality, which leaves nothing to scale or eliminate."""
    is_ratio = program.root_denominator or program.has_conic_side
    if is_ratio and np.count_nonzero(program.is_equality) == 1:
        return supports(program, context)
    return "the problem has no budget."


def convex(state: SolveState) -> None:
    """Solve a convex ratio as one cone program."""
    program, context = state.program, state.context
    try:
        in_good_units(state, cone_search.run)
    except NotConvexError as reason:
        context.say("route", f"not convex: {reason}")
        other = "sdp" if program.conic is None else "tree"
        raise BackendError(
            f'backend="convex" cannot take this problem: {reason}. Use backend="{other}" or "auto".'
        ) from None
    if program.conic is not None and state.best is None and state.proved is None:
        in_good_units(state, _by_rows_alone)


def _by_rows_alone(state: SolveState) -> None:
    """Cones that take no part in a contradiction need multipliers of exactly zero: drop them."""
    prove_empty(state)


def suits_planes(program: Program, context: Context) -> str | None:
    """As `supports`, for the semidefinite relaxation."""
    return supports(program, context) or semidefinite.unsuited(program, context)


def by_planes(state: SolveState, root_only: bool = False) -> None:
    """Solve a ratio that is not convex by its semidefinite relaxation, cut by planes."""
    symmetry.run(state, _by_planes, root_only)


def _by_planes(state: SolveState, root_only: bool) -> None:
    trees = list[CuttingPlanes]()

    def trial(balanced: SolveState) -> None:
        if prove_empty(balanced):
            return
        program, signed = balanced.program, signed_root(balanced.program)
        positive = (
            None if signed is None else sign_of(signed, None, program, balanced.context).proof
        )
        tree = CuttingPlanes(balanced, positive)
        if not root_only:
            tree.run(_TRIAL_WORK)
            trees.append(tree)

    in_good_units(state, trial)
    if trees and not (state.converged or state.context.exhausted):
        state.context.clock.enforce((tree := max(trees, key=lambda t: t.state.bound)).run)
        state.absorb(tree.state)


def in_good_units(state: SolveState, search: Callable[[SolveState], None]) -> None:
    """Search in the most promising units, and again if the answer shows that they were far off."""
    program, context = state.program, state.context
    waiting = list(context.memo.cached(("units", program), lambda: _balancings(program, context)))
    tried: list[Array] = []
    failures: list[SolverError] = []
    while waiting and not (tried and (context.exhausted or state.converged)):
        balancing = waiting.pop(0)
        origin, units = balancing.origin, balancing.units
        if any(abs(np.log(units / other)).max() < math.log(_OTHER_UNITS) for other in tried):
            continue
        tried.append(units)
        try:
            state.solve_through(balancing, partial(_search_balanced, search=search))
        except SolverError as error:
            failures.append(detached(error))
        if len(tried) == 1 and (best := state.best) is not None and (best.x != origin).any():
            reach = abs((best.x - origin) / units).max()
            widest = max((other.units / units).max() for other in [balancing, *waiting])
            waiting[:0] = [Balancing(origin, units * reach)] if reach < _DIVERGED * widest else []
    if len(failures) == len(tried):
        raise failures.pop(0)


def _balancings(program: Program, context: Context) -> list[Balancing]:
    origin, choices = candidate_units(explicit(program))
    if (reach := context.cache.hints.get("reach")) is not None and reach.size == program.size:
        choices = [np.minimum(choices[0], reach), *choices]  # an earlier pass saw the stiff axes
    return [Balancing(origin, units) for units in choices]


def _search_balanced(balanced: SolveState, search: Callable[[SolveState], None]) -> None:
    require_nonneg_denominator(balanced)
    balanced.context.say("route", f"{balanced.backend}, on {balanced.program.size} variables")
    search(balanced)
