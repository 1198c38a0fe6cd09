"""An irreducible infeasible set of the user's constraints, by the deletion filter (Chinneck, 1991).

Whole constraints are tried first, each time on a model that is read anew, so that the domain of an
atom leaves with its constraint. Then come the entries of those that are left, and the variables'
bounds, on one graph. A part is left out only once the rest is proved infeasible.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import cvxpy as cp
import numpy as np

from fracmodel import routing
from fracmodel.frontends import listing
from fracmodel.frontends.cvx.printing import names_of
from fracmodel.frontends.objective import Maximize
from fracmodel.frontends.quadratics import QuadraticModel
from fracmodel.frontends.vocabulary import model_for, vocabulary
from fracmodel.linalg.clock import Clock
from fracmodel.model.context import Context
from fracmodel.model.errors import DenominatorError, FracModelError, ModelError
from fracmodel.model.graph import DEFINITION, Graph
from fracmodel.model.interface import Model
from fracmodel.model.node_table import NodeTable, number
from fracmodel.model.options import Options
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.result import Outcome, Result
from fracmodel.search import solve as search
from fracmodel.search.farkas import FarkasSystem

# A trial may take this many nodes, or the second number times those of the solve. Under a time
# limit, what stays undecided is tried again with the third number times as many.
_LEAST_NODES, _NODES_FACTOR, _GROWTH = 300, 4, 8
# The owner of a row that is a variable's bound, and of one that is never left out.
_BOUND, _FIXED = -1, -2
# What stands for the objective, whose domain may take part, among the places of constraints.
_OBJECTIVE = -1

_Finding: TypeAlias = Literal["infeasible", "feasible", "undecided"]


@dataclass(frozen=True, eq=False, repr=False)
class Conflict:
    """Constraints and bounds that no point satisfies together. Print it to see them.

    Attributes:
        constraints: The user's own objects, in the problem's order.
        entries: For each, the indices of the entries that take part, or None for all of it.
        bounds: The variables' signs and bounds that take part, as text.
        is_irreducible: Whether the rest was found feasible without any one of these.
    """

    constraints: list[Any]
    entries: list[list[tuple[int, ...]] | None]
    bounds: list[str]
    is_irreducible: bool
    _text: str = field(default="")

    def __repr__(self) -> str:
        return self._text


def find(
    model: Model, objective: Any, constraints: Sequence[Any], result: Result, time_limit: Any
) -> Conflict:
    """The conflict of a model whose `result` is infeasible."""
    seconds = Options(time_limit=time_limit).time_limit
    finder = _Finder(
        model, objective, constraints, result, math.inf if seconds is None else seconds
    )
    with np.errstate(all="ignore"):
        return finder.run()


class _Finder:
    """`places` are the constraints that are still in the set."""

    def __init__(
        self, model: Model, objective: Any, constraints: Sequence[Any], result: Result, limit: float
    ) -> None:
        self._model, self._objective, self._constraints = model, objective, constraints
        self._maximize = isinstance(objective, Maximize | cp.Maximize)
        self._clock, self._is_irreducible = Clock(limit), True
        self._backend = "tree" if result.backend in ("tree", "minlp") else "auto"
        self._nodes = max(_LEAST_NODES, _NODES_FACTOR * result.iterations)
        firsts = {id(c): i for i, c in reversed(list(enumerate(constraints))) if c is not True}
        self.places = sorted(firsts.values())

    def run(self) -> Conflict:
        """Narrow the set down, and describe it."""
        everything, suspects = self.places, self._by_farkas()
        for places in ([suspects] if suspects else []) + [everything, [_OBJECTIVE, *everything]]:
            if (finding := self._try_constraints(places, _GROWTH * self._nodes)) == "infeasible":
                break
        self.places = places
        if finding == "feasible":
            raise ModelError("the data have changed, and the problem is no longer infeasible.")
        if finding == "undecided":  # only the solve has proved it
            self.places, self._is_irreducible = everything, False
            return self._described(None)
        if (rows := self._linear_rows()) is None:
            self.places = self._filtered(self.places, self._try_constraints)
            rows = self._rows()
        return self._described(rows)

    def _seconds_left(self) -> float:
        return max(self._clock.limit - self._clock.elapsed, 0.0)

    def _read(self, places: list[int]) -> Model:
        """The model of these constraints, with an objective of zero unless that is among them."""
        chosen = tuple(self._constraints[i] for i in places if i != _OBJECTIVE)
        if _OBJECTIVE in places:
            return model_for(self._objective.expr, self._maximize, chosen)
        if isinstance(self._model, QuadraticModel):  # x stays complex if it was
            x = self._model.stacked(np.zeros(2 * (n := self._model.quadratics[0].size)))
            return model_for(Quadratic(None, x[:n]), False, chosen)
        if vocabulary(chosen) == "CVXPY" and not any(c.variables() for c in chosen):
            return model_for(0 * cp.Variable(), False, chosen)
        return model_for(0, False, chosen)

    def _graph(self, places: list[int]) -> _OwnedRows | None:
        try:
            model = self._read(places)
            return _OwnedRows(model, [(i, self._constraints[i]) for i in places if i != _OBJECTIVE])
        except FracModelError:
            return None

    def _try(self, solve: Callable[[Context], Outcome], backend: str, nodes: int) -> _Finding:
        """A solve that ends at its first point."""
        if not (seconds := self._seconds_left()):
            return "undecided"
        limit = seconds if seconds < math.inf else None
        limits: dict[str, Any] = {"max_iters": nodes, "time_limit": limit}
        # With `abs_tol`, the first point also closes the gap of an objective of zero.
        context = Context(Options(backend, abs_tol=1.0, callback=_has_a_point, **limits))
        try:
            with context:
                outcome = solve(context)
        except DenominatorError as error:  # what was left out keeps a denominator positive
            return "undecided" if error.point is None else "feasible"
        except FracModelError:
            return "undecided"
        finally:
            if context.clock.was_interrupted:
                raise KeyboardInterrupt
        if outcome.status == "infeasible":
            return "infeasible"
        return "feasible" if outcome.x is not None or outcome.status == "unbounded" else "undecided"

    def _try_constraints(self, places: list[int], nodes: int) -> _Finding:
        if not places:
            return "feasible"
        return self._try(lambda at: routing.solve(self._read(places), at), self._backend, nodes)

    def _try_rows(self, rows: _OwnedRows, kept: list[int], nodes: int) -> _Finding:
        return self._try(lambda at: search.solve(rows.graph_of(kept), at), "tree", nodes)

    def _filtered(self, items: list[int], test: Callable[[list[int], int], _Finding]) -> list[int]:
        """Leave out halves, then quarters, and so on: k of n items take 2 k log(n / k) tests."""
        pending, undecided = _halves(items), list[list[int]]()
        nodes, is_first_round = self._nodes, True
        while pending:
            part = pending.pop()
            gone = set(part)
            rest = [item for item in items if item not in gone]
            if (finding := test(rest, nodes)) == "infeasible":
                items = rest
            elif part[1:] and self._seconds_left():
                pending += _halves(part)
            elif finding == "undecided" or part[1:]:
                undecided.append(part)
            if not pending and is_first_round:  # fewer items are left, so a point is easier to find
                pending, undecided, is_first_round = undecided, [], False
                nodes *= _GROWTH if self._clock.limit < math.inf else 1
        self._is_irreducible &= not undecided
        return items

    def _by_farkas(self) -> list[int]:
        """The constraints whose linear rows contradict each other, if any do."""
        if not self.places or (rows := self._graph(self.places)) is None:
            return []
        system = FarkasSystem(rows.graph, self._seconds_left)
        support = system.support(system.is_linear)
        return [] if support is None else rows.places_of(np.flatnonzero(support).tolist())

    def _linear_rows(self) -> tuple[_OwnedRows, list[int]] | None:
        """Both filters at once, by linear programs that start from each other's bases."""
        if _OBJECTIVE in self.places or (rows := self._graph(self.places)) is None:
            return None
        graph, system = rows.graph, FarkasSystem(rows.graph, self._seconds_left)
        others = graph.cones, graph.domains, graph.divisors, graph.integers
        if any(map(len, others)) or graph.size > graph.own_size or not system.is_linear.all():
            return None
        if (support := system.support_in_few(rows.owners == i for i in self.places)) is None:
            return None
        kept = [i for i in rows.removable if support[i]]
        # Without bounds, only the exact methods refine the multipliers enough for a proof.
        (G, h, is_equality), x = rows.graph_of(kept).matrix, cp.Variable(graph.size)
        G, (equal, below) = G[:, : graph.size], map(np.flatnonzero, (is_equality, ~is_equality))
        plain = [G[equal] @ x + h[equal] == 0] if equal.size else []
        plain += [G[below] @ x + h[below] <= 0] if below.size else []
        model = model_for(0, False, tuple(plain))
        if self._try(lambda at: routing.solve(model, at), "auto", self._nodes) != "infeasible":
            return None
        self.places = rows.places_of(kept)
        self._is_irreducible &= system.is_decided
        return rows, kept

    def _rows(self) -> tuple[_OwnedRows, list[int]] | None:
        """The entries and the bounds that take part."""
        if (rows := self._graph(self.places)) is None:
            return None
        owners = rows.owners[rows.removable]
        if _BOUND not in owners and np.unique(owners).size == owners.size:
            return rows, rows.removable
        if self._try_rows(rows, rows.removable, _GROWTH * self._nodes) != "infeasible":
            self._is_irreducible = False
            return rows, rows.removable
        return rows, self._filtered(rows.removable, lambda k, nodes: self._try_rows(rows, k, nodes))

    def _described(self, found: tuple[_OwnedRows, list[int]] | None) -> Conflict:
        places = [i for i in self.places if i != _OBJECTIVE]
        names = names_of(self._model.variables(), self._model.parameters())
        entries: list[list[tuple[int, ...]] | None] = [None] * len(places)
        bounds: list[str] = []
        given = ["the variables' bounds"] * (found is None and not self._is_irreducible)
        if found is not None:
            rows, kept = found
            entries = [rows.entries(i, self._constraints[i], kept) for i in places]
            bounds, given = rows.declarations(kept, names)
        given += ["the domain of the objective"] * (_OBJECTIVE in self.places)
        parts = [(i, self._constraints[i], at) for i, at in zip(places, entries, strict=True)]
        text = listing.conflict_text(parts, bounds, given, self._is_irreducible, names)
        return Conflict([c for _, c, _ in parts], entries, bounds, self._is_irreducible, text)


