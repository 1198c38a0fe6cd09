"""A box around a polytope whose variables have no bounds of their own (Stiemke, 1915).

If y > 0 and G'y = 0, the slacks s = h - G x have y's = y'h. So each is bounded, and so is
x = L (h - s) for a left inverse L of G. Rounding leaves a small share of |x| in both identities.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.core.rows import Rows
from fracmodel.core.tolerances import NOISE
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.propagation import Box


def inequalities(rows: Rows, box: Box) -> tuple[Matrix, Array]:
    """G and h with G x <= h: the linear rows, and the finite ends of a box around x."""
    n, linear = rows.lower.size, rows.is_linear & (rows.variable < 0)
    both, eye = linear & rows.equality, sp.eye_array(n)
    G = sp.vstack([rows.G[linear], -rows.G[both], eye, -eye], format="csr")
    h = np.concatenate([-rows.h[linear], rows.h[both], box.upper[:n], -box.lower[:n]])
    return G[np.isfinite(h)], h[np.isfinite(h)]


def enclose(rows: Rows, box: Box, y: Array) -> None:
    """Bound the variables of the `inequalities` with a positive weight, if the weights allow it."""
    G, h = inequalities(rows, box)
    if y.shape != h.shape or not (chosen := y > 0).any():
        return
    used = np.unique(G[chosen].indices)
    G, h, y = G[chosen][:, used].toarray(), h[chosen], y[chosen]
    L = np.linalg.pinv(G)
    rates = (abs(L) / y).max(axis=1)
    errors = abs(L @ G - np.eye(used.size)) + NOISE * abs(L) @ abs(G)
    drift = errors.sum(axis=1) + rates * (abs(y @ G) + NOISE * y @ abs(G)).sum()
    if not drift.max() < 0.5:
        return
    centre = L @ h
    reach = rates * max(y @ h + NOISE * y @ abs(h), 0.0) + NOISE * abs(L) @ abs(h)
    reach += 2 * drift * (abs(centre) + reach).max()
    box.shrink(used, centre - reach, centre + reach)
