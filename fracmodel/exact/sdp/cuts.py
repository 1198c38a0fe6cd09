"""Which products of constraints to add to a relaxation, and where to cut its region in two."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import Rotated
from fracmodel.presolve.program.lifted import LiftedProgram, Region

# While all the products of linear rows have fewer non-zeros than this, one solve with them all is
# faster than several with those found violated.
_FEW_ENTRIES = 200_000
# A product is violated if it is below minus this share of the trace of Z.
_VIOLATED = 1e-7
# How many products of linear rows, for each coordinate, and how many sections, one round may add.
_PAIRS_A_COORDINATE = 20
_SECTIONS = 12
# A row is cut across, in place of the widest direction, if it has this share of that variance.
# The cut also keeps this share of a standard deviation from the row's plane.
_WIDE_ENOUGH = 0.02


def whole(lifted: LiftedProgram) -> Region:
    """The region without cuts, and the products to begin with."""
    linear_rows = lifted.linear_rows
    first, second = np.triu_indices(len(linear_rows), 1)
    chosen = first > 0
    if (
        np.count_nonzero(linear_rows) ** 2 > 2 * _FEW_ENTRIES
    ):  # opposite bounds alone keep Z bounded
        lengths = np.linalg.norm(linear_rows[:, :-1], axis=1)
        facing = linear_rows[:, :-1] @ linear_rows[:, :-1].T <= (_VIOLATED - 1) * np.outer(
            lengths, lengths
        )
        chosen &= facing[first, second]
    rlt_cuts = np.column_stack([first, second])[chosen]
    return Region(np.zeros((0, lifted.order)), rlt_cuts, np.zeros((0, 2), int))


def separate_cuts(lifted: LiftedProgram, region: Region, Z: Array) -> Region | None:
    """The region with the products that Z violates most, or None if it violates none."""
    linear_rows = lifted.linear_rows_in(region)
    images = linear_rows @ Z / np.trace(Z)
    shortfall = np.triu(-images @ linear_rows.T, 1)
    excess = np.zeros((len(linear_rows), len(lifted.soc_rows)))
    for place, cone in enumerate(lifted.soc_rows):
        excess[:, place] = Rotated(len(linear_rows), len(cone)).excess(images @ cone.T)
    rlt_cuts = _worst(shortfall, region.rlt_cuts, _PAIRS_A_COORDINATE * lifted.order)
    soc_cuts = _worst(excess, region.soc_cuts, _SECTIONS)
    if len(rlt_cuts) == len(region.rlt_cuts) and len(soc_cuts) == len(region.soc_cuts):
        return None
    return replace(region, rlt_cuts=rlt_cuts, soc_cuts=soc_cuts)


def branch(lifted: LiftedProgram, region: Region, Z: Array) -> list[Region]:
    """The region cut through the mean of Z, across a direction in which Z is not of rank one."""
    mean = Z[-1, :-1] / Z[-1, -1]
    spread = Z[:-1, :-1] / Z[-1, -1] - np.outer(mean, mean)
    variances, axes = eigh(spread)
    cut = np.append(axes[:, -1], -axes[:, -1] @ mean)
    # Parallel to a row, the cut and that row make a product that confines Z on both sides.
    walls = lifted.linear_rows[lifted.linear_rows[:, :-1].any(axis=1)]
    walls = walls / np.linalg.norm(walls[:, :-1], axis=1, keepdims=True)
    widths = np.einsum("ki,ij,kj->k", walls[:, :-1], spread, walls[:, :-1])
    if widths.max(initial=0.0) > _WIDE_ENOUGH * abs(variances[-1]):
        cut = walls[widths.argmax()].copy()
        cut[-1] -= max(cut @ np.append(mean, 1.0), _WIDE_ENOUGH * np.sqrt(widths.max()))
    linear_rows = lifted.linear_rows_in(region)
    new = np.column_stack(
        [np.arange(1, len(linear_rows)), np.full(len(linear_rows) - 1, len(linear_rows))]
    )
    soc_cuts = [(len(linear_rows), cone) for cone in range(min(len(lifted.soc_rows), _SECTIONS))]
    rlt_cuts = np.vstack([region.rlt_cuts, new])
    kept = np.vstack([region.soc_cuts, np.array(soc_cuts, int).reshape(-1, 2)])
    return [Region(np.vstack([region.branches, side * cut]), rlt_cuts, kept) for side in (1, -1)]


def _worst(violations: Array, present: Array, most: int) -> Array:
    """`present`, and the places of the largest other violations. Row 0, of t, adds nothing."""
    violations[0] = violations[tuple(present.T)] = 0.0
    places = np.argwhere(violations > _VIOLATED)
    return np.vstack([present, places[np.argsort(-violations[tuple(places.T)])[:most]]])
