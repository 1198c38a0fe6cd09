"""The table of rules, one for each atom, and the rules for atoms that are not linear.

A rule takes the atom and the values of its arguments, of which one at least is not constant. It
returns a value, or raises `Refusal`. What can only be decided from the numbers, such as whether
a square root is defined, is left to `guards`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.linalg

from fracmodel.frontends.cvx import affine_rules as affine
from fracmodel.frontends.cvx import eigenvalues, internals, maps, polynomial, values
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.values import Fraction, Refusal, Root, Side, Value, as_polynomial
from fracmodel.linalg.arrays import to_dense
from fracmodel.model.errors import DataError

Rule: TypeAlias = Callable[..., Value]

# quad_form(F @ x, P) is read as a sum of squares if F is this many times as wide as it is tall.
_WIDE = 4
_ONE = Side(Polynomial(np.ones(1)))


def _divide(node: Any, a: Value, b: Value) -> Value:
    if not values.is_constant(b):
        return _fraction(node, Side(values.lifted(a), node.args[0]), Side(b, node.args[1]))
    top, bottom = affine.broadcast(node, (a, b))
    return top.scaled(_reciprocal(node, bottom.constant))


def _reciprocal(node: Any, divisor: Value) -> Value:
    if not divisor.all():
        raise DataError(f"{values.describe(node)} divides by zero.")
    return 1 / divisor


def _fraction(node: Any, top: Side, bottom: Side) -> Fraction:
    if node.size > 1:
        raise Refusal(values.SEVERAL_RATIOS)
    if isinstance(top.value, Fraction) or isinstance(bottom.value, Fraction):
        raise Refusal("has a ratio inside a ratio")
    if isinstance(bottom.value, Polynomial):
        real = polynomial.collected(bottom.value.real())  # a guard has shown it real
        bottom = Side(real, bottom.node)
    return Fraction(top, bottom, node=node)


def _power(node: Any, base: Value, exponent: Value) -> Value:
    p = float(exponent.item())
    if p == 0:
        return np.ones(node.shape)
    if p == -1:
        return _fraction(node, _ONE, Side(base, node.args[0]))
    # Like inv_pos, these are defined for a positive base only, which the square would forget.
    if p == -0.5 or (p == -2 and isinstance(base, Root) and (base.scale > 0).all()):
        return _fraction(node, _ONE, Side(_raised(base, -p)))
    if not isinstance(base, Fraction) or p == 1:
        return _raised(base, p)
    if base.offset or (base.scale < 0 if p == 0.5 else not isinstance(base.bottom.value, Root)):
        raise Refusal
    top, bottom = (Side(_raised(side.value, p)) for side in (base.top, base.bottom))
    return Fraction(top, bottom, base.scale**p)


def _raised(base: Value, p: float) -> Value:
    if p == 1:
        return values.readable(base)
    if p == 2:
        return values.product(base, base)
    if p == 0.5:
        return Root.of(as_polynomial(base).real())
    raise Refusal


def _quad_over_lin(node: Any, a: Value, b: Value) -> Value:
    squares = affine.summed_along(node, values.squared_magnitude(a))
    if not values.is_constant(b):
        return _fraction(node, Side(squares), Side(b, node.args[1]))
    if values.flat(b)[0] < 0:
        raise DataError(f"{values.describe(node)} needs a positive second argument.")
    return squares.scaled(np.repeat(_reciprocal(node, values.flat(b)), node.size))


def _quad_form(node: Any, x: Value, P: Value) -> Value:
    p = as_polynomial(x, 1)
    if not values.is_constant(P):
        raise Refusal
    M: maps.Map = None if p.linear is None else p.linear.matrix
    if maps.is_dense(M) and M.size > maps.SMALL and _WIDE * M.shape[0] <= M.shape[1]:
        return _as_squares(p, to_dense(P))
    return polynomial.multiply(p.conjugate(), p.mapped(P)).summed().real()


def _as_squares(p: Polynomial, P: Value) -> Polynomial:
    """p^H P p by the eigenvectors of P, so that its factored form shows the signs of P."""
    units = np.sqrt(abs(P.diagonal()))
    units[units == 0] = units.max() or 1.0
    levels, axes = scipy.linalg.eigh((P + P.conj().T) / (2 * np.outer(units, units)))
    squares = polynomial.squared_magnitude(p.mapped(axes.conj().T * units))
    return squares.mapped(levels[None])


def _matrix_frac(node: Any, X: Value, P: Value) -> Value:
    p = as_polynomial(X, 1)
    if not values.is_constant(P):
        raise Refusal
    try:
        inverse = np.linalg.inv(to_dense(P))
    except np.linalg.LinAlgError:
        raise DataError(f"the matrix of {values.describe(node)} is singular.") from None
    solved = p.mapped(affine.repeated(inverse, p.size // len(inverse), inner=True))
    return polynomial.multiply(p.conjugate(), solved).summed().real()


def _abs(node: Any, arg: Value) -> Value:
    if isinstance(arg, Fraction) and not arg.offset:
        return replace(arg, top=Side(values.magnitude(arg.top.value)), scale=abs(arg.scale))
    if isinstance(arg, Polynomial) and arg.degree == 2 and arg.is_complex:
        return arg.real()  # a guard has shown it to be real and never negative
    return values.magnitude(arg)


def _condition_number(node: Any, arg: Value) -> Value:
    top, bottom = eigenvalues.condition_number(node).args
    unread = values.Unread(node, "is not a quadratic")
    return Fraction(Side(unread, top), Side(unread, bottom), node=node)


def _distance_ratio(node: Any, x: Value, *points: Value) -> Value:
    gaps = (as_polynomial(x, 1).shifted(-values.flat(point)) for point in points)
    top, bottom = (Side(Root.of(polynomial.squared_magnitude(gap).summed())) for gap in gaps)
    return Fraction(top, bottom, node=node)


def _two_norm(node: Any, arg: Value) -> Value:
    return Root.of(affine.summed_along(node, values.squared_magnitude(arg)))


def _p_norm(node: Any, arg: Value) -> Value:
    if node.original_p != 2:
        raise Refusal
    return _two_norm(node, arg)


def _one_norm(node: Any, arg: Value) -> Value:
    if node.args[0].size != node.size:
        raise Refusal
    return values.magnitude(arg)  # CVXPY writes any norm of a scalar this way


def _infinity_norm(node: Any, arg: Value) -> Value:
    if node.args[0].size == node.size:
        return values.magnitude(arg)
    return values.largest(values.magnitude(arg), affine.groups(node))


def _spectral_norm(node: Any, arg: Value) -> Value:
    if min(node.args[0].shape) > 1:
        raise Refusal('is not a quadratic. The Frobenius norm of a matrix is norm(X, "fro")')
    return _two_norm(node, arg)


def _extreme(node: Any, *args: Value) -> Value:
    """max and min along an axis, and maximum and minimum between arguments."""
    if any(isinstance(arg, Fraction) for arg in args) and node.args[0].size * len(args) > 1:
        raise Refusal(values.SEVERAL_RATIOS)
    if isinstance(node, cp.max | cp.min):
        whole, groups = values.readable(args[0]), affine.groups(node)
    else:
        whole = values.stack(affine.broadcast(node, args))
        groups = np.arange(whole.size).reshape(len(args), -1)
    if len(groups) == 1:
        return whole
    if isinstance(node, cp.max | cp.maximum):
        return values.largest(whole, groups)
    return values.negated(values.largest(values.negated(whole), groups))


def _product_along(node: Any, arg: Value) -> Value:
    factors = [as_polynomial(arg).take(rows) for rows in affine.groups(node)[:3]]
    if len(factors) > 2:
        raise Refusal
    return values.product(*factors) if len(factors) == 2 else factors[0]


RULES: dict[Any, Rule] = {
    **dict.fromkeys(
        [
            internals.index,
            internals.special_index,
            internals.Promote,
            internals.Hstack,
            internals.Vstack,
            internals.Concatenate,
            internals.diag_mat,
            cp.reshape,
            cp.transpose,
            cp.broadcast_to,
            cp.upper_tri,
        ],
        affine.rearrange,
    ),
    internals.Wrap: lambda node, arg: values.readable(arg),
    internals.NegExpression: lambda node, arg: values.negated(arg),
    internals.diag_vec: affine.diagonal_matrix,
    internals.AddExpression: affine.add,
    internals.Sum: affine.add_along,
    cp.Trace: affine.trace,
    cp.cumsum: affine.cumulative_sum,
    cp.real: affine.real_part,
    internals.RealValued: affine.real_part,
    cp.imag: lambda node, arg: as_polynomial(arg).imag(),
    cp.conj: affine.conjugate,
    cp.multiply: affine.multiply,
    internals.MulExpression: affine.matrix_product,
    cp.kron: affine.kronecker,
    cp.conv: affine.convolution,
    cp.convolve: affine.convolution,
    internals.DivExpression: _divide,
    cp.Power: _power,
    cp.quad_over_lin: _quad_over_lin,
    cp.QuadForm: _quad_form,
    cp.MatrixFrac: _matrix_frac,
    cp.Prod: _product_along,
    cp.abs: _abs,
    cp.condition_number: _condition_number,
    cp.dist_ratio: _distance_ratio,
    cp.Pnorm: _p_norm,
    cp.norm1: _one_norm,
    cp.norm_inf: _infinity_norm,
    cp.sigma_max: _spectral_norm,
    cp.normNuc: _spectral_norm,
    **dict.fromkeys([cp.max, cp.min, cp.maximum, cp.minimum], _extreme),
}


def rule_for(kind: type) -> Rule:
    """The rule of a class, or of its nearest base. A subclass from outside CVXPY inherits none."""
    if kind in RULES:
        return RULES[kind]
    bases = kind.__mro__ if kind.__module__.startswith("cvxpy.") else ()
    return next((RULES[base] for base in bases if base in RULES), _refuse)


def _refuse(node: Any, *args: Value) -> Value:
    raise Refusal
