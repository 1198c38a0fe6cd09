"""Constants and parameters: private copies of their values, and the atoms that combine them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.error import ParameterError

from fracmodel.frontends.cvx import internals, maps
from fracmodel.frontends.cvx.atoms import unrounded
from fracmodel.frontends.cvx.values import Value, describe, flat, is_constant
from fracmodel.model.errors import DataError
from fracmodel.model.inputs import as_array, require_finite


def snapshot(leaf: Any, last: Value | None) -> Value:
    """A checked copy of the leaf's value; `last` itself if the value has not changed.

    Constants are compared too, because their `value` can be written to.
    A dense value may hold infinities, which the tree allows in limits only.
    """
    given = internals.stored_value(leaf)
    if given is None:
        raise ParameterError(f"the parameter {describe(leaf)} has no value. Set it before solving.")
    if last is not None and maps.same(last, given):
        return last
    given = np.array(given) if isinstance(given, float) else given
    is_plain = type(given) is np.ndarray and given.dtype == float and given.shape == leaf.shape
    value = given.copy("K") if is_plain and maps.is_finite(given) else _converted(leaf, given)
    if maps.is_dense(value):
        value.setflags(write=False)
    return last if last is not None and maps.same(last, value) else value


def name_of(node: Any) -> str:
    """What to call some data in a message."""
    if isinstance(node, cp.Parameter):
        return f"the parameter {describe(node)}"
    return f"a constant of shape {node.shape}"


def is_infinite(value: Value) -> bool:
    """Whether a value is a constant with an infinite entry."""
    return is_constant(value) and not maps.is_finite(maps.stored(value))


def _converted(leaf: Any, given: Any) -> Value:
    name = name_of(leaf)
    if not (sp.issparse(given) and given.ndim == 2):
        return _real_if_possible(as_array(given, name, infinite=True).reshape(leaf.shape))
    value = sp.csr_array(given, dtype=np.result_type(given.dtype, float), copy=True)
    value.sum_duplicates()
    require_finite(value.data, name)
    return _real_if_possible(value)


def fold(node: Any, args: Sequence[Value]) -> Value:
    """The value of an atom whose arguments are all constant. Sparse matrices stay sparse."""
    if isinstance(node, internals.Wrap):
        return args[0]
    if isinstance(node, internals.Promote):
        number = flat(args[0]).reshape(())  # a view saves memory, but takes longer to make
        is_small = node.size <= maps.SMALL
        return np.full(node.shape, number) if is_small else np.broadcast_to(number, node.shape)
    rule = _SPARSE_RULES.get(type(node))
    if rule is not None and (isinstance(node, internals.diag_vec) or any(map(sp.issparse, args))):
        value = rule(node, *args)
    else:
        value = _numeric(node, args)
    if sp.issparse(value) and value.ndim == 2 and value.shape == node.shape:
        value = sp.csr_array(value)
    else:
        value = np.asarray(_dense(value))
        value = value.astype(np.result_type(value, float), copy=False).reshape(node.shape)
    if is_infinite(value) and (
        np.isnan(maps.stored(value)).any() or not any(map(is_infinite, args))
    ):
        raise DataError(f"{describe(node)} is not finite at the values of its data.")
    return _real_if_possible(value)


def _numeric(node: Any, args: Sequence[Value]) -> Any:
    try:
        return unrounded(node).numeric([_dense(arg) for arg in args[: len(node.args)]])
    except np.linalg.LinAlgError as error:
        raise DataError(f"{describe(node)} cannot be evaluated: {error}.") from None


def _dense(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else value


def _real_if_possible(value: Value) -> Value:
    if value.dtype.kind == "c" and not maps.stored(value).imag.any():
        return value.real.copy()
    return value


def _entrywise(a: Value, b: Value, operation: Callable[[Any, Any], Any]) -> Value:
    """A product or quotient on the pattern of the sparse matrix a; b may be a broadcast scalar."""
    if a.shape != b.shape:
        return operation(_dense(a), _dense(b))
    a = a.tocoo()
    return sp.coo_array((operation(a.data, b[a.row, a.col]), (a.row, a.col)), shape=a.shape)


def _multiply(node: Any, a: Value, b: Value) -> Value:
    if sp.issparse(a) and sp.issparse(b):
        return a.multiply(b)
    return _entrywise(a, b, np.multiply) if sp.issparse(a) else _entrywise(b, a, np.multiply)


def _divide(node: Any, a: Value, b: Value) -> Value:
    if sp.issparse(b) or not b[tuple(slice(None if step else 1) for step in b.strides)].all():
        return _dense(a) / _dense(b)
    return _entrywise(a, b, np.divide)


def _matmul(node: Any, a: Value, b: Value) -> Value:
    return a @ b if {a.ndim, b.ndim} <= {1, 2} else _numeric(node, [a, b])


def _add(node: Any, *terms: Value) -> Value:
    return reduce(add, terms) if all(map(sp.issparse, terms)) else _numeric(node, terms)


_SPARSE_RULES: dict[Any, Any] = {
    internals.AddExpression: _add,
    internals.MulExpression: _matmul,
    cp.multiply: _multiply,
    internals.DivExpression: _divide,
    internals.NegExpression: lambda node, a: -a,
    internals.diag_vec: lambda node, a: sp.diags_array(flat(a), offsets=node.k, shape=node.shape),
    cp.transpose: lambda node, a: a if node.axes is not None and node.axes[0] % 2 == 0 else a.T,
    cp.conj: lambda node, a: a.conj(),
    cp.real: lambda node, a: a.real,
    cp.imag: lambda node, a: a.imag,
}
