"""Follow a tree of the search in exact arithmetic, and search again where a leaf stays open.

The search's box is replayed beside the checker's, as it gives the rows that were multiplied.
The checker finds each row's constant itself, from the node's definition on its own box.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from fracmodel.certify.outer_approximation import BoxRows, Multipliers, OuterApproximation
from fracmodel.certify.tree import (
    Combinations,
    Cutoff,
    Enclosure,
    ProofNode,
    Propagation,
    child_box,
)
from fracmodel.check import INF, ONE, ZERO, Polynomial, add, require
from fracmodel.export.algebra import Multiple, cancelled
from fracmodel.export.encoding import encoded, text
from fracmodel.export.implied import Derivation
from fracmodel.export.writer import Writer, columns_of
from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.cones import Lorentz, Rotated
from fracmodel.model.context import Context
from fracmodel.model.graph import Graph
from fracmodel.model.intervals import Box
from fracmodel.model.options import Options
from fracmodel.presolve.graph.lifting import lifted
from fracmodel.search.limits import StoppingRules
from fracmodel.search.subproblem import Subproblem
from fracmodel.search.tree import Search

_LINEAR_STEPS = Combinations, Cutoff, Enclosure, Propagation
# How often a leaf of a new search may itself be searched.
_MOST_DEPTH = 3
# A reduced cost below this share of its terms is the simplex method's tolerance.
_CANCELS = 1e-7
# The share by which a point moves, to make an inequality strict that rounding leaves in doubt.
_NUDGE = 1e-12


@dataclass
class Budget:
    """The work that new searches may still take, in the search's own units."""

    work: float


