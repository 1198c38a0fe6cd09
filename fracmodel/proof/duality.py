"""Bounds on a cone program from its dual multipliers.

If y lies in the dual cones and G'y = top - level * bottom, then `top @ w >= level * bottom @ w`
wherever G w lies in the cones. A solver meets that equation to eight digits or so, which proves
nothing on an unbounded set. `repair` moves y until each entry of it holds to rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracmodel.core.matrices import Array, Matrix, times
from fracmodel.numerics.conic_form import ConeProgram
from fracmodel.numerics.definite import Factor, factorise
from fracmodel.numerics.rows import NOISE

# An equation whose terms should all be zero holds once they are this far below those of the rest.
_VANISHED = 1e-10
_REPAIRS = 25
# A multiplier on the boundary of its cone may move as freely as one this share of the residual.
_LOOSENESS = 1e-2
# Keeps the normal equations definite where multipliers repeat or vanish.
_RIDGE = 1e-14
# Above this share of non-zeros, dense products are the faster ones.
_DENSE_SHARE = 0.02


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
        return math.inf if self.empty else self.ratio * self.unit

    def multipliers(self) -> Array:
        return np.asarray(self.readout @ self.y)

    def holds(self) -> bool:
        return _residual(self.form, self.form.enter(self.y), self.ratio)[1]


def repair(
    form: ConeProgram, y: Array, ratio: float, *, pinned: bool = False
) -> tuple[Array, float, bool]:
    """Nearby multipliers and ratio, and whether they meet the dual equation to rounding.

    Each step is a least-squares correction, weighted so that multipliers move along their cones
    and not out of them. The ratio moves too, unless it is `pinned`.
    """
    G = form.G
    if sp.issparse(G) and G.nnz > _DENSE_SHARE * G.shape[0] * G.shape[1]:
        G = G.toarray()
    for _ in range(_REPAIRS):
        y = form.enter(y)
        residual, exact = _residual(form, y, ratio)
        if exact or not np.isfinite(residual).all():
            return y, ratio, exact
        size = abs(residual).max()
        W = sp.block_diag([cone.freedom(part) for cone, part in form.split(y)], format="csr")
        W = W + _LOOSENESS * size * sp.eye_array(y.size)
        give = 0.0 if pinned else max(abs(ratio), size)
        WG, bottom = W @ G, sp.csr_array(form.bottom[None])
        normal = times(G.T, WG) if isinstance(G, np.ndarray) else G.T @ WG
        step = solve_normal(normal + give * (bottom.T @ bottom), residual)
        y, ratio = y + WG @ step, ratio + give * float(form.bottom @ step)
    return form.enter(y), ratio, False


def solve_normal(normal: Matrix, right: Array) -> Array:
    """A solution of semidefinite normal equations; zero if they cannot be factorised."""
    normal = sp.csr_array(normal) if sp.issparse(normal) else normal
    diagonal = np.where(normal.diagonal() > 0, normal.diagonal(), 1.0)
    for ridge in (_RIDGE, math.sqrt(_RIDGE)):
        if isinstance(factor := factorise(normal, ridge * diagonal), Factor):
            return factor.solve(right)
    return np.zeros_like(right)


def _residual(form: ConeProgram, y: Array, ratio: float) -> tuple[Array, bool]:
    """The error in the dual equation, and whether each entry is rounding in its own terms."""
    residual = form.top - ratio * form.bottom - form.G.T @ y
    terms = abs(form.top) + abs(ratio * form.bottom) + abs(form.G).T @ abs(y)
    allowed = NOISE * np.maximum(terms, _VANISHED * abs(form.top).max())
    return residual, bool(np.isfinite(terms).all() and (abs(residual) <= allowed).all())
