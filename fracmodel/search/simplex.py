"""The linear program of a box on HiGHS, in coordinates that make the box a cube.

The solver's absolute tolerances then shrink with the box, so small boxes get sharp bounds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from fracmodel.certify.outer_approximation import BoxRows, OuterApproximation
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box

_STATUS, _OK = highspy.HighsModelStatus, highspy.HighsStatus.kOk
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "parallel": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights cost nothing to start
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
# An interval shorter than this share of its ends is a point. No unit is below the second share of
# the column's size, and no row's below the third of its terms, to keep rounding within tolerance.
_POINT, _LEAST_UNIT, _LEAST_ROW = 1e-13, 1e-7, 1e-6
# Fixing a column that is nearly a point moves a row by up to its coefficient times its length. The
# row's scale keeps that below the solver's feasibility tolerance of 1e-9.
_DRIFT = _POINT / 1e-9
# An interval is measured in its length, but in at most this many times the column's size.
_MOST_UNIT = 1e3
# An unbounded program is solved again within this many units, for a point to branch at.
_FAR = 1e4
_STEPS_A_ROW = 30
_DUAL, _PRIMAL = 1, 4


class Vertex(NamedTuple):
    """A solver's word: multipliers y, and the point v, or None if y shows the box empty."""

    v: Array | None
    y: Array


