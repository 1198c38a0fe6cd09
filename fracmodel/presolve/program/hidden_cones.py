"""Rows that are not convex as quadratics, but are cones: |R (x, 1)|^2 <= |line @ x|^2.

That is one cone if a bound gives the line its sign. It may also be taken as one if a change of
sign or of phase, in variables of its own, changes nothing else: some optimum then has a line that
is real and not negative (Bengtsson and Ottersten, 1999).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from fracmodel.linalg.arrays import ROUNDING, Array, Matrix
from fracmodel.linalg.symmetric import Symmetric
from fracmodel.model.convexity import affine_root
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic, form
from fracmodel.model.rows import Rows
from fracmodel.presolve.program.phase import Symmetries

# The largest block of a matrix that is worth an eigendecomposition, which takes a second.
_LARGEST_BLOCK = 1500


class HiddenCones:
    """Finds the cones of one program. Variables that are `taken` have had their phase chosen."""

    def __init__(self, program: Program, rows: Rows, taken: Array) -> None:
        self._rows, self._symmetries, self._taken = rows, Symmetries(program, rows), taken.copy()

    def cone(self, q: Quadratic) -> Matrix | None:
        """G such that `G @ (x, 1)` in a Lorentz cone may stand for q <= 0, if there is one."""
        block = self._negative_block(q.matrix)
        if block is None or block.size > _LARGEST_BLOCK or q.f[block].any():
            return None
        A = q.matrix.submatrix(block)
        units = np.sqrt(abs(A).max(axis=1))
        units = self._symmetries.alike(block, units)
        values, vectors = eigh(A / np.outer(units, units))
        lines = (vectors * units[:, None] * np.sqrt(abs(values))).T
        noise = ROUNDING * block.size * abs(values).max()
        mask = np.ones(q.f.size)
        mask[block] = 0.0
        rest = affine_root(form(q.matrix.scaled(mask), q.f, q.c), lenient=block.size == 1)
        line, negatives = lines[0], int((values < -noise).sum())
        if rest is None or not (sign := self._sign(block, line, negatives)):
            return None
        head = sign * line
        spread = sp.eye_array(q.f.size + 1, format="csr")[block]
        return sp.vstack(
            [sp.csr_array(np.vstack([head, lines[values > noise]])) @ spread, rest], "csr"
        )

    def _sign(self, block: Array, line: Array, negatives: int) -> float:
        """The sign that the line may be given, or zero."""
        if negatives not in (1, 2):
            return 0.0
        for sign in (1.0, -1.0):
            lower, upper = self._rows.lower[block], self._rows.upper[block]
            if negatives == 1 and np.where(sign * line > 0, lower >= 0, upper <= 0).all():
                return sign
        group = self._symmetries.group(block)
        if (self._taken & group).any():
            return 0.0
        self._taken |= group
        symmetries = self._symmetries
        if negatives == 1:
            return float(symmetries.ignores_sign(group))
        return float(symmetries.is_complex[block].all() and symmetries.ignores_phase(group))

    def _negative_block(self, A: Symmetric) -> Array | None:
        """The variables that A links to a direction in which it is negative."""
        diagonal = A.diagonal()
        if diagonal.min() >= 0:
            if A.order > _LARGEST_BLOCK:
                return None
            diagonal = -abs(eigh(A.toarray(), subset_by_index=(0, 0))[1][:, 0])
        return np.flatnonzero(self._symmetries.linked(A, int(diagonal.argmin())))
