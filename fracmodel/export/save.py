"""From a certificate to a proof file: state the claim, prove it, check it, and write it."""

from __future__ import annotations

import json
import math
import os
import uuid
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fracmodel import check
from fracmodel.certify import graph_certificate as signs
from fracmodel.certify.graph_certificate import TreeCertificate
from fracmodel.certify.graph_points import assess_point, typical_sizes
from fracmodel.certify.ky_fan import TraceCertificate
from fracmodel.certify.verdict import allowed_gap
from fracmodel.export.encoding import model_entry, text
from fracmodel.export.lagrangian import LagrangianProver, by_s_lemma
from fracmodel.export.scales import on_spheres
from fracmodel.export.traces import TraceProver
from fracmodel.export.trees import Budget, TreeProver
from fracmodel.export.writer import Writer
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.errors import ExportError, FracModelError
from fracmodel.model.graph import Graph, Row
from fracmodel.model.interface import Model
from fracmodel.model.node_table import entry as column_form
from fracmodel.model.options import Options
from fracmodel.model.propagation import Propagator
from fracmodel.model.result import Certificate
from fracmodel.model.snapshot import Solved
from fracmodel.model.tolerances import CONIC_TOL, DEFAULT_TOL, MAX_VIOLATION, MISREADING
from fracmodel.model.traces import TraceRatio
from fracmodel.presolve.graph.normalisation import normalised
from fracmodel.search.solve import solve

# The backends whose default `tol` is `DEFAULT_TOL`.
_PRECISE = ("diagonalization", "subspace", "sdp-newton", "batched", "trace")
# The claim lies this share of the allowed gap from the value, and the second beyond the bound.
_OF_THE_GAP, _BEYOND = 0.999, 0.05
# New searches may take this much work in all, and the second for each node of the first search.
_WORK, _WORK_A_NODE = 20_000.0, 20.0


def save(certificate: Certificate, path: str | os.PathLike[str]) -> None:
    """See `Certificate.save`."""
    target = Path(path)
    try:
        with np.errstate(all="ignore"):
            data = json.dumps(_proof(certificate), separators=(",", ":")).encode() + b"\n"
        check.verify(check.parse(data))
    except check.Rejected as error:
        raise ExportError(
            f"{error}. Exact arithmetic forgives no rounding, so a singular matrix, a denominator "
            "that reaches zero or a variable without bounds can defeat it. Bound the variables, "
            "add a ridge, or solve with a larger `tol`."
        ) from None
    except (OverflowError, np.linalg.LinAlgError) as error:
        raise ExportError("a number is out of range. Change the units of the data.") from error
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(target)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _proof(certificate: Certificate) -> dict[str, Any]:
    if (solved := certificate.solved) is None:
        raise ExportError("this certificate is not that of a result, so it has no model.")
    model = solved.model.restored()
    tol = solved.tol or (DEFAULT_TOL if solved.backend in _PRECISE else CONIC_TOL)
    options = Options(tol=tol, abs_tol=solved.abs_tol)
    if isinstance(certificate, TraceCertificate):
        return _trace_proof(certificate, solved, options)
    tree = certificate if isinstance(certificate, TreeCertificate) else None
    try:
        graph = model.graph() if tree is None else tree.graph
    except FracModelError as error:
        raise ExportError(f"the model has no expression graph, as {error}") from None
    entry = model_entry(graph, _names(model, graph))
    x = (
        tree.point
        if tree is not None
        else None
        if solved.x is None
        else _completed(graph, solved.x)
    )
    cost, sizes = graph.value_of(solved.value), typical_sizes(graph, Propagator(graph).root())
    point = None if x is None else assess_point(graph, graph.evaluate(x), sizes)
    gap = allowed_gap(point, options) if point else _plain_gap(certificate, solved, options)
    bound = graph.value_of(certificate.bound)
    level = _level(cost, bound, gap)
    writer = Writer(entry, _exact(graph.value_of(level)))
    budget = Budget(_WORK + _WORK_A_NODE * (len(tree.tree) if tree else 0))
    writer.propagate()
    signed = _prove_signs(writer, graph, tree, budget)
    if not writer.is_refuted and tree is None and x is None:
        by_s_lemma(writer, {})
    v = None if x is None else graph.evaluate(x)
    fixed, scales = normalised(signed)
    groups, is_replayed = [each.group for each in scales], tree is not None and fixed is signed
    if not (writer.is_refuted or is_replayed or v is None) and level < v[graph.objective]:
        share = min(1 - level / cost if cost > 0 else level / cost - 1 if cost else tol, tol)
        LagrangianProver(writer, v, sizes, share).refute()
    if not writer.is_refuted:
        ceiling = level + _BEYOND / 2 * gap if level < math.inf else level
        with on_spheres(writer, signed, groups) if groups else nullcontext(signed) as searched:
            prover = TreeProver(writer, graph, searched, ceiling, budget)
            prover.refute(tree.tree if tree is not None and is_replayed else None, x)
    slack = gap + MAX_VIOLATION * float(sizes[graph.objective])
    return _assembled(entry, graph.value_of(level), x, solved, slack, writer)