class _OwnedRows:
    """The graph of some constraints. `owners` has the place of each row's constraint."""

    def __init__(self, model: Model, constraints: list[tuple[int, Any]]) -> None:
        graph = model.graph()
        table = NodeTable(graph.size, graph.nodes)
        zero = table.column(number(0.0))
        self.graph = replace(graph, nodes=tuple(table.nodes), objective=zero, maximize=False)
        sources = [place for place, c in constraints for _ in range(_source_count(c))]
        lower, upper = graph.bounds[np.arange(graph.size)]
        # The graph was simplified with z * z = z, so a boolean's bounds stay.
        self._is_boolean = graph.is_integer[: graph.size] & (lower == 0) & (upper == 1)

        def owner(form: Any, equality: bool, source: int) -> int:
            if 0 <= source < len(sources):
                return sources[source]
            is_bound = source >= 0 and not equality and form.columns.size == 1
            if not (is_bound and (column := form.columns[0]) < graph.own_size):
                return _FIXED
            return _FIXED if source == DEFINITION and self._is_boolean[column] else _BOUND

        self.owners = np.array([owner(*row) for row in graph.rows], int)
        self._columns = _entries_by_column(model, graph.own_size)
        for i in np.flatnonzero(self.owners == _BOUND):  # of a variable that the front end added
            if graph.rows[i].form.columns[0] not in self._columns:
                self.owners[i] = _FIXED
        self.removable: list[int] = np.flatnonzero(self.owners != _FIXED).tolist()

    def graph_of(self, kept: list[int]) -> Graph:
        """The graph with only these of the removable rows."""
        chosen = sorted([*kept, *np.flatnonzero(self.owners == _FIXED).tolist()])
        return replace(self.graph, rows=tuple(self.graph.rows[i] for i in chosen))

    def places_of(self, rows: list[int]) -> list[int]:
        """The constraints that these rows come from."""
        return sorted({place for place in self.owners[rows].tolist() if place >= 0})

    def entries(self, place: int, constraint: Any, kept: list[int]) -> list[tuple[int, ...]] | None:
        """The indices of a constraint's entries among these rows, or None if that says nothing."""
        own = np.flatnonzero(self.owners == place)
        shape = constraint.shape if isinstance(constraint, cp.Constraint) else own.shape
        # A complex equality has rows for its real parts, and then for its imaginary parts.
        flat = np.unique(np.flatnonzero(np.isin(own, kept)) % max(math.prod(shape), 1))
        if flat.size in (0, math.prod(shape)):
            return None
        return [tuple(map(int, np.unravel_index(k, shape, order="F"))) for k in flat]

    def declarations(self, kept: list[int], names: dict[int, str]) -> tuple[list[str], list[str]]:
        """The bounds among these rows, and which of the variables in the rows are integers."""
        graph, bounds = self.graph, []
        for i in (i for i in kept if self.owners[i] == _BOUND):
            (column,), (weight,), constant = graph.rows[i].form
            name = listing.entry_name(*self._columns[column], names)
            bounds.append(f"{name} {'<=' if weight > 0 else '>='} {0.0 - constant / weight:g}")
        used = replace(graph, rows=tuple(graph.rows[i] for i in kept)).needed
        integers = dict.fromkeys(
            f"{listing.entry_name(self._columns[k][0], (), names)} is "
            + ("boolean" if self._is_boolean[k] else "integer")
            for k in graph.integers.tolist()
            if used[k] and k in self._columns
        )
        return bounds, list(integers)


def _entries_by_column(model: Model, size: int) -> dict[int, tuple[Any, tuple[int, ...]]]:
    """The variable and the index that each column stands for, as far as it is real."""
    found: dict[int, tuple[Any, tuple[int, ...]]] = {}
    for variable, marks in model.values(np.arange(1.0, size + 1)).items():
        for index, mark in np.ndenumerate(np.real(marks)):
            found.setdefault(round(float(mark)) - 1, (variable, index))
    return found


def _source_count(constraint: Any) -> int:
    """SymPy's front end numbers each scalar comparison, and the others each constraint."""
    if vocabulary([constraint]) != "SymPy":
        return 1
    from fracmodel.frontends.symbolic.model import comparisons

    return sum(1 for _ in comparisons(constraint))


def _halves(items: list[int]) -> list[list[int]]:
    return [half for half in (items[: len(items) // 2], items[len(items) // 2 :]) if half]


def _has_a_point(line: Any) -> bool:
    return math.isfinite(line.value)
