"""A `Result` for people: one line of text, a table for notebooks, and a plot of convergence."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING, Any

import numpy as np

from fracmodel.linalg.arrays import EPS

if TYPE_CHECKING:
    from fracmodel.model.result import Result

_MOST_VARIABLES, _MOST_ENTRIES = 8, 8
# Markers on more steps than this would run together.
_MOST_MARKERS = 40


def as_text(result: Result) -> str:
    """The status, value, gap and backend."""
    return (
        f"Result(status={result.status!r}, value={result.value:.10g}, gap={result.gap:.1e}, "
        f"backend={result.backend!r}, iterations={result.iterations})"
    )


def as_html(result: Result) -> str:
    """A table of the answer and the first few variables."""
    rows = [
        ("status", result.status),
        ("value", f"{result.value:.10g}"),
        ("bound", f"{result.bound:.10g}"),
        ("gap", f"{result.gap:.1e}"),
        ("proof", _proof(result)),
        ("backend", result.backend),
        ("iterations", str(result.iterations)),
        ("seconds", f"{result.solve_time:.3g}"),
    ]
    for variable, value in list(result.values.items())[:_MOST_VARIABLES]:
        entries = np.array2string(np.asarray(value), precision=6, threshold=_MOST_ENTRIES)
        rows.append((str(variable), entries))
    if len(result.values) > _MOST_VARIABLES:
        rows.append(("...", f"and {len(result.values) - _MOST_VARIABLES} more in result.values"))
    style = 'style="text-align: left; white-space: pre"'
    cells = (
        f"<tr><th {style}>{html.escape(name)}</th><td {style}>{html.escape(text)}</td></tr>"
        for name, text in rows
    )
    return f"<table>{''.join(cells)}</table>"


def _proof(result: Result) -> str:
    if result.certificate is None:
        return "no certificate"
    if result.certificate.probabilistic:
        return f"randomised, failure probability {result.certificate.failure_probability:.1e}"
    return "deterministic"


def plot(result: Result, ax: Any) -> Any:
    """On one logarithmic scale, each step's distance from the final value, and its proved gap."""
    if ax is None:
        ax = _new_axes()
    # The last step is shown as it was judged: a bound may be proved after the backend stops.
    steps = [(step.value, step.bound) for step in result.history[:-1]]
    values, bounds = np.array([*steps, (result.value, result.bound)]).T
    count = np.maximum([step.step for step in result.history] or 0, np.arange(1, values.size + 1))
    with np.errstate(invalid="ignore"):
        errors, gaps = abs(values - result.value), abs(values - bounds)
    # A logarithmic scale has no zero, so that is drawn at the level of rounding.
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    floor = EPS * (sizes[-1] if sizes.size else 1.0)
    for distances, label, marker in (
        (errors, "distance from the final value", "o" if count.size <= _MOST_MARKERS else ""),
        (gaps, "gap to the proved bound", "s"),
    ):
        known = np.isfinite(distances)
        ax.plot(count[known], np.maximum(distances[known], floor), marker=marker, label=label)
    ax.axhline(floor, color="grey", linestyle=":", label="rounding")
    ax.set(xlabel="iteration", ylabel="difference in the objective", yscale="log")
    ax.set(xlim=(0.5, 1.02 * count[-1] + 0.5))
    ax.set_title(f"{result.backend}: {result.status}, value {result.value:.8g}")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(loc="lower left", fontsize="small")
    return ax


def _new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Result.plot() needs matplotlib. Install it, or fracmodel's `plot` extra. "
            "The numbers that it draws are in `result.history`."
        ) from error
    return pyplot.subplots(layout="constrained")[1]
