"""What the form of each denominator shows about its sign, where there are several."""

from __future__ import annotations

from functools import cache

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.convexity import affine_minimum, affine_root, evident_minimum
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.ratios import Term
from fracmodel.model.rows import Rows
from fracmodel.model.several_ratios import SeveralRatios


def divided(program: SeveralRatios) -> list[Term]:
    """The terms of the ratio rows or, once there are none, of the objective."""
    return [term for row in program.ratio_rows for term in row.terms] or list(program.terms)


def evident_minima(program: SeveralRatios, context: Context) -> Array:
    """A lower bound on each denominator, from its form, the variables' bounds or one linear row."""
    rows = cache(lambda: Rows(program))

    def least(term: Term) -> float:
        q = term.denominator
        if q.matrix.is_zero and q.f.any():
            return affine_minimum(q, rows())
        found = evident_minimum(q, (rows().lower, rows().upper) if q.f.any() else None)
        return found if found >= 0 or not term.root_denominator else _as_radicand(q)

    key = "evident minima", program
    return context.memo.cached(key, lambda: np.array([least(term) for term in divided(program)]))


def _as_radicand(q: Quadratic) -> float:
    return -np.inf if affine_root(q, lenient=True) is None else 0.0