class Simplex:
    """v is `origin + units * u`, and row i is divided by `scales[i]`."""

    def __init__(self, outer: OuterApproximation, sizes: Array) -> None:
        self.outer, self.sizes, self.work = outer, sizes, 0.0
        self._highs = highspy.Highs()
        (height, width), self._lengths = (outer.equality.size, sizes.size), np.diff(outer.starts)
        limit = {"simplex_iteration_limit": 1000 + _STEPS_A_ROW * (height + width)}
        for name, value in (_OPTIONS | limit).items():
            self._highs.setOptionValue(name, value)
        self._pattern = outer.starts[:-1].astype(np.int32), outer.column.astype(np.int32)
        self._columns, self._continuous = (
            np.arange(width, dtype=np.int32),
            np.zeros(width, np.int32),
        )
        self._is_used = outer.graph.needed.astype(float)

    def load(self, box: Box, rows: BoxRows, basis: Any = None) -> None:
        """Make these rows over this box the program, to be solved from `basis` if there is one."""
        outer, sizes, widths = self.outer, self.sizes, box.widths
        self.origin = origin = np.minimum(np.maximum(box.lower, 0.0), box.upper)
        reach = abs(origin)
        units = np.minimum(widths, _MOST_UNIT * np.maximum(sizes, reach))
        units = np.where(widths == np.inf, np.maximum(sizes, reach), units)
        units = np.maximum(units, _LEAST_UNIT * np.minimum(sizes, np.maximum(reach, units)))
        is_free = (widths > _POINT * np.maximum(reach, np.minimum(sizes, 1.0))) * self._is_used
        self.units = units * is_free
        self.lower, self.upper = (
            np.where(is_free, (end - origin) / units, 0.0) for end in (box.lower, box.upper)
        )
        data, at_origin = rows.data * self.units[outer.column], rows.data * origin[outer.column]
        count = rows.constants.size
        terms = np.bincount(outer.row, abs(at_origin), count) + abs(rows.constants)
        drift = abs(rows.data) * np.where(is_free, 0.0, widths / _POINT)[outer.column]
        self.scales = scales = _LEAST_ROW * terms + _DRIFT * np.bincount(outer.row, drift, count)
        np.maximum.at(scales, outer.row, abs(data))
        scales[scales == 0] = 1.0
        self.data = data / scales[outer.row]
        self.floors = -(np.bincount(outer.row, at_origin, count) + rows.constants) / scales
        self._pass(self._highs, np.zeros(units.size), self.lower, self.upper, self._continuous)
        if basis is not None:
            self._highs.setBasis(basis)
        self._is_feasible = False
        self.work += 0.25 + data.size / 8000

    @property
    def basis(self) -> Any:
        """The last basis."""
        return self._highs.getBasis()

    def matrix(self) -> Matrix:
        """The scaled rows, which are at least `floors`."""
        shape = self.floors.size, self.units.size
        return sp.csr_array((self.data, self.outer.column, self.outer.starts), shape)

    def minimise(self, slope: Array, context: Context) -> Vertex | None:
        """The least `slope @ v`. None if the solver fails."""
        highs, cost = self._highs, slope * self.units
        size = float(abs(cost).max()) or 1.0
        highs.changeColsCost(cost.size, self._columns, cost / size)
        status = self._run(context)
        if status not in (_STATUS.kOptimal, _STATUS.kInfeasible) and context.seconds_left:
            lower, upper = np.maximum(self.lower, -_FAR), np.minimum(self.upper, _FAR)
            self._pass(highs, cost / size, lower, upper, self._continuous)
            status = self._run(context)
            solution, basis = self._answer(status, size), self.basis
            self._pass(highs, cost / size, self.lower, self.upper, self._continuous)
            highs.setBasis(basis)
            return solution
        return self._answer(status, size)

    def integer_point(self, slope: Array, nodes: int, context: Context) -> Array | None:
        """A point of the program whose integer variables are integers, by HiGHS's own search."""
        highs, integers = highspy.Highs(), self.outer.graph.integers
        options = {"output_flag": False, "mip_max_nodes": nodes, "mip_rel_gap": 1e-7}
        for name, value in (options | {"time_limit": float(context.seconds_left)}).items():
            highs.setOptionValue(name, value)
        # Integers go back to units of one.
        stretch, kinds = np.ones(slope.size), self._continuous.copy()
        stretch[integers], kinds[integers] = np.maximum(self.units[integers], 1.0), 1
        cost, data = slope * self.units / stretch, self.data / stretch[self.outer.column]
        lower, upper = self.lower * stretch, self.upper * stretch
        self._pass(highs, cost / (abs(cost).max() or 1.0), lower, upper, kinds, data)
        highs.run()
        info, solution = highs.getInfo(), highs.getSolution()
        self.work += 30 + info.simplex_iteration_count * (0.05 + data.size / 100_000)
        if not solution.value_valid:
            return None
        return np.asarray(self.origin + self.units / stretch * np.array(solution.col_value))

    def _pass(
        self,
        highs: Any,
        cost: Array,
        lower: Array,
        upper: Array,
        kinds: Array,
        data: Array | None = None,
    ) -> None:
        floors, data = self.floors, self.data if data is None else data
        ceilings, by_rows, minimise = np.where(self.outer.equality, floors, np.inf), 2, 1
        sizes = cost.size, floors.size, data.size, by_rows, minimise, 0.0
        highs.passModel(*sizes, cost, lower, upper, floors, ceilings, *self._pattern, data, kinds)

    def _run(self, context: Context) -> Any:
        highs = self._highs
        if (seconds := context.seconds_left) < np.inf:
            highs.setOptionValue("time_limit", highs.getRunTime() + float(seconds))
        # After a change of cost alone, the last basis is still feasible.
        highs.setOptionValue("simplex_strategy", _PRIMAL if self._is_feasible else _DUAL)
        highs.run()
        self._is_feasible = highs.getModelStatus() == _STATUS.kOptimal
        status, steps = highs.getInfoValue("simplex_iteration_count")
        self.work += 0.2 + steps * (status == _OK) * (0.005 + self.data.size / 100_000)
        return highs.getModelStatus()

    def _answer(self, status: Any, size: float) -> Vertex | None:
        if status == _STATUS.kInfeasible:
            _, has_ray, ray = self._highs.getDualRay()
            return Vertex(None, ray / self.scales) if has_ray else None
        solution = self._highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            return None
        v = self.origin + self.units * np.array(solution.col_value)
        return Vertex(v, size * np.array(solution.row_dual) / self.scales)
