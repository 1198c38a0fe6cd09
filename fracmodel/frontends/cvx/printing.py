"""CVXPY expressions as users type them, with arrays reduced to their shapes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import internals

# So that a message, with its cause and its remedy, stays under 400 characters.
_WIDTH = 110
_MOST_LEVELS, _MOST_ARGUMENTS = 12, 4
_SUM, _PRODUCT, _SIGN, _POWER, _CALL = range(5)  # Python's precedences

_OPERATORS = {cp.multiply: "*", internals.MulExpression: "@", internals.DivExpression: "/"}
_RELATIONS = {
    internals.Inequality: "{} <= {}",
    internals.Equality: "{} == {}",
    cp.NonPos: "{} <= 0",
    cp.NonNeg: "{} >= 0",
    cp.Zero: "{} == 0",
    cp.PSD: "{} >> 0",
}
_FUNCTIONS = {
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
    "GeoMean": "geo_mean",
    "Pnorm": "norm",
    "normNuc": "norm_nuc",
    "diag_vec": "diag",
    "diag_mat": "diag",
}
# What CVXPY, or `ratio`, puts around an expression unasked.
_UNTYPED = internals.Promote, internals.RealValued, internals.Wrap, cp.broadcast_to

# What gives the names of the problem in hand, so that its messages agree with its listing.
NAMES: ContextVar[Callable[[], Mapping[int, str]]] = ContextVar("names", default=dict)


def describe(node: Any, width: int = _WIDTH, names: Mapping[int, str] | None = None) -> str:
    """An expression or a constraint, to as many levels as fit. `names` go by a leaf's `id`."""
    printer = _Printer(NAMES.get()() if names is None else names)
    text = printer.text(node, 1)
    for levels in range(2, _MOST_LEVELS):
        if len(deeper := printer.text(node, levels)) > width or deeper == text:
            break
        text = deeper
    return text[:width]


def place_of(position: int, constraint: Any) -> str:
    """What messages call a constraint: its position in the list, with any label."""
    label = getattr(constraint, "label", None)
    return f"constraint {position}" + (f" ({label})" if label else "")


def names_of(variables: list[Any], parameters: list[Any]) -> dict[int, str]:
    """A name that is not in use for each CVXPY leaf that has none, by its `id`."""
    return _new_names("x", variables, parameters) | _new_names("p", parameters, variables)


def _new_names(stem: str, leaves: list[Any], others: list[Any]) -> dict[int, str]:
    ours = [e for e in leaves if isinstance(e, cp.Expression) and not is_named(e)]
    taken = {e.name() for e in leaves + others if isinstance(e, cp.Expression)}
    numbered = (f"{stem}{k}" for k in itertools.count(1))
    names = itertools.chain([stem] * (len(ours) == 1), numbered)
    return dict(zip(map(id, ours), (name for name in names if name not in taken), strict=False))


def _name_of(leaf: Any) -> str:
    """The name of a variable or a parameter or, if the user gave it none, its constructor."""
    if is_named(leaf):
        return str(leaf.name())
    return f"{type(leaf).__name__}({leaf.shape[0] if leaf.ndim == 1 else leaf.shape or ''})"


def is_named(leaf: Any) -> bool:
    """Whether a variable's or a parameter's name is the user's."""
    return leaf.name() not in (f"var{leaf.id}", f"param{leaf.id}")


@dataclass(frozen=True)
class _Printer:
    names: Mapping[int, str]

    def text(self, node: Any, levels: int, least: int = _SUM) -> str:
        """The node, in brackets if its precedence is below `least`."""
        node = _as_typed(node)
        if isinstance(node, cp.Variable | cp.Parameter):
            return self.names.get(id(node)) or _name_of(node)
        if isinstance(node, cp.Constant):
            return _constant(node)
        text, precedence = self._composite(node, levels - 1) if levels else ("...", _CALL)
        return text if precedence >= least else f"({text})"

    def _composite(self, node: Any, levels: int) -> tuple[str, int]:
        def inner(k: int, least: int = _SUM) -> str:
            return self.text(node.args[k], levels, least)

        if (relation := _RELATIONS.get(type(node))) is not None:
            if type(node) is internals.Inequality and _is_data(node.args[0]):
                return f"{inner(1)} >= {inner(0)}", _SUM
            return relation.format(*map(inner, range(len(node.args)))), _SUM
        if isinstance(node, internals.AddExpression):
            return " + ".join(self._listed(node.args, levels)).replace("+ -", "- "), _SUM
        if isinstance(node, internals.NegExpression):
            return "-" + inner(0, _PRODUCT), _SIGN
        if (operator := _OPERATORS.get(type(node))) is not None:
            return f"{inner(0, _PRODUCT)} {operator} {inner(1, _SIGN)}", _PRODUCT
        if isinstance(node, cp.Power):
            if (exponent := self.text(node.p, levels)) == "0.5":
                return f"sqrt({inner(0)})", _CALL
            return f"{inner(0, _CALL)} ** {exponent}", _POWER
        if isinstance(node, cp.transpose):
            return inner(0, _CALL) + ".T", _CALL
        if isinstance(node, internals.index | internals.special_index):
            return f"{inner(0, _CALL)}[{_index(node)}]", _CALL
        return self._call(node, levels), _CALL

    def _call(self, node: Any, levels: int) -> str:
        kind, args = type(node).__name__.removesuffix("Approx"), self._listed(node.args, levels)
        name = _FUNCTIONS.get(kind, kind if isinstance(node, cp.Constraint) else kind.lower())
        if isinstance(node, cp.quad_over_lin) and args[1] == "1":
            name, args = "sum_squares", args[:1]
        if isinstance(node, cp.Pnorm) and node.original_p != 2:
            args.append(f"{float(node.original_p):g}")
        if isinstance(node, cp.sum_largest | cp.lambda_sum_largest):
            args.append(str(node.k))
        if isinstance(node, internals.Hstack | internals.Vstack):
            args = [f"[{', '.join(args)}]"]
        if getattr(node, "axis", None) is not None and isinstance(node, cp.Expression):
            args.append(f"axis={node.axis}")
        return f"{name}({', '.join(args)})"

    def _listed(self, args: Sequence[Any], levels: int) -> list[str]:
        more = ["..."] * (len(args) > _MOST_ARGUMENTS)
        return [self.text(arg, levels) for arg in args[:_MOST_ARGUMENTS]] + more


def _as_typed(node: Any) -> Any:
    while isinstance(node, _UNTYPED) or (isinstance(node, cp.reshape) and node.size == 1):
        node = node.args[0]
    return node


def _is_data(node: Any) -> bool:
    return isinstance(_as_typed(node), cp.Constant | cp.Parameter)


def _constant(node: Any) -> str:
    if node.size == 1 and isinstance(node.value, np.ndarray | np.generic | float):
        return f"{np.ravel(node.value)[0]:g}"
    return f"array({'x'.join(map(str, node.shape))})"


def _index(node: Any) -> str:
    key = getattr(node, "_orig_key", node.key)
    return ", ".join(map(_subscript, key if isinstance(key, tuple) else (key,)))


def _subscript(part: Any) -> str:
    if isinstance(part, slice):
        ends = ("" if end is None else str(end) for end in (part.start, part.stop, part.step))
        return ":".join(ends).removesuffix(":")
    return "..." if part is Ellipsis or np.ndim(part) else str(part)
