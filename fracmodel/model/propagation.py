"""Bound propagation: shrink a box by interval arithmetic on each row and each node.

Every step rounds outwards, so no feasible point is lost.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import ROUNDING, Array, Matrix
from fracmodel.model.graph import Affine, Graph, stacked
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.quad import Quad
from fracmodel.model.tolerances import POINT

# Sweeps go on while some interval loses this share of its length, up to the second number.
_PROGRESS, _SWEEPS = 0.1, 8


def linear_rows(graph: Graph) -> tuple[Matrix, Array, Array]:
    """A, c and which are equalities, for rows `A @ v + c >= 0` or `== 0`.

    They are the graph's rows that are not bounds, and then the definition of each linear node.
    """
    rows = [row for row in graph.rows if row.form.columns.size != 1]
    forms = [row.form for row in rows] + [
        Affine(np.array([*node.inputs, column]), np.append(node.data[0], -1.0), node.data[1])
        for column, node in graph.nodes_of(Linear)
    ]
    G, h = stacked(forms, graph.width)
    equality = [row.equality for row in rows] + [True] * (len(forms) - len(rows))
    return -G, -h, np.array(equality, bool)


class Propagator:
    """Shrinks boxes of one graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.rows = graph, linear_rows(graph)
        A, c, equality = self.rows
        both = sp.coo_array(sp.vstack([A, -A[equality]], format="csr"))
        self._c = np.append(c, -c[equality])
        self._c += ROUNDING * abs(self._c)
        self._row, self._weights = both.row.astype(int), abs(both.data)
        # Places in (upper, -lower): of the end that makes each term largest, and of the other.
        self._largest = both.col.astype(int) + graph.width * (both.data < 0)
        self._other = both.col.astype(int) + graph.width * (both.data > 0)
        self._blocks = [b for b in graph.blocks if not isinstance(b, Linear | Quad)]
        self._integers = np.flatnonzero(graph.is_integer & graph.needed)
        self._integer_poles = graph.poles[graph.is_integer[graph.poles]]
        self._discrete_poles, self._points = graph.poles[:0], np.zeros(0)
        self._watched = np.flatnonzero(graph.needed)

    def root(self) -> Box:
        """The box that the bounds, the rows and the domains give."""
        graph = self.graph
        box, self._discrete_poles = graph.bounds.copy(), graph.poles[:0]
        for _ in range(2):  # a form's range is only found in order, and may bound its rows
            self._round(box)
            self.propagate(graph.enclose(box))
        A, c, equality = self.rows
        if ((np.diff(A.indptr) == 0) & (np.where(equality, -abs(c), c) < 0)).any():
            box.clear()
        self._discrete_poles = graph.poles[graph.is_discrete[graph.poles]]
        self._points = POINT * np.nan_to_num(box.widths, posinf=0.0)
        self._points[graph.is_integer] = 0.0
        return box

    def propagate(self, box: Box) -> Box:
        """Shrink a box in place. If it has no feasible point, it may become empty."""
        watched = self._watched
        widths = box.widths[watched]
        for _ in range(_SWEEPS):
            self._sweep_rows(box)
            for block in self._blocks:
                box.intersect(block.output, *block.forward(box))
                block.backward(box)
            self._round(box)
            before, widths = widths, box.widths[watched]
            if box.is_empty or not np.count_nonzero(widths < (1 - _PROGRESS) * before):
                break
        return box

    def _sweep_rows(self, box: Box) -> None:
        """In sum(a v) + c >= 0, each -a v is at most c plus the most that the others can be."""
        row, count = self._row, self._c.size
        ends = np.concatenate([box.upper, -box.lower])
        terms = self._weights * ends[self._largest]
        is_infinite = terms == np.inf
        if has_infinite := np.count_nonzero(is_infinite):
            terms[is_infinite] = 0.0
        totals = np.bincount(row, terms + ROUNDING * abs(terms), count) + self._c
        found = (totals[row] - terms) / self._weights
        if has_infinite:
            found[np.bincount(row, is_infinite, count)[row] > is_infinite] = np.inf
        np.fmin.at(ends, self._other, found)
        box.upper[:], box.lower[:] = ends[: box.upper.size], 0.0 - ends[box.upper.size :]

    def _round(self, box: Box) -> None:
        """Move the ends of integers inwards and off a pole, and empty a box that is only a pole."""
        lower, upper = box.lower, box.upper
        if (integers := self._integers).size:
            lower[integers], upper[integers] = np.ceil(lower[integers]), np.floor(upper[integers])
        if (poles := self._integer_poles).size:
            lower[poles] += lower[poles] == 0
            upper[poles] -= upper[poles] == 0
        if (poles := self.graph.poles).size:
            lower[poles] += (lower[poles] == 0) & (upper[poles] == 0)
        if (poles := self._discrete_poles).size:
            is_short = upper[poles] - lower[poles] <= self._points[poles]
            poles = poles[is_short & (lower[poles] <= 0) & (upper[poles] >= 0)]
            if poles.size and self._has_one_value(box, poles):
                box.clear()

    def _has_one_value(self, box: Box, columns: Array) -> bool:
        """Whether all variables of one of these columns are fixed, so its interval is rounding."""
        size = self.graph.size
        free = np.flatnonzero(box.widths[:size] > self._points[:size])
        return not self.graph.descendants(free.tolist())[columns].all()
