"""The `Model` for SymPy expressions. Symbols are real, and ordered by name and index."""

from __future__ import annotations

import decimal
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import sympy
from sympy.matrices.expressions.matexpr import MatrixElement

from fracmodel.frontends import roots
from fracmodel.frontends.builder import Builder
from fracmodel.frontends.symbolic import polynomial
from fracmodel.frontends.symbolic.evaluation import SympyOriginal
from fracmodel.frontends.symbolic.fraction import SymbolicRatio, read_fraction, scalar
from fracmodel.frontends.symbolic.graph_reader import SymbolicReader, symbols_of
from fracmodel.frontends.symbolic.polynomial import ONE, Expander, Terms, not_quadratic
from fracmodel.frontends.symbolic.summands import Summand, candidates, read_sum
from fracmodel.frontends.terms import EITHER, Placeholder, narrowest_view
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import Dense, Sparse, Symmetric, zero
from fracmodel.linalg.twofold import Twofold
from fracmodel.model.errors import ModelError, NotQuadraticError
from fracmodel.model.factored import Factored
from fracmodel.model.graph import Graph, Graphs
from fracmodel.model.inputs import require_finite
from fracmodel.model.program import Coefficients, LinearRows, Program
from fracmodel.model.quadratic import Constraint, Quadratic, form, with_factors
from fracmodel.model.ratios import IDENTITY, Combine, RatioRow, Term
from fracmodel.model.result import Outcome
from fracmodel.model.snapshot import Immutable, Snapshot

# Up to this many symbols, or above this share of non-zeros, matrices are dense.
_DENSE_ORDER, _DENSE_SHARE = 100, 1 / 8
_NOT_CONTINUOUS = ("rational", "irrational", "algebraic", "transcendental", "imaginary")
_NOT_EVERY_INTEGER = ("prime", "composite", "even", "odd")


@dataclass(frozen=True)
class _Row:
    """`terms <= 0` or `== 0`; with `root`, `scale * sqrt(terms) + offset` in place of `terms`.

    With `summands`, their sum stands in its place.
    """

    terms: Terms
    equality: bool
    root: SymbolicRatio | None = None
    source: Any = None
    summands: tuple[Summand, ...] = ()

    def residual(self, value: float) -> float:
        """The side that is held to zero, given the value of the program's row."""
        if self.root is None:
            return value
        scale, offset = float(self.root.scale), float(self.root.offset)
        return roots.root_from_row(value, scale, offset, self.equality)


class SympyModel:
    """Rows come in the order of the constraints, and then of the symbols' sign assumptions."""

    def __init__(self, objective: Any, maximize: bool, constraints: tuple[Any, ...]) -> None:
        self._objective, self._maximize, self._constraints = objective, maximize, constraints
        self._graphs = Graphs()

    @cached_property
    def _statement(self) -> _Statement:
        with _sympy_arithmetic():
            return _Statement(scalar(self._objective), self._constraints)

    @cached_property
    def _reading(self) -> _Reading:
        with _sympy_arithmetic():
            return _Reading(self._statement, self._maximize)

    def _read_graph(self, origin: Array | None) -> Graph:
        statement, size = self._statement, len(self._statement.coordinates)
        builder = Builder(size, statement.integers)
        reader = SymbolicReader(builder, statement.coordinates, origin)
        with _sympy_arithmetic(), np.errstate(all="ignore"):
            objective = reader.read(statement.objective)
            for source, (place, low, high, equality) in enumerate(statement.compared):
                builder.enter(place)
                builder.constrain(reader.difference(low, high), equality, source)
            return builder.finish(objective, self._maximize, [np.arange(size)])

    def snapshot(self) -> Snapshot:
        return Immutable(SympyModel, (self._objective, self._maximize, self._constraints))

    def graph(self, origin: Array | None = None) -> Graph:
        return self._graphs.about(origin, self._read_graph)

    def read(self, origin: Array | None = None) -> Program:
        if origin is None:
            return self._reading.program
        with decimal.localcontext(polynomial.ARITHMETIC):
            return self._reading.build(origin)

    @property
    def original(self) -> SympyOriginal:
        return self._statement.original

    def probe(self, x: Array) -> Array:
        return x

    def residuals(self, rows: Array, x: Array) -> list[Any]:
        values = iter(rows.tolist())
        pieces = ([row.residual(next(values)) for row in group] for group in self._reading.groups)
        return [np.max(each) for each in pieces]

    def coefficients(self) -> Coefficients:
        return Coefficients.of(self.read())

    def stacked(self, x: Array) -> Array:
        return x

    def values(self, x: Array) -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        for symbol, value in zip(self._statement.coordinates, x.tolist(), strict=True):
            if isinstance(symbol, MatrixElement):
                if symbol.parent not in found:
                    found[symbol.parent] = np.zeros(tuple(map(int, symbol.parent.shape)))
                found[symbol.parent][int(symbol.i), int(symbol.j)] = value
            else:
                found[symbol] = round(value) if _is_integer(symbol) else value
        return found

    def start(self) -> Callable[[], None]:
        return lambda: None

    def write(self, outcome: Outcome | None) -> None:
        """SymPy objects are immutable: the answer is in `result.values`."""

    def variables(self) -> list[Any]:
        return list(self.values(np.zeros(len(self._statement.coordinates))))

    def parameters(self) -> list[Any]:
        return []


