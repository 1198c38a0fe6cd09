"""From sums of terms, in any vocabulary, to a program's objective and its ratio rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from fracmodel.model.errors import NEEDS_SEARCH
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.ratios import (
    IDENTITY,
    Combine,
    RatioRow,
    Term,
    as_one,
    gathered,
    sum_of_ratios,
)
from fracmodel.model.several_ratios import view_of, with_ratio

# One sum of terms, or several and which extreme of them is meant.
Sums: TypeAlias = tuple[Sequence[Iterable[Term]], Combine]

EITHER = f"asks that at least one of several comparisons hold. {NEEDS_SEARCH.removesuffix('.')}"


@dataclass(frozen=True, eq=False)
class Placeholder(LinearRows):
    """Empty rows that carry the duals of some ratio rows."""

    rows: tuple[RatioRow, ...]

    @classmethod
    def of(cls, rows: Sequence[RatioRow]) -> Placeholder:
        shape = len(rows), rows[0].terms[0].numerator.f.size
        return cls(sp.csr_array(shape), np.zeros(len(rows)), rows[0].equality, tuple(rows))


def narrowest_view(program: Program, objective: Sums | None) -> Program:
    """The program with any other objective, and with the ratio rows of each `Placeholder`."""
    terms: list[Term] = []
    sums, combine = objective or ((), "max")
    for parts in sums:
        found = gathered(parts)
        if (term := as_one(found) if sums[1:] or not found[1:] else None) is None:
            raise sum_of_ratios("the objective")
        terms.append(term)
    if len(terms) == 1 and terms[0].outer == IDENTITY:
        program = with_ratio(program, terms.pop())
    rows = [
        replace(row, place=at)
        for place, block in program.blocks()
        if isinstance(block, Placeholder)
        for at, row in enumerate(block.rows, place.start)
    ]
    return view_of(program, terms, combine if terms[1:] else "max", rows)
