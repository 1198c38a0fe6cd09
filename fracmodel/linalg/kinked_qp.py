"""A convex quadratic program with kinks, and the active-set steps that solve it to rounding.

Over z = (x, t), the first `walls` of the `lines` must be at most zero, and the others are kinks.
With k the kinks' values, row i is `B[i] @ z + W[i] @ max(k, 0)`, where W is not negative and has no
rows for the equalities, which come last. Row 0 is minimised, and row i > 0 is at most `limits[i]`,
or equals it. Row 0 may add z'Mz / 2, and an inequality may add x'Ax / t.

A kink or a wall in one entry of x fixes that entry, so it costs nothing, and holds exactly. The
data must be scaled to sizes of about one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import EPS, Array, dot, times
from fracmodel.linalg.lines import Gram, Lines
from fracmodel.linalg.saddle import Hessians

_ACTIVE_SET_STEPS, _NEWTON_STEPS = 8, 8
# After a step of this relative size, the next would be below rounding.
_CONVERGED = 1e-9
# A slack or a multiplier this small beside the largest entries is rounding.
_ZERO = 64 * EPS
# The largest multiplier of a wall, which leaves nothing to a kink in the same place.
_UNLIMITED = 1e100
_TINY = float(np.finfo(float).tiny)
# An interior point cannot tell apart two lines that are this close, beside the largest entry.
_NEAR = 1e-6
# A face without curvature that has this many more dimensions than rows is far from a vertex.
_MOST_FLAT = 200


class KinkedIterate(NamedTuple):
    """A point with multipliers y of the rows and `forces` of the lines, and a face.

    On the face, the `active` rows are at their limits, and each line has the sign in `side`.
    """

    z: Array
    y: Array
    forces: Array
    active: Array
    side: Array


@dataclass(frozen=True, eq=False)
class KinkedQP:
    """The `hessians` are those of the rows listed in `curved`. `tail` is the last row of M.

    At t = 1, each of those rows falls to about minus its entry of `depths`, which steers the start.
    """

    lines: Lines
    walls: int
    B: Array
    W: Array
    limits: Array
    hessians: Hessians
    curved: list[int]
    tail: Array
    depths: list[float]

    @cached_property
    def breakpoints(self) -> Array:
        """Where each line in one entry is zero, at t = 1. It is NaN for the others."""
        return np.asarray(0.0 - self.lines.edge / self.lines.slope)

    @cached_property
    def box(self) -> Array:
        """The least and the greatest value that the walls leave to each entry, at t = 1."""
        box, walls = np.full((2, self.lines.width), [[-np.inf], [np.inf]]), slice(self.walls)
        slope, variable, at = self.lines.slope[walls], self.lines.variable[walls], self.breakpoints
        np.maximum.at(box[0], variable[slope < 0], at[walls][slope < 0])
        np.minimum.at(box[1], variable[slope > 0], at[walls][slope > 0])
        return box

    def linearised(self, B: Array, z: Array, y: Array) -> tuple[Array, list[float], Array]:
        """B plus the gradients of the curved parts, and their Hessian's weights and last row."""
        J, weights, last = B.copy(), [1.0] * len(self.curved), self.tail
        for k, row in enumerate(self.curved):
            image = self.hessians.dot(k, z[:-1])
            if row == 0:
                J[0, :-1] += image + self.tail[:-1] * z[-1]
                J[0, -1] += dot(self.tail, z)
                continue
            image /= z[-1]
            square, weights[k] = dot(image, z[:-1]) / z[-1], 2 * max(y[row], 0.0) / z[-1]
            J[row, :-1] += 2 * image
            J[row, -1] -= square
            last = last + weights[k] * np.append(-image, square)
        return J, weights, last

    def finish(self, guess: KinkedIterate) -> KinkedIterate | None:
        """The optimum, if a few primal-dual active-set steps lead to it."""
        lines, walls, limited = self.lines, self.walls, len(self.W)
        z, y, forces, active, side = guess
        matters, most = np.ones(lines.count, bool), np.full(lines.count, _UNLIMITED)
        priority = -abs(lines.times(z) / lines.slope)
        for _ in range(_ACTIVE_SET_STEPS):
            matters[walls:] = active[:limited].dot(self.W) > 0
            position, side = self._fixed(side, matters, priority)
            held, is_free = (side == 0) & matters, np.isnan(position)
            if not self.curved and is_free.sum() > _MOST_FLAT + len(lines.dense) + y.size:
                return None
            face = KinkedIterate(z, y, forces, active, side)
            z, y, forces, force, J = self._on_face(face, held, position)
            values, size = lines.times(z), abs(z).max()
            weak = _ZERO * max(abs(y[1:]).max(), abs(J[0]).max())
            most[walls:] = np.maximum(y[:limited], 0.0).dot(self.W)
            forces, push = self._shared(force, forces, held, most)
            # A line lets go if it cannot bear its force, and takes hold if it has changed sides.
            # An entry that is let go stops at once if another line is very near.
            is_pushed, clearance = abs(push) > weak, side * values
            is_near = is_pushed & (side * push < 0) & (clearance < _NEAR * size)
            lost, crossed = held & is_pushed, matters & ((clearance < -_ZERO * size) | is_near)
            excess, missed = J.dot(z) - self.limits, np.maximum(values, 0.0) - values * (side > 0)
            excess[:limited] += self.W.dot(missed[walls:])
            flipped = np.where(active, y < -weak, excess > _ZERO * size)
            flipped[limited:] = flipped[0] = False
            side = np.where(matters, side, np.where(values > 0, 1.0, -1.0))
            if not (np.count_nonzero(lost | crossed) or np.count_nonzero(flipped)):
                y[:limited] = np.maximum(y[:limited], 0.0)
                forces = np.where(side > 0, most, forces)
                side[lines.is_simple & is_free[lines.variable] & (abs(values) <= _ZERO * size)] = 0
                return KinkedIterate(z, y, forces, active, side) if np.isfinite(z).all() else None
            side = np.where(lost, np.sign(push), side)
            side[crossed], active = 0, active ^ flipped
            priority = -clearance / abs(lines.slope)  # the first that was crossed
        return None

    def _fixed(self, side: Array, matters: Array, priority: Array) -> tuple[Array, Array]:
        """The value of x / t for each entry that a line holds, or NaN, and the sides there."""
        lines = self.lines
        holding = ((side == 0) & matters & lines.is_simple).nonzero()[0]
        holding, position = holding[priority[holding].argsort()], np.full(lines.width, np.nan)
        position[lines.variable[holding]] = self.breakpoints[holding]
        position = np.minimum(np.maximum(position, self.box[0]), self.box[1])
        there = np.sign(lines.slope * (position[lines.variable] - self.breakpoints))
        return position, np.where(np.isnan(there), side, there)

    def _shared(self, force: Array, forces: Array, held: Array, most: Array) -> tuple[Array, Array]:
        """The force that each line bears, at `most`, and how hard the rest pushes its value up.

        The lines that fix one entry share the `force` on it. The others have their `forces`.
        """
        lines = self.lines
        needed = -force[lines.variable] * lines.slope
        able = most * (held & (needed > 0))
        total = np.bincount(lines.variable, able * lines.slope**2, lines.width)[lines.variable]
        wanted = forces + needed * able / (total + _TINY)
        borne = np.minimum(np.maximum(wanted, 0.0), most)
        left = force + np.bincount(lines.variable, borne * lines.slope, lines.width)
        return borne, np.where(lines.is_simple, -left[lines.variable] * lines.slope, wanted - borne)

    def _on_face(
        self, guess: KinkedIterate, held: Array, position: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        """Newton's method on a face: z, y, the lines' forces, what is left of them, and J."""
        lines, B = self.lines, self.B.copy()
        B[: len(self.W)] += lines.combined(self.W * (guess.side[self.walls :] > 0), self.walls)
        rows, dense = guess.active.nonzero()[0][1:], lines.dense_at[held[lines.dense_at]]
        # The fixed entries move with t, along this vector.
        is_free = np.isnan(position)
        free, along = is_free.nonzero()[0], np.where(is_free, 0.0, position)
        along[-1], count = 1.0, free.size
        z, y = guess.z.copy(), guess.y * guess.active
        u, limits = np.concatenate([y[rows], guess.forces[dense]]), np.zeros(rows.size + dense.size)
        C, limits[: rows.size] = lines.dense[lines.dense_at.searchsorted(dense)], self.limits[rows]
        is_curved, change = any(guess.active[row] for row in self.curved if row), z
        for step in range(_NEWTON_STEPS + 1):
            z, y[rows] = np.where(is_free, z, along * z[-1]), u[: rows.size]
            J, weights, last = self.linearised(B, z, y)
            if is_curved or not step:
                E = np.concatenate([J[rows], C])
            force = J[0] + times(E.T, u)
            is_done = step > 1 and not abs(change[:count]).max() > _CONVERGED * abs(z).max()
            if is_done or step == _NEWTON_STEPS:
                break
            if is_curved or not step:
                image, F = last.copy(), E[:, free]
                image[-1] = dot(last, along)
                for k, weight in enumerate(weights):
                    image[:-1] += weight * self.hessians.dot(k, along[:-1])
                image[-1], F[:, -1] = dot(image, along), times(E, along)
                gram = Gram(F[:0], u[:0], np.zeros(count - 1), image[free])
                solve = self.hessians.solver(weights, gram, F, np.zeros((u.size,) * 2), free[:-1])
            residual = np.concatenate([force[free], times(E, z) - limits])
            residual[count - 1] = dot(force, along)
            change = solve(residual)
            z[free] -= change[:count]
            u = u - change[count:]
            if step:  # a budget's multiplier is exactly zero if the ratio ignores scale
                u[abs(u) <= _ZERO * abs(u).max()] = 0.0
        forces = np.zeros(lines.count)
        forces[dense] = u[rows.size :]
        return z, y, forces, force, J
