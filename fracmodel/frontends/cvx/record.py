"""Expressions and constraints as plain data: names of atoms, tuples and arrays.

A certificate holds these. Each parameter is recorded as the number that it was, so nothing that the
user does later can change them.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp

from fracmodel.frontends.cvx import atoms, constants, internals
from fracmodel.frontends.cvx.layout import Layout, attributes_of

# Their calls hold numbers that a parameter may change.
_HOLD_DATA = {cp.Power, internals.SuppFuncAtom}


class _Earlier(NamedTuple):
    """An entry of a record, by its place."""

    place: int


class _Call(NamedTuple):
    """A class of CVXPY's by its module and name, and the arguments of its constructor."""

    module: str
    name: str
    arguments: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """The entries are the `variables`, each a shape, a name and attributes, and then the `nodes`.

    A node is an array, or a call on earlier entries. `roots` are the places of what was recorded.
    """

    variables: tuple[tuple[tuple[int, ...], str, dict[str, Any]], ...]
    nodes: tuple[Any, ...]
    roots: tuple[int, ...]

    @classmethod
    def of(cls, roots: Sequence[Any], layout: Layout) -> Record:
        """The record at the present values of the data. Bounds are rows, so they are left out."""
        last = _RECORDERS.get(layout)
        if last is None or list(map(id, last.roots)) != list(map(id, roots)):
            last = _RECORDERS[layout] = Recorder(roots, layout)
        return last.record()

    def rebuilt(self) -> tuple[list[Any], Layout]:
        """New CVXPY objects for the roots, over new variables."""
        made = [cp.Variable(shape, name, **given) for shape, name, given in self.variables]
        layout = Layout(made)
        for node in self.nodes:
            if not isinstance(node, _Call):
                made.append(cp.Constant(node))
                continue
            kind = getattr(importlib.import_module(node.module), node.name)
            given = [_argument(a, made) for a in node.arguments]
            made.append(kind(given) if kind is internals.AddExpression else kind(*given))
        return [made[place] for place in self.roots], layout


class Recorder:
    """Records the same roots again and again, and looks only at what may have changed."""

    def __init__(self, roots: Sequence[Any], layout: Layout) -> None:
        self.roots = list(roots)
        self._places = places = {id(variable): k for k, variable in enumerate(layout.slots)}
        self._variables = tuple(
            (v.shape, v.name(), {key: v.attributes[key] for key in attributes_of(v) - {"bounds"}})
            for v in layout.slots
        )
        self._nodes, self._changing = list[Any](), list[tuple[int, Any]]()
        for node in atoms.nodes_of(roots):
            if id(node) not in places:
                if changes := not node.args or not _HOLD_DATA.isdisjoint(type(node).__mro__):
                    self._changing.append((len(self._nodes), node))
                self._nodes.append(None if changes else _call(node, places))
                places[id(node)] = len(places)

    def record(self, read: Callable[[Any, Any], Any] = constants.snapshot) -> Record:
        """`read` gives the value of a leaf, from the leaf and the value that it last gave."""
        nodes, places = self._nodes, self._places
        for k, node in self._changing:
            nodes[k] = _call(node, places) if node.args else read(node, nodes[k])
        return Record(self._variables, tuple(nodes), tuple(places[id(r)] for r in self.roots))


_RECORDERS: WeakKeyDictionary[Layout, Recorder] = WeakKeyDictionary()


def _argument(recorded: Any, made: list[Any]) -> Any:
    if isinstance(recorded, Record):  # the set of a support function
        (x, *constraints), _ = recorded.rebuilt()
        return cp.suppfunc(x, constraints)
    return made[recorded.place] if isinstance(recorded, _Earlier) else recorded


def _call(node: Any, places: dict[int, int]) -> _Call:
    kinds = type(node).__mro__  # several times faster than isinstance on CVXPY's classes
    if internals.AffAtom in kinds:
        given = [*node.args, *(node.get_data() or ())]
    elif cp.perspective in kinds:
        given = [node.f, node.args[0], node.f_recession]
    elif internals.SuppFuncAtom in kinds:
        (support,) = internals.settings(node)
        roots = [support.x, *support.constraints]
        variables = dict.fromkeys(v for root in roots for v in root.variables())
        given = [*node.args, Record.of(roots, Layout(list(variables)))]
    elif cp.Power in kinds:
        given = [*node.args, float(node.p.value), node.max_denom]
    else:
        given = [*node.args, *internals.settings(node)]
    if cp.Constraint in kinds:
        given.pop()  # its id
    arguments = [_Earlier(places[id(a)]) if cp.Expression in type(a).__mro__ else a for a in given]
    return _Call(type(node).__module__, type(node).__name__, tuple(arguments))
