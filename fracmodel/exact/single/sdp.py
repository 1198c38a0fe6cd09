"""Semidefinite relaxations of a single-constraint problem.

Replace zz' by a semidefinite matrix Z. `run` solves one relaxation of the whole ratio, and
`run_newton` one for each Newton step, as the paper does. With one constraint the relaxation is
exact, and a Sturm-Zhang decomposition of Z holds an optimal z.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from fracmodel.conic import interface as conic
from fracmodel.exact.single.proposal import solve_whole
from fracmodel.exact.single.search import PrimalDual
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import ConeProgram, Nonnegative, Semidefinite, Zero, pack, unpack
from fracmodel.linalg.eigen import eigh
from fracmodel.linalg.pencil import Optimum, Pencil
from fracmodel.linalg.polish import polish
from fracmodel.linalg.rank_one import equalise, factor
from fracmodel.model.errors import SolverError

# The polish supplies the remaining digits far more cheaply than a first-order solver would.
_FIRST_ORDER_ACCURACY, _ACCURACY = 1e-4, 1e-8
# Newton's steps stop when they gain less than the solver's error would explain.
_NEWTON_GAIN = 1e-5
# Directions that the matrices hardly depend on are stretched by at most the root of this.
_WHITENING_FLOOR = 1e-10
# A pivot this small, beside the largest entry, may be rounding.
_SINGULAR = 1e-13
_MOST_STEPS = 60

_Method = Callable[[Pencil, Array | None, PrimalDual], Array | None]


def run(search: PrimalDual) -> None:
    """Minimise N.Z subject to D.Z = 1 and the constraint, once."""
    _run(search, _whole_ratio)


def run_newton(search: PrimalDual) -> None:
    """Minimise (N - alpha D).Z subject to the constraint, for each alpha of Newton's iteration."""
    _run(search, _newton_steps)


def _run(search: PrimalDual, method: _Method) -> None:
    def regular(pencil: Pencil, _: Array | None) -> Optimum:
        region = search.region
        basis = _by_denominator(pencil, region.nu)
        # That basis is triangular, so Z's corner still stands for t^2.
        bounded = basis is not None and region.definite and region.ellipsoid is not None
        corner = np.diag(np.eye(len(pencil.numerator))[-1]) if bounded else None
        basis = _by_all_three(pencil) if basis is None else basis
        z = method(pencil.restricted(basis), corner, search)
        if z is None:
            return Optimum(math.inf, 0.0, basis[:, -1])
        cut_short = method is _newton_steps and search.context.exhausted
        return polish(pencil, basis @ z, rounds=0 if cut_short else None)

    solve_whole(search, regular)
    if not (search.context.history and search.context.exhausted):  # the polish is a step
        search.step(abs(search.value - search.bound.value) if search.pole is None else 0.0)


def _whole_ratio(pencil: Pencil, _: Array | None, search: PrimalDual) -> Array | None:
    return _Relaxation(pencil, pencil.denominator, search).solve(pencil.numerator)


def _newton_steps(pencil: Pencil, corner: Array | None, search: PrimalDual) -> Array | None:
    """The paper fixes Z's corner at 1. An unbounded set needs Z's trace fixed instead."""
    normal = np.eye(len(pencil.numerator)) if corner is None else corner
    relaxation = _Relaxation(pencil, normal, search)
    best, value = None, math.inf
    objective = -pencil.denominator if search.best is None else None
    alpha = search.value
    for _ in range(_MOST_STEPS):
        if objective is None:
            objective = pencil.numerator - alpha * pencil.denominator
        if (z := relaxation.solve(objective)) is None:
            break
        z, reached, objective = z / math.sqrt(z @ normal @ z or 1.0), pencil.ratio(z), None
        if best is None or reached < value:
            best, value = z, reached
        if not math.isfinite(value):
            objective = -pencil.denominator
            continue
        F = z @ (pencil.numerator - min(alpha, value + abs(value)) * pencil.denominator) @ z
        search.step(abs(float(F)), value)
        if alpha - value <= _NEWTON_GAIN * abs(value) or search.context.exhausted:
            break
        alpha = value
    return best


class _Relaxation:
    """Minimise C.Z subject to normal.Z = 1 and the pencil's sides, for one C after another."""

    def __init__(self, pencil: Pencil, normal: Array, search: PrimalDual) -> None:
        self.normal, self.context = normal, search.context
        self.order, self.has_point = len(normal), search.best is not None
        self.sides = [_unit(Q) for Q in pencil.sides if Q.any()]
        is_equality = len(self.sides) == 2 and np.array_equal(self.sides[0], -self.sides[1])
        rows = [-pack(Q) for Q in (self.sides[:1] if is_equality else self.sides)]
        size = self.order * (self.order + 1) // 2
        self.G = sp.vstack([sp.csr_array(np.reshape(rows, (-1, size))), sp.eye_array(size)], "csr")
        self.cones = (Zero if is_equality else Nonnegative)(len(rows)), Semidefinite(1, size)

    def solve(self, C: Array) -> Array | None:
        """A rank-one solution, or None if time ran out first."""
        solver = conic.solver_for(self.order, self.context)
        form = ConeProgram(self.G, self.cones, pack(_unit(C)), pack(_unit(self.normal)))
        accuracy = _FIRST_ORDER_ACCURACY if solver == "SCS" else _ACCURACY
        found = conic.solve_cones(form, self.context, accuracy)
        status = found if isinstance(found, str) else "solved by zero"
        if not isinstance(found, str) and (V := factor(unpack(found.w))).size:
            # Every column is optimal, and the weightiest owes least to the solver's error.
            W = self._feasible_columns(V)
            return np.asarray(W[:, np.argmax(np.sum(W * (self.normal @ W), axis=0))])
        # With no point yet, the denominator may be zero throughout, which the route reports.
        if self.context.seconds_left and (self.has_point or status != "infeasible"):
            raise SolverError(
                f"the conic solver {solver} called a relaxation that has a solution {status!r}. "
                'Try another `solver`, or backend="subspace".'
            )
        return None

    def _feasible_columns(self, V: Array) -> Array:
        """Share out the constraint, or for two sides a blend that is zero between them."""
        if not self.sides:
            return V
        slack = [max(-float(np.sum(V * (Q @ V))), 0.0) for Q in self.sides]
        if len(slack) == 1 or max(slack) <= _FIRST_ORDER_ACCURACY * np.sum(V * V):
            return equalise(V, self.sides[0])
        return equalise(V, slack[1] * self.sides[0] - slack[0] * self.sides[1])


def _unit(M: Array) -> Array:
    return np.asarray(M / (np.linalg.norm(M) or 1.0))


def _by_denominator(pencil: Pencil, nu: float) -> Array | None:
    """Coordinates in which q2 + nu q3 is the squared length. SCS converges far faster in these."""
    R, failed = lapack.dpotrf(B := pencil.denominator + pencil.penalty(nu))
    if failed or R.diagonal().min() ** 2 < _SINGULAR * B.diagonal().max():
        return None
    return np.asarray(lapack.dtrtri(R)[0])


def _by_all_three(pencil: Pencil) -> Array:
    """Coordinates in which the matrices, taken without their signs, add up to the identity."""
    total = np.zeros_like(pencil.numerator)
    for M in (pencil.numerator, pencil.denominator, pencil.sides[0]):
        values, vectors = eigh(_unit(M))
        total += (vectors * abs(values)) @ vectors.T
    values, vectors = eigh(total)
    return np.asarray(vectors / np.sqrt(np.maximum(values, _WHITENING_FLOOR * values[-1])))
