"""Whether a task's feasible set is empty, flat or solid, and whether it is an ellipsoid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from fracmodel.core.context import Context
from fracmodel.core.errors import SolverError
from fracmodel.core.matrices import Array, apply, combine, dot, is_matrix_free, scatter
from fracmodel.core.quadratic import Quadratic
from fracmodel.numerics.basis import Basis
from fracmodel.numerics.cone import eigh
from fracmodel.numerics.definite import Factor, factorise
from fracmodel.numerics.lines import crossing
from fracmodel.numerics.task import Ellipsoid, Region, Task
from fracmodel.proof.nonnegative import Finding, examine
from fracmodel.reductions.sense import is_constant

# A direction is inside a limit beyond doubt at this share of the form's size.
_CLEARLY_INSIDE = 1e-10
# A form's value at its minimum has the square of this error.
_CG_ACCURACY = 1e-12


@dataclass(frozen=True, eq=False)
class Face:
    """Only q3's stationary points are feasible. `point` is one, and may be the `single` one."""

    point: Array
    single: bool


def survey(task: Task, context: Context) -> Region | Face | None:
    """The feasible set: a region with an interior, a face without one, or None if it is empty."""
    q3 = task.forms[2]
    if is_constant(q3):
        return Region(np.zeros(task.size), ())
    factor = context.memory.cached(("constraint", q3.A), lambda: _definite_factor(task))
    context.say("check", f"A3 is {'' if factor else 'not known to be '}positive definite")
    return _any_quadric(task, context) if factor is None else _ellipsoid(task, factor)


def _definite_factor(task: Task) -> Factor | None:
    A = task.forms[2].A
    if is_matrix_free(A) or A.diagonal().min() <= 0:
        return None
    factor = factorise(A)
    sizes = task.scaling.sizes[2]
    return factor if isinstance(factor, Factor) and factor.is_regular(sizes) else None


def _ellipsoid(task: Task, factor: Factor) -> Region | Face | None:
    q3 = task.forms[2]
    centre, drop = np.zeros(task.size), 0.0
    if q3.f.any():
        centre = _stationary(q3, 1.0, -factor.solve(q3.f) / 2, factor)
        drop = -dot(centre, apply(q3.A, centre) + q3.f)
    depth, noise = drop - q3.c, task.noises(centre)[2]
    if depth <= noise:
        return Face(centre, single=True) if depth >= -noise else None
    ellipsoid = Ellipsoid(factor, centre, depth, drop - task.low)
    if ellipsoid.hollow <= 0:
        return Region(centre, (centre,), ellipsoid, factor)
    ray = scatter(task.size) / np.sqrt(task.scaling.sizes[2])
    point = centre + ray * np.sqrt(depth / dot(ray, apply(q3.A, ray)))
    return Region(point, (centre, ray), ellipsoid, factor)


def _any_quadric(task: Task, context: Context) -> Region | Face | None:
    """A limit that the origin does not satisfy strictly needs a line on which it is satisfied."""
    origin = point = np.zeros(task.size)
    seeds = []
    for sign in (1.0, -1.0)[: 1 + task.two_sided]:
        limit = task.limit(sign)
        if sign * limit.c < 0:
            continue
        finding = examine(task, (0.0, 0.0, sign), context)
        if finding.holds:
            return _without_interior(task, sign, finding, context)
        line = None if finding.direction is None else _steeper(task, sign, finding.direction)
        if line is None or (met := crossing(limit, origin, line)) is None:
            raise _undecided()
        seeds.append(line)
        point = met if limit.c else point
    return Region(point, tuple(seeds))


def _without_interior(task: Task, sign: float, finding: Finding, context: Context) -> Face | None:
    """A limit that is nowhere strictly satisfied holds at its stationary points, or nowhere."""
    limit = task.limit(sign)
    if finding.strained:
        raise _undecided()
    if finding.factor is not None and finding.direction is not None:
        point = _stationary(limit, sign, finding.direction, finding.factor)
        return None if finding.positive else Face(point, single=False)
    # A randomised test gives no point. Find one, and test again with half of its excess removed.
    inverse = sp.diags_array(1 / task.positive(task.scaling.sizes[2]))
    point = cg(combine([(sign, limit.A)]), -sign * limit.f / 2, rtol=_CG_ACCURACY, M=inverse)[0]
    excess = limit(point)
    if abs(excess) <= task.noises(point, side=sign)[2]:
        return Face(point, single=False)
    eased = replace(task, forms=(*task.forms[:2], limit - excess / 2), low=task.low - excess / 2)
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
    return x - sign * factor.solve(apply(q.A, x) + q.f / 2)


def _steeper(task: Task, sign: float, line: Array) -> Array:
    """A failed factorisation's line may barely enter the set. One of its neighbours does better."""
    q3, metric = task.forms[2], task.scaling.metric
    basis = Basis(task, Region(line, (line, apply(q3.A, line) / metric, q3.f / metric)), 3)
    side = basis.pencil().sides[sign < 0]
    values, vectors = eigh(side)
    clear = values[0] < -_CLEARLY_INSIDE * abs(values).max() and vectors[:-1, 0].any()
    return basis.lift(vectors[:, 0])[:-1] if clear else line
