"""From a conic solver's vectors to feasible points, valued by the objective as it was written."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.points import assess
from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.cones import ConeProgram
from fracmodel.linalg.least_change import least_change
from fracmodel.local.nlp import LocalNLP, LocalPoint
from fracmodel.model.program import Program
from fracmodel.model.rows import padded
from fracmodel.presolve.program.charnes_cooper import ConeModel

# How far a point may lie outside cones that are not the program's own rows.
CONE_FEASIBLE = 1e-9
# A solver's point is close already, so each step settles all but the rows that it newly violates.
_STEPS = 12
_EXACT = 16 * EPS


def feasible_near(
    program: Program, nlp: LocalNLP, model: ConeModel, w: Array, polish: bool = True
) -> LocalPoint | None:
    """The feasible point next to a w with t > 0, unless the denominator is zero there."""
    if program.conic is None:
        x = model.original(w)[: model.n]
        return nlp.settle(x) if polish else nlp.point(x)
    w, violation = project(model.form, w / w[-1], [-1])
    restored = nlp.restore(model.original(w)[: model.n]) if violation <= CONE_FEASIBLE else None
    point = None if restored is None else assess(program, restored)
    return None if point is None else LocalPoint(point.x, point.cost, point.floor)


def project(form: ConeProgram, w: Array, fixed: list[int]) -> tuple[Array, float]:
    """A point near w with the same `fixed` entries, and its largest relative violation."""
    free = np.ones(w.size)
    free[fixed] = 0.0
    held = [np.zeros(cone.count, bool) for cone, _ in form.blocks()]
    best = w, math.inf
    for _ in range(_STEPS):
        s, faces, worst = form.G @ w, [], 0.0
        outside = form.violations(w, np.where(free, padded(w), abs(w)))
        for (cone, part), violations, mask in zip(form.split(s), outside, held, strict=True):
            mask |= violations > _EXACT
            faces.append(cone.faces(part, mask))
            worst = max(worst, violations.max())
        best = min(best, (w, worst), key=lambda pair: pair[1])
        C = sp.block_diag(faces, format="csr")
        if worst <= _EXACT or not C.shape[0]:
            break
        w = w - least_change((C @ form.G).T, sp.diags_array(free), C @ s)
    return best
