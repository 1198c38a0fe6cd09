"""Find the terms of a step: multiples of definitions, squares, and multipliers that cancel."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh

from fracmodel.check import ONE, ZERO, Knowledge, Polynomial, Rejected, add, expand
from fracmodel.export.encoding import encoded, text
from fracmodel.linalg.arrays import EPS, Array

# The squares of a matrix of this order take the checker about ten minutes.
MOST_ORDER = 1500
# Exact elimination stops after this many updates, whose numbers grow with each.
_MOST_UPDATES = 200_000


class Multiple(NamedTuple):
    """`weight` times a factor of the file, which is `form` up to a constant if it is a node's."""

    weight: Fraction
    factor: Any
    form: Polynomial
    equality: bool = False

    def encoded(self) -> list[Any]:
        """As an entry of a step's terms."""
        return [self.factor] if self.weight == 1 else [[[text(self.weight)]], self.factor]


def weighted_sum(terms: Iterable[Multiple]) -> Polynomial:
    """The sum of weight times form."""
    return expand(({(): term.weight}, term.form) for term in terms)


def leading(known: Knowledge, j: int) -> tuple[int, ...] | None:
    """The monomial that a node's definition gives by earlier columns: q b, for q = a / b."""
    if f"n{j}" not in known.facts:
        return None
    return next(iter(known.facts[f"n{j}"][0]))


def reduced(
    known: Knowledge,
    p: Polynomial,
    among: Callable[[int], bool] = lambda _: True,
    is_done: Callable[[Polynomial], bool] = lambda _: False,
) -> tuple[Polynomial, list[Any]]:
    """p less multiples of the definitions of nodes, deepest first, and those multiples as terms."""
    depths: dict[int, int] = defaultdict(int)
    for j, node in known.nodes.items():
        inputs = {*node.inputs, *(i for piece in node.pieces for m in piece for i in m)}
        depths[j] = 1 + max((depths[i] for i in inputs), default=0)
    leads = {j: lead for j in known.nodes if among(j) and (lead := leading(known, j))}
    terms = []
    while not is_done(p):
        found = [(j, m) for m in p for j in set(m) if j in leads and _over(m, leads[j]) is not None]
        if not found:
            break
        deepest = max(depths[j] for j, _ in found)
        quotients: dict[int, Polynomial] = defaultdict(dict)
        for m, j in {m: j for j, m in found if depths[j] == deepest}.items():
            quotients[j][_over(m, leads[j]) or ()] = p[m]
        terms += [[encoded(q), f"n{j}"] for j, q in quotients.items()]
        p = add(p, expand((q, known.facts[f"n{j}"][0]) for j, q in quotients.items()), -ONE)
    return p, terms


def _over(monomial: tuple[int, ...], divisor: tuple[int, ...]) -> tuple[int, ...] | None:
    rest = list(monomial)
    for j in divisor:
        if j not in rest:
            return None
        rest.remove(j)
    return tuple(rest)


def coefficients(p: Polynomial, columns: list[int]) -> tuple[Array, Array]:
    """A and b in floats, where x'Ax + b'x are the terms of p of degree 1 and 2 in the columns."""
    if len(columns) > MOST_ORDER:
        raise Rejected(f"a matrix has more than {MOST_ORDER} rows")
    places = {j: k for k, j in enumerate(columns)}
    A, b = np.zeros((len(columns), len(columns))), np.zeros(len(columns))
    for m, c in p.items():
        if len(m) == 1 and m[0] in places:
            b[places[m[0]]] = c
        elif len(m) == 2 and m[0] in places and m[1] in places:
            A[places[m[0]], places[m[1]]] = c
    return (A + A.T) / 2, b


def curved_columns(p: Polynomial) -> list[int]:
    """The columns whose squares have positive coefficients."""
    return sorted(m[0] for m, c in p.items() if len(m) == 2 and m[0] == m[1] and c > 0)


