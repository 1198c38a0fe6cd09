"""Rules of the lifting that multiply rows by variables, and that use integrality."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction
from math import lcm
from typing import TYPE_CHECKING

import numpy as np

from fracmodel.linalg.arrays import ROUNDING
from fracmodel.model.graph import Affine
from fracmodel.model.node_table import combination, entry, number
from fracmodel.model.nodes.functions import Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.product import Product, Quotient
from fracmodel.presolve.graph import quadratics

if TYPE_CHECKING:
    from fracmodel.presolve.graph.lifting import Lifting

# Each rule adds at most this many rows or products, as every node's program pays for them.
_MOST = 1500
# Up to this many fractions of booleans, dividing their ranges is faster than linearising them.
_FEW_FRACTIONS = 10
# The largest denominator that is sought in the weights of a cost of integers.
_FINEST_STEP = 1000


def multiply_rows(lifting: Lifting) -> None:
    """A row times a variable's distance from its bound, where the products are nodes already.

    This is Sherali and Adams's reformulation-linearisation, without new columns. In pooling it says
    that the parts of a flow add up to it.
    """
    graph, table, partners = lifting.finish(), lifting.table, defaultdict[int, set[int]](set)
    for column, _ in (*graph.nodes_of(Product), *graph.nodes_of(Power)):
        if pair := quadratics.factors(table, column):
            partners[pair[0]].add(pair[1])
            partners[pair[1]].add(pair[0])
    for column in table.booleans.intersection(partners):
        partners[column].add(column)
    box, added = lifting.box_of(graph), list[tuple[Affine, bool]]()
    for form, equality, _ in lifting.graph.rows:
        if form.columns.size < 2 or not partners.keys() >= set(columns := form.columns.tolist()):
            continue
        for factor in sorted(set.intersection(*(partners[column] for column in columns))):
            products = (table.product(entry(column), entry(factor)) for column in columns)
            times = combination(
                [*zip(form.weights, products, strict=True), (form.constant, entry(factor))]
            )
            if equality:
                added.append((times, True))
                continue
            for sign, end in ((1.0, box.lower[factor]), (-1.0, box.upper[factor])):
                if np.isfinite(end):
                    added.append((combination([(sign, times), (-sign * end, form)]), False))
    for form, equality in sorted(added, key=lambda each: not each[1])[
        : min(_MOST, 2 * graph.width)
    ]:
        lifting.imply(form, number(0.0), equality)


def linearise_fractions(lifting: Lifting) -> None:
    """For a / b, both affine in booleans z: with y = 1 / b, a / b and 1 are linear in y and z * y.

    Each z * y is exact as linear rows (Li, 1994; Wu, 1997). If b = b0 + sum(b[i] z[i]) with no
    negative number, then z[i] * y <= z[i] / (b0 + b[i]) too.
    """
    table, fractions = lifting.table, []
    for column, node in lifting.graph.nodes_of(Quotient):
        above, below = map(table.form, node.inputs)
        used = {*above.columns.tolist(), *below.columns.tolist()}
        if table.booleans.issuperset(used) and lifting.box.lower[node.inputs[1]] > 0:
            fractions.append((column, node.inputs[1], above, below, len(used)))
    if len(fractions) <= _FEW_FRACTIONS or sum(each[-1] for each in fractions) > _MOST:
        return
    for column, divisor, above, below, _ in fractions:
        y = table.quotient(number(1.0), entry(divisor))
        lifting.imply(y, table.power(entry(divisor), -1.0))
        for side, value in ((above, entry(column)), (below, number(1.0))):
            pairs = (sorted((z, int(y.columns[0]))) for z in side.columns.tolist())
            products = [entry(table.add(Product, pair)) for pair in pairs]
            terms = [*zip(side.weights, products, strict=True), (side.constant, y)]
            lifting.imply(value, combination(terms))
        if (below.weights > 0).all() and below.constant >= 0:
            for z, weight, product in zip(below.columns, below.weights, products, strict=True):
                lifting.imply(product, entry(z, 1 / (below.constant + weight)), equality=False)


def tighten_big_m(lifting: Lifting) -> None:
    """If a row holds with room r whenever a boolean z is idle, take r off z's coefficient."""
    booleans, box = lifting.table.booleans, lifting.box
    for form, equality, _ in lifting.graph.rows if booleans else ():
        if equality or form.columns.size < 2:
            continue
        terms = form.weights * np.where(
            form.weights > 0, box.upper[form.columns], box.lower[form.columns]
        )
        most = terms.sum() + form.constant
        is_open = [c in booleans and box.lower[c] < box.upper[c] for c in form.columns.tolist()]
        most += (error := ROUNDING * (abs(terms).sum() + abs(form.constant)))
        chosen = np.array(is_open) & (abs(form.weights) > 1.01 * most)
        if most > 0 and chosen.any():
            # At its worse value z adds max(weight, 0), which the constant makes up for.
            weights = np.where(chosen, np.sign(form.weights) * most, form.weights)
            constant = form.constant + (np.maximum(form.weights, 0) - np.maximum(weights, 0)).sum()
            lifting.imply(
                Affine(form.columns, weights, constant - error), number(0.0), equality=False
            )


def split_complementarity(lifting: Lifting) -> None:
    """If a * b = 0 with both at least zero, a = max(a - b, 0), whose kink is the disjunction."""
    table, box = lifting.table, lifting.box
    for column, node in lifting.graph.nodes_of(Product):
        columns = np.array(node.inputs)
        if (
            box.upper[column] <= 0
            and (box.lower[columns] >= 0).all()
            and (box.upper[columns] > 0).all()
        ):
            gap = Affine(columns, np.array([1.0, -1.0]))
            lifting.imply(entry(node.inputs[0]), table.maximum([gap, number(0.0)]))


def count_cost_in_steps(lifting: Lifting) -> None:
    """A cost of integers with weights such as 0.1 and 0.3 is a whole number of steps of 0.1."""
    graph, table = lifting.graph, lifting.table
    cost = table.form(graph.objective)
    if graph.is_integer[graph.objective] or not (
        cost.columns.size > 1 and graph.is_integer[cost.columns].all()
    ):
        return
    steps = lcm(*(Fraction(w).limit_denominator(_FINEST_STEP).denominator for w in cost.weights))
    counts = np.rint(cost.weights * steps)
    if (
        steps <= _FINEST_STEP
        and (abs(counts - cost.weights * steps) <= ROUNDING * abs(counts)).all()
    ):
        count = table.add(Linear, cost.columns.tolist(), (counts, 0.0))
        lifting.imply(
            entry(graph.objective), entry(count, 1 / steps)._replace(constant=cost.constant)
        )
