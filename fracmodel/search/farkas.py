"""Which of a graph's linear rows contradict each other, on HiGHS's word.

By Farkas' lemma, G x + h <= 0 has no solution if and only if some y >= 0 has G'y = 0 and h'y = 1.
The support of each vertex of that polyhedron is irreducible (Gleeson and Ryan, 1990).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import highspy
import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Graph

_STATUS = highspy.HighsModelStatus
_OPTIONS = {"output_flag": False, "presolve": "off", "solver": "simplex", "parallel": "off"}
# A multiplier below this share of the largest is rounding.
_NEGLIGIBLE = 1e-12


class FarkasSystem:
    """The multipliers of the rows that hold only variables, which `is_linear` marks.

    `is_decided` until HiGHS fails or runs out of time.
    """

    def __init__(self, graph: Graph, seconds_left: Callable[[], float]) -> None:
        G, h, equality = graph.matrix
        self.is_linear = np.diff(G[:, graph.size :].indptr) == 0
        self.is_decided, self._seconds_left = True, seconds_left
        rows = np.flatnonzero(self.is_linear)
        self._rows = np.append(rows, rows[equality[rows]])  # an equality is two inequalities
        A, signs = (
            G[self._rows, : graph.size],
            np.where(np.arange(self._rows.size) < rows.size, 1, -1),
        )
        sizes = abs(A) @ np.ones(graph.size)
        scales = signs / np.where(sizes > 0, sizes, 1.0)
        h = scales * h[self._rows]
        h = h / (np.median(abs(h[h != 0])) if h.any() else 1.0)
        A = sp.hstack([sp.diags_array(scales) @ A, sp.csr_array(h[:, None])], format="csr")
        self._highs = highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        sums, none, ones = (
            np.append(np.zeros(graph.size), 1.0),
            np.zeros(0, np.int32),
            np.ones(h.size),
        )
        highs.addRows(sums.size, sums, sums, 0, none, none, np.zeros(0))
        highs.addCols(
            h.size, ones, 0 * ones, np.inf * ones, A.nnz, A.indptr[:-1], A.indices, A.data
        )

    def support(self, allowed: Array) -> Array | None:
        """An irreducible set among the rows that are marked, or None if they have a solution."""
        highs, count = self._highs, self._rows.size
        upper = np.where(allowed[self._rows], np.inf, 0.0)
        highs.changeColsBounds(count, np.arange(count, dtype=np.int32), np.zeros(count), upper)
        highs.setOptionValue("time_limit", highs.getRunTime() + self._seconds_left())
        highs.run()
        if (status := highs.getModelStatus()) != _STATUS.kOptimal:
            self.is_decided &= status == _STATUS.kInfeasible or not count
            return None
        y = np.array(highs.getSolution().col_value)
        return np.isin(np.arange(allowed.size), self._rows[y > _NEGLIGIBLE * y.max()])

    def support_in_few(self, groups: Iterable[Array]) -> Array | None:
        """The same, once each group of rows is left out that the others can do without."""
        allowed = self.is_linear
        if (support := self.support(allowed)) is None:
            return None
        for group in groups:
            rest = allowed.copy()
            rest[group] = False
            if not support[group].any():
                allowed = rest
            elif (support != allowed).any() and (found := self.support(rest)) is not None:
                allowed, support = rest, found
        return support
