"""From sums of terms, in any vocabulary, to a program's objective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from fracmodel.core.errors import NotQuadraticError
from fracmodel.core.program import Program, with_ratio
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
    Term,
)

_SUM_IN_AN_EXTREME = (
    "takes the largest or least of sums of ratios. Each of its entries must be one ratio, or an "
    "increasing function of one"
)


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
    """A sum as one term, if its ratios go over one denominator within degree two."""
    total = terms[0]
    for term in terms[1:]:
        if not (_is_rational(total) and _is_rational(term)):
            return None
        a, b = total.numerator * total.weight, term.numerator * term.weight
        left, right = product(a, term.denominator), product(b, total.denominator)
        bottom = product(total.denominator, term.denominator)
        if left is None or right is None or bottom is None:
            return None
        total = Term(left + right, bottom, offset=total.offset + term.offset, name=total.name)
    return total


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
    q = term.denominator
    return is_constant(q) and q.c > 0 and not term.root_denominator
