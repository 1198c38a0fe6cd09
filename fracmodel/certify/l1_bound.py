"""A bound on a form over an ellipsoid and an l1 ball, as in sparse principal components.

Let u = |x|. For any P, x'Px <= u'|P|u, where P keeps its sign if the box fixes that of x[i] x[j].
So if A + P - t B is semidefinite, x'Ax >= t x'Bx - u'|P|u (d'Aspremont and others, 2007). The last
term is bounded by squares, and by products of the linear constraints on u.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh

from fracmodel.certify.eigenvalue_bound import ellipsoid, homogeneous
from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.certify.tree import Deduction
from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.functions import Abs
from fracmodel.presolve.graph.quadratic_columns import QuadraticTerms, RoundedMatrix, written_out


@dataclass(frozen=True, eq=False)
class L1Model:
    """The target is the form `top` in x = v[columns], over the form `bottom` if there is one.

    The rows are that x'Bx is within `lengths`, and `ball @ (u, 1) >= 0` for u = |x| = v[moduli].
    """

    columns: Array
    moduli: Array
    top: RoundedMatrix
    bottom: RoundedMatrix | None
    B: RoundedMatrix
    lengths: tuple[float, float]
    ball: Array

    def form(self, level: float) -> RoundedMatrix:
        """The numerator less `level` times the denominator, or the form itself."""
        if self.bottom is None:
            return self.top
        (A, error), (B, more) = self.top, self.bottom
        return RoundedMatrix(A - level * B, error + abs(level) * more)

    def factors(self, box: Box) -> Array:
        """Rows over (u, 1) that are not negative: one, the ball, u - lower, and upper - u."""
        (lower, upper), n = box[self.moduli], self.moduli.size
        ends = np.block([[np.eye(n), -lower[:, None]], [-np.eye(n), upper[:, None]]])
        return np.vstack([np.eye(1, n + 1, n), self.ball, ends])

    def signs(self, box: Box) -> Array:
        """The sign of each x[i] x[j], or zero where the box allows both."""
        lower, upper = box[self.columns]
        signs = np.where(lower >= 0, 1.0, -1.0 * (upper <= 0))
        return np.where(np.eye(signs.size, dtype=bool), 1.0, np.outer(signs, signs))


@dataclass(frozen=True, eq=False, slots=True)
class L1Bound(Deduction):
    """The multiplier of B, squares in x and in (u, 1), and the weights of `pairs` of factors.

    For a quotient a / b they bound `sign * a - level * b`.
    """

    column: int
    sign: float
    level: float
    multiplier: float
    squares_in_x: Array
    squares_in_u: Array
    pairs: Array
    weights: Array

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        if (model := l1_model_of(outer, self.column, self.sign)) is None:
            return
        (A, error), (B, more), t = model.form(self.level), model.B, self.multiplier
        L, M, signs = self.squares_in_x, self.squares_in_u, model.signs(box)
        P = L @ L.T - A + t * B
        left, right = model.factors(box)[self.pairs]
        left = left.T * np.maximum(self.weights, 0.0)
        # What is left of the identity is (u, 1)'R(u, 1), and each u[i] u[j] has an interval.
        R, terms = -(M @ M.T + left @ right), abs(M) @ abs(M.T) + abs(left) @ abs(right)
        R[:-1, :-1] -= np.where(signs, signs * P, abs(P)) + np.diag(error + abs(t) * more)
        terms[:-1, :-1] += abs(L) @ abs(L.T) + abs(A) + abs(t * B)
        R = (R + R.T) / 2
        lower, upper = (np.append(end, 1.0) for end in box[model.moduli])
        lower, lengths = np.maximum(lower, 0.0), t * np.array(model.lengths)
        least = np.minimum(R * np.outer(lower, lower), R * np.outer(upper, upper)).sum()
        least += lengths.min() - len(R) * ROUNDING * (upper @ terms @ upper + abs(lengths).max())
        if model.bottom is not None:
            low, high = (end[outer.sides(self.column)[1]] for end in (box.lower, box.upper))
            low = max(low, outer.cached(model, lambda: _least_denominator(model)))
            least = self.level + least / (high if least > 0 else low) if low > 0 else -math.inf
        box.raise_to(self.column, self.sign, least - ROUNDING * abs(least))

    @property
    def nbytes(self) -> int:
        return 600 + self.squares_in_x.nbytes + self.squares_in_u.nbytes + 3 * self.weights.nbytes


def _least_denominator(model: L1Model) -> float:
    """Half of the least eigenvalue on the ellipsoid, which spares its rounding."""
    assert model.bottom is not None
    (D, error), (B, more) = model.bottom, model.B
    return float(eigvalsh(D - np.diag(error), B + np.diag(more))[0] * model.lengths[0] / 2)


def l1_model_of(outer: OuterApproximation, column: int, sign: float) -> L1Model | None:
    """None unless the user's only rows are bounds, an ellipsoid and an l1 ball."""
    return outer.cached((L1Model, column, sign), lambda: _read(outer, column, sign))


def _read(outer: OuterApproximation, column: int, sign: float) -> L1Model | None:
    graph = outer.graph
    rows = [row for row in graph.rows if row.source >= 0]
    rows = [r for r in rows if r.form.columns.size > 1 or (r.form.columns >= graph.size).any()]
    if len(rows) != 2 or abs(sign) != 1:
        return None
    inputs = {modulus: node.inputs[0] for modulus, node in graph.nodes_of(Abs)}
    balls = [r.form for r in rows if not r.equality and inputs.keys() >= set(r.form.columns)]
    if len(balls) != 1 or balls[0].columns.size < 2:
        return None
    moduli, weights, constant = balls[0]
    columns = np.array([inputs[modulus] for modulus in moduli.tolist()])
    order = columns.argsort()
    if (found := ellipsoid(graph, columns := columns[order])) is None:
        return None
    sides = [QuadraticTerms(graph, written_out(graph, c)) for c in outer.sides(column) or [column]]
    if not all(np.isin(each.columns, columns).all() for each in (*sides, found[0])):
        return None
    B, top, *bottom = (homogeneous(graph, each, columns) for each in (found[0], *sides))
    if B is None or top is None or (bottom and (bottom[0] is None or not found[1][0] > 0)):
        return None
    top, ball = top._replace(matrix=sign * top.matrix), -np.append(weights[order], constant)
    return L1Model(columns, moduli[order], top, bottom[0] if bottom else None, B, found[1], ball)
