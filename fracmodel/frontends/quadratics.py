"""The front end for models written with `Quadratic`. Complex data become real coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fracmodel.frontends.terms import Placeholder, narrowest_view
from fracmodel.linalg.arrays import ROUNDING, Array, Matrix, dot, scatter
from fracmodel.linalg.symmetric import DENSE_ORDER, combine, symmetric, zero
from fracmodel.model.errors import BackendError, DataError, ModelError
from fracmodel.model.evaluation import Evaluation, Measured, Residual, divided
from fracmodel.model.factored import Factored
from fracmodel.model.graph import Affine, Graph, Graphs
from fracmodel.model.node_table import combination, forms_of
from fracmodel.model.program import Coefficients, LinearRows, Program
from fracmodel.model.quadratic import (
    Constraint,
    Fractional,
    Quadratic,
    Ratio,
    RatioConstraint,
    RatioSum,
    aligned,
    constant,
    expanded,
    form,
    shifted,
)
from fracmodel.model.quadratic_stack import QuadraticStack, has_complex_data
from fracmodel.model.ratios import Combine, RatioRow, Term, combined, plain
from fracmodel.model.result import Outcome
from fracmodel.model.snapshot import Inexact, Snapshot


@dataclass(frozen=True, eq=False)
class Extreme:
    """The largest or the least of some quadratics or ratios, to optimise."""

    options: tuple[Any, ...]
    combine: Combine

    def __call__(self, x: Any) -> float:
        return combined((e(x) if callable(e) else e for e in self.options), self.combine)

    def _refuse(self, other: Any = None) -> NoReturn:
        raise ModelError(
            f"a {self.combine}imum of Quadratics or ratios can only be the whole objective. Scale, "
            "shift or constrain each of its terms."
        )

    __le__ = __ge__ = __eq__ = __neg__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __hash__ = object.__hash__


class QuadraticModel:
    """A `Model` over one vector x, which is complex if any coefficient is.

    Its quadratics stand in one list: the sides of the objective's ratios, then the constraints'.
    """

    def __init__(self, objective: Any, maximize: bool, constraints: tuple[Any, ...]) -> None:
        for i, constraint in enumerate(constraints):
            if not (constraint is True or isinstance(constraint, Constraint | RatioConstraint)):
                raise ModelError(f"constraint {i} is not a comparison. Write q <= 0, or q == 0.")
        self._maximize, self._constraints = maximize, tuple(c for c in constraints if c is not True)
        self._places = [i for i, c in enumerate(constraints) if c is not True]
        held = [q for c in self._constraints for q in _forms_of(c)]
        extreme = objective if isinstance(objective, Extreme) else Extreme((objective,), "sum")
        n = next((q for e in extreme.options for q in _forms_of(e)), *held[:1]).size
        self._combine, self._sums = extreme.combine, [_fractional(e, n) for e in extreme.options]
        self._given = [*(q for e in self._sums for q in _forms_of(e)), *held]
        sizes = [q.size for q in self._given]
        if len(set(sizes)) > 1:
            raise DataError(
                f"the numerator has {sizes[0]} variables, the denominator {sizes[1]} and the "
                f"other terms {sizes[2:]}. Every Quadratic must have the same size."
            )
        self._size, self._complex = sizes[0], any(map(has_complex_data, self._given))
        self._is_stacked = any(isinstance(q, QuadraticStack) for q in self._given)
        if not self._is_stacked:
            self._given = aligned(self._given)
        self._real: list[Quadratic] = []
        self._graphs = Graphs()
        self._rows: dict[int, Array] = {}
        self._fingerprints: dict[int, Array] = {}

    def _forms(self) -> list[Quadratic]:
        """Its quadratics, in real coordinates."""
        if self._is_stacked:
            raise DataError(
                "a Quadratic here has an extra first axis, so this is a batch of problems. Pass it "
                "to solve_batch. For several constraints of one problem, write one Quadratic each."
            )
        if not self._real:
            self._real = [_realified(q) if self._complex else q for q in self._given]
        return self._real

    def read(self, origin: Array | None = None) -> Program:
        forms = self._forms()
        if origin is None:
            self._notice_changed_operators()
        else:
            forms = [_about(q, origin) for q in forms]
        numbered = enumerate(forms)

        def terms(e: Fractional, place: str) -> list[Term]:
            names = [
                f"ratio {j} of " if e.ratios[1:] else "the ratio in " for j in range(len(e.ratios))
            ]
            return [Term(next(numbered)[1], next(numbered)[1], name=name + place) for name in names]

        places = [f"entry {i} of " * (len(self._sums) > 1) for i in range(len(self._sums))]
        sums = [terms(e, f"{at}the objective") for e, at in zip(self._sums, places, strict=True)]
        blocks: list[Constraint | LinearRows] = []
        for k, c in enumerate(self._constraints):
            if isinstance(c, RatioConstraint):
                parts = [
                    *terms(c.side, f"constraint {k}"),
                    plain(constant(forms[0].f.size, -c.limit)),
                ]
                blocks.append(Placeholder.of([RatioRow.of(parts, c.equality)]))
            elif (q := (found := next(numbered))[1]).matrix.is_zero:
                blocks.append(LinearRows(self._row(found[0]), np.array([q.c]), c.equality))
            else:
                blocks.append(Constraint(q, c.equality))
        program = Program(
            forms[0], forms[1], tuple(blocks), self._maximize, complex_pairs=self._pairs
        )
        if not (sums[1:] or sums[0][1:]):
            return narrowest_view(program, None)
        zero, one = (constant(program.size, c) for c in (0.0, 1.0))
        program = replace(program, numerator=zero, denominator=one)
        return narrowest_view(program, (sums, self._combine))

    def snapshot(self) -> Snapshot:
        forms = self._forms()
        if any(q.matrix.is_matrix_free for q in forms):
            return Inexact("an operator has no entries to write. Give the matrix itself.")
        return self

    def restored(self) -> QuadraticModel:
        """It is its own `Snapshot`, as quadratics never change."""
        return self

    def graph(self, origin: Array | None = None) -> Graph:
        if any(q.matrix.is_matrix_free for q in self._real):  # an operator may have changed
            self._graphs = Graphs()
        return self._graphs.about(origin, self._read_graph)

    def _read_graph(self, origin: Array | None) -> Graph:
        from fracmodel.frontends.builder import Builder

        n = self._forms()[0].f.size
        if n > DENSE_ORDER and any(q.matrix.is_matrix_free for q in self._real):
            raise BackendError(
                f"this model needs a search, which takes operators of up to {DENSE_ORDER} "
                "variables. Give the matrices themselves, or use one quadratic constraint."
            )
        builder, columns = Builder(n), np.arange(n)

        def read(q: Quadratic) -> Affine:
            A = q.matrix.entries if q.matrix.storage in ("dense", "sparse") else q.matrix.toarray()
            linear = forms_of(q.f[None], np.array([q.c]), columns)[0]
            return combination([(1.0, builder.table.quad(columns, A)), (1.0, linear)])

        def total(e: Fractional, constant: float = 0.0) -> Affine:
            ratios = (builder.divide(next(forms), next(forms)) for _ in e.ratios)
            return combination(((1.0, each) for each in ratios), constant)

        forms = (read(q if origin is None else _about(q, origin)) for q in self._real)
        extreme = builder.minimum if self._combine == "min" else builder.maximum
        objective = extreme([total(e) for e in self._sums])
        for source, (place, c) in enumerate(zip(self._places, self._constraints, strict=True)):
            builder.enter(f"constraint {place}")
            side = next(forms) if isinstance(c, Constraint) else total(c.side, -c.limit)
            builder.constrain(side, c.equality, source)
        return builder.finish(objective, self._maximize, [columns], self._pairs)

    @property
    def _pairs(self) -> Array | None:
        return np.arange(2 * self._size).reshape(2, -1).T if self._complex else None

    @property
    def original(self) -> QuadraticModel:
        return self

    def at(
        self, x: Array, rtol: float = ROUNDING, sizes: Array | None = None, quick: bool = False
    ) -> Evaluation:
        """See `Original`."""
        z = self.stacked(x)
        reach = None if quick else abs(z if sizes is None else self.stacked(sizes))
        forms = (_estimate(q, z, rtol, reach) for q in self._given)

        def total(e: Fractional) -> Measured:
            value = error = 0.0
            for _ in e.ratios:
                top, bottom = next(forms), next(forms)
                if quick and bottom.value:
                    value += top.value / bottom.value
                    continue
                with np.errstate(all="ignore"):
                    ratio = divided(top, bottom)
                    value, error = value + ratio.value, error + ratio.error
            return Measured(value, error + rtol * abs(value))

        objective, *others = map(total, self._sums)
        if others:
            values, errors = zip(objective, *others, strict=True)
            objective = Measured(combined(values, self._combine), max(errors))
        residuals = []
        for k, c in zip(self._places, self._constraints, strict=True):
            value, error = next(forms) if isinstance(c, Constraint) else total(c.side)
            value -= 0.0 if isinstance(c, Constraint) else c.limit
            residuals.append(Residual(f"constraint {k}", value, error, c.equality))
        return Evaluation(objective, residuals)

    def probe(self, x: Array) -> Array:
        return x

    def residuals(self, rows: Array, x: Array) -> list[Any]:
        return list(rows.tolist())

    def mapped(self, change: Callable[[Quadratic], Quadratic]) -> QuadraticModel:
        """The model with each quadratic changed. If x is complex, it stays so."""

        def side(e: Fractional) -> Fractional:
            ratios = (Ratio(change(r.numerator), change(r.denominator)) for r in e.ratios)
            return RatioSum(tuple(ratios))

        constraints = tuple(
            replace(c, form=change(c.form))
            if isinstance(c, Constraint)
            else replace(c, side=side(c.side))
            for c in self._constraints
        )
        objective = Extreme(tuple(map(side, self._sums)), self._combine)
        model = QuadraticModel(objective, self._maximize, constraints)
        model._complex = self._complex
        return model

    @property
    def quadratics(self) -> list[Quadratic]:
        """All that it holds, as given."""
        return self._given

    @property
    def relations(self) -> tuple[str, ...]:
        """Each constraint's sign."""
        return tuple("==" if c.equality else "<=" for c in self._constraints)

    def _row(self, i: int) -> Array:
        if i not in self._rows:
            self._rows[i] = self._real[i].f[None]
        return self._rows[i]

    def _notice_changed_operators(self) -> None:
        """An operator cannot be copied, so give a new identity to one that now acts differently."""
        for i, q in enumerate(self._real):
            if q.matrix.is_matrix_free:
                product = np.array(q.matrix.dot(scatter(q.f.size)))
                if not np.array_equal(product, self._fingerprints.setdefault(i, product)):
                    self._real[i] = form(combine([(1.0, q.matrix)]), q.f, q.c)
                    self._fingerprints[i] = product

    def coefficients(self) -> Coefficients:
        if len(self._given) != 2 + len(self._constraints):
            return Coefficients.of(self.read())
        return Coefficients(self._given[0], self._given[1], self._given[2:], self.relations)

    def stacked(self, x: Array) -> Array:
        return x[: self._size] + 1j * x[self._size :] if self._complex else x

    def values(self, x: Array) -> dict[Any, Any]:
        return {"x": self.stacked(x).copy()}

    def start(self) -> Callable[[], None]:
        return lambda: None

    def write(self, outcome: Outcome | None) -> None:
        totals: dict[Constraint | RatioConstraint, float] = {}
        if outcome is not None and outcome.duals is not None:
            for constraint, dual in zip(self._constraints, outcome.duals, strict=True):
                totals[constraint] = totals.get(constraint, 0.0) + float(dual)
        for constraint in self._constraints:
            total = totals.get(constraint, math.nan)
            constraint.dual_value = None if math.isnan(total) else total

    def variables(self) -> list[Any]:
        return ["x"]

    def parameters(self) -> list[Any]:
        return []


