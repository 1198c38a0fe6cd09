"""Recognise a convex ratio and convex constraints from their coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Matrix, scatter
from fracmodel.linalg.cones import Cone, Lorentz, Rotated, Zero
from fracmodel.linalg.symmetric import combine, zero
from fracmodel.model.conic import AFFINE, CONCAVE, CONVEX
from fracmodel.model.convexity import affine_root, as_cone
from fracmodel.model.errors import NotConvexError
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic, form
from fracmodel.model.tolerances import NOISE
from fracmodel.presolve.program.balance import size_of
from fracmodel.presolve.program.levels import LevelMap
from fracmodel.presolve.program.phase import ignores_phase
from fracmodel.presolve.program.sense import is_constant


@dataclass(frozen=True, eq=False)
class SideCone:
    """A side as a cone: `G @ (x, 1) + slot * e` lies in it when e is on the convex side of it."""

    curvature: int
    cone: Cone
    G: Matrix
    slot: Matrix
    size: float


@dataclass(frozen=True, eq=False)
class ConicSide:
    """A side that stays a CVXPY expression."""

    curvature: int
    size: float = 1.0


@dataclass(frozen=True, eq=False)
class ConvexRatio:
    """The level is the least of `sign * top / bottom` over `tops`."""

    tops: list[SideCone | ConicSide]
    bottom: SideCone | ConicSide
    sign: int
    levels: LevelMap


def convex_ratio(program: Program) -> ConvexRatio:
    """The convex form of the objective."""
    sign = -1 if program.maximize == (program.scale > 0) else 1
    conic, written = program.conic, program.conic_sides
    top, shift = program.numerator, 0.0
    plain = all(side is None for side in written)
    if plain and not (program.root_numerator or program.root_denominator):
        top, shift = without_multiple(top, program.denominator)
    sides = (top, program.root_numerator), (program.denominator, program.root_denominator)
    numerator, denominator = (
        _side(*side) if conic is None or given is None else _conic_side(conic.curvature(given))
        for side, given in zip(sides, written, strict=True)
    )
    if squared := _squared(program, sign, numerator, denominator):
        return squared
    if numerator is None or numerator.curvature == -sign:
        wanted = "convex, as minimising" if sign > 0 else "concave, as maximising"
        raise NotConvexError(f"the numerator is not {wanted} it needs")
    if denominator is None:
        raise NotConvexError("the denominator is neither convex nor concave")
    levels = LevelMap(abs(program.scale), shift=sign * abs(program.scale) * shift)
    return ConvexRatio([numerator], denominator, sign, levels)


def without_multiple(top: Quadratic, bottom: Quadratic) -> tuple[Quadratic, float]:
    """`top - k * bottom` and k, if that is affine: a constant was added to the ratio."""
    probe = scatter(top.f.size)
    above, below = top.matrix.dot(probe), bottom.matrix.dot(probe)
    if not (above.any() and below.any()):
        return top, 0.0
    k = float(above @ below / (below @ below))
    left = combine([(1.0, top.matrix), (-k, bottom.matrix)]).absolute.dot(abs(probe))
    if (left > NOISE * (top.matrix.absolute.dot(abs(probe)))).any():
        return top, 0.0
    return form(zero(probe.size), top.f - k * bottom.f, top.c - k * bottom.c), k


def _squared(
    program: Program,
    sign: int,
    top: SideCone | ConicSide | None,
    bottom: SideCone | ConicSide | None,
) -> ConvexRatio | None:
    """The shape of |a'x + b| or its square, wanted large, against a convex function."""
    sides = [
        (top, program.numerator, program.root_numerator),
        (bottom, program.denominator, program.root_denominator),
    ]
    (gain, square, is_modulus), (other, q, is_norm) = sides[::-sign]
    if not isinstance(gain, SideCone) or gain.curvature != CONVEX:
        return None
    if not is_modulus:
        is_square = isinstance(other, SideCone) and not is_norm and affine_root(q) is not None
        other = _side(q, True) if is_square else None
    elif sign > 0 and not is_norm:
        return None  # upside down, the numerator divides, and only a norm is known not negative
    if other is None or other.curvature == CONCAVE or (R := affine_root(square)) is None:
        return None
    if R.shape[0] == 1:
        rows = [R, -R]
    elif R.shape[0] == 2 and ignores_phase(program):
        rows = [R[:1]]  # some phase makes the other part zero, and changes nothing else
    else:
        return None
    power = -sign * (1.0 if is_modulus else 2.0)
    levels = LevelMap(abs(program.scale), power)
    return ConvexRatio([_affine(row) for row in rows], other, -1, levels)


def _conic_side(curvature: int | None) -> ConicSide | None:
    return None if curvature is None else ConicSide(curvature)


def _side(q: Quadratic, root: bool) -> SideCone | None:
    if root and not is_constant(q):
        return _root(q)
    if q.matrix.is_zero:
        return _affine(sp.csr_array(np.append(q.f, math.sqrt(max(q.c, 0)) if root else q.c)[None]))
    for curvature, convex_form in ((CONVEX, q), (CONCAVE, -q)):
        if (G := as_cone(convex_form)) is not None:
            return SideCone(
                curvature, Rotated(1, G.shape[0]), G, _slot(G, 1, curvature), size_of(q)
            )
    return None


def _root(q: Quadratic) -> SideCone | None:
    size, blank = math.sqrt(size_of(q)), sp.csr_array((1, q.f.size + 1))
    if (R := affine_root(q, lenient=True)) is not None:
        G = sp.vstack([blank, R], format="csr")
        return SideCone(CONVEX, Lorentz(1, G.shape[0]), G, _slot(G, 0, 1.0), size)
    if (-q).matrix.square_root() is None:
        return None
    G = sp.vstack([as_cone(-q), blank], format="csr")
    return SideCone(CONCAVE, Rotated(1, G.shape[0]), G, _slot(G, G.shape[0] - 1, 1.0), size)


def _affine(row: Matrix) -> SideCone:
    return SideCone(AFFINE, Zero(1), row, _slot(row, 0, -1.0), abs(row).max() or 1.0)


def _slot(G: Matrix, row: int, coefficient: float) -> Matrix:
    return sp.csr_array(([float(coefficient)], ([row], [0])), (G.shape[0], 1))
