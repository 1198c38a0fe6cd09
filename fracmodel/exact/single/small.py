"""A short path for one small problem of the shapes that a batch takes.

It skips the standard form, and proves its answer on the program's own matrices. Unless that proof
holds beyond rounding it offers nothing, and leaves the program to the general methods.
"""

from __future__ import annotations

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from fracmodel.certify.stacks import Claims, DefiniteProof, is_ordinary, judge_lone, stack_of
from fracmodel.certify.state import SolveState
from fracmodel.exact import batched
from fracmodel.linalg.arrays import Array, dot, times
from fracmodel.linalg.ball import Ball, least_in_ball
from fracmodel.model.context import Context
from fracmodel.model.errors import Declined
from fracmodel.model.program import Program
from fracmodel.model.program_stack import ProgramStack
from fracmodel.model.quadratic import Constraint
from fracmodel.model.result import Outcome
from fracmodel.model.tolerances import DEFAULT_TOL

NAME = "diagonalization"


class _Found(NamedTuple):
    """A point with its multipliers, and the cost and the residual after each step."""

    stack: ProgramStack
    claims: Claims
    steps: list[tuple[float, float]]


def supports(program: Program, context: Context) -> str | None:
    """The reason why the short path is not tried, if there is one."""
    options = context.options
    is_stepwise = options.max_iters or options.callback is not None
    if is_stepwise or options.preconditioner is not None or context.exhausted:
        return "the short path cannot stop between its steps, and takes no preconditioner."
    limit = program.constraints[0] if len(program.constraints) == 1 else None
    if isinstance(limit, Constraint) and not limit.equality:
        A = limit.form.matrix
        if A.is_dense and min(A.diagonal().tolist(), default=1.0) <= 0:
            return "the constraint is not an ellipsoid."
    return "it is too large or has another shape." if stack_of(program, context) is None else None


def solve(program: Program, context: Context) -> Outcome | None:
    """The outcome if the checks of a batch pass it, which saves the cost of a `SolveState`."""
    if context.options.backend != "auto" or supports(program, context) is not None:
        return None
    if (found := _found(program, context)) is None:
        return None
    tol = context.options.tol or DEFAULT_TOL
    if (outcome := judge_lone(program, found.stack, found.claims, tol, NAME)) is not None:
        _log(program, context, found, outcome.value, outcome.bound)
    return outcome


def run(state: SolveState) -> None:
    """Offer a proved optimum, or raise `Declined`."""
    program, context = state.program, state.context
    if (found := _found(program, context)) is None:
        raise Declined
    stack, (x, multiplier, nu), steps = found
    cost, bottom = steps[-1][0], program.denominator(x)
    margin = state.tol / 2 * abs(cost)
    proof = DefiniteProof(cost - margin, multiplier + margin * nu, nu, x)
    bound = proof.checked(program, context)
    if bound is None or bound.multipliers is None or not bottom > 0:
        raise Declined
    duals = bound.multipliers / bottom
    if stack.limit is not None:
        duals[stack.limit_row] = multiplier / bottom
    state.update_incumbent(x, duals)
    state.update_bound(proof)
    if not state.converged:
        raise Declined
    _log(program, context, found, *state.progress(-math.inf))


def _log(program: Program, context: Context, found: _Found, value: float, bound: float) -> None:
    context.say("check", "the denominator is never negative")
    context.say("route", f"{NAME}, by the short path, on {program.size} variables")
    for cost, residual in found.steps[:-1]:
        context.record(program.value_of(cost), program.value_of(-math.inf), residual)
    context.record(value, bound, found.steps[-1][1])


def _found(program: Program, context: Context) -> _Found | None:
    """The unchecked answer, computed once in a solve."""

    def search() -> _Found | None:
        stack = stack_of(program, context)
        assert stack is not None
        try:
            with np.errstate(all="ignore"):
                iterates = stack.limit is not None and _has_slopes(stack)
                return _in_ellipsoid(stack, context) if iterates else _by_eigenvector(stack)
        except ArithmeticError:
            return None

    return context.memo.cached(("short path", program, context.options.tol or 0.0), search)


