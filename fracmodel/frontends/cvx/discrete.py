"""Discrete choices in CVXPY: the entries that `boolean` and `integer` name, and `FiniteSet`."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import internals
from fracmodel.frontends.cvx.affine_rules import positions
from fracmodel.frontends.cvx.printing import describe
from fracmodel.linalg.arrays import EPS, Array
from fracmodel.model.errors import ModelError
from fracmodel.model.tolerances import MAX_VIOLATION

# The values of a set are evenly spaced if they are so to the rounding of `linspace`.
_EVEN = 4 * EPS


def named_entries(variable: Any, attribute: str) -> Array:
    """The entries, by columns, that a true attribute names: all, or those of an index.

    An index has a sequence for each axis, as CVXPY's solvers read it. Where that does not fit the
    shape, it is a list of entries, as CVXPY's manual describes it.
    """
    given, shape = variable.attributes[attribute], variable.shape or (1,)
    try:
        index = np.asarray(given)
        if not index.ndim:
            return np.arange(variable.size)
        if index.dtype == bool and index.shape == shape:
            return np.flatnonzero(index.ravel(order="F"))
        if index.dtype != bool:
            index = index.reshape(1, -1) if len(shape) == 1 else index
            axes = index if len(index) == len(shape) else index.T
            return np.unique(np.ravel_multi_index(tuple(axes), shape, order="F"))
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"`{attribute}` of the variable {describe(variable)} is no index into its shape, {shape}. "
        "Give True, or a sequence of positions for each axis, such as [(0, 2)] for a vector."
    )


class Choice:
    """A `FiniteSet` as linear `constraints` on an integer variable of our own, `selector`."""

    def __init__(self, constraint: Any) -> None:
        self._target, self._options = target, options = constraint.args
        if target.is_complex() or options.is_complex() or options.variables() or not options.size:
            raise ModelError("a FiniteSet must hold a real expression to one or more real numbers.")
        entries = cp.vec(target, order="F")
        if not options.parameters() and _is_evenly_spaced(options := np.unique(options.value)):
            steps = options.size - 1
            self.selector = cp.Variable(entries.size, integer=True, bounds=[0, steps])
            step = (options[-1] - options[0]) / max(steps, 1)
            self.constraints = [entries == options[0] + step * self.selector]
        else:
            self.selector = cp.Variable((entries.size, options.size), boolean=True)
            one_each = cp.sum(self.selector, axis=1) == 1
            self.constraints = [entries == self.selector @ options, one_each]

    def snap(self, x: Array, columns: dict[Any, Array]) -> None:
        """Where the set holds entries of a variable, remove their rounding errors from x."""
        target = self._target
        is_indexed = isinstance(target, internals.index | internals.special_index)
        variable = target.args[0] if is_indexed else target
        if not isinstance(variable, cp.Variable) or columns[variable].size != variable.size:
            return
        places = columns[variable][positions(variable.shape)]
        places, options = (
            np.ravel(target.numeric([places]) if is_indexed else places),
            self._options.value,
        )
        nearest = options[abs(x[places, None] - options).argmin(axis=1)]
        is_near = abs(x[places] - nearest) <= MAX_VIOLATION * abs(options).max()
        x[places[is_near]] = nearest[is_near]


def continuous(variable: Any) -> Any:
    """A variable like this one, but for integrality and bounds. To CVXPY a boolean is nonneg."""
    relaxed = {"boolean": False, "integer": False, "bounds": None, "nonneg": variable.is_nonneg()}
    return cp.Variable(variable.shape, variable.name(), **variable.attributes | relaxed)


def _is_evenly_spaced(options: Array) -> bool:
    if not np.isfinite(options).all():
        return False
    even = np.linspace(options[0], options[-1], options.size)
    return bool((abs(even - options) <= _EVEN * abs(options).max()).all())
