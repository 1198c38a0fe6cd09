"""`backend="minlp"`: SCIP searches the graph. Its points are checked, and the bound is our own.

Our own tree gives the root's bound and a first point. It also has the last word where SCIP finds
the model infeasible or unbounded, since those statuses need a proof.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fracmodel.certify.verdict import allowed_gap
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.errors import SolverError
from fracmodel.model.graph import Graph
from fracmodel.model.result import Outcome
from fracmodel.model.tolerances import CONIC_TOL, SCIP_GAP, SCIP_RELATIVE_GAP, loose
from fracmodel.presolve.graph.normalisation import normalised
from fracmodel.search.limits import StoppingRules
from fracmodel.search.scip import ScipSearch
from fracmodel.search.solve import Session, judge, session_for

# The share of the time for our own root, and for SCIP. The rest is to polish its last point.
_ROOT_SHARE, _SCIP_SHARE = 0.2, 0.95
# SCIP hands back after a turn that adds this share to its nodes, up to the second number.
_TURN, _LONGEST_TURN = 0.25, 1000
# How many of its best points are tried while none passes our check.
_POINTS = 5
_CLOSED, _NEEDS_PROOF = ("optimal", "gaplimit"), ("infeasible", "unbounded", "inforunbd")


def solve(graph: Graph, context: Context, starts: Sequence[Array]) -> Outcome:
    """The judged answer. `starts` are as for the tree."""
    with np.errstate(all="ignore"):
        session = session_for(graph, context, starts)
        search, word = session.search, ""
        if session.peer is None:
            session.peer = ScipSearch(normalised(session.signed)[0], session.seed)
        with context.clock.catching_interrupts():
            if not search.nodes:
                root = context.share(_ROOT_SHARE, abs_tol=context.options.abs_tol)
                search.run(root, StoppingRules(graph, root, search.work, budget=0.0))
            if not (search.is_unbounded or search.bound >= search.cutoff(context)):
                word = _run(session, context)
            if word in _NEEDS_PROOF:
                context.say("route", f"SCIP says {word}, which the tree must prove")
                search.run(context, StoppingRules(graph, context, search.work))
        if not context.history:
            _log(session, context, "at the root")
        reason = f"SCIP ended with the status {word!r}, which could not be confirmed."
        try:
            outcome = judge(session, reason, context)
        except SolverError:
            if not context.exhausted:
                raise
            worst = graph.value_of(math.inf)
            outcome = Outcome("user_limit", worst, -worst, "minlp")
        is_open = outcome.status in ("feasible", "optimal_inaccurate", "user_limit")
        if is_open and word in _CLOSED and _meets_scips_bound(session, context):
            outcome = replace(outcome, status="optimal_unchecked", note="")
        return replace(outcome, backend="minlp")


def _meets_scips_bound(session: Session, context: Context) -> bool:
    """Whether our checked point is as good as SCIP claims, and does not refute that claim."""
    if (best := session.search.incumbent.best) is None:
        return False
    options, slack = context.options, min(SCIP_GAP, SCIP_RELATIVE_GAP * abs(best.cost))
    allowed = allowed_gap(best, options) + max(slack, loose(CONIC_TOL) * abs(best.cost))
    return bool(abs(best.cost - session.peer.bound) <= allowed)


def _run(session: Session, context: Context) -> str:
    """Let SCIP search in turns, between which its points are taken. Returns its last status."""
    peer: ScipSearch = session.peer
    incumbent, options, word = session.search.incumbent, context.options, "totalnodelimit"
    if incumbent.best is not None:
        peer.suggest(incumbent.best.v[: session.graph.size])
    seen: set[bytes] = set()
    while word == "totalnodelimit" and not context.exhausted:
        before = peer.nodes
        turn = min(1 + int(_TURN * before), _LONGEST_TURN)
        turn = min(turn, (options.max_iters or turn + context.steps) - context.steps)
        seconds = _SCIP_SHARE * context.seconds_left
        word = peer.run(turn, seconds, (options.tol or CONIC_TOL) / 2, options.abs_tol / 2)
        context.steps += peer.nodes - before
        if word.startswith("error"):
            break
        for k, x in enumerate(peer.points(_POINTS)):
            if (k == 0 or incumbent.best is None) and x.tobytes() not in seen:
                seen.add(x.tobytes())
                if not (incumbent.offer(x) | incumbent.descend(x, context)):
                    incumbent.descend(x, context, nearby=True)
        claimed = session.graph.value_of(peer.bound)
        _log(session, context, f"nodes {peer.nodes}, SCIP's bound {claimed:.10g}")
    if word == "timelimit":
        context.stop()
    if word == "userinterrupt":  # SCIP replaces Python's handler while it runs
        raise KeyboardInterrupt
    return word


def _log(session: Session, context: Context, remark: str) -> None:
    cost, value_of = session.search.incumbent.cost, session.graph.value_of
    bound = min(session.search.bound, cost)
    context.log(value_of(cost), value_of(bound), cost - bound if cost > bound else 0.0, remark)
