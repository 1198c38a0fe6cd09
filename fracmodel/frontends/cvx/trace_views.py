"""Recognise a trace, a ratio of traces or Procrustes' problem under `V.T @ V == I`."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from fracmodel.frontends import roots
from fracmodel.frontends.cvx import internals, words
from fracmodel.frontends.cvx.trace_rules import TraceQuotient, TraceReader
from fracmodel.frontends.cvx.values import Refusal, flat, is_constant
from fracmodel.frontends.cvx.words import Letter, TraceSum, Words
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import Dense, is_psd
from fracmodel.model.errors import DataError
from fracmodel.model.traces import Procrustes, Stiefel, Trace, TraceRatio, TraceView


def trace_view(objective: Any, maximize: bool, constraint: Any, variable: Any) -> TraceView | None:
    """The view of a model with this one constraint and this one variable, if it has any."""
    if not isinstance(constraint, internals.EQUALITIES) or len(constraint.shape) != 2:
        return None
    attributes = variable.attributes.items()
    declared = {name for name, given in attributes if given is not None and given is not False}
    if variable.ndim != 2 or declared - {"complex"}:
        return None
    rows, columns = variable.shape
    for is_wide in (False, True) if rows == columns else (columns > rows,):
        # What is not finite gets an error of its own. The recursion is CVXPY's depth.
        with suppress(Refusal, RecursionError), np.errstate(all="ignore"):
            return _Reader(variable, is_wide).view(objective, maximize, constraint)
    return None


class _Reader:
    """One reading, in which a wide variable is V^H. Any other shape of model is a `Refusal`."""

    def __init__(self, variable: Any, is_wide: bool) -> None:
        self._is_wide, self._is_complex = is_wide, bool(variable.is_complex())
        self._letter = Letter(is_wide, is_wide if self._is_complex else None)
        self._columns, self._order = sorted(variable.shape)

    def view(self, objective: Any, maximize: bool, constraint: Any) -> TraceView:
        k, n, sense = self._columns, self._order, -1.0 if maximize else 1.0
        metric, level = self._constraint(constraint)
        multiple = words.multiple_of_identity(metric)
        M = None if multiple == 1 else metric
        manifold = Stiefel(n, k, M, level, self._is_complex, self._is_wide)
        value = TraceReader(self._letter, 1 / multiple.real if multiple else None).read(objective)
        value = TraceSum.of(flat(value).item()) if is_constant(value) else value
        if is_quotient := isinstance(value, TraceQuotient):
            N, D = value.top.scaled(sense), value.bottom
        elif isinstance(value, TraceSum):
            N, D = value.scaled(sense), TraceSum.of(1.0)
        else:
            raise Refusal
        common = manifold, sense, not (N.is_reduced or D.is_reduced)
        quadratic = self._trace(N, metric)
        if not (N.linear or D.linear):
            return TraceRatio(*common, quadratic, self._trace(D, metric))
        is_fixed = k == n or words.multiple_of_identity(quadratic.matrix) is not None
        if is_quotient or multiple is None or not is_fixed:
            raise Refusal
        return Procrustes(*common, quadratic, *self._linear(N))

    def _constraint(self, constraint: Any) -> tuple[Array, float]:
        """The M and s for which the constraint's expression is s (V^H M V - I)."""
        k, n, value = self._columns, self._order, TraceReader(self._letter).read(constraint.expr)
        if not isinstance(value, Words) or constraint.shape != (k, k):
            raise Refusal
        pair = [Letter(t, t if self._is_complex else None) for t in (True, False)]
        inner, fixed = np.zeros((n, n)), np.zeros((k, k))
        for a, word in value.terms:
            letters = [factor for factor in word if isinstance(factor, Letter)]
            if not letters:
                fixed = fixed + a * np.asarray(words.product(word))
            elif letters == pair and all(isinstance(end, Letter) for end in (word[0], word[-1])):
                inner = inner + a * (np.eye(n) if (M := words.product(word[1:-1])) is None else M)
            else:
                raise Refusal
        level = words.multiple_of_identity(-fixed)
        if not level or level.imag or not _is_hermitian(inner, abs(inner)):
            raise Refusal
        metric = self._symmetrised(inner / level.real)
        if not (_is_definite(metric) and (self._is_complex or inner.dtype == float)):
            raise Refusal
        return metric, level.real

    def _trace(self, side: TraceSum, metric: Array) -> Trace:
        """One side as a single trace: under the constraint, a constant c is tr(V^H (c M / k) V)."""
        k = self._columns
        matrix, sizes = side.constant / k * metric, side.constant_size / k * abs(metric)
        for a, A in side.terms:
            term = a * (np.eye(self._order) if A is None else A)
            matrix, sizes = matrix + term, sizes + abs(term)
        _require_finite(sizes)
        if not self._is_complex:
            matrix = (matrix + matrix.T) / 2
        if matrix.dtype.kind == "c" or self._is_complex:
            if not _is_hermitian(matrix, sizes):
                raise Refusal
            matrix = self._symmetrised(matrix)
        return Trace(matrix, (sizes + sizes.T) / 2, side.constant.real)

    def _linear(self, side: TraceSum) -> tuple[Array, Array]:
        """The C for which the linear terms are Re tr(C^H V), and the size of its terms."""
        zero = np.zeros((self._order, self._columns))
        P, Q = (sum((C for C, flag in side.linear if flag == own), zero) for own in (False, True))
        _require_finite(sizes := sum((abs(C) for C, _ in side.linear), zero))
        imaginary = P.conj() - Q if self._is_complex else (P + Q).imag
        if abs(imaginary).max() > roots.ROUNDING * sizes.max():
            raise Refusal
        return P.conj() + Q if self._is_complex else (P + Q).real, sizes

    def _symmetrised(self, A: Array) -> Array:
        A = (A + A.conj().T) / 2
        return np.asarray(A if self._is_complex else A.real)


def _require_finite(sizes: Array) -> None:
    if not np.isfinite(sizes).all():
        raise DataError("the objective overflows at the values of its data. Rescale them.")


def _is_definite(M: Array) -> bool:
    if (multiple := words.multiple_of_identity(M)) is not None:
        return multiple.real > 0
    real = np.block([[M.real, -M.imag], [M.imag, M.real]]) if M.dtype.kind == "c" else M
    return is_psd(Dense(real), np.zeros(len(real)))


def _is_hermitian(A: Array, sizes: Array) -> bool:
    return bool(abs(A - A.conj().T).max() <= roots.ROUNDING * sizes.max())