class Completion:
    """p in floats as a constant plus squares that vanish at `centre`, as far as it is convex."""

    def __init__(self, p: Polynomial, near: Array | None = None) -> None:
        self.columns = columns = curved_columns(p)
        A, b = coefficients(p, columns)
        self._units = units = np.sqrt(A.diagonal())
        self._A = A / units / units[:, None]
        if not (np.isfinite(self._A).all() and np.isfinite(b).all()):
            raise Rejected("a coefficient is out of range")
        values, vectors = eigh(self._A) if columns else (b, A)
        self._values: Array = values
        self._vectors: Array = vectors
        self._is_clear = values > 4 * len(columns) * EPS
        self.is_definite = bool(self._is_clear.all())
        self.centre = np.zeros(len(columns))
        if near is not None and not self.is_definite and b.any():
            self.centre = near[columns]
        axes = vectors[:, self._is_clear] / units[:, None]
        for _ in range(2):
            slope = A @ self.centre + b / 2
            self.centre = self.centre - axes @ (slope @ axes / values[self._is_clear])

    def terms(self) -> tuple[list[Any], list[Any]]:
        """The squares and the centre of a step. Half the least eigenvalue is left for rounding."""
        if self.is_definite and self.columns:
            R = cholesky(self._A - self._values[0] / 2 * np.eye(len(self._A)))
        else:
            R = (self._vectors[:, self._is_clear] * np.sqrt(self._values[self._is_clear])).T
        centre, squares = list(map(Fraction, self.centre.tolist())), []
        for row in R * self._units:
            entries = [(k, Fraction(row[k])) for k in np.flatnonzero(row).tolist()]
            form: Polynomial = {(self.columns[k],): c for k, c in entries}
            if constant := sum((c * centre[k] for k, c in entries if centre[k]), ZERO):
                form[()] = -constant
            squares.append({"square": encoded(form)})
        return squares, [[j, text(c)] for j, c in zip(self.columns, centre, strict=True) if c]


def cancelled(terms: list[Multiple], columns: Iterable[int], rtol: float) -> list[Multiple]:
    """The terms with weights changed a little, so that nearly cancelling columns cancel exactly.

    Any coefficient at all on an unbounded column would leave a sum without a bound.
    """
    equations: dict[int, dict[int, Fraction]] = {j: {} for j in columns}
    for k, term in enumerate(terms):
        for m, c in term.form.items():
            if len(m) == 1 and m[0] in equations and term.weight:
                equations[m[0]][k] = c * term.weight
    rows = [e for e in equations.values() if e and abs(sum(e.values(), ZERO)) <= rtol * _largest(e)]
    if not any(sum(row.values()) for row in rows):
        return terms
    # Each row says that sum(row[k] * factors[k]) is zero, and the factors are nearly one.
    pivots, updates = [], 0
    while rows and updates < _MOST_UPDATES:
        rows.sort(key=len, reverse=True)
        row = rows.pop()
        if not row or abs(sum(row.values(), ZERO)) > _largest(row) / 2:  # it depends on the others
            continue
        pivots.append((k := max(row, key=lambda k: abs(row[k])), row))
        for place, other in enumerate(rows):
            if k in other:
                ratio, updates = other[k] / row[k], updates + len(row)
                merged = other | {i: other.get(i, ZERO) - ratio * c for i, c in row.items()}
                rows[place] = {i: c for i, c in merged.items() if c}
    factors = [ONE] * len(terms)
    for k, row in reversed(pivots):
        factors[k] = -sum((c * factors[i] for i, c in row.items() if i != k), ZERO) / row[k]
    return [
        term._replace(weight=term.weight * factor)
        for term, factor in zip(terms, factors, strict=True)
        if factor > 0 or term.equality
    ]


def _largest(row: dict[int, Fraction]) -> Fraction:
    return max(map(abs, row.values()))


def value_at(p: Polynomial, v: Array) -> float:
    """p at a point, in floats."""
    entries, total = v.tolist(), 0.0
    for m, c in p.items():
        term = c.numerator / c.denominator
        for j in m:
            term *= entries[j]
        total += term
    return total
