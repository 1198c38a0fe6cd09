"""Write a convex quadratic as a sum of squares or as a cone, or find that it is not convex."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import ROUNDING, Array, Matrix
from fracmodel.linalg.clock import checkpoint
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.rows import Rows


def affine_root(q: Quadratic, lenient: bool = False) -> Matrix | None:
    """R with q(x) = |R (x, 1)|^2, or None if q is negative somewhere."""
    if q.f.any():
        return q.matrix.bordered(q.f, q.c).square_root(lenient)
    R = q.matrix.square_root(lenient) if q.c >= 0 else None
    if R is None:
        return None
    return sp.block_diag([R, np.full((int(q.c > 0), 1), np.sqrt(q.c))], format="csr")


def evident_minimum(q: Quadratic, box: tuple[Array, Array] | None = None) -> float:
    """A lower bound on q, everywhere or in a box, that its form shows. It may be minus infinity."""
    used = np.flatnonzero(q.f)
    if not used.size:
        line = q.c
    elif box is None:
        line = -math.inf
    else:
        line = q.c + q.f[used] @ np.where(q.f > 0, *box)[used]
    if q.matrix.is_zero or (line >= 0 and q.matrix.square_root() is not None):
        return float(line)
    return 0.0 if used.size and affine_root(q) is not None else -math.inf


def affine_minimum(q: Quadratic, rows: Rows) -> float:
    """A lower bound on an affine q: from the bounds if not negative, or from a parallel row."""
    if (found := evident_minimum(q, (rows.lower, rows.upper))) >= 0 or not q.f.any():
        return found
    checkpoint()
    factors = -(rows.G @ q.f) / (q.f @ q.f)
    chosen = np.flatnonzero(rows.is_linear & (factors > 0))
    errors = rows.G[chosen].toarray() + np.outer(factors[chosen], q.f)
    chosen = chosen[(abs(errors) <= ROUNDING * np.outer(factors[chosen], abs(q.f))).all(axis=1)]
    least = q.c + (rows.h[chosen] / factors[chosen]).max(initial=-np.inf)
    return 0.0 if abs(least) <= ROUNDING * abs(q.c) else float(least)


def as_cone(q: Quadratic) -> Matrix | None:
    """G such that q(x) <= 0 when G (x, 1) lies in a rotated cone, or None if q is not convex."""
    if (R := q.matrix.square_root()) is None:
        return None
    sides = np.zeros((2, q.f.size + 1))
    sides[0, -1], sides[1] = 0.5, -np.append(q.f, q.c)
    return sp.vstack([sp.csr_array(sides), sp.hstack([R, sp.csr_array((R.shape[0], 1))])], "csr")
