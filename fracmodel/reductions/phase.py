"""Whether turning every complex variable by one phase leaves a problem as it is."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq

from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic
from fracmodel.core.rows import Rows
from fracmodel.core.tolerances import FEASIBLE
from fracmodel.linalg.arrays import Array, Matrix, scatter


def ignores_phase(program: Program) -> bool:
    """Whether the objective and the feasible set are unchanged by z -> exp(i a) z."""
    if program.complex_pairs is None or not program.complex_pairs.size:
        return False
    n, rows = program.size, Rows(program)
    half = sp.csr_array(
        (np.ones(len(program.complex_pairs)), tuple(program.complex_pairs.T)), (n, n)
    )
    turn = half.T - half
    if not all(_commutes(q, turn) for q in (*program.sides, *rows.curved.values())):
        return False
    turned = rows.G @ turn
    moved = rows.is_linear & (abs(turned).sum(axis=1) > 0)
    if (moved & ~rows.equality).any() or not _are_closed(rows, turned, moved):
        return False
    return program.conic is None or program.conic.ignores_phase()


def _commutes(q: Quadratic, turn: Matrix) -> bool:
    probe = scatter(q.f.size)
    error = q.matrix.dot(turn @ probe) - turn @ q.matrix.dot(probe)
    allowed = FEASIBLE * (q.matrix.absolute.dot(np.ones(probe.size)))
    return bool((abs(error) <= allowed).all() and not (turn @ q.f).any())


def _are_closed(rows: Rows, turned: Matrix, moved: Array) -> bool:
    """Whether these equalities imply their own turned copies, as those of b^H z = 0 do."""
    if not moved.any():
        return True
    given = np.column_stack([rows.G[moved].toarray(), rows.h[moved]]).T
    wanted = np.pad(turned[moved].toarray(), ((0, 0), (0, 1))).T
    return bool(abs(given @ lstsq(given, wanted)[0] - wanted).max() <= FEASIBLE)
