"""Rules for the atoms that are linear in each argument.

Atoms that only move entries share one rule: it runs the atom itself on arrays of positions.
Products share another: each lists which pairs of entries it multiplies, and where it adds them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from fracmodel.frontends.cvx import maps, values
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.values import Fraction, Refusal, Side, Value, as_polynomial, readable
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import ModelError

# A running sum is a triangular matrix. With this many entries in its square, it takes about 4 GB.
_LARGEST_RUNNING_SUM = 16_000**2


@lru_cache(maxsize=16)  # so that x[i] costs the same for any length of x
def positions(shape: tuple[int, ...]) -> Array:
    """The place of each entry in column-major order."""
    places = np.arange(math.prod(shape)).reshape(shape, order="F")
    places.flags.writeable = False
    return places


def groups(node: Any) -> Array:
    """For an atom along an axis, the entries of its argument that feed each output, as columns."""
    places = positions(node.args[0].shape)
    if getattr(node, "axis", None) is not None and places.ndim:
        axes = np.atleast_1d(node.axis).tolist()
        places = np.moveaxis(places, axes, range(len(axes)))
    return places.reshape((-1, node.size), order="F")


def summed_along(node: Any, value: Value) -> Value:
    """The sum of `value` along the atom's axis."""
    if value.size == node.size:
        return value
    if node.size == 1:
        return as_polynomial(value).summed()
    owners = np.empty(value.size, int)
    owners[groups(node)] = np.arange(node.size)
    return as_polynomial(value).summed(owners, node.size)


def broadcast(node: Any, args: Sequence[Value]) -> list[Value]:
    """The arguments of an entrywise atom, each with the atom's shape."""
    size = node.size
    return [
        value
        if value.size == size
        else value.take(_order(np.broadcast_to(positions(e.shape), node.shape)))
        for e, value in zip(node.args, map(readable, args), strict=False)
    ]


def rearrange(node: Any, *args: Value) -> Value:
    """Indexing, reshaping, transposing, broadcasting and stacking."""
    if len(args) == 1:
        return readable(args[0]).take(_order(node.numeric([positions(node.args[0].shape)])))
    starts = np.cumsum([0] + [e.size for e in node.args])
    places = [positions(e.shape) + start for e, start in zip(node.args, starts, strict=False)]
    whole = values.stack([readable(arg) for arg, e in zip(args, node.args, strict=True) if e.size])
    return whole.take(_order(node.numeric(places)))


def diagonal_matrix(node: Any, vector: Value) -> Value:
    p = as_polynomial(vector)
    places = np.arange(p.size)
    rows, columns = places + max(-node.k, 0), places + max(node.k, 0)
    return p.summed(rows + columns * node.shape[0], node.size)


def add(node: Any, *args: Value) -> Value:
    return values.total(broadcast(node, args))


def add_along(node: Any, arg: Value) -> Value:
    return summed_along(node, readable(arg))


def trace(node: Any, arg: Value) -> Value:
    diagonals = np.moveaxis(np.linalg.diagonal(positions(node.args[0].shape)), -1, 0)
    owners = np.repeat(np.arange(node.size), len(diagonals))
    return as_polynomial(arg).take(_order(diagonals)).summed(owners, node.size)


def running_order(node: Any) -> tuple[Array, Array]:
    """The entries of a `cumsum`'s argument and of its value, with a row for each step."""
    places = positions(node.args[0].shape)
    if node.axis is None or not places.ndim:  # NumPy then flattens by rows
        return places.ravel(), np.arange(node.size)
    return np.moveaxis(places, node.axis, 0), np.moveaxis(places, node.axis, 0)


def cumulative_sum(node: Any, arg: Value) -> Value:
    sources, targets = running_order(node)
    if len(sources) * node.size > _LARGEST_RUNNING_SUM:
        raise ModelError(
            f"{values.describe(node)} is too long to write out. Give the running sum a variable "
            "of its own, s, and constrain diff(s) and s[0]."
        )
    later, earlier = np.tril_indices(len(sources))
    rows, columns = targets[later].ravel(), sources[earlier].ravel()
    shape = (node.size, node.size)
    return as_polynomial(arg).mapped(maps.from_entries(np.ones(rows.size), rows, columns, shape))


