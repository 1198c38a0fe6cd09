"""Derive what presolve adds to a graph. What cannot be derived is left out, and never assumed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from fracmodel import check
from fracmodel.check import HALF, ONE, UNIT, ZERO, Polynomial, add, expand, require
from fracmodel.export.algebra import Completion, reduced, value_at
from fracmodel.export.encoding import encoded, exact, node_entry, second_order_cones, text
from fracmodel.export.products import by_cases, by_products
from fracmodel.export.writer import Writer, columns_of
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import Lorentz, Semidefinite
from fracmodel.model.errors import ExportError
from fracmodel.model.graph import Graph, Row
from fracmodel.model.nodes.functions import Log

# A remainder below this share of a row's terms is the rounding of an identity.
_ROUNDING = 1e-12
# A derived row may be weaker than presolve's by this share of its terms.
_WEAKER = 1e-9
# What a rounded factor of a matrix gives up, so that the remainder is definite.
_SHRINK = Fraction(1, 2**34)

# A row's weights and constant, which name it whatever its place.
RowKey = frozenset[tuple[tuple[int, ...], Fraction]]


class Derivation:
    """The nodes, rows and cones of `lifted` in the checker's terms.

    `rows` has the name of the fact for each inequality, and `cones` those of each block of cones.
    `graph` has only what was derived, and `lost` the columns that could not be defined.
    """

    def __init__(self, writer: Writer, model: Graph, lifted: Graph) -> None:
        self._writer, self._known = writer, writer.known
        self.lost: set[int] = set()
        self.rows: dict[RowKey, str] = {}
        self._logarithmic = [row for row in lifted.rows if _logarithms(lifted, row)]
        self._define(lifted)
        writer.propagate()
        for name, (p, equality) in list(self._known.facts.items()):
            if all(len(m) < 2 for m in p):
                self._enter(p, name, equality)
        self._sizes = _sizes(writer)
        rows = tuple(row for row in lifted.rows if writer.is_refuted or self._has(row))
        self.cones: dict[int, list[str]] = {}
        given = (block for block in model.cones if isinstance(block.cone, Lorentz))
        count = 0
        for block in given:
            self.cones[id(block)] = [f"c{count + k}" for k in range(block.cone.count)]
            count += block.cone.count
        for block in lifted.cones:
            if block.source < 0 and isinstance(block.cone, Lorentz) and not writer.is_refuted:
                writer.attempt(partial(self._derive_cones, block))
        cones = (
            block
            for block in lifted.cones
            if id(block) in self.cones or block.source >= 0 or isinstance(block.cone, Semidefinite)
        )
        domains = tuple(each for each in lifted.domains if each.column not in self.lost)
        self.graph = replace(lifted, rows=rows, cones=tuple(cones), domains=domains)

    def _enter(self, p: Polynomial, name: str, equality: bool) -> None:
        for side in (p, add({}, p, -ONE))[: 1 + equality]:
            self.rows[frozenset(side.items())] = name

    def _define(self, lifted: Graph) -> None:
        writer, first = self._writer, len(self._known.box)
        for j, node in enumerate(lifted.nodes[first - lifted.size :], first):
            try:
                entry = node_entry(node)
            except ExportError:  # a kind that the format lacks, which only the lifting has added
                self.lost.add(writer.define(["polynomial", []]))
                continue
            rounded = self._known.polynomial(entry[1]) if entry[0] == "polynomial" else {}
            if rounded and (cleared := self._cleared(lifted, j, rounded)):
                entry = ["polynomial", encoded(cleared)]
                self._enter(add({(j,): ONE}, rounded, -ONE), f"n{j}", True)
            elif entry[0] not in ("polynomial", "product", "max") and entry[2:] != ["2"]:
                writer.propagate()  # for its domain
            if self.lost.intersection(node.inputs) or not writer.attempt(
                partial(writer.define, entry)
            ):
                self.lost.add(writer.define(["polynomial", []]))

    def _cleared(self, lifted: Graph, j: int, rounded: Polynomial) -> Polynomial | None:
        """If column j is a b in log(a) = log(a b) - log(b), its definition without rounding."""
        for row in self._logarithmic:
            if (inputs := _logarithms(lifted, row)) and inputs[2] == j:
                product: Polynomial = {tuple(sorted(inputs[:2])): ONE}
                return reduced(self._known, product, lambda i: (i,) not in rounded)[0]
        return None

    def _has(self, row: Row) -> bool:
        """Whether each inequality of a row is a fact, or can be made one."""
        sides = [exact(row.form, sign) for sign in (-1.0, 1.0)[: 1 + row.equality]]
        if frozenset(sides[0].items()) in self.rows:
            return True
        if self.lost.intersection(row.form.columns.tolist()):
            return False
        names: list[str] = []

        def prove() -> bool:
            if (name := self._split_logarithm(sides[0])) is not None:
                names.extend([name] * len(sides))
            else:
                names.extend(self.inequality(p) for p in sides)
            return True

        if not self._writer.attempt(prove):
            return False
        for p, name in zip(sides, names, strict=True):
            self._enter(p, name, False)
            self._writer.watch("row", name)
        return True

    def _split_logarithm(self, p: Polynomial) -> str | None:
        nodes = [self._known.nodes.get(m[0]) if m else None for m in p]
        if len(p) != 3 or not all(node and node.kind == "log" for node in nodes):
            return None
        sign = sum(p.values())
        columns = [m[0] for m in sorted(p, key=lambda m: p[m] != sign)]
        a, b, c = (self._known.nodes[j].inputs for j in columns)
        terms = reduced(self._known, add({tuple(sorted(a + b)): ONE}, {c: -ONE}))[1]
        self._writer.run("logs", name := self._writer.name(), columns, terms)
        return name

    def inequality(self, p: Polynomial) -> str:
        """The name of a fact that is nearly p >= 0. Raises `Rejected` if none is found."""
        writer, known, size = self._writer, self._known, self._size(p)
        if known.range(p)[0] >= 0:
            return writer.derive(p, [[encoded(p)]])

        def if_near(derive: Callable[[], str]) -> str:
            loss = known.facts[(name := derive())][0].get((), ZERO) - p.get((), ZERO)
            require(loss <= _WEAKER * size, "a row is too weak")
            return name

        ways = (
            partial(self._by_squares, p, size),
            partial(by_products, writer, p, self._sizes),
            partial(by_cases, writer, p, _ROUNDING * size),
        )
        name = next(filter(None, (writer.attempt(partial(if_near, way)) for way in ways)), "")
        require(name, "a row does not follow")
        return name

    def _by_squares(self, p: Polynomial, size: float) -> str:
        """By the nodes' definitions, which leave rounding or a convex quadratic."""
        rest, terms = self._identity(p, size)
        if self._size(rest) <= _ROUNDING * size:
            if self._known.range(rest)[0] > -check.INF:
                return self._writer.derive(p, terms)
            p = add(p, {m: abs(c) for m, c in p.items() if m and self._is_square(m[0])}, _SHRINK)
        rest, terms = self._identity(p, 0.0)
        squares, centre = Completion(rest).terms()
        return self._writer.derive(p, terms + squares, centre)

    def _identity(self, p: Polynomial, size: float) -> tuple[Polynomial, list[Any]]:
        """What is left of p by the definitions, and by z^2 = z for booleans; and the terms."""
        known, terms = self._known, []
        kinds = {known.nodes[m[0]].kind: m[0] for m in p if m and m[0] in known.nodes}
        w = -1
        if len(columns_of([p])) == 2 and kinds.keys() == {"quotient", "power"}:
            q, w = kinds["quotient"], kinds["power"]  # a / b is a w, for w = b^-1, and 1 is b w
            pairs: list[tuple[Polynomial, str]] = [
                ({(w,): p[q,]}, f"n{q}"),
                ({(q,): -p[q,], (): -p.get((), ZERO)}, f"n{w}"),
            ]
            terms += [[encoded(c), name] for c, name in pairs if name in known.facts]
            p = add(p, known.total(terms), -ONE)

        def less_booleans(p: Polynomial) -> tuple[Polynomial, list[Any]]:
            found: list[Any] = []
            for m, c in p.items():
                if len(m) == 2 and m[0] == m[1] and self._is_boolean(j := m[0]):
                    factors = [[["1", j]], [["1"], ["-1", j]]]
                    found.append(
                        [[[text(abs(c))]], *([{"integer": j, "above": "0"}] if c > 0 else factors)]
                    )
            return (add(p, known.total(found), -ONE) if found else p), found

        p, more = reduced(
            known, p, w.__ne__, lambda p: self._size(less_booleans(p)[0]) <= _ROUNDING * size
        )
        p, last = less_booleans(p)
        return p, terms + more + last

    def _derive_cones(self, block: Any) -> bool:
        names = [cone(self._writer, forms, self._sizes) for forms in second_order_cones(block)]
        self.cones[id(block)] = names
        return True

    def _is_square(self, j: int) -> bool:
        return j in self._known.nodes and self._known.nodes[j].exponent == 2

    def _is_boolean(self, j: int) -> bool:
        low, high = self._known.box[j]
        return j in self._known.integers and low >= 0 and high <= 1

    def _size(self, p: Polynomial) -> float:
        return _size(p, self._sizes)


