"""Remove linear equalities by solving them for some of the variables.

Unlike an orthogonal basis, this leaves the other variables, and so a matrix's sparsity, alone.
Short sparse rows are substituted away in rounds. The rest go to one pivoted QR factorisation,
and add a low-rank term to a sparse matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracmodel.core.context import Cache
from fracmodel.core.errors import SolverError
from fracmodel.core.program import LinearRows
from fracmodel.core.quadratic import Quadratic, form
from fracmodel.linalg.arrays import ROUNDING, Array, Matrix, dot, times, to_dense
from fracmodel.linalg.substitution import Substitution

# A row that shrinks by this factor when the others are removed was a combination of them.
_DEPENDENT = 1e-13
# So was one that is within this many times its measured rounding error of zero.
_TWIN_MARGIN = 10
# Its constant must then vanish too. Users compute it as G @ x, so allow for more rounding.
_CONSISTENT = 1e-11
# Up to this many entries, sparse rows are cheaper to treat as dense.
_SMALL = 10_000
# Substituting a longer row would fill in a sparse matrix.
_SHORT_ROW = 40
# A pivot is at least this share of its row's largest entry.
_PIVOT = 0.5


@dataclass(frozen=True, eq=False)
class _Stage:
    """One substitution, which solves `rows`. `columns` holds every row's basic columns."""

    substitution: Substitution
    rows: Array
    columns: Matrix


@dataclass(frozen=True, eq=False)
class AffineSubspace:
    """The solutions of some equalities, as x = `lift`(y) for any y."""

    stages: tuple[_Stage, ...] = ()
    origins: tuple[Array, ...] = ()

    def then(self, inner: AffineSubspace) -> AffineSubspace:
        """The part of this flat where y lies in `inner`."""
        return AffineSubspace(self.stages + inner.stages, self.origins + inner.origins)

    def through(self, point: Array) -> AffineSubspace:
        """This flat, moved so that y = 0 stands for `point`. It must hold the origin."""
        return AffineSubspace(self.stages, (point, *self.origins[1:]))

    def lift(self, y: Array) -> Array:
        """The point that y stands for."""
        for stage, origin in zip(self.stages[::-1], self.origins[::-1], strict=True):
            y = origin + stage.substitution.expand(y)
        return y

    def restrict(self, q: Quadratic, cache: Cache) -> Quadratic:
        """q as a function of y."""
        for stage, origin in zip(self.stages, self.origins, strict=True):
            q = _restricted(q, stage.substitution, origin, cache)
        return q

    def free(self, size: int) -> Array:
        """The variables, of `size` in all, that y moves one for one."""
        indices = np.arange(size)
        for stage in self.stages:
            indices = indices[stage.substitution.free]
        return indices

    def multipliers(self, gradient: Array, count: int) -> Array:
        """The m, one for each of `count` rows, with gradient + G'm = 0; zero on redundant rows."""
        basic_parts = []
        for stage in self.stages:
            basic_parts.append(gradient[stage.substitution.basic])
            gradient = stage.substitution.contract(gradient)
        m = np.zeros(count)
        for stage, part in zip(self.stages[::-1], basic_parts[::-1], strict=True):
            if stage.rows.size:
                pivots = stage.columns[stage.rows].T
                m[stage.rows] = -_solve(pivots, part + times(stage.columns.T, m))
        return m


