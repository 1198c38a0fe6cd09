"""Whether the set of one constraint is empty, has an interior, and is an ellipsoid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth
from scipy.sparse.linalg import cg

from fracmodel.certify.lagrangian import Finding, examine
from fracmodel.linalg.arrays import Array, dot, scatter
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.eigen import eigh
from fracmodel.linalg.symmetric import Dense, combine
from fracmodel.model.context import Context
from fracmodel.model.errors import SolverError
from fracmodel.model.lines import crossing
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.standard_form import Ellipsoid, FeasibleSet, StandardForm
from fracmodel.model.tolerances import STRICTLY_FEASIBLE
from fracmodel.presolve.program.sense import is_constant

# A form's value at its minimum has the square of this error.
_CG_ACCURACY = 1e-12


@dataclass(frozen=True, eq=False)
class Face:
    """Only q3's stationary points are feasible. `point` is one, and may be the `single` one."""

    point: Array
    single: bool


def survey(standard: StandardForm, context: Context) -> FeasibleSet | Face | None:
    """The feasible set: a region with an interior, a face without one, or None if it is empty."""
    q3 = standard.forms[2]
    if is_constant(q3):
        return FeasibleSet(np.zeros(standard.size), ())
    key = "constraint", context.given_limit, q3.matrix
    factor = context.cache.cached(key, lambda: _definite_factor(standard, context))
    context.say("check", f"A3 is {'' if factor else 'not known to be '}positive definite")
    return _any_quadric(standard, context) if factor is None else _ellipsoid(standard, factor)


def _definite_factor(standard: StandardForm, context: Context) -> Factor | None:
    A = standard.forms[2].matrix
    if A.is_matrix_free or A.diagonal().min() <= 0:
        return None
    factor = A.solver(np.zeros(A.order), context)
    sizes = standard.scaling.sizes[2]
    return factor if isinstance(factor, Factor) and factor.is_regular(sizes) else None


def _ellipsoid(standard: StandardForm, factor: Factor) -> FeasibleSet | Face | None:
    q3 = standard.forms[2]
    centre, drop = np.zeros(standard.size), 0.0
    if q3.f.any():
        centre = _stationary(q3, 1.0, -factor.solve(q3.f) / 2, factor)
        drop = -dot(centre, q3.matrix.dot(centre) + q3.f)
    radius_sq, abs_error = drop - q3.c, standard.abs_errors(centre)[2]
    if radius_sq <= abs_error:
        return Face(centre, single=True) if radius_sq >= -abs_error else None
    ellipsoid = Ellipsoid(factor, centre, radius_sq, drop - standard.low)
    if ellipsoid.inner_radius_sq <= 0:
        return FeasibleSet(centre, (centre,), ellipsoid, factor)
    ray = scatter(standard.size) / np.sqrt(standard.scaling.sizes[2])
    point = centre + ray * np.sqrt(radius_sq / dot(ray, q3.matrix.dot(ray)))
    return FeasibleSet(point, (centre, ray), ellipsoid, factor)


def _any_quadric(standard: StandardForm, context: Context) -> FeasibleSet | Face | None:
    """A limit that the origin does not satisfy strictly needs a line on which it is satisfied."""
    origin = point = np.zeros(standard.size)
    seeds = []
    for sign in (1.0, -1.0)[: 1 + standard.two_sided]:
        limit = standard.limit(sign)
        if sign * limit.c < 0:
            continue
        line: Array | None
        if limit.matrix.is_zero:
            line = limit.f / standard.scaling.metric
        elif (finding := examine(standard, (0.0, 0.0, sign), context)).holds:
            return _without_interior(standard, sign, finding, context)
        elif (line := finding.direction) is not None:
            line = _steeper(standard, sign, line)
        if line is None or (met := crossing(limit, origin, line)) is None:
            raise _undecided()
        seeds.append(line)
        point = met if limit.c else point
    return FeasibleSet(point, tuple(seeds))


def _without_interior(
    standard: StandardForm, sign: float, finding: Finding, context: Context
) -> Face | None:
    """A limit that is nowhere strictly satisfied holds at its stationary points, or nowhere."""
    limit = standard.limit(sign)
    if finding.needs_shift:
        raise _undecided()
    if finding.factor is not None and finding.direction is not None:
        point = _stationary(limit, sign, finding.direction, finding.factor)
        return None if finding.positive else Face(point, single=False)
    # A randomised test gives no point. Find one, and test again with half of its excess removed.
    inverse = sp.diags_array(1 / standard.positive(standard.scaling.sizes[2]))
    point = cg(
        combine([(sign, limit.matrix)]).data, -sign * limit.f / 2, rtol=_CG_ACCURACY, M=inverse
    )[0]
    excess = limit(point)
    if abs(excess) <= standard.abs_errors(point, side=sign)[2]:
        return Face(point, single=False)
    eased = replace(
        standard, forms=(*standard.forms[:2], limit - excess / 2), low=standard.low - excess / 2
    )
    if sign * excess > 0 and examine(eased, (0.0, 0.0, sign), context).holds:
        return None
    raise _undecided()


def _undecided() -> SolverError:
    return SolverError(
        "could neither find a feasible point nor show that there is none: the constraint is too "
        "ill-conditioned. Change to better conditioned variables, or centre them near the set."
    )


def _stationary(q: Quadratic, sign: float, x: Array, factor: Factor) -> Array:
    """Refine a stationary point of q, given the factor of a matrix near `sign` times q's."""
    return x - sign * factor.solve(q.matrix.dot(x) + q.f / 2)


def _steeper(standard: StandardForm, sign: float, line: Array) -> Array:
    """A failed factorisation's line may barely enter the set. One of its neighbours does better."""
    q, scaling = standard.limit(sign), standard.scaling
    root = np.sqrt(scaling.metric)
    span = np.column_stack([line * root, q.matrix.dot(line) / root, q.f / root])
    span = span[:, span.any(axis=0)]
    V = orth(span / abs(span).max(axis=0)) * (scaling.length / root)[:, None]
    images = np.column_stack([q.matrix.dot(v) for v in V.T])
    values, vectors = eigh(sign * Dense(V.T @ images).bordered(q.f @ V, q.c).toarray())
    clear = values[0] < -STRICTLY_FEASIBLE * abs(values).max() and vectors[:-1, 0].any()
    return V @ vectors[:-1, 0] if clear else line
