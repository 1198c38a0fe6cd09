"""Look for rays to infinity, and for ways to a pole."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.rays import Descent, Ray
from fracmodel.linalg.arrays import Array
from fracmodel.local.nlp import LocalNLP
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint, constant, form
from fracmodel.model.tolerances import APPROACH

# Entries of a direction below this share of the largest are taken to stay finite.
_FINITE = 1e-4
# A direction that shrinks below this share on being made feasible was not one.
_SURVIVING = 0.1
_LARGEST_MULTIPLE = 100


def rays(program: Program, x: Array, guess: Array) -> Iterator[Ray]:
    """Rays from x near `guess`: the nearest, and one along which the denominator is affine."""
    if not guess.any():
        return
    guess = np.where(abs(guess) > _FINITE * abs(guess).max(), guess / abs(guess).max(), 0.0)
    far, curvature = _at_infinity(program), program.denominator.matrix.toarray()
    level = LinearRows(
        curvature / (abs(curvature).max() or 1.0), np.zeros(len(curvature)), equality=True
    )
    for extra in ((), (level,)):
        direction = LocalNLP(replace(far, constraints=far.constraints + extra)).restore(guess)
        if direction is not None and abs(direction).max() > _SURVIVING:
            yield Ray(x, _whole(direction, program.integers))


def _whole(direction: Array, integers: Array | None) -> Array:
    """A multiple of a direction whose integer entries are whole, if they have small ratios."""
    if integers is None or not (moving := abs(direction[integers]) > _FINITE).any():
        return direction if integers is None else _rounded(direction, integers)
    unit = direction / abs(direction[integers][moving]).min()
    multiples = unit * np.arange(1, _LARGEST_MULTIPLE)[:, None]
    errors = abs(multiples - np.rint(multiples))[:, integers].max(axis=1)
    return _rounded(multiples[int((errors <= errors.min() + _FINITE).argmax())], integers)


def _rounded(direction: Array, integers: Array) -> Array:
    return np.where(np.isin(np.arange(direction.size), integers), np.rint(direction), direction)


def descent_to_a_pole(program: Program, nlp: LocalNLP, start: Array) -> Descent | None:
    """Feasible points from `start` to the lowest denominator near it, if that may be zero."""
    alone = Program(program.denominator, constant(program.size, 1.0), program.constraints)
    pole = LocalNLP(alone).descend(start)
    if pole is None or pole.cost > pole.abs_error:
        return None
    nearby = nlp.restore(pole.x + APPROACH * (start - pole.x))
    return None if nearby is None else Descent(start, nearby, pole.x)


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
