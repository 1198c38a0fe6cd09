"""Show that the denominator is never negative on the feasible set, or find a point where it is.

By the S-lemma the first holds just when q2 + nu q3 is never negative for some nu. A guess at nu
usually settles it in one factorisation. Otherwise q2 is minimised, which gives nu or the witness.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from fracmodel.certify.lagrangian import Finding, examine
from fracmodel.certify.s_lemma import denominator_form
from fracmodel.exact.single import subspace
from fracmodel.exact.single.search import PrimalDual
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Cache, Context
from fracmodel.model.errors import DenominatorError, SolverError
from fracmodel.model.standard_form import FeasibleSet, StandardForm
from fracmodel.model.tolerances import SLACK, TANGENT
from fracmodel.presolve.program.sense import Sense, is_constant

# The origin is seldom the tightest point. This share suits nine in ten of the paper's problems.
_SHARE_AT_ORIGIN = 0.1
# In a shell, a guess that the denominator's curvature is nowhere below this share of its usual.
_LEAST_CURVATURE = 1e-4
# How often a failed guess is corrected. Minimising the denominator costs about three more guesses.
_CORRECTIONS = 2
# The last solve's nu makes a poor preconditioner once it is below this share of a fresh guess.
_STALE = 1 / 50


def require_nonnegative(
    standard: StandardForm, region: FeasibleSet, context: Context
) -> FeasibleSet:
    """The region with its `nu`. Raises `DenominatorError` with a point of the standard form."""
    q2, ellipsoid = standard.forms[1], region.ellipsoid
    abs_error = standard.abs_errors(region.point)[1]
    if (at_point := q2(region.point)) < -abs_error or (is_constant(q2) and not q2.c):
        raise not_positive(at_point, region.point)
    if is_constant(q2):
        nu = 0.0 if ellipsoid is None else q2.c / (2 * ellipsoid.radius_sq)
        return replace(region, nu=nu, definite=ellipsoid is not None)

    has_pole = at_point <= abs_error
    guesses = [0.0] if has_pole else list(_guesses(standard, region, at_point, context))
    weak, low, high, corrections = None, -math.inf, math.inf, _CORRECTIONS * bool(ellipsoid)
    for nu in guesses:
        if not low <= nu <= high:
            continue
        finding = examine(standard, (0.0, 1.0, nu), context)
        if not finding.holds:
            x = finding.direction
            if finding.factor is None or x is None or not (limit := standard.forms[2](x)):
                continue
            # The sum must not be negative at x, which bounds nu from one side.
            root = -q2(x) / limit
            low, high = (max(low, root), high) if limit > 0 else (low, min(high, root))
            if nu > 0 and corrections and max(low, 0.0) < high and (low > 0 or high < math.inf):
                corrections -= 1
                guesses.insert(guesses.index(nu) + 1, _between(low, high))
        else:
            found = replace(
                region,
                nu=nu,
                definite=finding.definite,
                denominator_zero=None if finding.positive else finding.direction,
                factor=finding.factor
                if _preconditions(standard, region, finding)
                else region.factor,
            )
            if finding.definite:
                context.cache.hints["nu"] = nu
                return found
            weak = found if weak is None or not nu else weak
    if weak is not None and (has_pole or ellipsoid is None):
        return weak
    least = _by_minimising(standard, region, context)
    if best := (least if least and least.definite else weak or least):
        return best
    raise SolverError(
        "could neither show that the denominator is positive on the feasible set nor find a point "
        "where it is not. If it only touches zero, add a small constant to it."
    )


def _between(low: float, high: float) -> float:
    """A next guess, well inside bounds of which one may be missing."""
    if low > 0 and high < math.inf:
        return math.sqrt(low * high)
    return 2 * low if low > 0 else high / 4


def _preconditions(standard: StandardForm, region: FeasibleSet, finding: Finding) -> bool:
    """Whether q2 + nu q3 is nearer than q3 to the Lagrangian, which a plain length is not."""
    A = standard.forms[1].matrix
    return finding.definite and not (
        A.storage == "sparse" and A.data.nnz <= standard.size and region.factor
    )


def not_positive(value: float, point: Array) -> DenominatorError:
    """The error for a denominator that has this value at a feasible point."""
    fault = f"is {value:.6g} at a feasible point" if value else "is zero at every feasible point"
    return DenominatorError(
        f"the denominator {fault} (see this error's `point`), and must be positive. Tighten the "
        "constraints or, if it is negative throughout, negate both parts of the ratio.",
        point,
    )


def _guesses(
    standard: StandardForm, region: FeasibleSet, at_point: float, context: Context
) -> Iterator[float]:
    """At any interior point, nu is below q2 / -q3. A guess is a part of that room."""
    (_, q2, q3), ellipsoid = standard.forms, region.ellipsoid
    rooms = [q2.c / -q3.c * _SHARE_AT_ORIGIN] if q3.c < 0 else []
    if ellipsoid is not None:
        rooms.append(q2(ellipsoid.centre) / ellipsoid.radius_sq / 2)
    guesses = [max(min(rooms, default=0.0), 0.0)]
    # A dense denominator in an ellipsoid often needs that; any other is cheaper to try alone.
    guesses.insert(ellipsoid is not None and q2.matrix.is_dense, 0.0)
    if ellipsoid is not None and ellipsoid.inner_radius_sq > 0:
        guesses.append(-_LEAST_CURVATURE * at_point / ellipsoid.radius_sq)
    last = context.cache.hints.get("nu", -1.0)  # its factorisation is still at hand
    is_stale = 0 < last < _STALE * guesses[0]
    yield from dict.fromkeys([last, *guesses] if last >= 0 and rooms and not is_stale else guesses)


class _SignSearch(PrimalDual):
    """Needs only the sign of the minimum, or to know that it is zero to rounding."""

    resolution = 0.0

    @property
    def negative(self) -> bool:
        return self.best is not None and self.best.value < -self.best.abs_error

    @property
    def converged(self) -> bool:
        return self.negative or super().converged

    def gap_tolerance(self, value: float, tol: float | None = None) -> float:
        return max(super().gap_tolerance(value, tol), self.resolution)


def _by_minimising(
    standard: StandardForm, region: FeasibleSet, context: Context
) -> FeasibleSet | None:
    """Minimise q2 in an ellipsoid, elsewhere the bounded q2 / (1 + |x|^2). None if undecided."""
    q2, (trial, resolution) = standard.forms[1], denominator_form(standard, region, context)
    nu = 0.0 if region.ellipsoid is None else 0.5 / region.ellipsoid.radius_sq
    quiet = context.aside(tol=0.5, verbose=False)
    quiet.cache = Cache()  # its starting points are no use to the ratio
    search = _SignSearch(trial, replace(region, nu=nu), Sense(), quiet)
    search.resolution = resolution
    subspace.run(search, polish=False)
    search.prove_what_holds()
    if (best := search.best) is None:
        return None
    if (value := q2(best.x)) < -standard.abs_errors(best.x)[1]:
        raise not_positive(value, best.x)
    if (bound := search.bound).value < -TANGENT * search.resolution:
        return None
    if definite := bound.value > SLACK * max(best.abs_error, search.resolution):
        context.cache.hints["nu"] = bound.multiplier
    return replace(region, nu=bound.multiplier, definite=definite, least=bound.value)
