"""Proofs under a single constraint, where by the S-lemma one multiplier is enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.candidates import evaluate, is_pole, tidied
from fracmodel.certify.feasible_set import Face, survey
from fracmodel.certify.lagrangian import Finding, verdict
from fracmodel.certify.points import row_terms, row_values
from fracmodel.certify.proof import Bound, Proof, Witness
from fracmodel.certify.rays import DISTANCES
from fracmodel.linalg.arrays import ROUNDING, Array, dot, scatter
from fracmodel.linalg.recovery import AT_INFINITY
from fracmodel.linalg.symmetric import Sparse
from fracmodel.model.context import Context
from fracmodel.model.program import Program
from fracmodel.model.quadratic import constant, form
from fracmodel.model.standard_form import FeasibleSet, StandardForm
from fracmodel.model.tolerances import AGREEMENT, SLACK, TANGENT, ZERO_MINIMUM
from fracmodel.presolve.program.sense import is_constant, is_plain_ratio
from fracmodel.presolve.program.single_constraint import SingleConstraint, single_constraint
from fracmodel.presolve.program.standardisation import Standardisation, standardise


def shape_of(program: Program, context: Context) -> SingleConstraint | None:
    """The constraints as limits on one form, if the program is a plain ratio under such."""
    if program.features or not is_plain_ratio(program):
        return None
    return context.memo.cached(("shape", program), lambda: single_constraint(program))


def standardised(program: Program, context: Context) -> tuple[Standardisation, FeasibleSet] | None:
    """The standard form on a set that has an interior, with that set; None if the set is empty."""

    def compute() -> tuple[Standardisation, FeasibleSet] | None:
        shape = shape_of(program, context)
        assert shape is not None
        reduction = standardise(program, shape, context.cache)
        found = reduction and survey(reduction.standard, context.untimed())
        while reduction and isinstance(found, Face):
            context.say("check", f"the feasible set is {'a point' if found.single else 'affine'}")
            reduction = reduction.confine(found.point, found.single, context.cache)
            found = survey(reduction.standard, context.untimed())
        if not (reduction and found and reduction.confined):
            context.say("check", f"the feasible set is {'not ' if found else ''}empty")
        return (reduction, found) if reduction and isinstance(found, FeasibleSet) else None

    return context.memo.cached(("standardised", program), compute)


def denominator_form(
    standard: StandardForm, region: FeasibleSet, context: Context
) -> tuple[StandardForm, float]:
    """The problem that minimises q2 / w, and the size below which that minimum is zero.

    In an ellipsoid w is 1. Elsewhere it is 1 + |x|^2, which keeps the ratio bounded.
    """

    def build() -> tuple[StandardForm, float]:
        n, scaling, (_, q2, q3) = standard.size, standard.scaling, standard.forms
        if region.ellipsoid is not None:
            w = constant(n, 1.0)
            extent = np.sqrt(region.ellipsoid.radius_sq / (n * scaling.sizes[2]))
        else:
            extent = scaling.length / np.sqrt(scaling.metric)
            w = form(Sparse(sp.diags_array(extent**-2.0, format="csr")), np.zeros(n), 1.0)
        inherited = standard.inherited[1], 0.0, standard.inherited[2]
        resolution = ZERO_MINIMUM * standard.abs_errors(extent)[1] / w(extent)
        return StandardForm.of((q2, w, q3), standard.low, inherited), resolution

    return context.memo.cached(("denominator form", standard), build)


class EmptySet(Proof):
    """The equalities are inconsistent, or the constraint is positive wherever they hold."""

    def check(self, program: Program, context: Context) -> Bound | None:
        if shape_of(program, context) is None or standardised(program, context) is not None:
            return None
        return Bound(math.inf)


@dataclass(frozen=True, eq=False)
class LagrangianProof(Proof):
    """In the standard form, q1 - level q2 + multiplier q3 is never negative, nor is q2 + nu q3.

    If `least` is given, the second claim is the bound `least` on the `denominator_form`. The
    multipliers of the linear equalities are those at `anchor`. Any of the `attempts` at a
    randomised test might have been the one to pass falsely.
    """

    level: float
    multiplier: float
    anchor: Array
    nu: float
    least: float | None = None
    attempts: int = 1

    def check(self, program: Program, context: Context) -> Bound | None:
        if not (found := shape_of(program, context) and standardised(program, context)):
            return None
        (reduction, region), standard = found, found[0].standard
        if not math.isfinite(self.level + self.multiplier + self.nu):
            return None
        if min(self.multiplier, self.nu) < 0 and not standard.two_sided:
            return None
        if self.anchor.size != standard.size or not _is_faithful(reduction, program):
            return None
        premise = self._premise(standard, region, context)
        claim = verdict(standard, (1.0, -self.level, self.multiplier), context, self.anchor)
        if not (premise.holds and claim.holds):
            return None
        multipliers = None  # a set with no interior has no Lagrange multipliers
        if not reduction.confined:
            multipliers = reduction.multipliers(self.level, self.multiplier, self.anchor)
        risk = premise.failure_probability + claim.failure_probability * self.attempts
        return Bound(reduction.sense.cost(self.level), multipliers, risk, condition=claim.condition)

    def _premise(self, standard: StandardForm, region: FeasibleSet, context: Context) -> Finding:
        if is_constant(standard.forms[1]):
            return Finding(standard.forms[1].c > 0)
        if self.least is None:
            return verdict(standard, (0.0, 1.0, self.nu), context)
        lowest, resolution = denominator_form(standard, region, context)
        if not self.least >= -TANGENT * resolution:
            return Finding(False)
        return verdict(lowest, (1.0, -self.least, self.nu), context)


@dataclass(frozen=True, eq=False)
class Pole(Witness):
    """A homogeneous point of the standard form, as `is_pole` takes it.

    `nearby` gives homogeneous points that tend to it along a curve, for when no line will do.
    """

    z: Array
    diverges: Callable[[], bool]
    nearby: Callable[[], Iterator[Array]]

    def holds(self, program: Program, context: Context) -> bool:
        if not (found := shape_of(program, context) and standardised(program, context)):
            return False
        if not _is_faithful(found[0], program) or _curves_by_rounding(found[0], self.z[:-1]):
            return False
        return is_pole(found[0].standard, self.z, self.diverges)

    def path(self, program: Program, context: Context) -> Iterator[Array]:
        found = standardised(program, context)
        assert found is not None
        reduction, region = found
        for y in self._guesses(reduction.standard, region.point):
            if (point := evaluate(reduction.standard, y, 0.0)) is not None:
                yield reduction.subspace.lift(point.x)

    def _guesses(self, standard: StandardForm, start: Array) -> Iterator[Array]:
        """Points on lines to z, from `start` and from two points beside it; then `nearby`."""
        scaling, x, t = standard.scaling, self.z[:-1], float(self.z[-1])
        aside = scaling.spread(scaling.length) * scatter(x.size)
        yield start
        for base in (start, start + aside, start - aside):
            if abs(t) * scaling.length > AT_INFINITY * scaling.norm(x):
                yield from (x / t + (base - x / t) / s for s in DISTANCES)
            else:
                step = tidied(standard, x, 0.0, AT_INFINITY) * scaling.length / scaling.norm(x)
                yield from (base + sign * s * step for s in DISTANCES for sign in (1, -1))
        yield from (z[:-1] / z[-1] for z in self.nearby() if z[-1])


def _curves_by_rounding(reduction: Standardisation, y: Array) -> bool:
    """Whether the numerator curves down along y, but by no more than eliminating rows may err."""
    standard, top = reduction.standard, reduction.top
    if not reduction.subspace.stages or top.matrix.is_matrix_free:
        return False
    fall = -dot(y, standard.forms[0].matrix.dot(y))
    x = abs(reduction.subspace.lift(y) - reduction.subspace.lift(0 * y))
    error = ROUNDING * dot(x, top.matrix.absolute.dot(x))
    return bool(standard.abs_errors(y, 0.0)[0] < fall <= SLACK * error)


def _is_faithful(reduction: Standardisation, program: Program) -> bool:
    """Whether the standard form agrees with the program at a probe point."""
    standard, shape = reduction.standard, reduction.shape
    y = standard.scaling.spread(standard.scaling.length) * scatter(standard.size)
    x, (q1, q2, q3) = reduction.subspace.lift(y), standard.forms
    sizes = abs(x) + program.scaling.spread(program.scaling.norm(x))
    values, terms = row_values(program, x), row_terms(program, sizes)
    pairs = [(values[row], terms[row]) for row in shape.equality_rows]
    top, bottom = program.numerator, program.denominator
    if program.root_numerator or not program.root_denominator:
        pairs.append((reduction.sense.sign * q1(y) - top(x), top.magnitude(sizes)))
    if program.root_denominator or not program.root_numerator:
        pairs.append((q2(y) - bottom(x), bottom.magnitude(sizes)))
    limit = shape.upper if reduction.orientation > 0 else shape.lower
    if not (reduction.slab or is_constant(q3)):
        ours = reduction.orientation * limit.factor * q3(y)
        pairs.append((ours - values[limit.row], terms[limit.row]))
    return all(abs(difference) <= AGREEMENT * size for difference, size in pairs)
