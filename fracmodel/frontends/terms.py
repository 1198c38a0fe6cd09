"""From sums of terms, in any vocabulary, to a program's objective and its ratio rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from fracmodel.core.errors import NotQuadraticError
from fracmodel.core.program import LinearRows, Program, with_ratio
from fracmodel.core.quadratic import (
    Quadratic,
    constant,
    is_constant,
    product,
    weighted_sum,
)
from fracmodel.core.ratios import (
    IDENTITY,
    LOG,
    Combine,
    RatioRow,
    Term,
)

# One sum of terms, or several and which extreme of them is meant.
Sums: TypeAlias = tuple[list[list[Term]], Combine]

_SUM_IN_AN_EXTREME = (
    "takes the largest or least of sums of ratios. Optimise a new variable in its place, and "
    "constrain that variable to bound each sum"
)
_FUNCTION_IN_A_SUM = (
    "adds a logarithm or a power of a ratio to other terms that vary. To raise the least of "
    "several such terms, maximise their min. Otherwise hold each to a number, or move the sum to "
    "the objective with a weight"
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


def ratio_row(parts: Sequence[Term], equality: bool, place: str) -> RatioRow:
    """The constraint that a sum of terms is at most zero, or is zero."""
    terms = gathered(parts)
    if (single := _as_one(terms)) is not None:
        return RatioRow((single,), equality)
    if any(term.outer != IDENTITY for term in terms):
        raise NotQuadraticError(f"{place} {_FUNCTION_IN_A_SUM}.")
    return RatioRow(tuple(terms), equality)


def with_ratio_rows(program: Program) -> Program:
    """The program with the ratio rows of each `Placeholder` among its constraints."""
    rows = tuple(
        replace(row, place=at)
        for place, block in program.blocks()
        if isinstance(block, Placeholder)
        for at, row in enumerate(block.rows, place.start)
    )
    return replace(program, ratio_rows=rows) if rows else program


def plain(q: Quadratic) -> Term:
    """A quadratic as a term."""
    return Term(q, constant(q.f.size, 1.0))


def gathered(terms: Sequence[Term]) -> list[Term]:
    """The same sum with constants as an offset, polynomials as one term, and logarithms paired."""
    polynomials = [term for term in terms if _is_polynomial(term)]
    rest = _paired([term for term in terms if not _is_polynomial(term)])
    if not polynomials:
        return rest
    q = weighted_sum((t.weight / t.denominator.c, t.numerator) for t in polynomials)
    offset = sum(term.offset for term in polynomials)
    if rest and is_constant(q):
        return [replace(rest[0], offset=rest[0].offset + offset + q.c), *rest[1:]]
    return [*rest, replace(plain(q), offset=offset)]


def with_terms(program: Program, sums: Sequence[Sequence[Term]], combine: Combine) -> Program:
    """The program whose objective is one sum, or else the largest or the least of several."""
    if len(sums) > 1:
        terms = [_as_one(gathered(parts)) for parts in sums]
        if None in terms:
            raise NotQuadraticError(f"the objective {_SUM_IN_AN_EXTREME}.")
        return replace(program, terms=tuple(filter(None, terms)), combine=combine)
    term, *others = gathered(sums[0])
    if others or term.outer != IDENTITY:
        return replace(program, terms=(term, *others))
    return with_ratio(program, term)


def _as_one(terms: Sequence[Term]) -> Term | None:
    """A `gathered` sum as one term, if it is one, or a ratio and a polynomial of low degree."""
    first, *others = terms
    if not others:
        return first
    if others[1:] or not (_is_rational(first) and _is_polynomial(rest := others[0])):
        return None
    if (extra := product(rest.numerator, first.denominator)) is None:
        return None
    top = first.numerator * first.weight + extra
    return replace(first, numerator=top, weight=1.0, offset=first.offset + rest.offset)


def _paired(terms: list[Term]) -> list[Term]:
    """The terms with each `w * log(a) - w * log(b)` as `w * log(a / b)`."""
    is_bare = [t.outer == LOG and _divides_by_a_number(t) for t in terms]
    losses = [t for t, bare in zip(terms, is_bare, strict=True) if bare and t.weight < 0]
    found, used = [], set()
    for term, bare in zip(terms, is_bare, strict=True):
        loss = next((t for t in losses if bare and t.weight == -term.weight < 0), None)
        if loss is not None:
            losses.remove(loss)
            used.add(loss)
            shift = term.weight * math.log(loss.denominator.c / term.denominator.c)
            term = replace(
                term,
                denominator=loss.numerator,
                root_denominator=loss.root_numerator,
                offset=term.offset + loss.offset + shift,
            )
        found.append(term)
    return [term for term in found if term not in used]


def _is_rational(term: Term) -> bool:
    return term.outer == IDENTITY and not (term.root_numerator or term.root_denominator)


def _is_polynomial(term: Term) -> bool:
    return _is_rational(term) and _divides_by_a_number(term)


def _divides_by_a_number(term: Term) -> bool:
    return not (term.divides or term.root_denominator)
