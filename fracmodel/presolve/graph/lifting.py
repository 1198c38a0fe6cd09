"""Add the nodes, rows and cones that a graph implies, and that make its relaxation tighter.

Columns keep their numbers, and every feasible point stays feasible, so nothing has to be undone.
Each rule in `RULES` reads the graph and its root box, and adds to the `Lifting`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import eigvalsh

from fracmodel.linalg.arrays import ROUNDING, Array, Matrix
from fracmodel.linalg.cones import Cone, Lorentz, Rotated
from fracmodel.model.graph import Affine, ConeRows, Domain, Graph, Row
from fracmodel.model.intervals import Box
from fracmodel.model.node_table import NodeTable, combination, entry, number
from fracmodel.model.nodes.functions import Log, Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.product import Quotient
from fracmodel.model.nodes.quad import Quad
from fracmodel.model.propagation import Propagator
from fracmodel.presolve.graph import convexity, quadratics, reformulation
from fracmodel.presolve.graph.indicators import indicators
from fracmodel.presolve.graph.switched_program import program_of

# A matrix of more entries gets no products, and is only bounded by its extreme eigenvalues.
_MOST_PRODUCTS = 20_000
# A square of a sum of booleans is multiplied out if the sum has at most this many terms.
_SHORT_SUM = 3
# A quadratic program with on/off variables is bounded by `search/perspective.py`, which needs no
# added rows. Beyond this many variables, they would only slow it.
_LARGE_PROGRAM = 30


class Lifting:
    """A graph, its root box, and what has been added to it."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.box = graph, Propagator(graph).root()
        is_boolean = graph.is_integer & (self.box.lower >= 0) & (self.box.upper <= 1)
        self.table = NodeTable(graph.size, graph.nodes, np.flatnonzero(is_boolean).tolist())
        self.down, self.up = graph.pushes(self.box)
        self.rows: list[Row] = []
        self.cones: list[ConeRows] = []
        self.domains: list[Domain] = []
        self._cones: dict[tuple[type[Cone], int], list[Affine]] = defaultdict(list)

    def imply(self, left: Affine, right: Affine, equality: bool = True) -> None:
        """Add `left == right`, or else `left <= right`."""
        if (form := combination([(1.0, left), (-1.0, right)])).columns.size:
            self.rows.append(Row(form, equality))

    def imply_cone(self, kind: type[Cone], forms: list[Affine]) -> None:
        """Add that these forms lie in one cone."""
        self._cones[kind, len(forms)] += forms

    def box_of(self, graph: Graph) -> Box:
        """The root box, with an interval for each further node of a graph from `finish`."""
        box = graph.bounds.copy()
        box.intersect(np.arange(self.graph.width), self.box.lower, self.box.upper)
        return graph.enclose(box)

    def finish(self) -> Graph:
        """The graph with all that was added."""
        graph = self.graph
        cones = self.cones + [
            ConeRows(kind(len(forms) // size, size), tuple(forms))
            for (kind, size), forms in self._cones.items()
        ]
        if not (self.rows or cones):
            return graph
        return replace(
            graph,
            nodes=tuple(self.table.nodes),
            rows=(*graph.rows, *self.rows),
            cones=(*graph.cones, *cones),
            domains=(*graph.domains, *self.domains),
        )


def lifted(graph: Graph) -> Graph:
    """The graph that the tree searches."""
    program = program_of(graph)
    if program is not None and program.is_complete and program.columns.size > _LARGE_PROGRAM:
        return graph
    lifting = Lifting(graph)
    for rule in () if lifting.box.is_empty else RULES:
        rule(lifting)
    return lifting.finish()


def _split_forms(lifting: Lifting) -> None:
    """A semidefinite form is a sum of squares. One that is pushed the other way needs products."""
    table, switched = lifting.table, set(indicators(lifting.graph).variables.tolist())
    for column, node in lifting.graph.nodes_of(Quad):
        columns, A = np.array(node.inputs), node.data
        sign = _imply_squares(lifting, entry(column), columns, A)
        is_convex = sign and not (lifting.up if sign > 0 else lifting.down)[column]
        if is_convex and not table.booleans.issuperset(node.inputs):
            continue
        if sign and switched.issuperset(node.inputs):  # its few terms that stay on need no products
            continue
        if A.nnz <= 2 * _MOST_PRODUCTS:
            lifting.imply(entry(column), table.products(columns, A))
            continue
        values = eigvalsh(A.toarray())
        margin = ROUNDING * columns.size * abs(values).max()
        squares = [table.power(entry(each), 2.0) for each in node.inputs]
        least, most = (
            combination((weight, each) for each in squares)
            for weight in (values[0] - margin, values[-1] + margin)
        )
        lifting.imply(least, entry(column), equality=False)
        lifting.imply(entry(column), most, equality=False)


def _find_convex_sums(lifting: Lifting) -> None:
    """The same for a form that was typed multiplied out, as x*x - x*y + y*y."""
    graph, table = lifting.graph, lifting.table
    linear = (table.form(column) for column, _ in graph.nodes_of(Linear))
    for form in (*(row.form for row in graph.rows), *linear):
        if (part := quadratics.coupled_part(table, form)) is not None:
            _imply_squares(lifting, *part)


def _imply_squares(lifting: Lifting, form: Affine, columns: Array, A: Matrix) -> float:
    if (root := quadratics.semidefinite_factor(columns, A)) is None:
        return 0.0
    sign, parts = root
    lifting.imply(form, combination((sign, lifting.table.power(part, 2.0)) for part in parts))
    return sign


def _expand_boolean_squares(lifting: Lifting) -> None:
    """A product of booleans is exact as linear rows, and the tangents of a square are not."""
    table = lifting.table
    for column, node in lifting.graph.nodes_of(Power):
        base = table.form(node.inputs[0])
        is_short = node.data == 2 and base.columns.size <= _SHORT_SUM
        if is_short and table.booleans.issuperset(base.columns.tolist()):
            terms = [*map(entry, base.columns.tolist(), base.weights), number(base.constant)]
            products = ((1.0, table.product(a, b)) for a in terms for b in terms)
            lifting.imply(entry(column), combination(products))


def _add_norms(lifting: Lifting) -> None:
    """The root of a sum of squares is convex, although the root is concave."""
    for column, node in lifting.graph.nodes_of(Power):
        if node.data != 0.5 or not (lifting.down[column] or column in lifting.graph.poles):
            continue
        if parts := quadratics.as_squares(lifting.table, node.inputs[0]):
            lifting.imply_cone(Lorentz, [entry(column), *parts])


def _add_convex_quotients(lifting: Lifting) -> None:
    """For b > 0, (k b + m) / b is k + m b**-1, a convex power, and |r|^2 / b is a rotated cone."""
    table = lifting.table
    for column, node in lifting.graph.nodes_of(Quotient):
        above, below = node.inputs
        if lifting.box.lower[below] < 0:
            continue
        numerator, denominator = table.form(above), table.form(below)
        k = (
            numerator.weights[0] / denominator.weights[0]
            if numerator.columns.size and denominator.columns.size
            else 0.0
        )
        if not (rest := combination([(1.0, numerator), (-k, denominator)])).columns.size:
            reciprocal = table.power(entry(below), -1.0)
            lifting.imply(entry(column), combination([(rest.constant, reciprocal)], k))
        elif lifting.down[column] and (parts := quadratics.as_squares(table, above)):
            lifting.imply_cone(Rotated, [entry(column), entry(below, 0.5), *parts])


def _split_logarithms(lifting: Lifting) -> None:
    """log(c + k a / b) = log(c b + k a) - log(b), of which only one term is not concave."""
    table = lifting.table
    for column, node in lifting.graph.nodes_of(Log):
        inner = table.form(node.inputs[0])
        quotient = table.node(int(inner.columns[0]), Quotient) if inner.columns.size == 1 else None
        if quotient is None or not lifting.box.lower[quotient.inputs[1]] > 0:
            continue
        above, below = map(table.form, quotient.inputs)
        total = combination([(inner.weights[0], above), (inner.constant, below)])
        if total.columns.size:
            lifting.domains.append(Domain(table.column(total), True))
            parts = (1.0, table.apply(Log, total)), (-1.0, table.apply(Log, below))
            lifting.imply(entry(column), combination(parts))


RULES: list[Callable[[Lifting], None]] = [
    _split_forms,
    _find_convex_sums,
    _expand_boolean_squares,
    _add_norms,
    _add_convex_quotients,
    _split_logarithms,
    convexity.bound_cones,
    convexity.fold_log_sums,
    convexity.name_entropies,
    convexity.gather_monomials,
    reformulation.linearise_fractions,
    reformulation.multiply_rows,
    reformulation.tighten_big_m,
    reformulation.split_complementarity,
    reformulation.count_cost_in_steps,
]
