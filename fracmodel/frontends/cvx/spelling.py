"""Textbook spellings of convex terms, rewritten so that CVXPY's rules can see their curvature.

The root of a sum of squares becomes a norm. A numerator with the kinks of its denominator, as in
the Omega ratio, loses them by pos(r) = r + neg(r). Both rewrites are identities.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import internals, values
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.internals import substituted
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.piecewise_reader import PiecewiseReader
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.tree import Tree
from fracmodel.frontends.cvx.values import Fraction, Root, Side, Unread, Value
from fracmodel.linalg.arrays import EPS, Array
from fracmodel.model.convexity import affine_root

# Weights such as 1 / T and p[i] / T are proportional only up to their own few roundings.
_PROPORTIONAL = 8 * EPS


@dataclass(frozen=True, eq=False)
class _Split:
    """A scalar as the sum of `weights[k] @ vec(atoms[k])` and the quadratic expression `rest`."""

    atoms: list[Any]
    weights: list[Array]
    rest: Any


class Speller:
    """Rewrites expressions at the present values of their data, as functions of x - origin.

    What `tree` reads in place of a node takes that node's place here too.
    """

    def __init__(
        self, layout: Layout, origin: Array | None, tree: Tree, lower: PiecewiseReader
    ) -> None:
        self._layout, self._origin, self.lower = layout, origin, lower
        self._replaced = tree.totals | {key: cp.Constant(A) for key, A in tree.repairs.items()}

    def with_norms(self, node: Any) -> Any:
        """An expression or a constraint with a norm for each root of a sum of squares."""
        if not self._replaced and self.lower(node) is not None:
            return node
        try:
            if self._replaced:
                node = substituted(node, _keep, dict(self._replaced))
            return substituted(node, self._as_norm, {})
        except RecursionError:  # CVXPY could not take it either
            return node

    def objective(self, node: Any, value: Value) -> tuple[Any, Value]:
        """The objective and its value, with the parts that are left to CVXPY rewritten."""
        if not isinstance(value, Fraction):
            return (self.with_norms(node) if isinstance(value, Unread) else node), value
        value = self._without_shared_kinks(value)
        return node, replace(value, top=self._side(value.top), bottom=self._side(value.bottom))

    def value(self, node: Any) -> Value:
        """The value of a part of the model."""
        return self._read(node, self._layout, self._origin)

    def _side(self, side: Side) -> Side:
        value = side.value
        is_read = isinstance(value, Polynomial) or (isinstance(value, Root) and not value.offset[0])
        return side if is_read or side.node is None else Side(value, self.with_norms(side.node))

    def _as_norm(self, node: Any) -> Any:
        if not (_is_power(node, 0.5) and node.variables()):
            return None
        radicands = cp.vec(self.with_norms(node.args[0]), order="F")
        norms = []
        for i in range(node.size):
            # Squares of affine terms stay as they are, unless the rest needs them to be positive.
            tries = (self._norm(radicands[i], wanted) for wanted in (_is_square, _is_curved_square))
            if (norm := next((each for each in tries if each is not None), None)) is None:
                return None
            norms.append(norm)
        return cp.reshape(cp.hstack(norms), node.shape, order="F")

    def _norm(self, radicand: Any, wanted: Callable[[Any], bool]) -> Any:
        """sqrt(radicand) as a norm of norms, so that each term may have its own curvature."""
        split = self._split(radicand, wanted)
        if split is None or any(w.min() < 0 for w in split.weights):
            return None
        rest = Assembler(self._layout.size).quadratic(self._read(split.rest, self._layout))
        if (R := affine_root(rest, lenient=True)) is None:
            return None
        terms = []
        if R.shape[0]:
            terms.append(R[:, :-1] @ self._layout.coordinates() + R[:, [-1]].toarray().ravel())
        for atom, w in zip(split.atoms, split.weights, strict=True):
            if isinstance(atom, cp.quad_over_lin):
                w = np.full(atom.args[0].size, w[0] / np.ravel(atom.args[1].value)[0])
            if (used := np.flatnonzero(w)).size:
                terms.append(cp.multiply(np.sqrt(w[used]), cp.vec(atom.args[0], order="F")[used]))
        norms = [cp.pnorm(term, 2) for term in terms]
        return cp.pnorm(cp.hstack(norms), 2) if len(norms) > 1 else next(iter(norms), None)

    def _without_shared_kinks(self, fraction: Fraction) -> Fraction:
        """top / bottom as k + (top - k bottom) / bottom, if that numerator is a quadratic."""
        sides = fraction.top, fraction.bottom
        if any(side.node is None or isinstance(side.value, Polynomial) for side in sides):
            return fraction
        if any(isinstance(side.value, Root) for side in sides):  # a norm has no kinks to share
            return fraction
        try:
            top, bottom = (self._kinks(side.node) for side in sides)
        except RecursionError:
            return fraction
        if top is None or bottom is None or top[0].keys() != bottom[0].keys():
            return fraction
        above, below = (np.array([side[0][kink] for kink in top[0]]) for side in (top, bottom))
        k = float(above[0] / below[0])
        if (abs(above - k * below) > _PROPORTIONAL * abs(above)).any():
            return fraction
        smooth = top[1] - k * bottom[1]
        side = Side(self._read(smooth, self._layout, self._origin), smooth)
        return replace(fraction, top=side, offset=fraction.offset + fraction.scale * k)

    def _kinks(self, node: Any) -> tuple[dict[bytes, float], Any] | None:
        """A scalar as weights of |e| by the coefficients of an affine e, and a quadratic rest."""
        split = self._split(substituted(node, _by_modulus, {}), lambda e: isinstance(e, cp.abs))
        if split is None:
            return None
        kinks: dict[bytes, float] = {}
        for atom, weights in zip(split.atoms, split.weights, strict=True):
            p = self._read(atom.args[0], self._layout)
            if not isinstance(p, Polynomial) or p.degree > 1 or atom.args[0].is_complex():
                return None
            rows = Assembler(self._layout.size).rows(p, False, None)
            G = sp.hstack([sp.csr_array(rows.G), sp.csr_array(rows.h[:, None])], format="csr")
            G.sum_duplicates()
            G.eliminate_zeros()
            for weight, start, end in zip(weights, G.indptr, G.indptr[1:], strict=False):
                if end > start:
                    entries = G.data[start:end] * np.sign(G.data[start])
                    key = G.indices[start:end].astype(np.int64).tobytes() + entries.tobytes()
                    kinks[key] = kinks.get(key, 0.0) + weight
        kinks = {key: weight for key, weight in kinks.items() if weight}
        return (kinks, split.rest) if kinks else None

    def _split(self, node: Any, wanted: Callable[[Any], bool]) -> _Split | None:
        """Read a scalar with a variable in place of each outermost atom that is wanted."""
        found: list[tuple[Any, Any]] = []

        def stand_in(atom: Any) -> Any:
            if not (wanted(atom) and atom.variables()):
                return None
            found.append((atom, cp.Variable(atom.shape)))
            return found[-1][1]

        node, n = substituted(node, stand_in, {}), self._layout.size
        layout = Layout([*self._layout.slots, *(variable for _, variable in found)])
        p = self._read(node, layout)
        if not isinstance(p, Polynomial):
            return None
        factors = [side.linear for term in p.products for side in term[1:] if side.linear]
        if any(factor.columns[-1] >= n for factor in factors):
            return None
        slopes = Assembler(layout.size).quadratic(p._replace(products=())).f
        zeros = {id(variable): cp.Constant(np.zeros(variable.shape)) for _, variable in found}
        weights = [slopes[layout.slots[variable].columns] for _, variable in found]
        return _Split([atom for atom, _ in found], weights, substituted(node, _keep, zeros))

    def _read(self, node: Any, layout: Layout, origin: Array | None = None) -> Value:
        """The value of an expression; None if it is a polynomial that is not real."""
        tree = Tree()
        key, guards = tree.add(node), Guards(layout.size, tree.rounding)
        tree.refresh()
        value = values.lifted(tree.evaluate(layout, guards)[key])
        if isinstance(value, Polynomial) and not guards.is_real(value):
            return None
        if origin is not None:
            value = values.lifted(tree.evaluate_about(origin, layout)[key])
        return value.real() if isinstance(value, Polynomial) else value


def _varies(node: Any) -> bool:
    """`node.variables()` recurses, and so fails on a deep expression."""
    waiting, seen = [node], set[int]()
    while waiting and not isinstance(waiting[-1], cp.Variable):
        if id(part := waiting.pop()) not in seen:
            seen.add(id(part))
            waiting += part.args
    return bool(waiting)


def _addends(node: Any) -> list[Any]:
    """The terms of a scalar sum, with any constant factor of the sum multiplied into each."""
    if isinstance(node, internals.AddExpression):
        return [addend for arg in node.args for addend in _addends(arg)]
    if not isinstance(node, cp.multiply | internals.NegExpression | internals.DivExpression):
        return [cp.sum(node)]
    varying = [k for k, arg in enumerate(node.args) if _varies(arg)]
    if len(varying) != 1 or (isinstance(node, internals.DivExpression) and varying != [0]):
        return [cp.sum(node)]
    k, args = varying[0], node.args
    return [cp.sum(node.copy([*args[:k], part, *args[k + 1 :]])) for part in _addends(args[k])]


def _keep(node: Any) -> None:
    return None


def _is_power(node: Any, exponent: float) -> bool:
    return isinstance(node, cp.Power) and node.p.value == exponent and node.args[0].is_real()


def _is_square(node: Any) -> bool:
    if isinstance(node, cp.quad_over_lin):
        divisor = node.args[1]
        return node.size == 1 and not divisor.variables() and bool(np.all(divisor.value > 0))
    return _is_power(node, 2)


def _is_curved_square(node: Any) -> bool:
    return _is_square(node) and not _is_affine(node.args[0])


def _is_affine(node: Any) -> bool:
    """By the kinds of atom alone: CVXPY's own test runs ARPACK on each quad_form."""
    linear = isinstance(node, internals.AffAtom) and all(map(_is_affine, node.args))
    return linear or isinstance(node, internals.Leaf) or not node.variables()


def _by_modulus(node: Any) -> Any:
    """max(a, b) and min(a, b) as (a + b) / 2 +- |a - b| / 2, and norm1 as a sum of moduli."""
    if isinstance(node, cp.norm1) and node.size == 1:
        return cp.sum(cp.abs(node.args[0]))
    if not (isinstance(node, cp.maximum | cp.minimum) and len(node.args) == 2):
        return None
    a, b = node.args
    return (a + b) / 2 + (0.5 if isinstance(node, cp.maximum) else -0.5) * cp.abs(a - b)