def solutions(blocks: Sequence[LinearRows], metric: Array, cache: Cache) -> AffineSubspace | None:
    """The flat on which every row is zero, or None if the rows are inconsistent."""
    if not blocks:
        return AffineSubspace()
    key = ("equalities", *(block.G for block in blocks))
    G, stages = cache.cached(key, lambda: _eliminate([block.G for block in blocks], metric))
    given = np.concatenate([block.h for block in blocks])
    h, origins = given, []
    for stage in stages:
        origin = np.zeros(stage.substitution.size)
        origin[stage.substitution.basic] = basic = -_solve(stage.columns[stage.rows], h[stage.rows])
        h = h + times(stage.columns, basic)
        origins.append(origin)
    if stages:  # a point near zero loses less to cancellation than one with many zeros
        weights = metric[AffineSubspace(stages[:-1], ()).free(metric.size)]
        origins[-1] = stages[-1].substitution.shortest(origins[-1], weights)
    subspace = AffineSubspace(stages, tuple(origins))
    x = subspace.lift(np.zeros(subspace.free(metric.size).size))
    # Each entry of x carries the rounding of the largest, in the metric.
    spread = abs(x) + _DEPENDENT / _CONSISTENT * np.sqrt((metric * x * x).max() / metric)
    consistent = abs(times(G, x) + given) <= _CONSISTENT * (times(abs(G), spread) + abs(given))
    return subspace if consistent.all() else None


def along(normal: Array, pivot: int, level: float) -> AffineSubspace:
    """All of space, in variables where normal @ x = level + normal[pivot] * y[pivot]."""
    T, origin = -normal[None] / normal[pivot], np.zeros(normal.size)
    T[0, pivot], origin[pivot] = 0.0, level / normal[pivot]
    shear = Substitution(np.array([pivot]), np.arange(normal.size), T, normal.size)
    return AffineSubspace((_Stage(shear, np.zeros(0, dtype=int), None),), (origin,))


def _restricted(q: Quadratic, N: Substitution, origin: Array, cache: Cache) -> Quadratic:
    """The quadratic y -> q(origin + Ny), with the terms that cancel made exactly zero."""
    A = cache.cached(("restricted", N, q.matrix), lambda: q.matrix.congruence(N))
    Ax, sizes = q.matrix.dot(origin), q.matrix.diagonal_sizes
    f, c = N.contract(q.f + 2 * Ax), dot(origin, Ax + q.f) + q.c
    slope = abs(q.f) + 2 * abs(Ax) + 2 * np.sqrt(sizes * dot(origin, sizes * origin))
    f[abs(f) <= ROUNDING * (slope[N.free] + times(abs(N.T).T, slope[N.basic]))] = 0.0
    return form(A, f, c if abs(c) > ROUNDING * q.magnitude(origin) else 0.0)


def _solve(pivots: Matrix, b: Array) -> Array:
    if sp.issparse(pivots):
        return np.asarray(b / pivots.diagonal())
    return np.asarray(scipy.linalg.lu_solve(scipy.linalg.lu_factor(pivots), b))


def _eliminate(blocks: list[Matrix], metric: Array) -> tuple[Matrix, tuple[_Stage, ...]]:
    entries = sum(G.shape[0] * G.shape[1] for G in blocks)
    if entries <= _SMALL or not any(map(sp.issparse, blocks)):
        whole: Matrix = np.vstack([to_dense(G) for G in blocks])
    else:
        whole = sp.vstack([sp.csr_array(G) for G in blocks], format="csr")
        whole.eliminate_zeros()
    G, units, stages = whole, 1 / np.sqrt(metric), []
    sizes = _row_sizes(G, units)
    if sp.issparse(twin := G):
        # Rounding grows from round to round. A twin, rounded differently, shows by how much.
        twin = G.copy()
        twin.data *= 1 + ROUNDING * np.random.default_rng(0).uniform(-1, 1, G.nnz)
    while sp.issparse(G) and (stage := _short_rows(G, units)) is not None:
        stages.append(stage)
        basic, free = stage.substitution.basic, stage.substitution.free
        N, units = stage.substitution.matrix(), units[free]
        sizes = np.maximum(sizes, _row_sizes(abs(G) @ abs(N), units))
        G, twin = G @ N, twin @ _solved_for(twin, stage.rows, basic, free).matrix()
        sizes = np.maximum(sizes, _row_sizes(G - twin, units) * (_TWIN_MARGIN / _DEPENDENT))
        live = _row_sizes(G, units) > _DEPENDENT * sizes
        live[stage.rows] = False
        G, twin = (sp.csr_array(sp.diags_array(live.astype(float)) @ M) for M in (G, twin))
        G.eliminate_zeros()
    if (rows := np.flatnonzero(_row_sizes(G, units))).size:
        stages.append(_long_rows(G, rows, units, sizes[rows]))
    _require_all_hold(whole, stages, metric)
    return whole, tuple(stages)


