"""Check a whole stack of answers at once, and pass only those that are clearly optimal.

Each rule is that of `points`, `s_lemma` or `judge`, with the same tolerance and no excuse: there is
no floor for values near zero, and a proof must hold with its allowance for rounding taken away
rather than added. A member that does not pass gets no status here.

The same code takes a lone member, whose arrays lack the first axis and whose numbers are scalars.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fracmodel.certify.certificate import ReplayedCertificate
from fracmodel.certify.proof import Bound, Proof
from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import EPS, ROUNDING, Array
from fracmodel.linalg.definite import MAX_CONDITION, Factor, factorise_dense
from fracmodel.linalg.stacks import congruence, diagonal, times
from fracmodel.model.context import Context
from fracmodel.model.program import Program
from fracmodel.model.program_stack import ProgramStack
from fracmodel.model.result import Outcome
from fracmodel.model.tolerances import (
    CANCELLED,
    LARGE_RESIDUAL,
    MAX_VIOLATION,
    PESSIMISM,
    SLACK,
    SPARE,
    SQUARED_CONDITION,
)


class Claims(NamedTuple):
    """For each member: a point, the limit's multiplier there, and a nu with q2 + nu q3 >= 0."""

    x: Array
    multiplier: Any
    nu: Any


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
        claims = Claims(self.anchor, np.float64(self.multiplier), np.float64(self.nu))
        with np.errstate(all="ignore"):
            holds, multipliers, lagrangian = _prove(stack, np.float64(self.level), claims)
        return Bound(self.level, multipliers, condition=lagrangian.condition()) if holds else None


def stack_of(program: Program, context: Context) -> ProgramStack | None:
    """The program as a lone member, computed once in a solve."""
    return context.memo.cached(("stack", program), lambda: ProgramStack.lone(program))


class _Lagrangians(NamedTuple):
    sums: Array
    terms: Array

    def condition(self) -> float:
        """That of a lone member's Hessian, beside the size of its terms."""
        sizes = self.terms[0].diagonal()[:-1]
        factor = factorise_dense(self.sums[0, :-1, :-1].copy(), np.zeros(sizes.size))
        return factor.condition(sizes) if isinstance(factor, Factor) and sizes.all() else math.inf


class Verdicts(NamedTuple):
    """Which members are `optimal`; for those, the cost, and what is proved by which `claims`."""

    optimal: Array
    cost: Array
    level: Array
    claims: Claims


def judge_stack(stack: ProgramStack, claims: Claims, tol: float, abs_tol: float = 0.0) -> Verdicts:
    """Check each point, its rounding, and a bound half of the allowed gap below its cost."""
    return _judge(stack, claims, tol, abs_tol)[0]


@np.errstate(all="ignore")
def judge_objectives(
    stack: ProgramStack, claims: Claims, tol: float, abs_tol: float
) -> tuple[Array, Array, Array, Array, Claims]:
    """As `judge_stack`, with the user's value and bound in place of the cost."""
    if (function := stack.function) is None:
        optimal, cost, level, claims = judge_stack(stack, claims, tol, abs_tol)
        return optimal, stack.sign * cost, stack.sign * level, level, claims
    z = np.column_stack([claims.x, np.ones(len(stack))])
    top, bottom = (np.vecdot(times(M, z), z) for M in (stack.numerator, stack.denominator))
    value = function.value(ratio := top / bottom)
    allowed = np.maximum(tol * abs(value), abs_tol)
    inner: Any = np.minimum(allowed / (function.rate(ratio) * ratio), tol)
    optimal, cost, level, claims = judge_stack(stack, claims, inner, 0.0)
    value, bound = function.value(stack.sign * cost), function.value(stack.sign * level)
    # A least ratio that is proved positive keeps the whole set inside the function's domain.
    optimal &= (ratio > 0) & (stack.sign * level > 0) & (abs(value - bound) <= allowed)
    return optimal, value, bound, level, claims


