"""Check a proof file of format 1 in exact rational arithmetic: python check.py proof.json

This file imports only the standard library, and shares no code with the solver. The model is over a
vector v, which lists the variables and then one entry for each node. The proof assumes a feasible
point that is strictly better than the claimed bound, and refutes that in every branch of a tree.
It holds a box around v, and named facts `p(v) >= 0` or `p(v) == 0`. Each step keeps them true.
"""

from __future__ import annotations

import contextlib
import decimal
import hashlib
import json
import math
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

End = Any  # a Fraction, or a float infinity; no finite float takes part in any arithmetic
Interval = tuple[End, End]
Polynomial = dict[tuple[int, ...], Fraction]  # a monomial is a sorted tuple of columns of v

MOST_BYTES, MOST_DIGITS, MOST_DEGREE, MOST_PRODUCTS = 2**28, 2000, 8, 10**8
BITS, HUGE = 128, Fraction(2**1100)  # an end of the box is rounded outwards to this size
INF, ZERO, ONE, HALF = math.inf, Fraction(0), Fraction(1), Fraction(1, 2)
UNIT: Polynomial = {(): ONE}
_HEX = re.compile(r"-?0x[01](\.[0-9a-f]{1,13})?p[+-]?[0-9]{1,4}")
_RATIO = re.compile(r"-?[0-9]+(/[1-9][0-9]*)?")


class Rejected(Exception):
    """The file does not prove its claim."""


def require(condition: object, message: str) -> None:
    """Reject the file unless the condition holds."""
    if not condition:
        raise Rejected(message)


# Intervals


def plus(*ends: End) -> End:
    """The sum of some lower ends, or of some upper ends."""
    return next((end for end in ends if type(end) is float), None) or sum(ends, ZERO)


def times(a: End, b: End) -> End:
    """A product of ends, where zero times infinity is zero."""
    if type(a) is float or type(b) is float:
        return ZERO if not (a and b) else INF if (a > 0) == (b > 0) else -INF
    return a * b


def scaled(c: Fraction, a: Interval) -> Interval:
    """The range of c * a."""
    return (times(c, a[0]), times(c, a[1])) if c > 0 else (times(c, a[1]), times(c, a[0]))


def product(a: Interval, b: Interval) -> Interval:
    """The range of a * b."""
    corners = [times(p, q) for p in a for q in b]
    return min(corners), max(corners)


def quotient(a: Interval, b: Interval) -> Interval:
    """The range of a / b over the b that are not zero."""
    if b[0] < 0 < b[1] or not any(b):
        return -INF, INF
    low, high = (ZERO if type(end) is float else 1 / end if end else None for end in b[::-1])
    return product(a, (-INF if low is None else low, INF if high is None else high))


def rounded_down(x: End) -> End:
    """x if it is short, and otherwise a short number just below it."""
    if type(x) is float or max(x.numerator.bit_length(), x.denominator.bit_length()) <= BITS:
        return x
    if abs(x) > HUGE:
        return HUGE if x > 0 else -INF
    unit = Fraction(2) ** max(_exponent(x) - BITS, -2200)
    return x // unit * unit


def _exponent(x: Fraction) -> int:
    return x.numerator.bit_length() - x.denominator.bit_length()


def _enclose(name: str, x: Fraction, upper: bool) -> Fraction:
    """An end of ln(x) or exp(x). Both increase, and `decimal` rounds both correctly."""
    context = decimal.Context(40, decimal.ROUND_CEILING if upper else decimal.ROUND_FLOOR)
    nearest = getattr(context, name)(context.divide(x.numerator, x.denominator))
    if not context.flags[decimal.Inexact] or not nearest:  # ln(1) and exp(0)
        return Fraction(nearest)
    return Fraction(context.next_plus(nearest) if upper else context.next_minus(nearest))


def log(x: End, upper: bool) -> End:
    """A number above or below the logarithm of max(x, 0)."""
    return -INF if x <= 0 else INF if x == INF else _enclose("ln", x, upper)


def exp(x: End, upper: bool) -> End:
    """A number above or below the exponential."""
    if x > 1000 if upper else x < -1000:
        return INF if upper else ZERO
    return ZERO if x == -INF else _enclose("exp", Fraction(max(min(x, 1000), -1000)), upper)


