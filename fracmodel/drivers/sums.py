"""A sum of terms: check its divisors, find a good point, and close the gap with a tree."""

from __future__ import annotations

import math

from fracmodel.certify.sign import SignProof
from fracmodel.certify.state import SolveState
from fracmodel.certify.sums import enclosing_box, factorable, sign_problems
from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError
from fracmodel.core.factorable import Factorable
from fracmodel.core.program import Program
from fracmodel.drivers.sign import sign_of
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.psd_root import square_root
from fracmodel.reductions.balance import Balancing, candidate_units, explicit
from fracmodel.solvers.sums.points import SumPoints
from fracmodel.solvers.sums.relaxation import SumRelaxation, blocks_of
from fracmodel.solvers.sums.tree import SumTree
from fracmodel.solvers.tree.search import search

_LARGEST = 3000
# The most entries in all the semidefinite blocks of a relaxation that is solved at each node.
_LARGEST_LIFT = 3000
# The first round of nodes. Each later one doubles the count.
_FIRST_ROUND = 16
# Without a limit from the user, the tree stops at this many nodes, or once doubling their count
# leaves more than this share of the gap.
_MOST_NODES, _STALLED = 2**15, 0.85


def supports(program: Program, context: Context) -> str | None:
    """The reason why it cannot take the program, or None."""
    if not program.terms:
        return "the objective is one ratio."
    if program.size > _LARGEST:
        return f"a sum of ratios takes at most {_LARGEST} variables, and this has {program.size}."
    return None


def run(state: SolveState) -> None:
    """Solve in balanced units."""
    origin, choices = candidate_units(explicit(state.program))
    balanced = state.reduced(balancing := Balancing(origin, choices[0]))
    try:
        _solve(balanced, _signs(balanced.program, state.context))
    except DenominatorError as error:
        point = balancing.applied(state.program, state.context).point
        error.point = None if error.point is None else point(error.point)
        raise
    state.absorb(balanced)


def _signs(program: Program, context: Context) -> dict[int, SignProof]:
    model, proofs = factorable(program, context), {}
    for entry, lowest in sign_problems(program, context).items():
        term = model.divisors[entry]
        sign = sign_of(lowest.numerator, None, program, context, term.root_denominator)
        if sign.witness is not None:
            raise DenominatorError(
                f"the denominator of {term.name or 'a ratio'} is {sign.value:.6g} at a feasible "
                "point (see this error's `point`), and must be positive. Tighten the constraints.",
                sign.witness,
            )
        if sign.proof is not None:
            proofs[entry] = sign.proof
    return proofs


def _solve(state: SolveState, signs: dict[int, SignProof]) -> None:
    context, model = state.context, factorable(state.program, state.context)
    box, blocks = enclosing_box(model), blocks_of(model)
    points = SumPoints(state, model, box, blocks)
    hint = context.cache.hints.get("sum") if context.options.warm_start else None
    if not box.is_empty:
        points.start(hint)
    pulls = None if state.best is None else points.cost.pulls(state.best.x)
    convex, is_exact = _convex_forms(model, pulls)
    fits = 0 < sum(block.size**2 for block in blocks) <= _LARGEST_LIFT
    for cones in [convex] * (is_exact or not fits) + [None] * fits:
        context.say("route", f"sum, by a tree over {'cones' if cones is not None else 'matrices'}")
        tree = SumTree(state, SumRelaxation(model, cones), points, box)
        if _grow(state, tree, points, signs) or state.converged or context.exhausted:
            break
    if state.best is not None:
        context.cache.hints["sum"] = state.best.x


def _grow(state: SolveState, tree: SumTree, points: SumPoints, signs: dict[int, SignProof]) -> bool:
    """Search in rounds while that pays, and return whether the tree could have gone on."""
    context, options = state.context, state.context.options
    is_limited = options.max_iters is not None or options.time_limit is not None
    nodes, count, gap, explored = [tree.root()], 0, math.inf, False
    while True:
        size = max(count, _FIRST_ROUND)
        nodes, searched = search(nodes, tree, context, math.inf, size)
        count, bound = count + searched.count, min(node.bound for node in nodes)
        is_open = searched.count == size and not (state.suffices(bound) or context.exhausted)
        gap, stalled = state.cost - bound, not state.cost - bound <= _STALLED * gap
        if (stalled or not is_open) and not (explored or state.suffices(bound)):
            points.explore()
            explored = True
        if not is_open or (not is_limited and (stalled or count >= _MOST_NODES)):
            break
    state.note = searched.note
    state.update_bound(tree.proof(signs, nodes))
    return is_open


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
