"""Read a convex or concave expression of piecewise-linear atoms and Euclidean norms as numbers.

Each entry of such an atom stands in as one more coordinate after x, and the ordinary rules do the
rest. Curvature is read from the signs of the coefficients, so a Parameter needs no declared sign.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import affine_rules as affine
from fracmodel.frontends.cvx import constants, internals, maps, polynomial, values
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.atoms import operands
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.polynomial import LinearMap, Polynomial
from fracmodel.frontends.cvx.rules import rule_for
from fracmodel.frontends.cvx.values import Refusal, Value
from fracmodel.linalg.arrays import Array
from fracmodel.model.conic import AFFINE, CONCAVE, CONVEX
from fracmodel.model.piecewise import AffineMap, Atom, Piecewise

# The atoms in an affine map, each with the least and the greatest of zero and its weights.
_Uses = dict[Atom, tuple[float, float]]


class PiecewiseReader:
    """The expressions of one model at one value of its data. `known` has values by `id`."""

    def __init__(self, layout: Layout, assembler: Assembler, known: dict[int, Value]) -> None:
        self._layout, self._assembler, self._known = layout, assembler, known
        self._atoms: dict[Atom, _Uses] = {}  # each with those in its argument
        self._width = layout.size
        self._seen: list[Any] = []  # kept alive, so that no `id` is used twice
        self._read: dict[int, Piecewise | None] = {}

    def __call__(self, node: Any) -> Piecewise | None:
        """An expression, or the convex e of an inequality e <= 0. None for anything else."""
        if id(node) not in self._read:
            try:
                found = self._function(node)
            except Refusal:
                found = None
            self._read[id(node)] = found
            self._seen.append(node)
        return self._read[id(node)]

    def _function(self, node: Any) -> Piecewise:
        is_constraint = cp.Constraint in type(node).__mro__
        if is_constraint and type(node) not in (internals.Inequality, cp.NonPos, cp.NonNeg):
            raise Refusal
        p = values.as_polynomial(self._value(node.expr if is_constraint else node))
        p, quadratic = p.negated() if type(node) is cp.NonNeg else p, None
        if p.products:
            factors = [side.linear for _, *sides in p.products for side in sides if side.linear]
            if is_constraint or p.size > 1 or p.is_complex or any(map(self._has_atoms, factors)):
                raise Refusal
            quadratic = self._assembler.quadratic(Polynomial(np.zeros(1), None, p.products))
        value, uses = self._affine_map(p._replace(products=()))
        curvature = _curvature(uses)
        if quadratic is not None and (not curvature or not _is_convex(quadratic * curvature)):
            raise Refusal
        if is_constraint and curvature == CONCAVE:
            raise Refusal
        return Piecewise(value, self._atoms_under(uses), curvature, quadratic)

    def _value(self, root: Any) -> Value:
        known, pending = self._known, [root]
        while pending:
            if id(node := pending[-1]) in known:
                pending.pop()
                continue
            parts = operands(node)
            if waiting := [part for part in parts if id(part) not in known]:
                pending += waiting
                continue
            self._seen.append(node)
            known[id(node)] = self._apply(node, [known[id(part)] for part in parts])
        return known[id(root)]

    def _apply(self, node: Any, args: list[Value]) -> Value:
        if not args:
            is_variable = isinstance(node, cp.Variable)
            slots = self._layout.slots
            return slots[node].entries(None) if is_variable else constants.snapshot(node, None)
        if all(map(values.is_constant, args)):
            return constants.fold(node, args)
        if 0 in node.shape or type(node) is internals.RealValued:
            raise Refusal
        own = next((_RULES[kind] for kind in type(node).__mro__ if kind in _RULES), None)
        if own is None or not type(node).__module__.startswith("cvxpy."):
            value = values.as_polynomial(rule_for(type(node))(node, *args))
        else:
            value = own(self, node, *(values.as_polynomial(arg, 1) for arg in args))
        return value if value.degree else value.constant.reshape(node.shape, order="F")

    def _modulus(self, node: Any, p: Polynomial) -> Polynomial:
        groups = np.arange(p.size)[None]
        return self._norms(p, groups) if p.is_complex else self._atom("abs", p, groups)

    def _one_norm(self, node: Any, p: Polynomial) -> Polynomial:
        return values.as_polynomial(affine.summed_along(node, self._modulus(node, p)))

    def _infinity_norm(self, node: Any, p: Polynomial) -> Polynomial:
        groups = affine.groups(node)
        if p.is_complex:
            return self._atom("max", self._modulus(node, p), groups)
        both = polynomial.stack([p, p.negated()])
        return self._atom("max", both, np.vstack([groups, groups + p.size]))

    def _two_norm(self, node: Any, p: Polynomial) -> Polynomial:
        if node.original_p != 2:
            raise Refusal
        return self._norms(p, affine.groups(node))

    def _norms(self, p: Polynomial, groups: Array) -> Polynomial:
        if p.is_complex:
            p, groups = polynomial.stack([p.real(), p.imag()]), np.vstack([groups, groups + p.size])
        return self._atom("norm", p, groups)

    def _extreme(self, node: Any, *args: Polynomial) -> Polynomial:
        is_least, kind = isinstance(node, cp.min | cp.minimum), "max"
        if isinstance(node, cp.max | cp.min):
            p, groups = args[0], affine.groups(node)
        else:
            parts = affine.broadcast(node, args)
            if len(parts) == 2 and any(_is_zero(part) for part in parts):
                parts, kind = [part for part in parts if not _is_zero(part)], "pos"
            p = polynomial.stack(parts)
            groups = np.arange(p.size).reshape(len(parts), -1)
        largest = self._atom(kind, p.negated() if is_least else p, groups)
        return largest.negated() if is_least else largest

    def _sum_largest(self, node: Any, p: Polynomial) -> Polynomial:
        groups, k = affine.groups(node), node.k
        if not isinstance(k, int | float | np.number):
            raise Refusal
        if k >= len(groups):
            return values.as_polynomial(affine.summed_along(node, p))
        owners = np.empty(p.size, int)
        owners[groups] = np.arange(node.size)
        level = self._atom("quantile", p, groups, math.ceil(k))
        above = polynomial.add([p, level.take(owners).negated()])
        excess = self._atom("pos", above, np.arange(p.size)[None]).summed(owners, node.size)
        return polynomial.add([level.scaled(np.full(node.size, float(k))), excess])

    def _atom(self, kind: Any, p: Polynomial, groups: Array, rank: int = 0) -> Polynomial:
        """The atom's entries as coordinates. One that was typed twice is held once."""
        argument, uses = self._affine_map(p)
        sign = _curvature(uses)
        if uses and kind in ("abs", "norm"):  # it grows with a sum of moduli that all have one sign
            are_moduli = all(atom.kind in ("abs", "pos", "norm") for atom in uses)
            has_x = argument.columns[0] < self._layout.size
            if has_x or not are_moduli or (sign * argument.constant).min() < 0:
                raise Refusal
        elif sign == CONCAVE:
            raise Refusal
        for atom in self._atoms:
            is_alike = (atom.kind, atom.rank) == (kind, rank)
            if is_alike and maps.same((*atom.argument, atom.groups), (*argument, groups)):
                break
        else:
            columns = np.arange(self._width, self._width + groups.shape[1])
            self._atoms[atom := Atom(kind, argument, columns, groups, rank)] = uses
            self._width += columns.size
        return Polynomial(np.zeros(atom.columns.size), LinearMap(None, atom.columns))

    def _has_atoms(self, linear: LinearMap) -> bool:
        return bool(linear.columns[-1] >= self._layout.size)

    def _affine_map(self, p: Polynomial) -> tuple[AffineMap, _Uses]:
        """p without the atoms whose weights are all zero, and the others."""
        if p.linear is None or p.is_complex or not maps.is_finite(p.constant):
            raise Refusal
        (M, columns), uses, unused = p.linear, {}, []
        if M is not None and not maps.is_finite(maps.stored(M)):
            raise Refusal
        for atom in self._atoms if self._has_atoms(p.linear) else ():
            first, last = columns.searchsorted((atom.columns[0], atom.columns[-1] + 1))
            if first < last:
                weights = np.ones(1) if M is None else maps.stored(M[:, first:last])
                if any(extremes := (weights.min(initial=0.0), weights.max(initial=0.0))):
                    uses[atom] = extremes
                else:
                    unused.append(np.arange(first, last))
        if unused:
            kept = np.delete(np.arange(columns.size), np.concatenate(unused))
            return self._affine_map(
                p._replace(linear=LinearMap(M[:, kept], columns[kept]) if kept.size else None)
            )
        return AffineMap(M, columns, p.constant), uses

    def _atoms_under(self, uses: _Uses) -> tuple[Atom, ...]:
        used = set(uses)
        for atom, inner in reversed(self._atoms.items()):
            used.update(inner if atom in used else ())
        return tuple(atom for atom in self._atoms if atom in used)


_RULES: dict[Any, Callable[..., Polynomial]] = {
    cp.abs: PiecewiseReader._modulus,
    cp.norm1: PiecewiseReader._one_norm,
    cp.norm_inf: PiecewiseReader._infinity_norm,
    cp.Pnorm: PiecewiseReader._two_norm,
    cp.sum_largest: PiecewiseReader._sum_largest,
    cp.max: PiecewiseReader._extreme,
    cp.min: PiecewiseReader._extreme,
    cp.maximum: PiecewiseReader._extreme,
    cp.minimum: PiecewiseReader._extreme,
}


def _curvature(uses: _Uses) -> int:
    extremes = [pair for atom, pair in uses.items() if atom.kind != "quantile"]
    rises, falls = any(most for _, most in extremes), any(least for least, _ in extremes)
    if rises and falls:
        raise Refusal
    return CONVEX if rises else CONCAVE if falls else AFFINE


def _is_zero(p: Polynomial) -> bool:
    return p.linear is None and not p.constant.any()


def _is_convex(q: Any) -> bool:
    return q.matrix.square_root() is not None
