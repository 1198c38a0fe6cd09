"""The table of rules that put CVXPY's nonlinear atoms into the expression graph.

A rule takes the builder, the atom, and its arguments as polynomials, and returns a polynomial.
Affine atoms keep their rules from `rules.py`. A convex or concave atom with no rule here is held by
the cones that CVXPY makes of it: see `epigraphs.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate
from typing import Any, TypeAlias, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.builder import Builder, difference, negative
from fracmodel.frontends.cvx import affine_rules, internals, polynomial
from fracmodel.frontends.cvx.lowering import affine, scalars, vector
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.printing import describe
from fracmodel.linalg.arrays import Matrix
from fracmodel.model.errors import DataError
from fracmodel.model.graph import Affine
from fracmodel.model.node_table import combination, number
from fracmodel.model.nodes.functions import Abs, Entropy, Exp, Huber, Log, Logistic

GraphRule: TypeAlias = Callable[..., Polynomial]

_ZERO, _ONE = number(0.0), number(1.0)


def entrywise(function: Callable[..., Affine]) -> GraphRule:
    """The rule that applies `function(builder, atom, *entries)` to real, broadcast arguments."""

    def rule(builder: Builder, node: Any, *args: Polynomial) -> Polynomial:
        builder.reserve(node.size)
        columns = [scalars(builder, p.real()) for p in affine_rules.broadcast(node, args)]
        return vector([function(builder, node, *entries) for entries in zip(*columns, strict=True)])

    return rule


def along_axis(function: Callable[..., Affine], of_moduli: bool = False) -> GraphRule:
    """The rule that applies `function(builder, atom, entries)` along the atom's axis."""

    def rule(builder: Builder, node: Any, arg: Polynomial) -> Polynomial:
        builder.reserve(arg.size)
        entries = _moduli(builder, arg) if of_moduli else scalars(builder, arg.real())
        groups = affine_rules.groups(node).T.tolist()
        return vector([function(builder, node, [entries[i] for i in group]) for group in groups])

    return rule


def running(function: Callable[[Builder, Affine, Affine], Affine]) -> GraphRule:
    """The rule that folds `function` along the atom's axis, and keeps each step."""

    def rule(builder: Builder, node: Any, arg: Polynomial) -> Polynomial:
        entries, found = scalars(builder, arg.real()), [_ZERO] * node.size
        sources, targets = (a.reshape(len(a), -1).T for a in affine_rules.running_order(node))
        for line, places in zip(sources.tolist(), targets.tolist(), strict=True):
            steps = accumulate((entries[i] for i in line), lambda a, b: function(builder, a, b))
            for place, step in zip(places, steps, strict=True):
                found[place] = step
        return vector(found)

    return rule


def _total(forms: list[Affine]) -> Affine:
    return combination((1.0, form) for form in forms)


def _moduli(builder: Builder, p: Polynomial) -> list[Affine]:
    if not p.is_complex:
        return [builder.apply(Abs, form) for form in scalars(builder, p)]
    parts = scalars(builder, p.real()), scalars(builder, p.imag())
    return [builder.norm(pair) for pair in zip(*parts, strict=True)]


def _squares(builder: Builder, node: Any, arg: Polynomial) -> Polynomial:
    squares = polynomial.squared_magnitude(affine(builder, arg))
    return cast(Polynomial, affine_rules.summed_along(node, squares))


