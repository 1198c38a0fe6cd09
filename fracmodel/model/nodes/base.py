"""What every kind of node can do. This is SCIP's expression handler, on arrays.

The vector v lists the variables, and then the value of each node. A `Node` defines one entry of v
from earlier ones. A `Block` holds many nodes of one kind, so that nothing loops over them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.intervals import Box, Interval
from fracmodel.model.taylor import Taylor

NO_COLUMNS = np.zeros(0, int)


class Node(NamedTuple):
    """`kind` applied to the entries `inputs` of v. Each kind says what its `data` are."""

    kind: type[Block]
    inputs: tuple[int, ...]
    data: Any = None


class Pattern(NamedTuple):
    """The columns of some sparse rows, one row after another, and the length of each row."""

    columns: Array
    lengths: Array

    @classmethod
    def of(cls, *columns: Array, repeat: int = 1) -> Pattern:
        """Rows on these columns of each node: `repeat` times, one for every node."""
        table = np.tile(np.column_stack(columns), (repeat, 1))
        return cls(table.ravel(), np.full(len(table), len(columns)))


class Block(ABC):
    """Nodes of one kind. Node k is `v[output[k]]`, and `owner` has the k of each of `inputs`.

    A kind must give its value, its derivatives and its range. Each further method makes the search
    faster. The search converges if the range shrinks to a point with the box.
    """

    # How many tangents `relax` takes for each node.
    tangents: ClassVar[int] = 0
    # Whether the function has a kink or a pole where an input is zero, so is best split there.
    splits_at_zero: ClassVar[bool] = False
    # Whether the kind gives `taylor`. A graph has a second-order bound only if all its kinds do.
    has_taylor: ClassVar[bool] = False

    def __init__(self, output: Sequence[int], nodes: Sequence[Node]) -> None:
        self.output = np.array(output, int)
        self.inputs = np.array([column for node in nodes for column in node.inputs], int)
        self.owner = np.repeat(np.arange(len(nodes)), [len(node.inputs) for node in nodes])

    @staticmethod
    def group(node: Node) -> Hashable:
        """Nodes of one kind share a block if this is equal."""
        return None

    @staticmethod
    def identity(node: Node) -> Hashable:
        """Nodes of one kind with the same inputs are one node if this is equal."""
        data: Hashable = node.data
        return data

    @staticmethod
    def is_integer_valued(node: Node) -> bool:
        """Whether integer inputs give an integer."""
        return False

    @abstractmethod
    def value(self, v: Array) -> Array:
        """The value of each node."""

    @abstractmethod
    def derivatives(self, v: Array) -> Array:
        """The partial derivative by each of `inputs`. v holds the outputs too."""

    @abstractmethod
    def forward(self, box: Box) -> Interval:
        """A range for each node over the box."""

    def backward(self, box: Box) -> None:
        """Shrink the inputs to what the ranges of the outputs allow."""
        return None

    def monotonicity(self, box: Box) -> tuple[Array, Array]:
        """For each of `inputs`, whether the node may rise with it in the box, and may fall."""
        return np.ones(self.inputs.size, bool), np.ones(self.inputs.size, bool)

    def pattern(self) -> Pattern:
        """The columns of the rows of `relax`, which are the same in every box."""
        return Pattern(NO_COLUMNS, NO_COLUMNS)

    def relax(self, box: Box, points: Array) -> tuple[Array, Array]:
        """The coefficients a and constants c of rows `a @ v + c >= 0` that hold in the box.

        `points` has a row for each of the `tangents`, and any numbers there give valid rows. The
        tangents' rows come last. A row with an entry that is not finite is left out.
        """
        return np.zeros(0), np.zeros(0)

    def cut_points(self, v: Array) -> tuple[Array, Array]:
        """For each node, the point of a tangent that cuts off v, and by how much it does."""
        raise NotImplementedError

    def taylor(self, models: Taylor) -> Taylor:
        """The Taylor model of each node, from those of all the columns."""
        raise NotImplementedError

    def branching(self) -> tuple[Array, Array]:
        """The columns whose intervals decide the error of `relax`, and the node of each."""
        return self.inputs, self.owner

    def pieces(self) -> tuple[Array, Array, Array] | None:
        """If each node is the largest of some `sign * v[input]`: their nodes, inputs and signs."""
        return None

    def _sums(self, entries: Array) -> Array:
        return np.bincount(self.owner, entries, self.output.size)