def power(x: End, p: Fraction, upper: bool) -> End:
    """A number above or below max(x, 0)**p."""
    if x <= 0 or x == INF:
        return ZERO if (x <= 0) == (p > 0) else INF
    if p.denominator == 1 and abs(p) <= MOST_DEGREE:
        return x**p.numerator
    if p == HALF:
        scale = x.denominator << BITS
        root = math.isqrt(square := x.numerator * x.denominator << 2 * BITS)
        return Fraction(root + (upper and root * root < square), scale)
    return exp(times(p, log(x, upper == (p > 0))), upper)


def _is_even(p: Fraction) -> bool:
    """Whether a power takes a base of either sign. Any other needs one that is not negative."""
    return p > 0 and p % 2 == 0


def image(kind: str, p: Fraction, a: Interval) -> Interval:
    """The range of a logarithm, an exponential or a power, on the part of a in its domain."""
    if kind != "power":
        function = log if kind == "log" else exp
        return function(a[0], False), function(a[1], True)
    if _is_even(p):
        a = max(a[0], -a[1], ZERO), max(-a[0], a[1])
    return power(a[p < 0], p, False), power(a[p > 0], p, True)


# Polynomials


def common_denominator(polynomials: Iterable[Polynomial]) -> int:
    """The least one, which has a limit, so that no sum of coefficients grows long."""
    scale = 1
    for denominator in {c.denominator for p in polynomials for c in p.values()}:
        scale = math.lcm(scale, denominator)
        require(scale.bit_length() <= 16 * MOST_DIGITS, "a common denominator is too long")
    return scale


