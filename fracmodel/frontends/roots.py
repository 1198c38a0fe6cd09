"""Square roots of quadratics: when one is defined everywhere, and a bound on one as a quadratic."""

from __future__ import annotations

import math

import numpy as np

from fracmodel.linalg.arrays import scatter
from fracmodel.linalg.symmetric import is_psd
from fracmodel.model.inputs import require_finite
from fracmodel.model.quadratic import Quadratic, form, with_factors

# A computed covariance matrix falls short of semidefinite by less than this share of its diagonal.
ROUNDING = 1e-10


def is_nonnegative(q: Quadratic, tolerance: float = ROUNDING) -> bool:
    """Whether q >= 0 everywhere, up to rounding: its bordered matrix is semidefinite."""
    M = q.matrix.bordered(q.f, q.c)
    diagonal = M.diagonal()
    # The shift below would hide a non-zero row whose diagonal entry is zero.
    empty = diagonal == 0
    if M.dot(empty * scatter(empty.size)).any():
        return False
    return is_psd(M, -np.where(empty, 1.0, tolerance * abs(diagonal)))


def sign_of_row(scale: float, equality: bool) -> float:
    """-1 if a constraint on `scale * sqrt(q)` bounds q from below, so that its row holds -q."""
    return 1.0 if equality or scale > 0 else -1.0


def root_from_row(row: float, scale: float, offset: float, equality: bool) -> float:
    """`scale * sqrt(q) + offset`, given the value of its `bound_on_root`; NaN if that lost q."""
    radius, sign = -offset / scale, sign_of_row(scale, equality)
    if radius < 0 or (radius == 0 and sign < 0):
        return math.nan
    return scale * math.sqrt(max(sign * row + radius * radius, 0.0)) + offset


def bound_on_root(
    signed: Quadratic, scale: float, offset: float, equality: bool
) -> tuple[Quadratic, float]:
    """`scale * sqrt(q) + offset <= 0` (or `== 0`) as a row, given `signed = sign_of_row * q`.

    The row compares q with the squared radius, in the units of q. With it comes the factor from
    its dual to the dual of the constraint as written.
    """
    radius, sign = -offset / scale, sign_of_row(scale, equality)
    if radius < 0 or (radius == 0 and sign < 0):
        # It holds nowhere or everywhere. So does this row, and by more than rounding.
        return form(signed.matrix, np.zeros(signed.f.size), sign), 0.0
    constant = signed.c - sign * radius * radius
    require_finite(np.array(constant), "the square of a bound on a norm")
    row = with_factors(form(signed.matrix, signed.f, constant), signed.factored)
    return row, 2 * radius / (sign * scale) if radius else math.nan
