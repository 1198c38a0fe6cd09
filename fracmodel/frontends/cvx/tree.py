"""A model's expressions as one list of nodes, arguments first, and the values of those nodes.

Nothing recurses, so depth is no limit, and a shared subexpression is read once. Between reads the
tree keeps the values that a change of parameters would need again, and no others.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends import roots
from fracmodel.frontends.cvx import constants, internals, long_sums, ratio_rules
from fracmodel.frontends.cvx.atoms import operands
from fracmodel.frontends.cvx.guards import SINGLE_ROUNDING, Guards
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.rules import rule_for
from fracmodel.frontends.cvx.values import (
    BadCovariance,
    IndefiniteData,
    Refusal,
    Unlimited,
    Unread,
    Value,
    flat,
    is_constant,
)
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.rounded import made_semidefinite
from fracmodel.model.errors import DataError

_SINGLE = (np.float32, np.complex64)


class Tree:
    """Expressions to read together. `add` them all, then `refresh` and `evaluate` in turn.

    If it `names_sums`, a variable of ours stands for each long sum. `totals` has those by the id of
    each of the `sums`, and `definitions` their equalities, which the caller must add. `repairs`
    has, by the id of a leaf, the matrix that is read in its place.
    """

    def __init__(self, names_sums: bool = False) -> None:
        self._names_sums = names_sums
        self.totals: dict[int, Any] = {}
        self.sums: list[Any] = []
        self.definitions: list[Any] = []
        self.repairs: dict[int, Array] = {}
        self._given: dict[int, Value] = {}  # the data before any repair
        self._wrapped: set[int] = set()  # the data in `psd_wrap`
        self.variables: list[Any] = []
        self.parameters: list[Any] = []
        self.kinds: set[type] = set()  # the classes of the nodes
        self._width = 0  # the number of entries of the variables so far
        self._nodes: list[Any] = []
        self._children: list[list[int]] = []
        self._last_use: list[int] = []
        self._places: dict[int, int] = {}
        self._roots: list[int] = []
        self._data: list[int] = []
        self._parametric: set[int] = set()
        self._kept: set[int] = set()
        self._values: dict[int, Value] = {}
        self._refused: dict[int, Unread] = {}
        self._finite_roots: set[int] = set()
        self._infinite: dict[int, Any] = {}  # the data from which a node has infinite entries

    def add(self, root: Any, is_limit: bool = False) -> int:
        """Include an expression, and return the key of its value.

        If `is_limit`, the value may be an infinite constant, or a sum with one: an `Unlimited`.
        """
        places = self._places
        pending: list[tuple[Any, list[Any] | None]] = [(root, None)]
        while pending:
            node, children = pending.pop()
            if id(node) in places:
                continue
            if children is None and (children := operands(node)):
                pending.append((node, children))
                pending.extend([(child, None) for child in reversed(children)])
            else:
                self._place(node, children)
        self._roots.append(places[id(root)])
        self._kept.add(self._roots[-1])
        if not is_limit:
            self._finite_roots.add(self._roots[-1])
        return self._roots[-1]

    def refresh(self) -> bool:
        """Copy the data, forget what depends on any that changed, and tell whether any did."""
        copies = {i: constants.snapshot(self._nodes[i], self._given.get(i)) for i in self._data}
        changed = {i: copy for i, copy in copies.items() if copy is not self._given.get(i)}
        if not changed:
            return False
        self._given = copies
        self._set(changed)
        self.repair(self.possible_repairs(self._wrapped.intersection(changed)))
        return True

    def datum(self, leaf: Any, last: Value | None) -> Value:
        """The copy of a leaf's value that was last read, or a new one if none was."""
        value = self._given.get(self._places.get(id(leaf), -1))
        return constants.snapshot(leaf, last) if value is None else value

    def possible_repairs(self, among: Iterable[int] | None = None) -> dict[int, Array]:
        """By the id of its leaf, each matrix that only rounding keeps from being semidefinite."""
        places = self._data if among is None else among
        found = {id(self._nodes[i]): made_semidefinite(self._given[i]) for i in places}
        return {key: matrix for key, matrix in found.items() if matrix is not None}

    def values_of_degree(self, most: int) -> dict[int, Value]:
        """By `id`: the data, and those of the last kept values of this degree at most."""
        return {
            id(self._nodes[i]): value
            for i, value in self._values.items()
            if is_constant(value) or (type(value) is Polynomial and value.degree <= most)
        }

    def indefinite_covariance(self) -> Unread | None:
        """A root of a covariance that is too far from semidefinite to be repaired."""
        return next((each for each in self._refused.values() if type(each) is IndefiniteData), None)

    def unread(self, kind: type = Unread) -> list[Any]:
        """The nodes whose last values were of this kind, and so not quadratic."""
        return [self._nodes[i] for i, value in self._refused.items() if isinstance(value, kind)]

    def conic_matrices(self) -> set[int]:
        """The unrepaired data of each quad_form that is added to a term left to CVXPY's cones."""
        found, seen = set(), set()
        pending = [i for i, value in self._refused.items() if not ratio_rules.is_divided(value)]
        while pending:
            for i in self._children[pending.pop()]:
                if i in seen or i in self._refused:
                    continue
                seen.add(i)
                if type(node := self._nodes[i]) is cp.QuadForm:
                    found.add(self._children[i][1])
                elif isinstance(node, internals.AffAtom):
                    pending.append(i)
        return {i for i in found if i in self._given and id(self._nodes[i]) not in self.repairs}

    def repair(self, repairs: dict[int, Array]) -> None:
        """Read these matrices in place of their leaves, until the user's own change."""
        if repairs:
            self._set({self._places[key]: matrix for key, matrix in repairs.items()})
            self.repairs |= repairs

    def _set(self, data: dict[int, Value]) -> None:
        stale = set(data)
        if self._values:
            for i, children in enumerate(self._children):
                if not stale.isdisjoint(children):
                    stale.add(i)
                    self._values.pop(i, None)
        self._values.update(data)
        for i in stale:
            self._infinite.pop(i, None)
            self.repairs.pop(id(self._nodes[i]), None)
            if i in data and constants.is_infinite(data[i]):
                self._infinite[i] = self._nodes[i]

    def rounding(self) -> float:
        """The relative error to expect in the data."""
        given = (internals.stored_value(self._nodes[i]) for i in self._data)
        single = any(getattr(value, "dtype", float) in _SINGLE for value in given)
        return SINGLE_ROUNDING if single else roots.ROUNDING

    def evaluate(self, layout: Layout, guards: Guards) -> dict[int, Value]:
        """The values of the roots, and of some other nodes, by key."""
        return self._run(self._values, layout, None, guards)

    def evaluate_about(self, origin: Array, layout: Layout) -> dict[int, Value]:
        """The same as functions of x - origin, where `evaluate` has seen the present data."""
        known = {i: self._values[i] for i in self._data}
        known |= {
            i: value
            for i, value in self._refused.items()
            if type(value) in (Unread, IndefiniteData)
        }
        return self._run(known, layout, origin, None)

    def _place(self, node: Any, children: list[Any]) -> None:
        places = [self._places[id(child)] for child in children]
        if type(node) is cp.psd_wrap and isinstance(children[0], cp.Constant | cp.Parameter):
            self._wrapped.add(places[0])
        elif self._names_sums and self._width > long_sums.LONG and node.shape:
            if type(node) is cp.cumsum and (total := self._total(node)) is not None:
                self._places[id(node)] = total
                return
            for k, child in enumerate(children):
                if long_sums.repeats(node, child) and (total := self._total(child)) is not None:
                    places[k] = total
        self._append(node, places)

    def _total(self, node: Any) -> int | None:
        """The place of the variable that stands for this node, if it is a long sum."""
        if id(node) not in self.totals:
            if (found := long_sums.definition(node)) is None:
                return None
            self.totals[id(node)] = found[0]
            self.sums.append(node)
            self.definitions.append(found[1])
            self._append(found[0], [])
        return self._places[id(self.totals[id(node)])]

    def _append(self, node: Any, children: list[int]) -> None:
        place = self._places[id(node)] = len(self._nodes)
        self._nodes.append(node)
        self.kinds.add(type(node))
        self._children.append(children)
        self._last_use.append(place)
        for child in children:
            self._last_use[child] = place
        if not self._parametric.isdisjoint(children):
            self._parametric.add(place)
            self._kept.update(children)
        elif children:
            return
        elif cp.Variable in type(node).__mro__:
            self.variables.append(node)
            self._width += node.size
        elif internals.Leaf in type(node).__mro__:
            self._data.append(place)
            self._kept.add(place)
            if cp.Parameter in type(node).__mro__:
                self.parameters.append(node)
                self._parametric.add(place)

    def _run(
        self, known: dict[int, Value], layout: Layout, origin: Array | None, guards: Guards | None
    ) -> dict[int, Value]:
        needed = set(self._roots).difference(known)
        for i in range(max(needed, default=-1), -1, -1):
            if i in needed:
                needed.update([child for child in self._children[i] if child not in known])
        for i in sorted(needed):
            node, children = self._nodes[i], self._children[i]
            if not children and isinstance(node, cp.Variable):
                value: Value = layout.slots[node].entries(origin)
            elif self._infinite and not self._infinite.keys().isdisjoint(children):
                value = self._with_infinities(i, [known[child] for child in children], guards)
            elif origin is not None and i in self._refused:  # perhaps by a guard, which is absent
                value = ratio_rules.read(node, [known[c] for c in children], self._refused[i], None)
            else:
                value = _apply(node, [known[child] for child in children], guards)
            if isinstance(value, Polynomial) and value.degree == 0:
                value = value.constant.reshape(node.shape, order="F")
            known[i] = value
            if origin is None and isinstance(value, Unread):
                self._refused[i] = value
            elif origin is None:
                self._refused.pop(i, None)
            for child in children:
                if self._last_use[child] == i and child not in self._kept:
                    known.pop(child, None)
        for i in self._finite_roots.intersection(self._infinite):
            raise _misplaced_infinity(self._infinite[i])
        return known

    def _with_infinities(self, i: int, args: list[Value], guards: Guards | None) -> Value:
        node = self._nodes[i]
        source = next(self._infinite[c] for c in self._children[i] if c in self._infinite)
        if all(map(is_constant, args)):
            value = _apply(node, args, guards)
            if constants.is_infinite(value):
                self._infinite[i] = source
            return value
        if type(node) is not internals.AddExpression or any(type(a) is Unlimited for a in args):
            raise _misplaced_infinity(source)
        infinite = np.zeros(node.shape)
        for k, arg in enumerate(args):
            if constants.is_infinite(arg):
                args[k] = np.where(np.isinf(arg), 0.0, arg)
                infinite = infinite + (arg - args[k])
        self._infinite[i] = source
        return Unlimited(_apply(node, args, guards), flat(np.asarray(infinite)))


def _misplaced_infinity(data: Any) -> DataError:
    return DataError(
        f"{constants.name_of(data)} contains infinity, which can only be the limit of an "
        "inequality, as in x <= [inf, 1]. Every other coefficient must be a finite number."
    )


def _apply(node: Any, args: Sequence[Value], guards: Guards | None) -> Value:
    if 0 in node.shape:
        return np.zeros(node.shape)
    if all(map(is_constant, args)) and isinstance(node, internals.Atom):
        if guards is not None and isinstance(node, internals.RealValued):
            guards.require_real(node.args[0], Polynomial(np.ravel(args[0])))
        return constants.fold(node, args)
    try:
        if guards is not None:
            guards.check(node, args)
        return rule_for(type(node))(node, *args)
    except BadCovariance as refusal:
        return IndefiniteData(node, refusal.why)
    except Refusal as refusal:
        deeper = (arg for arg in args if isinstance(arg, Unread))
        return ratio_rules.read(node, args, next(deeper, Unread(node, refusal.why)), guards)