def cone(writer: Writer, forms: list[Polynomial], sizes: Array | None = None) -> str:
    """The name of a cone that is nearly a b >= |r|^2, for these a, b and r.

    If the remainder can be -d, then (a + sqrt(d)) (b + sqrt(d)) >= a b + d >= |r|^2.
    With `sizes`, r is a rounded factor, which may be shortened a little.
    """
    known, (a, b, *rest) = writer.known, forms
    squares = expand((r, r) for r in rest)

    def is_done(p: Polynomial) -> bool:
        return sizes is not None and _size(p, sizes) <= _WEAKER * _size(squares, sizes)

    p, terms = reduced(known, add(expand([(a, b)]), squares, -ONE), is_done=is_done)
    if p and sizes is not None:
        rest = [add(r, r, -_SHRINK) for r in rest]
        p = expand([(a, b), *((r, add({}, r, -ONE)) for r in rest)])
        p, terms = reduced(known, p, is_done=is_done)
    more, centre = Completion(p).terms()
    least = known.remainder(p, more, centre)
    require(least > -check.INF, "a matrix is singular or indefinite")
    if least < 0:
        shift = Fraction(2 * float(check.power(-least, HALF, True)))
        require(sizes is None or shift**2 <= _WEAKER * _size(squares, sizes), "a cone is too weak")
        terms += [[[[text(shift)]], encoded(side)] for side in (a, b)]
        a, b = add(a, UNIT, shift), add(b, UNIT, shift)
    writer.run(
        "cone", name := writer.name(), [encoded(p) for p in (a, b, *rest)], terms + more, centre
    )
    return name


def _logarithms(graph: Graph, row: Row) -> list[int] | None:
    """The inputs a, b and c, if the row is log(a) + log(b) = log(c)."""
    if row.source >= 0 or row.form.columns.size != 3:
        return None
    columns, weights = row.form.columns.tolist(), row.form.weights
    nodes = [node for j in columns if (node := graph.node(j)) and node.kind is Log]
    if len(nodes) != 3:
        return None
    return [nodes[k].inputs[0] for k in np.argsort(weights != weights.sum())]


def _sizes(writer: Writer) -> Array:
    box = writer.box()
    ends = np.nan_to_num(abs(np.array([box.lower, box.upper])), posinf=1.0).max(axis=0)
    return np.where(ends > 0, ends, 1.0)


def _size(p: Polynomial, sizes: Array) -> float:
    return value_at({m: abs(c) for m, c in p.items()}, sizes)