def _quotients(builder: Builder, above: Polynomial, below: Polynomial) -> Polynomial:
    """Each entry over its own real denominator, or all over one."""
    if above.is_complex:
        real, imag = (_quotients(builder, part, below) for part in (above.real(), above.imag()))
        return polynomial.add([real, imag.scaled(np.full(imag.size, 1j))])
    builder.reserve(above.size)
    denominators = scalars(builder, below) * (above.size // below.size)
    return vector(list(map(builder.divide, scalars(builder, above), denominators)))


def _divide(builder: Builder, node: Any, a: Polynomial, b: Polynomial) -> Polynomial:
    above, below = affine_rules.broadcast(node, (a, b))
    return _quotients(builder, above, below.real())


def _power(builder: Builder, node: Any, base: Polynomial, exponent: Polynomial) -> Polynomial:
    p = float(exponent.constant[0])
    if p == 2:
        base = affine(builder, base)
        return polynomial.multiply(base, base)
    return entrywise(lambda builder, _, a: builder.power(a, p))(builder, node, base)


def _quad_over_lin(builder: Builder, node: Any, a: Polynomial, b: Polynomial) -> Polynomial:
    if b.degree:
        return _quotients(builder, _squares(builder, node, a), b.real())
    if not b.constant[0] > 0:
        raise DataError(f"{describe(node)} needs a positive second argument.")
    return _squares(builder, node, a).scaled(np.full(node.size, 1 / b.constant[0]))


def quad_form(builder: Builder, x: Polynomial, P: Matrix) -> Polynomial:
    """x^H P x for a constant P, with x's entries as the inputs, so that a far centre is kept."""
    P = sp.csr_array(P)
    if x.is_complex:
        x = polynomial.stack([x.real(), x.imag()])
        P = sp.block_array([[P.real, -P.imag], [P.imag, P.real]], format="csr")
    inputs = [builder.table.column(form) for form in scalars(builder, x)]
    columns, places = np.unique(inputs, return_inverse=True)
    P = sp.coo_array(P.real)
    half = sp.csr_array((P.data / 2, (places[P.row], places[P.col])), (columns.size,) * 2)
    return vector([builder.table.quad(columns, half + half.T)])


def _quad_form(builder: Builder, node: Any, x: Polynomial, P: Polynomial) -> Polynomial:
    """With a matrix that is not constant: the sum of conj(x[i]) * P[i, j] * x[j]."""
    x, (j, i) = affine(builder, x), np.divmod(np.arange(P.size), x.size)
    pairs = affine(builder, polynomial.multiply(x.conjugate().take(i), x.take(j)))
    return polynomial.multiply(pairs, affine(builder, P)).summed().real()


def _p_norm(builder: Builder, node: Any, arg: Polynomial) -> Polynomial:
    p = float(node.original_p)
    if p == 2:
        squares = scalars(builder, _squares(builder, node, arg))
        return vector([builder.power(form, 0.5) for form in squares])

    def norm(builder: Builder, node: Any, entries: list[Affine]) -> Affine:
        return builder.power(_total([builder.power(form, p) for form in entries]), 1 / p)

    return along_axis(norm, of_moduli=p >= 1)(builder, node, arg)


def _geo_mean(builder: Builder, node: Any, entries: list[Affine]) -> Affine:
    for form in entries:
        builder.require_nonneg(form)
    weights = np.array(node.p, float) / float(sum(node.p))
    kept = np.arange(len(entries))[internals.weighted_entries(node)]
    return builder.multiply(*map(builder.power, (entries[i] for i in kept), weights.tolist()))


def _log_sum_exp(builder: Builder, node: Any, entries: list[Affine]) -> Affine:
    return builder.apply(Log, _total([builder.apply(Exp, form) for form in entries]))


def _rel_entr(builder: Builder, node: Any, a: Affine, b: Affine) -> Affine:
    """a log(a / b), which is zero where a is, even if b is zero too."""
    builder.require_nonneg(a)
    builder.require_nonneg(b)
    if not (a.columns.size or a.constant):
        return a
    if not (b.columns.size or b.constant):
        builder.require_nonneg(negative(a))
        return b
    if a.columns.size and b.columns.size:
        return builder.table.relative_entropy(a, b)
    cross = builder.multiply(a, builder.apply(Log, b))
    return negative(_total([builder.apply(Entropy, a), cross]))


def _x_exp(builder: Builder, node: Any, a: Affine) -> Affine:
    builder.require_nonneg(a)
    return builder.multiply(a, builder.apply(Exp, a))


def _huber(builder: Builder, node: Any, a: Polynomial, M: Polynomial) -> Polynomial:
    width = float(M.constant[0])
    rule = entrywise(lambda builder, _, e: builder.apply(Huber, e, width) if width else _ZERO)
    return rule(builder, node, a)


def _parity(builder: Builder, node: Any, first: Affine, *others: Affine) -> Affine:
    for other in others:
        first = builder.apply(Abs, difference(first, other))
    return first


def _dist_ratio(builder: Builder, node: Any, x: Polynomial, *points: Polynomial) -> Polynomial:
    """|x - a| / |x - b|."""
    shifted = (x.shifted(-point.constant) for point in points)
    above, below = (builder.norm(scalars(builder, p)) for p in shifted)
    return vector([builder.divide(above, below)])


GRAPH_RULES: dict[Any, GraphRule] = {
    internals.DivExpression: _divide,
    cp.Power: _power,
    cp.quad_over_lin: _quad_over_lin,
    cp.QuadForm: _quad_form,
    cp.Pnorm: _p_norm,
    cp.huber: _huber,
    cp.dist_ratio: _dist_ratio,
    cp.abs: lambda b, _, arg: vector(_moduli(b, arg)),
    cp.exp: entrywise(lambda b, _, a: b.apply(Exp, a)),
    cp.log: entrywise(lambda b, _, a: b.apply(Log, a)),
    cp.log1p: entrywise(lambda b, _, a: b.apply(Log, _total([a, _ONE]))),
    cp.entr: entrywise(lambda b, _, a: b.apply(Entropy, a)),
    cp.logistic: entrywise(lambda b, _, a: b.apply(Logistic, a)),
    cp.xexp: entrywise(_x_exp),
    cp.rel_entr: entrywise(_rel_entr),
    cp.kl_div: entrywise(lambda b, n, x, y: _total([_rel_entr(b, n, x, y), difference(y, x)])),
    cp.one_minus_pos: entrywise(lambda b, _, a: difference(_ONE, a)),
    cp.maximum: entrywise(lambda b, _, *args: b.maximum(args)),
    cp.minimum: entrywise(lambda b, _, *args: b.minimum(args)),
    cp.logic.Not: entrywise(lambda b, _, a: difference(_ONE, a)),
    cp.logic.And: entrywise(lambda b, _, *args: b.minimum(args)),
    cp.logic.Or: entrywise(lambda b, _, *args: b.maximum(args)),
    cp.logic.Xor: entrywise(_parity),
    cp.max: along_axis(lambda b, _, entries: b.maximum(entries)),
    cp.min: along_axis(lambda b, _, entries: b.minimum(entries)),
    cp.Prod: along_axis(lambda b, _, entries: b.multiply(*entries)),
    cp.GeoMean: along_axis(_geo_mean),
    cp.log_sum_exp: along_axis(_log_sum_exp),
    cp.norm1: along_axis(lambda b, _, entries: _total(entries), of_moduli=True),
    cp.norm_inf: along_axis(lambda b, _, entries: b.maximum(entries), of_moduli=True),
    cp.cummax: running(lambda b, *pair: b.maximum(pair)),
    cp.cumprod: running(Builder.multiply),
}


def graph_rule(node: Any) -> GraphRule | None:
    """The rule of an atom's class or nearest base. A subclass from outside CVXPY inherits none."""
    kind = type(node)
    bases = kind.__mro__ if kind.__module__.startswith("cvxpy.") else (kind,)
    return next((GRAPH_RULES[base] for base in bases if base in GRAPH_RULES), None)
