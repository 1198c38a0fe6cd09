"""Solve the relaxation of one region, and turn the solver's duals into a bound that checks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components

from fracmodel.certify.duality import approach, starts
from fracmodel.certify.rlt import Slack
from fracmodel.conic.interface import ConeSolution, solve_cones
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import ConeProgram, Semidefinite, pack, unpack, unpacking
from fracmodel.model.context import Context
from fracmodel.model.rows import padded
from fracmodel.model.tolerances import NOISE

# A first-order solver gets about this many operations, at the cube of the order a step.
_FIRST_ORDER_WORK = 3e10
_FIRST_ORDER_STEPS = 300, 5000
# A row is slack at a point if it has this share of its terms to spare.
_SLACK = 1e-7
# A balanced number below this may be a zero, blurred by the solver and the margin.
_NEGLIGIBLE = 1e-6
# Shares of a ratio's terms by which it is lowered, in turn, until it is proved.
_RETREATS = np.append(0.0, np.logspace(math.log10(NOISE), 0, 27))


@dataclass(frozen=True)
class SolverAccuracy:
    """The solver's `tolerance`, and a `margin` of definiteness by which the duals survive it."""

    tolerance: float
    margin: float


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solver's word: the matrix, the multipliers, and the ratio that they should prove."""

    Z: Array
    y: Array
    ratio: float


def relax(
    form: ConeProgram, context: Context, accuracy: SolverAccuracy, capped: bool = False
) -> Relaxed | str:
    """Solve `form` over semidefinite matrices; see `solve_cones`."""
    masks = blocks(form)
    parts = [np.flatnonzero(pack(np.outer(mask, mask))) for mask in masks]
    entries, cones = np.concatenate(parts), (Semidefinite(1, part.size) for part in parts)
    whole = ConeProgram(
        sp.vstack([form.G[:, entries], sp.eye_array(entries.size)], format="csr"),
        (*form.cones, *cones),
        (form.top - accuracy.margin * pack(np.eye(masks.shape[1])))[entries],
        form.bottom[entries],
    )
    steps = int(np.clip(_FIRST_ORDER_WORK / (masks.sum(axis=1) ** 3).sum(), *_FIRST_ORDER_STEPS))
    solution = solve_cones(
        whole, context, accuracy.tolerance, capped=capped, first_order_steps=steps
    )
    if not isinstance(solution, ConeSolution):
        return solution
    Z = unpack(np.bincount(entries, solution.w, form.top.size))
    return Relaxed(_completed(Z, masks), solution.y[: -entries.size], solution.ratio)


def blocks(form: ConeProgram) -> Array:
    """A mask for each diagonal block of the matrix, outside which nothing reads an entry."""
    used = abs(form.G).sum(axis=0) + abs(form.top) + abs(form.bottom)
    count, labels = connected_components(unpack(used) > 0, directed=False)
    return np.asarray(labels == np.arange(count)[:, None])


def _completed(Z: Array, masks: Array) -> Array:
    """Z with products of its blocks' leading vectors between them, so that rank one is kept."""
    if len(masks) == 1:
        return Z
    leading = np.zeros(len(Z))
    for mask in masks:
        values, vectors = eigh(Z[np.ix_(mask, mask)])
        leading[mask] = vectors[:, -1] * math.sqrt(max(values[-1], 0.0))
    return np.where(masks.T @ masks, Z, np.outer(leading, leading))


def steepest(
    form: ConeProgram, top: Array, context: Context, accuracy: SolverAccuracy
) -> Relaxed | str:
    """Minimise `top` over matrices of trace at most one, which is feasible and bounded."""
    identity = pack(np.eye(math.isqrt(2 * top.size)))
    return relax(replace(form, top=top, bottom=identity), context, accuracy, capped=True)


