"""Rewrite a program on the solutions of its equalities, where these are ill conditioned.

A conic solver meets each row to eight digits or so. That leaves its point and its bound far from
the solutions of rows such as third differences, or of a sum of their squares held to zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.context import Cache, Context
from fracmodel.model.convexity import affine_root
from fracmodel.model.errors import SolverError
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint
from fracmodel.model.rows import Cost, Rows
from fracmodel.presolve.program.base import Duals, Rewrite, Transform
from fracmodel.presolve.program.equalities import AffineSubspace, solutions

# A conic solver copes with fewer equalities than this, and with more that shrink no further.
_FEWEST_ROWS, _SHRINKAGE = 8, 1e-3


@dataclass(frozen=True, eq=False)
class SolvedRows:
    """The `subspace` on which the rows marked `solved` hold. `squared` if any was quadratic."""

    subspace: AffineSubspace
    solved: Array
    squared: bool


def ill_conditioned_rows(program: Program, context: Context) -> SolvedRows | None:
    """The solutions of the equalities and of the sums of squares that are held to zero."""
    return context.memo.cached(
        ("solved rows", program), lambda: _solved_rows(program, context.cache)
    )


def _solved_rows(program: Program, cache: Cache) -> SolvedRows | None:
    solved, blocks, squares = np.zeros(program.row_count, bool), [], []
    for place, block in program.blocks():
        if isinstance(block, LinearRows) and block.equality:
            solved[place] = True
            blocks.append(block)
        elif isinstance(block, Constraint) and _is_sum_of_squares(block):
            solved[place] = True
            squares.append(block.form)
    gradients = [LinearRows(q.matrix.entries, q.f / 2, equality=True) for q in squares]
    if not squares and sum(map(len, blocks)) < _FEWEST_ROWS:
        return None
    try:
        subspace = solutions(blocks + gradients, program.scaling.metric, cache)
    except SolverError:
        if squares:  # the cone would be built on a guess at the rank
            raise
        return None
    # With a constant, a square that is zero to rounding may be a small ball far from the origin.
    if subspace is None or (subspace.shrinkage > _SHRINKAGE and all(q.c for q in squares)):
        return None
    y = np.zeros(subspace.free(program.size).size)
    x = subspace.lift(y)
    is_zero = all(abs(q(x)) <= ROUNDING * q.magnitude(x) for q in squares)
    return SolvedRows(subspace, solved, bool(squares)) if is_zero and y.size else None


def _is_sum_of_squares(block: Constraint) -> bool:
    q = block.form
    is_stored = q.matrix.storage in ("dense", "sparse") and not q.matrix.is_zero
    return is_stored and q.c >= 0 and affine_root(q) is not None


class Elimination(Transform):
    """The program in the free variables of its `ill_conditioned_rows`."""

    def apply(self, program: Program, context: Context) -> Rewrite:
        return _rewritten(program, ill_conditioned_rows(program, context))


def _rewritten(program: Program, equalities: SolvedRows | None) -> Rewrite:
    if equalities is None:
        return Rewrite(program)
    subspace, cache = equalities.subspace, Cache()
    N = subspace.matrix(program.size)
    origin = subspace.lift(np.zeros(N.shape[1]))

    def restricted(block: LinearRows) -> LinearRows:
        """What cancels is made zero, or a row that the equalities imply would become noise."""
        G = sp.csr_array(block.G)
        product, h = G @ N, block(origin)
        product = product * (abs(product) > ROUNDING * (abs(G) @ abs(N)))
        h *= abs(h) > ROUNDING * (abs(G) @ abs(origin) + abs(block.h))
        return LinearRows(sp.csr_array(product), h, block.equality)

    def spread(duals: Array) -> Array:
        whole = np.zeros(program.row_count)
        whole[~equalities.solved] = duals
        return whole

    def duals_at(u: Array, found: Duals) -> Duals:
        if found[0] is None:
            return found
        duals = spread(found[0])
        duals[equalities.solved] = _duals(program, equalities, subspace.lift(u), duals)
        return duals, found[1]

    kept = (block for place, block in program.blocks() if not equalities.solved[place].any())
    reduced = replace(
        program,
        constraints=tuple(restricted(b) if isinstance(b, LinearRows) else b for b in kept),
        complex_pairs=None,
        conic=program.conic and program.conic.moved(origin, N, N.T),
    )
    reduced = reduced.with_forms(subspace.restrict(q, cache) for q in reduced.forms)
    return Rewrite(reduced, subspace.lift, spread, duals_at=duals_at)


def _duals(program: Program, equalities: SolvedRows, x: Array, others: Array) -> Array | float:
    """NaN where they are unknown: a square has none at zero, and cones hide their gradients."""
    if equalities.squared or program.conic is not None:
        return np.nan
    rows = Rows(program)
    with np.errstate(all="ignore"):
        gradient = Cost(program).slope(x)[1] + rows.G.T @ others
    for index, q in rows.curved.items():
        gradient += 2 * others[index] * q.matrix.dot(x)
    if not np.isfinite(gradient).all():
        return np.nan
    return equalities.subspace.multipliers(gradient, int(equalities.solved.sum()))
