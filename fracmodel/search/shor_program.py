"""Shor's relaxation of one box as a semidefinite program, and its multipliers as a deduction.

The matrix Z stands for zz', in the coordinates of a `Cube`, so each quadratic column is linear in
it. The other columns are unknowns t, tied to those by the rows of the linear relaxation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh, null_space, pinv

from fracmodel.certify.outer_approximation import Goal, Multipliers
from fracmodel.certify.shor import Cube, ShorCombination
from fracmodel.linalg import interior_point
from fracmodel.linalg.arrays import Array, Matrix, scatter
from fracmodel.linalg.cones import pack, unpack
from fracmodel.linalg.interior_point import DenseProgram
from fracmodel.linalg.splitting import Splitting
from fracmodel.model.context import Context
from fracmodel.model.graph import Affine
from fracmodel.model.intervals import Box
from fracmodel.model.tolerances import POINT
from fracmodel.search.shor_forms import GraphForms

# A row with less than this share of its terms left in the cube says nothing there.
_VANISHED = 1e-11
# Rows of length one are the same if they agree to this at a probe.
_SAME = 1e-12
# Steps of splitting between looks at the bound, and the most steps.
_STEPS, _MOST_STEPS = 25, 1500
# Splitting leaves a box open once its bound is known to this share of its distance from the target.
_CLEAR = 0.25
# Its residuals are small enough to say so, and to stop in any case.
_ROUGH, _EXACT = 1e-2, 1e-10
# A multiplier below this share of the largest marks a product that is idle.
_IDLE = 1e-4


class Solution(NamedTuple):
    """A solver's word on the `least` of a goal, and the `step` that proves it.

    Z has a corner of one, and `values` are those of the forms and then the other columns. The
    Lagrangian has these `weights` on the forms, and y on the linear rows. `active` marks the step's
    products that are not idle.
    """

    step: ShorCombination
    least: float
    Z: Array
    values: Array
    weights: Array
    y: Array
    active: Array


class ShorProgram:
    """Row i is `G[i] @ (forms, others, 1)`: the linear relaxation's, and then the bounds."""

    def __init__(self, forms: GraphForms, box: Box, points: Array) -> None:
        self.forms, self.box, self.points, self.work = forms, box, points, 1.0
        self.cube = cube = Cube(forms.part, box)
        M = cube.maps.T @ forms.matrices @ cube.maps
        count, (lower, upper) = len(M), forms.intervals(box)
        nearest = np.clip(0.0, lower, upper)
        is_point = upper - lower <= POINT * abs(nearest)
        # A row takes a fixed column as a constant, or else it would repeat that column's bounds.
        G = forms.rows(forms.outer.coefficients(box, points))
        G[:, -1] += G[:, :-1] @ (nearest * is_point)
        G[:, :-1] *= ~is_point
        G[~G[:, :-1].any(axis=1)] = 0.0
        unit, is_form = np.eye(lower.size), np.arange(lower.size) < count
        above = np.isfinite(lower) & (is_form | ~is_point)
        below = np.isfinite(upper) & ~is_point
        ends = np.column_stack([unit, -lower])[above], np.column_stack([-unit, upper])[below]
        self._G = G = np.vstack([G, *ends])
        equality = forms.outer.equality[forms.row_numbers]
        self._equality = np.concatenate([equality, is_point[above], np.zeros(below.sum(), bool)])

        # (forms, others, 1) is `_to_matrices` on Z, plus `_units` times t.
        widths = (upper - lower)[count:]
        units = np.minimum(widths, np.maximum(forms.sizes[forms.others], abs(nearest[count:])))
        self._units = (np.eye(G.shape[1], widths.size, -count) * units)[:, ~is_point[count:]]
        self._to_matrices = np.zeros((G.shape[1], cube.order**2))
        self._to_matrices[:count] = M.reshape(count, -1)
        self._to_matrices[count:, -1] = np.append(nearest[count:], 1.0)

    def by_interior_point(self, goal: Goal, products: Array) -> Solution | None:
        """Bound a goal under these products. A quotient takes Charnes and Cooper's scaling."""
        cube, n = self.cube, self.cube.order
        top, bottom, target = self._sides(goal)
        owner, left, right, weights = cube.terms(products)
        P = np.zeros((len(products), n, n))
        terms = cube.factors[left, :, None] * (weights[:, None] * cube.factors[right])[:, None]
        np.add.at(P, owner, (terms + terms.transpose(0, 2, 1)) / 2)
        trace = np.diag(np.append(np.full(n - 1, -1.0), n - 1)) * cube.is_bounded
        scales = abs(self._to_matrices).max(axis=1) + self._units.sum(axis=1)
        is_first, opposite = _repeats(self._G * scales)
        is_pinned = opposite.any(axis=1) & ~self._equality
        is_zero = self._equality | is_pinned
        G = np.vstack([top, bottom, self._G * is_first[:, None]])
        G[2:][_can_be_met(G @ self._units, is_zero)] = 0.0
        A = np.concatenate([(G @ self._to_matrices).reshape(-1, n, n), P, trace[None]])
        B = np.zeros((len(A), self._units.shape[1]))
        B[: len(G)] = G @ self._units
        sizes = np.concatenate([abs(G) @ scales, abs(P).max(axis=(1, 2)), [0.0]])
        equality = np.concatenate([[True, True], is_zero, cube.signs(products)[1], [False]])

        # Z has no interior unless it is kept to the null space of the linear equalities.
        N = cube.factors[self.forms.equalities]
        V = null_space(N, _VANISHED) if len(N) else np.eye(n)
        reduced = V.T @ A @ V if len(N) else A
        lengths = np.sqrt((reduced**2).sum(axis=(1, 2)) + (B**2).sum(axis=1))
        used = np.flatnonzero(lengths > _VANISHED * sizes)
        if not (V.size and used[:2].tolist() == [0, 1] and np.isfinite(lengths).all()):
            return None
        reduced, B = reduced[used] / lengths[used, None, None], B[used] / lengths[used, None]
        program = DenseProgram(reduced[0], B[0], reduced[1:], B[1:], equality[used[1:]])
        found = interior_point.minimise(program, target * lengths[1] / lengths[0])
        self.work += 1 + found.steps * (0.25 + (8 + used.size) * (n**3 + used.size * n**2) / 6e6)

        y, Z = np.zeros(len(A)), V @ found.Z @ V.T
        y[used[1:]] = found.y * lengths[0] / lengths[used[1:]]
        if not (Z[-1, -1] > 0 and np.isfinite(y).all()):
            return None
        if not np.isfinite(self.box.widths[self.forms.others]).all():  # these must cancel exactly
            B, sizes = G @ self._units, abs(y[: len(G)])
            left = B[0] - y[: len(G)] @ B
            y[: len(G)] += sizes * np.linalg.lstsq(B.T * sizes, left, rcond=None)[0]
        level, own, active = y[1], y[len(G) : -1], (y * lengths)[len(G) : -1]
        active = abs(active) > _IDLE * lengths[0]
        if len(N):  # multiples of the equalities cancel the slack outside their null space
            S = A[0] - np.tensordot(y[:-1], A[:-1], 1)
            S[-1, -1] -= y[-1] * n
            outside = np.eye(n) - V @ V.T
            Y = pinv(N.T, rtol=_VANISHED) @ (S @ (2 * np.eye(n) - outside) - abs(S).max() * outside)
            more = self.forms.equality_products(cube)
            products, own = np.vstack([products, more]), np.append(own, Y.ravel())
            active = np.append(active, np.zeros(len(more), bool))
        values = (self._to_matrices @ Z.ravel() + self._units @ found.t)[:-1] / Z[-1, -1]
        y, constant = y[2 : len(G)], -y[-1] * n
        negative = np.minimum(y, 0.0) * is_pinned
        y = y - negative + negative @ opposite
        step, weights, rows = self._step(goal, level, y, products, own, constant)
        return Solution(step, level, Z / Z[-1, -1], values, weights, rows, active)

    def by_splitting(
        self, goal: Goal, products: Array, y: Array, Z: Array, context: Context
    ) -> Solution | None:
        """The same where only forms matter, from this start, by Dinkelbach's steps."""
        cube, n, count = self.cube, self.cube.order, len(self.forms.matrices)
        top, bottom, target = self._sides(goal)
        low = self.box.lower[self.forms.outer.sides(goal.column)[1]] if bottom[:-1].any() else 1.0
        if top[count:-1].any():
            return None
        packed = np.array([pack(M.reshape(n, n)) for M in self._to_matrices])
        top, bottom = top @ packed, bottom @ packed
        rows = np.flatnonzero(self.forms.is_constraint(self._G))
        A = sp.vstack([sp.csr_array(self._G[rows] @ packed), _packed_rows(cube, products)], "csr")
        lengths = np.sqrt(A.multiply(A).sum(axis=1))
        sizes = cube.magnitudes[np.abs(products[:, :2])].prod(axis=1)
        sizes = np.append(abs(self._G[rows]) @ abs(packed).max(axis=1), sizes)
        used = np.flatnonzero(lengths > _VANISHED * sizes)
        lengths, m = lengths[used], pack(Z)
        if not (bottom @ m > 0 and math.isfinite(target)):
            return None
        equality = np.append(self._equality[rows], cube.signs(products)[1])[used]
        kept = np.append(np.ones(rows.size, bool), self.forms.is_secant(products))[used]
        A, y = (
            sp.csr_array(sp.diags_array(1 / lengths) @ A[used]),
            np.append(np.zeros(rows.size), y),
        )
        level = least = target
        known = -self._sides(goal._replace(sign=-goal.sign))[2]
        method = Splitting(top - level * bottom, A, equality, kept, m, y[used] * lengths)
        for _ in range(_MOST_STEPS // _STEPS):
            method.advance(_STEPS)
            self.work += _STEPS * (0.05 + n**2 / 3000)
            if not (np.isfinite(method.error) and method.m[-1] > 0):
                return None
            shift = max(-float(eigvalsh(unpack(method.slack()))[0]), 0.0)
            spare, reached = method.value - shift * n, float(method.c @ method.m)
            proved = level, method.value, method.y
            if (reached < 0 or level == target) and bottom @ method.m > 0:
                m = method.m / method.m[-1]
                least = top @ m / (bottom @ m)
            if spare >= 0 or method.error < _EXACT or not context.seconds_left:
                break
            if method.error < _ROUGH:
                is_settled = abs(reached - spare) < -_CLEAR * reached
                # What the proof loses is small beside the gap, and beside the gain on the parent.
                most = _CLEAR * (target - least)
                loss = min(most, max((least - known) / 2, _CLEAR * most))
                is_near = -spare < low * (level - least + loss)
                if is_near and (is_settled or level < target):
                    break
                if is_settled:  # dividing by the denominator's lower end would lose too much
                    level = least - loss / 2
                    method.c = top - level * bottom
        (level, value, found), y, own = proved, np.zeros(y.size), np.zeros(len(self._G))
        y[used], active = found / lengths, np.zeros(y.size, bool)
        active[used] = found > _IDLE * found.max(initial=0.0)
        own[rows], nonzero = y[: rows.size], np.flatnonzero(y[rows.size :])
        y, active = y[rows.size :][nonzero], active[rows.size :][nonzero]
        step, weights, linear = self._step(goal, level, own, products[nonzero], y, -value)
        values = (packed @ m)[:-1]
        values[count:] = np.nan
        return Solution(step, least, unpack(m), values, weights, linear, active)

    def _sides(self, goal: Goal) -> tuple[Array, Array, float]:
        """The goal as a ratio over (forms, others, 1), and the most that it is in the box."""
        (column, sign, _), box, slot = goal, self.box, self.forms.slot
        (top, bottom), sides = np.zeros((2, self._G.shape[1])), self.forms.outer.sides(column)
        if sides and box.lower[sides[1]] >= 0:
            top[slot[sides[0]]], bottom[slot[sides[1]]] = sign, 1.0
        else:
            top[slot[column]], bottom[-1] = sign, 1.0
        return top, bottom, sign * float((box.upper if sign > 0 else box.lower)[column])

    def _step(
        self, goal: Goal, level: float, y: Array, products: Array, own: Array, constant: float
    ) -> tuple[ShorCombination, Array, Array]:
        """The deduction, and its weights on the forms and the linear rows.

        What the rows leave of the goal, plus the constant, is the cut.
        """
        forms, count = self.forms, len(self.forms.matrices)
        top, bottom, _ = self._sides(goal)
        left = top - level * bottom - y @ self._G
        constant += left[count:] @ self._to_matrices[count:, -1]
        slope = left[:count] @ forms.slopes
        form = Affine(np.flatnonzero(slope), slope[slope != 0], float(constant))
        linear = np.zeros(forms.outer.equality.size)
        linear[forms.row_numbers] = y[: forms.row_numbers.size]
        goal = goal._replace(level=float(level) if bottom[:-1].any() else None)
        multipliers = Multipliers(goal, np.flatnonzero(linear), linear[linear != 0])
        step = ShorCombination(self.points, multipliers, form, products.astype(np.int32), own)
        return step, left[:count], linear


def _can_be_met(B: Array, equality: Array) -> Array:
    """The rows that an unknown meets by running off, or by being in no other. They bound nothing.

    B has the unknowns' coefficients in the two sides of the goal, and then in the rows.
    """
    is_idle, B, is_met = ~B[:2].any(axis=0), B[2:].copy(), np.zeros(equality.size, bool)
    while True:
        is_one_way = ((B >= 0).all(axis=0) | (B <= 0).all(axis=0)) & ~B[equality].any(axis=0)
        if not (
            met := B[:, is_idle & (is_one_way | ((B != 0).sum(axis=0) == 1))].any(axis=1)
        ).any():
            return is_met
        B[met], is_met[met] = 0.0, True


def _repeats(G: Array) -> tuple[Array, Array]:
    """Which rows are no multiple of an earlier one, and F with row i = F[i, j] * row j, if F < 0.

    Such a pair, as of a product with a fixed factor, is an equality and leaves no interior.
    """
    lengths = np.linalg.norm(G, axis=1)
    probes = G @ scatter(G.shape[1]) / np.where(lengths > 0, lengths, np.nan)
    is_same = np.triu(abs(abs(probes[:, None]) - abs(probes)) < _SAME, 1)
    is_opposite = is_same & (probes[:, None] * probes < 0)
    is_opposite &= is_opposite.cumsum(axis=1) == 1
    return ~is_same.any(axis=0), np.where(is_opposite, -lengths[:, None] / lengths, 0.0)


def _packed_rows(cube: Cube, products: Array) -> Matrix:
    """The products as sparse rows on the packed Z."""
    owner, left, right, weights = cube.terms(products)
    F, n = sp.csr_array(cube.factors), cube.order
    lengths = np.diff(F.indptr)
    counts = lengths[left] * lengths[right]
    term = np.repeat(np.arange(counts.size), counts)
    within = np.arange(term.size) - (np.cumsum(counts) - counts)[term]
    a, b = np.divmod(within, lengths[right][term])
    a, b = a + F.indptr[left][term], b + F.indptr[right][term]
    i, j = np.sort([F.indices[a], F.indices[b]], axis=0)
    entries = weights[term] * F.data[a] * F.data[b] * np.where(i == j, 1.0, 0.5**0.5)
    places = owner[term], i * n - i * (i + 1) // 2 + j
    return sp.csr_array((entries, places), (len(products), n * (n + 1) // 2))