def _trace_proof(certificate: TraceCertificate, solved: Solved, options: Options) -> dict[str, Any]:
    view = certificate.view
    if not isinstance(view, TraceRatio):
        raise ExportError(
            "over orthonormal columns, only the proof for a ratio of traces is saved."
        )
    prover, gap = TraceProver(view), _plain_gap(certificate, solved, options)
    level = _level(view.sense * solved.value, view.sense * certificate.bound, gap)
    writer = Writer(entry := prover.model(), _exact(view.sense * level))
    prover.refute(writer, level)
    return _assembled(entry, view.sense * level, solved.x, solved, gap, writer)


def _plain_gap(certificate: Certificate, solved: Solved, options: Options) -> float:
    size = next((abs(c) for c in (solved.value, certificate.bound) if math.isfinite(c)), 0.0)
    return max((options.tol or CONIC_TOL) * size, options.abs_tol)


def _level(cost: float, bound: float, gap: float) -> float:
    """The cost that is claimed. Exact arithmetic needs the room between it and the bound."""
    if cost == math.inf:
        return bound - _BEYOND * gap
    if cost - bound <= _OF_THE_GAP * gap:
        return cost - _OF_THE_GAP * gap
    return bound - _BEYOND * gap


def _exact(bound: float) -> Fraction | float:
    return bound if math.isinf(bound) else Fraction(bound)


def _prove_signs(
    writer: Writer, graph: Graph, tree: TreeCertificate | None, budget: Budget
) -> Graph:
    """Rule out negative denominators, and return the graph that the search took them to be in.

    One whose sign stays open keeps both signs, as in the search.
    """
    signed, known = signs.with_evident_signs(graph), writer.known
    lemmas = {} if tree is None else dict(tree.lemmas)

    def refute(column: int, problem: Graph) -> bool:
        writer.propagate()
        if writer.is_refuted or by_s_lemma(writer, {(column,): check.ONE}):
            return True
        prover = TreeProver(writer, graph, problem, 0.0, Budget(budget.work / 10))
        return prover.refute(
            lemmas.get(column) if normalised(problem)[0] is problem else None, None
        )

    for column, is_signed, name in sorted(graph.divisors):
        is_open = signed.bounds.lower[column] < 0
        is_needed = not is_open or (is_signed if tree is None else column in lemmas)
        if is_needed and not writer.is_refuted and known.box[column][0] < 0:
            prove: Callable[[], bool] = partial(refute, column, signs.sign_problem(signed, column))
            if not writer.exclude(column, "<", 0.0, prove) and (is_signed or not is_open):
                raise check.Rejected(f"the denominator of {name} is not shown never to be negative")
            writer.propagate()
        if is_open and is_needed and known.box[column][0] >= 0:
            signed = signs.with_evident_signs(signs.with_signs(signed, [column]))
    return signed


def _completed(graph: Graph, x: Array) -> Array:
    """The point with the best values for the variables that the graph has added."""
    if x.size == graph.size:
        return x
    rows = (Row(column_form(j)._replace(constant=-c), True) for j, c in enumerate(x.tolist()))
    is_open = graph.descendants(range(x.size, graph.size))
    kept = [row for row in graph.rows if is_open[row.form.columns].any()]
    try:
        found = solve(replace(graph, rows=(*kept, *rows)), Context(Options(tol=DEFAULT_TOL))).x
    except FracModelError:
        found = None
    if found is None:
        raise ExportError("no values were found for the variables that CVXPY's cones add.")
    return np.append(x, found[x.size :])


def _names(model: Model, graph: Graph) -> list[str]:
    """What each variable of the graph is to the user."""
    names = ["auxiliary"] * graph.size
    for variable, value in model.values(np.arange(1.0, graph.own_size + 1)).items():
        value = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        parts = {"": value.real}
        if np.iscomplexobj(value):
            parts = {"real part of ": value.real, "imaginary part of ": value.imag}
        for part, places in parts.items():
            for index, place in reversed(list(np.ndenumerate(places))):
                if place >= 1:
                    names[round(place) - 1] = f"{part}{variable}{list(index) or ''}"
    origin = [] if graph.origin is None else graph.origin.tolist()
    for j, shift in enumerate(origin):
        names[j] += f" minus {shift!r}" * bool(shift)
    return names


def _assembled(
    model: dict[str, Any],
    bound: float,
    x: Array | None,
    solved: Solved,
    error: float,
    writer: Writer,
) -> dict[str, Any]:
    """The file. Its point must have the value that was reported, within `error` near zero."""
    claim, point = {"bound": float(bound).hex()}, None
    if x is not None:
        (low, _), violation = check.measure(model, point := [text(c) for c in x.tolist()])
        if not abs(float(low) - solved.value) <= max(MISREADING * abs(solved.value), error):
            raise check.Rejected(f"the point's value is {float(low)!r} and not {solved.value!r}")
        allowed = math.nextafter(float(violation), math.inf) if violation else 0.0
        claim |= {"value": float(low).hex(), "violation": allowed.hex()}
    return {
        "format": 1,
        "model": model,
        "model_sha256": check.digest(model),
        "claim": claim,
        "point": point,
        "steps": writer.steps(),
    }
