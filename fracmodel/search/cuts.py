"""Choose tangents and the cuts of cones: from a linear program's point, or by a conic solver."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from fracmodel.certify.outer_approximation import OuterApproximation, Slots
from fracmodel.conic.interface import solve_cones
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import (
    Cone,
    ConeProgram,
    Lorentz,
    Nonnegative,
    Rotated,
    Semidefinite,
    Zero,
    pack,
    unpack,
)
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.functions import Power
from fracmodel.search.simplex import Simplex

# Cuts approximate a Lorentz cone up to this size in a few rounds.
_SMALL_CONE = 7
_ACCURACY, _FIRST_ORDER_STEPS = 1e-10, 2500
# A conic solution whose t is below this share of its other entries is a direction.
_INFINITE = 1e-9


def first_points(outer: OuterApproximation, box: Box, sizes: Array, v: Array | None) -> Array:
    """Tangents across each interval, and a cut of each cone, with one of each at v if given."""
    points = np.full(outer.point_count, np.nan)
    nearest = np.clip(0.0, box.lower, box.upper)
    lower = np.where(np.isfinite(box.lower), box.lower, nearest - sizes)
    upper = np.where(np.isfinite(box.upper), box.upper, nearest + sizes)
    for block, slots in outer.blocks:
        if slots.cuts:
            shares = np.arange(1, slots.cuts + 1) / (slots.cuts + 1)
            spread = (block.cut_points(lower + share * (upper - lower))[0] for share in shares)
            points[slots.points] = np.concatenate(list(spread))
    return points if v is None else with_cuts(outer, points, v, None)[0]


def with_cuts(
    outer: OuterApproximation, points: Array, v: Array, y: Array | None, turn: int = 0
) -> tuple[Array, float]:
    """The points with cuts at v in place of the idlest ones, and what the violations are worth.

    Without multipliers y, every node and cone gets a cut, in its first slot.
    """
    points, worth = points.copy(), 0.0
    for block, slots in outer.blocks:
        if slots.cuts:
            at, excess = block.cut_points(v)
            worth += _replace(points, slots, at[:, None], excess, y, turn, ends=2)
    for cone, G, h, slots in outer.cones:
        s = (G @ v + h).reshape(cone.count, cone.size)
        cuts = _separating(cone, s)
        worth += _replace(points, slots, cuts, -(cuts * s).sum(axis=1), y, turn)
    return points, worth


def _replace(
    points: Array,
    slots: Slots,
    new: Array,
    excess: Array,
    y: Array | None,
    turn: int,
    ends: int = 0,
) -> float:
    held = points[slots.points].reshape(slots.cuts, *new.shape)
    if y is None:
        held[0] = new
        return 0.0
    if not (chosen := np.flatnonzero(excess > 0)).size:
        return 0.0
    rows = abs(y[slots.rows.start - ends * len(new) : slots.rows.stop]).reshape(-1, len(new))
    order = np.roll(np.arange(slots.cuts), -turn)  # so that idle slots are taken in turn
    held[order[rows[ends:][order][:, chosen].argmin(axis=0)], chosen] = new[chosen]
    return float(np.nan_to_num(excess[chosen] @ rows.sum(axis=0)[chosen], posinf=1e300))


def _separating(cone: Cone, s: Array) -> Array:
    """For each s, a y in the dual cone with y's < 0 if s is outside the cone. NaN if unknown."""
    if isinstance(cone, Rotated):
        rest, q = s[:, 2:] / s[:, 1:2], np.ones(len(s))
        return np.column_stack([q, (rest**2).sum(axis=1) / 2, -rest])
    if isinstance(cone, Lorentz):
        lengths = np.linalg.norm(s[:, 1:], axis=1, keepdims=True)
        return np.column_stack([np.ones(len(s)), -s[:, 1:] / np.where(lengths > 0, lengths, 1.0)])
    if isinstance(cone, Semidefinite) and np.isfinite(s).all():
        vector = eigh(unpack(s[0]), subset_by_index=(0, 0))[1]
        return pack(vector @ vector.T)[None]
    return np.full(s.shape, np.nan)


def needs_a_conic_solver(outer: OuterApproximation) -> bool:
    """Whether there is a cone that cuts alone would approach too slowly."""
    cones = (cone for cone, *_ in outer.cones)
    return any(not isinstance(cone, Lorentz) or cone.size > _SMALL_CONE for cone in cones)


