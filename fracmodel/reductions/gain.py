"""The ratio that a tree of boxes bounds, in a form that needs as few products as possible."""

from __future__ import annotations

from dataclasses import replace

from fracmodel.core.convexity import affine_root
from fracmodel.core.program import Program
from fracmodel.core.quadratic import form
from fracmodel.linalg.symmetric import zero
from fracmodel.reductions.convex_ratio import without_multiple
from fracmodel.reductions.levels import LevelMap


def as_a_gain(program: Program) -> tuple[Program, LevelMap] | None:
    """If the objective rises or falls with `|a'x + b| / norm`: that ratio, without the modulus."""
    sign = -1 if program.maximize == (program.scale > 0) else 1
    sides = [
        (program.numerator, program.root_numerator),
        (program.denominator, program.root_denominator),
    ]
    (square, is_modulus), (other, is_norm) = sides[::-sign]
    if program.has_conic_side or square.matrix.is_zero or (is_norm and not is_modulus):
        return None
    if (R := affine_root(square)) is None or R.shape[0] != 1:
        return None
    if not (is_norm if is_modulus else affine_root(other) is not None):
        return None
    line = R.toarray()[0]
    top = form(zero(program.size), line[:-1], float(line[-1]))
    gain = replace(program, numerator=top, denominator=other, maximize=True, scale=1.0)
    levels = LevelMap(abs(program.scale), -sign * (1.0 if is_modulus else 2.0))
    return replace(gain, root_numerator=False, root_denominator=True), levels


def without_a_constant(program: Program) -> tuple[Program, LevelMap]:
    """The ratio less any constant whose removal makes its numerator affine."""
    top, shift = program.numerator, 0.0
    if not (program.has_conic_side or program.root_numerator or program.root_denominator):
        top, shift = without_multiple(top, program.denominator)
    levels = LevelMap(abs(program.scale), shift=program.cost_at(shift, 1.0))
    return replace(program, numerator=top), levels
