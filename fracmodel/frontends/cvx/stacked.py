"""Read a small model at a whole stack of parameter values at once.

This knows only the commonest atoms, and raises `Refusal` at any other. It gives no errors either: a
member that the ordinary reader might reject, or read another way, becomes NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import constants, internals
from fracmodel.frontends.cvx.atoms import needs_a_sign, operands
from fracmodel.frontends.cvx.constraints import ConstraintReader
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.values import Refusal
from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import ROUNDING, Array, to_dense
from fracmodel.model.errors import DataError
from fracmodel.model.program_stack import FunctionStack, ProgramStack, RowStack
from fracmodel.model.ratios import LOG, Outer

# An imaginary part below this share of the real part is rounding. `Guards` allow more.
_REAL = 1e-12
# No value may have more entries than this, which is 64 MB of complex numbers.
_MOST_ENTRIES = 1 << 22
_ONE = np.ones((1, 1))

# A polynomial is an array whose axes are the members (or one, if shared), the monomials, and then
# those of the expression. With z = (x, 1), the monomials are 1, or z, or the entries of zz'. In
# each case the lower degrees come last.


class TooLarge(Exception):
    """Fewer members at a time would fit in memory."""


class _Root(NamedTuple):
    """`sqrt(radicand) + offset`."""

    radicand: Array
    offset: Array | None = None


class _Quotient(NamedTuple):
    top: Array
    bottom: Array


class _Function(NamedTuple):
    """`weight * outer(ratio) + offset`."""

    ratio: _Quotient
    outer: Outer
    weight: Array = _ONE
    offset: Array = np.zeros((1, 1))

    def scaled(self, factor: Any) -> _Function:
        return self._replace(weight=self.weight * factor, offset=self.offset * factor)


class StackReader:
    """`given` holds the values of the stacked parameters, by `id`. `doubtful` members are NaN."""

    def __init__(self, layout: Layout, given: dict[int, Array], doubtful: Array) -> None:
        self._layout, self._width, self._count = layout, layout.size + 1, len(doubtful)
        self._known: dict[int, Any] = {key: _double(data)[:, None] for key, data in given.items()}
        self._doubtful = doubtful.copy()

    def read(self, objective: Any, constraints: Sequence[Any]) -> ProgramStack | None:
        """The programs, or None if they have another shape than a `ProgramStack`."""
        with np.errstate(all="ignore"):
            value, function = self._value(objective.expr), None
            maximize = isinstance(objective, cp.Maximize)
            if isinstance(value, _Function):
                numbers = np.hstack(np.broadcast_arrays(value.weight, value.offset))
                self._doubt((numbers.imag != 0) | ~np.isfinite(numbers))
                is_rising = bool((numbers.real[:, 0] > 0).mean() > 0.5)
                self._doubt(~(numbers.real[:, 0] * (1 if is_rising else -1) > 0))
                function = FunctionStack(
                    value.outer, np.broadcast_to(numbers.real, (self._count, 2))
                )
                value, maximize = value.ratio, maximize == is_rising
            sides = value if isinstance(value, _Quotient) else (value, _ONE)
            top, bottom = (self._matrix(_polynomial(side).real) for side in sides)
            distinct = {id(c): c for c in constraints if c is not True}.values()
            blocks = [self._rows(constraint) for constraint in distinct]
        top = np.where(self._doubtful[:, None, None], np.nan, top)
        stack = ProgramStack.of(self._count, top, bottom, blocks, maximize)
        return None if stack is None else replace(stack, function=function)

    def _rows(self, constraint: Any) -> RowStack:
        reader = ConstraintReader(constraint, "")
        if reader.expression is None:
            raise Refusal
        p, equality = self._value(reader.expression), not reader.is_inequality
        if isinstance(p, _Root) and p.offset is not None:
            self._doubt(~(self._real(p.offset) < 0))
            p = _sum(p.radicand, -(p.offset.real**2))
        if _polynomial(p).shape[1] != self._width:
            return RowStack(self._matrix(self._real(p)), True, equality)
        rows = p.T.reshape(-1, self._width, len(p)).transpose(2, 0, 1)
        parts = [rows.real, rows.imag] if rows.dtype.kind == "c" else [rows]
        return RowStack(np.concatenate(parts, axis=1), False, equality)

    def _matrix(self, p: Array) -> Array:
        if math.prod(p.shape[2:]) != 1:
            raise Refusal
        M = _lifted(p, self._width**2).reshape(-1, self._width, self._width)
        return np.asarray((M + M.mT) / 2)

    def _doubt(self, failed: Array) -> None:
        self._doubtful |= failed.reshape(len(failed), -1).any(axis=1)

    def _real(self, p: Array) -> Array:
        """The real part of a scalar, in doubt unless that is all there is to each degree."""
        if _polynomial(p).dtype.kind == "c":
            M = self._matrix(p)
            for part in (M[:, :-1, :-1], M[:, -1:, :-1], M[:, -1:, -1:]):
                real, imag = (abs(A).max(axis=(1, 2)) for A in (part.real, part.imag))
                self._doubt(~(imag <= _REAL * real))
        return p.real

    def _value(self, node: Any) -> Any:
        if id(node) not in self._known:
            self._known[id(node)] = value = self._evaluate(node)
            if isinstance(value, np.ndarray) and value.shape[1] == 1:
                self._doubt(~np.isfinite(value))
        return self._known[id(node)]

    def _evaluate(self, node: Any) -> Any:
        if isinstance(node, cp.Variable):
            slot = self._layout.slots[node]
            return np.array([[slot.value(z) for z in np.eye(self._width)]])
        if isinstance(node, internals.Leaf):
            self._require_room(1, node.size)
            return to_dense(constants.snapshot(node, None))[None, None]
        extras = operands(node)[len(node.args) :]
        if not node.size or any(e.parameters() or e.variables() for e in extras):
            raise Refusal
        args = [self._value(arg) for arg in node.args]
        is_constant = all(isinstance(a, np.ndarray) and a.shape[1] == 1 for a in args)
        kinds = type(node).__mro__ if type(node).__module__.startswith("cvxpy.") else [type(node)]
        rule = next((_RULES[kind] for kind in kinds if kind in _RULES), None)
        if is_constant and not (rule and isinstance(node, internals.AffAtom)):
            return _folded(node, args)
        if rule is None:
            raise Refusal
        self._require_room(self._count, node.size * self._width)
        value = rule(self, node, *args)
        return _shaped(value, node.shape) if isinstance(value, np.ndarray) else value

    def _require_room(self, members: int, entries: int) -> None:
        if members * entries > _MOST_ENTRIES:
            raise Refusal if entries > _MOST_ENTRIES else TooLarge

    def _monomials(self, a: Array, b: Array, size: int) -> int:
        """The number in a product of this size, which must be quadratic at most."""
        if (count := _polynomial(a).shape[1] * _polynomial(b).shape[1]) > self._width**2:
            raise Refusal
        self._require_room(max(len(a), len(b)), count * size)
        return int(count)

    def _add(self, node: Any, *args: Any) -> Any:
        first, *rest = sorted(args, key=lambda arg: isinstance(arg, np.ndarray))
        if isinstance(first, _Function) and rest and isinstance(rest[0], _Function):
            first = self._difference(first, rest.pop(0))
        rest = [_shaped(_polynomial(p), node.shape) for p in rest]
        if isinstance(first, np.ndarray):
            return reduce(_sum, rest, _shaped(first, node.shape))
        if node.size > 1 or any(p.shape[1] > 1 for p in rest):
            raise Refusal
        number = _shaped(reduce(_sum, rest, np.zeros((1, 1))), ())
        if isinstance(first, _Function):
            return first._replace(offset=first.offset + number)
        if isinstance(first, _Root):
            offset = number if first.offset is None else first.offset + number
            return _Root(_shaped(first.radicand, ()), offset)
        return _Quotient(_sum(first.top, first.bottom * number), first.bottom)

    def _difference(self, a: _Function, b: _Function) -> _Function:
        """w log(p) - w log(q) as w log(p / q), for polynomials."""
        if not all(f.outer == LOG and f.ratio.bottom is _ONE for f in (a, b)):
            raise Refusal
        self._doubt(a.weight + b.weight != 0)
        a, b = (a, b) if a.weight[0, 0].real > 0 else (b, a)
        return _Function(_Quotient(a.ratio.top, b.ratio.top), LOG, a.weight, a.offset + b.offset)

    def _logarithm(self, node: Any, p: Any) -> _Function:
        if node.size > 1:
            raise Refusal
        top, bottom = p if isinstance(p, _Quotient) else (_shaped(_polynomial(p), ()), _ONE)
        top = _sum(top, bottom) if isinstance(node, cp.log1p) else top
        return _Function(_Quotient(self._real(top), bottom), LOG)

    def _never_negative(self, p: Array) -> Array:
        """A real quadratic, in doubt unless it is a sum of squares."""
        M = self._matrix(self._real(p))
        roots = np.sqrt(np.where((sizes := stacks.diagonal(M)) > 0, sizes, 1.0))
        levels = stacks.eigh(M / roots[:, None] / roots[:, :, None])[0]
        self._doubt(~(levels[:, 0] >= -ROUNDING * levels[:, -1]))
        return p.real

    def _multiply(self, node: Any, a: Any, b: Any) -> Any:
        a, b = (b, a) if isinstance(b, _Quotient | _Function) else (a, b)
        if isinstance(a, _Function) and node.size == 1 == _polynomial(b).shape[1]:
            return a.scaled(_shaped(b, ()))
        if isinstance(a, _Quotient) and node.size == 1 == _polynomial(b).shape[1]:
            return _Quotient(a.top * _shaped(b, ()), a.bottom)
        count = self._monomials(a, b, node.size)
        product = _shaped(a, node.shape)[:, :, None] * _shaped(b, node.shape)[:, None]
        return product.reshape(-1, count, *node.shape)

    def _matmul(self, node: Any, a: Array, b: Array) -> Array:
        count = self._monomials(a, b, node.size)
        if not {a.ndim, b.ndim} <= {3, 4}:
            raise Refusal
        a, b = (a[:, :, None] if a.ndim == 3 else a), (b[..., None] if b.ndim == 3 else b)
        inner = a.shape[3]
        product = a.reshape(len(a), -1, inner) @ b.swapaxes(1, 2).reshape(len(b), inner, -1)
        product = product.reshape(-1, *a.shape[1:3], b.shape[1], b.shape[3]).swapaxes(2, 3)
        return product.reshape(-1, count, *node.shape)

    def _divide(self, node: Any, a: Any, b: Any) -> Any:
        if node.size == 1 and all(isinstance(p, _Root) and p.offset is None for p in (a, b)):
            sides = (_shaped(p.radicand, ()) for p in (a, b))
            return _Function(_Quotient(*sides), Outer("power", 0.5))
        if _polynomial(b).shape[1] == 1:
            self._doubt(b == 0)
            return self._multiply(node, a, 1 / b)
        if node.size > 1:
            raise Refusal
        return _Quotient(_shaped(_polynomial(a), ()), _shaped(self._real(b), ()))

    def _squares(self, node: Any, p: Array) -> Array:
        """The sum of the squared moduli."""
        if node.size > 1:
            raise Refusal
        flat = _polynomial(p).reshape(*p.shape[:2], -1)
        return self._matmul(node, flat.conj(), flat).real

    def _quad_over_lin(self, node: Any, a: Array, b: Array) -> Any:
        if _polynomial(b).shape[1] == 1:
            self._doubt(~(b.real > 0))
        return self._divide(node, self._squares(node, a), b)

    def _quad_form(self, node: Any, x: Array, P: Array) -> Array:
        self._monomials(x, x, 1)
        if _polynomial(P).shape[1] > 1:
            raise Refusal
        x = x.reshape(*x.shape[:2], -1)
        M = (x.conj() @ P.reshape(len(P), x.shape[2], -1) @ x.mT).real
        return np.asarray(M.reshape(len(M), -1))

    def _semidefinite(self, node: Any, P: Array) -> Array:
        """The ordinary reader repairs a matrix that is declared so and narrowly is not."""
        if _polynomial(P).shape[1] > 1:
            raise Refusal
        levels = stacks.eigh(P[:, 0])[0]
        self._doubt(~(levels[:, 0] >= -ROUNDING * levels[:, -1]))
        return P

    def _power(self, node: Any, base: Any) -> Any:
        p = float(node.p.value)
        if isinstance(base, _Quotient) and p < 0:
            sides = self._never_negative(base.bottom), self._real(base.top)
            return _Function(_Quotient(*sides), Outer("power", -p))
        if isinstance(base, _Quotient) and p > 0 and p != 1:
            # A square is defined for either sign, and a root is read as one over another.
            top, bottom = self._real(base.top), base.bottom
            top = top if needs_a_sign(p) and p != 0.5 else self._never_negative(top)
            bottom = self._never_negative(bottom) if p == 0.5 else bottom
            return _Function(_Quotient(top, bottom), Outer("power", p))
        if p == 0.5 and node.size == 1:
            return _Root(self._never_negative(_polynomial(base)))
        if p != 2:
            raise Refusal
        if isinstance(base, _Root) and base.offset is None:
            return base.radicand
        return self._multiply(node, base, base)

    def _norm(self, node: Any, p: Array) -> _Root:
        if node.original_p != 2:
            raise Refusal
        return _Root(self._squares(node, p))

    def _total(self, node: Any, p: Array) -> Array:
        axes = range(_polynomial(p).ndim - 2) if node.axis is None else np.ravel(node.axis)
        sums = _polynomial(p).sum(axis=tuple(2 + axis % (p.ndim - 2) for axis in axes))
        return np.asarray(sums.reshape(*p.shape[:2], *node.shape))

    def _rearrange(self, node: Any, *args: Array) -> Array:
        """An atom that only moves entries, applied to their places."""
        members, monomials = np.max([_polynomial(p).shape[:2] for p in args], axis=0)
        places, start = [], 0
        for arg in node.args:
            places.append(np.arange(start, start := start + arg.size).reshape(arg.shape))
        flat = (_lifted(p, monomials).reshape(len(p), monomials, -1) for p in args)
        whole = np.concatenate([np.broadcast_to(p, (members, *p.shape[1:])) for p in flat], axis=2)
        return np.asarray(whole[:, :, np.asarray(node.numeric(places), int).reshape(node.shape)])


def _on_top(change: Callable[[StackReader, Array], Array]) -> Callable[..., Any]:
    """The rule of an entrywise linear atom, which acts on the numerator of a quotient."""

    def rule(reader: StackReader, node: Any, p: Any) -> Any:
        if isinstance(p, _Quotient):
            return _Quotient(change(reader, p.top), p.bottom)
        if isinstance(p, _Function | _Root) and type(node) is internals.RealValued:
            return p
        return change(reader, _polynomial(p))

    return rule


def _negated(reader: StackReader, node: Any, p: Any) -> Any:
    return p.scaled(-1.0) if isinstance(p, _Function) else _on_top(lambda _, q: -q)(reader, node, p)


def _polynomial(value: Any) -> Array:
    if not isinstance(value, np.ndarray):
        raise Refusal
    return value


def _double(data: Array) -> Array:
    return data.astype(np.result_type(data, float), copy=False)


def _shaped(p: Array, shape: tuple[int, ...]) -> Array:
    """p with the axes of an expression of this shape, broadcast if it has fewer entries."""
    if math.prod(p.shape[2:]) == math.prod(shape):
        return p.reshape(*p.shape[:2], *shape)
    padded = p.reshape(*p.shape[:2], *[1] * (len(shape) + 2 - p.ndim), *p.shape[2:])
    return np.broadcast_to(padded, (*p.shape[:2], *shape))


def _lifted(p: Array, monomials: int) -> Array:
    if p.shape[1] == monomials:
        return p
    lifted = np.zeros((len(p), monomials, *p.shape[2:]), p.dtype)
    lifted[:, -p.shape[1] :] = p
    return lifted


def _sum(a: Array, b: Array) -> Array:
    monomials = max(a.shape[1], b.shape[1])
    return np.asarray(_lifted(a, monomials) + _lifted(b, monomials))


def _folded(node: Any, args: list[Array]) -> Array:
    """Any atom of constants, member by member."""
    values = []
    for i in range(max(map(len, args))):
        values.append(np.full(node.shape, np.nan))
        with suppress(DataError, ValueError):
            values[i] = to_dense(constants.fold(node, [arg[i % len(arg), 0, ...] for arg in args]))
    return np.array(values)[:, None]


_RULES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys(
        [
            internals.index,
            internals.special_index,
            internals.Promote,
            internals.Hstack,
            internals.Vstack,
            cp.reshape,
            cp.transpose,
            cp.broadcast_to,
        ],
        StackReader._rearrange,
    ),
    internals.Wrap: lambda reader, node, p: p,
    cp.psd_wrap: StackReader._semidefinite,
    internals.NegExpression: _negated,
    internals.RealValued: _on_top(StackReader._real),
    cp.real: _on_top(lambda reader, p: p.real),
    cp.imag: _on_top(lambda reader, p: p.imag),
    cp.conj: _on_top(lambda reader, p: p.conj()),
    internals.AddExpression: StackReader._add,
    internals.Sum: StackReader._total,
    cp.multiply: StackReader._multiply,
    internals.MulExpression: StackReader._matmul,
    internals.DivExpression: StackReader._divide,
    cp.quad_over_lin: StackReader._quad_over_lin,
    cp.QuadForm: StackReader._quad_form,
    cp.Power: StackReader._power,
    cp.log: StackReader._logarithm,
    cp.Pnorm: StackReader._norm,
    cp.abs: lambda reader, node, p: _Root(reader._multiply(node, _polynomial(p).conj(), p).real),
}
