"""What the cost does along a ray to infinity, or on the way to a pole."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint, Quadratic, constant, form
from fracmodel.core.rows import FEASIBLE, NOISE, padded
from fracmodel.linalg.arrays import Array
from fracmodel.solvers.local.nlp import LocalNLP, Point

# Entries of a direction below this share of the largest are taken to stay finite.
_FINITE = 1e-4
# A direction that shrinks below this share on being made feasible was not one.
_SURVIVING = 0.1
# How close to a pole, as a share of the way from a point, the ratio is looked at.
_APPROACH = 1e-3


class Ray(NamedTuple):
    """A direction that ends up feasible, and the limit of the cost along it."""

    direction: Array
    limit: float


def rays(program: Program, nlp: LocalNLP, x: Array, guess: Array) -> Iterator[Ray]:
    """Rays from the feasible x, near `guess`: the nearest, and one with a flat denominator."""
    if not guess.any():
        return
    guess = np.where(abs(guess) > _FINITE * abs(guess).max(), guess / abs(guess).max(), 0.0)
    far, flat = _at_infinity(program), program.denominator.matrix.toarray()
    level = LinearRows(flat / (abs(flat).max() or 1.0), np.zeros(len(flat)), equality=True)
    for extra in ((), (level,)):
        direction = LocalNLP(replace(far, constraints=far.constraints + extra)).restore(guess)
        if direction is not None and abs(direction).max() > _SURVIVING:
            yield from filter(None, [_along(program, nlp, x, direction)])


def _along(program: Program, nlp: LocalNLP, x: Array, direction: Array) -> Ray | None:
    """The ray in a direction that the linear rows allow, if the quadratic ones do too."""
    rows = nlp.rows
    for index, q in rows.curved.items():
        degree, leading = _leading(q, x, direction)
        if degree and (leading > 0 or rows.equality[index]):
            return None
    (up, top), (down, bottom) = (
        _leading(q, x, direction) for q in (program.numerator, program.denominator)
    )
    if bottom <= 0 or (program.root_numerator and top < 0):
        return None
    top = math.sqrt(top) if program.root_numerator else top
    ratio = nlp.cost.weight * top / (math.sqrt(bottom) if program.root_denominator else bottom)
    growth = up / (1 + program.root_numerator) - down / (1 + program.root_denominator)
    limit = math.copysign(math.inf, ratio) if growth > 0 else ratio if growth == 0 else 0.0
    return Ray(direction, limit)


def falls_to_a_pole(program: Program, nlp: LocalNLP, start: Point) -> bool:
    """Whether feasible points lead from `start` to a zero denominator under a negative cost."""
    alone = Program(program.denominator, constant(program.size, 1.0), program.constraints)
    pole = LocalNLP(alone).descend(start.x)
    if pole is None or pole.cost > pole.abs_error:
        return False
    weight, top = nlp.cost.weight, program.numerator
    if math.copysign(1.0, weight) * top(pole.x) >= -_APPROACH * abs(top(start.x)):
        return False
    step = _APPROACH * (start.x - pole.x)
    nearby = nlp.restore(pole.x + step)
    if nearby is None or abs(nearby - pole.x).max() > 2 * abs(step).max():
        return False
    return (
        abs(nearby - pole.x).max() > abs(step).max() / 2 and program.denominator(nearby) > pole.cost
    )


def _at_infinity(program: Program) -> Program:
    """The program with only the terms of the highest degree in each constraint."""
    blocks: list[Constraint | LinearRows] = []
    for block in program.constraints:
        if isinstance(block, LinearRows):
            blocks.append(replace(block, h=np.zeros(len(block))))
        elif block.form.matrix.is_zero:
            blocks.append(LinearRows(sp.csr_array(block.form.f[None]), np.zeros(1), block.equality))
        else:
            blocks.append(
                Constraint(form(block.form.matrix, np.zeros(program.size), 0.0), block.equality)
            )
    return replace(program, constraints=tuple(blocks))


def _leading(q: Quadratic, x: Array, d: Array) -> tuple[int, float]:
    """The degree and leading coefficient of s -> q(x + s d), to rounding."""
    Ad, sizes = q.matrix.dot(d), q.matrix.absolute.dot(abs(d))
    if abs(d @ Ad) > NOISE * (abs(d) @ sizes):
        return 2, float(d @ Ad)
    slope = float(2 * x @ Ad + q.f @ d)
    if abs(slope) > FEASIBLE * (2 * padded(x) @ sizes + abs(q.f) @ abs(d)):
        return 1, slope
    return 0, q(x)
