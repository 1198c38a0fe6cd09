"""Rewrite a single-constraint program as a `StandardForm`, and carry answers back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import EPS, Array, Matrix
from fracmodel.linalg.symmetric import Sparse, Symmetric
from fracmodel.model.context import Cache
from fracmodel.model.errors import ModelError
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Quadratic, constant, form
from fracmodel.model.scaling import Scaling
from fracmodel.model.standard_form import StandardForm
from fracmodel.presolve.program.equalities import AffineSubspace, along, solutions
from fracmodel.presolve.program.sense import Sense, is_constant, minimised, negated
from fracmodel.presolve.program.single_constraint import SingleConstraint

# A constraint with no interior is read row by row; an operator can be, up to this order.
_LARGEST_FACE = 4000
# A slab this thin, beside its distance from the origin, is measured from its own side.
_THIN = 0.1
# A variable with under the first share of a form's curvature has its weight cut by the second.
_SOFT, _PREFERENCE = 1e-4, 1e-3


@dataclass(frozen=True, eq=False)
class Standardisation:
    """A standard form in y, where x = subspace.lift(y), and its ratio `top / bottom` in x.

    Its q3 is `orientation` times the shape's form, or else, for limits `slab` apart on a
    linear form, the product of the two. It is gone if the set had no interior and was `confined`.
    """

    standard: StandardForm
    sense: Sense
    shape: SingleConstraint
    subspace: AffineSubspace
    top: Quadratic
    bottom: Quadratic
    row_count: int
    orientation: float = 1.0
    slab: float = 0.0
    confined: bool = False

    def multipliers(self, level: float, multiplier: float, y: Array) -> Array:
        """One multiplier for each row of the program, for the Lagrangian that is lowest at y."""
        shape, rows = self.shape, np.zeros(self.row_count)
        x = self.subspace.lift(y)
        weight = self.orientation * multiplier
        if self.slab:
            side = 2 * shape.g(x) + shape.upper.constant + shape.lower.constant
            weight = math.copysign(multiplier * self.slab, side)
        if weight:
            limit = shape.upper if weight > 0 else shape.lower
            rows[limit.row] = weight / limit.factor
        if shape.equalities:
            terms = ((1.0, self.top), (-level, self.bottom), (weight, shape.g))
            gradient = np.sum([w * (2 * q.matrix.dot(x) + q.f) for w, q in terms], axis=0)
            rows[shape.equality_rows] = self.subspace.multipliers(
                gradient, shape.equality_rows.size
            )
        return rows

    def multiplier(self, rows: Array) -> float:
        """The standard form's multiplier, from those of the program's rows."""
        limits = {limit for limit in (self.shape.upper, self.shape.lower) if limit.row >= 0}
        weight = float(sum(rows[limit.row] * limit.factor for limit in limits))
        return abs(weight) / self.slab if self.slab else self.orientation * weight

    def confine(self, point: Array, single: bool, cache: Cache) -> Standardisation:
        """The same problem on q3's stationary points, of which `point` is one."""
        q1, q2, q3 = self.standard.forms
        G = sp.eye_array(point.size, format="csr") if single else _row_space(q3.matrix)
        rows = LinearRows(G, np.zeros(G.shape[0]), equality=True)
        face = solutions([rows], self.standard.scaling.metric, cache)
        assert face is not None  # zero solves them
        face = face.through(point)
        (q1, h1), (q2, h2) = (_restrict(q, face, cache) for q in (q1, q2))
        inherited = (h1 + self.standard.inherited[0], h2 + self.standard.inherited[1], 0.0)
        standard = StandardForm.of((q1, q2, constant(q1.f.size, 0.0)), inherited=inherited)
        return replace(self, standard=standard, subspace=self.subspace.then(face), confined=True)


