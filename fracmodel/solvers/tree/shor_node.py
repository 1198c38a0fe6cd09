"""Shor's relaxation of a large box, by splitting, in coordinates that make the box a cube.

It runs only until it is clear whether the box can be closed, from where its parent stopped.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from fracmodel.certify.boxes import Cell
from fracmodel.core.conic import CONVEX
from fracmodel.core.context import Context
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Zero, cone_blocks, pack, unpack, unpacking
from fracmodel.linalg.splitting import Splitting

# An interior-point method is as fast up to this many free variables.
_LEAST_ORDER = 14
# Steps between looks at the bound, and the most steps.
_STEPS, _MOST_STEPS = 25, 1500
# A box is left open once its bound is known to this share of its distance from the target.
_CLEAR = 0.25
# Residuals that are small enough to say so, and to stop in any case.
_ROUGH, _EXACT = 1e-2, 1e-10
# A row with less than this share of its terms left in the cube says nothing there.
_VANISHED = 1e-9


@dataclass(frozen=True, eq=False)
class Estimate:
    """A solver's word: the envelope's point v and multipliers y, and the least ratio."""

    v: Array | None
    y: Array
    least: float


def suits(cell: Cell, free: Array, context: Context) -> bool:
    """Whether the envelope is Shor's matrix under linear rows, over a large and finite box."""
    envelope = cell.envelope
    if context.options.solver is not None or not envelope.is_one_matrix:
        return False
    is_finite = np.isfinite(cell.box.widths[envelope.block]).all()
    return bool(is_finite and free[envelope.block].sum() >= _LEAST_ORDER)


class ShorNode:
    """(v, 1) is `lift @ m`, where m packs the products of (s, 1) for s in the cube."""

    def __init__(self, cell: Cell, free: Array) -> None:
        self._envelope = envelope = cell.envelope
        self._entries = entries = cell.entries()
        self._box, self._sign = cell.box, cell.sign
        blocks = list(cone_blocks(entries.cones))
        shape = blocks[-1][1].stop, envelope.size + 1
        self._G = G = sp.csr_array((entries.data, (entries.row, entries.column)), shape)
        self._equality, is_linear = np.zeros((2, shape[0]), bool)
        for cone, rows in blocks:
            self._equality[rows], is_linear[rows] = type(cone) is Zero, isinstance(cone, Zero)
        self._shor = np.flatnonzero(~is_linear)
        self._lift, self._inverse = self._frame(free[envelope.block])
        A, self._sides = G @ self._lift, G[:, [envelope.top, envelope.bottom]].toarray().T
        places = (int(abs(side).argmax()) for side in self._sides)
        self._top, self._bottom = (
            -A[[k]].toarray()[0] / side[k] for k, side in zip(places, self._sides, strict=True)
        )
        lengths = np.sqrt(A.multiply(A).sum(axis=1))
        is_real = lengths > _VANISHED * (abs(G) @ abs(self._lift).sum(axis=1))
        self._rows = np.flatnonzero(is_linear & is_real & ~self._sides.any(axis=0))
        self._lengths = lengths[self._rows]
        self._A = sp.csr_array(sp.diags_array(1 / self._lengths) @ A[self._rows])
        self.steps = 0

    def least_ratio(
        self, target: float, start: Estimate | None, context: Context
    ) -> Estimate | None:
        """Minimise `sign * top / bottom`, and stop at `target`. None if the method fails."""
        envelope, order = self._envelope, len(self._inverse)
        m, y = pack(np.eye(order)), np.zeros(self._rows.size)
        if start is not None and start.v is not None:
            whole = unpack(self._G[self._shor] @ np.append(start.v, 1.0))
            m = pack(_within_a_cube(self._inverse @ whole @ self._inverse.T))
            y = start.y[self._rows] * self._lengths
        top, bottom, low = self._sign * self._top, self._bottom, self._box.lower[envelope.bottom]
        if not bottom @ m > 0:
            return None
        level = target = min(target, 0.0) if envelope.bottom_side == CONVEX else target
        secants = np.isin(self._rows, envelope.mccormick_rows[1][envelope.first == envelope.second])
        equality, least = self._equality[self._rows], target
        method = Splitting(top - level * bottom, self._A, equality, secants, m, y)
        while True:
            method.advance(_STEPS)
            self.steps += _STEPS
            if not (np.isfinite(method.error) and method.m[-1] > 0):
                return None
            shift = max(-float(eigh(unpack(method.slack()), eigvals_only=True)[0]), 0.0)
            spare, reached = method.value - shift * order, float(method.c @ method.m)
            if (reached < 0 or level == target) and bottom @ method.m > 0:
                m = method.m / method.m[-1]
                least = top @ m / (bottom @ m)
            is_spent = self.steps >= _MOST_STEPS or not context.seconds_left
            if spare >= 0 or method.error < _EXACT or is_spent:
                break
            if method.error < _ROUGH:
                is_settled = abs(reached - spare) < -_CLEAR * reached
                is_near = -spare < low * (level - least + _CLEAR * (target - least))
                if is_near and (is_settled or level < target):
                    break
                if is_settled:  # a Dinkelbach step, as the bottom's lower bound costs too much
                    level = least - _CLEAR / 2 * (target - least)
                    method.c = top - level * bottom
        if (multipliers := self._multipliers(method, level, shift)) is None:
            return None
        v = (self._lift @ m)[:-1]
        v[[envelope.top, envelope.bottom]] = self._top @ m, self._bottom @ m
        return Estimate(np.clip(v, self._box.lower, self._box.upper), multipliers, least)

    def _frame(self, free: Array) -> tuple[Matrix, Array]:
        """`lift`, and the matrix that takes (x, 1) to (s, 1)."""
        block, box = self._envelope.block, self._box
        centre, radius = (box.lower + box.upper)[block] / 2, box.widths[block] / 2
        kept = np.append(free, True)
        T, inverse = np.diag(np.append(radius, 1.0)), np.eye(kept.size)[kept]
        T[:-1, -1], inverse[:-1, -1] = centre, -centre[free]
        inverse[:-1] /= radius[free, None]
        T = sp.csr_array(T[:, kept])
        packed = unpacking(kept.size).T @ sp.kron(T, T, format="csr") @ unpacking(T.shape[1])
        picking = self._G[self._shor]
        picking.data = 1 / picking.data
        return sp.csr_array(picking.T @ packed), inverse

    def _multipliers(self, method: Splitting, level: float, shift: float) -> Array | None:
        """The envelope's, with McCormick's inequalities paying for the shift of the slack."""
        envelope, y = self._envelope, np.zeros(self._G.shape[0])
        y[self._rows] = method.y / self._lengths
        for side, rate in zip(self._sides, (self._sign, -level), strict=True):
            usable = np.flatnonzero((side * rate > 0) | (self._equality & (side != 0)))
            if rate and not usable.size:  # the bottom is bounded on the other side only
                return None
            y[usable[:1]] = rate / side[usable[:1]]
        S = unpack(method.slack()) + shift * np.eye(len(self._inverse))
        y[self._shor] = pack(self._inverse.T @ S @ self._inverse)
        envelope.cancel_products(self._entries, y)
        return y


def _within_a_cube(M: Array) -> Array:
    """A moment matrix with each variable scaled back to at most one."""
    sizes = np.sqrt(np.maximum(M.diagonal(), 1.0))
    return np.asarray(M / np.outer(sizes, sizes))
