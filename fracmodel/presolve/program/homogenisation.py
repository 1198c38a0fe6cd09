"""From a program to forms in homogeneous coordinates, with roots squared and equalities gone."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular

from fracmodel.linalg.arrays import EPS, Array, Matrix, power_of_two
from fracmodel.linalg.cones import pack
from fracmodel.model.context import Context
from fracmodel.model.convexity import as_cone
from fracmodel.model.errors import BackendError
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic, bordered
from fracmodel.model.rows import Rows
from fracmodel.presolve.program.levels import LevelMap
from fracmodel.presolve.program.lifted import LiftedProgram

# An equality with less than this share left after elimination repeats the others. Setting it aside
# can only weaken a bound, and points are checked against every row.
_REPEATED = 1e-10
# What is left of a sum that should cancel, as a share of its terms.
_CANCELLED = 64 * EPS


@dataclass(frozen=True, eq=False)
class Homogenisation:
    """A lifted problem and the way back: (x, 1) is `frame @ z`, and z is its entries `kept`."""

    lifted: LiftedProgram
    frame: Matrix
    kept: Array
    levels: LevelMap
    ceiling: float

    def cost(self, ratio: float) -> float:
        """The bound on the cost that a bound on the lifted ratio gives."""
        return self.levels.cost(min(ratio * self.lifted.unit, self.ceiling))

    def coordinates(self, x: Array) -> Array:
        """The z of a feasible point."""
        return np.append(x, 1.0)[self.kept]


def signed_root(program: Program) -> Quadratic | None:
    """For a numerator over a root, that numerator as it is minimised: squaring loses its sign."""
    if program.root_numerator == program.root_denominator:
        return None
    if not (program.denominator if program.root_numerator else program.numerator).matrix.is_zero:
        raise BackendError(
            "a square root against a quadratic is a quartic when squared, which a semidefinite "
            'relaxation cannot take. Use backend="auto" or "tree".'
        )
    return _sign(program) * program.numerator if program.root_denominator else None


def homogenised(program: Program, positive: bool, context: Context) -> Homogenisation:
    """Lift a balanced program. `positive` says that its `signed_root` is never negative."""
    key = "homogenised", program, positive
    return context.memo.cached(key, lambda: _lift(program, Rows(program), positive))


def _lift(program: Program, rows: Rows, positive: bool) -> Homogenisation:
    top, bottom = _sign(program) * bordered(program.numerator), bordered(program.denominator)
    affine = -np.column_stack([rows.G.toarray(), rows.h])
    ordinary = rows.is_linear & ~rows.equality
    linear_rows, ceiling = [np.eye(1, len(top), len(top) - 1), affine[ordinary]], math.inf
    if (signed := signed_root(program)) is not None:
        row = np.append(signed.f, signed.c)
        top = np.outer(row, row) if positive else -np.outer(row, row)
        if not positive:  # where the numerator is positive, so is the ratio
            linear_rows.append(-row[None] / power_of_two(abs(row).max()))
            ceiling = 0.0
    elif program.root_numerator and not program.root_denominator:
        row = np.append(program.denominator.f, program.denominator.c)
        bottom = np.outer(row, row)

    frame, kept, conflicts = _eliminate(affine[rows.is_linear & rows.equality])
    curved = sorted(rows.curved, key=lambda index: not rows.equality[index])
    forms = [sp.csr_array(-_restrict(bordered(rows.curved[i]), frame)[None]) for i in curved]
    slabs, soc_rows = _convex_parts(rows, frame)
    top, bottom = _restrict(top, frame), _restrict(bottom, frame)
    sizes = [float(power_of_two(abs(side).max())) for side in (top, bottom)]
    lifted = LiftedProgram(
        top / sizes[0],
        bottom / sizes[1],
        sizes[0] / sizes[1],
        sp.vstack([sp.csr_array((0, top.size)), *forms], format="csr"),
        int(rows.equality[curved].sum()),
        np.vstack([_product(np.vstack(linear_rows), frame), conflicts, *slabs]),
        tuple(soc_rows),
    )
    rooted = program.root_numerator or program.root_denominator
    levels = LevelMap(abs(program.scale), 0.5 if rooted else 1.0)
    return Homogenisation(lifted, frame, kept, levels, ceiling)


def _sign(program: Program) -> float:
    return -1.0 if program.maximize == (program.scale > 0) else 1.0


def _eliminate(E: Array) -> tuple[Matrix, Array, Array]:
    """A sparse basis of E (x, t) = 0, its free entries, and the row t <= 0 if there is no x."""
    n = E.shape[1] - 1
    if not len(E):
        return sp.eye_array(n + 1, format="csr"), np.arange(n + 1), np.zeros((0, n + 1))
    E = E / power_of_two(abs(E[:, :n]).max(axis=1, keepdims=True))
    Q, R, order = qr(E[:, :n], mode="economic", pivoting=True)
    rank = int((abs(R.diagonal()) > _REPEATED).sum())
    kept = np.append(np.sort(order[rank:]), n)
    solved = -solve_triangular(R[:rank, :rank], Q[:, :rank].T @ E[:, kept])
    solved[abs(solved) <= _CANCELLED * abs(E[:, kept]).max(axis=0)] = 0.0
    frame = np.zeros((n + 1, kept.size))
    frame[kept, np.arange(kept.size)], frame[order[:rank]] = 1.0, solved
    left, terms = abs(E @ frame), abs(E) @ abs(frame)
    is_constant = (left[:, :-1] <= _CANCELLED * terms.max(axis=1, keepdims=True)).all(axis=1)
    conflict = (is_constant & (left[:, -1] > _REPEATED * terms[:, -1].max())).any()
    return sp.csr_array(frame), kept, -np.eye(int(conflict), kept.size, kept.size - 1)


def _product(A: Array, frame: Matrix) -> Array:
    """A @ frame, with exact zeros where it cancels, lest a rounding error become a constraint."""
    product = A @ frame
    return np.where(abs(product) > _CANCELLED * (abs(A) @ abs(frame)), product, 0.0)


def _restrict(M: Array, frame: Matrix) -> Array:
    return pack(_product(_product(M, frame).T, frame))


def _convex_parts(rows: Rows, frame: Matrix) -> tuple[list[Array], list[Array]]:
    """The convex constraints: two linear rows if they bound one linear function, else cones."""
    slabs, soc_rows = [], []
    for index, q in rows.curved.items():
        G = as_cone(q)
        if (G := as_cone(-q) if G is None and rows.equality[index] else G) is None:
            continue
        G = G.toarray()
        t, (slope, constant), root = 2 * G[0], (G[1, :-1], G[1, -1]), G[-1, :-1]
        middle = slope @ root / (2 * root @ root)
        is_slab = len(G) == 3 and np.allclose(slope, 2 * middle * root, rtol=_CANCELLED, atol=0)
        if is_slab and constant + middle**2 > _REPEATED * middle**2:
            offset = np.outer([1, -1], G[2] - middle * t)
            slabs.append(_product(math.sqrt(constant + middle**2) * t + offset, frame))
        else:
            soc_rows.append(_product(G, frame))
    return slabs, soc_rows
