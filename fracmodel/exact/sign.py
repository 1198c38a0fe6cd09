"""Show that a function is never negative under several constraints, or find a point where it is."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracmodel.certify.points import assess
from fracmodel.certify.sign import (
    Minimum,
    SignProof,
    SumOfSquares,
    Vertices,
    from_the_corner,
    minimising,
)
from fracmodel.certify.state import SolveState
from fracmodel.exact.convex import cone_program as convex
from fracmodel.exact.sdp import semidefinite
from fracmodel.exact.single.denominator import not_positive
from fracmodel.linalg.arrays import Array
from fracmodel.model.conic import CONCAVE
from fracmodel.model.context import Context
from fracmodel.model.errors import BackendError, SolverError
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.tolerances import SLACK

# Each vertex of a simplex costs an evaluation through CVXPY.
_MOST_VERTICES = 1000
# The search for a sign leaves the rest of the time to the search for the optimum.
_TIME_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Sign:
    """Never negative by `proof`, or negative with this `value` at `witness`, or else open."""

    proof: SignProof | None = None
    witness: Array | None = None
    value: float = math.nan


def require_nonneg_denominator(state: SolveState) -> None:
    """Give a balanced program's state the proof of its denominator's sign, if one is found."""
    program, context = state.program, state.context
    q, side = program.denominator, program.conic_sides[1]
    sign = context.memo.cached(
        ("denominator", program),
        lambda: sign_of(q, side, program, context, program.root_denominator),
    )
    if sign.witness is not None:
        raise not_positive(sign.value, sign.witness)
    context.say("check", f"the denominator {'is never' if sign.proof else 'may be'} negative")
    if sign.proof is not None:
        state.update_lemma(sign.proof)


def sign_of(
    q: Quadratic,
    side: Any,
    program: Program,
    context: Context,
    rooted: bool = False,
    share: float = _TIME_SHARE,
) -> Sign:
    """The sign of q, or else of a conic `side`, on the feasible set of a balanced program."""
    lowest = minimising(q, side, program, context)
    if (evident := SumOfSquares(rooted)).checked(lowest, context):
        return Sign(evident)
    if side is not None and program.conic and program.conic.curvature(side) == CONCAVE:
        with suppress(BackendError, SolverError):
            return _at_vertices(lowest, context)
        return Sign()
    state = SolveState(lowest, context.share(share), sign_only=True)
    searches: list[Callable[[SolveState], None]] = [convex.run]
    for search in [*searches, _by_planes] if side is None else searches:
        with suppress(BackendError, SolverError):
            search(state)
        if (best := state.best) is not None and best.cost < -SLACK * best.floor:
            return Sign(witness=best.x, value=best.cost)
        if state.converged and state.proved is not None:
            return Sign(Minimum(state.proved[0], None if best is None else best.x))
    return Sign()


def _by_planes(state: SolveState) -> None:
    if not (state.program.features or semidefinite.unsuited(state.program, state.context)):
        semidefinite.CuttingPlanes(state).run()


def _at_vertices(lowest: Program, context: Context) -> Sign:
    """A concave function is least at a vertex of a simplex around the set, if there is one."""
    corner, distance = from_the_corner(lowest, context)
    if distance is None or lowest.size > _MOST_VERTICES:
        return Sign()
    convex.run(farthest := SolveState(distance, context.quiet()))
    if farthest.proved is None or farthest.best is None:
        return Sign()
    if (proof := Vertices(farthest.proved[0])).checked(lowest, context):
        return Sign(proof)
    for x in (corner, *(corner - farthest.cost * np.eye(corner.size))):
        if (point := assess(lowest, x)) is not None and point.cost < -SLACK * point.floor:
            return Sign(witness=x, value=point.cost)
    return Sign()