def judge_lone(
    program: Program, stack: ProgramStack, claims: Claims, tol: float, backend: str
) -> Outcome | None:
    """The outcome of the program whose lone member this is, if that is clearly optimal."""
    (optimal, cost, level, proved), multipliers, bottom, lagrangian = _judge(stack, claims, tol)
    # Multiplying out factors or eliminating rows may have lost a weak axis.
    is_product = stack.is_factored or stack.equalities.size
    if not optimal or (is_product and lagrangian.condition() >= MAX_CONDITION):
        return None
    proof = DefiniteProof(float(level), float(proved.multiplier), float(proved.nu), claims.x)
    bound, duals = program.value_of(proof.level), multipliers / bottom
    if stack.limit is not None:
        duals[stack.limit_row] = claims.multiplier / bottom
    certificate = ReplayedCertificate(bound, multipliers, program, proof, 0)
    value = program.value_of(float(cost))
    return Outcome("optimal", value, bound, backend, claims.x, duals, certificate=certificate)


@np.errstate(all="ignore")
def _judge(
    stack: ProgramStack, claims: Claims, tol: float, abs_tol: float = 0.0
) -> tuple[Verdicts, Array, Array, _Lagrangians]:
    """The verdicts; the rows' multipliers, the denominators and the Lagrangians behind them."""
    z = np.empty((*claims.x.shape[:-1], claims.x.shape[-1] + 1))
    z[..., :-1], z[..., -1] = claims.x, 1.0
    row = z[..., None, :]
    images, sizes = times(stack.forms, row), abs(row)
    top, bottom, excess = np.vecdot(images, row).T
    top_terms, bottom_terms, excess_terms = np.vecdot(times(stack.sizes, sizes), sizes).T
    cost = stack.sign * top / bottom
    abs_error = ROUNDING * (top_terms + abs(cost) * bottom_terms) / bottom
    allowed = np.maximum(tol * abs(cost), abs_tol) if abs_tol else tol * abs(cost)
    optimal = (bottom > SLACK * ROUNDING * bottom_terms) & (abs_error / PESSIMISM < allowed)
    # Lowering the level by d and raising the multiplier by d nu adds d (q2 + nu q3).
    margin = allowed / 2
    claims = Claims(claims.x, claims.multiplier + margin * claims.nu, claims.nu)
    holds, multipliers, lagrangians = _prove(stack, cost - margin, claims, SPARE)
    residuals = stack.equalities[..., 0]
    if stack.equalities.size:
        residuals = abs(times(stack.equalities, z))
        optimal &= (residuals <= MAX_VIOLATION * times(abs(stack.equalities), abs(z))).all(axis=-1)
    if stack.limit is None:
        optimal &= is_ordinary(stack, z)
    else:
        # The terms about the origin may dwarf the ellipsoid, so those about its centre count too.
        pivots, slopes = stack.sizes[..., 2, :, :].diagonal(0, -2, -1), images[..., 2, :-1]
        about_origin = np.vecdot(z * z, pivots)
        about_centre = np.vecdot(slopes, slopes / pivots[..., :-1])
        excess = abs(excess) if stack.surface else excess
        allowed = MAX_VIOLATION * np.fmin(about_origin, about_centre)
        optimal &= excess + ROUNDING * excess_terms <= allowed
        residuals = stack.by_row(residuals, excess * (excess > 0))
    # What the point gains by missing its rows, at the multipliers' prices.
    optimal &= np.vecdot(abs(multipliers), residuals) <= margin * bottom
    if stack.is_factored and (is_close := abs(top) < LARGE_RESIDUAL * top_terms).any():
        optimal &= ~is_close | _is_well_conditioned(stack, cost, claims.multiplier)
    return Verdicts(optimal & holds, cost, cost - margin, claims), multipliers, bottom, lagrangians


def is_ordinary(stack: ProgramStack, z: Array) -> Array:
    """Whether some constant still counts at each point. If not, it may be near a mere limit."""
    R = abs(stack.equalities)
    in_rows = (R[..., -1] > CANCELLED * times(R, abs(z))).any(axis=-1)
    squares = diagonal(stack.denominator) * z**2
    in_ratio = squares[..., -1] > CANCELLED**2 * squares.sum(axis=-1)
    return np.asarray(in_rows | in_ratio | stack.ignores_scale())


