"""A short path for one small problem of the shapes that a batch takes.

It skips the standard form, and proves its answer on the program's own matrices. Unless that proof
holds beyond rounding it offers nothing, and leaves the program to the general methods.
"""

from __future__ import annotations

import math
from contextlib import suppress
from itertools import islice

import numpy as np
from scipy.linalg import blas, lapack

from fracmodel.certify.stacks import DefiniteProof, is_ordinary, stack_of
from fracmodel.certify.state import SolveState
from fracmodel.core.context import Context
from fracmodel.core.errors import Declined
from fracmodel.core.program import Program
from fracmodel.core.program_stack import ProgramStack
from fracmodel.core.quadratic import Constraint
from fracmodel.linalg import ball
from fracmodel.linalg.arrays import Array, dot, times
from fracmodel.solvers import batched

# A point with its multipliers, and the value and the residual after each step.
_Found = tuple[Array, float, float, list[tuple[float, float]]]


def supports(program: Program, context: Context) -> str | None:
    """The reason why the short path is not tried, if there is one."""
    options = context.options
    if options.max_iters or options.preconditioner is not None or context.exhausted:
        return "the short path takes no limit on its steps, and no preconditioner."
    limit = program.constraints[0] if program.row_count == 1 else None
    if isinstance(limit, Constraint) and not limit.equality:
        A = limit.form.matrix
        if A.is_dense and A.diagonal().min(initial=1.0) <= 0:
            return "the constraint is not an ellipsoid."
    return (
        "the model is too large or has another shape." if not stack_of(program, context) else None
    )


def run(state: SolveState) -> None:
    """Offer a proved optimum, or raise `Declined`."""
    program, context = state.program, state.context
    stack, found = stack_of(program, context), None
    assert stack is not None
    with np.errstate(all="ignore"), suppress(ArithmeticError):
        iterates = stack.limit is not None and _has_slopes(stack)
        found = _in_ellipsoid(stack, state) if iterates else _by_eigenvector(stack)
    if found is None:
        raise Declined
    x, multiplier, nu, steps = found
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
    context.say("check", "the denominator is never negative")
    context.say("route", f"{state.backend}, by the short path, on {program.size} variables")
    for value, residual in steps[:-1]:
        context.record(program.value_of(value), program.value_of(-math.inf), residual)
    context.record(*state.progress(-math.inf), steps[-1][1])


def _by_eigenvector(stack: ProgramStack) -> _Found | None:
    """With no limit or no linear terms there is no iteration, and the batch's kernel serves."""
    x, multiplier, nu = (part[0] for part in batched.propose(stack, 0.0))
    z = np.append(x, 1.0)
    if stack.limit is None and not is_ordinary(stack, z[None])[0]:
        return None
    top, bottom = (dot(z, times(M[0], z)) for M in (stack.numerator, stack.denominator))
    return x, float(multiplier), float(nu), [(stack.sign * top / bottom, 0.0)]


def _has_slopes(stack: ProgramStack) -> bool:
    edges = (
        M[0, -1, :-1] for M in (stack.numerator, stack.denominator, stack.limit) if M is not None
    )
    return any(map(np.count_nonzero, (*edges, stack.equalities[0, :, -1])))


def _in_ellipsoid(stack: ProgramStack, state: SolveState) -> _Found | None:
    assert stack.limit is not None
    if stack.ignores_scale()[0] and not stack.surface:  # the optimum is not one point
        return None
    forms = [stack.sign * stack.numerator[0], stack.denominator[0], stack.limit[0]]
    if (T := batched.null_space(stack)[0] if stack.equalities.size else None) is not None:
        forms = [times(T.T, times(M, T)) for M in forms]
    sign = math.copysign(1.0, forms[2][0, 0]) if stack.surface else 1.0
    if len(forms[2]) < 3 or (U := _factor(sign * forms[2])) is None:
        return None
    W = lapack.dtrtri(U)[0]
    whitened = (blas.dtrmm(1.0, W, blas.dtrmm(1.0, W, M.T, side=1), trans_a=1) for M in forms[:2])
    N, D = (M[::-1, ::-1].copy("F") for M in whitened)  # `ball` has the constant first
    if (nu := _denominator_multiplier(D, stack.surface)) is None:
        return None
    context, steps, key = state.context, [], "sphere" if stack.surface else "ball"
    start = context.cache.hints.get(key) if context.options.warm_start else None
    if start is None or start.size != len(N):
        start = np.zeros(len(N))
        start[:2] = 1.0, stack.surface
    for step in islice(ball.dinkelbach(N, D, stack.surface, start), batched.MOST_STEPS):
        steps.append((step.value, step.residual * U[-1, -1] ** 2))
        margin = state.tol / 4 * abs(step.value)
        K = N - (step.value - margin) * D
        if step.is_stationary and ball.is_definite(K, step.multiplier + margin * nu):
            context.cache.hints[key] = step.z
            z = blas.dtrsv(U, step.z[::-1])
            z = z if T is None else times(T, z)
            return z[:-1] / z[-1], sign * step.multiplier, sign * nu, steps
        if len(steps) > 1 and not step.value < steps[-2][0] - margin and step.is_stationary:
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


def _denominator_multiplier(D: Array, surface: bool) -> float | None:
    """A nu for which q2 + nu (|u|^2 - 1) is never negative, if q2 is positive on the set."""
    for share in batched.GUESSES:
        if ball.is_definite(D, nu := share * abs(D[0, 0])):
            return float(nu)
    z, multiplier = ball.least_in_ball(D, surface)
    least = dot(z, blas.dsymv(1.0, D, z, lower=1))
    return multiplier + least / 2 if least > 0 else None
