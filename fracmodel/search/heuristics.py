"""The best feasible point, and the ways to look for a better one."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from fracmodel.certify.graph_certificate import sign_problem
from fracmodel.certify.graph_points import GraphPoint, assess_point
from fracmodel.certify.poles import falls_to_a_pole
from fracmodel.linalg.arrays import Array
from fracmodel.local.derivatives import SmoothModel
from fracmodel.local.descent import LocalSolve
from fracmodel.model.context import Context
from fracmodel.model.graph import Graph
from fracmodel.model.intervals import Box
from fracmodel.presolve.graph.indicators import indicators
from fracmodel.presolve.graph.normalisation import FreeScale

# What one evaluation of a local solve takes, in milliseconds: at least, and for each column.
_STEP_WORK, _COLUMN_WORK = 0.15, 1e-3
# How many of the nearest poles are tried, and from what shares of the way to each.
_POLES, _APPROACH = 3, (1.0, 1e-2, 1e-5)


class Incumbent:
    """Points are checked against `graph`, the model as it was read, and sought in `smooth`."""

    def __init__(
        self,
        graph: Graph,
        normalised: Graph,
        box: Box,
        sizes: Array,
        scales: Sequence[FreeScale] = (),
    ) -> None:
        self.graph, self.work, self._scales = graph, 0.0, scales
        self.best: GraphPoint | None = None
        self._normalised, self._box, self._sizes = normalised, box.copy(), sizes
        self._variables = Box(*(end.copy() for end in box[np.arange(graph.size)]))
        self._smooth: SmoothModel | None = None
        self._indicators = indicators(graph)
        self._tried: set[Hashable] = set()
        self._step_work = _STEP_WORK + _COLUMN_WORK * graph.width

    @property
    def cost(self) -> float:
        """The best cost so far."""
        return math.inf if self.best is None else self.best.cost

    @property
    def smooth(self) -> SmoothModel:
        """The model for local solves."""
        if self._smooth is None:
            self._smooth = SmoothModel(self._normalised, self._box)
        return self._smooth

    def offer(self, x: Array) -> bool:
        """Keep a point, once it is rounded into the bounds, if it is feasible and better."""
        graph, best = self.graph, self.best
        for scale in self._scales:
            x = scale.restored(graph, x[: graph.size])
        v = graph.evaluate(self.rounded(x))
        if not v[graph.objective] < self.cost:
            return False
        point = assess_point(graph, v, self._sizes)
        if point is None or (best and point.cost + point.abs_error >= best.cost + best.abs_error):
            return False
        if best and point.is_blurred and not best.is_blurred:
            return False
        self.best = point
        return True

    def rounded(self, x: Array) -> Array:
        """The variables among the first entries of x, within their bounds, with whole integers."""
        bounds, size = self.graph.bounds, self.graph.size
        x = np.minimum(np.maximum(x[:size], bounds.lower[:size]), bounds.upper[:size])
        if (integers := self.graph.integers).size:
            x[integers] = np.clip(np.rint(x[integers]), *self._variables[integers]) + 0.0
        return x

    def descend(self, x: Array, context: Context, nearby: bool = False) -> bool:
        """Offer a local optimum from x with whole integers or, if `nearby`, its projection."""
        x, box, integers = self.rounded(x), self._box.copy(), self.graph.integers
        if integers.size == x.size or not np.isfinite(x).all():
            return self.offer(x)
        is_first = self.best is None and self.offer(x)  # in case the descent ends at a pole
        box.lower[integers] = box.upper[integers] = x[integers]
        x = np.clip(x, self._variables.lower, self._variables.upper)
        off = self._indicators.variables[x[self._indicators.booleans] == 0]
        box.lower[off] = box.upper[off] = x[off] = 0.0
        local = LocalSolve(self.smooth, x, box, self._sizes, context)
        found = local.project() if nearby else local.solve()
        self.work += 1 + local.evaluations * self._step_work
        return self.offer(found) or is_first

    def polish(self, x: Array, context: Context) -> None:
        """Offer a point. If it costs less but is infeasible, descend, once for its integers."""
        if not self.offer(x):
            cost = self.graph.evaluate(self.rounded(x))[self.graph.objective]
            if cost < self.cost and (self.is_new(x) or not self.graph.integers.size):
                self.descend(x, context)

    def leads_to_a_pole(self, context: Context) -> bool:
        """Whether the cost falls for ever from near the best point, towards one of the poles."""
        graph, best = self.graph, self.best
        assert best is not None
        x, poles = best.v[: graph.size], graph.poles[self._box.lower[graph.poles] <= 0]
        box = graph.bounds.copy()
        box.lower[graph.integers] = box.upper[graph.integers] = x[graph.integers]
        for column in poles[np.argsort(best.v[poles] / self._sizes[poles])][:_POLES].tolist():
            others, pole = sign_problem(graph, column), x
            smooth = SmoothModel(others, box)
            for _ in range(2):  # a second solve, in new units, gains the last digits
                pole = LocalSolve(smooth, pole, box, self._sizes, context).solve()
            nearer = (pole + share * (x - pole) for share in _APPROACH)
            if any(falls_to_a_pole(graph, others, near, pole, self._sizes) for near in nearer):
                return True
        return False

    def is_new(self, x: Array) -> bool:
        """Whether these values of the integers are met for the first time."""
        count = len(self._tried)
        self._tried.add(self.rounded(x)[self.graph.integers].tobytes())
        return len(self._tried) > count

    def random_point(self, rng: np.random.Generator) -> Array:
        """A point of the variables' box, or of ordinary size where that is infinite."""
        box, sizes = self._variables, self._sizes[: self.graph.size]
        nearest = np.clip(0.0, box.lower, box.upper)
        lower, upper = (
            np.maximum(box.lower, nearest - sizes),
            np.minimum(box.upper, nearest + sizes),
        )
        return np.asarray(lower + rng.random(lower.size) * (upper - lower))
