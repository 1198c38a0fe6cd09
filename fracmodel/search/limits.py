"""When a search stops short of closing its gap, and what it tells the user on the way."""

from __future__ import annotations

import math
from typing import Protocol

from fracmodel.model.context import Context
from fracmodel.model.graph import Graph
from fracmodel.search.heuristics import Incumbent

# What the boxes and the proof of one tree may hold, in bytes.
MEMORY = 2**30
# Without a limit from the user, the gap is first looked at after this much work, about a second a
# thousand. The search stops when doubling its work leaves more than the share, or at the most work.
FIRST_REVIEW, _STALLED, MOST_WORK = 2_000.0, 0.8, 128_000.0
# The same share while the gap is wider than the value, which is then far from being proved.
_STALLED_IF_WIDE = 0.6
# A narrower gap often closes after a plateau, so it gets this many times more work before that.
_PATIENCE = 4
# The history takes each new point, and otherwise a line when the count has grown by this factor.
_LOG_GROWTH = 1.1


class Progress(Protocol):
    """What is read of a search."""

    incumbent: Incumbent
    nodes: int
    nbytes: int

    @property
    def bound(self) -> float: ...
    @property
    def work(self) -> float: ...
    @property
    def open_count(self) -> int: ...


class StoppingRules:
    """The limits of one run of a search, which had done `work` before. `reason` is for the user.

    `proved` is a cost that another method has proved, below which the history shows no bound.
    """

    def __init__(
        self,
        graph: Graph,
        context: Context,
        work: float = 0.0,
        budget: float = math.inf,
        proved: float = -math.inf,
    ) -> None:
        self._proved = proved
        self._graph, self._context, self._before, self._budget = graph, context, work, budget
        self._review, self._gap, self._line = FIRST_REVIEW / 2, math.nan, (-1, math.nan)
        self.reason = (
            "The boxes that are left are too small to divide, so rounding or a pole keeps the "
            "gap open."
        )

    def is_reached(self, search: Progress) -> bool:
        """Whether to stop before the next node."""
        context, work = self._context, search.work - self._before
        why: str | None
        if context.exhausted:
            why = context.cause_of_stop
        elif work > self._budget:
            why = "its budget was spent"
        elif search.nbytes > MEMORY:
            why = "the tree has filled its memory"
        elif work < self._review or (why := self._review_gap(search, work)) is None:
            return False
        self.reason = f"The search stopped after {search.nodes} nodes, as {why}."
        return True

    def _review_gap(self, search: Progress, work: float) -> str | None:
        gap, before = search.incumbent.cost - search.bound, self._gap
        self._review, self._gap = 2 * work, gap
        if search.bound == -math.inf and before == math.inf:
            return (
                "it found no bound. The objective may have none: give each variable finite "
                "bounds, and keep each denominator away from zero"
            )
        if self._context.is_limited:
            return None
        more = "; a `time_limit` or `max_iters` lets it go on"
        if work >= MOST_WORK:
            return "its budget was spent" + more
        if gap == math.inf and search.bound > -math.inf:  # no point yet, so no gap to judge
            return "it found no feasible point" + more if work >= MOST_WORK / 8 else None
        is_wide = gap > abs(search.incumbent.cost)
        if not is_wide and work < _PATIENCE * FIRST_REVIEW:
            return None
        share = _STALLED_IF_WIDE if is_wide else _STALLED
        return "the gap had stopped closing" + more if gap > share * before else None

    def report(self, search: Progress, is_last: bool = False) -> None:
        """Add a line to the history, for a new point and otherwise ever more rarely."""
        context, cost, (step, known) = self._context, search.incumbent.cost, self._line
        context.monitor.tick(context.elapsed)
        is_due = is_last or context.steps >= _LOG_GROWTH * step or cost != known
        if is_due and context.steps > step:
            bound = min(max(search.bound, self._proved), cost)
            self._line, value_of = (context.steps, cost), self._graph.value_of
            gap = cost - bound if cost < math.inf else math.inf
            remark = f"nodes {search.nodes} ({search.open_count} open)"
            context.log(value_of(cost), value_of(bound), gap, remark)
