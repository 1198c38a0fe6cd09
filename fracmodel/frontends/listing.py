"""A whole model as text, for `print(problem)`."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from fracmodel.core.quadratic import Constraint, Fractional, RatioConstraint
from fracmodel.frontends.cvx import printing
from fracmodel.frontends.cvx.layout import attributes_of
from fracmodel.frontends.quadratics import Extreme

_WIDTH, _MARGIN = 200, 11
_MOST_LINES = 20


def listing(
    objective: Any, constraints: Sequence[Any], variables: list[Any], parameters: list[Any]
) -> str:
    """The sense and objective, the constraints, and the variables and parameters with shapes."""
    names = _new_names("x", variables, parameters) | _new_names("p", parameters, variables)
    sections = {
        type(objective).__name__.lower(): [_text(objective.expr, names)],
        "subject to": [_text(c, names) for c in constraints[:_MOST_LINES]],
        "variables": [_declaration(v, names) for v in variables[:_MOST_LINES]],
        "parameters": [_declaration(p, names) for p in parameters[:_MOST_LINES]],
    }
    counts = 1, len(constraints), len(variables), len(parameters)
    lines = []
    for (title, texts), count in zip(sections.items(), counts, strict=True):
        texts += [f"... and {count - _MOST_LINES} more"] * (count > _MOST_LINES)
        lines += [f"{'' if i else title:<{_MARGIN}}{text}" for i, text in enumerate(texts)]
    return "\n".join(lines)


def _new_names(stem: str, leaves: list[Any], others: list[Any]) -> dict[int, str]:
    """A name that is not in use for each CVXPY leaf that has none, by its `id`."""
    ours = [e for e in leaves if isinstance(e, cp.Expression) and not printing.is_named(e)]
    taken = set(map(str, leaves + others))
    numbered = (f"{stem}{k}" for k in itertools.count(1))
    names = itertools.chain([stem] * (len(ours) == 1), numbered)
    return dict(zip(map(id, ours), (name for name in names if name not in taken), strict=False))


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