def _estimate(q: Quadratic, z: Array, rtol: float, sizes: Array | None) -> Measured:
    """Without `sizes`, only the errors of the constant and of the rest as a whole."""
    if z.dtype.kind == "c":  # a real operator may drop the imaginary part of its input
        product = q.matrix.dot(z.real) + 1j * q.matrix.dot(z.imag)
        value = float(np.vdot(z, product + q.f).real) + q.c
    else:
        value = dot(z, (product := q.matrix.dot(z)) + q.f) + q.c
    if sizes is None:
        return Measured(value, rtol * (abs(q.c) + abs(value - q.c)))
    curved = np.maximum(abs(q.matrix.diagonal_sizes) * sizes, abs(product))
    return Measured(value, rtol * (float(sizes @ (3 * curved + 2 * abs(q.f))) + abs(q.c)))


def _forms_of(part: Any) -> list[Quadratic]:
    if isinstance(part, Constraint | RatioConstraint):
        part = part.form if isinstance(part, Constraint) else part.side
    if isinstance(part, Fractional):
        return [q for r in part.ratios for q in (r.numerator, r.denominator)]
    return [part] if isinstance(part, Quadratic) else []


def _fractional(part: Any, n: int) -> Fractional:
    if isinstance(part, Fractional):
        return part
    q = part if isinstance(part, Quadratic) else constant(n, 0.0) + part
    return Ratio(q, constant(q.size, 1.0))