def standardise(program: Program, shape: SingleConstraint, cache: Cache) -> Standardisation | None:
    """The standard form, or None if the constraints plainly contradict each other."""
    top, bottom, sense = minimised(program, cache)
    metric = _pivot_metric(top, bottom, shape.g) if shape.equalities else np.ones(0)
    subspace = solutions(shape.equalities, metric, cache)
    high, low = shape.upper.constant, shape.lower.constant
    if subspace is None or shape.contradictory or low < high - 4 * EPS * abs(high):
        return None
    (q1, h1), (q2, h2), (q3, h3) = (
        _restrict(q, subspace, cache) for q in (top, bottom, form(shape.g.matrix, shape.g.f, high))
    )
    width = max(low - high, 0.0)
    if width < math.inf:
        low = subspace.restrict(shape.g + max(low, high), cache).c

    orientation, slab = 1.0, 0.0
    if is_constant(q3):
        if q3.c > 0 or low < 0:
            return None
        q3, low, h3 = form(q3.matrix, q3.f, 0.0), math.inf, 0.0
    elif width < math.inf and q3.matrix.is_zero:
        # The S-lemma fails for two limits on a linear form, but holds for their product. That
        # would square the rounding error, so the form first becomes a variable of its own.
        pivot = int(np.argmax(q3.f**2 / Scaling.of((q1, q2, q3)).metric))
        high, thin = q3.c, width < _THIN * abs(q3.c)
        inner = along(q3.f, pivot, -high if thin else 0.0)
        high, low = (0.0, width) if thin else (high, low)
        (q1, more1), (q2, more2) = (_restrict(q, inner, cache) for q in (q1, q2))
        f = q3.f * (np.arange(q3.f.size) == pivot)
        square = Sparse(sp.diags_array(f * f, format="csr")).compact()
        q3 = form(square, (high + low) * f, high * low)
        subspace, low, slab, h1, h2, h3 = (
            subspace.then(inner),
            math.inf,
            width,
            h1 + more1,
            h2 + more2,
            0.0,
        )
    elif width < math.inf and not q3.matrix.is_matrix_free and q3.matrix.diagonal().max() < 0:
        q3, low, orientation = negated(form(q3.matrix, q3.f, low), cache), -q3.c, -1.0
    if _are_alike((q1, q2, q3), program.forms):
        standard = StandardForm((q1, q2, q3), low, program.scaling, (h1, h2, h3))
    else:
        standard = StandardForm.of((q1, q2, q3), low, (h1, h2, h3))
    return Standardisation(
        standard, sense, shape, subspace, top, bottom, program.row_count, orientation, slab
    )


def _are_alike(ours: Sequence[Quadratic], theirs: Sequence[Quadratic]) -> bool:
    return len(ours) == len(theirs) and all(
        a.matrix is b.matrix and a.f is b.f and a.c == b.c
        for a, b in zip(ours, theirs, strict=True)
    )


def _pivot_metric(*forms: Quadratic) -> Array:
    """Threshold pivoting: eliminating a stiff variable would spread its curvature over the rest."""
    scaling = Scaling.of(forms)
    shares = [sizes / scaling.metric for sizes in scaling.sizes]
    stiffness = np.min([s / s.max() if s.all() else np.ones(s.size) for s in shares], axis=0)
    return np.asarray(scaling.metric * np.where(stiffness < _SOFT, _PREFERENCE, 1.0))


def _restrict(q: Quadratic, subspace: AffineSubspace, cache: Cache) -> tuple[Quadratic, float]:
    """q on the subspace, and the size of the terms in its constant, unless that is exactly zero."""
    restricted, size = subspace.restrict(q, cache), 0.0
    if subspace.stages and restricted.c:
        size = q.magnitude(subspace.lift(np.zeros(restricted.f.size)))
    return form(restricted.matrix.compact(), restricted.f, restricted.c), size


def _row_space(A: Symmetric) -> Matrix:
    if A.is_matrix_free and A.order > _LARGEST_FACE:
        raise ModelError(
            "the constraint has no interior point: it holds only where its gradient is zero. "
            "Write it as linear equalities."
        )
    return A.row_space()
