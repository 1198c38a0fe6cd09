"""Bounds over a polyhedron from the tangent of a convex function, which lies below it.

The function is the cost, if that is a convex quadratic. For the cost -gain / sqrt(risk) it is
s sqrt(risk) - gain, which is never negative just when -s is a bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.certify.proof import Bound, Proof
from fracmodel.core.context import Context
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Quadratic, is_constant
from fracmodel.core.rows import Rows
from fracmodel.core.tolerances import AGREEMENT, NOISE
from fracmodel.linalg.arrays import ROUNDING, Array, dot, times, to_dense
from fracmodel.linalg.definite import Factor
from fracmodel.reductions.units import enclosure

# The rows are written out, in at most 80 MB.
_MOST_ENTRIES = 1e7
# Beyond this order, a sparse matrix is better left to a sparse solver.
_SPARSE_ORDER = 200


@dataclass(frozen=True, eq=False)
class Polyhedral:
    """Minimise `risk`, or else `-gain / sqrt(risk)`, over the rows `G @ x + h`."""

    risk: Quadratic
    gain: Quadratic | None
    G: Array
    h: Array
    condition: float


def polyhedral(program: Program, context: Context) -> Polyhedral | None:
    """The program in that form, if it has it, its risk is convex, and dense algebra suits it."""
    return context.memo.cached(("polyhedral", program), lambda: _polyhedral(program, context))


def _polyhedral(program: Program, context: Context) -> Polyhedral | None:
    top, bottom, n = program.numerator, program.denominator, program.size
    if program.features or program.root_numerator or not n * program.row_count < _MOST_ENTRIES:
        return None
    if not all(q.matrix.is_zero for q in program.forms[2:]):
        return None
    weight = -program.scale if program.maximize else program.scale
    if program.root_denominator and top.matrix.is_zero:
        risk, gain = bottom, top * -weight
    elif is_constant(bottom) and bottom.c > 0:
        factor = program.cost_at(1.0, bottom.c)
        risk, gain = top if factor == 1 else top * factor, None
    else:
        return None
    A = risk.matrix
    if A.is_zero or A.is_matrix_free or not (A.is_dense or n <= _SPARSE_ORDER):
        return None
    if (condition := _condition(risk, gain is not None, context)) is None:
        return None
    blocks = [
        (to_dense(b.G), b.h) if isinstance(b, LinearRows) else (b.form.f[None], [b.form.c])
        for b in program.constraints
    ]
    none = np.zeros((0, n)), np.zeros(0)
    G, h = (np.concatenate(side) for side in zip(none, *blocks, strict=True))
    return Polyhedral(risk, gain, G, h, condition)


def _condition(q: Quadratic, rooted: bool, context: Context) -> float | None:
    """That of q's matrix in the variables that it squares; None unless q or its root is convex."""
    A, diagonal = q.matrix, q.matrix.diagonal()
    flat, share = diagonal <= 0, ROUNDING * math.sqrt(diagonal.size)
    if flat.any() and (A.toarray()[flat].any() or (rooted and q.f[flat].any())):
        return None
    sizes = np.where(flat, 1.0, diagonal)
    shift = np.where(flat, 1.0, share * diagonal)
    factor = context.cache.cached(("convexity", A), lambda: A.factorise(shift))
    if not isinstance(factor, Factor):
        return None
    if rooted and dot(q.f, factor.solve(q.f)) / 4 > q.c * (1 + share):
        return None
    return factor.condition(sizes)


@dataclass(frozen=True, eq=False)
class TangentProof(Proof):
    """The tangent at `anchor` plus the rows times their `multipliers` has no slope."""

    anchor: Array
    multipliers: Array

    def check(self, program: Program, context: Context) -> Bound | None:
        shape, x, y = polyhedral(program, context), self.anchor, self.multipliers
        if shape is None or shape.G.shape != (y.size, x.size):
            return None
        if (tangent := _tangent(shape, x)) is None or not (y[~program.is_equality] >= 0).all():
            return None
        line, terms, cost, divisor = tangent
        line = line + np.append(times(shape.G.T, y), dot(shape.h, y))
        terms = terms + np.append(times(abs(shape.G).T, abs(y)), dot(abs(shape.h), abs(y)))
        if not (abs(line[:-1]) <= NOISE * terms[:-1]).all() or not line[-1] >= -NOISE * terms[-1]:
            return None
        # Curvature holds the rounding in a slope near x. Without that, only the set does.
        is_curved = shape.condition * AGREEMENT < 1
        reach = abs(x) if is_curved else _farthest(shape, program, x)
        error = NOISE * (dot(terms[:-1], reach) + terms[-1]) / divisor
        if not error <= AGREEMENT * abs(cost):
            return None
        return Bound(cost - error, y, condition=shape.condition if is_curved else None)


def _tangent(shape: Polyhedral, x: Array) -> tuple[Array, Array, float, float] | None:
    """The tangent's coefficients of (x, 1), their terms, and the cost and its divisor at x."""
    q, gain = shape.risk, shape.gain
    Ax, size = q.matrix.dot(x), q.matrix.absolute.dot(abs(x))
    # The polar form of q at x. It gives q(x) at x.
    line = np.append(Ax + q.f / 2, dot(q.f, x) / 2 + q.c)
    terms = np.append(size + abs(q.f) / 2, dot(abs(q.f), abs(x)) / 2 + abs(q.c))
    risk = dot(line[:-1], x) + float(line[-1])
    if gain is None:
        line[-1] -= risk
        return 2 * line, 2 * terms, risk, 1.0
    if not (risk > 0 and (at := gain(x)) > 0):
        return None
    own, root = np.append(gain.f, gain.c), math.sqrt(risk)
    return at / risk * line - own, at / risk * terms + abs(own), -at / root, root


def _farthest(shape: Polyhedral, program: Program, x: Array) -> Array:
    """The largest size of each squared variable on the feasible set, and that of the rest at x."""
    farthest = abs(np.array(enclosure(Rows(program)))).max(axis=0)
    return np.where(shape.risk.matrix.diagonal() > 0, farthest, abs(x))
