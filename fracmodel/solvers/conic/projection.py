"""From a conic solver's vectors to feasible points, valued by the objective as it was written."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from fracmodel.core.program import Program
from fracmodel.core.rows import padded
from fracmodel.frontends.cvx.cones import Lifting
from fracmodel.linalg.arrays import EPS, Array, scatter
from fracmodel.linalg.cones import ConeProgram
from fracmodel.linalg.least_change import least_change
from fracmodel.reductions.charnes_cooper import ConeModel
from fracmodel.solvers.local.nlp import LocalNLP, Point

# How far a point may lie outside cones that are not the program's own rows.
CONE_FEASIBLE = 1e-9
# A solver's point is close already, so each step settles all but the rows that it newly violates.
_STEPS = 12
_EXACT = 16 * EPS
# An expression's rounding error is taken to be its change when x changes by this share.
_SHAKE = 1e-11


class Projector:
    """The program's feasible points, as seen from its cone program."""

    def __init__(self, program: Program, nlp: LocalNLP, lifting: Lifting | None) -> None:
        self._program, self._nlp, self._lifting = program, nlp, lifting

    def near(self, model: ConeModel, w: Array, polish: bool = True) -> Point | None:
        """The feasible point next to a w with t > 0, unless the denominator is zero there."""
        if self._lifting is None:
            x = model.original(w)[: model.n]
            return self._nlp.settle(x) if polish else self._nlp.point(x)
        w, violation = project(model.form, w / w[-1], [-1])
        whole = model.original(w)
        feasible = self._nlp.restore(whole[: model.n]) if violation <= CONE_FEASIBLE else None
        if feasible is None or not math.isfinite(cost := self._cost(self._lifting, whole)):
            return None
        shaken = self._cost(self._lifting, whole * (1 + _SHAKE * scatter(w.size)))
        return Point(feasible, cost, abs(shaken - cost) if math.isfinite(shaken) else 0.0)

    def _cost(self, lifting: Lifting, whole: Array) -> float:
        program, n = self._program, self._program.size
        if (written := lifting.sides(whole)) is None:
            return math.inf
        forms = program.numerator, program.denominator
        roots = program.root_numerator, program.root_denominator
        sides = []
        for value, q, root, bound in zip(written, forms, roots, whole[n : n + 2], strict=True):
            if value is None:
                value = math.sqrt(max(q(whole[:n]), 0.0)) if root else q(whole[:n])
            sides.append(float(bound) if math.isnan(value) else value)  # just outside its domain
        return self._nlp.cost.weight * sides[0] / sides[1] if sides[1] > 0 else math.inf


def project(form: ConeProgram, w: Array, fixed: list[int]) -> tuple[Array, float]:
    """A point near w with the same `fixed` entries, and its largest relative violation."""
    free = np.ones(w.size)
    free[fixed] = 0.0
    held = [np.zeros(cone.count, bool) for cone, _ in form.blocks()]
    best = w, math.inf
    for _ in range(_STEPS):
        s = form.G @ w
        terms = abs(form.G) @ np.where(free, padded(w), abs(w)) + np.finfo(float).tiny
        faces, worst = [], 0.0
        for (cone, rows), mask in zip(form.blocks(), held, strict=True):
            part, sizes = (v[rows].reshape(cone.count, cone.size) for v in (s, terms))
            violations = cone.excess(part) / sizes.max(axis=1)
            mask |= violations > _EXACT
            faces.append(cone.faces(part, mask))
            worst = max(worst, violations.max())
        best = min(best, (w, worst), key=lambda pair: pair[1])
        C = sp.block_diag(faces, format="csr")
        if worst <= _EXACT or not C.shape[0]:
            break
        w = w - least_change((C @ form.G).T, sp.diags_array(free), C @ s)
    return best