def real_part(node: Any, arg: Value) -> Value:
    if isinstance(arg, Fraction) and isinstance(arg.top.value, Polynomial):
        return replace(arg, top=Side(arg.top.value.real()))
    return arg.real() if isinstance(arg, Polynomial) else _already_real(arg)


def conjugate(node: Any, arg: Value) -> Value:
    return arg.conjugate() if isinstance(arg, Polynomial) else _already_real(arg)


def multiply(node: Any, a: Value, b: Value) -> Value:
    for (fraction, other), expression in zip(((a, b), (b, a)), node.args[::-1], strict=True):
        if isinstance(fraction, Fraction) and not values.is_constant(other):
            if node.size > 1:
                raise Refusal(values.SEVERAL_RATIOS)
            return _times_fraction(fraction, Side(other, expression))
    return values.product(*broadcast(node, (a, b)))


def matrix_product(node: Any, a: Value, b: Value) -> Value:
    left, right = (e.shape for e in node.args)
    if not left or not right or math.prod(left) == math.prod(right) == 1:
        return multiply(node, a, b)
    left = (1, *left) if len(left) == 1 else left
    right = (*right, 1) if len(right) == 1 else right
    if len(left) == len(right) == 2:
        if values.is_constant(a):
            return as_polynomial(b).mapped(repeated(a.reshape(left), right[1], inner=True))
        if values.is_constant(b):
            return as_polynomial(a).mapped(repeated(b.reshape(right).T, left[0], inner=False))
    shape = (*np.broadcast_shapes(left[:-2], right[:-2]), left[-2], right[-1])
    from_a, from_b = positions(left)[..., :, :, None], positions(right)[..., None, :, :]
    return _bilinear(node, a, b, from_a, from_b, positions(shape)[..., :, None, :])


def kronecker(node: Any, a: Value, b: Value) -> Value:
    left, right = (positions(e.shape) for e in node.args)
    from_a, from_b = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    return _bilinear(node, a, b, from_a, from_b, positions(from_a.shape))


def convolution(node: Any, a: Value, b: Value) -> Value:
    from_a, from_b = np.ogrid[: node.args[0].size, : node.args[1].size]
    return _bilinear(node, a, b, from_a, from_b, from_a + from_b)


def _bilinear(node: Any, a: Value, b: Value, *places: Array) -> Value:
    """Add `a[i] * b[j]` to entry k, for each (i, j, k) in the broadcast `places`."""
    from_a, from_b, owners = map(_order, np.broadcast_arrays(*places))
    p, q = as_polynomial(a), as_polynomial(b)
    for factor, at, other, columns in ((p, from_a, q, from_b), (q, from_b, p, from_a)):
        if factor.degree == 0:
            shape = (node.size, other.size)
            return other.mapped(maps.from_entries(factor.constant[at], owners, columns, shape))
    p, q = as_polynomial(p, 1), as_polynomial(q, 1)
    return values.product(p.take(from_a), q.take(from_b)).summed(owners, node.size)


def repeated(matrix: Value, count: int, inner: bool) -> maps.Map:
    """The map that applies `matrix` to each of `count` columns if `inner`, else to each row."""
    if count == 1:
        return matrix if maps.is_dense(matrix) else matrix.tocsr()
    identity = maps.explicit(None, count)
    return maps.kron(identity, matrix) if inner else maps.kron(matrix, identity)


def _order(places: Any) -> Array:
    return np.asarray(places, dtype=np.intp).ravel(order="F")


def _already_real(value: Value) -> Value:
    if isinstance(value, Fraction) and getattr(value.top.value, "is_complex", False):
        raise Refusal
    return readable(value)


def _times_fraction(fraction: Fraction, factor: Side) -> Fraction:
    top = fraction.top.value
    if fraction.offset or isinstance(factor.value, Fraction):
        raise Refusal("is a product with a ratio, and not itself a ratio of quadratics")
    if isinstance(top, Polynomial) and top.degree == 0:
        return replace(fraction, top=factor).scaled(top.constant)
    return replace(fraction, top=Side(values.product(top, factor.value)))
