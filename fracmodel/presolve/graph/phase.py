"""Fix the phase of complex variables whose phase changes nothing, or a tree would find every copy.

Let J multiply a block of variables by i. A form z'Mz keeps its value under every rotation of the
block if MJ = JM. If that holds of all that the model reads of the block, then any one linear
function of it can be made real and not negative.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.graph import Affine, Graph, Row
from fracmodel.model.node_table import entry
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.quadratic_part import OTHER, QuadraticPart

# Each form costs a dense matrix, so a larger graph is left as it is.
_MOST_VARIABLES, _MOST_NODES = 130, 2000


def with_fixed_phases(graph: Graph) -> Graph:
    """The graph with two more rows for each block that can be rotated."""
    pairs = graph.complex_pairs
    if pairs is None or graph.size > _MOST_VARIABLES or len(graph.nodes) > _MOST_NODES:
        return graph
    part, rows = QuadraticPart(graph), []
    pairs = part.place[pairs[(part.degrees[pairs] == 1).all(axis=1)]]
    pairs = pairs[~graph.is_integer[part.variables[pairs]].any(axis=1)]
    J = np.zeros((part.variables.size + 1,) * 2)
    J[pairs[:, 1], pairs[:, 0]], J[pairs[:, 0], pairs[:, 1]] = 1.0, -1.0
    is_linked, is_broken = J != 0, ~J.any(axis=0)
    for M, terms in map(part.bordered, _read_forms(graph, part.degrees)):
        is_linked |= terms > 0
        errors = ROUNDING * (terms @ abs(J) + abs(J) @ terms)
        is_broken |= ~(abs(M @ J - J @ M) <= errors).all(axis=0)
    labels = connected_components(is_linked, directed=False)[1]
    for label in np.setdiff1d(labels, labels[is_broken]).tolist():
        real, imaginary = _anchor(part, labels == label, J)
        rows += [Row(entry(real, -1.0)), Row(entry(imaginary), equality=True)]
    return replace(graph, rows=(*graph.rows, *rows)) if rows else graph


def _read_forms(graph: Graph, degrees: Array) -> Iterator[Affine]:
    """Forms whose quadratic parts determine the cost and every constraint."""
    yield from (row.form for row in graph.rows)
    yield from (form for each in graph.cones for form in each.forms)
    columns = {graph.objective, *graph.restricted}
    for column in np.flatnonzero((degrees == OTHER) & graph.needed).tolist():
        if (node := graph.node(column)) is not None and node.kind is Linear:
            yield Affine(np.array(node.inputs), *node.data)
        elif node is not None:
            columns.update(node.inputs)
    yield from (entry(column) for column in columns if degrees[column] < OTHER)


def _anchor(part: QuadraticPart, block: Array, J: Array) -> tuple[int, int]:
    """Columns a and b = +-a J of a block: the last such pair, as the search divides the nodes."""
    maps = part.maps[:-1]
    own = np.flatnonzero(maps[:, block].any(axis=1) & ~maps[:, ~block].any(axis=1))[::-1]
    places = {(maps[k] + 0.0).tobytes(): k for k in own.tolist()}
    turned = ((k, (sign * maps[k] @ J + 0.0).tobytes()) for k in own.tolist() for sign in (1, -1))
    real, key = next(pair for pair in turned if pair[1] in places)
    return int(part.affine[real]), int(part.affine[places[key]])
