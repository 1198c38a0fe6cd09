"""The objective's value as the numerator, denominator, scale and offset of a `Program`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError

from fracmodel.frontends.cvx import internals, polynomial, values
from fracmodel.frontends.cvx.atoms import Rewriter
from fracmodel.frontends.cvx.guards import indefinite_covariance
from fracmodel.frontends.cvx.piecewise_reader import PiecewiseReader
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.values import Fraction, Root, Side, Unread, Value
from fracmodel.model.errors import NotQuadraticError

_ONE = Polynomial(np.ones(1))


@dataclass(frozen=True, eq=False)
class Part:
    """`quadratic`, or its square root if `root`; or else the CVXPY expression `conic`."""

    quadratic: Polynomial = _ONE
    root: bool = False
    conic: Any = None


@dataclass(frozen=True, eq=False)
class Objective:
    """`scale * top / bottom + offset`. `reason` says why a part is conic, if one is."""

    top: Part
    bottom: Part
    scale: float = 1.0
    offset: float = 0.0
    reason: object = ""


NO_RATIO = Objective(Part(Polynomial(np.zeros(1))), Part())


def read_objective(node: Any, value: Value, maximize: bool, lower: PiecewiseReader) -> Objective:
    """Split the objective, leaving to CVXPY any part that is DCP but not quadratic."""
    fraction = _as_fraction(node, values.lifted(value))
    top, top_scale = _part(fraction.top, node, any_sign=True)
    bottom, bottom_scale = _part(fraction.bottom, node, any_sign=False)
    scale, offset = fraction.scale * top_scale / bottom_scale, fraction.offset
    if scale == 0 and top.conic is None:
        top, scale = Part(Polynomial(np.zeros(1))), 1.0
    sides = [(fraction.top, top), (fraction.bottom, bottom)]
    unread = [_blame(side) for side, part in sides if part.conic is not None]
    if not unread:
        if top.root or bottom.root:
            return Objective(top, bottom, scale, offset)
        terms = [(top.quadratic, scale)] + ([(bottom.quadratic, offset)] if offset else [])
        return Objective(Part(polynomial.add([p.scaled(np.array([w])) for p, w in terms])), bottom)
    wanted = "is_concave" if maximize == (scale > 0) else "is_convex"
    own, unwanted = top.conic is not None and lower(top.conic), 1 if wanted == "is_concave" else -1
    is_own = bool(own and own.curvature != unwanted)
    if top.conic is not None and not (scale and (is_own or follows_dcp(top.conic, wanted))):
        side = "the numerator" if fraction.bottom.value is not _ONE else "the objective"
        if unread[0].why == values.Refusal().why and (advice := indefinite_covariance(top.conic)):
            raise NotQuadraticError(f"{side} is not {wanted.removeprefix('is_')}{advice}.")
        raise unread[0].error("the objective", f"{side} is not {wanted.removeprefix('is_')}")
    if bottom.conic is not None and not (lower(bottom.conic) or follows_dcp(bottom.conic)):
        raise unread[-1].error("the objective", "the denominator is neither convex nor concave")
    return Objective(top, bottom, scale, offset, unread[0].reason("the objective"))


def follows_dcp(node: Any, test: str = "is_dcp") -> bool:
    """CVXPY's verdict on the curvature of an expression or constraint."""
    try:
        return bool(getattr(Rewriter()(node), test)())
    except RecursionError:
        return False
    except ArpackError:
        raise NotQuadraticError(
            f"{values.describe(node)} is not quadratic, and CVXPY could not tell whether it is "
            "convex. If the matrix of a quad_form in it is semidefinite, wrap it in cp.psd_wrap."
        ) from None


def _as_fraction(node: Any, value: Value) -> Fraction:
    if isinstance(value, Fraction):
        return value
    if isinstance(value, Root):
        return Fraction(Side(Root.of(value.radicand)), Side(_ONE), value.scale[0], value.offset[0])
    return Fraction(Side(value, node), Side(_ONE))


def _part(side: Side, whole: Any, any_sign: bool) -> tuple[Part, float]:
    """A side of the objective `whole` as a part and its factor."""
    value = side.value
    if isinstance(value, Polynomial):
        return Part(value.real()), 1.0
    if isinstance(value, Root) and not value.offset[0] and (any_sign or value.scale[0] > 0):
        return Part(value.radicand, root=True), float(value.scale[0])
    if side.node is None:
        raise Unread(whole, "is not a ratio of quadratics or of norms").error("the objective")
    if isinstance(side.node, internals.RealValued):  # CVXPY would not check the claim
        raise _blame(side).error("the objective")
    return Part(conic=side.node), 1.0


def _blame(side: Side) -> Unread:
    if isinstance(side.value, Unread):
        return side.value
    return Unread(side.node, "is neither a quadratic nor a multiple of a norm")
