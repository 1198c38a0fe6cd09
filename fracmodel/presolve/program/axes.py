"""A linear change of variables, made in each factor of a form before anything is squared."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array, times
from fracmodel.linalg.conjugacy import balanced_diagonal
from fracmodel.linalg.symmetric import Dense, zero
from fracmodel.linalg.twofold import Twofold
from fracmodel.model.context import Context
from fracmodel.model.factored import Factored
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Quadratic, form
from fracmodel.model.tolerances import COLLINEAR, SLACK
from fracmodel.presolve.program.base import Rewrite, Transform


@dataclass(frozen=True, eq=False)
class ChangeOfAxes(Transform):
    """The program in y, where x = T y. If `is_complex`, T commutes with a change of phase."""

    T: Array
    inverse: Array
    is_complex: bool

    def apply(self, program: Program, context: Context) -> Rewrite:
        T, pairs = self.T, zip(program.forms, sources_of(program), strict=True)
        turned = program.with_forms(along(*source, T) + q.c for q, source in pairs)
        blocks = (_turned(b, T) if isinstance(b, LinearRows) else b for b in turned.constraints)
        turned = replace(
            turned,
            constraints=tuple(blocks),
            complex_pairs=program.complex_pairs if self.is_complex else None,
            conic=program.conic and program.conic.moved(np.zeros(len(T)), T, self.inverse),
        )
        return Rewrite(turned, lambda y: times(T, y))


def sources_of(program: Program) -> list[tuple[Factored, Array]]:
    """For each form: the expression that it was read from or its coefficients, and their sizes."""
    return [
        (
            q.factored or Factored.about(q.matrix, q.f, q.c, np.zeros(q.f.size)),
            sizes if q.matrix.is_zero else balanced_diagonal(q.matrix.toarray(), sizes),
        )
        for q, sizes in zip(program.forms, program.scaling.sizes, strict=True)
    ]


def along(factored: Factored, sizes: Array, T: Array) -> Quadratic:
    """The quadratic y -> q(Ty) - q(0). `sizes` stand for q's diagonal.

    An axis that the factors take to zero, to their rounding, is made exactly flat, as for collinear
    data, if the rank is clear: no other axis may come near doing the same.
    """
    shares = _shares(A := factored.congruence(T), sizes, T)
    flat = shares <= (COLLINEAR if _is_clear(shares) else 0.0)
    A[flat], A[:, flat] = 0.0, 0.0
    f = factored.slope().mapped(T.T).head
    f[flat & (abs(f) <= ROUNDING * times(abs(T.T), factored.slope_terms()))] = 0.0
    return form(zero(len(A)) if flat.all() else Dense(A), f, 0.0)


def _is_clear(shares: Array) -> bool:
    return not ((shares > COLLINEAR) & (shares <= SLACK * ROUNDING)).any()


def _shares(A: Array, sizes: Array, T: Array) -> Array:
    """What is left of its terms in each row of A, which is a matrix along T."""
    lengths = np.sqrt(times(T.T**2, sizes))
    lengths[lengths == 0] = np.inf
    shares = abs(A) / lengths / lengths[:, None]
    return np.asarray(np.maximum(shares.max(axis=0), np.sqrt(shares.diagonal())))


def _turned(rows: LinearRows, T: Array) -> LinearRows:
    G = Twofold.of(T).mapped(rows.G).head
    G[abs(G) <= ROUNDING * times(abs(rows.G), abs(T))] = 0.0
    return replace(rows, G=G)