def conic_cuts(
    simplex: Simplex, points: Array, top: Array, bottom: Array | None, context: Context
) -> tuple[Array, Array | None]:
    """Solve the loaded box with its cones and squares as they are, and return cuts and its point.

    The least `top @ v`, or `top @ v / bottom @ v`, comes from one homogeneous program (Charnes and
    Cooper, 1962). The cuts are its dual vectors, which give the linear program the same value.
    """
    outer, free = simplex.outer, np.flatnonzero(simplex.units)
    place = sp.csr_array(sp.diags_array(simplex.units))[:, free]
    lift = sp.block_array([[place, simplex.origin[:, None]], [None, np.ones((1, 1))]], format="csr")
    rows = sp.hstack([simplex.matrix()[:, free], -simplex.floors[:, None]], format="csr")
    rows.eliminate_zeros()
    is_kept = np.diff(rows.indptr) > 0
    for *_, slots in outer.cones:
        is_kept[slots.rows] = False
    parts = [rows[is_kept & outer.equality], rows[is_kept & ~outer.equality]]
    for side, ends in ((1.0, simplex.lower[free]), (-1.0, simplex.upper[free])):
        finite = np.flatnonzero(np.isfinite(ends))
        bounds = sp.hstack([sp.eye_array(free.size, format="csr")[finite], -ends[finite, None]])
        parts.append(sp.diags_array(side / np.maximum(abs(ends[finite]), 1.0)) @ bounds)
    parts.append(sp.eye_array(1, free.size + 1, k=free.size))
    cones: list[Cone] = [Zero(parts[0].shape[0]), Nonnegative(sum(G.shape[0] for G in parts[1:]))]
    start, factors = sum(G.shape[0] for G in parts), []
    for cone, G in [(cone, sp.hstack([G, h[:, None]])) for cone, G, h, _ in outer.cones] + _squares(
        outer
    ):
        G = sp.csr_array(G @ lift)
        factors.append(
            _balancing(cone, abs(G).max(axis=1).toarray().reshape(cone.count, cone.size))
        )
        parts.append(sp.diags_array(factors[-1]) @ G)
        cones.append(cone)
    above = np.append(top, 0.0) @ lift
    below = (
        np.eye(1, top.size + 1, top.size)[0] if bottom is None else np.append(bottom, 0.0)
    ) @ lift
    G, size = sp.vstack(parts, format="csr"), abs(above).max() or 1.0
    form = ConeProgram(G, tuple(cones), above / size, below / (abs(below).max() or 1.0))
    simplex.work += (
        5 + G.nnz / 300 + sum(c.size**1.5 / 30 for c in cones if type(c) is Semidefinite)
    )
    found = solve_cones(form, context, _ACCURACY, first_order_steps=_FIRST_ORDER_STEPS)
    if isinstance(found, str):  # the largest t is zero if the box is empty, and its duals show it
        t = np.eye(1, free.size + 1, free.size)[0]
        form = ConeProgram(G, tuple(cones), -t, t)
        found = solve_cones(
            form, context, _ACCURACY, capped=True, first_order_steps=_FIRST_ORDER_STEPS
        )
    if isinstance(found, str):
        return points, None
    v = None
    if found.w[-1] > _INFINITE * abs(found.w).max():
        v = (lift @ found.w)[:-1] / found.w[-1]
        points = with_cuts(outer, points, v, None)[0]
    points = points.copy()
    for (cone, _, _, slots), factor in zip(outer.cones, factors, strict=False):
        y = (factor * found.y[start : start + factor.size]).reshape(cone.count, cone.size)
        points[slots.points].reshape(slots.cuts, *y.shape)[1] = y / abs(y).max(axis=1)[:, None]
        start += factor.size
    return points, v


def _squares(outer: OuterApproximation) -> list[tuple[Cone, sp.sparray]]:
    """The rotated cones (w, 1/2, a) of the nodes w = a**2, over (v, 1)."""
    width, found = outer.graph.width, list[tuple[Cone, sp.sparray]]()
    for block, _ in outer.blocks:
        if isinstance(block, Power) and block.parameter == 2:
            count = block.output.size
            columns = np.column_stack([block.output, np.full(count, width), block.inputs]).ravel()
            entries = np.tile([1.0, 0.5, 1.0], count), columns, np.arange(3 * count + 1)
            found.append((Rotated(count, 3), sp.csr_array(entries, (3 * count, width + 1))))
    return found


def _balancing(cone: Cone, sizes: Array) -> Array:
    """A factor for each row of some cones that keeps them, and brings their entries near one."""
    factors = np.ones(sizes.shape)
    if isinstance(cone, Rotated):  # a s and b / s bound the same squares as a and b
        sides = np.where(sizes[:, :2].all(axis=1, keepdims=True), sizes[:, :2], 1.0)
        factors[:, :2] = np.sqrt(sides[:, ::-1] / sides)
    elif isinstance(cone, Semidefinite):  # DSD is semidefinite with S
        roots = np.sqrt(unpack(sizes[0]).diagonal())
        roots = 1 / np.where(roots > 0, roots, 1.0)
        factors[0] = np.outer(roots, roots)[np.triu_indices(roots.size)]
    most = (sizes * factors).max(axis=1, keepdims=True)
    return np.asarray((factors / np.where(most > 0, most, 1.0)).ravel())
