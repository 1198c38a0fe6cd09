"""Solve the relaxation of one region, and turn the solver's duals into a bound that checks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.backends.conic import ConeSolution, solve_cones
from fracmodel.core.context import Context
from fracmodel.core.matrices import Array
from fracmodel.numerics.conic_form import ConeProgram, Semidefinite, pack, unpack, unpacking
from fracmodel.numerics.rows import NOISE
from fracmodel.proof.duality import repair
from fracmodel.proof.products import Slack

# A first-order solver gets about this many operations, at the cube of the order a step.
_FIRST_ORDER_WORK = 3e10
_FIRST_ORDER_STEPS = 300, 20_000
# A row is slack at a point if it has this share of its terms to spare.
_SLACK = 1e-7
# Multipliers below this share of the largest may stand for zeros.
_NEGLIGIBLE = 1e-6
# Shares of a ratio's terms by which it is lowered, in turn, until it is proved.
_RETREATS = np.append(0.0, np.logspace(math.log10(NOISE), 0, 27))


@dataclass(frozen=True)
class Effort:
    """The solver's `accuracy`, and the `margin` by which the duals are made definite to survive it."""

    accuracy: float
    margin: float


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solver's word: the matrix, the multipliers, and the ratio that they should prove."""

    Z: Array
    y: Array
    ratio: float


def relax(
    form: ConeProgram, context: Context, effort: Effort, capped: bool = False
) -> Relaxed | str:
    """Solve `form` over semidefinite matrices; see `solve_cones`."""
    size = form.top.size
    order = math.isqrt(2 * size)
    whole = ConeProgram(
        sp.vstack([form.G, sp.eye_array(size)], format="csr"),
        (*form.cones, Semidefinite(1, size)),
        form.top - effort.margin * pack(np.eye(order)),
        form.bottom,
    )
    steps = int(np.clip(_FIRST_ORDER_WORK / order**3, *_FIRST_ORDER_STEPS))
    solution = solve_cones(whole, context, effort.accuracy, capped=capped, first_order_steps=steps)
    if not isinstance(solution, ConeSolution):
        return solution
    return Relaxed(unpack(solution.w), solution.y[:-size], solution.ratio)


def steepest(form: ConeProgram, top: Array, context: Context, effort: Effort) -> Relaxed | str:
    """Minimise `top` over matrices of trace at most one, which is feasible and bounded."""
    identity = pack(np.eye(math.isqrt(2 * top.size)))
    return relax(replace(form, top=top, bottom=identity), context, effort, capped=True)


def emptiness(form: ConeProgram, context: Context, effort: Effort) -> Array | None:
    """Multipliers that prove the region empty, if there are any."""
    corner = np.eye(1, form.top.size, form.top.size - 1)[0]
    for margin in (1.0, 0.0):  # a wide margin needs an empty set to have no directions either
        found = steepest(form, -2 * corner, context, replace(effort, margin=margin))
        if isinstance(found, Relaxed):
            for y in _variants(form, found.y):
                if Slack(form, y).proves(math.inf):
                    return y
    return None


def best_bound(form: ConeProgram, relaxed: Relaxed, z: Array | None) -> tuple[float, Array]:
    """The highest ratio that multipliers near the solver's prove, and those multipliers.

    `z` is a point that may be optimal in the region. The ratio is -inf if nothing checks.
    """
    terms = pack(relaxed.Z)
    size = abs(form.top) @ abs(terms) + abs(relaxed.ratio) or 1.0
    trials = [(relaxed.ratio, y) for y in _variants(form, relaxed.y)]
    if z is not None:
        trials = [*_complementary(form, relaxed.y, z), *trials]
    best = -math.inf, relaxed.y
    for start, y in trials:
        slack = Slack(form, y)
        ratios = start - size * _RETREATS
        if abs(start) <= _NEGLIGIBLE * size:  # zero has no relative gap, so it is tried exactly
            ratios = (
                np.append(0.0, ratios[ratios < 0])
                if start <= 0
                else np.sort(np.append(ratios, 0.0))[::-1]
            )
        proved = next((float(r) for r in ratios[ratios > best[0]] if slack.proves(r)), None)
        best = best if proved is None else (proved, form.enter(y))
    return best


def _variants(form: ConeProgram, y: Array) -> Iterator[Array]:
    """y, and y with exact zeros, which a variable that the objective lacks may need."""
    yield y
    cleaned, least = y.copy(), _NEGLIGIBLE * max(abs(y).max(), 1.0)
    for _, part in form.split(cleaned):
        part[abs(part).max(axis=1) <= least] = 0.0
    yield cleaned


def _complementary(form: ConeProgram, y: Array, z: Array) -> Iterator[tuple[float, Array]]:
    """The ratio at z, with multipliers near y whose slack matrix S has S z = 0.

    That holds at an optimum of a tight relaxation, and leaves the solver's error only second-order.
    """
    point = pack(np.outer(z, z))
    ratio = float(form.top @ point / (form.bottom @ point))
    spare, terms = form.G @ point, abs(form.G) @ abs(point) + NOISE * abs(point).max()
    active = np.ones(y.size, bool)
    for cone, rows in form.blocks():
        room = -cone.excess(spare[rows].reshape(cone.count, cone.size)) / terms[rows].reshape(
            cone.count, -1
        ).max(axis=1)
        active[rows] = np.repeat(room <= _SLACK, cone.size)
    applied = unpacking(z.size).T @ sp.kron(sp.eye_array(z.size), z[:, None], format="csr")
    G = sp.diags_array(active * 1.0) @ form.G @ applied
    equations = ConeProgram(G, form.cones, form.top @ applied, form.bottom @ applied)
    for start in _variants(form, y * active):
        yield ratio, repair(equations, start, ratio, pinned=True)[0] * active
