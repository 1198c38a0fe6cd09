"""A bound on a max-min, or under ratio rows, from one multiplier for each cost and each row.

Multiplied out, each `cost < level` and each row says that a quadratic is below zero, or at most
zero. If their weighted sum is never negative within the variables' bounds, no point meets them all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.certify.proof import Bound, Proof
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import Dense, combine, is_psd
from fracmodel.model.comparison import Comparison
from fracmodel.model.context import Context
from fracmodel.model.convexity import affine_minimum, evident_minimum
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.ratios import IDENTITY, Term
from fracmodel.model.rows import Rows
from fracmodel.model.several_ratios import SeveralRatios
from fracmodel.model.tolerances import NOISE


def quadratic_comparisons(
    program: SeveralRatios, context: Context
) -> tuple[list[Comparison], list[Comparison]] | None:
    """The costs and the ratio rows, if each is a quadratic over one that is evidently positive."""

    def build() -> tuple[list[Comparison], list[Comparison]] | None:
        if program.conic is not None or any(row.terms[1:] for row in program.ratio_rows):
            return None
        if not program.is_worst_case:
            return None
        own = [Comparison.of(term) for term in program.costs or [_only_cost(program)]]
        floors, rows = [Comparison.of(row.terms[0]) for row in program.ratio_rows], Rows(program)
        for each in own + floors:
            sides, q = each.sides, each.term.denominator
            if sides.root_numerator or sides.root_denominator or not each.term.weight:
                return None
            if not (affine_minimum(q, rows) if q.matrix.is_zero else evident_minimum(q)) >= 0:
                return None
        return own, floors

    return context.memo.cached(("quadratic comparisons", program), build)


def _only_cost(program: Program) -> Term:
    weight = -program.scale if program.maximize else program.scale
    roots = program.root_numerator, program.root_denominator
    return Term(program.numerator, program.denominator, weight, 0.0, IDENTITY, *roots)


@dataclass(frozen=True, eq=False)
class WeakDuality(Proof):
    """`shares` weigh the costs at a `level`, and `multipliers` the rows, all multiplied out."""

    level: float
    shares: Array
    multipliers: Array

    def check(self, program: Program, context: Context) -> Bound | None:
        if not isinstance(program, SeveralRatios):
            return None
        if (compared := quadratic_comparisons(program, context)) is None:
            return None
        y, rows = self.multipliers, Rows(program)
        if not (self.shares.min() >= 0 < self.shares.max() and (y[~rows.equality] >= 0).all()):
            return None
        held = [(each, self.level, w) for each, w in zip(compared[0], self.shares, strict=True)]
        held += [(c, 0.0, y[r.place]) for c, r in zip(compared[1], program.ratio_rows, strict=True)]
        parts: list[tuple[float, Quadratic]] = []
        for each, level, weight in held:
            sides, w = each.sides, each.sign * weight
            parts += [(w, sides.numerator), (-w * each.limit(level), sides.denominator)]
        return Bound(self.level, y) if _is_nonneg(parts, y, rows) else None


def _is_nonneg(parts: list[tuple[float, Quadratic]], y: Array, rows: Rows) -> bool:
    """Whether the parts plus y times the rows are never negative within the bounds."""
    weights, n = np.array([w for w, _ in parts]), rows.lower.size
    F, constants = np.array([q.f for _, q in parts]), np.array([q.c for _, q in parts])
    f, f_terms = weights @ F + y @ rows.G, abs(weights) @ abs(F) + abs(y) @ abs(rows.G)
    c, c_terms = (
        weights @ constants + y @ rows.h,
        abs(weights) @ abs(constants) + abs(y) @ abs(rows.h),
    )
    matrices = [(w, q.matrix) for w, q in parts] + [
        (y[i], q.matrix) for i, q in rows.curved.items()
    ]
    matrices = [(w, A) for w, A in matrices if w and not A.is_zero]
    sizes = sum((abs(w) * A.absolute.dot(np.ones(n)) > 0 for w, A in matrices), np.zeros(n))
    is_flat = (sizes == 0) & (f_terms > 0)
    # A variable that is only ever linear does its worst at a bound, whatever its slope's rounding.
    slopes = f[is_flat] + NOISE * f_terms[is_flat] * [[-1], [1]]
    ends = np.where(slopes > 0, rows.lower[is_flat], rows.upper[is_flat])
    if not np.isfinite([*weights, *y, *ends.ravel()]).all():
        return False
    c += (slopes * ends).min(axis=0).sum() - NOISE * (c_terms + abs(slopes * ends).sum())
    if not (curved := np.flatnonzero(sizes)).size:
        return bool(c >= 0)
    diagonal = sum((abs(w) * A.diagonal_sizes for w, A in matrices), np.zeros(n))[curved]
    A = Dense(combine(matrices).toarray()[np.ix_(curved, curved)])
    margin = NOISE * math.sqrt(curved.size) * diagonal
    if c == 0 and not f_terms[curved].any():
        return is_psd(A, margin)
    return is_psd(A.bordered(f[curved], c), np.append(margin, 0.0))