def _by_eigenvector(stack: ProgramStack) -> _Found | None:
    """With no limit or no linear terms there is no iteration, and the batch's kernel serves."""
    x, multiplier, nu = (part[0] for part in batched.propose(stack.stacked(), 0.0))
    z = np.append(x, 1.0)
    if stack.limit is None and not is_ordinary(stack, z):
        return None
    top, bottom = (dot(z, times(M, z)) for M in (stack.numerator, stack.denominator))
    claims = Claims(x, float(multiplier), float(nu))
    return _Found(stack, claims, [(stack.sign * top / bottom, 0.0)])


def _has_slopes(stack: ProgramStack) -> bool:
    return any(map(np.count_nonzero, (stack.forms[:, -1, :-1], stack.equalities[:, -1])))


def _in_ellipsoid(stack: ProgramStack, context: Context) -> _Found | None:
    if not (stack.surface or stack.denominator[-1, -1]) and stack.ignores_scale():
        return None  # the optimum is not one point
    forms = [-stack.numerator if stack.maximize else stack.numerator, *stack.forms[1:]]
    if (T := batched.null_space(stack.stacked())[0] if stack.equalities.size else None) is not None:
        forms = [times(T.T, times(M, T)) for M in forms]
    sign = math.copysign(1.0, forms[2][0, 0]) if stack.surface else 1.0
    if len(forms[2]) < 3 or (U := _factor(forms[2] if sign > 0 else -forms[2])) is None:
        return None
    W = lapack.dtrtri(U)[0]
    N, D = (blas.dtrmm(1.0, W, blas.dtrmm(1.0, W, M.T, side=1), trans_a=1) for M in forms[:2])
    ball = Ball(N[::-1, ::-1], D[::-1, ::-1], stack.surface)  # which has the constant first
    if (nu := _denominator_multiplier(ball, abs(float(D[-1, -1])))) is None:
        return None
    tol, steps, key = context.options.tol or DEFAULT_TOL, [], "sphere" if stack.surface else "ball"
    last = context.cache.hints.get(key) if context.options.warm_start else None
    if last is not None and last.z.size == len(N):
        points = ball.dinkelbach(last.z, last.multiplier)
    else:
        start = np.zeros(len(N))
        start[:2] = 1.0, stack.surface
        points = ball.dinkelbach(start)
    radius_sq = float(U[-1, -1]) ** 2
    for step in islice(points, batched.MOST_STEPS):
        steps.append((step.value, step.residual * radius_sq))
        if not step.is_stationary:
            continue
        margin = tol / 4 * abs(step.value)
        if ball.is_definite(1.0, margin - step.value, step.multiplier + margin * nu):
            context.cache.hints[key] = step
            z = blas.dtrsv(U, step.z[::-1])
            z = z if T is None else times(T, z)
            return _Found(stack, Claims(z[:-1] / z[-1], sign * step.multiplier, sign * nu), steps)
        if len(steps) > 1 and not step.value < steps[-2][0] - margin:
            break
    return None


def _factor(Q: Array) -> Array | None:
    """The triangular U with Q = U' diag(1, ..., 1, -1) U, if Q is that of an ellipsoid."""
    U = np.zeros(Q.shape, order="F")
    U[:-1, :-1], failed = lapack.dpotrf(Q[:-1, :-1])
    if failed:
        return None
    offset = U[:-1, -1] = blas.dtrsv(U[:-1, :-1], Q[-1, :-1], trans=1)
    if not (radius_sq := dot(offset, offset) - Q[-1, -1]) > 0:
        return None
    U[-1, -1] = math.sqrt(radius_sq)
    return U


def _denominator_multiplier(ball: Ball, at_centre: float) -> float | None:
    """A nu for which q2 + nu (|u|^2 - 1) is never negative, if q2 is positive on the set."""
    for share in batched.GUESSES:
        if ball.is_definite(0.0, 1.0, nu := share * at_centre):
            return nu
    z, multiplier = least_in_ball(D := ball.sum(0.0, 1.0, 0.0), ball.surface)
    least = dot(z, times(D, z))
    return multiplier + least / 2 if least > 0 else None