def emptiness(form: ConeProgram, context: Context, accuracy: SolverAccuracy) -> Array | None:
    """Multipliers that prove the region empty, if there are any."""
    corner = np.eye(1, form.top.size, form.top.size - 1)[0]
    for margin in (1.0, 0.0):  # a wide margin needs an empty set to have no directions either
        found = steepest(form, -2 * corner, context, replace(accuracy, margin=margin))
        if isinstance(found, Relaxed):
            for y, _ in _trials(replace(form, top=-corner), replace(found, ratio=0.0), None):
                if Slack(form, y).proves(math.inf):
                    return y
    return None


def best_bound(form: ConeProgram, relaxed: Relaxed, z: Array | None) -> tuple[Array, float]:
    """Multipliers near the solver's, and the highest ratio that they prove, which may be -inf.

    `z` is a point that may be optimal in the region.
    """
    size = abs(form.top) @ abs(pack(relaxed.Z)) + abs(relaxed.ratio) + _NEGLIGIBLE
    best = relaxed.y, -math.inf
    for y, start in _trials(form, relaxed, z):
        ratios = start - size * _RETREATS
        if abs(start) <= _NEGLIGIBLE:  # zero has no relative gap, so it is tried exactly
            ratios = np.unique(np.append(ratios, 0.0))[::-1]
        slack = Slack(form, y)
        proved = next((float(r) for r in ratios[ratios > best[1]] if slack.proves(r)), None)
        best = best if proved is None else (form.enter(y), proved)
        if best[1] >= ratios[0]:
            break
    return best


def _trials(form: ConeProgram, relaxed: Relaxed, z: Array | None) -> Iterator[tuple[Array, float]]:
    """Multipliers, each with the most that it might prove, the most ambitious first."""
    order = len(relaxed.Z)
    if z is not None:
        # At the optimum of a tight relaxation the slack S has S z = 0. Meeting that equation
        # leaves only the square of the solver's error.
        point = pack(np.outer(z, z))
        ratio = float(form.top @ point / (form.bottom @ point))
        at_z = unpacking(order).T @ sp.kron(sp.eye_array(order), z[:, None], format="csr")
        yield from _vanishing(form, relaxed.y, ratio, at_z, _active(form, point), pinned=True)
    for y, _ in starts(form, relaxed.y):
        yield y, relaxed.ratio
    # A row of S with nothing on its diagonal must vanish altogether.
    ratio = 0.0 if abs(relaxed.ratio) <= _NEGLIGIBLE else relaxed.ratio
    S = unpack(form.top - ratio * form.bottom - form.G.T @ relaxed.y)
    if (empty := S.diagonal() <= _NEGLIGIBLE).any():
        entries = sp.eye_array(form.top.size, format="csc")[:, pack(empty | empty[:, None]) > 0]
        usable = np.ones(relaxed.y.size, bool)
        yield from _vanishing(form, relaxed.y, ratio, entries, usable, pinned=not ratio)


def _vanishing(
    form: ConeProgram, y: Array, ratio: float, parts: Matrix, usable: Array, pinned: bool
) -> Iterator[tuple[Array, float]]:
    """Nearby multipliers, zero unless `usable`, and ratios that make `parts.T @ pack(S)` zero."""
    equations = ConeProgram(form.G @ parts, form.cones, form.top @ parts, form.bottom @ parts)
    for start, movable in starts(form, y * usable):
        yield approach(equations, start, ratio, movable & usable, pinned=pinned)


def _active(form: ConeProgram, point: Array) -> Array:
    """Which rows belong to cones on whose boundary the point lies."""
    spare, terms = form.G @ point, abs(form.G) @ padded(point) + np.finfo(float).tiny
    active = np.ones(spare.size, bool)
    for cone, rows in form.blocks():
        part, sizes = (v[rows].reshape(cone.count, cone.size) for v in (spare, terms))
        active[rows] = np.repeat(cone.excess(part) >= -_SLACK * sizes.max(axis=1), cone.size)
    return active
