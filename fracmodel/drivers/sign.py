"""Show that a function is never negative under several constraints, or find a point where it is."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracmodel.certify.levels import LevelCertificate
from fracmodel.certify.state import CLEARLY, Tally
from fracmodel.core.context import Context
from fracmodel.core.convexity import affine_root
from fracmodel.core.errors import BackendError, SolverError
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic, constant, form
from fracmodel.core.result import Certificate
from fracmodel.core.rows import Rows
from fracmodel.drivers import branch_and_bound as relaxation
from fracmodel.frontends.cvx.cones import Evaluator
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import zero
from fracmodel.reductions.units import enclosure
from fracmodel.solvers.conic import convex

# Each vertex of a simplex costs an evaluation through CVXPY.
_MOST_VERTICES = 1000
# A concave function that should be zero at a vertex may miss by this share of its largest value.
_TOUCHING = 1e-12


@dataclass(frozen=True, eq=False)
class Sign:
    """`proved` from any `premises`, or negative with this `value` at `witness`, or else open."""

    proved: bool = False
    premises: tuple[Certificate, ...] = ()
    witness: Array | None = None
    value: float = math.nan


def sign_of(q: Quadratic, program: Program, context: Context, rooted: bool = False) -> Sign:
    """The sign of a quadratic, perhaps `rooted`, on the feasible set of a balanced program."""
    if affine_root(q, lenient=rooted) is not None:
        return Sign(proved=True)
    lowest = _minimising(q, None, program)
    with suppress(BackendError, SolverError):
        sign = _read(convex.find_sign(lowest, quietly(context)))
        if sign.proved or sign.witness is not None:
            return sign
    with suppress(BackendError, SolverError):
        # Without its conic constraints the set is larger: a proof holds, but a witness may not.
        return _if_feasible(_read(relaxation.find_sign(lowest, quietly(context))), program)
    return Sign()


def sign_of_expression(expression: Any, program: Program, context: Context) -> Sign:
    """The sign of a convex or concave CVXPY expression on the same set."""
    if expression.is_nonneg():
        return Sign(proved=True)
    lowest = _minimising(constant(program.size, 0.0), expression, program)
    with suppress(BackendError, SolverError):
        if expression.is_convex():
            return _read(convex.find_sign(lowest, quietly(context)))
        return _if_feasible(_at_vertices(expression, program, context), program)
    return Sign()


def quietly(context: Context) -> Context:
    """A context for a side problem: silent, uncounted, and on the same clock."""
    left = None if context.options.time_limit is None else context.seconds_left
    options = replace(context.options, verbose=False, max_iters=None, time_limit=left)
    return Context(options, context.cache)


def _minimising(q: Quadratic, expression: Any, program: Program) -> Program:
    conic = program.conic
    if conic is not None:
        needed = expression is not None or conic.constraints
        conic = replace(conic, numerator=expression, denominator=None) if needed else None
    return Program(q, constant(program.size, 1.0), program.constraints, conic=conic)


def _read(tally: Tally) -> Sign:
    best = tally.best
    if best is not None and best.cost < -CLEARLY * best.abs_error:
        return Sign(witness=best.x, value=best.cost)
    if tally.converged:
        return Sign(True, (LevelCertificate.of(tally.reading, tally.cases),))
    return Sign()


def _if_feasible(sign: Sign, program: Program) -> Sign:
    if sign.witness is None:
        return sign
    conic = program.conic
    holds = conic is None or Evaluator(conic).admits(sign.witness)
    return sign if holds and Rows(program).hold(sign.witness) else Sign()


def _at_vertices(expression: Any, program: Program, context: Context) -> Sign:
    """A concave function is least at a vertex of a simplex around the set, if there is one."""
    assert program.conic is not None
    n, lower = program.size, enclosure(Rows(program))[0]
    if n > _MOST_VERTICES or not np.isfinite(lower).all():
        return Sign()
    # The longest way from the corner, with the variables in their balanced units.
    distance = _minimising(form(zero(n), -np.ones(n), lower.sum()), None, program)
    farthest = convex.solve(distance, quietly(context))
    if farthest.certificate is None or not math.isfinite(farthest.bound):
        return Sign()
    vertices = np.vstack([lower, lower - farthest.bound * np.eye(n)])
    evaluator, rows = Evaluator(program.conic), Rows(program)
    values = np.array([evaluator.value(expression, vertex) for vertex in vertices])
    if np.isfinite(values).all() and values.min() >= -_TOUCHING * values.max():
        return Sign(True, (farthest.certificate,))
    inside = [lower, *(lower - farthest.value * np.eye(n))]
    for x in filter(rows.hold, inside):
        if (value := evaluator.value(expression, x)) < 0:
            return Sign(witness=x, value=value)
    return Sign()
