"""A ratio of traces over orthonormal columns as a model of the file, and Ky Fan's bound on it.

If C - sM + (MU)(MU)' is semidefinite, then sum z'Cz >= ks - sum u'Mu over k vectors z that are
orthonormal in M. That rests on Bessel's inequality, sum (u'Mz)^2 <= u'Mu, for each column u of U.
"""

from __future__ import annotations

from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import eigh

from fracmodel.check import ONE, UNIT, Polynomial, add, expand, require
from fracmodel.export.algebra import Completion, reduced
from fracmodel.export.encoding import encoded, text
from fracmodel.export.lagrangian import bound_below
from fracmodel.export.writer import Writer
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import ExportError
from fracmodel.model.traces import TraceRatio

# The products in Bessel's inequalities and the squares, of which the checker takes 1e6 a second.
_MOST_PRODUCTS = 1e8


class TraceProver:
    """A complex column z stands for two real ones, z and iz, so each trace is counted twice."""

    def __init__(self, ratio: TraceRatio) -> None:
        manifold = ratio.manifold
        n, k, self._is_complex = manifold.order, manifold.columns, manifold.is_complex
        self._sense, shape = ratio.sense, (k, n) if manifold.is_wide else (n, k)
        table = np.arange(n * k).reshape(shape, order="F")
        places = (table if manifold.is_wide else table.T).tolist()
        self._vectors: list[list[Polynomial]] = [[{(j,): ONE} for j in row] for row in places]
        if self._is_complex:
            sign = -ONE if manifold.is_wide else ONE
            imag: list[list[Polynomial]] = [[{(n * k + j,): sign} for j in row] for row in places]
            pairs = list(zip(self._vectors, imag, strict=True))
            self._vectors = [a + b for a, b in pairs]
            self._vectors += [[add({}, p, -ONE) for p in b] + a for a, b in pairs]
        metric = np.eye(n) if manifold.metric is None else manifold.metric
        matrices = metric, ratio.numerator.matrix, ratio.denominator.matrix
        self._M, *self._sides = map(self._real, matrices)
        count, self._size = len(self._vectors), n * k * (1 + self._is_complex)
        if count * len(self._M) ** 3 + 10 * count**3 * np.count_nonzero(self._M) > _MOST_PRODUCTS:
            raise ExportError(
                "the matrices of this ratio of traces are too large to check exactly."
            )
        self._pairs = list(combinations_with_replacement(range(count), 2))
        parts = ["real part of ", "imaginary part of "] if self._is_complex else [""]
        self._names = [f"{part}V[{i}, {j}]" for part in parts for j, i in np.ndindex(shape[::-1])]

    def _real(self, A: Array) -> Array:
        A = (A + A.conj().T) / 2
        return np.block([[A.real, -A.imag], [A.imag, A.real]]) if self._is_complex else A.real

    def model(self) -> dict[str, Any]:
        """The nodes are the cost's numerator, its denominator and their quotient."""
        z, first = self._vectors, self._size
        own = z[: len(z) // (1 + self._is_complex)]
        traces = [expand(pair for v in own for pair in _form(A, v, v)) for A in self._sides]
        gram = (
            add(expand(_form(self._M, z[i], z[j])), UNIT, -ONE * (i == j)) for i, j in self._pairs
        )
        return {
            "variables": self._names,
            "integers": [],
            "nodes": [
                *(["polynomial", encoded(p)] for p in traces),
                ["quotient", first, first + 1],
            ],
            "rows": [["==", encoded(p)] for p in gram],
            "cones": [],
            "nonzero": [],
            "sense": "maximize" if self._sense < 0 else "minimize",
            "cost": first + 2,
        }

    def refute(self, writer: Writer, level: float) -> bool:
        """The denominator is positive, and so is the cost's numerator less `level` times it."""
        top, bottom, quotient = range(self._size, self._size + 3)
        self._bound(writer, {(bottom,): ONE}, self._sides[1])
        require(writer.known.box[bottom][0] >= 0, "the denominator's matrix is singular")
        excess = add({(top,): ONE}, {(bottom,): -Fraction(level)})
        name = self._bound(writer, excess, self._sides[0] - level * self._sides[1])
        writer.run("sum", [[name], [{"node": quotient, "form": encoded(add({}, excess, -ONE))}]])
        return writer.is_refuted

    def _bound(self, writer: Writer, target: Polynomial, C: Array) -> str:
        """Ky Fan's bound on a target that is the trace of C."""
        count, share = len(self._vectors), ONE / (1 + self._is_complex)
        values, vectors = eigh(C, self._M)
        margin = values[:count].sum() / (2 * count)
        require(margin > 0, "a matrix is singular")
        shift = values[count - 1] if values[0] <= margin else values[0]
        terms: list[Any] = [
            [[[text(share * Fraction(shift - margin))]], f"r{place}"]
            for place, (i, j) in enumerate(self._pairs)
            if i == j
        ]
        for value, u in zip(values[:count], vectors.T, strict=False):
            if value < shift:
                terms.append([[[text(share * Fraction(shift - value))]], self._bessel(writer, u)])
        return bound_below(writer, target, terms)

    def _bessel(self, writer: Writer, u: Array) -> str:
        """With a = u'Mz for each z, and r = u - sum a z, r'Mr = u'Mu - sum a^2."""
        z, M = self._vectors, self._M
        given = [add({}, UNIT, Fraction(c)) for c in u.tolist()]
        a = [writer.define(["polynomial", encoded(expand(_form(M, given, v)))]) for v in z]
        pieces = (
            add(c, expand(({(j,): ONE}, v[i]) for j, v in zip(a, z, strict=True)), -ONE)
            for i, c in enumerate(given)
        )
        columns = [writer.define(["polynomial", encoded(p)]) for p in pieces]
        r: list[Polynomial] = [{(j,): ONE} for j in columns]
        length = expand(_form(M, r, r))
        terms: list[Any] = [[writer.derive(length, Completion(length).terms()[0])]]
        terms += reduced(writer.known, add({}, length, -ONE), set(columns).__contains__)[1]
        terms += [[[["-2", j]], f"n{j}"] for j in a]
        for place, (i, j) in enumerate(self._pairs):
            terms.append([[["-1" if i == j else "-2", a[i], a[j]]], f"r{place}"])
        return writer.derive({(j, j): -ONE for j in a}, terms)


def _form(
    A: Array, u: list[Polynomial], v: list[Polynomial]
) -> list[tuple[Polynomial, Polynomial]]:
    """The pairs whose products add up to u'Av."""
    return [
        (p, {m: Fraction(row[j]) * c for j in np.flatnonzero(row) for m, c in v[j].items()})
        for p, row in zip(u, A, strict=True)
    ]
