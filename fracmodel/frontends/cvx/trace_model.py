"""The `Model` for a trace, or a ratio of traces, under `V.T @ V == I`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.core.errors import DataError, ModelError, NotQuadraticError
from fracmodel.core.evaluation import Evaluation
from fracmodel.core.program import Coefficients, Program
from fracmodel.core.quadratic import constant
from fracmodel.core.result import Outcome
from fracmodel.core.traces import Trace, TraceRatio
from fracmodel.frontends import roots
from fracmodel.frontends.cvx import internals, words
from fracmodel.frontends.cvx.evaluation import CvxpyOriginal
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.trace_rules import SUPPORTED, TraceQuotient, TraceReader
from fracmodel.frontends.cvx.values import describe, flat, is_constant
from fracmodel.frontends.cvx.words import Letter, TraceSum, Words
from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.linalg.symmetric import Dense, is_psd
from fracmodel.model.graph import Graph


def is_orthogonality(constraint: Any) -> bool:
    """Whether an equality holds a square product of two matrices with a variable in common."""
    if not isinstance(constraint, internals.Equality | cp.Zero) or constraint.expr.ndim != 2:
        return False
    terms = [constraint.expr]
    while terms:
        term = terms.pop()
        if isinstance(term, internals.AddExpression | internals.NegExpression | cp.real):
            terms.extend(term.args)
        elif type(term) is internals.MulExpression and term.ndim == term.args[0].ndim == 2:
            (rows, inner), columns = term.args[0].shape, term.shape[1]
            left, right = ({v.id for v in factor.variables()} for factor in term.args)
            if rows == columns and min(rows, inner) > 1 and left & right:
                return True
    return False


class TraceModel:
    """One matrix variable under one orthogonality constraint. A wide variable is held as V^H."""

    def __init__(self, objective: Any, maximize: bool, constraints: tuple[Any, ...]) -> None:
        self._objective, self._maximize = cp.Expression.cast_to_const(objective), maximize
        self._constraints = list({id(c): c for c in constraints if c is not True}.values())
        self._parts = [self._objective, *(c for c in constraints if isinstance(c, cp.Constraint))]
        self._variables = list({v.id: v for e in self._parts for v in e.variables()}.values())
        self._variable = next(filter(is_orthogonality, constraints)).variables()[0]
        self._is_wide = self._variable.ndim == 2 and np.diff(self._variable.shape).item() > 0

    def graph(self, origin: Array | None = None) -> Graph:
        raise NotQuadraticError("the model is not a ratio of traces.")

    def read(self, origin: Array | None = None) -> Program:
        self._refuse_anything_else()
        is_complex = bool(self._variable.is_complex())
        letter = Letter(self._is_wide, self._is_wide if is_complex else None)
        with np.errstate(all="ignore"):  # what is not finite gets an error of its own
            metric, self._level = self._read_constraint(TraceReader(letter))
            gram = words.multiple_of_identity(metric)
            reader = TraceReader(letter, None if gram is None else 1 / gram.real)
            self._sums = self._sides(reader)
            top, bottom = (self._trace(side, metric) for side in self._sums)
        M = None if gram == 1 else metric
        self._ratio = ratio = TraceRatio(top, bottom, M, min(self._variable.shape), is_complex)
        ratio = ratio if origin is None else replace(ratio, origin=origin)
        one = constant(self._variable.size * (1 + is_complex), 1.0)
        return Program(one, one, maximize=self._maximize, traces=ratio)

    @property
    def original(self) -> TraceModel:
        return self

    def at(
        self, x: Array, rtol: float = ROUNDING, sizes: Array | None = None, quick: bool = False
    ) -> Evaluation:
        """See `Original`."""
        original = CvxpyOriginal(self._objective, self._constraints, Layout(self._variables))
        sizes = None if sizes is None else abs(self.stacked(sizes))
        return original.at(self.stacked(x), rtol, sizes, quick)

    def probe(self, x: Array) -> Array:
        """A feasible point, as constants were moved into the traces by the constraint."""
        V = np.linalg.qr(self._ratio.matrix(x))[0]
        levels, axes = np.linalg.eigh(V.conj().T @ self._ratio.weighted(V))
        return self._ratio.stacked(V @ (axes / np.sqrt(levels)))

    def residuals(self, rows: Array, x: Array) -> list[Any]:
        return [np.zeros(self._constraints[0].size)]

    def coefficients(self) -> Coefficients:
        raise NotQuadraticError(
            "a model with an orthogonality constraint has no coefficients: it is never expanded."
        )

    def stacked(self, x: Array) -> Array:
        return self._ratio.stacked(self.values(x)[self._variable])

    def values(self, x: Array) -> dict[Any, Any]:
        V = self._ratio.matrix(x)
        return {self._variable: V.conj().T if self._is_wide else V}

    def write(self, outcome: Outcome | None) -> None:
        for variable in self._variables:
            internals.save_value(variable, None)
        for constraint in self._parts[1:]:
            internals.save_duals(constraint, None)
        if outcome is None or outcome.x is None:
            return
        internals.save_value(self._variable, self.values(outcome.x)[self._variable])
        if outcome.status.startswith("optimal") and not any(s.is_reduced for s in self._sums):
            internals.save_duals(self._constraints[0], self._dual(outcome.x, outcome.value))

    def variables(self) -> list[Any]:
        return list(self._variables)

    def parameters(self) -> list[Any]:
        return list({p.id: p for e in self._parts for p in e.parameters()}.values())

    def _dual(self, x: Array, value: float) -> Array:
        """The multiplier of the constraint, from (A - value B) V = M V (V^H (A - value B) V).

        The constants that `_trace` moved into A and B do not change with the constraint.
        """
        ratio = self._ratio
        V, sign = ratio.matrix(x), 1.0 if self._maximize else -1.0
        moved = ratio.top.matrix @ V - value * (ratio.bottom.matrix @ V)
        constant = (self._sums[0].constant - value * self._sums[1].constant).real
        pull = V.conj().T @ moved - constant / ratio.columns * np.eye(ratio.columns)
        return np.asarray(sign * pull / (ratio.bottom(V) * self._level))

    def _refuse_anything_else(self) -> None:
        attributes = self._variable.attributes.items()
        declared = [name for name, given in attributes if given is not None and given is not False]
        for fault, found in (
            ("another constraint", len(self._constraints) > 1),
            ("another variable", len(self._variables) > 1),
            ("a variable that is not a matrix", self._variable.ndim != 2),
            (f"a variable declared {' and '.join(declared)}", set(declared) - {"complex"}),
        ):
            if found:
                raise ModelError(f"the model has {fault}. {SUPPORTED}")

    def _read_constraint(self, reader: TraceReader) -> tuple[Array, float]:
        """The M and s for which the constraint's expression is s (V^H M V - I)."""
        constraint, (k, n) = self._constraints[0], sorted(self._variable.shape)
        value = reader.read(constraint.expr)
        pair = [Letter(t, t if self._variable.is_complex() else None) for t in (True, False)]
        inner, fixed, is_read = np.zeros((n, n)), np.zeros((k, k)), isinstance(value, Words)
        for a, word in value.terms if is_read else ():
            letters = [factor for factor in word if isinstance(factor, Letter)]
            if not letters and constraint.shape == (k, k):
                fixed = fixed + a * np.asarray(words.product(word))
            elif letters == pair and all(isinstance(end, Letter) for end in (word[0], word[-1])):
                inner = inner + a * (np.eye(n) if (M := words.product(word[1:-1])) is None else M)
            else:
                is_read = False
        level = words.multiple_of_identity(-fixed)
        if is_read and level and not level.imag and _is_hermitian(inner, abs(inner)):
            metric = self._symmetrised(inner / level.real)
            if self._is_definite(metric) and (self._variable.is_complex() or inner.dtype == float):
                return metric, level.real
        raise ModelError(
            f"the orthogonality constraint {describe(constraint)} must be V.T @ V == I, or "
            "V.T @ M @ V == I with M positive definite, where V has no more columns than rows. "
            "For a complex V, write V.H in place of V.T."
        )

    def _is_definite(self, M: Array) -> bool:
        if (multiple := words.multiple_of_identity(M)) is not None:
            return multiple.real > 0
        real = np.block([[M.real, -M.imag], [M.imag, M.real]]) if M.dtype.kind == "c" else M
        return is_psd(Dense(real), np.zeros(len(real)))

    def _sides(self, reader: TraceReader) -> tuple[TraceSum, TraceSum]:
        value = reader.read(self._objective)
        if isinstance(value, TraceQuotient):
            return value.top, value.bottom
        value = TraceSum.of(flat(value).item()) if is_constant(value) else value
        if not isinstance(value, TraceSum):
            raise NotQuadraticError(f"{describe(self._objective)} is not a trace. {SUPPORTED}")
        return value, TraceSum.of(1.0)

    def _trace(self, side: TraceSum, metric: Array) -> Trace:
        """One side as a single trace: under the constraint, a constant c is tr(V^H (c M / k) V)."""
        k, n = sorted(self._variable.shape)
        matrix, sizes = side.constant / k * metric, side.constant_size / k * abs(metric)
        for a, A in side.terms:
            term = a * (np.eye(n) if A is None else A)
            matrix, sizes = matrix + term, sizes + abs(term)
        if not np.isfinite(sizes).all():
            raise DataError("the objective overflows at the values of its data. Rescale them.")
        if not self._variable.is_complex():
            matrix = (matrix + matrix.T) / 2
        if matrix.dtype.kind == "c" or self._variable.is_complex():
            if not _is_hermitian(matrix, sizes):
                raise ModelError(
                    f"a trace in {describe(self._objective)} is not real in value, as its matrix "
                    "is not Hermitian. For the real part, write cp.real(cp.trace(...))."
                )
            matrix = self._symmetrised(matrix)
        return Trace(matrix, (sizes + sizes.T) / 2)

    def _symmetrised(self, A: Array) -> Array:
        A = (A + A.conj().T) / 2
        return np.asarray(A if self._variable.is_complex() else A.real)


def _is_hermitian(A: Array, sizes: Array) -> bool:
    return bool(abs(A - A.conj().T).max() <= roots.ROUNDING * sizes.max())
