"""A whole model as text, for `print(problem)`, and a conflict among its constraints."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from fracmodel.frontends.cvx import printing
from fracmodel.frontends.cvx.layout import attributes_of
from fracmodel.frontends.quadratics import Extreme
from fracmodel.model.quadratic import Constraint, Fractional, RatioConstraint

_WIDTH, _MARGIN, _ALIGNED = 200, 11, 60
_MOST_LINES = 20


def listing(
    objective: Any, constraints: Sequence[Any], variables: list[Any], parameters: list[Any]
) -> str:
    """The sense and objective, the constraints, and the variables and parameters with shapes."""
    names = printing.names_of(variables, parameters)
    sections = {
        type(objective).__name__.lower(): [_text(objective.expr, names)],
        "subject to": _constraint_lines(constraints, names),
        "variables": [_declaration(v, names) for v in variables[:_MOST_LINES]],
        "parameters": [_declaration(p, names) for p in parameters[:_MOST_LINES]],
    }
    counts = 1, len(constraints), len(variables), len(parameters)
    lines = []
    for (title, texts), count in zip(sections.items(), counts, strict=True):
        texts += [f"... and {count - _MOST_LINES} more"] * (count > _MOST_LINES)
        lines += [f"{'' if i else title:<{_MARGIN}}{text}" for i, text in enumerate(texts)]
    return "\n".join(lines)


def conflict_text(
    parts: Sequence[tuple[int, Any, list[tuple[int, ...]] | None]],
    bounds: list[str],
    given: list[str],
    is_irreducible: bool,
    names: dict[int, str],
) -> str:
    """Constraints, each with its place and the entries that take part, and then the bounds."""
    lines = []
    for place, constraint, entries in parts:
        indices = [str(at[0]) if len(at) == 1 else str(at) for at in entries or ()]
        which = f", {'entries' if indices[1:] else 'entry'} {', '.join(indices)}" * bool(indices)
        lines.append(f"{printing.place_of(place, constraint)}{which}: {_text(constraint, names)}")
    for title, texts in (("bounds", bounds), ("given", given)):
        lines += [f"{title}: {', '.join(texts)}"] * bool(texts)
    doubt = "" if is_irreducible else " (the set may not be irreducible, as a trial was undecided)"
    return "\n  ".join([f"These cannot all hold{doubt}:", *lines])


def entry_name(variable: Any, index: tuple[int, ...], names: dict[int, str]) -> str:
    """One entry of a variable, or all of it."""
    return _text(variable, names) + f"[{', '.join(map(str, index))}]" * bool(index)


def _constraint_lines(constraints: Sequence[Any], names: dict[int, str]) -> list[str]:
    """Each constraint with what messages call it, unless there is no other to tell it from."""
    texts = [_text(c, names) for c in constraints[:_MOST_LINES]]
    if len(texts) == 1 and not getattr(constraints[0], "label", None):
        return texts
    width = min(max(map(len, texts), default=0), _ALIGNED)
    places = map(printing.place_of, itertools.count(), constraints)
    return [f"{text:<{width}}  # {place}" for text, place in zip(texts, places, strict=False)]


def _text(part: Any, names: dict[int, str]) -> str:
    if isinstance(part, cp.Expression | cp.Constraint):
        return printing.describe(part, _WIDTH, names)
    if isinstance(part, Fractional):
        return " + ".join(f"{r.numerator} / {r.denominator}" for r in part.ratios)
    if isinstance(part, Extreme):
        return f"{part.combine}imum({', '.join(_text(e, names) for e in part.options)})"
    if isinstance(part, RatioConstraint):
        return f"{_text(part.side, names)} {'==' if part.equality else '<='} {part.limit:g}"
    if isinstance(part, Constraint):
        return f"{part.form} {'==' if part.equality else '<='} 0"
    return textwrap.shorten(str(part), _WIDTH, placeholder=" ...")


def _declaration(leaf: Any, names: dict[int, str]) -> str:
    if not isinstance(leaf, cp.Expression):
        return str(leaf)
    facts = ["x".join(map(str, leaf.shape)) or "scalar", *sorted(attributes_of(leaf))]
    return f"{_text(leaf, names)} ({', '.join(facts)})"
