"""Cardinality and least positions under a convex quadratic or a Sharpe ratio: the perspective.

A box is solved on an active set of its booleans, which starts as its parent's. The others are held
at zero, and enter while the bound's slope by them is negative. So a program has few variables
however many the model has.
"""

from __future__ import annotations

import numpy as np

from fracmodel.certify.eigenvalue_bound import pencil_of
from fracmodel.certify.perspective_bound import PerspectiveBound
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box
from fracmodel.presolve.graph.indicators import cardinality
from fracmodel.presolve.graph.switched_program import SwitchedProgram, program_of
from fracmodel.search.linear import LinearRelaxation
from fracmodel.search.perspective_solver import PerspectiveSolver, RelaxedPoint
from fracmodel.search.subproblem import Estimate, Split, Subproblem

# This many booleans enter at first, and in a round at most as many as are active.
_ENTERING = 20
# A boolean enters if it could lower the objective by this share of its scale.
_WORTH_ENTERING = 1e-10
# A solver's entry counts as zero, or its boolean as one, within this share.
_INTEGRAL = 1e-5
# A fractional solution is rounded and solved again at the root, and then in one box of so many.
_ROUNDING_PERIOD = 8


class PerspectiveRelaxation:
    """Replaces each d x**2 by d x**2 / z, and leaves what is not linear in the rows to `linear`."""

    def __init__(self, linear: LinearRelaxation, program: SwitchedProgram, box: Box) -> None:
        self._linear, self._program = linear, program
        self._solver, self._count = PerspectiveSolver(program, box), 0
        limit = cardinality(linear.outer.graph, program.booleans)
        self._most = program.booleans.size if limit is None else limit[1]

    @classmethod
    def recognise(cls, linear: LinearRelaxation, box: Box) -> PerspectiveRelaxation | None:
        """See `program_of`. A form on a sphere is left to its eigenvalues."""
        if (program := program_of(linear.outer.graph)) is None:
            return None
        if not (program.is_complete or program.is_ratio):
            pencil = pencil_of(linear.outer, program.column, program.sign)
            if pencil is not None and pencil.lengths is not None and pencil.lengths[0] > 0:
                return None
        return cls(linear, program, box)

    @property
    def work(self) -> float:
        """See `Relaxation`."""
        return self._solver.work

    def relax(self, node: Subproblem, context: Context) -> Estimate | None:
        """See `Relaxation`."""
        if (found := self._solve(node, context)) is None:
            return self._linear.relax(node, context)
        step, point = found
        node.deduce(step)
        self._linear.enclose(node)
        if node.box.is_empty:
            return None
        program, box = self._program, node.box
        if not (np.isfinite(point.x).all() and np.isfinite(node.bound)):
            return self._linear.relax(node, context)
        is_open = box.lower[program.booleans] < box.upper[program.booleans]
        weights = self._by_boolean(point.weights)
        is_held = weights > _INTEGRAL * weights.max()
        outside = np.maximum(program.lower - point.x, point.x - program.upper)
        is_outside = self._by_boolean(outside > _INTEGRAL * abs(point.x)) > 0
        is_wrong = is_open & is_held & ((point.z < 1 - _INTEGRAL) | is_outside)
        is_whole = not is_wrong.any() and self._meets_rows(np.where(is_open, is_held, point.z))
        points = [] if is_wrong.any() else [self._as_v(point, is_held, box)]
        if self._count % _ROUNDING_PERIOD == 0 and not is_whole:
            points += self._rounded(point, weights * is_held, box, context)
        if not (points or node.depth):  # the rows on t z that a ratio drops may allow no point
            self._linear.relax(node, context)
        self._count += 1
        is_loose = node.starts.get("is_loose") or not is_open.any()
        node.starts["is_loose"] = is_loose or not (is_wrong.any() or program.is_complete)
        v = self._as_v(point, point.z, box)
        if is_loose:  # a whole solution did not close the box, so the other rows decide
            estimate = self._linear.relax(node, context) or Estimate(v, node.bound)
            return estimate._replace(points=tuple(points))
        scores = is_wrong * weights * (1 + _INTEGRAL - point.z)
        scores = scores if is_wrong.any() else is_open * (1 + point.z)
        split = Split(int(program.booleans[k := scores.argmax()]), 0.5, float(point.z[k]))
        return Estimate(v, node.bound, split=split, points=tuple(points))

    def _solve(
        self, node: Subproblem, context: Context
    ) -> tuple[PerspectiveBound, RelaxedPoint] | None:
        """Column generation. None if the program has no solution, or its solver fails."""
        program = self._program
        lower, upper = node.box[program.booleans]
        if (is_active := node.starts.get("active")) is None:
            is_active = np.zeros(lower.size, bool)
            merits = self._by_boolean(self._solver.merits())
            is_active[np.argsort(-merits)[: max(_ENTERING, min(self._most, 2 * _ENTERING))]] = True
        is_active = (is_active & (upper > 0)) | (lower > 0)
        while context.seconds_left:
            point = self._solver.solve(node.box, lower, upper * is_active, context)
            if point is None:
                if (is_active == (upper > 0)).all():
                    return None
                is_active = upper > 0
                continue
            step = PerspectiveBound(point.u, point.multipliers, point.bound_multipliers)
            _, slopes, _, rates = step.minorant(program, node.box)
            slopes = (slopes + self._by_boolean(rates) * point.u[-1]) / self._solver.scale
            entering = np.flatnonzero(~is_active & (upper > 0) & (slopes < -_WORTH_ENTERING))
            if not entering.size:
                # The children start with those that are in use, and the next best.
                order = np.argsort(np.where(upper > 0, slopes, np.inf))
                is_used = self._by_boolean(point.weights) > _INTEGRAL * point.weights.max()
                is_used[order[: np.count_nonzero(is_used) + _ENTERING // 3]] = True
                node.starts["active"] = is_used
                return step, point
            most = max(_ENTERING, int(is_active.sum()))
            is_active[entering[np.argsort(slopes[entering])[:most]]] = True
        return None

    def _rounded(
        self, point: RelaxedPoint, weights: Array, box: Box, context: Context
    ) -> list[Array]:
        """The optimum on the booleans of largest weight, if there is one."""
        z, most = box.lower[self._program.booleans].copy(), min(self._most, round(point.z.sum()))
        order = np.lexsort((-point.z, -weights, -z))
        z[order[: min(most, np.count_nonzero(weights + z))]] = 1.0
        if not self._meets_rows(z):  # they ask for more than the solution uses
            z[order[:most]] = 1.0
        found = self._solver.solve(box, z, z, context)
        return (
            [] if found is None or not np.isfinite(found.x).all() else [self._as_v(found, z, box)]
        )

    def _meets_rows(self, z: Array) -> bool:
        """Whether the rows on the booleans alone hold."""
        program = self._program
        values = program.H @ z + program.h
        missed = np.where(program.equality, abs(values), values)[~program.G.any(axis=1)]
        return bool((missed <= _INTEGRAL).all())

    def _by_boolean(self, entries: Array) -> Array:
        program = self._program
        return np.bincount(program.owners + 1, entries, program.booleans.size + 1)[1:]

    def _as_v(self, point: RelaxedPoint, z: Array, box: Box) -> Array:
        program, v = self._program, np.array(np.clip(0.0, box.lower, box.upper))
        is_free = self._by_boolean(np.ones(point.x.size)) == 0
        v[program.booleans] = z = np.maximum(np.where(is_free, point.z, z), v[program.booleans])
        v[program.columns] = point.x * np.append(z > 0, True)[program.owners]
        return v
