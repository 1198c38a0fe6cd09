"""Derive a row that is no identity: from products of rows and bounds, or by cases on booleans."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np
from scipy.optimize import nnls

from fracmodel.check import ONE, UNIT, Knowledge, Polynomial, add, require
from fracmodel.export.algebra import reduced, value_at
from fracmodel.export.encoding import encoded, text
from fracmodel.export.writer import Writer, columns_of
from fracmodel.linalg.arrays import Array

# The least squares problem is dense, and each of its columns is expanded exactly.
_MOST_PRODUCTS = 2000


def by_products(writer: Writer, p: Polynomial, sizes: Array) -> str:
    """A fact near p >= 0, from a row times a bound, or an equality times a column.

    These are Sherali and Adams's products. Least squares finds their weights.
    """
    known = writer.known
    nodes = [j for j in columns_of([p]) if j in known.nodes]
    pairs = {j for j in nodes if known.nodes[j].kind == "product" or known.nodes[j].exponent == 2}
    factors = {i for j in pairs for i in known.nodes[j].inputs}
    rest, definitions = reduced(known, p, (pairs - factors).__contains__)
    columns = columns_of([rest])
    monomials = {
        *rest,
        (),
        *((j,) for j in columns),
        *((j, j) for j in columns & {*known.integers}),
    }
    terms = _products(known, columns, monomials)
    require(0 < len(terms) <= _MOST_PRODUCTS, "a row is no product of others")
    forms, order = [known.total([term]) for term in terms], sorted(monomials)
    A = np.array([[float(form.get(m, 0)) for form in (*forms, rest)] for m in order])
    A *= np.array([value_at({m: ONE}, sizes) for m in order])[:, None]
    lengths = np.maximum(abs(A).max(axis=0), np.finfo(float).tiny)
    try:
        y = nnls(A[:, :-1] / lengths[:-1], A[:, -1] / lengths[-1])[0] * lengths[-1] / lengths[:-1]
    except RuntimeError:  # its iteration limit
        y = np.zeros(len(terms))
    chosen = [
        [encoded(add({}, known.polynomial(first), Fraction(weight))), *others]
        for weight, (first, *others) in zip(y.tolist(), terms, strict=True)
        if weight
    ]
    return writer.derive(p, definitions + chosen)


def _products(known: Knowledge, columns: set[int], monomials: set[Any]) -> list[list[Any]]:
    """Terms that have only these monomials. The first factor of each is a polynomial."""
    ends = {
        j: [
            encoded(add({(j,): sign}, UNIT, -sign * end))
            for sign, end in zip((ONE, -ONE), known.box[j], strict=True)
            if type(end) is not float
        ]
        for j in sorted(columns)
    }
    terms: list[list[Any]] = [[[["1"]]], *([end] for pair in ends.values() for end in pair)]
    for j in columns:
        if j in known.integers and len(ends[j]) == 2:
            terms += [ends[j], [[["1"]], {"integer": j, "above": text(known.box[j][0])}]]
    for name, (row, equality) in list(known.facts.items()):
        used = columns_of([row])
        if not (used and used <= columns and all(len(m) < 2 for m in row)):
            continue
        terms += [[[[sign]], name] for sign in ("1", "-1")[: 1 + equality]]
        for j in ends:
            if all((min(i, j), max(i, j)) in monomials for i in used):
                multipliers = [[["1", j]], [["-1", j]]] if equality else ends[j]
                terms += [[multiplier, name] for multiplier in multipliers]
    return terms


def by_cases(writer: Writer, p: Polynomial, slack: float) -> str:
    """The fact p + slack >= 0, where failing it fixes booleans at which another row is the same."""
    known, columns = writer.known, columns_of([p])
    rows = [name for name, (row, _) in known.facts.items() if columns_of([row]) == columns]
    require(rows and not columns.isdisjoint(known.integers), "a row has no cases")
    j = writer.define(["polynomial", encoded(p)])
    above = add({(j,): ONE}, UNIT, Fraction(slack))

    def refute() -> None:
        writer.run("node", j)
        for name in rows:
            writer.run("sum", [[encoded(add({}, above, -ONE))], [f"n{j}"], [name]])

    require(writer.exclude(j, "<", -slack, refute), "a row does not follow")
    return writer.derive(p, [[encoded(above)], [[["-1"]], f"n{j}"]])
