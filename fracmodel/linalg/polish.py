"""Lift a conic solver's answer to full accuracy by Newton's method on the optimality conditions.

Each step is safeguarded by an exact search among four vectors: the point, Newton's step, the
constraint's normal, and the Lagrangian's lowest eigenvector. The last one separates two optima that
are closer in value than the solver could tell.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.eigen import NOISE, eigh
from fracmodel.linalg.pencil import Optimum, Pencil, newton

_MOST_ROUNDS = 30
# A point counts as on a side, for the first guess at its multiplier, within this share.
_ACTIVE = 1e-3


def polish(pencil: Pencil, z: Array, rounds: int | None = None) -> Optimum:
    """The optimum near z. With no `rounds`, z is only moved into the cone."""
    z = z / np.linalg.norm(z)
    best = _search(pencil, [z, pencil.sides[0] @ z], 0.0)
    if math.isinf(best.value):
        return best
    best = best._replace(multiplier=_fitted_multiplier(pencil, best))
    calm = 0
    for _ in range(_MOST_ROUNDS if rounds is None else rounds):
        value, multiplier, z = best
        terms = pencil.terms(value, multiplier)
        scale = np.maximum(terms.diagonal(), EPS * terms.max() or 1.0) ** -0.5
        S = pencil.lagrangian(value, multiplier)
        levels, axes = eigh(S * np.outer(scale, scale))
        axes = axes * scale[:, None]
        normal = pencil.sides[-1 if multiplier < 0 else 0] @ z
        # Newton's step is S^-1 of a blend of the two normals; the search finds the blend.
        inverse = np.where(levels < 0, -1.0, 1.0) / np.maximum(abs(levels), NOISE)
        steps = [axes @ (inverse * (g @ axes)) for g in (pencil.denominator @ z, normal)]
        found = _search(pencil, [z, *steps, axes[:, 0], scale**2 * normal], multiplier)
        abs_error = NOISE * (abs(z) @ terms @ abs(z)) / (z @ pencil.denominator @ z)
        if found.value > value + abs_error:
            break
        best, calm = found, calm + 1 if found.value >= value - abs_error else 0
        if calm == 2 or (calm and levels[0] >= -NOISE * levels[-1]):
            break
    return best


def _search(pencil: Pencil, vectors: list[Array], multiplier: float) -> Optimum:
    columns = np.column_stack([v / abs(v).max() for v in vectors if v.any()])
    span = scipy.linalg.qr(columns, mode="economic")[0]
    found = newton(pencil.restricted(span), None, multiplier)
    return found._replace(z=span @ found.z)


def _fitted_multiplier(pencil: Pencil, at: Optimum) -> float:
    """The multiplier that comes nearest to making z stationary."""
    z, gradient = at.z, pencil.lagrangian(at.value, 0.0) @ at.z
    for sign, Q in zip((1.0, -1.0), pencil.sides, strict=False):
        normal = Q @ z
        if normal @ gradient < 0 and z @ normal >= -_ACTIVE * (abs(z) @ abs(normal)):
            return -sign * float(normal @ gradient) / float(normal @ normal)
    return 0.0
