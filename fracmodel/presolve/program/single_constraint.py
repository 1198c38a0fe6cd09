"""Recognise constraints that amount to linear equalities and limits on a single quadratic."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array, dot
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint, Quadratic, constant, form
from fracmodel.presolve.program.sense import is_constant

# More rows than this are taken to be on different forms without a look.
_MOST_LIMITS = 8
# Two forms are one if they differ by less than this share, which is a few sums' rounding.
_SAME_FORM = 8 * ROUNDING
_PROBES = 2


class Limit(NamedTuple):
    """The program's `row` is `factor * (g + constant)`."""

    constant: float
    row: int = -1
    factor: float = 1.0


@dataclass(frozen=True, eq=False)
class SingleConstraint:
    """g + upper.constant <= 0 <= g + lower.constant, and `equalities`, which are `equality_rows`.

    `contradictory` is set by a constant constraint that is false.
    """

    g: Quadratic
    upper: Limit
    lower: Limit
    equalities: tuple[LinearRows, ...]
    equality_rows: Array
    contradictory: bool


def single_constraint(program: Program) -> SingleConstraint | None:
    """The shape of the constraints, or None if they limit more than one form."""
    equalities: list[LinearRows] = []
    equality_rows: list[Array] = [np.zeros(0, dtype=int)]
    limits: list[tuple[int, Quadratic, bool]] = []
    for rows, block in program.blocks():
        if isinstance(block, Constraint) and block.equality and block.form.matrix.is_zero:
            block = LinearRows(block.form.f[None], np.array([block.form.c]), equality=True)
        if isinstance(block, Constraint):
            limits.append((rows.start, block.form, block.equality))
        elif block.equality:
            equalities.append(block)
            equality_rows.append(np.arange(rows.start, rows.stop))
        elif len(limits) + len(block) <= _MOST_LIMITS:
            limits += [(rows.start + i, block.row(i), False) for i in range(len(block))]
        else:
            return None

    contradictory = any(q.c > 0 and is_constant(q) for _, q, _ in limits)
    limits = [limit for limit in limits if not is_constant(limit[1])]
    first = limits[0][1] if limits else constant(program.size, 0.0)
    uppers, lowers = [], [Limit(math.inf)]
    for row, q, equality in limits:
        if (factor := 1.0 if q is first else _factor(q, first)) is None:
            return None
        limit = Limit(q.c / factor, row, factor)
        uppers += [limit] * (equality or factor > 0)
        lowers += [limit] * (equality or factor < 0)
    return SingleConstraint(
        form(first.matrix, first.f, 0.0),
        max(uppers, default=Limit(0.0)),
        min(lowers),
        tuple(equalities),
        np.concatenate(equality_rows),
        contradictory,
    )


def _factor(q: Quadratic, g: Quadratic) -> float | None:
    """The k with q = k g, constants aside, judged entry by entry or by random products."""
    pairs = [(q.f, g.f, abs(g.f))]
    if q.matrix.storage == g.matrix.storage == "sparse":
        rows, columns = (abs(q.A) + abs(g.A)).nonzero()
        if rows.size:
            pairs.append((q.A[rows, columns], entries := g.A[rows, columns], abs(entries)))
    else:
        sizes = np.ones(g.f.size) if g.matrix.is_matrix_free else g.matrix.diagonal_sizes
        root = np.sqrt(np.where(sizes > 0, sizes, sizes.max() or 1.0))
        for v in np.random.default_rng(0).standard_normal((_PROBES, root.size)) / root:
            image = g.matrix.dot(v) / root
            pairs.append((q.matrix.dot(v) / root, image, np.full(root.size, abs(image).max())))
    ours, theirs, _ = pairs[-1] if pairs[-1][1].any() else pairs[0]
    if not theirs.any():
        return None
    factor = dot(ours, theirs) / dot(theirs, theirs)
    same = all((abs(a - factor * b) <= _SAME_FORM * abs(factor) * s).all() for a, b, s in pairs)
    return factor if same and factor else None
