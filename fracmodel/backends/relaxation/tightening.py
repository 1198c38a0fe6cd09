"""Which products of constraints to add to a relaxation, and where to cut its region in two."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from fracmodel.core.matrices import Array
from fracmodel.numerics.conic_form import Rotated
from fracmodel.proof.products import Lifted, Region

# While all the products of lines have fewer non-zeros than this, one solve with them all is
# faster than several with those found violated.
_FEW_ENTRIES = 200_000
# A product is violated if it is below minus this share of the trace of Z.
_VIOLATED = 1e-7
# How many products of lines, for each coordinate, and how many sections, one round may add.
_PAIRS_A_COORDINATE = 20
_SECTIONS = 12
# A line is cut across, in place of the widest direction, if it has this share of that variance.
# The cut also keeps this share of a standard deviation from the line.
_WIDE_ENOUGH = 0.02


def whole(lifted: Lifted) -> Region:
    """The region without cuts, and the products to begin with."""
    lines = lifted.lines
    first, second = np.triu_indices(len(lines), 1)
    chosen = first > 0
    if np.count_nonzero(lines) ** 2 > 2 * _FEW_ENTRIES:  # opposite bounds alone keep Z bounded
        lengths = np.linalg.norm(lines[:, :-1], axis=1)
        facing = lines[:, :-1] @ lines[:, :-1].T <= (_VIOLATED - 1) * np.outer(lengths, lengths)
        chosen &= facing[first, second]
    pairs = np.column_stack([first, second])[chosen]
    return Region(np.zeros((0, lifted.order)), pairs, np.zeros((0, 2), int))


def tightened(lifted: Lifted, region: Region, Z: Array) -> Region | None:
    """The region with the products that Z violates most, or None if it violates none."""
    lines = lifted.lines_of(region)
    images = lines @ Z / np.trace(Z)
    shortfall = np.triu(-images @ lines.T, 1)
    excess = np.zeros((len(lines), len(lifted.bodies)))
    for place, body in enumerate(lifted.bodies):
        excess[:, place] = Rotated(len(lines), len(body)).excess(images @ body.T)
    pairs = _worst(shortfall, region.pairs, _PAIRS_A_COORDINATE * lifted.order)
    sections = _worst(excess, region.sections, _SECTIONS)
    if len(pairs) == len(region.pairs) and len(sections) == len(region.sections):
        return None
    return replace(region, pairs=pairs, sections=sections)


def halves(lifted: Lifted, region: Region, Z: Array) -> list[Region]:
    """The region cut through the mean of Z, across a direction in which Z is not of rank one."""
    mean = Z[-1, :-1] / Z[-1, -1]
    spread = Z[:-1, :-1] / Z[-1, -1] - np.outer(mean, mean)
    variances, axes = eigh(spread)
    cut = np.append(axes[:, -1], -axes[:, -1] @ mean)
    # Parallel to a line, the cut and that line make a product that confines Z on both sides.
    walls = lifted.lines[lifted.lines[:, :-1].any(axis=1)]
    walls = walls / np.linalg.norm(walls[:, :-1], axis=1, keepdims=True)
    widths = np.einsum("ki,ij,kj->k", walls[:, :-1], spread, walls[:, :-1])
    if widths.max(initial=0.0) > _WIDE_ENOUGH * abs(variances[-1]):
        cut = walls[widths.argmax()].copy()
        cut[-1] -= max(cut @ np.append(mean, 1.0), _WIDE_ENOUGH * np.sqrt(widths.max()))
    lines = lifted.lines_of(region)
    new = np.column_stack([np.arange(1, len(lines)), np.full(len(lines) - 1, len(lines))])
    sections = [(len(lines), body) for body in range(min(len(lifted.bodies), _SECTIONS))]
    pairs = np.vstack([region.pairs, new])
    kept = np.vstack([region.sections, np.array(sections, int).reshape(-1, 2)])
    return [Region(np.vstack([region.cuts, side * cut]), pairs, kept) for side in (1, -1)]


def _worst(violations: Array, present: Array, most: int) -> Array:
    """`present`, and the places of the largest other violations. Row 0, of t, adds nothing."""
    violations[0] = violations[tuple(present.T)] = 0.0
    places = np.argwhere(violations > _VIOLATED)
    return np.vstack([present, places[np.argsort(-violations[tuple(places.T)])[:most]]])