def _is_well_conditioned(stack: ProgramStack, cost: Array, multiplier: Array) -> Array:
    """Whether multiplying out a close fit has left its point as many digits as QR would."""
    weights = _weights(stack, cost, multiplier, multiplier)
    H = _weighted_sums(weights, stack.forms)[..., 0, :-1, :-1]
    diagonal(H)[:] *= 1 - 1 / SQUARED_CONDITION
    return stacks.is_definite(H)


def _weights(stack: ProgramStack, level: Array, mu: Array, nu: Array) -> Array:
    """The weights of the forms in q1 - level q2 + mu q3 and in q2 + nu q3, as two rows."""
    zero = 0 * nu
    return np.array([[zero + stack.sign, zero], [-level, zero + 1], [mu, nu]]).T


def _weighted_sums(weights: Array, forms: Array) -> Array:
    *members, count, order, _ = forms.shape
    sums = weights @ forms.reshape(*members, count, order * order)
    return np.asarray(sums.reshape(*members, 2, order, order))


def _prove(
    stack: ProgramStack, level: Any, claims: Claims, spare: float = 1.0
) -> tuple[Array, Array, _Lagrangians]:
    """Which members have no cost below `level`, and the multipliers of all their rows."""
    (x, mu, nu), R = claims, stack.equalities
    weights = _weights(stack, level, mu, nu)
    sums, terms = _weighted_sums(weights, stack.forms), _weighted_sums(abs(weights), stack.sizes)
    multipliers = R[..., 0]
    if R.size:
        # For any S, E = SR is zero at feasible points, and the sums keep their values there. With
        # S a right inverse of R, they become definite if they are so where the equalities hold.
        S, lagrangian = _right_inverse(stack), sums[..., 0, :, :]
        multipliers = -2 * times(S.mT, times(lagrangian[..., :-1], x) + lagrangian[..., -1])
        identity = np.eye(R.shape[-1])
        E, sizes = (S @ R)[..., None, :, :], (identity + abs(S) @ abs(R))[..., None, :, :]
        sums = congruence(sums, identity - E) + congruence(diagonal(terms)[..., None] * identity, E)
        terms = 2 * congruence(terms, sizes)
    if stack.limit is not None:
        multipliers = stack.by_row(multipliers, mu)
    first, second = _is_clearly_semidefinite(sums, terms, spare).T
    holds = first & second if stack.surface else first & second & (mu >= 0) & (nu >= 0)
    return holds, multipliers, _Lagrangians(sums, terms)


def _right_inverse(stack: ProgramStack) -> Array:
    units = stack.units()[..., None]
    columns, inverse = stack.equalities[..., :-1].mT * units, np.zeros(stack.equalities.mT.shape)
    if columns.shape[-1] == 1:  # LAPACK's call for each member would cost more than its proof
        inverse[..., :-1, :] = units * columns / (columns * columns).sum(axis=-2, keepdims=True)
    else:
        axes, triangle = np.linalg.qr(columns)
        inverse[..., :-1, :] = units * stacks.solve(triangle, axes.mT).mT
    return inverse


def _is_clearly_semidefinite(sums: Array, terms: Array, spare: float) -> Array:
    """Whether each sum is definite beyond the rounding of its terms, bar rows that have none.

    With r = sqrt(diag(terms)), Gershgorin's theorem bounds an error of e * terms by the diagonal
    e * r * (terms @ (1 / r)). The factorisation's own error grows with the root of the order.
    """
    order, root = sums.shape[-1], np.sqrt(terms.diagonal(0, -2, -1))
    empty = 0.0 if np.count_nonzero(root) == root.size else ~terms.any(axis=-1)
    allowance = root * times(terms, 1 / (root + empty))
    diagonal(sums)[:] += empty - spare * (ROUNDING + 2 * EPS * math.sqrt(order)) * allowance
    return stacks.is_definite(sums)
