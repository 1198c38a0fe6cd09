"""Remove linear equalities by solving them for some of the variables.

Unlike an orthogonal basis, this leaves the other variables, and so a matrix's sparsity, alone.
Short sparse rows are substituted away in rounds. The rest go to one pivoted QR factorisation,
and add a low-rank term to a sparse matrix.

A small residual does not make a point near the solutions: third differences of 20,000 variables
amplify rounding 1e11 times. So ill-conditioned rows are eliminated in twice the precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracmodel.linalg.arrays import EPS, ROUNDING, Array, Matrix, dot, power_of_two, times, to_dense
from fracmodel.linalg.clock import checkpoint, uninterruptible
from fracmodel.linalg.compensated import compensated_product, few_digits, two_sum
from fracmodel.linalg.substitution import Substitution
from fracmodel.model.context import Cache
from fracmodel.model.errors import SolverError
from fracmodel.model.program import LinearRows
from fracmodel.model.quadratic import Quadratic, form

# A row that shrinks by this factor when the others are removed was a combination of them.
_DEPENDENT = 1e-13
# So was one that is within this many times its measured rounding error of zero.
_TWIN_MARGIN = 10
# Its constant must then vanish too. Users compute it as G @ x, so allow for more rounding.
_CONSISTENT = 1e-11
# Rows that keep this share of their size when the others are removed are well conditioned.
_WELL_CONDITIONED = 1e-4
# The solutions may be uncertain by this share, which moves the optimum by about the default `tol`.
_UNCERTAIN = 1e-8
# Exact entries are doubted by this share of a rounding. Twice the precision errs 1e-9 of that.
_EXACT = 1e-6
# Each step of refinement gains three digits or more, as no row is nearer than `_DEPENDENT`.
_REFINEMENTS = 4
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
    """The solutions of some equalities, as x = `lift`(y) for any y.

    `shrinkage` is the least share of its size that a row kept when the others were removed.
    """

    stages: tuple[_Stage, ...] = ()
    origins: tuple[Array, ...] = ()
    shrinkage: float = 1.0

    def then(self, inner: AffineSubspace) -> AffineSubspace:
        """The part of this subspace where y lies in `inner`."""
        return AffineSubspace(self.stages + inner.stages, self.origins + inner.origins)

    def through(self, point: Array) -> AffineSubspace:
        """This subspace, moved so that y = 0 stands for `point`. It must hold the origin."""
        return AffineSubspace(self.stages, (point, *self.origins[1:]))

    def lift(self, y: Array) -> Array:
        """The point that y stands for."""
        for stage, origin in zip(self.stages[::-1], self.origins[::-1], strict=True):
            y = origin + stage.substitution.expand(y)
        return y

    def matrix(self, size: int) -> Matrix:
        """The sparse linear part of `lift`, for `size` variables in all."""
        N = sp.eye_array(size, format="csr")
        for stage in self.stages:
            N = N @ stage.substitution.matrix()
        return N

    def restrict(self, q: Quadratic, cache: Cache) -> Quadratic:
        """q as a function of y."""
        for stage, origin in zip(self.stages, self.origins, strict=True):
            checkpoint()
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
    """The subspace on which every row is zero, or None if the rows are inconsistent."""
    if not blocks:
        return AffineSubspace()
    key = ("equalities", *(block.G for block in blocks))
    G, stages, shrinkage = cache.cached(key, lambda: _eliminate([b.G for b in blocks], metric))
    given = np.concatenate([block.h for block in blocks])
    origins = _origins(stages, given)
    for _ in range(_REFINEMENTS if shrinkage < _WELL_CONDITIONED and given.any() else 0):
        x = AffineSubspace(stages, tuple(origins)).lift(np.zeros(stages[-1].substitution.free.size))
        high, low = _accurate_product(G, x[:, None], 1 / np.sqrt(metric))
        steps = _origins(stages, (high[:, 0] + given) + low[:, 0])
        origins = [origin + step for origin, step in zip(origins, steps, strict=True)]
    if stages:  # a point near zero loses less to cancellation than one with many zeros
        weights = metric[AffineSubspace(stages[:-1], ()).free(metric.size)]
        origins[-1] = stages[-1].substitution.shortest(origins[-1], weights)
    subspace = AffineSubspace(stages, tuple(origins), shrinkage)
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


def _origins(stages: Sequence[_Stage], h: Array) -> list[Array]:
    """Each stage's part of the solution of Gx + h = 0 whose free variables are zero."""
    origins = []
    for stage in stages:
        origin = np.zeros(stage.substitution.size)
        origin[stage.substitution.basic] = basic = -_solve(stage.columns[stage.rows], h[stage.rows])
        h = h + times(stage.columns, basic)
        origins.append(origin)
    return origins


