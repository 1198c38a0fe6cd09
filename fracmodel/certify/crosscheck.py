"""Compare what was read, and what is reported, with the user's own expressions.

A proof is about the program, so it cannot show that the program is the model. Two polynomials that
agree at a point without structure are equal, and other functions are compared at several points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from fracmodel.certify.points import row_values
from fracmodel.linalg.arrays import Array, scatter
from fracmodel.model.errors import MisreadingError
from fracmodel.model.evaluation import Evaluation, Original
from fracmodel.model.graph import DEFINITION, Graph
from fracmodel.model.interface import Model
from fracmodel.model.program import Program
from fracmodel.model.several_ratios import SeveralRatios
from fracmodel.model.tolerances import LEAST_ENTRY, MISREADING
from fracmodel.model.traces import TraceView


def check_answer(
    original: Original, x: Array, value: float | None, units: Callable[[], Any] = lambda: 0.0
) -> None:
    """Raise unless the user's constraints hold at x, and the objective there is `value`, if given.

    An entry of x is no more certain than its `units`, which are asked for only in doubt.
    """

    def fault(found: Evaluation) -> str:
        for name, residual, error, equality in found.residuals:
            excess = abs(residual) if equality else residual.real
            holds = excess <= error
            if not (_everywhere(holds) or np.all(holds, where=_known(excess, error))):
                return f"the point that was found misses {name} by {np.max(excess):.3g}"
        ours, error = found.objective
        if value is None or abs(ours - value) <= error or not _known(ours, error):
            return ""
        return f"the objective is {ours:.10g} at the point that was found, and not {value:.10g}"

    _require(original, x, fault, lambda: abs(x) + LEAST_ENTRY * (abs(x).max() + units()))


def units_near(program: Program, x: Array) -> Array:
    """The size of each variable at the distance of x, or at the program's own if that is more."""
    scaling = program.scaling
    return scaling.spread(max(scaling.norm(x), scaling.length))


def check_reading(model: Model, program: Program) -> None:
    """Raise unless the program and the expressions agree at each probe where both have values."""
    with np.errstate(all="ignore"):
        for x in _probes(program):
            _compare(model, program, model.probe(x))


def _probes(program: Program) -> Iterator[Array]:
    scaling = program.scaling
    x = scatter(program.size + 1)[1:] * scaling.spread(scaling.length)
    yield x
    # Two inequalities may be the pieces of one constraint, of which a probe sees only the larger.
    if program.features or (program.row_count > 1 and np.sum(~program.is_equality) > 1):
        yield from (-x, abs(x) / program.size)


def _compare(model: Model, program: Program, x: Array) -> None:
    rows = row_values(program, x)
    if isinstance(program, SeveralRatios):
        rows = rows.copy()
        for row in program.ratio_rows:
            rows[row.place] = sum(term(x) for term in row.terms)
    _require_agreement(model, x, _objective(program, x), model.residuals(rows, x))


def check_trace_view(model: Model, view: TraceView) -> None:
    """As `check_reading`, at a feasible point: the constraint moved constants into the traces."""
    (numerator, _), (denominator, _) = view.sides(V := view.manifold.probe())
    value = view.sense * numerator / denominator if denominator else math.nan
    _require_agreement(model, view.manifold.stacked(V), value, [np.zeros(V.shape[1] ** 2)])


def check_graph(model: Model, graph: Graph) -> None:
    """As `check_reading`, but for what depends on a variable that only bounds an atom."""
    (G, h, _), n = graph.matrix, graph.own_size
    is_loose = graph.descendants(range(n, graph.size))
    sources = np.array([row.source for row in graph.rows], int)
    order = np.argsort(sources, kind="stable")
    count = sources[sources < DEFINITION].max(initial=-1) + 1
    ends = sources[order].searchsorted(np.arange(count + 1))
    lower, upper = graph.bounds[np.arange(n)]
    if graph.bounds.is_empty:  # no point is meant to agree, as z * z is read as z for a boolean
        return
    with np.errstate(all="ignore"):
        for spread in (scatter(n + 1)[1:], -scatter(n + 1)[1:]):
            x = np.clip(np.clip(0.0, lower, upper) + spread * units_of(graph), lower, upper)
            x = np.where(
                np.isfinite(upper - lower), (lower + upper + spread * (upper - lower)) / 2, x
            )
            x[graph.integers] = np.rint(x[graph.integers])
            x = model.probe(x)
            v = graph.evaluate(np.append(x, np.zeros(graph.size - n)))
            outside = [each.column for each in graph.domains if not v[each.column] > 0]
            v[graph.descendants(outside) | is_loose] = np.nan
            rows = (G @ v + h)[order]
            residuals = [rows[start:end] if end > start else None for start, end in pairwise(ends)]
            _require_agreement(model, x, graph.value_of(v[graph.objective]), residuals)


def units_of(graph: Graph) -> Array:
    """The size of each of the user's variables: the length of its interval, or else one."""
    widths = graph.bounds.widths[: graph.own_size]
    return np.where(np.isfinite(widths), widths, 1.0)


def _require_agreement(model: Model, x: Array, value: float, residuals: list[Any]) -> None:
    def fault(found: Evaluation) -> str:
        theirs = [("the objective", *found.objective, False), *found.residuals]
        for ours, (name, written, error, _) in zip([value, *residuals], theirs, strict=False):
            if np.size(ours) == 2 * np.size(written):  # real parts, and then imaginary parts
                ours = np.array([1, 1j]) @ np.reshape(ours, (2, -1))
            if ours is None or _everywhere((gap := abs(ours - written)) <= error):
                continue
            if np.any(wrong := (gap > error) & np.isfinite(gap)):
                k = np.flatnonzero(wrong)[0]
                return (
                    f"{name} is {np.ravel(written)[k]:.10g} at a trial point, but was read as "
                    f"something that is {np.ravel(ours)[k]:.10g} there"
                )
        return ""

    _require(model.original, x, fault, lambda: abs(x))


def _objective(program: Program, x: Array) -> float:
    """The program's objective, of either sign of its denominator; NaN where it has no value."""
    if program.sides[2:]:
        return program.objective(x)
    sides = [program.numerator(x), program.denominator(x)]
    if program.conic is not None and program.has_conic_side:
        pairs = zip(program.conic.sides(x), sides, strict=True)
        sides = [own if held is None else held for held, own in pairs]
    top, bottom = sides
    if not bottom or (bottom < 0 and program.root_denominator):
        return math.nan
    return program.value_of(program.cost_at(top, bottom))


def _require(
    original: Original, x: Array, fault: Callable[[Evaluation], str], sizes: Callable[[], Array]
) -> None:
    if fault(original.at(x, MISREADING, quick=True)) and (
        found := fault(original.at(x, MISREADING, sizes()))
    ):
        raise MisreadingError(f"as the model is written, {found}")


def _everywhere(holds: Any) -> bool:
    return bool(holds.all() if type(holds) is np.ndarray else holds)


def _known(value: Any, error: Any) -> Any:
    """Beside a pole a number has no digits: its error is infinite, or zero times that."""
    return (error != math.inf) & ((error == error) | (value != value))
