"""Objectives that ignore scale, f(t x) = f(x) for t > 0, and the limits that decide the scale.

A limit is a constraint that is not tight at the origin, as a homogeneous one is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracmodel.linalg.arrays import Array, scatter
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.tolerances import FEASIBLE


def degree(q: Quadratic, root: bool = False) -> float:
    """The k with q(t x) = t**k q(x), halved for the root of q; NaN if there is none."""
    if q.c:
        return 0.0 if q.matrix.is_zero and not q.f.any() else math.nan
    k = 1.0 if q.matrix.is_zero else math.nan if q.f.any() else 2.0
    return k / 2 if root else k


def ignores_scale(program: Program) -> bool:
    """Whether the two sides of each ratio have one degree, and not every degree is zero."""
    pairs = [
        [degree(r.numerator, r.root_numerator), degree(r.denominator, r.root_denominator)]
        for r in program.ratios
    ]
    if program.conic is not None and program.has_conic_side:
        probe = 2 + scatter(program.size)  # positive, so inside the domain of most atoms
        values = zip(*(program.conic.sides(t * probe) for t in (0.0, 1.0, 2.0)), strict=True)
        for k, (at_zero, once, twice) in enumerate(values):
            if once is not None and twice is not None:
                is_power = at_zero == 0 and once * twice > 0
                pairs[0][k] = math.log2(twice / once) if is_power else math.nan
    agree = all(abs(above - below) <= FEASIBLE for above, below in pairs)
    return agree and any(above for above, _ in pairs)


def is_cone(program: Program) -> bool:
    """Whether every positive multiple of a feasible point is evidently feasible."""
    if program.features - {"max-min"}:
        return False
    return all(
        not b.h.any() if isinstance(b, LinearRows) else degree(b.form) > 0
        for b in program.constraints
    )


@dataclass(frozen=True, eq=False)
class Limits:
    """Which scalar `rows` and which conic constraints, `cones`, are limits.

    `strict` counts those that do not hold near the origin, and so set a least scale.
    """

    rows: Array
    cones: Array
    strict: int

    @classmethod
    def of(cls, program: Program) -> Limits:
        """The limits of a program."""
        blocks = program.constraints
        parts = [b.h if isinstance(b, LinearRows) else [b.form.c] for b in blocks]
        at_zero, equal = np.concatenate([np.zeros(0), *parts]), program.is_equality
        if (conic := program.conic) is not None:
            at_zero = np.append(at_zero, conic.excesses(np.zeros(program.size)))
            equal = np.append(equal, conic.is_equality)
        is_limit, count = abs(at_zero) > 0, program.row_count
        strict = is_limit & (equal | (at_zero > 0))
        return cls(is_limit[:count], is_limit[count:], int(strict.sum()))

    def __len__(self) -> int:
        return int(self.rows.sum() + self.cones.sum())
