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

from fracmodel.certify.points import is_feasible
from fracmodel.certify.proof import Bound, Proof, Witness, needs_a_sign
from fracmodel.certify.rays import DISTANCES, along_segment
from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.cones import ConeProgram
from fracmodel.linalg.least_change import least_change
from fracmodel.model.conic import CONCAVE
from fracmodel.model.context import Context
from fracmodel.model.program import Program
from fracmodel.model.rows import padded
from fracmodel.model.tolerances import FEASIBLE, LOWEST_RATIO, NOISE, SLACK
from fracmodel.presolve.program.charnes_cooper import ConeModel, cone_models

# The most corrections, and how many in a row may fail to halve the error.
_REPAIRS, _PATIENCE = 25, 4
# A multiplier on the boundary of its cone may move as freely as one this share of the residual.
_LOOSENESS = 1e-2
# Multipliers below this share of the largest may stand for zeros.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Case:
    """Multipliers y that prove `ratio` for one of the `cone_models`, after these `rescalings`."""

    rescalings: tuple[Array, ...]
    y: Array
    ratio: float


@dataclass(frozen=True, eq=False)
class ConeProof(Proof):
    """One case for each of the `cone_models`. The multipliers reported are those of the lowest.

    With `empty` there is one case, which claims that t, 1 at every finite point, is not positive.
    """

    cases: tuple[Case, ...]
    empty: bool = False

    def check(self, program: Program, context: Context) -> Bound | None:
        shape, _, models = cone_models(program, context)
        if len(self.cases) != (1 if self.empty else len(models)):
            return None
        bounds = []
        for case, base in zip(self.cases, models, strict=False):
            model = _replayed(base, case.rescalings, context)
            form, ratio = (model.largest_t(), 0.0) if self.empty else (model.form, case.ratio)
            if case.y.size != form.G.shape[0]:
                return None
            if not _residual(form, y := form.enter(case.y), ratio)[1]:
                return None
            if self.empty and SLACK * NOISE * (abs(form.G).T @ abs(y))[-1] >= 1:
                return None  # the contradiction 1 <= 0 is within the rounding of the constants
            level = 0.0 if 0 < ratio < NOISE else ratio * model.unit  # rounding shows no sign
            cost = math.inf if self.empty else shape.levels.cost(level)
            multipliers = model.readout @ model.multipliers(case.y)
            bounds.append(Bound(cost, multipliers, conditional=needs_a_sign(program, cost)))
        return min(bounds, key=lambda bound: bound.cost)


@dataclass(frozen=True, eq=False)
class ConePole(Witness):
    """A point or direction w of a cone model, with a negative top over a zero bottom.

    With the feasible point x, it gives points whose ratio falls for ever.
    """

    case: int
    rescalings: tuple[Array, ...]
    w: Array
    x: Array

    def holds(self, program: Program, context: Context) -> bool:
        shape, _, models = cone_models(program, context)
        form, w = _replayed(models[self.case], self.rescalings, context).form, self.w
        if shape.levels.power < 0 or shape.bottom.curvature == CONCAVE:
            return False
        inside = all((part <= FEASIBLE).all() for part in form.violations(w, padded(w)))
        return inside and bool(form.top @ w < 0 == form.bottom @ w) and is_feasible(program, self.x)

    def path(self, program: Program, context: Context) -> Iterator[Array]:
        model = _replayed(cone_models(program, context)[2][self.case], self.rescalings, context)
        w = model.columns * self.w
        yield self.x
        if w[-1] > 0:
            yield from along_segment(program, self.x, w[: program.size] / w[-1])
        if (direction := w[: program.size] - w[-1] * self.x).any():
            yield from (self.x + s * direction / abs(direction).max() for s in DISTANCES)


def _replayed(model: ConeModel, rescalings: tuple[Array, ...], context: Context) -> ConeModel:
    for columns in rescalings:
        model = model.rescaled(columns, context)
    return model


def repair(
    form: ConeProgram, y: Array, ratio: float, *, pinned: bool = False
) -> tuple[Array, float] | None:
    """Nearby multipliers and ratio that meet the dual equation to rounding, if any are found."""
    for start, movable in starts(form, y):
        moved, reached = approach(form, start, ratio, movable, pinned=pinned)
        if not reached > LOWEST_RATIO:
            continue
        if _residual(form, moved, reached)[1]:
            return moved, reached
        # Those of an equation whose terms should all be zero shrink at each step, but never vanish.
        flushed = form.enter(moved * (abs(moved) > EPS**2 * abs(moved).max()))
        if _residual(form, flushed, reached)[1]:
            return flushed, reached
    return None


def starts(form: ConeProgram, y: Array) -> Iterator[tuple[Array, Array]]:
    """Multipliers to start from, and which may move: y, then y with its tiny entries held at zero.

    A variable on which nothing depends needs exact zeros, which no solver returns.
    """
    yield y, np.ones(y.size, bool)
    kept, least = np.ones(y.size, bool), _NEGLIGIBLE * max(abs(y).max(), abs(form.top).max())
    for (_, part), (_, mask) in zip(form.split(y), form.split(kept), strict=True):
        mask[abs(part).max(axis=1) <= least] = False
    yield y * kept, kept
    # Near a cone's curved boundary, a solver's error of e moves a multiplier by about sqrt(e).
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
    holds = np.isfinite(terms).all() and (abs(residual) <= NOISE * terms).all()
    return residual, bool(holds)
