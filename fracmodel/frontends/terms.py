"""From sums of terms, in any vocabulary, to a program's objective and its ratio rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from fracmodel.core.errors import NotQuadraticError
from fracmodel.core.program import LinearRows, Program, with_ratio
from fracmodel.core.ratios import (
    IDENTITY,
    Combine,
    RatioRow,
    Term,
    as_one,
    gathered,
)

# One sum of terms, or several and which extreme of them is meant.
Sums: TypeAlias = tuple[list[list[Term]], Combine]

_SUM_IN_AN_EXTREME = (
    "takes the largest or least of sums of ratios. Optimise a new variable in its place, and "
    "constrain that variable to bound each sum"
)
EITHER = (
    "asks that at least one of several comparisons hold. Solve once for each of them, and take "
    "the best answer"
)


@dataclass(frozen=True, eq=False)
class Placeholder(LinearRows):
    """Empty rows that carry the duals of some ratio rows."""

    rows: tuple[RatioRow, ...]

    @classmethod
    def of(cls, rows: Sequence[RatioRow]) -> Placeholder:
        shape = len(rows), rows[0].terms[0].numerator.f.size
        return cls(sp.csr_array(shape), np.zeros(len(rows)), rows[0].equality, tuple(rows))


def with_ratio_rows(program: Program) -> Program:
    """The program with the ratio rows of each `Placeholder` among its constraints."""
    rows = tuple(
        replace(row, place=at)
        for place, block in program.blocks()
        if isinstance(block, Placeholder)
        for at, row in enumerate(block.rows, place.start)
    )
    return replace(program, ratio_rows=rows) if rows else program


def with_terms(program: Program, sums: Sequence[Sequence[Term]], combine: Combine) -> Program:
    """The program whose objective is one sum, or else the largest or the least of several."""
    if len(sums) > 1:
        terms = [as_one(gathered(parts)) for parts in sums]
        if None in terms:
            raise NotQuadraticError(f"the objective {_SUM_IN_AN_EXTREME}.")
        return replace(program, terms=tuple(filter(None, terms)), combine=combine)
    term, *others = gathered(sums[0])
    if others:
        raise NotQuadraticError("the objective is a sum of ratios, or of functions of them.")
    if term.outer != IDENTITY:
        return replace(program, terms=(term,))
    return with_ratio(program, term)
