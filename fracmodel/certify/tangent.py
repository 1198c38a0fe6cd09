"""Bounds on a `Polyhedral` program from tangents, which lie below convex functions.

Let T, D and R_i be tangents of the numerator, the denominator and the rows. If y >= 0 and
T - s D + sum(y_i R_i) is never negative, then numerator >= s * denominator on the feasible set,
provided that s <= 0 or the denominator is affine. A tangent of max(k, 0) is c k, for c in [0, 1].
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.certify.points import row_values
from fracmodel.certify.proof import Bound, Proof, needs_a_sign
from fracmodel.linalg.arrays import Array, dot, scatter, times
from fracmodel.model.context import Context
from fracmodel.model.program import Program
from fracmodel.model.rows import Rows
from fracmodel.model.tolerances import AGREEMENT, NOISE
from fracmodel.presolve.program.base import Premise
from fracmodel.presolve.program.polyhedral import BOTTOM, Polyhedral, polyhedral
from fracmodel.presolve.program.units import enclosure


@dataclass(frozen=True, eq=False)
class TangentProof(Proof):
    """The tangents at `anchor`, which is z without its 1, with these `slopes` at the kinks.

    The `multipliers` are in the order of `Polyhedral.places`.
    """

    anchor: Array
    multipliers: Array
    slopes: Array

    def check(self, program: Program, context: Context) -> Bound | None:
        shape, z, slopes = polyhedral(program, context), np.append(self.anchor, 1.0), self.slopes
        if shape is None or self.multipliers.shape != shape.places.shape:
            return None
        lines, walls, limited = shape.lines, shape.walls, len(shape.W)
        if z.shape != (lines.width,) or slopes.shape != shape.W.shape[1:]:
            return None
        key = "polyhedral rows", *shape.B.shape, lines.count, walls
        if not context.cache.cached(key, lambda: _is_faithful(shape, program)):
            return None
        y = self.multipliers[shape.places]
        if not np.concatenate([y[: walls + limited - 2], slopes, 1 - slopes]).min() >= 0:
            return None
        J, sizes = _tangents(shape, z[: program.size])
        top, bottom = J[:2].dot(z) + shape.W[:2].dot(slopes * lines.times(z)[walls:])
        if not (bottom > 0 and (top < 0 or shape.is_bottom_affine)):
            return None
        cost = float(top / bottom)
        weights = np.concatenate([[1.0, -cost], y[walls:]])
        forces = np.concatenate([y[:walls], weights[:limited].dot(shape.W) * slopes])
        line = times(J.T, weights) + lines.combined(forces)
        terms = times(sizes.T, abs(weights)) + lines.absolute.combined(forces)
        if not (abs(line[:-1]) <= NOISE * terms[:-1]).all():
            return None
        # Curvature holds the rounding in a slope near z. Without that, only the set does.
        is_curved = shape.condition * AGREEMENT < 1
        rounding = NOISE * dot(terms, abs(z) if is_curved else _farthest(shape, program, z))
        error = (rounding + max(-line[-1], 0.0)) / bottom
        if not (line[-1] >= -rounding and error <= AGREEMENT * abs(cost)):
            return None
        return Bound(
            cost - error,
            self.multipliers[: program.row_count],
            conditional=Premise.NONE if BOTTOM in shape.curved else needs_a_sign(program, cost),
            condition=shape.condition if is_curved and shape.curved else None,
        )


def _is_faithful(shape: Polyhedral, program: Program) -> bool:
    """Whether its rows equal the program's at a probe, where those that it added must hold."""
    x, conic, walls = scatter(program.size + 1)[1:], program.conic, shape.walls
    z, (J, sizes) = shape.point(x), _tangents(shape, x)
    lines, line_terms = shape.lines.times(z), shape.lines.absolute.times(abs(z))
    rows, row_terms = times(J, z), times(sizes, abs(z))
    rows[: len(shape.W)] += shape.W.dot(np.maximum(lines[walls:], 0.0))
    row_terms[: len(shape.W)] += shape.W.dot(line_terms[walls:])
    ours, terms = np.empty((2, shape.places.size))
    ours[shape.places] = np.append(lines[:walls], rows[2:])
    terms[shape.places] = np.append(line_terms[:walls], row_terms[2:])
    functions = map(conic.piecewise, conic.constraints) if conic else ()
    theirs = np.concatenate([row_values(program, x), *(f(x) for f in functions if f)])
    ours[: theirs.size] = abs(ours[: theirs.size] - theirs)
    return bool((ours <= AGREEMENT * terms).all())


def _tangents(shape: Polyhedral, x: Array) -> tuple[Array, Array]:
    """B with the tangents of the curved parts at x, and the size of the terms in each entry."""
    J, sizes, n = shape.B.copy(), abs(shape.B), x.size
    for row, q in shape.curved.items():
        Ax, size = q.matrix.dot(x), q.matrix.absolute.dot(abs(x))
        if row != BOTTOM:
            J[row, :n] += 2 * Ax
            J[row, -1] -= dot(Ax, x)
            sizes[row, :n] += 2 * size
            sizes[row, -1] += dot(size, abs(x))
            continue
        # By the Cauchy-Schwarz inequality, sqrt(q) is above q's polar form at x over sqrt(q(x)).
        J[row, :n], J[row, -1] = Ax + q.f / 2, dot(q.f, x) / 2 + q.c
        sizes[row, :n], sizes[row, -1] = size + abs(q.f) / 2, dot(abs(q.f), abs(x)) / 2 + abs(q.c)
        square = dot(J[row, :n], x) + J[row, -1]
        root = math.sqrt(square) if square > 0 else math.nan
        J[row] /= root
        sizes[row] /= root
    return J, sizes


def _farthest(shape: Polyhedral, program: Program, z: Array) -> Array:
    """The largest size of each squared variable on the feasible set, and that of the rest at z."""
    is_squared, reach = sum(q.matrix.diagonal() for q in shape.curved.values()) > 0, abs(z)
    farthest = abs(np.array(enclosure(Rows(program)))).max(axis=0)
    np.copyto(reach[: program.size], farthest, where=is_squared)
    return np.asarray(reach)
