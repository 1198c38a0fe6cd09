"""Programs with the optimum of a sum of terms, in a shape that its tree can take.

Each keeps the original's variables and rows first, so points and duals come back by truncation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracmodel.core.conic import CONCAVE, CONVEX, Lifting
from fracmodel.core.context import Context
from fracmodel.core.errors import NotQuadraticError
from fracmodel.core.homogeneity import Limits, degree, ignores_scale
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint, Quadratic, constant, form
from fracmodel.core.ratios import Term
from fracmodel.core.rows import Rows
from fracmodel.linalg import cones
from fracmodel.linalg.arrays import Array, Matrix, to_dense
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.symmetric import Sparse, symmetric, zero
from fracmodel.reductions.auxiliary import with_more_variables


@dataclass(frozen=True, eq=False)
class Restatement:
    """A program with more rows, and perhaps more variables."""

    program: Program

    def conic_duals(self, x: Array, duals: Array) -> tuple[Any, ...]:
        """The duals of the original's conic constraints."""
        return ()


def restated(program: Program, context: Context) -> Restatement | None:
    """The program without conic parts, or else with its scale fixed; None if neither applies."""

    def build() -> Restatement | None:
        if program.conic is not None:
            return _in_rows(program, context)
        return _normalised(program) if _is_a_cone(program) else None

    return context.memo.cached(("restated", program), build)


def _is_a_cone(program: Program) -> bool:
    """Whether t x is as good as x for each t > 0. A denominator then vanishes at the origin."""
    if program.integers is not None or not ignores_scale(program) or len(Limits.of(program)):
        return False
    return all(degree(b.form) > 0 for b in program.constraints if isinstance(b, Constraint))


def _normalised(program: Program) -> Restatement:
    """Set to one a homogeneous function that is positive at each feasible x but the origin."""
    rows, metric = Rows(program), program.scaling.metric
    signs = np.where(rows.lower >= 0, 1.0, np.where(rows.upper <= 0, -1.0, 0.0))
    gauge: Constraint | LinearRows
    if signs.all():
        gauge = LinearRows((signs * np.sqrt(metric / metric.max()))[None], -np.ones(1), True)
    else:  # a denominator that is held at one leaves one ratio less to branch on
        sphere = form(Sparse(sp.diags_array(metric, format="csr")), 0 * metric, 0.0)
        bottoms = (term.denominator for term in program.terms)
        q = next(filter(_is_definite, bottoms), sphere)
        gauge = Constraint(q - q.matrix.diagonal().mean(), True)
    return Restatement(replace(program, constraints=(*program.constraints, gauge)))


def _is_definite(q: Quadratic) -> bool:
    if degree(q) != 2:
        return False
    factor = q.matrix.dense.factorise()
    return isinstance(factor, Factor) and factor.is_regular(q.matrix.diagonal())


@dataclass(frozen=True, eq=False)
class _Lifted(Restatement):
    """The new rows start at `first`. `columns` are the new program's among the lifting's."""

    lifting: Lifting
    columns: Array
    first: int

    def conic_duals(self, x: Array, duals: Array) -> tuple[Any, ...]:
        G = self.lifting.G
        w, parts, start = np.zeros(G.shape[1]), [], self.first
        w[self.columns], w[-1] = x, 1.0
        for cone, rows in cones.cone_blocks(self.lifting.cones):
            if isinstance(cone, cones.Lorentz):
                pairs = duals[start : start + 2 * cone.count].reshape(-1, 2)
                y = -2 * pairs[:, 1:] * cone.standard((G[rows] @ w).reshape(cone.count, -1))
                y[:, 0] = pairs[:, 0] - y[:, 0]
                parts.append(cone.standard(y).ravel())
                start += pairs.size
            else:
                parts.append(duals[start : start + cone.count])
                start += cone.count
        return self.lifting.duals(w, np.concatenate(parts))


def _in_rows(program: Program, context: Context) -> Restatement:
    """CVXPY's linear and second-order cones as rows, and a conic addend as one more variable."""
    conic, n = program.conic, program.size
    assert conic is not None
    side = None if conic.numerator is None else CONCAVE if program.maximize else CONVEX
    lifting = conic.lifting([side, None], context.cache)
    unused = [n + 1] + [n] * (side is None)
    columns = np.delete(np.arange(lifting.G.shape[1] - 1), unused)
    G, h = sp.csr_array(lifting.G[:, columns]), to_dense(lifting.G[:, [-1]]).ravel()
    wide = with_more_variables(replace(program, conic=None), columns.size - n)
    blocks, terms = list(wide.constraints), wide.terms
    for cone, rows in cones.cone_blocks(lifting.cones):
        if isinstance(cone, cones.Zero):
            blocks.append(LinearRows(-G[rows], -h[rows], type(cone) is cones.Zero))
        elif isinstance(cone, cones.Lorentz):
            blocks += _as_quadratics(cone, G[rows], h[rows])
        else:
            raise NotQuadraticError(
                f"{conic.reason} Beside a sum of ratios, such a part must be piecewise linear or "
                "a Euclidean norm. Replace it with linear pieces, such as the max of its tangents."
            )
    if side is not None:
        addend = form(zero(columns.size), 1.0 * (columns == n), 0.0)
        terms += (Term(addend, constant(columns.size, 1.0)),)
    wide = replace(wide, constraints=tuple(blocks), terms=terms)
    return _Lifted(wide, lifting, columns, program.row_count)


def _as_quadratics(cone: cones.Lorentz, G: Matrix, h: Array) -> list[Constraint | LinearRows]:
    """For each cone |z| <= t, the rows -t <= 0 and |z|^2 - t^2 <= 0."""
    blocks: list[Constraint | LinearRows] = []
    G, h = cone.upright() @ G, cone.upright() @ h
    signs = np.append(-1.0, np.ones(cone.size - 1))
    for start in range(0, h.size, cone.size):
        R, r = G[start : start + cone.size], h[start : start + cone.size]
        A = sp.csr_array(R.T @ sp.diags_array(signs) @ R)
        q = form(symmetric(A), 2 * (R.T @ (signs * r)), signs @ r**2)
        blocks += [LinearRows(-R[[0]], -r[:1], False), Constraint(q, False)]
    return blocks
