"""Move a conic solver's point onto its cones."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.core.matrices import EPS, Array
from fracmodel.numerics.conic_form import ConeProgram
from fracmodel.numerics.rows import padded
from fracmodel.proof.duality import solve_normal

# A solver's point is close already, so each step settles all but the rows that it newly violates.
_STEPS = 12
_EXACT = 16 * EPS


def project(form: ConeProgram, w: Array, fixed: list[int]) -> tuple[Array, float]:
    """A point near w with the same `fixed` entries, and its largest relative violation."""
    free = np.ones(w.size)
    free[fixed] = 0.0
    held = [np.zeros(cone.count, bool) for cone, _ in form.blocks()]
    best = w, np.inf
    for _ in range(_STEPS):
        s = form.G @ w
        terms = abs(form.G) @ np.where(free, padded(w), abs(w)) + np.finfo(float).tiny
        faces, worst = [], 0.0
        for (cone, part), (_, sizes), mask in zip(
            form.split(s), form.split(terms), held, strict=True
        ):
            violations = cone.excess(part) / sizes.max(axis=1)
            mask |= violations > _EXACT
            faces.append(cone.faces(part, mask))
            worst = max(worst, violations.max())
        best = min(best, (w, worst), key=lambda pair: pair[1])
        C = sp.block_diag(faces, format="csr")
        if worst <= _EXACT or not C.shape[0]:
            break
        J = C @ form.G @ sp.diags_array(free)
        w = w - J.T @ solve_normal(J @ J.T, C @ s)
    return best
