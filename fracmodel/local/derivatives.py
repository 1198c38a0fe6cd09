"""A graph as a smooth problem in some of its variables, with the others held fixed.

A maximum that the model only pushes down becomes one more variable, with a row for each of its
pieces. That is its epigraph, and removes the kink at which such a model has its optimum.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Affine, Graph, stacked
from fracmodel.model.intervals import Box
from fracmodel.model.node_table import entry
from fracmodel.model.nodes.base import NO_COLUMNS
from fracmodel.model.nodes.functions import Entropy, Log
from fracmodel.model.nodes.relative_entropy import RelativeEntropy

# Stands for an infinite value or slope, at a pole or a vertical tangent.
_HUGE = 1e30
# Up to this many products, a dense chain rule is faster than building a sparse matrix.
_SMALL_CHAIN = 20_000


class SmoothModel:
    """The cost, and then rows `F @ v + c`, as functions of the `variables` of a graph.

    The rows are the graph's that are not bounds, the domains that the box does not settle, and the
    pieces. `sources` has the number of each in the graph, or -1.
    """

    def __init__(self, graph: Graph, box: Box) -> None:
        self.graph, (_, is_raised) = graph, graph.pushes(box)
        self.sources = [
            k
            for k, row in enumerate(graph.rows)
            if row.form.columns.size > 1 or (row.form.columns >= graph.size).any()
        ]
        rows = [graph.rows[k] for k in self.sources]
        ranges = Box(np.full(graph.width, -np.inf), np.full(graph.width, np.inf))
        ranges.lower[: graph.size], ranges.upper[: graph.size] = box[np.arange(graph.size)]
        graph.enclose(ranges)
        forms = [entry(graph.objective), *(row.form for row in rows)]
        forms += [entry(d.column, -1.0) for d in graph.domains if not ranges.lower[d.column] >= 0]
        kinks = [NO_COLUMNS]
        for block in graph.blocks:
            if (pieces := block.pieces()) is not None:
                is_free = ~is_raised[block.output]
                kinks.append(block.output[is_free])
                for k, column, sign in zip(*(p[is_free[pieces[0]]] for p in pieces), strict=True):
                    forms.append(
                        Affine(np.array([column, block.output[k]]), np.array([sign, -1.0]))
                    )
        self.kinks = np.concatenate(kinks)
        logs = (
            block for block in graph.blocks if isinstance(block, Log | Entropy | RelativeEntropy)
        )
        self.steep = np.concatenate([NO_COLUMNS, *(block.inputs for block in logs)])
        self.variables = np.append(np.flatnonzero(graph.needed[: graph.size]), self.kinks)
        self._F, self._c = stacked(forms, graph.width)
        self.equality = np.zeros(len(forms) - 1, bool)
        self.equality[: len(rows)] = [row.equality for row in rows]
        self.sources += [-1] * (self.equality.size - len(rows))
        self._steps = [
            (block, np.flatnonzero(np.isin(block.output, self.kinks))) for block in graph.schedule
        ]

    def complete(self, v: Array) -> Array:
        """Compute, in place, the entries of v that are not `variables`."""
        for block, kinks in self._steps:
            values = block.value(v)
            if kinks.size:
                values[kinks] = v[block.output[kinks]]
            v[block.output] = values
        return v

    def functions(self, v: Array) -> Array:
        """The cost and the rows."""
        return _finite(self._F @ v + self._c)

    def magnitudes(self, v: Array) -> Array:
        """The size of the terms of each function."""
        return _finite(abs(self._F) @ abs(v) + abs(self._c))

    def jacobian(self, v: Array, columns: Array) -> Array:
        """The derivative of each function by these variables, in forward mode."""
        J = np.zeros((v.size, columns.size))
        J[columns, np.arange(columns.size)] = 1.0
        for block, kinks in self._steps:
            slopes, count = _finite(block.derivatives(v)), block.output.size
            if count * slopes.size <= _SMALL_CHAIN:
                chain = np.zeros((count, slopes.size))
                chain[block.owner, np.arange(slopes.size)] = slopes
                rows = chain @ J[block.inputs]
            else:
                rows = sp.csr_array((slopes, (block.owner, block.inputs)), (count, v.size)) @ J
            if kinks.size:
                rows[kinks] = J[block.output[kinks]]
            J[block.output] = rows
        return _finite(self._F @ J)

    def gradient(self, v: Array, weights: Array) -> Array:
        """The derivative of a weighted sum of the functions by each variable, in reverse mode."""
        adjoint = self._F.T @ weights
        for block, kinks in reversed(self._steps):
            outputs = adjoint[block.output]
            outputs[kinks] = 0.0
            entries = _finite(block.derivatives(v)) * outputs[block.owner]
            adjoint += np.bincount(block.inputs, entries, v.size)
        return _finite(adjoint)


def _finite(values: Array) -> Array:
    if abs(values.sum()) < _HUGE:
        return values
    return np.asarray(np.clip(np.nan_to_num(values, nan=_HUGE), -_HUGE, _HUGE))