@contextmanager
def _sympy_arithmetic() -> Iterator[None]:
    try:
        with decimal.localcontext(polynomial.ARITHMETIC):
            yield
    except RecursionError:
        raise ModelError("the model is nested too deeply for SymPy. Expand it.") from None


class _Statement:
    """The model as scalar expressions. `compared` holds a name, then what `comparisons` gives."""

    def __init__(self, objective: Any, constraints: tuple[Any, ...]) -> None:
        self.objective = objective
        self.compared = [
            (f"constraint {i}", *each) for i, c in enumerate(constraints) for each in comparisons(c)
        ]
        sides = [side for _, low, high, _ in self.compared for side in (low, high)]
        self.coordinates = _coordinates(symbols_of([objective, *sides]))
        self.compared += [
            (f"the assumption on {symbol}", side, sympy.S.Zero, False)
            for symbol in self.coordinates
            for side in assumed(symbol)
        ]
        integers = np.flatnonzero([_is_integer(symbol) for symbol in self.coordinates])
        self.integers = integers if integers.size else None
        self.original = SympyOriginal(objective, self.compared, self.coordinates)


class _Reading:
    """The model's exact polynomials, and the program that rounds them."""

    def __init__(self, statement: _Statement, maximize: bool) -> None:
        expander, objective = Expander(), statement.objective
        self._fraction, self._maximize = SymbolicRatio({}, ONE), maximize
        self._sums: list[list[Summand]] = []
        self._combine: Combine = "sum"
        try:
            self._fraction = read_fraction(objective, expander)
        except NotQuadraticError:
            options, self._combine = candidates(objective)
            self._sums = [read_sum(option, expander) for option in options]
        self.groups = [_compared(a, b, equal, expander) for _, a, b, equal in statement.compared]
        self.coordinates, self._integers = statement.coordinates, statement.integers
        self._rows = [row for group in self.groups for row in group]
        place = {symbol: i for i, symbol in enumerate(self.coordinates)}
        self._places = [place[symbol] for symbol in expander.symbols]
        self._matrices: dict[Any, Any] = {}
        radicands = [(row.terms, row.source) for row in self._rows if row.root]
        radicands += [(self._fraction.top, objective)] if self._fraction.root_top else []
        summands = itertools.chain(*self._sums, *(row.summands for row in self._rows))
        radicands += [(s.quotient.top, s.source) for s in summands if s.quotient.root_top]
        for terms, source in radicands:
            if not roots.is_nonnegative(self._quadratic(terms, None, object())):
                raise not_quadratic(source, "takes the root of something that can be negative")
        self.program = self.build(None)

    def build(self, origin: Array | None) -> Program:
        """The program in x - origin, on the same matrices each time."""
        blocks = tuple(self._block(row, origin, i) for i, row in enumerate(self._rows))
        fraction = self._fraction
        program = Program(
            self._quadratic(fraction.top, origin, "numerator"),
            self._quadratic(fraction.bottom, origin, "denominator"),
            blocks,
            self._maximize,
            fraction.root_top,
            fraction.root_bottom,
            float(fraction.scale),
            float(fraction.offset),
            integers=self._integers,
            is_factored=True,
        )
        sums = [self._terms(each, origin, ("objective", i)) for i, each in enumerate(self._sums)]
        return narrowest_view(program, (sums, self._combine))

    def _terms(self, summands: Sequence[Summand], origin: Array | None, key: Any) -> Iterator[Term]:
        for i, s in enumerate(summands):
            q = s.quotient
            top, bottom = (
                self._quadratic(side, origin, (key, i, k))
                for k, side in enumerate((q.top, q.bottom))
            )
            name = "" if s.source is None else polynomial.shown(s.source)
            yield Term(top, bottom, s.weight, 0.0, s.outer, q.root_top, q.root_bottom, name)

    def _block(self, row: _Row, origin: Array | None, key: int) -> Constraint | LinearRows:
        if row.summands:
            terms = self._terms(row.summands, origin, key)
            return Placeholder.of([RatioRow.of(terms, row.equality)])
        if row.root is None:
            q = self._quadratic(row.terms, origin, key)
        else:
            scale, offset = float(row.root.scale), float(row.root.offset)
            sign = int(roots.sign_of_row(scale, row.equality))
            signed = self._quadratic(polynomial.scaled(row.terms, sign), origin, key)
            q, _ = roots.bound_on_root(signed, scale, offset, row.equality)
        if polynomial.degree(row.terms) == 2:
            return Constraint(q, row.equality)
        if (key, "G") not in self._matrices:
            self._matrices[key, "G"] = (
                q.f[None] if q.f.size <= _DENSE_ORDER else sp.csr_array(q.f[None])
            )
        return LinearRows(self._matrices[key, "G"], np.array([q.c]), row.equality)

    def _quadratic(self, terms: Terms, origin: Array | None, key: Any) -> Quadratic:
        if key not in self._matrices:
            self._matrices[key] = self._matrix(terms)
        if origin is not None:
            terms = polynomial.about(terms, [Decimal(origin[i]) for i in self._places])
        f, c = self._linear(terms), float(terms.get((), 0))
        require_finite(np.append(f, c), "a coefficient of the model")
        f.flags.writeable = False
        q = form(self._matrices[key], f, c)
        if origin is None:
            return q
        tails = {monomial: value - Decimal(float(value)) for monomial, value in terms.items()}
        parts = (Factored.about(A, f, c, 0 * f) for A in (q.matrix, self._matrix(tails)))
        products = tuple(product for part in parts for product in part.products)
        linear = Twofold(f, self._linear(tails))
        return with_factors(q, Factored(products, linear, Twofold.of(np.array([c]))))

    def _linear(self, terms: Terms) -> Array:
        f = np.zeros(len(self.coordinates))
        for monomial, value in terms.items():
            if len(monomial) == 1:
                f[self._places[monomial[0]]] = float(value)
        return f

    def _matrix(self, terms: Terms) -> Symmetric:
        n = len(self.coordinates)
        pairs = [monomial for monomial in terms if len(monomial) == 2]
        if not pairs:
            return zero(n)
        rows, columns = np.array(self._places)[np.array(pairs).T]
        halves = np.array([float(terms[pair]) for pair in pairs]) / 2
        require_finite(halves, "a coefficient of the model")
        if n > _DENSE_ORDER and 2 * len(pairs) < _DENSE_SHARE * n * n:
            half = sp.csr_array((halves, (rows, columns)), shape=(n, n))
            return Sparse(sp.csr_array(half + half.T))
        half = np.zeros((n, n))
        half[rows, columns] = halves
        A = half + half.T
        A.flags.writeable = False
        return Dense(A)


