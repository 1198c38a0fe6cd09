"""A branch-and-bound tree as a proof. The search and `verify()` apply the same steps to a box.

A step shrinks a box without losing a feasible point that costs less than the tree's cutoff. So the
bound of a leaf is the lower end of the cost's interval, and the bound of the tree is the least of
these and the cutoff.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from fracmodel.certify.outer_approximation import Multipliers, OuterApproximation
from fracmodel.linalg.arrays import Array
from fracmodel.model.intervals import Box


class Deduction(ABC):
    """One step of a tree's proof. It holds plain data, none of which is believed."""

    __slots__ = ()

    @abstractmethod
    def apply(self, outer: OuterApproximation, box: Box) -> None:
        """Shrink a box that is not empty, in place."""

    @property
    def nbytes(self) -> int:
        """About the memory that it takes."""
        return 64


@dataclass(frozen=True, slots=True)
class Cutoff(Deduction):
    """Leave out the points that cost more than this."""

    cost: float

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        column = outer.graph.objective
        box.upper[column] = min(box.upper[column], self.cost)


@dataclass(frozen=True, slots=True)
class Propagation(Deduction):
    """Interval arithmetic on every row and node."""

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        outer.propagator.propagate(box)


@dataclass(frozen=True, slots=True)
class Enclosure(Deduction):
    """Interval arithmetic forwards through some nodes."""

    columns: tuple[int, ...]

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        ranked = ((column, column) for column in self.columns)
        for block in outer.cached(self, lambda: outer.graph.blocks_of(ranked)):
            box.intersect(block.output, *block.forward(box))


@dataclass(frozen=True, eq=False, slots=True)
class Combinations(Deduction):
    """Sums of the rows that hold in the box as it is before this step, with these `points`."""

    points: Array
    multipliers: tuple[Multipliers, ...]

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        rows = outer.coefficients(box, self.points)
        for each in self.multipliers:
            if not box.is_empty:
                outer.tighten(box, rows, each)

    @property
    def nbytes(self) -> int:
        return self.points.nbytes + sum(500 + 2 * each.y.nbytes for each in self.multipliers)


@dataclass(eq=False, slots=True)
class ProofNode:
    """Some steps, and then perhaps a branch: `v[column] <= value`, or else above it.

    `children` are the places of those two nodes in the tree's list, which is flat so that a deep
    tree can be pickled.
    """

    steps: list[Deduction] = field(default_factory=list)
    column: int = -1
    value: float = 0.0
    children: tuple[int, ...] = ()


def child_box(outer: OuterApproximation, box: Box, column: int, value: float, above: bool) -> Box:
    """A copy of one side of a box. No integer lies between the two sides."""
    box = box.copy()
    if outer.graph.is_integer[column]:
        value = math.floor(value) + above
    if above:
        box.lower[column] = max(box.lower[column], value)
    else:
        box.upper[column] = min(box.upper[column], value)
    return box


def leaf_bound(outer: OuterApproximation, box: Box) -> float:
    """The least cost in a box."""
    return math.inf if box.is_empty else float(box.lower[outer.graph.objective])


def replayed_bound(outer: OuterApproximation, nodes: tuple[ProofNode, ...]) -> float:
    """The bound on the cost that a tree proves, found from the graph alone."""
    return min(_bounds(outer, nodes))


def _bounds(outer: OuterApproximation, nodes: tuple[ProofNode, ...]) -> Iterator[float]:
    pending = [(0, outer.propagator.root())]
    while pending:
        place, box = pending.pop()
        node = nodes[place]
        for step in node.steps:
            if isinstance(step, Cutoff):
                yield step.cost if step.cost > -math.inf else -math.inf  # NaN proves nothing
            if not box.is_empty:
                step.apply(outer, box)
        is_split = len(node.children) == 2 and min(node.children) > place
        if box.is_empty or not (is_split and math.isfinite(node.value)):
            yield leaf_bound(outer, box)
            continue
        for above, child in enumerate(node.children):
            pending.append((child, child_box(outer, box, node.column, node.value, bool(above))))
