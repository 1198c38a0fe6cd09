"""Check a whole stack of answers at once, and pass only those that are clearly optimal.

Each rule is that of `points`, `s_lemma` or `judge`, with the same tolerance and no excuse: there is
no floor for values near zero, and a proof must hold with its allowance for rounding taken away
rather than added. A member that does not pass gets no status here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracmodel.certify.proof import Bound, Proof
from fracmodel.core.context import Context
from fracmodel.core.program import Program
from fracmodel.core.program_stack import ProgramStack
from fracmodel.core.tolerances import (
    CANCELLED,
    LARGE_RESIDUAL,
    MAX_VIOLATION,
    PESSIMISM,
    SLACK,
    SPARE,
    SQUARED_CONDITION,
)
from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import EPS, ROUNDING, Array
from fracmodel.linalg.definite import Factor, factorise_dense
from fracmodel.linalg.stacks import congruence, diagonal, times


class Claims(NamedTuple):
    """For each member: a point, the limit's multiplier there, and a nu with q2 + nu q3 >= 0."""

    x: Array
    multiplier: Array
    nu: Array


@dataclass(frozen=True, eq=False)
class DefiniteProof(Proof):
    """Where the equalities hold, q1 - level q2 + multiplier q3 and q2 + nu q3 are definite.

    The multipliers of the equalities are those at `anchor`.
    """

    level: float
    multiplier: float
    nu: float
    anchor: Array

    def check(self, program: Program, context: Context) -> Bound | None:
        stack = stack_of(program, context)
        if stack is None or self.anchor.shape != (program.size,):
            return None
        claims = Claims(self.anchor[None], np.array([self.multiplier]), np.array([self.nu]))
        with np.errstate(all="ignore"):
            holds, multipliers, lagrangian = _prove(stack, np.array([self.level]), claims)
        if not holds[0]:
            return None
        return Bound(self.level, multipliers[0], condition=lagrangian.condition())


def stack_of(program: Program, context: Context) -> ProgramStack | None:
    """The program as a stack of one, computed once in a solve."""
    return context.memo.cached(("stack", program), lambda: ProgramStack.of_program(program))


class _Lagrangians(NamedTuple):
    sums: Array
    terms: Array

    def condition(self) -> float:
        """That of the first member's Hessian, beside the size of its terms."""
        sizes = self.terms[0].diagonal()[:-1]
        factor = factorise_dense(self.sums[0, :-1, :-1].copy(), np.zeros(sizes.size))
        return factor.condition(sizes) if isinstance(factor, Factor) and sizes.all() else math.inf


class Verdicts(NamedTuple):
    """Which members are `optimal`; for those, the cost, and what is proved by which `claims`."""

    optimal: Array
    cost: Array
    level: Array
    claims: Claims


def judge_stack(stack: ProgramStack, claims: Claims, tol: float) -> Verdicts:
    """Check each point, its rounding, and a bound half of `tol` below its cost."""
    with np.errstate(all="ignore"):
        z = np.concatenate([claims.x, np.ones((len(stack), 1))], axis=1)
        top, top_terms = _evaluate(stack.numerator, z)
        bottom, bottom_terms = _evaluate(stack.denominator, z)
        cost = stack.sign * top / bottom
        abs_error = ROUNDING * (top_terms + abs(cost) * bottom_terms) / bottom
        sharp = (bottom > SLACK * ROUNDING * bottom_terms) & (
            abs_error / PESSIMISM < tol * abs(cost)
        )
        # Lowering the level by d and raising the multiplier by d nu adds d (q2 + nu q3).
        margin = tol / 2 * abs(cost)
        claims = claims._replace(multiplier=claims.multiplier + margin * claims.nu)
        holds, multipliers, _ = _prove(stack, cost - margin, claims, SPARE)
        feasible, residuals = _rows(stack, z)
        # What the point gains by missing its rows, at the multipliers' prices.
        sharp &= np.vecdot(abs(multipliers), residuals) <= margin * bottom
        if stack.limit is None:
            sharp &= is_ordinary(stack, z)
        if stack.is_factored and (is_close := abs(top) < LARGE_RESIDUAL * top_terms).any():
            sharp &= ~is_close | _is_well_conditioned(stack, cost, claims.multiplier)
    return Verdicts(sharp & holds & feasible, cost, cost - margin, claims)


def _evaluate(M: Array, z: Array) -> tuple[Array, Array]:
    """z'Mz, and the size of its terms."""
    return np.vecdot(z, times(M, z)), np.vecdot(abs(z), times(abs(M), abs(z)))