def _restricted(q: Quadratic, N: Substitution, origin: Array, cache: Cache) -> Quadratic:
    """The quadratic y -> q(origin + Ny), with the terms that cancel made exactly zero."""
    A = cache.cached(("restricted", N, q.matrix), lambda: q.matrix.congruence(N))
    Ax, sizes = q.matrix.dot(origin), q.matrix.diagonal_sizes
    f, c = N.contract(q.f + 2 * Ax), dot(origin, Ax + q.f) + q.c
    slope = abs(q.f) + 2 * abs(Ax) + 2 * np.sqrt(sizes * dot(origin, sizes * origin))
    f[abs(f) <= ROUNDING * (slope[N.free] + times(abs(N.T).T, slope[N.basic]))] = 0.0
    return form(A, f, c if abs(c) > ROUNDING * q.magnitude(origin) else 0.0)


def _solve(pivots: Matrix, b: Matrix) -> Matrix:
    if sp.issparse(pivots):
        return b / pivots.diagonal() if b.ndim == 1 else sp.diags_array(1 / pivots.diagonal()) @ b
    return np.asarray(scipy.linalg.lu_solve(scipy.linalg.lu_factor(pivots), b))


def _eliminate(blocks: list[Matrix], metric: Array) -> tuple[Matrix, tuple[_Stage, ...], float]:
    """All rows, their stages, and the least share of its size that an independent row kept."""
    entries = sum(G.shape[0] * G.shape[1] for G in blocks)
    if entries <= _SMALL or not any(map(sp.issparse, blocks)):
        whole: Matrix = np.vstack([to_dense(G) for G in blocks])
    else:
        whole = sp.vstack([sp.csr_array(G) for G in blocks], format="csr")
        whole.eliminate_zeros()
    found = _Elimination(whole, metric, accurate=False)
    if found.shrinkage < _WELL_CONDITIONED:
        found = _Elimination(whole, metric, accurate=True)
    if found.neglected > _UNCERTAIN * found.shrinkage or not _all_hold(whole, found.stages, metric):
        raise SolverError(
            "rounding hides which of the linear equalities are independent. Remove the redundant "
            "ones, or write the solutions as a basis times new variables."
        )
    return whole, tuple(found.stages), found.shrinkage


class _SplitRows(NamedTuple):
    """Rows as `high + low` in twice the precision, or as `high` alone."""

    high: Matrix
    low: Matrix | None

    def substituted(self, N: Matrix, stage: _Stage, units: Array) -> tuple[_SplitRows, Matrix]:
        """The rows once the stage's are solved exactly, and what the T in N lacks for that."""
        if self.low is None:
            return _SplitRows(self.high @ N, None), None
        high, low = _accurate_product(self.high, N, units)
        low, columns = low + self.low @ N, self.high[:, stage.substitution.basic]
        columns = columns if sp.issparse(stage.columns) else to_dense(columns)
        correction = -_solve(columns[stage.rows], high[stage.rows] + low[stage.rows])
        return _SplitRows(*two_sum(high, low + columns @ correction)), correction

    def masked(self, live: Array) -> _SplitRows:
        """Zeros in place of the rows that are not `live`."""
        mask = sp.diags_array(live.astype(float), format="csr")
        return _SplitRows(mask @ self.high, None if self.low is None else mask @ self.low)