def expand(pairs: Iterable[tuple[Polynomial, Polynomial]]) -> Polynomial:
    """The sum of p * q over the pairs. It works in integers over one denominator, for speed."""
    pairs = list(pairs)
    require(sum(len(p) * len(q) for p, q in pairs) <= MOST_PRODUCTS, "a sum is too long")
    scale = common_denominator(p for pair in pairs for p in pair)
    table: dict[tuple[int, ...], dict[tuple[int, ...], int]] = defaultdict(lambda: defaultdict(int))
    for pair in pairs:
        left, right = (
            [(m, scale // c.denominator * c.numerator) for m, c in p.items()] for p in pair
        )
        for first, a in left:
            line = table[first]
            for second, b in right:
                line[second] += a * b
    sums: dict[tuple[int, ...], int] = defaultdict(int)
    for first, line in table.items():
        for second, c in line.items():
            sums[tuple(sorted(first + second))] += c
    require(all(len(m) <= MOST_DEGREE for m in sums), "a degree is too high")
    return {m: Fraction(c, scale * scale) for m, c in sums.items() if c}


def add(p: Polynomial, q: Polynomial, c: Fraction = ONE) -> Polynomial:
    """p + c * q."""
    total = p | {m: p.get(m, ZERO) + c * b for m, b in q.items()}
    return {m: a for m, a in total.items() if a}


def shifted(p: Polynomial, centre: dict[int, Fraction]) -> Polynomial:
    """p(centre + d) as a polynomial in d."""
    total: Polynomial = defaultdict(Fraction)
    for monomial, c in p.items():
        terms: list[tuple[tuple[int, ...], Fraction]] = [((), c)]
        for j in monomial:
            moved = [(m, a * centre[j]) for m, a in terms] if j in centre else []
            terms = [((*m, j), a) for m, a in terms] + moved
        for m, a in terms:
            total[m] += a
    return dict(total)


def parabola(a: Fraction, b: Fraction, x: Interval) -> End:
    """The least a x^2 + b x on an interval."""
    points = [min(max(-b / (2 * a), x[0]), x[1])] if a > 0 else x
    return min(times(t, plus(times(a, t), b)) for t in points)


# What is known in one branch


class Definition(NamedTuple):
    """A node: `kind` applied to the columns `inputs`, or to the polynomials `pieces`."""

    kind: str
    inputs: tuple[int, ...] = ()
    pieces: tuple[Polynomial, ...] = ()
    exponent: Fraction = ONE


class Knowledge:
    """The box, the values that columns cannot take, the facts and the cones of one branch."""

    def __init__(self, model: Any) -> None:
        self.size, self.is_empty = len(items(model["variables"])), False
        self.box: dict[int, Interval] = dict.fromkeys(range(self.size), (-INF, INF))
        self.nodes: dict[int, Definition] = {}
        self.excluded: dict[tuple[int, Fraction], bool] = {}
        self.facts: dict[str, tuple[Polynomial, bool]] = {}  # p, and whether it is an equality
        self.cones: dict[str, list[Polynomial]] = {}  # a, b >= 0 and a * b >= the rest's squares
        self.trail: list[tuple[dict[Any, Any], Any, Any]] = []  # what to undo on leaving a branch
        self.pending: list[tuple[int, bool, int, Interval]] = []  # the other side of each split
        self.integers = {self.column(j): True for j in items(model["integers"])}
        for node in items(model["nodes"]):
            self.define(node, is_given=True)
        for i, (relation, form) in enumerate(items(model["rows"])):
            require(relation in (">=", "=="), "a row has an unknown relation")
            self.facts[f"r{i}"] = self.polynomial(form), relation == "=="
        for i, forms in enumerate(items(model["cones"])):
            require(len(items(forms)) >= 2, "a cone needs two sides")
            self.cones[f"c{i}"] = [self.polynomial(form) for form in forms]
        self.excluded |= {(self.column(j), ZERO): True for j in items(model["nonzero"])}

    def column(self, j: Any) -> int:
        """A column of v that exists."""
        require(type(j) is int and j in self.box, "a column does not exist")
        return int(j)

    def polynomial(self, terms: Any) -> Polynomial:
        """Read a list of terms, each a coefficient and then the columns that it multiplies."""
        p = {tuple(sorted(map(self.column, m))): number(c) for c, *m in map(items, items(terms))}
        require(len(p) == len(terms), "a monomial is repeated")
        require(all(len(m) <= MOST_DEGREE for m in p), "a degree is too high")
        common_denominator([p])
        return {m: c for m, c in p.items() if c}

    def record(self, table: dict[Any, Any], key: Any, value: Any) -> None:
        """Set an entry until this branch is closed."""
        self.trail.append((table, key, table.get(key)))
        table[key] = value

    def define(self, entry: Any, is_given: bool = False) -> None:
        """Add a column. The model's nodes impose their domains; later ones must be in theirs."""
        (kind, *rest), j = items(entry), len(self.box)
        if kind in ("polynomial", "max"):
            require(len(rest) == 1 or (rest and kind == "max"), "a node has the wrong length")
            node = Definition(kind, pieces=tuple(map(self.polynomial, rest)))
        else:
            counts = {"product": 2, "quotient": 2, "power": 2, "log": 1, "exp": 1}
            require(
                counts.get(kind) == len(rest), "a node has an unknown kind, or the wrong length"
            )
            p = number(rest.pop()) if kind == "power" else ONE
            require(kind != "power" or p not in (0, 1), "an exponent is 0 or 1")
            node = Definition(kind, tuple(map(self.column, rest)), exponent=p)
        inputs, p = node.inputs, node.exponent
        if kind == "log" or (kind == "power" and not _is_even(p)):
            require(is_given or self.is_empty or self.box[inputs[0]][0] >= 0, "a domain may fail")
            self.narrow(inputs[0], (ZERO, INF))
        if kind in ("log", "quotient") or p < 0:
            require(
                is_given or self.is_empty or not self.may_vanish(inputs[-1]), "a pole may occur"
            )
            self.record(self.excluded, (inputs[-1], ZERO), True)
        self.record(self.box, j, (-INF, INF))
        self.record(self.nodes, j, node)
        pieces = node.pieces
        if kind == "product" or (kind == "power" and p in range(2, MOST_DEGREE + 1)):
            pieces = ({tuple(sorted(inputs * int(p))): ONE},)
        if len(pieces) == 1:
            self.record(self.facts, f"n{j}", (add({(j,): ONE}, pieces[0], -ONE), True))
        elif kind == "quotient":
            self.record(self.facts, f"n{j}", ({(inputs[1], j): ONE, inputs[:1]: -ONE}, True))
        elif p in (HALF, -1):
            left, right = ((j, j), inputs) if p > 0 else ((*inputs, j), ())
            self.record(self.facts, f"n{j}", ({left: ONE, right: -ONE}, True))
        terms = [term for piece in pieces for term in piece.items()]
        if pieces and all(c.denominator == 1 and self.integers.keys() >= {*m} for m, c in terms):
            self.record(self.integers, j, True)

    def may_vanish(self, j: int) -> bool:
        """Whether a column can be zero."""
        return self.box[j][0] <= 0 <= self.box[j][1] and not self.excluded.get((j, ZERO))

    def narrow(self, j: int, interval: Interval) -> None:
        """Intersect a column's interval with another that holds it."""
        low, high = before = self.box[j]
        if interval[0] > low:
            low = max(low, rounded_down(interval[0]))
        if interval[1] < high:
            high = min(high, -rounded_down(-interval[1]))
        if j in self.integers:
            low, high = self._next_integer(j, low, 1), self._next_integer(j, high, -1)
        if low > high or (low == high and (type(low) is float or self.excluded.get((j, low)))):
            self.is_empty = True
        elif (low, high) != before:
            self.record(self.box, j, (low, high))

    def _next_integer(self, j: int, end: End, way: int) -> End:
        if type(end) is float:
            return end
        end = Fraction(way * math.ceil(way * end))
        return end + way if self.excluded.get((j, end)) else end

    def range(self, p: Polynomial, box: dict[int, Interval] | None = None) -> Interval:
        """Interval arithmetic, term by term."""
        box, terms = box or self.box, []
        for m, c in p.items():
            is_square = len(m) == 2 and m[0] == m[1]
            factors = [image("power", 2 * ONE, box[m[0]])] if is_square else [box[j] for j in m]
            terms.append(scaled(c, reduce(product, factors)) if m else (c, c))
        return plus(*(term[0] for term in terms)), plus(*(term[1] for term in terms))

    def least(self, p: Polynomial, centre: dict[int, Fraction]) -> End:
        """A lower bound on p in the box, by diagonal dominance in d = v - centre.

        For any t > 0, c x y >= -|c| (t x^2 + y^2 / t) / 2. That leaves a parabola in each column.
        """
        p = shifted(p, centre)
        columns = {j for m in p for j in m}
        box = {j: self.range({(j,): ONE, (): -centre.get(j, ZERO)}) for j in columns}
        diagonal, rest = {j: p.get((j, j), ZERO) for j in columns}, {}
        exponents = {j: _exponent(c) for j, c in diagonal.items() if c > 0}
        for m, c in p.items():
            if len(m) == 2 and m[0] != m[1] and m[0] in exponents and m[1] in exponents:
                t = Fraction(2) ** ((exponents[m[0]] - exponents[m[1]]) // 2)
                diagonal[m[0]] -= abs(c) * t / 2
                diagonal[m[1]] -= abs(c) / t / 2
            elif len(m) > 2 or len(set(m)) != 1:
                rest[m] = c
        parabolas = (parabola(diagonal[j], p.get((j,), ZERO), box[j]) for j in columns)
        return max(plus(self.range(rest, box)[0], *parabolas), self.range(p, box)[0])

    def tighten(self, p: Polynomial, equality: bool = False) -> None:
        """In p >= 0, each linear term is at least minus the most that the others can be."""
        if equality:
            self.tighten(add({}, p, -ONE))
        most = {
            m: times(c, self.box[m[0]][c > 0]) if len(m) == 1 else self.range({m: c})[1]
            for m, c in p.items()
        }
        unbounded = [m for m, end in most.items() if type(end) is float]
        total = sum((end for end in most.values() if type(end) is not float), ZERO)
        self.is_empty |= not unbounded and total < 0
        for m in () if unbounded[1:] else unbounded or p:
            if len(m) == 1:
                end = (-total if unbounded else most[m] - total) / p[m]
                self.narrow(m[0], (end, INF) if p[m] > 0 else (-INF, end))

    def evaluate(self, j: int) -> Interval:
        """The range of a node over those of its inputs."""
        kind, inputs, pieces, p = self.nodes[j]
        if pieces:
            lows, highs = zip(*map(self.range, pieces), strict=True)
            return max(lows), max(highs)
        if len(inputs) == 1:
            return image(kind, p, self.box[inputs[0]])
        return (product if kind == "product" else quotient)(*(self.box[i] for i in inputs))

    def propagate(self, j: int) -> None:
        """Narrow a node by its inputs, and then its inputs by the node."""
        (kind, inputs, pieces, p), box = self.nodes[j], self.box
        if len(pieces) == 1:
            return self.tighten(add({(j,): ONE}, pieces[0], -ONE), equality=True)
        self.narrow(j, self.evaluate(j))
        if pieces:  # no piece is above the node, and one that alone can reach it equals it
            reach = [piece for piece in pieces if self.range(piece)[1] >= box[j][0]]
            for piece in pieces:
                self.tighten(add({(j,): ONE}, piece, -ONE), reach == [piece])
        elif len(inputs) == 2:
            whole, a, b = (j, *inputs) if kind == "product" else (inputs[0], j, inputs[1])
            self.narrow(whole, product(box[a], box[b]))
            for one, other in ((a, b), (b, a)):
                if not (self.may_vanish(whole) and self.may_vanish(other)):
                    self.narrow(one, quotient(box[whole], box[other]))
        else:
            inverse = {"log": "exp", "exp": "log", "power": "power"}[kind]
            inner, outer = image(inverse, 1 / p, box[j])
            if _is_even(p):
                low, high = box[inputs[0]]
                inner, outer = inner if low > -inner else -outer, -inner if high < inner else outer
            self.narrow(inputs[0], (inner, outer))

    def support(self, j: int, form: Polynomial, at: Fraction) -> End:
        """A lower bound on a linear form in a node and its inputs, by the node's definition."""
        (kind, inputs, pieces, p), box = self.nodes[j], self.box
        weight, rest = form.get((j,), ZERO), {m: c for m, c in form.items() if m != (j,)}
        if pieces or p == 2:  # the node is at least each piece, and equals one
            lows = [
                self.least(add(rest, piece, weight), {}) for piece in pieces or [{inputs * 2: ONE}]
            ]
            return max(lows) if weight > 0 else min(lows)
        require(set(rest) <= {(i,) for i in inputs} and len(set(inputs)) == len(inputs), "bad form")
        if len(inputs) == 2:  # c a b + r a + s b = c (a + s / c) (b + r / c) - r s / c
            whole, a, b = (j, *inputs) if kind == "product" else (inputs[0], j, inputs[1])
            c, r, s = (form.get((i,), ZERO) for i in (whole, a, b))
            if not c:
                return -INF
            factors = self.range({(a,): ONE, (): s / c}), self.range({(b,): ONE, (): r / c})
            return plus(scaled(c, product(*factors))[0], -r * s / c)
        slope, (low, high) = rest.get(inputs, ZERO), box[inputs[0]]

        def value(t: Fraction) -> End:
            return plus(scaled(weight, image(kind, p, (t, t)))[0], slope * t)

        if (weight > 0) == (kind == "log" or 0 < p < 1):  # concave, so it is least at an end
            return -INF if low == -INF or high == INF else min(value(low), value(high))
        t = min(max(at, low), high)  # convex, so it lies above its tangent at t
        if kind != "exp" and not t:
            return -INF
        rate = (1 / t, 1 / t) if kind == "log" else image(kind, p, (t, t))
        rate = scaled(weight * p / t if kind == "power" else weight, rate)
        steps = plus(low, -t), plus(high, -t)
        change = product((plus(rate[0], slope), plus(rate[1], slope)), steps)
        return plus(value(t), change[0])

    def factor(self, entry: Any) -> Polynomial:
        """A polynomial that is not negative."""
        match entry:
            case str():
                return self.facts[entry][0]
            case {"node": j, "form": terms}:
                form = self.polynomial(terms)
                least = self.support(self.column(j), form, number(entry.get("at", "0")))
                least = rounded_down(max(least, self.range(form)[0]))
                return {} if type(least) is float else add(form, UNIT, -least)
            case {"cone": str(name), "cut": cut}:  # a p + b q >= 2 sqrt(a b p q) >= |y| |r|
                a, b, *y = weights = [number(c) for c in items(cut)]
                require(min(a, b) >= 0 and 4 * a * b >= sum(c * c for c in y), "a cut is invalid")
                return expand(zip(({(): c} for c in weights), self.cones[name], strict=True))
            case {"integer": j, "above": k}:  # no integer lies between k and k + 1
                k = number(k)
                require(self.column(j) in self.integers and k.denominator == 1, "not an integer")
                return expand([({(j,): ONE, (): -k}, {(j,): ONE, (): -k - 1})])
        p = self.polynomial(entry)
        require(self.range(p)[0] >= 0, "a multiplier may be negative")
        return p

    def total(self, terms: Any) -> Polynomial:
        """A sum of squares, of products of such factors, and of any multiples of equalities."""
        pairs = []
        for term in items(terms):
            match term:
                case {"square": form}:
                    pairs.append((root := self.polynomial(form), root))
                case [list(multiplier), str(name)] if self.facts[name][1]:
                    pairs.append((self.polynomial(multiplier), self.facts[name][0]))
                case _:
                    require(0 < len(items(term)) <= MOST_DEGREE, "a term has the wrong length")
                    *others, last = [UNIT] * (len(term) == 1) + [self.factor(each) for each in term]
                    pairs.append((reduce(lambda p, q: expand([(p, q)]), others), last))
        return expand(pairs)

    def remainder(self, p: Polynomial, terms: Any, centre: Any) -> End:
        """A lower bound on p less the total of some terms, and so on p."""
        point = {self.column(j): number(c) for j, c in map(items, items(centre))}
        return rounded_down(self.least(add(p, self.total(terms), -ONE), point))

    def assume(self, j: int, relation: str, t: Fraction) -> None:
        """Add `v[j] < t` or `v[j] > t`."""
        require(relation in ("<", ">"), "a split has an unknown relation")
        self.record(self.excluded, (j, t), True)
        self.narrow(j, (-INF, t) if relation == "<" else (t, INF))

    def rescale(self, group: set[int], length: int) -> None:
        """Multiply some variables by the t > 0 that makes v[length] one. Forget what may change.

        A column or a fact of degree d is multiplied by t**d. One that has no degree gets NaN.
        """
        degrees: dict[int, Any] = {j: ONE * (j in group) for j in range(self.size)}

        def degree(*polynomials: Polynomial) -> Any:
            zeros = (m for p in polynomials for m in p if len(m) == 1 and self.box[m[0]] == (0, 0))
            monomials = {m for p in polynomials for m in p} - {
                m for m in zeros if degrees[m[0]] == 0
            }
            found = {sum(degrees[j] for j in m) for m in monomials} or {ZERO}
            return found.pop() if len(found) == 1 else math.nan

        for j, (kind, inputs, pieces, p) in self.nodes.items():
            given = [degrees[i] for i in inputs]
            if pieces:
                degrees[j] = degree(*pieces)
            elif kind in ("log", "exp"):
                degrees[j] = math.nan if given[0] else ZERO
            else:
                degrees[j] = given[0] - given[1] if kind == "quotient" else p * sum(given)
            is_total = kind in ("polynomial", "max", "product", "exp") or _is_even(p)
            require(is_total or type(given[-1]) is not float, "a domain depends on the scale")
        is_positive = self.box[length][0] >= 0 and not self.may_vanish(length)
        require(is_positive and degrees[length] > 0, "the length may not be positive")
        require(group.isdisjoint(self.integers), "an integer is scaled")
        for name in [name for name in self.facts if type(degree(self.facts[name][0])) is float]:
            self.record(self.facts, name, ({}, False))
        for name in self.cones:
            self.record(self.cones, name, [{}, {}])
        signs = {
            j: not self.may_vanish(j) for j, d in degrees.items() if d and type(d) is not float
        }
        for j, t in [(j, t) for j, t in self.excluded if degrees[j]]:
            self.record(self.excluded, (j, t), False)
        for j in (j for j, d in degrees.items() if d):
            low, high = self.box[j] if j in signs else (-INF, INF)
            self.record(self.box, j, (-INF if low < 0 else ZERO, INF if high > 0 else ZERO))
            self.record(self.excluded, (j, ZERO), signs.get(j, False))
        self.narrow(length, (ONE, ONE))

    def undo(self, length: int) -> None:
        """Go back to when the trail had this length."""
        while len(self.trail) > length:
            table, key, before = self.trail.pop()
            table[key] = before
            if before is None:
                del table[key]

    def apply(self, step: Any) -> None:
        """Take one step of the proof."""
        match step:
            case ["split", j, relation, t]:
                j, t = self.column(j), number(t)
                other = (t, INF) if relation == "<" else (-INF, t)
                self.pending.append((len(self.trail), self.is_empty, j, other))
                self.assume(j, relation, t)
            case ["close"]:
                require(self.is_empty and self.pending, "a branch is closed that is not refuted")
                length, self.is_empty, j, other = self.pending.pop()
                self.undo(length)
                self.narrow(j, other)
            case ["define", node]:
                self.define(node)
            case ["node" | "row" | "sum" | "derive" | "cone" | "logs" | "scale", *_] if (
                self.is_empty
            ):
                pass
            case ["node", j]:
                self.propagate(self.column(j))
            case ["row", str(name)]:
                self.tighten(*self.facts[name])
            case ["sum", terms]:
                self.tighten(self.total(terms))
            case ["derive", str(name), form, terms, centre]:
                least = self.remainder(p := self.polynomial(form), terms, centre)
                require(type(least) is not float, "a remainder has no lower bound")
                self.record(self.facts, name, (add(p, UNIT, -least), False))
            case ["cone", str(name), forms, terms, centre]:
                a, b, *rest = sides = [self.polynomial(form) for form in items(forms)]
                p = expand([(a, b), *((r, add({}, r, -ONE)) for r in rest)])
                least = min(self.range(a)[0], self.range(b)[0], self.remainder(p, terms, centre))
                require(least >= 0, "a cone does not follow")
                self.record(self.cones, name, sides)
            case ["logs", str(name), [i, j, k], terms]:  # if a b = c, then log a + log b = log c
                nodes = [self.nodes[self.column(each)] for each in (i, j, k)]
                require(all(node.kind == "log" for node in nodes), "a node is not a logarithm")
                left, right, whole = (node.inputs for node in nodes)
                is_zero = all(self.facts[each][1] for _, each in map(items, items(terms)))
                p = add({tuple(sorted(left + right)): ONE}, {whole: -ONE})
                require(is_zero and self.total(terms) == p, "an identity does not hold")
                self.record(
                    self.facts, name, (add(add({(i,): ONE}, {(j,): ONE}), {(k,): -ONE}), True)
                )
            case ["scale", group, length]:
                self.rescale(set(map(self.column, items(group))), self.column(length))
            case _:
                raise Rejected("the step is of no known kind")


# The file


def items(entry: Any) -> list[Any]:
    """A JSON array."""
    require(type(entry) is list, "an array is missing")
    return entry  # type: ignore[no-any-return]


def number(text: Any) -> Fraction:
    """A hexadecimal float, an integer or p/q, in a string."""
    require(type(text) is str and len(text) <= MOST_DIGITS, "a number is too long, or no string")
    if _HEX.fullmatch(text):
        return Fraction(float.fromhex(text))
    require(_RATIO.fullmatch(text), "a number is neither a hexadecimal float nor p/q")
    return Fraction(*map(int, text.split("/")))


def digest(model: Any) -> str:
    """Names a model, and shows damage to it. No step of the argument rests on it."""
    text = json.dumps(model, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def measure(model: Any, point: Any) -> tuple[Interval, End]:
    """The objective's range at a point, and the most by which it may miss a row, cone or domain."""
    known, misses = Knowledge(model), [ZERO]
    require(len(items(point)) == known.size, "the point has the wrong length")
    for j, domain in list(known.box.items()):
        low, high = (number(point[j]),) * 2 if j < known.size else known.evaluate(j)
        low, high = rounded_down(low), -rounded_down(-high)
        require(float not in (type(low), type(high)), f"v{j} is not finite at the point")
        is_whole = j >= known.size or (low == high and low.denominator == 1)
        require(is_whole or j not in known.integers, f"v{j} is not an integer at the point")
        misses.append(plus(domain[0], -low))
        known.box[j] = low, high = max(low, domain[0]), max(high, domain[0])
        require((j, ZERO) not in known.excluded or low * high > 0, f"v{j} is zero at the point")
    for name, (p, equality) in known.facts.items():
        if name.startswith("r"):
            low, high = known.range(p)
            misses += [-low, high] if equality else [-low]
    for forms in known.cones.values():
        (a, _), (b, _), *rest = map(known.range, forms)
        squares = plus(*(max(low * low, high * high) for low, high in rest))
        misses += [-a, -b, power(squares, HALF, True) - power(a * b, HALF, False)]
    sign = -ONE if model["sense"] == "maximize" else ONE
    return scaled(sign, known.box[known.column(model["cost"])]), max(misses)


def opening(model: Any, bound: End) -> Knowledge:
    """What is known before the first step, of a feasible point that is better than the bound."""
    require(model["sense"] in ("minimize", "maximize"), "the sense is unknown")
    known, level = Knowledge(model), -bound if model["sense"] == "maximize" else bound
    require(level != -INF, "the bound says nothing")
    if level != INF:
        known.assume(known.column(model["cost"]), "<", level)
    return known


def verify(proof: Any) -> list[str]:
    """What a parsed file proves, in sentences. Raises `Rejected` unless it proves its claim."""
    place = "the file"
    try:
        require(type(proof["format"]) is int and proof["format"] == 1, "its format is not 1")
        model, claim, point = proof["model"], proof["claim"], proof["point"]
        require(proof["model_sha256"] == digest(model), "the model does not match its digest")
        require(all(type(name) is str for name in model["variables"]), "a name is no string")
        bound = {"inf": INF, "-inf": -INF}.get(claim["bound"]) or number(claim["bound"])
        known, is_max = opening(model, bound), model["sense"] == "maximize"
        known.column(model["cost"])
        proved = ["Proved: the model has no feasible point."]
        if type(bound) is not float:
            side = "above" if is_max else "below"
            proved = [f"Proved: no feasible point has an objective {side} {_text(bound, is_max)}."]
        if point is not None:
            (low, high), violation = measure(model, point)
            value, allowed = number(claim["value"]), number(claim["violation"])
            error = abs(value) / 2**50 + Fraction(1, 2**1074)
            require(low - error <= value <= high + error, "the point has another value")
            require(violation <= allowed, "the point misses a constraint by more than is claimed")
            proved.append(f"The point's objective is {_text(low if is_max else high, not is_max)}.")
            proved.append(f"Its largest violation is at most {_text(violation, True, 2)}.")
        for count, step in enumerate(items(proof["steps"])):
            place = f"step {count}"
            known.apply(step)
        place = "the end"
        require(known.is_empty and not known.pending, "a branch is not refuted")
    except Rejected as error:
        raise Rejected(f"{place}: {error}") from None
    except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        raise Rejected(f"{place}: an entry is missing or malformed") from error
    return proved


def parse(data: bytes) -> Any:
    """The JSON of a file, which may have no repeated key, and no bare number but short integers."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        require(len(table := dict(pairs)) == len(pairs), "a key is repeated")
        return table

    def integer(text: str) -> int:
        require(len(text) <= 9 and text.isdigit(), "a bare number is not a short whole number")
        return int(text)

    require(len(data) <= MOST_BYTES, f"the file is longer than {MOST_BYTES} bytes")
    numbers = dict.fromkeys(("parse_int", "parse_float", "parse_constant"), integer)
    try:
        return json.loads(data.decode(), object_pairs_hook=unique, **numbers)  # type: ignore[arg-type]
    except RecursionError:
        raise Rejected("the file is nested too deeply") from None
    except ValueError:
        raise Rejected("the file is not JSON, or is cut short") from None


def _text(x: End, upper: bool = True, digits: int = 17) -> str:
    context = decimal.Context(digits, decimal.ROUND_CEILING if upper else decimal.ROUND_FLOOR)
    return f"{context.divide(x.numerator, x.denominator):g}"


def describe(proof: Any) -> Iterator[str]:
    """The model and the point of a verified file. Coefficients are shown to 17 digits."""

    def show(entry: Any) -> str:
        if type(entry) is not list:
            return f"v{entry}" if type(entry) is int else _text(number(entry))
        terms = ("*".join(map(show, term)).removeprefix("1*") for term in entry)
        return " + ".join(terms).replace("+ -", "- ") or "0"

    model, point, integers = proof["model"], proof["point"], set(proof["model"]["integers"])
    yield f"{model['sense']} {'-' * (model['sense'] == 'maximize')}v{model['cost']}, where"
    for j, name in enumerate(model["variables"]):
        kind = "an integer" if j in integers else "real"
        yield f"  v{j} is {name!a}, {kind}" + (f"; at the point {show(point[j])}" if point else "")
    for j, (kind, *rest) in enumerate(model["nodes"], len(model["variables"])):
        text = ", ".join(map(show, rest))
        yield f"  v{j} = {text}" if kind == "polynomial" else f"  v{j} = {kind}({text})"
    yield "subject to each node being defined, and"
    yield from (f"  {show(form)} {relation} 0" for relation, form in model["rows"])
    yield from (f"  v{j} != 0" for j in model["nonzero"])
    for a, b, *rest in ([show(form) for form in forms] for forms in model["cones"]):
        yield f"  norm({', '.join(rest)}) <= sqrt({a}) * sqrt({b})"


def main(arguments: list[str]) -> int:
    """Print the model and what is proved, and return 0; or print why not, and return 1 or 2."""
    if len(arguments) != 1 or arguments[0] in ("-h", "--help"):
        print("usage: python -m fracmodel.check proof.json", file=sys.stderr)
        return 2
    try:
        with open(arguments[0], "rb") as file:
            proved = verify(proof := parse(file.read(MOST_BYTES + 1)))
    except (Rejected, OSError, MemoryError) as error:
        print(f"Rejected: {str(error) or 'there is too little memory'}.", file=sys.stderr)
        return 1
    with contextlib.suppress(BrokenPipeError):  # the reader, such as `head`, has seen enough
        print(*describe(proof), *proved, sep="\n", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
