"""Whether turning every complex variable by one phase leaves a problem as it is."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from scipy.linalg import lstsq

from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic
from fracmodel.core.rows import FEASIBLE, Rows
from fracmodel.linalg.arrays import Array, Matrix, scatter

# Atoms whose value depends only on the moduli, or the singular values, of their first argument.
_MODULI = (
    cp.abs,
    cp.Pnorm,
    cp.norm1,
    cp.norm_inf,
    cp.quad_over_lin,
    cp.sigma_max,
    cp.normNuc,
    cp.QuadForm,
)


def ignores_phase(program: Program) -> bool:
    """Whether the objective and the feasible set are unchanged by z -> exp(i a) z."""
    if program.complex_pairs is None or not program.complex_pairs.size:
        return False
    n, rows = program.size, Rows(program)
    half = sp.csr_array(
        (np.ones(len(program.complex_pairs)), tuple(program.complex_pairs.T)), (n, n)
    )
    turn = half.T - half
    if not all(
        _commutes(q, turn) for q in (program.numerator, program.denominator, *rows.curved.values())
    ):
        return False
    turned = rows.G @ turn
    moved = rows.is_linear & (abs(turned).sum(axis=1) > 0)
    if (moved & ~rows.equality).any() or not _are_closed(rows, turned, moved):
        return False
    if (conic := program.conic) is None:
        return True
    sides = [side for side in (conic.numerator, conic.denominator) if side is not None]
    return all(_is_still(part) for part in sides + [a for c in conic.constraints for a in c.args])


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


def _is_still(expression: Any) -> bool:
    """Whether every complex variable reaches the expression through a modulus."""
    if not any(variable.is_complex() for variable in expression.variables()):
        return True
    if isinstance(expression, _MODULI) and _turns(expression.args[0]):
        return all(map(_is_still, expression.args[1:]))
    return bool(expression.args) and all(map(_is_still, expression.args))


def _turns(expression: Any) -> int:
    """1 if the expression turns with the variables, -1 if against them, and 0 if neither."""
    if isinstance(expression, cp.Variable):
        return int(expression.attributes["complex"])
    if not isinstance(expression, AffAtom) or isinstance(expression, cp.real | cp.imag):
        return 0
    parts = [arg for arg in expression.args if not arg.is_constant()]
    senses = set(map(_turns, parts))
    if len(senses) != 1 or (len(parts) < len(expression.args) and not _is_homogeneous(expression)):
        return 0
    return -senses.pop() if isinstance(expression, cp.conj) else senses.pop()


def _is_homogeneous(atom: Any) -> bool:
    """Whether an affine atom is zero where its arguments that are not constant are."""
    values = [arg.value if arg.is_constant() else np.zeros(arg.shape) for arg in atom.args]
    return not abs(atom.numeric(values)).sum()
