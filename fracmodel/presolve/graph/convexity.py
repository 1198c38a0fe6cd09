"""Rules of the lifting for cones, and for convex functions that are typed as nonconvex nodes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from fracmodel.linalg import cones
from fracmodel.model.graph import Affine, ConeRows
from fracmodel.model.node_table import NodeTable, combination, entry, number
from fracmodel.model.nodes.functions import Entropy, Exp, Log, Logistic, Power
from fracmodel.model.nodes.product import Product, Quotient

if TYPE_CHECKING:
    from fracmodel.presolve.graph.lifting import Lifting

# A longer product is not followed to its factors.
_MOST_FACTORS = 200
# A larger cone gets no linear rows, as each node's program would pay for them.
_LARGEST_CONE = 250
# A weight just below one keeps a row strictly valid, whatever the rounding of the cone's forms.
_INSIDE = 0.999


def bound_cones(lifting: Lifting) -> None:
    """Linear rows that a cone implies, from which propagation bounds the columns that lack it."""
    is_open = np.isinf(lifting.box.widths)
    for cone, forms, _ in lifting.graph.cones:
        for start in range(0, len(forms), cone.size) if cone.size <= _LARGEST_CONE else ():
            for y in _dual_vectors(cone):
                row = combination((weight, forms[start + k]) for k, weight in y.items())
                if is_open[row.columns].any():
                    lifting.imply(number(0.0), row, equality=False)


def _dual_vectors(cone: cones.Cone) -> Iterator[dict[int, float]]:
    """Sparse y in the dual cone, so that y's >= 0. Together they bound each entry of s."""
    if isinstance(cone, cones.Exponential):  # exp(t) >= 1 + t
        yield from ({1: 1.0}, {2: 1.0}, {0: -1.0, 1: -_INSIDE, 2: 1.0})
    elif isinstance(cone, cones.PowerCone):  # a mean is at most the sum
        yield from ({0: 1.0}, {1: 1.0}, {0: 1.0, 1: 1.0, 2: 1.0}, {0: 1.0, 1: 1.0, 2: -1.0})
    elif type(cone) is cones.Lorentz:
        yield from ({0: 1.0, k: w} for k in range(1, cone.size) for w in (_INSIDE, -_INSIDE))
    elif isinstance(cone, cones.Semidefinite):  # 2 |S[i, j]| <= S[i, i] + S[j, j]
        order = math.isqrt(2 * cone.size)
        place = np.zeros((order, order), int)
        place[np.triu_indices(order)] = np.arange(cone.size)
        yield from ({k: 1.0} for k in place.diagonal())
        for i, j in combinations(range(order), 2):
            for w in (_INSIDE, -_INSIDE):  # the packed entry is sqrt(2) S[i, j]
                yield {place[i, i]: 1.0, place[j, j]: 1.0, place[i, j]: w * math.sqrt(2)}


def fold_log_sums(lifting: Lifting) -> None:
    """log(exp(a) + exp(b)) = a + logistic(b - a), so a log of a sum of exponentials is convex."""
    table = lifting.table
    for column, node in lifting.graph.nodes_of(Log):
        columns, weights, constant = table.form(node.inputs[0])
        exps = [exp for each in columns.tolist() if (exp := table.node(each, Exp))]
        if not lifting.down[column] or len(exps) < columns.size or min([constant, *weights]) < 0:
            continue
        parts = [
            combination([(1.0, table.form(exp.inputs[0]))], math.log(weight))
            for exp, weight in zip(exps, weights, strict=True)
        ]
        parts += [number(math.log(constant))] if constant else []
        while len(parts) > 1:
            a, b, *parts = parts
            excess = combination([(1.0, b), (-1.0, a)])
            parts.append(combination([(1.0, a), (1.0, table.apply(Logistic, excess))]))
        if parts:
            lifting.imply(entry(column), parts[0])


def name_entropies(lifting: Lifting) -> None:
    """a log(k a) and a log(a / b) are entropies, and so is a exp(a), as e log(e) for e = exp(a)."""
    table = lifting.table
    for column, node in lifting.graph.nodes_of(Product):
        for a, other in (node.inputs, node.inputs[::-1]):
            if (exp := table.node(other, Exp)) and exp.inputs == (a,):
                lifting.imply(entry(column, -1.0), table.apply(Entropy, entry(other)))
            elif (log := table.node(other, Log)) and (same := _entropy(lifting, a, *log.inputs)):
                lifting.imply(entry(column), same)


def _entropy(lifting: Lifting, a: int, b: int) -> Affine | None:
    """a log(b) as an entropy, if it is one."""
    table = lifting.table
    columns, weights, constant = entry(b) if a == b else table.form(b)
    if columns.tolist() == [a] and not constant:
        return combination([(-1 / weights[0], table.apply(Entropy, entry(b)))])
    ratio = table.node(b, Quotient)
    if ratio is None or a not in ratio.inputs or lifting.box.lower[list(ratio.inputs)].min() < 0:
        return None
    above, below = ratio.inputs
    sign, other = (1.0, below) if a == above else (-1.0, above)
    return combination([(sign, table.relative_entropy(entry(a), entry(other)))])


def gather_monomials(lifting: Lifting) -> None:
    """Powers of one a >= 0 multiply to one power. Those of several are a power of their mean.

    That weighted geometric mean is concave, and is held by a chain of power cones. They are added
    where the monomial is the mean, or is all that is maximised and has more than two factors.
    """
    graph, table = lifting.graph, lifting.table
    products = dict(graph.nodes_of(Product))
    inner = {factor for node in products.values() for factor in node.inputs}
    cost = table.form(graph.objective).columns.tolist()
    for column in sorted(products.keys() - inner):
        powers = _powers(lifting, column)
        if not powers:
            continue
        degree = math.fsum(powers.values())
        is_the_cost = cost == [column] and len(powers) > 2
        if len(powers) == 1:
            lifting.imply(entry(column), table.power(entry(*powers), degree))
        elif lifting.up[column] and (round(degree, 12) <= 1 or is_the_cost):
            lifting.cones.append(_mean_cones(table, column))


def _powers(lifting: Lifting, column: int) -> dict[int, float]:
    """The exponent of each factor of a product. Empty if one may be negative."""
    table, pending, powers = lifting.table, [column], dict[int, float]()
    for _ in range(2 * _MOST_FACTORS):
        if not pending:
            return powers
        if product := table.node(factor := pending.pop(), Product):
            pending += product.inputs
            continue
        base, p = _as_power(table, factor)
        if lifting.box.lower[base] < 0:
            break
        powers[base] = powers.get(base, 0.0) + p
    return {}


def _as_power(table: NodeTable, column: int) -> tuple[int, float]:
    node = table.node(column, Power)
    return (node.inputs[0], node.data) if node and node.data > 0 else (column, 1.0)


def _mean_cones(table: NodeTable, column: int) -> ConeRows:
    """If w = a b has degrees d = p + q, then w**(1/d) is a mean of a**(1/p) and b**(1/q)."""
    forms, shares = list[Affine](), list[float]()

    def root(column: int) -> tuple[Affine, float]:
        if (product := table.node(column, Product)) is None:
            base, p = _as_power(table, column)
            return entry(base), p
        (a, p), (b, q) = map(root, product.inputs)
        forms.extend([a, b, mean := table.power(entry(column), 1 / (p + q))])
        shares.append(p / (p + q))
        return mean, p + q

    root(column)
    return ConeRows(cones.PowerCone(len(shares), 3, tuple(shares)), tuple(forms))
