"""How each CVXPY atom acts on words and traces, in a table keyed by class."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import constants, internals, words
from fracmodel.frontends.cvx.values import Refusal, Value, describe, flat, is_constant
from fracmodel.frontends.cvx.words import Letter, TraceSum, Words
from fracmodel.model.errors import DataError


@dataclass(frozen=True, eq=False)
class TraceQuotient:
    """A ratio of traces."""

    top: TraceSum
    bottom: TraceSum


@dataclass(frozen=True, eq=False)
class _Pending:
    """A step towards a trace: `kind` says what was done to `value`.

    "entries" is a reshaping and "moduli" takes `abs`; the entries of "products" add up to the
    trace of `value`; "norm" is the root of `value`.
    """

    kind: str
    value: Any


class TraceReader:
    """Reads expressions of one variable, for which `letter` stands. `gram` is as in `trace`."""

    def __init__(self, letter: Letter, gram: float | None = None) -> None:
        self._letter, self._gram = letter, gram
        self._known: dict[int, Value] = {}

    def read(self, node: Any) -> Value:
        """A constant, `Words`, a `TraceSum`, a `TraceQuotient`, or a step towards one."""
        if id(node) not in self._known:
            self._known[id(node)] = self._apply(node, [self.read(arg) for arg in node.args])
        return self._known[id(node)]

    def _apply(self, node: Any, args: list[Value]) -> Value:
        if isinstance(node, cp.Variable):
            return Words.of(self._letter)
        if isinstance(node, internals.Leaf):
            return constants.snapshot(node, None)
        if all(map(is_constant, args)):
            return constants.fold(node, args)
        rule = next((_RULES[kind] for kind in type(node).__mro__ if kind in _RULES), None)
        if rule is None:
            raise Refusal
        return rule(self, node, *args)

    def _trace(self, node: Any, a: Value) -> Value:
        return words.trace(_matrix(a), self._gram)

    def _sum(self, node: Any, a: Value) -> Value:
        if isinstance(a, TraceSum | TraceQuotient):
            return a
        if node.size != 1 or not _is(a, "products"):
            raise Refusal
        return self._trace(node, a.value)

    def _multiply(self, node: Any, a: Value, b: Value) -> Value:
        for factor, other in ((a, b), (b, a)):
            if (number := _uniform(factor)) is not None and node.args[0].shape == node.args[
                1
            ].shape:
                return _scaled(other, number)
        if node.args[0].shape != node.args[1].shape:
            raise Refusal
        return _Pending("products", _matrix(a).transposed() @ _matrix(b))

    def _divide(self, node: Any, a: Value, b: Value) -> Value:
        if (number := _uniform(b)) is None:
            return TraceQuotient(_scalar(a), _scalar(b))
        if number == 0:
            raise DataError(f"{describe(node)} divides by zero.")
        return _scaled(a, 1 / number)

    def _add(self, node: Any, *args: Value) -> Value:
        if any(arg.shape != node.shape for arg in node.args):
            raise Refusal
        if any(isinstance(arg, Words) for arg in args):
            return sum(map(_matrix, args), Words(()))
        ratios = [arg for arg in args if isinstance(arg, TraceQuotient)]
        rest = sum((_scalar(a) for a in args if not isinstance(a, TraceQuotient)), TraceSum())
        if not ratios:
            return rest
        if len(ratios) > 1 or rest.terms or rest.linear:
            raise Refusal
        return TraceQuotient(
            ratios[0].top + ratios[0].bottom.scaled(rest.constant), ratios[0].bottom
        )

    def _power(self, node: Any, a: Value) -> Value:
        if node.p.value != 2:
            raise Refusal
        if _is(a, "norm"):
            return a.value
        if _is(a, "moduli"):
            return _Pending("products", _gram(a.value))
        return _Pending("products", _matrix(a).transposed() @ _matrix(a))

    def _quad_over_lin(self, node: Any, a: Value, b: Value) -> Value:
        if node.size != 1:
            raise Refusal
        a = a.value if _is(a, "entries") or _is(a, "moduli") else a
        return self._divide(node, self._trace(node, _gram(a)).real(), b)

    def _norm(self, node: Any, a: Value) -> Value:
        if node.p != 2:
            raise Refusal
        return _Pending("norm", self._quad_over_lin(node, a, np.ones(())))

    def _real(self, node: Any, a: Value) -> Value:
        if isinstance(node, internals.RealValued) or not node.args[0].is_complex():
            return a  # the model checks that each side is real
        return _scalar(a).real()

    def _conj(self, node: Any, a: Value) -> Value:
        return a.conjugated() if isinstance(a, TraceSum) else _matrix(a).conjugated()

    def _transpose(self, node: Any, a: Value) -> Value:
        if getattr(node, "axes", None) is not None:
            raise Refusal
        return _matrix(a).transposed()


def _is(value: Value, kind: str) -> bool:
    return isinstance(value, _Pending) and value.kind == kind


def _matrix(value: Value) -> Words:
    if is_constant(value) and value.ndim == 2:
        return Words.of(value)
    if not isinstance(value, Words):
        raise Refusal
    return value


def _scalar(value: Value) -> TraceSum:
    if is_constant(value) and np.prod(value.shape) == 1:
        return TraceSum.of(flat(value).item())
    if not isinstance(value, TraceSum):
        raise Refusal
    return value


def _uniform(value: Value) -> complex | None:
    """The one number that fills a constant, if there is one."""
    if not isinstance(value, np.ndarray) or (value != value.flat[0]).any():
        return None
    return value.flat[0].item()  # type: ignore[no-any-return]


def _scaled(value: Value, factor: complex) -> Value:
    if isinstance(value, TraceQuotient):
        return TraceQuotient(value.top.scaled(factor), value.bottom)
    return (value if isinstance(value, TraceSum) else _matrix(value)).scaled(factor)


def _gram(value: Value) -> Words:
    return _matrix(value).conjugated().transposed() @ _matrix(value)


_RULES: dict[Any, Callable[..., Value]] = {
    internals.Trace: TraceReader._trace,
    internals.Sum: TraceReader._sum,
    cp.multiply: TraceReader._multiply,
    internals.MulExpression: lambda reader, node, a, b: _matrix(a) @ _matrix(b),
    internals.DivExpression: TraceReader._divide,
    internals.AddExpression: TraceReader._add,
    internals.NegExpression: lambda reader, node, a: _scaled(a, -1.0),
    cp.Power: TraceReader._power,
    cp.quad_over_lin: TraceReader._quad_over_lin,
    cp.Pnorm: TraceReader._norm,
    cp.real: TraceReader._real,
    cp.conj: TraceReader._conj,
    cp.transpose: TraceReader._transpose,
    cp.reshape: lambda reader, node, a: _Pending("entries", _matrix(a)),
    cp.abs: lambda reader, node, a: _Pending("moduli", _matrix(a)),
}
