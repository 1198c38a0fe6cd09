"""Show that the denominator is never negative on the feasible set, or find a point where it is.

By the S-lemma the first holds just when q2 + nu q3 is never negative for some nu. A guess at nu
usually settles it in one factorisation. Otherwise q2 is minimised, which gives nu or the witness.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fracmodel.backends import subspace
from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError, SolverError
from fracmodel.core.matrices import Array
from fracmodel.core.options import Options
from fracmodel.core.quadratic import constant, form
from fracmodel.numerics.task import Region, Task
from fracmodel.proof.nonnegative import Finding, examine
from fracmodel.proof.referee import Referee
from fracmodel.reductions.sense import Sense, is_constant

# The origin is seldom the tightest point. This share suits nine in ten of the paper's problems.
_SHARE_AT_ORIGIN = 0.1
# In a shell, a guess that the denominator's curvature is nowhere below this share of its usual.
_LEAST_CURVATURE = 1e-4
# A minimum is clear of zero if it is this many times its rounding error.
_CLEAR = 100
# A minimum is zero if it is within this many times the rounding error at a typical point.
_RESOLUTION = 16
# Where q2 touches zero along the boundary, rounding moves its minimum by the root of that error.
_TANGENT = 1e6


def require_nonnegative(task: Task, region: Region, context: Context) -> Region:
    """The region with its `nu`. Raises `DenominatorError` with a point of the task."""
    q2, ellipsoid = task.forms[1], region.ellipsoid
    noise = task.noises(region.point)[1]
    if (at_point := q2(region.point)) < -noise or (is_constant(q2) and not q2.c):
        raise not_positive(at_point, region.point)
    if is_constant(q2):
        nu = 0.0 if ellipsoid is None else q2.c / (2 * ellipsoid.depth)
        return replace(region, nu=nu, definite=ellipsoid is not None)

    has_pole = at_point <= noise
    weak, too_small = None, -math.inf
    for nu in (0.0,) if has_pole else _guesses(task, region, at_point, context):
        if nu < too_small:
            continue
        finding = examine(task, (0.0, 1.0, nu), context)
        if not finding.holds:
            # A sum that is negative outside the constraint is more so for any smaller nu.
            if finding.factor is not None and task.forms[2](finding.direction) > 0:
                too_small = nu
        else:
            found = replace(
                region,
                nu=nu,
                definite=finding.definite,
                trough=None if finding.positive else finding.direction,
                factor=finding.factor if _preconditions(task, region, finding) else region.factor,
                failure_probability=finding.failure_probability,
            )
            if finding.definite:
                context.memory.hints["nu"] = nu
                return found
            weak = found if weak is None or not nu else weak
    if weak is not None and (has_pole or ellipsoid is None):
        return weak
    least = _by_minimising(task, region, context)
    if best := (least if least and least.definite else weak or least):
        return best
    raise SolverError(
        "could neither show that the denominator is positive on the feasible set nor find a point "
        "where it is not. If it only touches zero, add a small constant to it."
    )


def _preconditions(task: Task, region: Region, finding: Finding) -> bool:
    """Whether q2 + nu q3 is nearer than q3 to the Lagrangian, which a plain length is not."""
    A = task.forms[1].A
    return finding.definite and not (sp.issparse(A) and A.nnz <= task.size and region.factor)


def not_positive(value: float, point: Array) -> DenominatorError:
    """The error for a denominator that has this value at a feasible point."""
    fault = f"is {value:.6g} at a feasible point" if value else "is zero at every feasible point"
    return DenominatorError(
        f"the denominator {fault} (see this error's `point`), and must be positive. Tighten the "
        "constraints or, if it is negative throughout, negate both parts of the ratio.",
        point,
    )


def _guesses(task: Task, region: Region, at_point: float, context: Context) -> Iterator[float]:
    """At any interior point, nu is below q2 / -q3. A guess is a part of that room."""
    (_, q2, q3), ellipsoid = task.forms, region.ellipsoid
    rooms = [q2.c / -q3.c * _SHARE_AT_ORIGIN] if q3.c < 0 else []
    if ellipsoid is not None:
        rooms.append(q2(ellipsoid.centre) / ellipsoid.depth / 2)
    guesses = [max(min(rooms, default=0.0), 0.0)]
    # A dense denominator in an ellipsoid often needs that; any other is cheaper to try alone.
    guesses.insert(ellipsoid is not None and isinstance(q2.A, np.ndarray), 0.0)
    if ellipsoid is not None and ellipsoid.hollow > 0:
        guesses.append(-_LEAST_CURVATURE * at_point / ellipsoid.depth)
    last = context.memory.hints.get("nu", -1.0)  # its factorisation is still at hand
    yield from dict.fromkeys([last, *guesses] if last >= 0 and rooms else guesses)


class _SignReferee(Referee):
    """Needs only the sign of the minimum, or to know that it is zero to rounding."""

    resolution = 0.0

    @property
    def negative(self) -> bool:
        return self.best is not None and self.best.value < -self.best.noise

    @property
    def settled(self) -> bool:
        return self.negative or super().settled

    def reach(self, value: float, tol: float | None = None) -> float:
        return max(super().reach(value, tol), self.resolution)


def _by_minimising(task: Task, region: Region, context: Context) -> Region | None:
    """Minimise q2 in an ellipsoid, elsewhere the bounded q2 / (1 + |x|^2). None if undecided."""
    n, scaling, (_, q2, q3) = task.size, task.scaling, task.forms
    if region.ellipsoid is not None:
        weight, nu = constant(n, 1.0), 0.5 / region.ellipsoid.depth
        extent = np.sqrt(region.ellipsoid.depth / (n * scaling.sizes[2]))
    else:
        extent = scaling.length / np.sqrt(scaling.metric)
        weight, nu = form(sp.diags_array(extent**-2.0, format="csr"), np.zeros(n), 1.0), 0.0
    quiet = Context(Options(tol=0.5, seed=context.options.seed))
    trial = Task.of((q2, weight, q3), task.low, (task.inherited[1], 0.0, task.inherited[2]))
    referee = _SignReferee(trial, replace(region, nu=nu), Sense(), quiet)
    referee.resolution = _RESOLUTION * task.noises(extent)[1] / weight(extent)
    subspace.run(referee, polish=False)
    referee.conclude()
    if (best := referee.best) is None:
        return None
    if (value := q2(best.x)) < -task.noises(best.x)[1]:
        raise not_positive(value, best.x)
    if (bound := referee.bound).value < -_TANGENT * referee.resolution:
        return None
    if definite := bound.value > _CLEAR * max(best.noise, referee.resolution):
        context.memory.hints["nu"] = bound.multiplier
    risk = bound.failure_probability
    return replace(region, nu=bound.multiplier, definite=definite, failure_probability=risk)
