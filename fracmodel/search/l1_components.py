"""Sparse components without booleans: a form over an ellipsoid and an l1 ball.

One semidefinite matrix X stands for xx', and U for (u, 1)(u, 1)', where u = |x|. Dividing the
intervals of u brings U to rank one, and fixing the signs of x then does so for X.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from fracmodel.certify.l1_bound import L1Bound, L1Model, l1_model_of
from fracmodel.conic.native import ConicProblem, StoppingRule, solve_clarabel
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import Nonnegative, Semidefinite, pack, unpack
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box
from fracmodel.search.linear import LinearRelaxation
from fracmodel.search.subproblem import Estimate, Split, Subproblem

# A box takes some seconds at this order.
_MOST_VARIABLES = 40
_ACCURACY = 1e-10
# An interval of u is divided if its variance is this share of what X lacks of rank one.
_WORTH_DIVIDING = 0.1


class L1Relaxation:
    """The unknowns are the upper triangle of X, that of U off the diagonal, and the constant."""

    def __init__(self, linear: LinearRelaxation, model: L1Model) -> None:
        self._linear, self._model, self.work = linear, model, 0.0
        n = model.columns.size
        self._X, self._U = np.zeros((n, n), int), np.zeros((n + 1, n + 1), int)
        i, j = np.triu_indices(n)
        self._X[i, j] = self._X[j, i] = np.arange(i.size)
        self._width = 2 * i.size
        i, j = np.triu_indices(n + 1, 1)
        self._U[i, j] = self._U[j, i] = i.size + np.arange(i.size)
        np.fill_diagonal(self._U, np.append(self._X.diagonal(), self._width))
        self._units = np.sqrt(model.lengths[1] / model.B.matrix.diagonal())

    @classmethod
    def recognise(cls, linear: LinearRelaxation, box: Box) -> L1Relaxation | None:
        """See `l1_model_of`."""
        if linear.outer.graph.integers.size:
            return None
        model = l1_model_of(linear.outer, linear.target.column, linear.target.sign)
        if model is None or model.columns.size > _MOST_VARIABLES:
            return None
        return cls(linear, model) if np.isfinite(box.upper[model.moduli]).all() else None

    def relax(self, node: Subproblem, context: Context) -> Estimate | None:
        """See `Relaxation`."""
        divided = node.starts.get("divided", ())
        if (found := self._solve(node.box, divided, context)) is None:
            return self._linear.relax(node, context)
        step, X, U = found
        node.deduce(step)
        self._linear.enclose(node)
        if (box := node.box).is_empty:
            return None
        model, (values, vectors) = self._model, eigh(X)
        roots = vectors[:, -2:] * np.sqrt(np.maximum(values[-2:], 0.0))
        # If X mixes two solutions equally, each is a sum of its two principal axes.
        v, x = np.clip(0.0, box.lower, box.upper), roots.sum(axis=1) * self._units
        lower, upper = box[model.columns]
        v[model.columns] = min(x, -x, key=lambda y: abs(y - np.clip(y, lower, upper)).sum())
        u, is_unsigned = U[-1, :-1], (lower < 0) & (upper > 0)
        spreads = U.diagonal()[:-1] - u**2
        if is_unsigned.any() and spreads.sum() < _WORTH_DIVIDING * values[:-1].sum():
            split = Split(int(model.columns[np.where(is_unsigned, u, -1).argmax()]), 0.0, math.nan)
        elif spreads[k := int(spreads.argmax())] > _ACCURACY:
            low, high = box.lower[model.moduli[k]], box.upper[model.moduli[k]]
            value = 0.8 * np.clip(u[k] * self._units[k], low, high) + 0.1 * (low + high)
            split = Split(int(model.moduli[k]), float(value), math.nan)
            node.starts["divided"] = (*divided, k)
        else:
            return Estimate(v, node.bound, points=(v,))
        return Estimate(v, node.bound, split=split, points=(v,))

    def _solve(
        self, box: Box, divided: tuple[int, ...], context: Context
    ) -> tuple[L1Bound, Array, Array] | None:
        """The deduction, and X and U in their units."""
        model, (column, sign, _), n = self._model, self._linear.target, self._units.size
        level = sign * float((box.upper if sign > 0 else box.lower)[column])
        level = level if math.isfinite(level) else 0.0
        units, squares = np.append(self._units, 1.0), np.outer(self._units, self._units)
        A = model.form(level).matrix * squares
        scale, F = abs(A).max() or 1.0, model.factors(box) * units
        sizes = abs(F).max(axis=1)
        F /= sizes[:, None]
        # Every factor is multiplied by one, by the ball, and by the ends that branching has moved.
        first = sorted({0, 1, *(2 + k + side for k in divided for side in (0, n))})
        others = range(1, len(F))
        pairs = np.array([(a, b) for a in first for b in others if b >= a or b not in first]).T
        products = self._rows(self._U, F[pairs[0], :, None] * F[pairs[1], None, :])
        length = self._rows(self._X, model.B.matrix[None] * squares / model.lengths[1])
        unit = sp.eye_array(self._width + 1, format="csr")
        ends = [unit[[-1]] - length, length - model.lengths[0] / model.lengths[1] * unit[[-1]]]
        (i, j), signs = np.triu_indices(n, 1), model.signs(box)
        X, U = unit[self._X[i, j]], unit[self._U[i, j]]
        known = np.flatnonzero(signs[i, j])
        signed = X[known] * signs[i, j][known, None] - U[known]
        cones = [
            unit[M[np.triu_indices(len(M))]] * pack(np.ones(M.shape))[:, None]
            for M in (self._X, self._U)
        ]
        G = sp.vstack([products, *ends, U - X, U + X, signed, *cones], format="csc")
        heights = [each.shape[0] for each in cones]
        kinds = Nonnegative(G.shape[0] - sum(heights)), *(Semidefinite(1, h) for h in heights)
        c, h = self._rows(self._X, A[None] / scale).toarray()[0, :-1], G[:, [-1]].toarray()[:, 0]
        self.work += 5 + n**4 / 1000
        found = solve_clarabel(
            ConicProblem(c, G[:, :-1], h, kinds), StoppingRule(_ACCURACY, context.seconds_left)
        )
        if isinstance(found, str) or not all(np.isfinite(each).all() for each in found):
            return None
        w, y, count = np.append(found[0], 1.0), found[1] * scale, pairs.shape[1]
        step = L1Bound(
            column,
            sign,
            level,
            float(y[count + 1] - y[count]) / model.lengths[1],
            _root(y[-sum(heights) : -heights[1]]) / units[:-1, None],
            _root(y[-heights[1] :]) / units[:, None],
            pairs,
            y[:count] / sizes[pairs].prod(axis=0),
        )
        return step, w[self._X], w[self._U]

    def _rows(self, places: Array, matrices: Array) -> sp.csr_array:
        """The inner product of each matrix with the unknown one that has these places."""
        (k, i, j), shape = matrices.nonzero(), (len(matrices), self._width + 1)
        return sp.csr_array((matrices[k, i, j], (k, places[i, j])), shape)


def _root(packed: Array) -> Array:
    values, vectors = eigh(unpack(packed))
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))