def comparisons(constraint: Any) -> Iterator[tuple[Any, Any, bool]]:
    """Pairs of scalars, of which the first is at most the second or, if flagged, equals it."""
    if isinstance(constraint, sympy.And):
        for part in constraint.args:
            yield from comparisons(part)
    elif isinstance(constraint, sympy.StrictLessThan | sympy.StrictGreaterThan):
        raise ModelError(
            f"{constraint} is a strict inequality, which has no boundary to hold an optimum. "
            "Use <= or >=."
        )
    elif isinstance(constraint, sympy.LessThan | sympy.GreaterThan):
        for low, high in _entries(constraint, constraint.lts, constraint.gts):
            if not (low is -sympy.oo or high is sympy.oo):
                yield low, high, False
    elif isinstance(constraint, sympy.Equality):
        for left, right in _entries(constraint, *constraint.args):
            yield left, right, True
    elif constraint is not sympy.true:
        raise ModelError(f"{constraint} is not a constraint. Write it with <=, >= or Eq.")


def _entries(constraint: Any, *sides: Any) -> Iterator[tuple[Any, Any]]:
    """The pairs of entries that a relation compares. A scalar is compared with every entry."""
    left, right = (polynomial.explicit(e) if e.is_Matrix else [scalar(e)] for e in sides)
    if 1 in (len(left), len(right)):
        return itertools.product(left, right)
    if left.shape != right.shape:  # type: ignore[union-attr]
        raise ModelError(f"the two sides of {constraint} have different shapes.")
    return zip(left, right, strict=True)


