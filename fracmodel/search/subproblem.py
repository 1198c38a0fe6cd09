"""One box of the search, and what a relaxation must do with it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.certify.tree import Deduction, ProofNode, leaf_bound
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box


class Split(NamedTuple):
    """To divide a box at `v[column] = value`.

    `at` is the relaxation's value there, if it is a fractional integer.

    `promise` is the gain for which it was preferred to a fractional integer, if it was.
    """

    column: int
    value: float
    at: float = math.nan
    promise: float = 0.0


@dataclass(eq=False, slots=True)
class Subproblem:
    """A box, and the node of the proof that leads to it. Only a `Deduction` may shrink the box.

    `starts` holds each relaxation's warm start, under its own key. Children get a shallow copy.
    """

    outer: OuterApproximation
    box: Box
    proof: ProofNode
    depth: int = 0
    starts: dict[str, Any] = field(default_factory=dict)
    # The split that made it, whether it is the upper side, and its parent's bound.
    origin: tuple[Split, bool, float] | None = None

    @property
    def bound(self) -> float:
        """The least cost in the box that is proved. It is infinite if the box is empty."""
        return leaf_bound(self.outer, self.box)

    def deduce(self, step: Deduction) -> None:
        """Apply a step, and add it to the proof."""
        if not self.box.is_empty:
            box = self.box.copy()
            step.apply(self.outer, box)
            self.record(step, box)

    def record(self, step: Deduction, box: Box) -> None:
        """Add a step to the proof, with the box that it gives."""
        self.box, self.proof.steps = box, [*self.proof.steps, step]  # Ctrl-C cannot come between


class Estimate(NamedTuple):
    """A relaxation's word on a box: its point v, its least cost, and how to divide the box.

    `prices` has, for each column of v, what a unit of error in that node's value is worth. A
    relaxation that knows better than the general rule gives a `split`. One that solves a
    restriction of the model gives its solutions as `points`, which replace local solves from v.
    """

    v: Array
    cost: float
    prices: Array | None = None
    split: Split | None = None
    points: tuple[Array, ...] | None = None

    @property
    def is_self_contained(self) -> bool:
        """Whether the relaxation has chosen both the split and the points."""
        return self.split is not None and self.points is not None


class Relaxation(Protocol):
    """A way to bound the cost in a box. `work` is about the milliseconds that it has taken.

    The work is counted and not timed, so that solves repeat.
    """

    @property
    def work(self) -> float: ...

    def relax(self, node: Subproblem, context: Context) -> Estimate | None:
        """Shrink the node's box, whose cost ends at the cutoff, and say where it is weakest."""
