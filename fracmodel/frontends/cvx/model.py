"""The `Model` for CVXPY expressions: read a `Program`, and write an `Outcome` back."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import (
    atoms,
    covariances,
    domains,
    eigenvalues,
    internals,
    maps,
    values,
)
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.conic_parts import CvxpyParts
from fracmodel.frontends.cvx.constraint_set import ConstraintSet
from fracmodel.frontends.cvx.constraints import ConstraintReader, ConstraintRows
from fracmodel.frontends.cvx.discrete import Choice
from fracmodel.frontends.cvx.evaluation import CvxpyOriginal, Evaluator
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.layout import Layout, Slot
from fracmodel.frontends.cvx.objective import NO_RATIO, Objective, read_objective
from fracmodel.frontends.cvx.piecewise_reader import PiecewiseReader
from fracmodel.frontends.cvx.printing import describe, place_of
from fracmodel.frontends.cvx.ratio_rules import Ratios
from fracmodel.frontends.cvx.record import Recorder
from fracmodel.frontends.cvx.snapshot import CvxpySnapshot
from fracmodel.frontends.cvx.spelling import Speller
from fracmodel.frontends.cvx.terms import TermReader
from fracmodel.frontends.cvx.tree import Tree
from fracmodel.frontends.cvx.values import Unread, Value
from fracmodel.frontends.terms import Placeholder, Sums, narrowest_view
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import DataError, ModelError, NotQuadraticError
from fracmodel.model.graph import DEFINITION, Graph, Graphs
from fracmodel.model.homogeneity import Limits, ignores_scale
from fracmodel.model.interface import GeneralisedEigenvalue
from fracmodel.model.program import Coefficients, LinearRows, Program
from fracmodel.model.quadratic import Constraint, constant
from fracmodel.model.result import Outcome
from fracmodel.model.snapshot import Snapshot
from fracmodel.model.traces import TraceView


class CvxpyModel:
    """Rows come in the order of the constraints, any restored domains, and then signs and bounds.

    Unless it `writes_out` long sums, their variables and equalities come last of all.
    """

    def __init__(
        self, objective: Any, maximize: bool, constraints: tuple[Any, ...], writes_out: bool = False
    ) -> None:
        self._objective, self._maximize = cp.Expression.cast_to_const(objective), maximize
        self._constraints = constraints
        self._tree = Tree(names_sums=not writes_out)
        self._objective_key = self._tree.add(self._objective)
        self._readers: dict[ConstraintReader, int] = {}
        self._choices: list[Choice] = []
        seen = set()
        for i, constraint in enumerate(constraints):
            if constraint is True:
                continue
            if not isinstance(constraint, cp.Constraint):
                raise ModelError(f"constraint {i} is not a comparison. Write e <= 0, or e == 0.")
            if id(constraint) not in seen:  # one listed twice has one dual
                seen.add(id(constraint))
                self._add(constraint, place_of(i, constraint))
        self._definitions = {
            ConstraintReader(equality, f"long sum {i}"): self._tree.add(equality.expr)
            for i, equality in enumerate(self._tree.definitions)
        }
        self._bound_keys = {
            id(bound): self._tree.add(bound, is_limit=True)
            for variable in self._tree.variables
            for bound in variable.bounds or ()
            if isinstance(bound, cp.Expression)
        }
        self._fixed_bounds: list[Array] = []
        self._domains: list[ConstraintReader] = []
        self._program: Program | None = None
        self._graphs = Graphs()
        self._expects_limits = True
        self._readings: dict[ConstraintReader, ConstraintRows | Unread] = {}

    def _add(self, constraint: Any, place: str) -> None:
        if isinstance(constraint, cp.FiniteSet):
            self._choices.append(Choice(constraint))
            for part in self._choices[-1].constraints:
                self._add(part, place)
        else:
            reader = ConstraintReader(constraint, place)
            read = constraint.args if reader.expression is None else [reader.expression]
            self._readers[reader] = max(self._tree.add(e, reader.is_inequality) for e in read)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.variables() + self._own_variables)

    @property
    def _own_variables(self) -> list[Any]:
        return [*(choice.selector for choice in self._choices), *self._tree.totals.values()]

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self._layout.size)

    def read(self, origin: Array | None = None) -> Program:
        with np.errstate(all="ignore"):  # what is not finite gets an error of its own
            self._refresh()
            if self._program is None:
                self._expects_limits = True
                known, guards = self._evaluate()
                self._program = self._build(known, None, guards)
            if origin is None:
                return self._program
            return self._build(self._tree.evaluate_about(origin, self._layout), origin, None)

    def graph(self, origin: Array | None = None) -> Graph:
        with np.errstate(all="ignore"):
            self._refresh()
            return self._graphs.about(origin, self._read_graph)

    def snapshot(self) -> Snapshot:
        return CvxpySnapshot.of(self._recorder, self._tree, self._layout, self._maximize)

    @cached_property
    def _recorder(self) -> Recorder:
        roots = [self._objective, *(c for c in self._constraints if c is not True)]
        return Recorder(roots, self._layout)

    def _read_graph(self, origin: Array | None) -> Graph:
        from fracmodel.frontends.cvx.graph_reader import GraphReader

        tree, (known, _) = self._tree, self._evaluate()
        if (covariance := tree.indefinite_covariance()) is not None:
            raise covariance.error("the model")
        slots = self._layout.slots.values()
        bounds = [(b.G, b.h) for slot in slots for b in self._attribute_rows(slot, known, origin)]
        reader = GraphReader(
            self._layout, tree.values_of_degree(int(origin is None)), tree.rounding, origin
        )
        return reader.read(self._objective, self._maximize, self._sources, bounds)

    def matrix_view(self) -> TraceView | GeneralisedEigenvalue | None:
        """See `MatrixModel`."""
        variables, readers = self._tree.variables, list(self._readers)
        is_alone = len(variables) == len(readers) == 1 and variables[0].ndim == 2
        if not (is_alone or cp.gen_lambda_max in self._tree.kinds):
            return None
        with np.errstate(all="ignore"):
            self._refresh()
        self.original.load(self._tree.repairs)
        written = self._objective, self._maximize
        if cp.gen_lambda_max in self._tree.kinds:
            return eigenvalues.recognised(*written, self._constraints, self._layout, CvxpyModel)
        from fracmodel.frontends.cvx.trace_views import trace_view

        return trace_view(*written, readers[0].constraint, variables[0])

    @cached_property
    def _sources(self) -> dict[ConstraintReader, int]:
        """The place of each reader's constraint among the user's distinct ones."""
        distinct = dict.fromkeys(id(c) for c in self._constraints if c is not True)
        places = {key: place for place, key in enumerate(distinct)}
        readers = *self._readers, *self._definitions
        return {reader: places.get(id(reader.constraint), DEFINITION) for reader in readers}

    def _refresh(self) -> None:
        if self._tree.refresh() | self._refresh_bounds():
            self._program, self._graphs = None, Graphs()
        elif self._tree.parameters:  # a batch loads other values
            self.original.load(self._tree.repairs)

    def _evaluate(self) -> tuple[dict[int, Value], Guards]:
        """The values of the expressions, with any rounded covariance repaired."""
        guards = Guards(self._layout.size, self._tree.rounding)
        known = self._tree.evaluate(self._layout, guards)
        if covariances.repair(self._tree, guards.refused_roots, self._layout):
            known = self._tree.evaluate(self._layout, guards)
        self.original.load(self._tree.repairs)
        self._lower = PiecewiseReader(self._layout, self._assembler, self._tree.values_of_degree(1))
        return known, guards

    @cached_property
    def original(self) -> CvxpyOriginal:
        return CvxpyOriginal(self._objective, self._constraints, self._layout)

    def probe(self, x: Array) -> Array:
        if self._tree.sums:
            x, known = x.copy(), Evaluator(self._tree.sums, self._layout).values(x)
            for key, total in self._tree.totals.items():
                slot = self._layout.slots[total]
                x[slot.columns] = slot.coordinates(known[key])
        return x

    def residuals(self, rows: Array, x: Array) -> list[Any]:
        found: dict[int, Any] = {}
        start, places = 0, itertools.count()
        conic = self._program and self._program.conic
        for reader, reading in self._readings.items():
            if isinstance(reading, Unread):
                place = next(places)
                if isinstance(conic, CvxpyParts) and reader.cone is reader.constraint:
                    found[id(reader.constraint)] = conic.values([place], x)[0].ravel("F")
            else:
                values = rows[start : (start := start + len(reading))]
                found[id(reader.constraint)] = reader.residual(reading, values)
        distinct = dict.fromkeys(id(c) for c in self._constraints if c is not True)
        return [found.get(key) for key in distinct]

    def coefficients(self) -> Coefficients:
        if self._definitions:
            written = self._objective, self._maximize, self._constraints
            return CvxpyModel(*written, writes_out=True).coefficients()
        program = self.read()
        if program.conic is not None:
            raise NotQuadraticError(f"the model has no coefficients: {program.conic.reason}")
        return Coefficients.of(program)

    def cautions(self, tol: float) -> dict[str, str]:
        """See `CautiousModel`."""
        found = {}
        if (moved := covariances.effect(self._tree, self._objective, self._readers)) > tol:
            found["repair"] = covariances.warning(moved)
        if nodes := self._tree.unread():
            speller = Speller(self._layout, None, self._tree, self._lower)
            if message := domains.surprise(nodes, self._as_stated, speller):
                found["domain"] = message
        return found

    @np.errstate(all="ignore")
    def _as_stated(self) -> Program:
        """No objective, under the variables' bounds and those constraints that are quadratic."""
        (known, guards), assembler = self._evaluate(), Assembler(self._layout.size)
        blocks: list[Constraint | LinearRows] = []
        for reader, key in self._readers.items():
            rows = copy.copy(reader).read(known[key], assembler, guards)
            blocks += rows.blocks if isinstance(rows, ConstraintRows) else []
        for slot in self._layout.slots.values():
            blocks += self._attribute_rows(slot, known, None)
        one = constant(self._layout.size, 1.0)
        return Program(one, one, tuple(blocks))

    def stacked(self, x: Array) -> Array:
        totals = sum(self._layout.slots[v].columns.size for v in self._tree.totals.values())
        return self._snapped(x)[: x.size - totals]

    def _snapped(self, x: Array) -> Array:
        for choice in self._choices:
            columns = {variable: slot.columns for variable, slot in self._layout.slots.items()}
            choice.snap(x := x.copy(), columns)
        return x

    def values(self, x: Array) -> dict[Any, Any]:
        x = self.stacked(x)
        return {variable: self._layout.slots[variable].value(x) for variable in self.variables()}

    def start(self) -> Callable[[], Array | None]:
        given = [internals.stored_value(variable) for variable in self._tree.variables]
        return partial(self._coordinates, given)

    def _coordinates(self, given: list[Any]) -> Array | None:
        x = np.full(self._layout.size, np.nan)
        for variable, value in zip(self._tree.variables, given, strict=True):
            if value is not None and (slot := self._layout.slots.get(variable)) is not None:
                x[slot.columns] = slot.coordinates(value.toarray() if sp.issparse(value) else value)
        x[np.isinf(x)] = np.nan
        return None if np.isnan(x).all() else self.probe(x)

    def write(self, outcome: Outcome | None) -> None:
        for variable in self._tree.variables:
            internals.save_value(variable, None)
        for reader in self._readers:
            internals.save_duals(reader.constraint, None)
        if outcome is None or outcome.x is None:
            return
        self._layout.assign(self._snapped(outcome.x))
        if outcome.row_sources is not None:
            duals = outcome.duals_by_source()
            for reader, source in self._sources.items():
                if source in duals and source != DEFINITION:
                    reader.write_entries(duals[source])
            return
        start, conic_duals = 0, iter(outcome.conic_duals)
        for reader, rows in self._readings.items():
            if isinstance(rows, Unread):
                reader.write_cone(next(conic_duals, None))
            elif outcome.duals is not None:
                reader.write(rows, outcome.duals[start : start + len(rows)])
                start += len(rows)

    def variables(self) -> list[Any]:
        ours = set(map(id, self._own_variables))
        return [variable for variable in self._tree.variables if id(variable) not in ours]

    def parameters(self) -> list[Any]:
        return list(self._tree.parameters)

    def _refresh_bounds(self) -> bool:
        """Whether any numeric `bounds` attribute changed: CVXPY keeps the user's own arrays."""
        bounds = (bound for variable in self._tree.variables for bound in variable.bounds or ())
        now = [_limits(bound).copy() for bound in bounds if not isinstance(bound, cp.Expression)]
        before, self._fixed_bounds = self._fixed_bounds, now
        return not maps.same(before, now)

    def _build(
        self, known: dict[int, Value], origin: Array | None, guards: Guards | None
    ) -> Program:
        assembler, value = self._assembler, known[self._objective_key]
        if guards is not None:
            guards.require_real(self._objective, values.lifted(value))
        speller = Speller(self._layout, origin, self._tree, self._lower)
        read = ConstraintSet(assembler, guards, speller, self._expects_limits)
        read.read((reader, known[key]) for reader, key in self._readers.items())
        objective, several = self._read_objective(
            value, speller, guards, read.blocks + read.divisors
        )
        if guards is not None:
            self._restore_domains(
                guards, speller, [*read.cones, objective.top.conic, objective.bottom.conic]
            )
        for reader in self._domains:
            read.read([(reader, speller.value(reader.expression))])
        readings, cones, blocks = read.readings, read.cones, read.blocks + read.divisors
        reasons = [objective.reason] * bool(objective.reason) + read.reasons
        for slot in self._layout.slots.values():
            blocks += self._attribute_rows(slot, known, origin)
            for cone in slot.cones():
                cones.append(cone)
                reasons.append(f"the variable {describe(slot.variable)} is declared semidefinite.")
        for reader, key in self._definitions.items():
            rows = reader.read(known[key], assembler, guards)
            assert isinstance(rows, ConstraintRows)  # a long sum is affine
            blocks += rows.blocks
        top, bottom, conic = objective.top, objective.bottom, None
        if eigenvalues.is_held_nonneg(bottom.conic, self._constraints):
            bottom = replace(bottom, conic=eigenvalues.with_sign(bottom.conic))
        if reasons:
            parts = cones, (top.conic, bottom.conic), read.quotients, self._layout
            refusal = str(next(iter(read.nonconvex.values()), ""))
            conic = CvxpyParts.of(*parts, reasons[0], refusal, self._lower)
            if origin is not None:
                conic = conic.moved(origin, *[sp.eye_array(origin.size)] * 2)
        if origin is None:
            self._readings = readings
        program = Program(
            assembler.quadratic(top.quadratic, "numerator"),
            assembler.quadratic(bottom.quadratic, "denominator"),
            tuple(blocks),
            self._maximize,
            top.root,
            bottom.root,
            float(objective.scale),
            float(objective.offset),
            self._layout.complex_pairs,
            conic,
            integers=self._layout.integers,
            is_factored=assembler.has_multiplied,
        )
        program = narrowest_view(program, several)
        if origin is None and (error := _unless_normalisations(program, read.nonconvex)):
            if not self._expects_limits:
                raise error
            self._expects_limits = False
            return self._build(known, origin, guards)
        return program

    def _restore_domains(self, guards: Guards, speller: Speller, conic: list[Any]) -> None:
        """Give a constraint of its own to each atom whose domain nothing else imposes."""
        held = (part for part in conic if part is not None)
        lost = domains.lost(self._tree.unread(Ratios), guards.kept_domains, held, speller)
        self._domains = [
            ConstraintReader(atoms.domain(atom)[0], f"implied constraint {k}, on {describe(atom)}")
            for k, atom in enumerate(lost)
        ]

    def _read_objective(
        self, value: Value, speller: Speller, guards: Guards | None, blocks: list[Any]
    ) -> tuple[Objective, Sums | None]:
        """The objective as one ratio, or else as terms."""
        terms = TermReader(self._objective, "the objective", self._assembler, guards)
        try:
            objective = read_objective(
                *speller.objective(self._objective, value), self._maximize, self._lower
            )
        except NotQuadraticError:
            if (several := terms.objective(value)) is None:
                raise
            return NO_RATIO, several
        # A convex max is left to CVXPY's cones, unless the constraints need more than cones.
        needs_more = isinstance(value, values.Peak) and not all(map(_is_convex, blocks))
        if needs_more and (several := terms.objective(value)) is not None:
            return NO_RATIO, several
        return objective, None

    def _attribute_rows(
        self, slot: Slot, known: dict[int, Value], origin: Array | None
    ) -> list[LinearRows]:
        """`sign * (entry - limit) <= 0` for each sign attribute, finite bound and boolean."""
        variable = slot.variable
        if not (slot.attributes or variable.bounds):
            return []
        limits = [(sign, np.zeros(1), slot.real) for sign in slot.signs()]
        for sign, bound in zip((-1.0, 1.0), variable.bounds or (), strict=False):
            if isinstance(bound, cp.Expression):
                bound = known[self._bound_keys[id(bound)]]
            limit = _limits(bound)
            if np.isnan(limit).any() or (sign * limit == -np.inf).any():
                raise DataError(
                    f"a bound on {describe(variable)} is NaN, or an unreachable infinity."
                )
            # Twin entries of a symmetric variable may have different bounds.
            limits.append((sign, limit, slot.real if limit.size == 1 else slot.present()))
        if "boolean" in slot.attributes:
            booleans = slot.declared("boolean")
            limits += [(-1.0, np.zeros(1), booleans), (1.0, np.ones(1), booleans)]
        rows = []
        for i, (sign, limit, entries) in enumerate(limits):
            limit = np.broadcast_to(limit, variable.size)
            entries = entries[np.isfinite(limit[entries])]
            if entries.size:
                gap = slot.entries(origin).take(entries).shifted(-limit[entries])
                row = gap.scaled(np.full(entries.size, sign))
                rows.append(self._assembler.rows(row, False, (variable.id, i)))
        return rows


def _unless_normalisations(
    program: Program, nonconvex: dict[int, NotQuadraticError]
) -> NotQuadraticError | None:
    """The error of a conic constraint that is not convex, unless a scale may meet it."""
    is_free = program.integers is None
    for k, error in nonconvex.items():
        try:
            if is_free and ignores_scale(program) and Limits.of(program).cones[k]:
                continue
        except (RecursionError, np.linalg.LinAlgError):  # CVXPY cannot evaluate it
            pass
        return error
    return None


def _is_convex(block: Constraint | LinearRows) -> bool:
    if isinstance(block, LinearRows):
        return not isinstance(block, Placeholder)
    return not block.equality and block.form.matrix.square_root() is not None


def _limits(bound: Any) -> Array:
    return values.flat(bound if sp.issparse(bound) else np.asarray(bound, dtype=float))
