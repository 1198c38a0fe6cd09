"""Which of a graph's linear rows contradict each other, on HiGHS's word.

By Farkas' lemma, rows with no common point have multipliers that sum them to 1 <= 0. The rows with
a multiplier of zero take no part.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import highspy
import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Graph

_STATUS = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "parallel": "off",
    "primal_feasibility_tolerance": 1e-9,
}
# A multiplier below this share of the largest is rounding.
_NEGLIGIBLE = 1e-11


class LinearSystem:
    """The rows that hold only variables. Those that are `kept` count."""

    def __init__(self, graph: Graph, seconds_left: Callable[[], float]) -> None:
        G, h, equality = graph.matrix
        self.kept = np.diff(G[:, graph.size :].indptr) == 0
        self.is_decided, self._seconds_left = True, seconds_left
        A = sp.csr_array(G[:, : graph.size])
        sizes = abs(A).max(axis=1).toarray().ravel() if h.size else h
        sizes[sizes == 0] = 1.0
        A = sp.csr_array(sp.diags_array(1 / sizes) @ A)
        self._lower, self._upper = np.where(equality, -h / sizes, -np.inf), -h / sizes
        self._highs = highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        free, self._loaded = np.full(graph.size, np.inf), np.zeros(h.size, bool)
        highs.addVars(graph.size, -free, free)
        free = np.full(h.size, np.inf)
        highs.addRows(h.size, -free, free, A.nnz, A.indptr[:-1], A.indices, A.data)

    def support(self, rows: Array) -> Array | None:
        """Those of these rows that have a multiplier, or None if they have a common point."""
        highs = self._highs
        for i in np.flatnonzero(rows != self._loaded).tolist():
            ends = (self._lower[i], self._upper[i]) if rows[i] else (-np.inf, np.inf)
            highs.changeRowBounds(i, *ends)
        self._loaded = rows.copy()
        highs.setOptionValue("time_limit", highs.getRunTime() + self._seconds_left())
        highs.run()
        if (status := highs.getModelStatus()) != _STATUS.kInfeasible:
            self.is_decided &= status in (_STATUS.kOptimal, _STATUS.kModelEmpty)
            return None
        _, has_ray, ray = highs.getDualRay()
        return rows & (abs(ray) > _NEGLIGIBLE * abs(ray).max()) if has_ray and ray.any() else rows

    def drop(self, groups: Iterable[Array]) -> None:
        """Leave out each group of rows in turn, if the rest still have no common point."""
        support = self.support(self.kept)
        for group in groups if support is not None else ():
            assert support is not None
            rest = self.kept.copy()
            rest[group] = False
            if not self._seconds_left():
                self.is_decided = False
            if not support[group].any():
                self.kept = rest
            elif self._seconds_left() and (found := self.support(rest)) is not None:
                self.kept, support = rest, found