class TreeProver:
    """Refutes that the cost of `graph` is below `ceiling`. `model` is the graph of the file."""

    def __init__(
        self, writer: Writer, model: Graph, graph: Graph, ceiling: float, budget: Budget
    ) -> None:
        self._writer, self._known, self._graph = writer, writer.known, graph
        self._ceiling, self._budget, self._lifted = ceiling, budget, lifted(graph)
        self._derived = Derivation(writer, model, self._lifted)
        self._searched: OuterApproximation | None = None
        self._start: Array | None = None

    def refute(self, tree: Sequence[ProofNode] | None, x: Array | None) -> bool:
        """Use the tree if its steps are all linear. A new search starts from the point x."""
        self._start = x
        if tree and all(isinstance(step, _LINEAR_STEPS) for node in tree for step in node.steps):
            outer = OuterApproximation(self._lifted)
            self._follow(outer, tree, outer.propagator.root(), 0)
        else:
            self._finish(0)
        return True

    def _follow(
        self, outer: OuterApproximation, tree: Sequence[ProofNode], root: Box, depth: int
    ) -> None:
        writer = self._writer
        writer.propagate(root)
        pending = [(0, root, False)]
        while pending:
            place, box, is_second = pending.pop()
            if is_second:
                writer.run("close")
            node = tree[place]
            for step in node.steps:
                if writer.is_refuted or box.is_empty:
                    break
                if isinstance(step, Combinations):
                    rows = outer.coefficients(box, step.points)
                    for each in step.multipliers:
                        if not (writer.is_refuted or box.is_empty):
                            outer.tighten(box, rows, each)
                            self._combine(outer, rows, step.points, each, box)
                    continue
                step.apply(outer, box)
                if not isinstance(step, Cutoff):
                    writer.propagate(box)
            if writer.is_refuted or box.is_empty or not node.children:
                self._finish(depth)
                continue
            sides = [
                child_box(outer, box, node.column, node.value, above) for above in (False, True)
            ]
            is_integer = outer.graph.is_integer[node.column]
            at = math.floor(node.value) + 1 if is_integer else node.value
            writer.run("split", int(node.column), "<", text(at))
            pending += [(node.children[1], sides[1], True), (node.children[0], sides[0], False)]

    def _finish(self, depth: int) -> None:
        """End this branch, by propagation or else by a search of its box."""
        writer, budget = self._writer, self._budget
        if not writer.is_refuted:
            writer.propagate()
        if writer.is_refuted:
            return
        require(budget.work > 0, "the linear tree did not prove the bound within its budget")
        require(depth < _MOST_DEPTH, "a leaf holds only to rounding")
        outer = self._searched = self._searched or OuterApproximation(self._derived.graph)
        box = writer.box()
        box = Box(
            *(
                np.where(end == 0, 0.0, np.nextafter(end, side))[: outer.graph.width]
                for end, side in ((box.lower, -INF), (box.upper, INF))
            )
        )
        box.lower[outer.graph.is_integer] = np.ceil(box.lower[outer.graph.is_integer])
        box.upper[outer.graph.is_integer] = np.floor(box.upper[outer.graph.is_integer])
        box.upper[outer.graph.objective] = self._ceiling
        context, start = Context(Options(tol=EPS)), Subproblem(outer, box.copy(), ProofNode())
        search = Search(self._graph, ceiling=self._ceiling, start=start)
        if self._start is not None:
            search.incumbent.offer(self._start)
        search.run(context, StoppingRules(self._graph, context, budget=budget.work))
        budget.work -= search.work + 1
        is_closed = search.bound >= self._ceiling or not search.open_count
        require(is_closed, "the linear tree did not prove the bound within its budget")
        self._follow(outer, search.proof(), box, depth + 1)

    def _combine(
        self, outer: OuterApproximation, rows: BoxRows, points: Array, found: Multipliers, box: Box
    ) -> None:
        """Tighten by one sum of rows. `box` is what the search made of it."""
        pairs = zip(found.rows.tolist(), found.y.tolist(), strict=True)
        made = (
            self._term(outer, rows, points, i, y) for i, y in pairs if y > 0 or outer.equality[i]
        )
        terms, (column, sign, level) = [term for term in made if term is not None], found.goal
        if level is None:
            return self._add_up(terms)
        above, below = outer.sides(column := int(column))

        def by_dinkelbach() -> None:
            """Where sign a / b <= U and b >= 0, U b - sign a >= 0."""
            end, extra = self._known.box[column][sign > 0], []
            if type(end) is not float:
                form = add({(below,): int(sign) * end}, {(above,): Fraction(-sign)})
                extra = [Multiple(ONE, {"node": column, "form": encoded(form)}, form)]
            self._add_up(terms + extra)

        by_dinkelbach()
        end, own = (box.lower if sign > 0 else box.upper)[column], self._known.box[column][sign < 0]
        if not (self._writer.is_refuted or box.is_empty) and math.isfinite(end):
            end = Fraction(end - sign * _NUDGE * abs(end))
            if end > own if sign > 0 else end < own:
                self._writer.exclude(column, "<" if sign > 0 else ">", end, by_dinkelbach)

    def _add_up(self, terms: list[Multiple]) -> None:
        box = self._known.box
        columns = [j for j in columns_of(term.form for term in terms) if float in map(type, box[j])]
        terms = cancelled(terms, columns, _CANCELS) if columns else terms
        self._writer.attempt(partial(self._writer.run, "sum", [term.encoded() for term in terms]))

    def _term(
        self, outer: OuterApproximation, rows: BoxRows, points: Array, i: int, y: float
    ) -> Multiple | None:
        """Row i times y as the checker can confirm it, or None if it cannot."""
        entries = slice(outer.starts[i], outer.starts[i + 1])
        columns, weights = outer.column[entries].tolist(), rows.data[entries].tolist()
        if not (math.isfinite(y) and y) or self._derived.lost.intersection(columns):
            return None
        form: Polynomial = {(j,): Fraction(c) for j, c in zip(columns, weights, strict=True) if c}
        whole = add(form, {(): Fraction(rows.constants[i])})
        if i < outer.fixed_rows:
            whole = whole if y > 0 else add({}, whole, -ONE)
            if (name := self._derived.rows.get(frozenset(whole.items()))) is None:
                return None
            p, equality = self._known.facts[name]
            is_opposite = sum(c * whole.get(m, ZERO) for m, c in p.items() if m) < 0
            return Multiple(Fraction(-abs(y) if is_opposite else abs(y)), name, p, equality)
        if not form:
            return None
        for block, (cone, _, _, slots) in zip(outer.graph.cones, outer.cones, strict=True):
            if slots.rows.start <= i < slots.rows.stop:
                if not isinstance(cone, Lorentz):
                    return self._implied(whole, y)
                if (names := self._derived.cones.get(id(block))) is None:
                    return None
                k = i - slots.rows.start
                given = np.nan_to_num(points[slots.points], posinf=0, neginf=0)
                cut = cone.enter(given.reshape(-1, cone.size)[[k]])[0]
                head = [cut[0] / 2, cut[1]] if isinstance(cone, Rotated) else [cut[0] / 2] * 2
                rest = cut[1 + isinstance(cone, Rotated) :]
                return cut_term(self._writer, names[k % cone.count], head, rest, y)
        return node_term(self._writer, max(columns), form, y)

    def _implied(self, p: Polynomial, y: float) -> Multiple | None:
        name = self._writer.attempt(partial(self._derived.inequality, p))
        return None if name is None else Multiple(Fraction(y), name, self._known.facts[name][0])


def cut_term(
    writer: Writer, name: str, head: list[float], rest: Array, y: float
) -> Multiple | None:
    """y times a cut of a cone, whose first two weights are raised by the rounding of the others."""
    a, b = (Fraction(c * (1 + (4 + rest.size) * EPS)) for c in head)
    others = list(map(Fraction, rest.tolist()))
    if 4 * a * b < sum(c * c for c in others):
        return None
    factor = {"cone": name, "cut": [text(c) for c in (a, b, *others)]}
    return Multiple(Fraction(y), factor, writer.known.factor(factor))


def node_term(writer: Writer, j: int, form: Polynomial, y: float) -> Multiple:
    """y times a linear form in a node and its inputs, less its least value."""
    kind, inputs, pieces, exponent = writer.known.nodes[j]
    factor: dict[str, Any] = {"node": j, "form": encoded(form)}
    if len(inputs) == 1 and not pieces and exponent != 2 and (j,) in form:
        slope, p = np.float64(-form.get(inputs, ZERO) / form[j,]), float(exponent)
        if kind == "power":
            at = np.sign(slope / p) * abs(slope / p) ** (1 / (p - 1))
        else:
            at = 1 / slope if kind == "log" else np.log(slope)
        # Towards a missing end, the tangent must slope the safe way beyond doubt.
        low, high = writer.known.box[inputs[0]]
        at += _NUDGE * (abs(at) + (kind == "exp")) * ((high == INF) - (low == -INF))
        factor["at"] = text(float(at) if np.isfinite(at) else 0.0)
    return Multiple(Fraction(y), factor, form)
