"""Read CVXPY expressions into the expression graph.

Values are constants, or polynomials of degree two at most in v. So the rules of the affine atoms,
and the complex arithmetic, are those that read a ratio of quadratics.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.builder import Builder
from fracmodel.frontends.cvx import constants, eigenvalues, internals, values
from fracmodel.frontends.cvx.atoms import operands
from fracmodel.frontends.cvx.constraints import ConstraintReader
from fracmodel.frontends.cvx.epigraphs import ConeBlock, no_node
from fracmodel.frontends.cvx.graph_rules import graph_rule, quad_form
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.lowering import affine, scalars
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.rules import rule_for
from fracmodel.frontends.cvx.values import Refusal, Value
from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import DEFINITION, Affine, Graph
from fracmodel.model.node_table import forms_of, number

_BILINEAR = cp.multiply, internals.MulExpression, cp.kron, cp.conv, cp.convolve


class GraphReader:
    """One reading. `known` has values that were already read, and repaired data, by `id`."""

    def __init__(
        self,
        layout: Layout,
        known: Mapping[int, Value],
        rounding: Callable[[], float],
        origin: Array | None,
    ) -> None:
        self._layout, self._known, self._rounding = layout, dict(known), rounding
        self._varies: dict[int, bool] = {}
        self._spelled: dict[int, Any] = {}
        self._blocks: dict[int, tuple[ConeBlock, int]] = {}
        self._size, self._origin = layout.size, origin

    def read(
        self,
        objective: Any,
        maximize: bool,
        readers: Mapping[ConstraintReader, int],
        attribute_rows: Sequence[tuple[Any, Array]],
    ) -> Graph:
        """The graph. `readers` gives the `source` of each constraint's rows.

        `attribute_rows` are the G and h of the variables' signs and bounds, which come next.
        """
        layout, self._constraints = self._layout, [reader.constraint for reader in readers]
        cones = [cone for slot in layout.slots.values() for cone in slot.cones()]
        roots = [r.constraint if r.expression is None else r.expression for r in readers]
        orders = [list(self._unread(root)) for root in (objective, *roots, *cones)]
        booleans = [column for slot in layout.slots.values() for column in slot.booleans()]
        self._builder = builder = Builder(self._size, layout.integers, booleans)
        (cost,) = self._real_entries(objective, self._value(objective, orders[0]))
        for (reader, source), root, order in zip(readers.items(), roots, orders[1:], strict=False):
            builder.enter(reader.place)
            p = self._value(root, order, source)
            if reader.expression is not None:
                for form in self._sides(root, p, not reader.is_inequality):
                    builder.constrain(form, not reader.is_inequality, source)
        for G, h in attribute_rows:
            for form in forms_of(G, h, np.arange(layout.size)):
                builder.constrain(form, False, DEFINITION)
        for cone, order in zip(cones, orders[1 + len(roots) :], strict=True):
            self._value(cone, order)
        groups = [slot.shaped_columns() for slot in layout.slots.values()]
        return builder.finish(cost, maximize, groups, layout.complex_pairs)

    def _unread(self, root: Any) -> Iterator[Any]:
        """The parts of an expression that are met for the first time, arguments first."""
        pending: list[tuple[Any, list[Any] | None]] = [(root, None)]
        while pending:
            node, children = pending.pop()
            if id(node) in self._varies:
                continue
            if id(node) in self._known:
                self._varies[id(node)] = not values.is_constant(self._known[id(node)])
            elif children is None:
                pending.append((node, children := self._children(node)))
                pending.extend([(child, None) for child in reversed(children)])
            else:
                varies = [self._varies[id(child)] for child in children]
                self._varies[id(node)] = any(varies) or isinstance(node, cp.Variable)
                if isinstance(node, cp.Constraint) or (any(varies) and _needs_cones(node, varies)):
                    self._blocks[id(node)] = (block := ConeBlock(node, varies)), self._size
                    self._size += block.width
                yield node

    def _value(self, root: Any, order: list[Any], source: int = DEFINITION) -> Polynomial:
        for node in order:
            args = [self._known[id(child)] for child in self._children(node)]
            if id(node) in self._blocks:
                block, first = self._blocks[id(node)]
                lifted = [values.lifted(arg) for arg in args]
                self._known[id(node)] = block.add_to(self._builder, lifted, first, source)
            else:
                self._known[id(node)] = self._apply(node, args)
            if self._varies[id(node)] and eigenvalues.is_held_nonneg(node, self._constraints):
                self._builder.require_nonneg(scalars(self._builder, self._known[id(node)])[0])
        p: Polynomial = values.lifted(self._known[id(root)])
        return p

    def _apply(self, node: Any, args: list[Value]) -> Value:
        builder = self._builder
        if isinstance(node, internals.Leaf):
            is_variable = isinstance(node, cp.Variable)
            slots = self._layout.slots
            return (
                slots[node].entries(self._origin) if is_variable else constants.snapshot(node, None)
            )
        if 0 in node.shape:
            return np.zeros(node.shape)
        if id(node) in self._spelled:
            return args[0]
        fixed = [values.is_constant(arg) for arg in args]
        if all(fixed):
            return constants.fold(node, args)
        if isinstance(node, internals.RealValued):
            self._require_real(node.args[0], args[0])
        elif type(node) is cp.QuadForm and fixed[1]:
            return quad_form(builder, args[0], args[1])
        elif isinstance(node, internals.DivExpression) and not fixed[1]:
            self._require_real(node.args[1], args[1])
        is_linear = isinstance(node, internals.DivExpression) and fixed[1]
        if not is_linear and (rule := graph_rule(node)) is not None:
            return rule(builder, node, *map(values.lifted, args))
        if not (
            isinstance(node, internals.AffAtom) and (any(fixed) or type(node) not in _BILINEAR)
        ):
            args = [a if same else affine(builder, a) for a, same in zip(args, fixed, strict=True)]
        try:
            return rule_for(type(node))(node, *args)
        except Refusal:
            raise no_node(node) from None

    def _sides(self, node: Any, p: Polynomial, equality: bool) -> list[Affine]:
        """The rows of a constraint: the real parts, and then any imaginary parts."""
        if not (equality and p.is_complex):
            return self._real_entries(node, p)
        guards, imag = self._guards(), scalars(self._builder, p.imag())
        # A Hermitian form has no imaginary part, and its rounding must not become a constraint.
        is_real = [guards.is_real(p.take(np.array([i]))) for i in range(p.size)]
        imag = [number(0.0) if real else form for real, form in zip(is_real, imag, strict=True)]
        return scalars(self._builder, p.real()) + imag

    def _real_entries(self, node: Any, p: Polynomial) -> list[Affine]:
        self._require_real(node, p)
        return scalars(self._builder, p.real())

    def _require_real(self, node: Any, p: Polynomial) -> None:
        if p.is_complex:
            self._guards().require_real(node, p)

    def _children(self, node: Any) -> list[Any]:
        """A condition number has one child, which is its spelling as a quotient."""
        if isinstance(node, cp.condition_number):
            if id(node) not in self._spelled:
                self._spelled[id(node)] = eigenvalues.condition_number(node)
            return [self._spelled[id(node)]]
        return list(node.args) if isinstance(node, cp.Constraint) else operands(node)

    def _guards(self) -> Guards:
        return Guards(self._size + len(self._builder.table.nodes), self._rounding)


def _needs_cones(node: Any, varies: list[bool]) -> bool:
    if isinstance(node, internals.AffAtom | cp.condition_number) or graph_rule(node) is not None:
        return False
    return not (isinstance(node, cp.MatrixFrac) and not varies[1])
