"""A graph as a model of SCIP, with a variable and an equality for each nonlinear node."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg import cones
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import BackendError
from fracmodel.model.graph import Affine, ConeRows, Graph, Row
from fracmodel.model.node_table import combination, entry
from fracmodel.model.nodes import functions
from fracmodel.model.nodes.base import Node
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.maximum import Max
from fracmodel.model.nodes.product import Product, Quotient
from fracmodel.model.nodes.quad import Quad
from fracmodel.model.nodes.relative_entropy import RelativeEntropy
from fracmodel.model.propagation import Propagator

try:
    import pyscipopt as scip
except ImportError as error:
    raise BackendError(
        'backend="minlp" needs PySCIPOpt. Install it, or fracmodel\'s `scip` extra.'
    ) from error

_UNIVARIATE: dict[Any, Callable[[Any, Any], Any]] = {
    functions.Power: lambda a, p: a * a if p == 2 else a**p,
    functions.Log: lambda a, _: scip.log(a),
    functions.Exp: lambda a, _: scip.exp(a),
    functions.Abs: lambda a, _: abs(a),
    functions.Entropy: lambda a, _: -(a * scip.log(a)),
    functions.Logistic: lambda a, _: scip.log(1 + scip.exp(a)),
    functions.Huber: lambda a, M: a * a - (abs(a) - M + abs(abs(a) - M)) ** 2 / 4,
}


class ScipSearch:
    """SCIP's search of one graph, which can be left and resumed. It gives only SCIP's word."""

    @np.errstate(all="ignore")
    def __init__(self, graph: Graph, seed: int = 0) -> None:
        self._graph, self._box = graph, Propagator(graph).root()
        self._model = model = scip.Model()
        model.hideOutput()
        model.setParam("randomization/randomseedshift", int(seed) % 2**31)
        # Each variable that is not a column, with the forms of which it is the largest.
        self._extra: list[tuple[Any, list[Affine]]] = []
        self._v = {k: self._variable(k) for k in range(graph.width) if graph.needed[k]}
        self._is_raised = self._raised()
        for column, node in enumerate(graph.nodes, graph.size):
            if column in self._v:
                self._define(column, node)
        for form, equality, _ in graph.rows:
            side = self._sum(form)
            model.addCons(side == 0 if equality else side <= 0)
        for each in graph.cones:
            self._add_cones(each)
        model.setObjective(self._v[graph.objective])

    def suggest(self, x: Array) -> None:
        """Give it a first point, unless it has begun."""
        model, v = self._model, self._graph.evaluate(x)
        if model.getStage() == scip.SCIP_STAGE.PROBLEM:
            solution = model.createSol()
            for column, variable in self._v.items():
                solution[variable] = v[column]
            for variable, forms in self._extra:
                solution[variable] = max(f.weights @ v[f.columns] + f.constant for f in forms)
            model.addSol(solution)

    def run(self, nodes: int, seconds: float, tol: float, abs_tol: float) -> str:
        """Go on for this many nodes at most, and return SCIP's status."""
        model = self._model
        is_main = threading.current_thread() is threading.main_thread()
        model.setParam("misc/catchctrlc", is_main)
        model.setParam("limits/gap", tol)
        model.setParam("limits/absgap", abs_tol)
        model.setParam("limits/totalnodes", self.nodes + nodes)
        model.setParam("limits/time", min(model.getSolvingTime() + seconds, 1e20))
        try:
            model.optimize()
        except Exception as error:  # PySCIPOpt raises no finer class
            return f"error ({error})"
        return str(model.getStatus())

    @property
    def nodes(self) -> int:
        """The nodes that it has searched."""
        has_begun = self._model.getStage() != scip.SCIP_STAGE.PROBLEM
        return int(self._model.getNTotalNodes()) if has_begun else 0

    @property
    def bound(self) -> float:
        """The least cost, on its word."""
        bound = float(self._model.getDualbound())
        return math.copysign(math.inf, bound) if self._model.isInfinity(abs(bound)) else bound

    def points(self, count: int) -> list[Array]:
        """The variables at its best points."""
        found = []
        for solution in self._model.getSols()[:count]:
            held = (self._v.get(k) for k in range(self._graph.size))
            found.append(np.array([0.0 if each is None else solution[each] for each in held]))
        return found

    def _variable(self, column: int) -> Any:
        graph = self._graph
        # SCIP derives the rest itself, and bounds that rounding has widened would mislead it.
        lower, upper = (float(end[column]) for end in (graph.bounds.lower, graph.bounds.upper))
        if column in graph.poles and graph.is_discrete[column]:
            lower = max(lower, float(self._box.lower[column]))
        kind = "I" if column < graph.size and graph.is_integer[column] else "C"
        ends = (end if math.isfinite(end) else None for end in (lower, upper))
        return self._model.addVar(f"v{column}", kind, *ends)

    def _raised(self) -> Array:
        """For each column, whether the cost, a row, a cone or a domain may gain by raising it."""
        graph = self._graph
        held = [form for each in graph.cones for form in each.forms]
        held += [entry(column) for column in graph.restricted]
        rows = (*graph.rows, *(Row(form, True) for form in held))
        return replace(graph, rows=rows).pushes(self._box)[1]

    def _sum(self, form: Affine) -> Any:
        pairs = zip(form.columns.tolist(), form.weights.tolist(), strict=True)
        return scip.quicksum(weight * self._v[k] for k, weight in pairs) + float(form.constant)

    def _largest(self, *forms: Affine, lower: float | None = None) -> Any:
        """A new variable, which the caller ties to the largest of these forms."""
        self._extra.append((variable := self._model.addVar(lb=lower), list(forms)))
        return variable

    def _define(self, column: int, node: Node) -> None:
        add, w = self._model.addCons, self._v[column]
        args = [self._v[k] for k in node.inputs]
        if node.kind is Linear:
            add(w == self._sum(Affine(np.array(node.inputs, int), *node.data)))
        elif node.kind is Product:
            add(w == args[0] * args[1])
        elif node.kind is Quotient:
            lower, upper = self._box.lower[node.inputs[1]], self._box.upper[node.inputs[1]]
            # Multiplied out, 0 / 0 would take any value.
            add(w * args[1] == args[0] if lower > 0 or upper < 0 else w == args[0] * args[1] ** -1)
        elif node.kind is Quad:
            A = sp.coo_array(node.data)
            terms = zip(A.row.tolist(), A.col.tolist(), A.data.tolist(), strict=True)
            add(w == scip.quicksum(a * args[i] * args[j] for i, j, a in terms))
        elif node.kind is Max:
            for arg in args:
                add(w >= arg)
            if self._is_raised[column]:  # max(a, b) = (a + b + |a - b|) / 2
                a = args[0]
                for k, b in enumerate(args[1:], 2):
                    is_last = k == len(args)
                    both = w if is_last else self._largest(*map(entry, node.inputs[:k]))
                    add(2 * both == a + b + abs(a - b))
                    a = both
        elif node.kind is RelativeEntropy:
            add(w == args[0] * (scip.log(args[0]) - scip.log(args[1])))
        elif node.kind in _UNIVARIATE:
            add(w == _UNIVARIATE[node.kind](args[0], node.data))
        else:
            raise _refusal(f"a term of the kind {node.kind.__name__}")

    def _add_cones(self, rows: ConeRows) -> None:
        cone, forms, add = rows.cone, list(rows.forms), self._model.addCons
        if not isinstance(cone, cones.Lorentz | cones.Exponential | cones.PowerCone):
            raise _refusal(f"a {type(cone).__name__.lower()} cone")
        if isinstance(cone, cones.Lorentz):
            U = sp.lil_array(cone.upright())
            lines = zip(U.data, U.rows, strict=True)
            forms = [combination(zip(w, (forms[k] for k in at), strict=True)) for w, at in lines]
        signed = {cones.Exponential: (1, 2), cones.PowerCone: (0, 1)}.get(type(cone), (0,))
        for i in range(cone.count):
            s = []
            for k, form in enumerate(forms[i * cone.size : (i + 1) * cone.size]):
                s.append(self._largest(form, lower=0.0 if k in signed else None))
                add(s[-1] == self._sum(form))
            if isinstance(cone, cones.Lorentz):
                add(scip.sqrt(scip.quicksum(each * each for each in s[1:])) <= s[0])
            elif isinstance(cone, cones.PowerCone):
                add(abs(s[2]) <= s[0] ** cone.exponents[i] * s[1] ** (1 - cone.exponents[i]))
            else:
                add(s[1] * scip.exp(s[0] / s[1]) <= s[2])


def _refusal(what: str) -> BackendError:
    return BackendError(f'SCIP cannot take {what}, which this model has. Use backend="auto".')