def _rows(stack: ProgramStack, z: Array) -> tuple[Array, Array]:
    """Which points are feasible, and by how much each misses each row."""
    R, Q = stack.equalities, stack.limit
    residuals = abs(times(R, z))
    feasible = (residuals <= MAX_VIOLATION * times(abs(R), abs(z))).all(axis=1)
    if Q is not None:
        (value, terms), sizes = _evaluate(Q, z), abs(diagonal(Q))
        excess = abs(value) if stack.surface else np.maximum(value, 0.0)
        # The terms about the origin may dwarf the ellipsoid, so those about its centre count too.
        about_centre = (times(Q[:, :-1], z) ** 2 / sizes[:, :-1]).sum(axis=1)
        allowed = MAX_VIOLATION * np.fmin(np.vecdot(z**2, sizes), about_centre)
        feasible &= (abs(value) if stack.surface else value) + ROUNDING * terms <= allowed
        residuals = stack.by_row(residuals, excess)
    return np.asarray(feasible), residuals


def is_ordinary(stack: ProgramStack, z: Array) -> Array:
    """Whether some constant still counts at each point. If not, it may be near a mere limit."""
    R = abs(stack.equalities)
    in_rows = (R[:, :, -1] > CANCELLED * times(R, abs(z))).any(axis=1)
    squares = diagonal(stack.denominator) * z**2
    in_ratio = squares[:, -1] > CANCELLED**2 * squares.sum(axis=1)
    return np.asarray(in_rows | in_ratio | stack.ignores_scale())


def _is_well_conditioned(stack: ProgramStack, cost: Array, multiplier: Array) -> Array:
    """Whether multiplying out a close fit has left its point as many digits as QR would."""
    H = stack.sign * stack.numerator - cost[:, None, None] * stack.denominator
    H = (H if stack.limit is None else H + multiplier[:, None, None] * stack.limit)[:, :-1, :-1]
    diagonal(H)[:] *= 1 - 1 / SQUARED_CONDITION
    return stacks.is_definite(H)


def _prove(
    stack: ProgramStack, level: Array, claims: Claims, spare: float = 1.0
) -> tuple[Array, Array, _Lagrangians]:
    """Which members have no cost below `level`, and the multipliers of all their rows."""
    N, D, Q, R = stack.numerator, stack.denominator, stack.limit, stack.equalities
    (x, mu, nu), level = claims, level[:, None, None]
    sums = np.array([stack.sign * N - level * D, D])
    terms = np.array([abs(N) + abs(level * D), abs(D)])
    holds = np.ones(len(N), bool) if stack.surface else (mu >= 0) & (nu >= 0)
    if Q is not None:
        penalties = np.array([mu, nu])[:, :, None, None] * Q
        sums += penalties
        terms += abs(penalties)
    multipliers = np.zeros((len(N), 0))
    if R.size:
        # For any S, E = SR is zero at feasible points, and the sums keep their values there. With
        # S a right inverse of R, they become definite if they are so where the equalities hold.
        S = _right_inverse(stack)
        slopes = times(sums[0, :, :, :-1], x) + sums[0, :, :, -1]
        multipliers = -2 * times(S.mT, slopes)
        E, identity = S @ R, np.eye(N.shape[1])
        sizes, weights = identity + abs(S) @ abs(R), diagonal(terms)[..., None] * identity
        sums = congruence(sums, identity - E) + congruence(weights, E)
        terms = 2 * congruence(terms, sizes)
    if Q is not None:
        multipliers = stack.by_row(multipliers, mu)
    holds &= _is_clearly_semidefinite(sums, terms, spare).all(axis=0)
    return holds, multipliers, _Lagrangians(sums[0], terms[0])


def _right_inverse(stack: ProgramStack) -> Array:
    units = stack.units()[:, :, None]
    axes, triangle = np.linalg.qr(stack.equalities[:, :, :-1].mT * units)
    inverse = units * stacks.solve(triangle, axes.mT).mT
    return np.pad(inverse, ((0, 0), (0, 1), (0, 0)))


def _is_clearly_semidefinite(sums: Array, terms: Array, spare: float) -> Array:
    """Whether each sum is definite beyond the rounding of its terms, bar rows that have none.

    With r = sqrt(diag(terms)), Gershgorin's theorem bounds an error of e * terms by the diagonal
    e * r * (terms @ (1 / r)). The factorisation's own error grows with the root of the order.
    """
    order, root = sums.shape[-1], np.sqrt(diagonal(terms))
    empty = ~terms.any(axis=-1)
    allowance = root * times(terms, 1 / (root + empty))
    diagonal(sums)[:] += empty - spare * (ROUNDING + 2 * EPS * math.sqrt(order)) * allowance
    return stacks.is_definite(sums.reshape(-1, order, order)).reshape(sums.shape[:-2])
