"""Descent for many variables: the method of multipliers (Hestenes and Powell, 1969) on L-BFGS-B."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from fracmodel.linalg.arrays import Array
from fracmodel.model.rows import Rows

_ROUNDS, _STEPS = 15, 500
# The penalty starts at this, and grows by it unless a round cuts the violation to a quarter.
_PENALTY = 10.0
# Rows that hold to this in balanced units are left to Newton's method.
_NEARLY = 1e-7


def descend(
    slope: Callable[[Array], tuple[float, Array]], rows: Rows, x: Array, check: Callable[..., None]
) -> Array:
    """Near a local minimum of a function of size one. `check` sees each iterate."""
    general = rows.variable < 0
    duals, penalty, worst = np.zeros(general.size), _PENALTY, math.inf

    def estimates(x: Array) -> Array:
        moved = (duals + penalty * rows(x)) * general
        return np.where(rows.equality, moved, np.maximum(moved, 0.0))

    def lagrangian(x: Array) -> tuple[float, Array]:
        (value, gradient), weights = slope(x), estimates(x)
        return value + weights @ weights / (2 * penalty), gradient + rows.gradient(x, weights)

    bounds, options = (
        Bounds(rows.lower, rows.upper),
        {"maxiter": _STEPS, "ftol": 1e-13, "gtol": 1e-9},
    )
    for _ in range(_ROUNDS):
        x = minimize(
            lagrangian,
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
            callback=check,
        ).x
        violation = abs((new := estimates(x)) - duals).max(initial=0.0) / penalty
        if not violation > _NEARLY:
            break
        duals, penalty, worst = new, penalty * _PENALTY ** (violation > worst / 4), violation
    return x
