"""Mehrotra's predictor-corrector method for a `KinkedQP`, which finds nearly the optimal face.

Each kink k has a variable u >= max(k, 0). Those are eliminated from every Newton step, so a kink
costs as much as a wall, and the rows that add kinks up form a small border.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fracmodel.linalg.arrays import EPS, Array, dot, times
from fracmodel.linalg.kinked_qp import KinkedIterate, KinkedQP
from fracmodel.linalg.saddle import RIDGE

_STEPS = 60
# The face is first guessed at this relative gap, and again each time it shrinks by the second.
_FIRST_GUESS, _NEXT_GUESS = 1e-3, 1e-2
_TO_BOUNDARY = 0.995
# The start is drawn this much more to the kinks than to the walls, as a limit on their sum is often
# tight. Its gap is the second number times the objective.
_NEAR_KINKS, _FIRST_GAP = 1000.0, 3.0
# Multipliers this large are on their way to a proof that there is no solution.
_DIVERGED = 1e12


def face_of(qp: KinkedQP, z: Array, y: Array, slacks: Array, duals: Array) -> KinkedIterate:
    """The face that an inner point suggests.

    The `slacks` and `duals` are those of the walls, of u >= k, of u >= 0, and of the inequalities.
    """
    count, kinks = qp.lines.count, qp.W.shape[1]
    most = np.maximum(duals[qp.walls : count] + duals[count : count + kinks], RIDGE)
    is_tight = duals / max(duals.max(), RIDGE) > slacks / slacks.max()
    side = is_tight[:count] - 1.0
    # A kink's multiplier stays between zero and its weight, and is inside only at the kink.
    value = (slacks[count : count + kinks] - slacks[qp.walls : count]) / slacks.max()
    share = duals[qp.walls : count] / most
    side[qp.walls :] = np.sign(value) * (abs(value) > np.where(value > 0, 1 - share, share))
    active = np.ones(y.size, bool)
    active[1 : len(qp.W)] = is_tight[count + kinks :]
    return KinkedIterate(z, y, duals[:count], active, side)


def guesses(qp: KinkedQP, stop: Callable[[], bool]) -> Iterator[KinkedIterate]:
    """Ever better faces, until the method fails or is stopped."""
    lines, W, limited = qp.lines, qp.W, len(qp.W)
    count, size = lines.count, lines.width
    above, floor = slice(qp.walls, count), slice(count, count + W.shape[1])
    border, inner = slice(floor.stop, None), slice(1, limited)
    z, u, s, duals = _start(qp)
    y, wanted = np.eye(1, len(qp.B))[0], _FIRST_GUESS
    for _ in range(_STEPS):
        y[inner] = duals[border]
        J, weights, last = qp.linearised(qp.B, z, y)
        rows = times(J, z)
        rows[:limited] += W.dot(u)
        rows -= qp.limits
        primal = np.concatenate([lines.times(z), -u, rows[inner]]) + s
        primal[above] -= u
        gap, scale = dot(s, duals), dot(abs(J[0]), abs(z)) + dot(W[0], u)
        if stop() or not (duals.max() < _DIVERGED and gap > 0) or wanted < EPS:
            return
        if gap <= wanted * scale and abs(primal).max() <= wanted * abs(z).max():
            wanted *= _NEXT_GUESS
            yield face_of(qp, z, y.copy(), s, duals)
        d = duals / s
        spread = 1 / (d[above] + d[floor])
        slope = d[above] * spread
        dual, loose = times(J.T, y), y[:limited].dot(W)
        E, S = J[1:].copy(), np.zeros((len(J) - 1,) * 2)
        E[: limited - 1] += lines.combined(W[1:] * slope, qp.walls)
        S[: limited - 1, : limited - 1] = (W[1:] * spread).dot(W[1:].T) + np.diag(1 / d[border])
        stiffness = d[:count].copy()
        stiffness[above] = slope * d[floor]
        gram = lines.gram(stiffness)
        solve = qp.hessians.solver(weights, gram._replace(last=gram.last + last), E, S, None)
        centring = -s * duals
        for is_predictor in (True, False):
            # The multipliers after a step are `pull`, plus d times the change in each row.
            pull = duals + (centring + duals * primal) / s
            surplus = pull[above] + pull[floor] - loose
            pull[above] -= slope * surplus
            off = -rows[1:]
            off[: limited - 1] = -primal[border] - centring[border] / duals[border]
            off[: limited - 1] -= W[1:].dot(spread * surplus)
            step = solve(np.concatenate([-dual - lines.combined(pull[:count]), off]))
            dz, dy = step[:size], step[size:]
            moved = lines.times(dz)
            du = slope * moved[above] + spread * (surplus - dy[: limited - 1].dot(W[1:]))
            moved[above] -= du
            ds = -primal - np.concatenate([moved, -du, times(J[inner], dz) + W[1:].dot(du)])
            change = centring / s - d * ds
            change[border] = dy[: limited - 1]
            length = _TO_BOUNDARY / max(-(ds / s).min(), -(change / duals).min(), _TO_BOUNDARY)
            if is_predictor:
                left = dot(s + length * ds, duals + length * change) / gap
                centring = centring - ds * change + left**3 * gap / s.size
        z, u, s, duals = z + length * dz, u + length * du, s + length * ds, duals + length * change
        y[limited:] += length * dy[limited - 1 :]


def _start(qp: KinkedQP) -> tuple[Array, Array, Array, Array]:
    """A z that keeps the objective and the lines small, and positive u, slacks and duals."""
    lines, limited = qp.lines, len(qp.W)
    rows = np.flatnonzero((qp.limits != 0) | (np.arange(len(qp.B)) >= limited))
    B = qp.B.copy()
    B[:limited] += lines.combined(qp.W / 2, qp.walls)
    gram, weights = (
        lines.gram(np.where(np.arange(lines.count) < qp.walls, 1.0, _NEAR_KINKS)),
        [float(row == 0) for row in qp.curved],
    )
    last, ellipsoids = gram.last + qp.tail, []
    for k, (row, depth) in enumerate(zip(qp.curved, qp.depths, strict=True)):
        if row and depth > 0:  # a small ellipsoid draws z to its centre
            weights[k] = 1 / depth
            last = last + weights[k] * np.append(B[row, :-1] / 2, B[row, -1] + depth)
            ellipsoids.append((row - limited, depth))
    gram = gram._replace(last=last)
    solve = qp.hessians.solver(weights, gram, B[rows], np.zeros((rows.size,) * 2), None)
    z = solve(np.append(np.zeros(lines.width), qp.limits[rows]))[: lines.width]
    margin = max(abs(lines.times(z)).mean(), RIDGE)
    z[-1] = max(z[-1], margin)
    values = lines.times(z)
    u = np.maximum(values[qp.walls :], 0.0)
    J = qp.linearised(qp.B, z, np.zeros(len(B)))[0]
    border = times(J[1:limited], z) + qp.W[1:].dot(u + margin) - qp.limits[1:limited]
    slacks = np.concatenate([np.maximum(-values, 0.0), u, abs(border)])
    slacks += margin
    size = dot(abs(J[0]), abs(z)) + dot(qp.W[0], u + margin)
    duals = np.full(slacks.size, _FIRST_GAP * size / slacks.sum())
    for at, depth in ellipsoids:
        shrinkage = min((abs(border[at]) + depth * z[-1]) / slacks[at], 1.0)
        slacks[at], duals[at] = slacks[at] * shrinkage, duals[at] / shrinkage
    return z, u + margin, slacks, duals
