"""Bounds on a cone program from its dual multipliers.

If y lies in the dual cones and G'y = top - level * bottom, then `top @ w >= level * bottom @ w`
wherever G w lies in the cones. A solver meets that equation to eight digits or so, which proves
nothing on an unbounded set. `repair` moves y until each entry of it holds to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracmodel.core.rows import NOISE
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import ConeProgram
from fracmodel.linalg.least_change import least_change

# Times a balanced ratio lower than this, rounding in the denominator could hide a pole.
_LOWEST_RATIO = -1e8
# An equation whose terms should all be zero holds once they are this far below those of the rest.
_VANISHED = 1e-10
# The most corrections, and how many in a row may fail to halve the error.
_REPAIRS, _PATIENCE = 25, 4
# A multiplier on the boundary of its cone may move as freely as one this share of the residual.
_LOOSENESS = 1e-2
# Multipliers below this share of the largest may stand for zeros.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class ConeProof:
    """Multipliers y for `form`, whose ratio times `unit` is the level.

    `readout @ y` are the multipliers of the program's rows. With `empty`, the claim is instead
    that the last coordinate, which is 1 at every finite point, is not positive.
    """

    form: ConeProgram
    y: Array
    ratio: float
    unit: float
    readout: Matrix
    empty: bool = False

    @property
    def level(self) -> float:
        if self.empty:
            return math.inf
        return 0.0 if 0 < self.ratio < NOISE else self.ratio * self.unit  # rounding shows no sign

    def multipliers(self) -> Array:
        return np.asarray(self.readout @ self.y)

    def holds(self) -> bool:
        return _residual(self.form, self.form.enter(self.y), self.ratio)[1]


def repair(
    form: ConeProgram, y: Array, ratio: float, *, pinned: bool = False
) -> tuple[Array, float] | None:
    """Nearby multipliers and ratio that meet the dual equation to rounding, if any are found."""
    for start, movable in starts(form, y):
        moved, reached = approach(form, start, ratio, movable, pinned=pinned)
        if reached > _LOWEST_RATIO and _residual(form, moved, reached)[1]:
            return moved, reached
    return None


def starts(form: ConeProgram, y: Array) -> Iterator[tuple[Array, Array]]:
    """Multipliers to start from, and which may move: y, and then y with its specks held at zero.

    A variable on which nothing depends needs exact zeros, which no solver returns.
    """
    yield y, np.ones(y.size, bool)
    kept, least = np.ones(y.size, bool), _NEGLIGIBLE * max(abs(y).max(), abs(form.top).max())
    for (_, part), (_, mask) in zip(form.split(y), form.split(kept), strict=True):
        mask[abs(part).max(axis=1) <= least] = False
    yield y * kept, kept
    # Along the curved side of a cone, a speck is as large as the root of the solver's error.
    if ((firm := abs(y) > least / math.sqrt(_NEGLIGIBLE)) != kept).any():
        yield y * firm, firm


def approach(
    form: ConeProgram, y: Array, ratio: float, movable: Array, *, pinned: bool
) -> tuple[Array, float]:
    """Move multipliers towards the dual equation, and the ratio too unless it is `pinned`.

    Each step is a least-squares correction, weighted so that they move along their cones.
    """
    G = sp.vstack([sp.diags_array(movable * 1.0) @ form.G, form.bottom[None]], format="csr")
    y, errors = form.enter(y), [math.inf] * _PATIENCE
    for _ in range(_REPAIRS):
        residual, exact = _residual(form, y, ratio)
        errors.append(size := abs(residual).max())
        if exact or not size < errors[-1 - _PATIENCE] / 2:
            break
        freedoms = [cone.freedom(part) for cone, part in form.split(y)]
        give = 0.0 if pinned else max(abs(ratio), size)
        W = sp.block_diag([*freedoms, [[give]]], format="csr")
        step = least_change(
            G, W + sp.diags_array(np.append(_LOOSENESS * size * movable, 0)), residual
        )
        y, ratio = form.enter(y + step[:-1] * movable), ratio + float(step[-1])
    return y, ratio


def _residual(form: ConeProgram, y: Array, ratio: float) -> tuple[Array, bool]:
    """The error in the dual equation, and whether each entry is rounding in its own terms."""
    residual = form.top - ratio * form.bottom - form.G.T @ y
    terms = abs(form.top) + abs(ratio * form.bottom) + abs(form.G).T @ abs(y)
    allowed = NOISE * np.maximum(terms, _VANISHED * abs(form.top).max())
    return residual, bool(np.isfinite(terms).all() and (abs(residual) <= allowed).all())
