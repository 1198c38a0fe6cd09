"""The column that the search bounds, of which the cost is a monotone function."""

from __future__ import annotations

from typing import NamedTuple

from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Graph
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.base import Block


class Target(NamedTuple):
    """The cost rises with `sign * v[column]`, through the nodes of `chain`, innermost first.

    So the tree bounds the ratio in log(1 + a / b), and the sum under a root, and not their images.
    """

    column: int
    sign: float
    chain: list[Block]

    @classmethod
    def of(cls, graph: Graph, box: Box) -> Target:
        """The innermost such column."""
        column, sign, chain = graph.objective, 1.0, list[Block]()
        while (node := graph.node(column)) is not None and len(node.inputs) == 1:
            (block,) = graph.blocks_of([(column, 0)])
            rises, falls = block.monotonicity(box)
            if rises[0] == falls[0]:
                break
            column, sign = node.inputs[0], sign if rises[0] else -sign
            chain.insert(0, block)
        return cls(column, sign, chain)

    def cost_at(self, v: Array, value: float) -> float:
        """The cost where the column has this value."""
        v = v.copy()
        v[self.column] = value
        for block in self.chain:
            v[block.output] = value = block.value(v)[0]
        return float(value)
