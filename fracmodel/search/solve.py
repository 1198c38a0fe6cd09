"""Solve any graph: prove the signs of its denominators, search it, and judge what was found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracmodel.certify import graph_certificate as signs
from fracmodel.certify.graph_certificate import SignLemma, TreeCertificate
from fracmodel.certify.graph_points import GraphPoint, assess_point
from fracmodel.certify.verdict import verdict
from fracmodel.linalg.arrays import Array
from fracmodel.local.derivatives import SmoothModel
from fracmodel.local.duals import kkt_multipliers
from fracmodel.model.context import Context
from fracmodel.model.errors import DenominatorError, NotQuadraticError, SolverError
from fracmodel.model.graph import DEFINITION, Divisor, Epigraph, Graph, Row
from fracmodel.model.node_table import entry
from fracmodel.model.propagation import Propagator
from fracmodel.model.result import Outcome
from fracmodel.search.limits import StoppingRules
from fracmodel.search.tree import Search

# The work that the sign of one denominator may take, and the share of the time for them all.
_SIGN_WORK, _SIGN_SHARE = 1000.0, 0.5
# The same for the search that completes a start.
_START_WORK, _START_SHARE = 200.0, 0.5
# Halvings and doublings in the search for the natural scale of a point.
_SCALINGS = 60


@dataclass(eq=False)
class Session:
    """The search of `signed`, which is `graph` with the signs that the `lemmas` prove.

    It is kept for the next solve, so it holds no context. `peer` is SCIP's search of that graph.
    """

    graph: Graph
    signed: Graph
    lemmas: tuple[SignLemma, ...]
    search: Search
    seed: int
    peer: Any = None


def solve(
    graph: Graph, context: Context, starts: Sequence[Array] = (), proved: float = -math.inf
) -> Outcome:
    """The judged answer. Each of `starts` gives values, or NaN, for the first variables.

    `proved` is a cost that another method has proved, for the history.
    """
    with np.errstate(all="ignore"):
        session = session_for(graph, context, starts)
        limits = StoppingRules(graph, context, session.search.work, proved=proved)
        with context.clock.catching_interrupts():
            session.search.run(context, limits)
        with context.clock.catching_interrupts():
            return judge(session, limits.reason, context)
        # Reached only if Ctrl-C ended the judging above. A second Ctrl-C is raised.
        return judge(session, limits.reason, context)


def session_for(graph: Graph, context: Context, starts: Sequence[Array]) -> Session:
    """The last solve's search if it can go on, and otherwise a new one with its point."""
    context.say("graph", graph.describe())
    suspended, seed = context.cache.suspended, context.options.seed
    session: Session | None = suspended.get("tree")
    if session is None or session.graph is not graph:
        session = None
    elif session.seed == seed and session.search.can_close(context):
        context.say("resume", f"after {session.search.nodes} nodes")
    else:
        best, session = session.search.incumbent.best, None
        starts = starts if best is None else [best.v[: graph.size], *starts]
    if session is None:
        suspended.pop("tree", None)
        signed, lemmas = _prove_signs(graph, share := context.share(_SIGN_SHARE))
        _require_convex_use(signed)
        session = Session(graph, signed, lemmas, Search(signed, seed), seed)
        if share.seconds_left or not signs.open_signs(signed):  # more time may prove more signs
            suspended["tree"] = session
    with context.clock.catching_interrupts():
        for x in starts:
            _start_from(session, np.append(x, np.full(graph.size - x.size, np.nan)), context)
    return session


def _start_from(session: Session, x: Array, context: Context) -> None:
    """Offer a start. Values that it lacks are found by a short search with the rest fixed."""
    graph, incumbent = session.signed, session.search.incumbent
    if np.isnan(x[: graph.own_size]).any() and context.seconds_left:
        known, values = np.flatnonzero(~np.isnan(x)).tolist(), incumbent.rounded(x)
        rows = (Row(entry(k)._replace(constant=-float(values[k])), True) for k in known)
        fixed, aside = replace(graph, rows=(*graph.rows, *rows)), context.share(_START_SHARE)
        search = Search(fixed, session.seed)
        search.run(aside, StoppingRules(fixed, aside, budget=_START_WORK))
        x = x if search.incumbent.best is None else search.incumbent.best.v[: graph.size]
    before = incumbent.best
    session.search.start_from(x, context)
    if incumbent.best is not before:
        context.say("start", f"leads to the value {graph.value_of(incumbent.cost):.10g}")


