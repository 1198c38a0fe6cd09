"""Move a program to units in which its variables and rows are all of size about one.

Conic solvers and local methods work to absolute tolerances, so they need this. The factors are
powers of two, which makes the rewrite exact, and the objective keeps its own units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, power_of_two
from fracmodel.model.context import Context
from fracmodel.model.errors import BackendError
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint, Quadratic, form, shifted
from fracmodel.model.rows import Rows
from fracmodel.presolve.program.base import Rewrite, Transform
from fracmodel.presolve.program.units import enclosure, least_reach, natural_units

# A variable is measured from its centre if that is this many half-widths from zero.
_FAR = 4.0
# A box this many times wider than the coefficients suggest is probably there only to be safe.
_LOOSE = 300.0
# The largest operator that is written out as a dense matrix: 200 MB.
_LARGEST_OPERATOR = 5000


@dataclass(frozen=True, eq=False)
class Balancing(Transform):
    """The program in u, where x = origin + units * u, with rows of size one."""

    origin: Array
    units: Array

    def apply(self, program: Program, context: Context) -> Rewrite:
        origin, units = self.origin, power_of_two(self.units)
        if (pairs := program.complex_pairs) is not None:  # a change of phase must stay a rotation
            units[pairs] = units[pairs].max(axis=1, keepdims=True)
        balanced, factors = _with_unit_rows(_moved(explicit(program), origin, units))
        return Rewrite(balanced, lambda u: origin + units * u, lambda duals: duals * factors)


class WrittenOut(Transform):
    """The program with dense matrices in place of operators."""

    def apply(self, program: Program, context: Context) -> Rewrite:
        return Rewrite(program.without_operators())


def explicit(program: Program) -> Program:
    """The program with every operator written out as a matrix."""
    if program.size > _LARGEST_OPERATOR and any(q.matrix.is_matrix_free for q in program.forms):
        raise BackendError(
            "several constraints need the entries of every matrix, and an operator of order "
            f"{program.size} is too large to write out. Pass it as a sparse matrix, or keep one "
            'constraint and use backend="subspace".'
        )
    return program.without_operators()


def candidate_units(program: Program) -> tuple[Array, list[Array]]:
    """An origin, and the units to try, the most promising first."""
    rows = Rows(program)
    lower, upper = enclosure(rows)
    boxed = np.isfinite(lower) & np.isfinite(upper) & (lower < upper)
    lower, upper = np.where(boxed, lower, 0.0), np.where(boxed, upper, 0.0)
    centre = (lower + upper) / 2
    origin = np.where(abs(centre) > _FAR * (upper - centre), centre, 0.0)
    if origin.any():
        program = _moved(program, origin, np.ones(program.size))
        rows = Rows(program)
    natural = natural_units(program, rows)
    # The feasible set must be within reach, whatever the objective suggests.
    distance = least_reach(rows, natural)
    natural = natural * distance if distance > _LOOSE else natural
    widths = np.where(boxed, np.maximum(upper - origin, origin - lower), natural)
    loose = widths > _LOOSE * natural
    if not loose.any() or 2 * loose.sum() < boxed.sum():
        return origin, [widths, natural]
    return origin, [np.minimum(widths, natural), widths]


def _with_unit_rows(moved: Program) -> tuple[Program, Array]:
    factors = np.ones(moved.row_count)
    blocks: list[Constraint | LinearRows] = []
    for place, block in moved.blocks():
        if isinstance(block, Constraint):
            factors[place] = factor = 1 / size_of(block.form)
            blocks.append(Constraint(block.form * factor, block.equality))
        elif len(block):
            largest = abs(block.G).max(axis=1).toarray().ravel()
            factors[place] = 1 / power_of_two(np.maximum(largest, abs(block.h)))
            G = sp.diags_array(factors[place]) @ block.G
            blocks.append(LinearRows(G, factors[place] * block.h, block.equality))
    return replace(moved, constraints=tuple(blocks)), factors


def size_of(q: Quadratic) -> float:
    """The power of two nearest to the largest coefficient."""
    A = q.matrix.absolute
    curvature = max(A.diagonal().max(), A.entries.max())
    return float(power_of_two(max(curvature, abs(q.f).max(), abs(q.c))))


def _moved(program: Program, origin: Array, units: Array) -> Program:
    def move(q: Quadratic) -> Quadratic:
        q = shifted(q, origin) if origin.any() else q
        return form(q.matrix.scaled(units), q.f * units, q.c)

    moved = program.with_forms(map(move, program.forms))
    blocks = tuple(
        b
        if isinstance(b, Constraint)
        else LinearRows(sp.csr_array(b.G) @ sp.diags_array(units), b(origin), b.equality)
        for b in moved.constraints
    )
    conic = program.conic
    if conic is not None:
        conic = conic.moved(origin, sp.diags_array(units), sp.diags_array(1 / units))
    return replace(moved, constraints=blocks, conic=conic)
