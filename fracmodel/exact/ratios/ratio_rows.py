"""Ratios in constraints: prove the denominators' signs, multiply out, and solve what is left."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.divisors import Signs, doubtful
from fracmodel.certify.points import assess
from fracmodel.certify.state import Solve, SolveState
from fracmodel.exact.sign import sign_of
from fracmodel.linalg.arrays import Array, scatter
from fracmodel.linalg.clock import OutOfTime
from fracmodel.linalg.symmetric import Sparse
from fracmodel.model.context import Context
from fracmodel.model.errors import DenominatorError, FracModelError
from fracmodel.model.program import Program
from fracmodel.model.quadratic import constant, form
from fracmodel.model.ratios import Term
from fracmodel.model.several_ratios import SeveralRatios, several_ratios, with_ratio
from fracmodel.model.tolerances import MAX_CONE_VIOLATION
from fracmodel.presolve.program.balance import Balancing, candidate_units, explicit
from fracmodel.presolve.program.charnes_cooper import has_convex_rows
from fracmodel.presolve.program.clearing import CLEARING, Cleared, cleared
from fracmodel.presolve.program.denominators import divided, evident_minima

# Shares of a point at which the ratios are defined, to mix into one at which they are not.
_MIXES = np.logspace(0, -12, 13)
# The gap that will do for such a point.
_ROUGH = 0.1


def supports(program: Program, context: Context) -> str | None:
    """The reason why it cannot take the program, or None."""
    return None if "ratios in constraints" in program.features else "no constraint has a ratio."


def run(state: SolveState, solve: Solve) -> None:
    """Solve the multiplied rows, and keep what holds for the rows as written."""
    program, context = several_ratios(state.program), state.context
    rewrite = cleared(program, context)
    state.update_lemma(require_signs(program, context))
    context.say("route", "no denominator is negative, so the constraints are multiplied out")

    def from_the_incumbent(inner: SolveState) -> None:
        if state.best is not None:
            inner.update_incumbent(rewrite.wide.point(state.best.x))
        solve(inner)

    inner = state.solve_through(CLEARING, from_the_incumbent)
    state.tol, best = inner.tol, inner.best
    if best and assess(program, rewrite.point(best.x)) is None and state.bound < math.inf:
        _leave_the_zeros(state, rewrite, inner, solve)
    # A ray of the new rows may have 0 / 0 all along it. Not so on a segment of a convex set from a
    # feasible point, where a denominator that is not negative has one zero at most.
    if state.is_unbounded and not (evident_minima(program, context) > 0).all():
        has_segments = state.best is not None and has_convex_rows(inner.program)
        if not has_segments:
            state.withdraw_witness()


def require_signs(program: SeveralRatios, context: Context) -> Signs:
    """Prove that no denominator is negative, or raise an error that names one."""
    places, given = doubtful(program, context)
    if given is None:
        return Signs({})
    origin, (units, *_) = candidate_units(explicit(given))
    rewrite, proofs = (balancing := Balancing(origin, units)).applied(given, context), {}
    for place, side in zip(places, rewrite.program.ratios, strict=True):
        sign = sign_of(side.denominator, None, rewrite.program, context.overtime(), share=1.0)
        subject = f"the denominator of {divided(program)[place].name or 'a ratio'}"
        if sign.witness is not None:
            raise DenominatorError(
                f"{subject} is {sign.value:.6g} at a point that the other constraints allow (see "
                "this error's `point`), and must be positive. Constrain it to be at least zero or, "
                "if it is negative throughout, negate both parts of the ratio.",
                rewrite.point(sign.witness)[: program.size],
            )
        if sign.proof is None:
            if not context.seconds_left:
                raise OutOfTime
            raise DenominatorError(
                f"{subject} could be neither proved positive under the other constraints nor found "
                "not to be. Constrain it to be at least zero."
            )
        proofs[place] = sign.proof
    return Signs(proofs, balancing)


def _leave_the_zeros(state: SolveState, rewrite: Cleared, inner: SolveState, solve: Solve) -> None:
    """The multiplied rows also hold at 0 / 0. Approach such a point from one where they do not."""
    program, best = several_ratios(state.program), inner.best
    assert best is not None
    x = best.x[: program.size]
    for start in _other_points(inner, solve):
        for share in _MIXES:
            state.update_incumbent(rewrite.point(best.x + share * (start - best.x)))
        if state.best is not None:
            break
    if state.best is None:
        if (term := _vanishing(program, x)) is not None and not state.context.exhausted:
            raise DenominatorError(
                f"the denominator of {term.name or 'a ratio'} is zero at every feasible point "
                "found (see this error's `point`), and must be positive. Loosen that constraint, "
                "or add a constant to its denominator.",
                x,
            )
    elif _vanishing(program, x) is not None and inner.converged:
        state.update_limit(best.cost, state.best.x)


def _other_points(inner: SolveState, solve: Solve) -> Iterator[Array]:
    """The points of the set that are nearest to a few in general position."""
    wide, scaling = inner.program, inner.program.scaling
    conic = wide.conic and replace(wide.conic, numerator=None, denominator=None)
    metric, one = Sparse(sp.diags_array(scaling.metric, format="csr")), constant(wide.size, 1.0)
    for direction in (2 + scatter(wide.size), -2 - scatter(wide.size), scatter(wide.size)):
        aim = direction * scaling.spread(scaling.length)
        distance = Term(form(metric, -2 * scaling.metric * aim, scaling.norm(aim) ** 2), one)
        nearest = with_ratio(replace(wide, conic=conic, maximize=False), distance)
        found = SolveState(nearest, inner.context.aside(verbose=False, tol=_ROUGH))
        with suppress(FracModelError):
            solve(found)
        if found.best is not None:
            yield found.best.x


def _vanishing(program: SeveralRatios, x: Array) -> Term | None:
    """A term whose denominator is as good as zero at x."""
    typical = program.scaling.spread(max(program.scaling.norm(x), program.scaling.length))
    for term in divided(program):
        if term.denominator(x) <= MAX_CONE_VIOLATION * term.denominator.magnitude(typical):
            return term
    return None