def _prove_signs(graph: Graph, context: Context) -> tuple[Graph, tuple[SignLemma, ...]]:
    """The graph with each denominator positive that is never negative, and the proofs of that.

    One whose sign stays open keeps both signs, so the bound holds all the same.
    """
    graph, lemmas = signs.with_evident_signs(graph), []
    for divisor in signs.open_signs(graph):
        if not (graph.bounds.lower[divisor.column] < 0 < context.seconds_left):
            continue
        if not _must_be_positive(graph, divisor):
            continue
        problem, aside = signs.sign_problem(graph, divisor.column), context.aside()
        ceiling = -float(signs.sign_tolerances(problem)[divisor.column])
        search = Search(problem, context.options.seed, ceiling)
        search.run(aside, StoppingRules(problem, aside, budget=_SIGN_WORK))
        if (best := search.incumbent.best) is not None and best.cost + best.floor < ceiling:
            if (loose := _loose_epigraph(problem)) is None:
                raise _negative(divisor, best.v, graph.size)
            raise DenominatorError(  # that variable was only a bound on the atom at this point
                f"the denominator of {divisor.name} could be neither proved positive nor found "
                f"not to be, as it holds {loose.name}. Constrain that denominator to be at least "
                "zero, with the same Python expression in both places."
            )
        if search.bound >= min(ceiling, signs.least_sign_bound(problem)):
            lemmas.append(SignLemma(divisor.column, search.proof()))
            graph = signs.with_evident_signs(signs.with_signs(graph, [divisor.column]))
    return graph, tuple(lemmas)


def _must_be_positive(graph: Graph, divisor: Divisor) -> bool:
    """False for one that may have any sign, and for one of constant sign that is never positive."""
    if divisor.sign != "constant":
        return divisor.sign == "positive"
    box = Propagator(problem := signs.sign_problem(graph, divisor.column)).root()
    return bool(box.upper[divisor.column] > signs.sign_tolerances(problem, box)[divisor.column])


def _negative(divisor: Divisor, v: Array, size: int) -> DenominatorError:
    return DenominatorError(
        f"the denominator of {divisor.name} is negative at a point that the other constraints "
        "allow (see this error's `point`), and must be positive. Constrain it to be at least zero "
        "or, if it is negative throughout, negate both parts of the ratio.",
        v[:size],
    )


def _require_convex_use(graph: Graph) -> None:
    if (loose := _loose_epigraph(graph)) is not None:
        kind, way = ("convex", "smaller") if loose.sign > 0 else ("concave", "larger")
        raise NotQuadraticError(
            f"{loose.name} is known to fracmodel only by its cones. That needs it to be "
            f"{kind} where it stands: a {way} value must never be worse. Write it with max, "
            "min, abs and products if you can."
        )


def _loose_epigraph(graph: Graph) -> Epigraph | None:
    """One whose variable the cost or a constraint may push away from its atom."""
    if not graph.epigraphs:
        return None
    rows = tuple(row for row in graph.rows if row.source != DEFINITION)
    down, up = replace(graph, rows=rows).pushes(Propagator(graph).root())
    return next((e for e in graph.epigraphs if (up if e.sign > 0 else down)[e.column]), None)


def judge(session: Session, reason: str, context: Context) -> Outcome:
    """What a search has established. `reason` says why its gap may be open."""
    graph, signed, lemmas, search = session.graph, session.signed, session.lemmas, session.search
    if search.is_unbounded:
        return Outcome("unbounded", graph.value_of(-math.inf), graph.value_of(-math.inf), "tree")
    point, bound = search.incumbent.best, search.bound
    status = verdict(point, bound, context.options, context.exhausted and search.open_count > 0)
    if status is None:
        raise SolverError(f"found no feasible point, and no proof that there is none. {reason}")
    duals = None
    if point is not None:
        for divisor in signs.open_signs(signed):
            if point.v[divisor.column] < 0 and _must_be_positive(signed, divisor):
                raise _negative(divisor, point.v, graph.size)
        for group, length, _ in search.scale_free:
            point = point if length else _at_natural_scale(signed, point, group, search.sizes)
        bound = min(bound, point.cost)
        if status.startswith("optimal") and not signed.integers.size:
            smooth = SmoothModel(signed, signed.bounds)
            duals = kkt_multipliers(smooth, point.v[: graph.size], search.sizes)
    certificate = None
    if bound > -math.inf:
        x = None if point is None else point.v[: graph.size].copy()
        proof = search.proof()
        certificate = TreeCertificate(graph.value_of(bound), duals, graph, lemmas, proof, x)
    return Outcome(
        status,
        graph.value_of(math.inf if point is None else point.cost),
        graph.value_of(bound),
        "tree",
        None if point is None else point.v[: graph.size],
        duals,
        certificate=certificate,
        note=reason if status in ("feasible", "optimal_inaccurate") else "",
        row_sources=np.array([row.source for row in graph.rows], int),
    )


def _at_natural_scale(graph: Graph, point: GraphPoint, group: Array, sizes: Array) -> GraphPoint:
    """The longest multiple of the group that the rows allow or, if any is, that of length one."""
    x = point.v[: graph.size]

    def scaled(t: float) -> GraphPoint | None:
        y = x.copy()
        y[group] *= t
        found = assess_point(graph, graph.evaluate(y), np.minimum(sizes, 0.0))
        is_same = found and abs(found.cost - point.cost) <= point.floor + found.abs_error
        return found if is_same else None

    low, high = 1.0, 2.0**_SCALINGS
    if scaled(high) is not None:
        return scaled(1 / float(np.linalg.norm(x[group]))) or point
    for _ in range(_SCALINGS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if scaled(middle) is None else (middle, high)
    return scaled(low) or point