def _require_all_hold(G: Matrix, stages: list[_Stage], metric: Array) -> None:
    """A row that was dropped as dependent must be zero along a random direction of the flat."""
    subspace = AffineSubspace(
        tuple(stages), tuple(np.zeros(stage.substitution.size) for stage in stages)
    )
    root = np.sqrt(metric)
    free = root[subspace.free(root.size)]
    x = subspace.lift(np.random.default_rng(0).standard_normal(free.size) / free)
    if (abs(times(G, x)) > _CONSISTENT * times(abs(G), abs(x * root).max() / root)).any():
        raise SolverError(
            "rounding hides which of the linear equalities are independent. Remove the redundant "
            "ones, or write them in a better conditioned form."
        )


def _row_sizes(G: Matrix, units: Array) -> Array:
    return np.sqrt(times(G * G, units * units))


def _short_rows(G: Matrix, units: Array) -> _Stage | None:
    """Solve short rows, none of which holds another's pivot, so that their block is diagonal."""
    lengths = np.diff(G.indptr)
    rows = np.flatnonzero((lengths > 0) & (lengths <= _SHORT_ROW))
    if not rows.size:
        return None
    short = G[rows]
    owner = np.repeat(np.arange(rows.size), lengths[rows])
    weight = abs(short.data) * units[short.indices]
    large = weight >= _PIVOT * np.maximum.reduceat(weight, short.indptr[:-1])[owner]
    uses = np.bincount(short.indices, minlength=G.shape[1])[short.indices]
    pivots = short.indices[np.lexsort((uses, ~large, owner))[short.indptr[:-1]]]

    clashes = short[:, pivots].tocoo()
    rank = lengths[rows] + np.random.default_rng(0).random(rows.size)
    a, b = clashes.row[clashes.row != clashes.col], clashes.col[clashes.row != clashes.col]
    chosen = np.ones(rows.size, dtype=bool)
    chosen[np.where(rank[a] > rank[b], a, b)] = False
    rows, basic = rows[chosen], pivots[chosen]
    free = np.setdiff1d(np.arange(G.shape[1]), basic, assume_unique=True)
    return _Stage(_solved_for(G, rows, basic, free), rows, G[:, basic])


def _solved_for(G: Matrix, rows: Array, basic: Array, free: Array) -> Substitution:
    T = sp.diags_array(-1 / G[rows, basic]) @ G[rows][:, free]
    return Substitution(basic, free, sp.csr_array(T), G.shape[1])


def _long_rows(G: Matrix, rows: Array, units: Array, sizes: Array) -> _Stage:
    scaled = to_dense(G[rows]) * units / sizes[:, None]
    R, order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)
    rank = max(int((abs(R.diagonal()) > _DEPENDENT * np.sqrt(rows.size)).sum()), 1)
    independent = order[:rank]
    R, order = scipy.linalg.qr(scaled[independent], mode="r", pivoting=True)
    rest = rank + np.argsort(order[rank:])
    basic, free = order[:rank], order[rest]
    T = -scipy.linalg.solve_triangular(R[:, :rank], R[:, rest])
    T[abs(T) <= np.finfo(float).eps * 4] = 0.0  # entries are about 1 here, so these are rounding
    substitution = Substitution(basic, free, T * units[basic, None] / units[free], G.shape[1])
    return _Stage(substitution, rows[independent], to_dense(G[:, basic]))