class _Elimination:
    """The stages that solve G's rows, in twice the precision if `accurate`.

    As shares of the rows' sizes, `shrinkage` is the least that was left of an independent row, and
    `neglected` the most that was left of a dependent one. By Wedin's theorem the solutions are
    uncertain by about their ratio.
    """

    def __init__(self, G: Matrix, metric: Array, accurate: bool) -> None:
        self.rows, self.units = _SplitRows(G, G * 0.0 if accurate else None), 1 / np.sqrt(metric)
        self.sizes = _row_sizes(G, self.units)
        self.stages: list[_Stage] = []
        self.shrinkage, self.neglected = 1.0, 0.0
        noise = self._short_rounds() if sp.issparse(G) else self.sizes
        if (rows := np.flatnonzero(left := _row_sizes(self.rows.high, self.units))).size:
            self._long_round(rows, np.maximum(noise, left)[rows])

    def _short_rounds(self) -> Array:
        """Returns the sizes that the rows' rounding errors stand for."""
        G, low = self.rows
        error, doubt = G.copy(), np.ones(G.shape[0])
        if low is not None:  # entries of few digits, such as whole numbers, were never rounded
            error.data = abs(G.data - few_digits(G.data))
            doubt[error.sum(axis=1) == 0] = _EXACT
        # Rounding grows from round to round. A twin, rounded differently, shows by how much.
        shares = np.random.default_rng(0).uniform(-ROUNDING, ROUNDING, G.nnz)
        error.data = G.data * shares * np.repeat(doubt, np.diff(G.indptr))
        twin = _SplitRows(G + error, None) if low is None else _SplitRows(G, error)
        noise = doubt * self.sizes
        while (stage := _short_rows(self.rows.high, self.units)) is not None:
            checkpoint()
            self.stages.append(stage)
            basic, free = stage.substitution.basic, stage.substitution.free
            self._keep(_row_sizes(self.rows.high, self.units)[stage.rows] / self.sizes[stage.rows])
            N, units = stage.substitution.matrix(), self.units[free]
            terms = _row_sizes(abs(self.rows.high) @ abs(N), units)
            rows = self.rows.substituted(N, stage, self.units)[0]
            N = _solved_for(twin.high, stage.rows, basic, free).matrix()
            twin = twin.substituted(N, stage, self.units)[0]
            gaps = (a - b for a, b in zip(rows, twin, strict=True) if a is not None)
            apart = _row_sizes(sum(gaps), units)
            noise = np.maximum.reduce([noise, doubt * terms, apart * (_TWIN_MARGIN / _DEPENDENT)])
            left = _row_sizes(rows.high, units)
            left[stage.rows] = 0.0
            live = left > _DEPENDENT * noise
            self._neglect(left * ~live)
            self.rows, twin, self.units = rows.masked(live), twin.masked(live), units
        return noise

    def _long_round(self, rows: Array, noise: Array) -> None:
        stage, left = _long_rows(self.rows.high, rows, self.units, noise)
        self.stages.append(stage)
        self._keep(left / self.sizes[stage.rows])
        N = stage.substitution
        if self.rows.low is None or not N.free.size:
            return
        for _ in range(_REFINEMENTS):
            checkpoint()
            rest, correction = self.rows.substituted(N.matrix().toarray(), stage, self.units)
            N.T[:] += correction
        left = _row_sizes(rest.high, self.units[N.free])
        left[stage.rows] = 0.0
        self._neglect(left)

    def _keep(self, shares: Array) -> None:
        self.shrinkage = min(self.shrinkage, float(shares.min()))

    def _neglect(self, left: Array) -> None:
        if self.rows.low is not None and (rows := np.flatnonzero(left)).size:
            self.neglected = max(self.neglected, float((left[rows] / self.sizes[rows]).max()))


def _accurate_product(G: Matrix, N: Matrix, units: Array) -> tuple[Matrix, Matrix]:
    """G @ N in two parts, whose error does not depend on the variables' units."""
    units = power_of_two(units)
    return compensated_product(G @ sp.diags_array(units), sp.diags_array(1 / units) @ N)


def _all_hold(G: Matrix, stages: list[_Stage], metric: Array) -> bool:
    """A row that was dropped as dependent must be zero along a random direction of the subspace."""
    subspace = AffineSubspace(
        tuple(stages), tuple(np.zeros(stage.substitution.size) for stage in stages)
    )
    root = np.sqrt(metric)
    free = root[subspace.free(root.size)]
    x = subspace.lift(np.random.default_rng(0).standard_normal(free.size) / free)
    return bool((abs(times(G, x)) <= _CONSISTENT * times(abs(G), abs(x * root).max() / root)).all())


def _row_sizes(G: Matrix, units: Array) -> Array:
    return np.sqrt(times(G * G, units * units))


def _short_rows(G: Matrix, units: Array) -> _Stage | None:
    """Solve short rows, none of which holds another's pivot, so that their block is diagonal."""
    lengths = np.diff(G.indptr)
    rows = np.flatnonzero((lengths > 0) & (lengths <= _SHORT_ROW))
    if not rows.size:
        return None
    short = G[rows].sorted_indices()  # ties follow the order of storage, and a replay must agree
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


def _pivoted_triangle(A: Array) -> tuple[Array, Array]:
    """The R and the order of the columns in a pivoted QR factorisation."""
    R, order = uninterruptible(("QR", A.size), lambda: scipy.linalg.qr(A, mode="r", pivoting=True))
    return R, order


def _long_rows(G: Matrix, rows: Array, units: Array, sizes: Array) -> tuple[_Stage, Array]:
    """The stage, and what is left of each row that it solves once the earlier ones are removed."""
    scaled = to_dense(G[rows]) * units / sizes[:, None]
    R, order = _pivoted_triangle(scaled.T)
    rank = max(int((abs(R.diagonal()) > _DEPENDENT * np.sqrt(rows.size)).sum()), 1)
    independent = order[:rank]
    left = abs(R.diagonal()[:rank]) * sizes[independent]
    R, order = _pivoted_triangle(scaled[independent])
    rest = rank + np.argsort(order[rank:])
    basic, free = order[:rank], order[rest]
    T = -scipy.linalg.solve_triangular(R[:, :rank], R[:, rest])
    T[abs(T) <= 4 * EPS] = 0.0  # entries are about 1 here, so these are rounding
    substitution = Substitution(basic, free, T * units[basic, None] / units[free], G.shape[1])
    return _Stage(substitution, rows[independent], to_dense(G[:, basic])), left