def _compared(low: Any, high: Any, equality: bool, expander: Expander) -> list[_Row]:
    try:
        sides = [expander.quadratic(low), polynomial.scaled(expander.quadratic(high), -1)]
        return [_Row(polynomial.add(sides), equality)]
    except NotQuadraticError:
        gap = low - high
    if not (equality or gap.is_number) and (ends := _within_abs(gap)):
        return [row for end in ends for row in _compared(end, sympy.S.Zero, False, expander)]
    options, combine = candidates(gap)
    if combine == "max" and not equality:
        return [row for e in options for row in _compared(e, sympy.S.Zero, False, expander)]
    if combine != "sum":
        raise not_quadratic(sympy.Eq(low, high) if equality else low <= high, EITHER)
    *others, rest = summands = read_sum(gap, expander)
    if not others:
        return [_Row(rest.quotient.top, equality)]
    first, is_alone = others[0], len(others) == 1 and not polynomial.degree(rest.quotient.top)
    if is_alone and first.outer == IDENTITY and first.quotient.bottom == ONE:
        root = read_fraction(gap, expander)
        return [_Row(root.top, equality, root if root.root_top else None, gap)]
    return [_Row({}, equality, None, gap, tuple(summands))]


def _within_abs(gap: Any) -> list[Any]:
    """What must not be positive, if that is asked of `k * Abs(e) + rest` for k > 0 and one Abs."""
    for term in sympy.Add.make_args(gap):
        k, inner = term.as_coeff_Mul()
        if isinstance(inner, sympy.Abs) and k > 0 and not (gap - term).has(sympy.Abs):
            return [gap - term + sign * k * inner.args[0] for sign in (1, -1)]
    return []


def _coordinates(symbols: list[Any]) -> list[Any]:
    """The symbols in order, with every entry of each matrix symbol, by columns."""
    if not symbols:
        raise ModelError("the problem has no variables.")
    owners = dict.fromkeys(s.parent if isinstance(s, MatrixElement) else s for s in symbols)
    ordered = sorted(owners, key=_natural_order)
    return [e for s in ordered for e in (polynomial.explicit(s).T if s.is_Matrix else [s])]


def _natural_order(symbol: Any) -> list[Any]:
    """x2 before x10, and x[2] before x[10]."""
    pieces = re.split(r"(\d+)", symbol.name)
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def _is_integer(symbol: Any) -> bool:
    """Whether the symbol is declared an integer, other than by being declared zero."""
    return not isinstance(symbol, MatrixElement) and bool(symbol.is_integer and not symbol.is_zero)


def assumed(symbol: Any) -> list[Any]:
    """What a sign assumption holds to at most 0. A strict one is closed, unless on an integer."""
    if isinstance(symbol, MatrixElement):
        return []
    signs = [s for s, holds in ((-1, symbol.is_nonnegative), (1, symbol.is_nonpositive)) if holds]
    facts = symbol.assumptions0
    if _is_integer(symbol):
        refused = [name for name in _NOT_EVERY_INTEGER if facts.get(name)]
        # SymPy itself concludes that an integer below one is neither prime nor composite.
        ruled_out = [] if symbol.is_nonpositive else _NOT_EVERY_INTEGER[:2]
        refused += [f"not {name}" for name in ruled_out if facts.get(name) is False]
    else:
        refused = [name for name in _NOT_CONTINUOUS if facts.get(name) and len(signs) < 2]
    refused += [
        f"not {name}" for name in ("real", "finite", "commutative") if facts.get(name) is False
    ]
    if facts.get("complex") and facts.get("real") is None:
        refused.append("complex")
    if not signs:
        signs = [s for s, name in ((-1, "negative"), (1, "positive")) if facts.get(name) is False]
        refused += ["nonzero"] if facts.get("zero") is False and not signs else []
    if refused:
        raise ModelError(
            f"the symbol {symbol} is declared {refused[0]}, which fracmodel cannot honour: SymPy "
            "symbols are real or integer. For complex variables, use CVXPY or Quadratic."
        )
    margin = int(_is_integer(symbol) and facts.get("zero") is False)
    return [sign * symbol + margin for sign in signs]
