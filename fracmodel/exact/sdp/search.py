"""Best-first branch and bound (Land and Doig, 1960), for any relaxation.

The search owns the heap, the limits and the log. The relaxation owns what a node holds, looks for
points, and afterwards makes a proof of the leaves of the nodes that the search returns.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from fracmodel.certify.cover import Path
from fracmodel.model.context import Context

# What the nodes of one tree may hold, in bytes.
MEMORY = 2**30
# The history takes each new point, and otherwise a line when the count has grown by this factor.
_LOG_GROWTH = 1.1


@dataclass(eq=False, kw_only=True)
class PlaneNode:
    """Part of the feasible set, with a lower `bound` on the cost there. Relaxations add fields.

    A child starts with its parent's bound. `nbytes` and `check_seconds` are what it takes to keep
    the node and to check its proof, for which the search leaves time.
    """

    path: Path = ()
    bound: float = -math.inf
    relaxed: bool = False
    nbytes: int = 1000
    check_seconds: float = 0.0


N = TypeVar("N", bound=PlaneNode)


class PlaneRelaxation(Protocol[N]):
    """What the search needs of a problem."""

    def relax(self, node: N) -> None:
        """Raise the node's bound, and look for points in it."""

    def branch(self, node: N) -> Sequence[N]:
        """Nodes that cover a relaxed node, or none if dividing it cannot help."""

    def suffices(self, bound: float) -> bool:
        """Whether a node with this bound needs no more work."""

    def progress(self, bound: float) -> tuple[float, float]:
        """The best value so far and this bound, both as values of the user's objective."""


@dataclass(frozen=True)
class Searched:
    """Why a search ended, as a sentence for the user if a gap is left, and its count of nodes."""

    note: str
    count: int


def search(
    root: N | list[N],
    relaxation: PlaneRelaxation[N],
    context: Context,
    budget: float,
    pause: float = math.inf,
) -> tuple[list[N], Searched]:
    """Nodes that cover the root, which may be the nodes of an earlier search.

    `budget` caps the relaxations if the user has set no limit, and `pause` does in any case.
    """
    if context.is_limited:
        budget = math.inf
    order = itertools.count(0, -1)  # of equal bounds the newest goes first, so the search dives
    nodes = root if isinstance(root, list) else [root]
    heap, closed = sorted((node.bound, next(order), node) for node in nodes), []
    nbytes, reserved = sum(n.nbytes for n in nodes), sum(n.check_seconds for n in nodes)
    count, least_closed = 0, math.inf
    note = ""
    while heap and heap[0][0] < math.inf and not relaxation.suffices(heap[0][0]):
        if context.seconds_left <= reserved:
            context.stop()
        if limit := _limit(context, count >= min(budget, pause), nbytes):
            note = f"The search stopped after {context.steps} nodes, as {limit}."
            break
        node = heapq.heappop(heap)[2]
        nbytes, reserved = nbytes - node.nbytes, reserved - node.check_seconds
        is_new = not node.relaxed
        if is_new:
            relaxation.relax(node)
            node.relaxed, count = not context.exhausted, count + 1  # or it was cut short
            context.steps += 1
        successors = [node] if is_new else relaxation.branch(node)
        if not successors:
            closed.append(node)
            least_closed = min(least_closed, node.bound)
        for each in successors:
            heapq.heappush(heap, (each.bound, next(order), each))
        for each in successors or [node]:
            nbytes, reserved = nbytes + each.nbytes, reserved + each.check_seconds
        if is_new:
            _log(context, len(heap), *relaxation.progress(min(heap[0][0], least_closed)))
    if not note and not relaxation.suffices(least_closed):
        note = (
            "The relaxation proves no bound on a part of the feasible set: give each variable "
            "finite bounds, and keep the denominator away from zero."
            if least_closed == -math.inf
            else "The relaxation is loose on a part of the feasible set that no plane divides."
        )
    nodes = closed + [entry[2] for entry in heap]
    _log(context, len(heap), *relaxation.progress(min(n.bound for n in nodes)), is_last=True)
    return nodes, Searched(note, count)


def work_of(nonzeros: int, psd_order: int = 0) -> float:
    """About the milliseconds that a node takes. Budgets count these, so that solves repeat."""
    return 3 + nonzeros / 300 + min((psd_order / 6) ** 3, 100.0 * psd_order)


def _limit(context: Context, is_spent: bool, nbytes: int) -> str | None:
    if context.exhausted:
        return context.cause_of_stop
    if is_spent:
        return "its budget was spent; a `time_limit` or `max_iters` lets it go on"
    return "the tree has filled its memory" if nbytes > MEMORY else None


def _log(context: Context, kept: int, value: float, bound: float, is_last: bool = False) -> None:
    """Thin the nodes out to a history that can be read and drawn."""
    step, known = next(((line.step, line.value) for line in reversed(context.history)), (0, 0.0))
    is_due = is_last or context.steps >= _LOG_GROWTH * step or value != known
    if is_due and context.steps > step:
        gap = abs(value - bound) if math.isfinite(value) else math.inf
        context.log(value, bound, gap, f"nodes {context.steps} ({kept} kept)")