def _about(q: Quadratic, origin: Array) -> Quadratic:
    """q as a function of x - origin: to the last digit, unless it is a large operator."""
    if q.matrix.is_matrix_free and origin.size > DENSE_ORDER:
        return shifted(q, origin)
    A = q.matrix.dense if q.matrix.is_matrix_free else q.matrix
    return expanded(A, Factored.about(A, q.f, q.c, origin))


def _realified(q: Quadratic) -> Quadratic:
    """The same function of (Re x, Im x)."""
    matrix = zero(2 * q.f.size) if q.matrix.is_zero else symmetric(_real_matrix(q.A))
    return form(matrix, np.concatenate([q.f.real, q.f.imag]), q.c)


def _real_matrix(A: Matrix) -> Matrix:
    if isinstance(A, np.ndarray):
        return np.block([[A.real, -A.imag], [A.imag, A.real]])
    if sp.issparse(A):
        real = sp.csr_array(sp.block_array([[A.real, -A.imag], [A.imag, A.real]]))
        real.eliminate_zeros()
        return real
    return _Realified(A)


class _Realified(LinearOperator):  # type: ignore[misc]
    """A Hermitian operator acting on (Re x, Im x)."""

    def __init__(self, inner: Matrix) -> None:
        super().__init__(np.float64, (2 * inner.shape[0],) * 2)
        self.inner = inner

    def _matvec(self, v: Array) -> Array:
        real, imag = np.split(v.ravel(), 2)
        if self.inner.dtype.kind != "c":  # a real operator may drop the imaginary part of its input
            return np.concatenate([self.inner @ real, self.inner @ imag])
        product = self.inner @ (real + 1j * imag)
        return np.concatenate([product.real, product.imag])

    def _adjoint(self) -> _Realified:
        return self
