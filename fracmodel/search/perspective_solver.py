"""The perspective relaxation of a `SwitchedProgram` on a few of its booleans, as a cone program."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.perspective_bound import ranges_while_on
from fracmodel.conic.native import ConicProblem, StoppingRule, solve_clarabel
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import Cone, Lorentz, Nonnegative, Zero
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box
from fracmodel.presolve.graph.switched_program import SwitchedProgram

_ACCURACY = 1e-10
# The solver gets this much off the cost of t, so that its coefficient in the bound is positive.
_REBATE = 3e-8
# A solution this many times larger or smaller than its units is found again, in its own.
_BADLY_SCALED = 30.0
# Below this in its units, a solution is zero.
_ZERO = 1e-4


class RelaxedPoint(NamedTuple):
    """A solution u = (t x, t) and z, with multipliers. `weights` are the sizes of x in the form."""

    u: Array
    x: Array
    z: Array
    weights: Array
    multipliers: Array
    bound_multipliers: Array


class PerspectiveSolver:
    """Solves in units that give the form and t a size of one. The first solution sets them."""

    def __init__(self, program: SwitchedProgram, box: Box) -> None:
        self._program, self.work, self._is_scaled = program, 0.0, False
        roots = np.sqrt(program.Q.diagonal()[:-1] + program.d)
        self._roots = np.where(roots > 0, roots, np.median(roots[roots > 0]))
        sizes = self._roots * abs(np.array(ranges_while_on(program, box))).max(axis=0)
        size = float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else 0.0
        self._length = size = size / 3 or 1.0
        if program.is_ratio:
            self._length = float(abs(program.c[:-1] / self._roots).max()) / 2 or 1.0
        self._t = self._length / size

    @property
    def scale(self) -> float:
        """The size of the objective."""
        return self._length**2

    def merits(self) -> Array:
        """What each entry of y could gain alone, with ties broken for the least variance."""
        program, slopes = self._program, self._program.c[:-1] / self._roots
        gains = np.maximum(-slopes * (program.upper > 0), slopes * (program.lower < 0))
        return np.asarray(gains if gains.any() else 1 / self._roots)

    def solve(self, box: Box, lower: Array, upper: Array, context: Context) -> RelaxedPoint | None:
        """The solution with the booleans between these ends, or None if none is found."""
        point = self._solve(box, lower, upper, context)
        if point is None or self._is_scaled:
            return point
        length, t = float(np.linalg.norm(point.weights)), float(point.u[-1])
        if length > (_ZERO if self._program.is_ratio else _ZERO**2):
            change = max(length, 1 / length, t / self._t, self._t / t if t > 0 else 0.0)
            self._length, self._t = self._length * length, t if t > 0 else self._t
            self._is_scaled = change < _BADLY_SCALED
            if not self._is_scaled:
                return self._solve(box, lower, upper, context)
        return point

    def _solve(self, box: Box, lower: Array, upper: Array, context: Context) -> RelaxedPoint | None:
        """The columns are y, t, the open z, each cone's bound on y**2 / z, and the constant."""
        program, scale = self._program, self.scale
        kept = np.flatnonzero(np.append(upper > 0, True)[program.owners])
        opened, n = np.flatnonzero(lower < upper), kept.size
        places = np.full(lower.size + 1, -1)
        places[opened] = n + 1 + np.arange(opened.size)
        switch, d = places[program.owners[kept]], program.d[kept]
        coned = np.flatnonzero((switch >= 0) & (d > 0))
        first, u = n + 1 + opened.size, np.append(kept, program.d.size)
        one = first + coned.size
        units = np.append(self._length / self._roots[kept], self._t)
        ends = np.array(ranges_while_on(program, box))[:, kept]
        if program.is_ratio:
            ends = np.where(switch >= 0, [np.minimum(ends[0], 0), np.maximum(ends[1], 0)], ends)
        is_free = program.is_ratio and self._has_free_scale(ends)

        G = np.zeros((program.h.size, one + 1))
        G[:, : n + 1], G[:, n + 1 : first] = program.G[:, u] * units, program.H[:, opened]
        G[:, one] = program.h + program.H @ lower
        sizes = abs(G[:, :one]).max(axis=1, initial=0.0)
        if (np.where(program.equality, abs(G[:, one]), G[:, one]) > _ACCURACY)[sizes == 0].any():
            return None
        rows = np.flatnonzero((sizes > 0) & ~(is_free & (G[:, n] < 0)))
        rows = rows[np.argsort(~program.equality[rows], kind="stable")]
        matrix = _Triplets()
        matrix.add_dense(-G[rows] / sizes[rows, None])
        # Each end bounds y by a multiple of t or, where t is one, of its boolean.
        sides, at = np.nonzero(np.isfinite(ends) & ~(is_free & (ends != 0)))
        signs, limits = 1.0 - 2 * sides, ends[sides, at] / units[at] * self._t
        partners = np.where(switch[at] >= 0, switch[at], n) if not program.is_ratio else 0 * at + n
        signs /= np.maximum(abs(limits), 1.0)
        matrix.add([at, partners], [signs, -signs * limits])
        z, ones = places[opened], np.ones(opened.size)
        matrix.add([np.append(z, n)], [np.append(ones, 1.0)])
        matrix.add([z, 0 * z + one], [-ones, ones])
        equalities = int(program.equality[rows].sum())
        cones: list[Cone] = [Zero(equalities), Nonnegative(matrix.height - equalities)]
        if coned.size:  # w z >= y**2 is |(w - z, 2 y)| <= w + z
            w, z = first + np.arange(coned.size), switch[coned]
            pairs = np.array([[w, w, coned], [z, z, coned]]).mT.reshape(2, -1)
            matrix.add(list(pairs), list(np.tile([[1.0, 1, 1], [1, -1, 1]], coned.size)))
            cones.append(Lorentz(coned.size, 3))
        if is_free or not program.is_ratio:
            matrix.add([np.array([n]), np.array([one])], [np.ones(1), -np.ones(1)])
            cones.append(Zero(1))

        P, c = np.zeros((n + 1, n + 1)), np.zeros(one)
        P[np.arange(n), np.arange(n)] = d * (switch < 0)
        P = 2 / scale * units * (P + program.Q[np.ix_(u, u)]) * units[:, None]
        c[: n + 1], c[n + 1 : first] = program.c[u] * units / scale, program.costs[opened] / scale
        c[first:] = d[coned] * units[coned] ** 2 / scale
        c[n] -= _REBATE * program.is_ratio
        i, j = P.nonzero()
        hessian = sp.csc_array((P[i, j], j, i.searchsorted(np.arange(one + 1))), (one, one))
        problem = ConicProblem(c, *matrix.finish(one), tuple(c for c in cones if c.count), hessian)
        self.work += 1 + matrix.height / 100 + n**3 / 1e5
        found = solve_clarabel(problem, StoppingRule(_ACCURACY, context.seconds_left))
        if isinstance(found, str):
            return None

        (w, y), size = found, program.d.size
        point, weights, z = np.zeros(size + 1), np.zeros(size), lower.copy()
        point[u], weights[kept], z[opened] = w[: n + 1] * units, abs(w[:n]), w[n + 1 : first]
        multipliers = np.zeros(program.h.size)
        multipliers[rows] = y[: rows.size] * scale / sizes[rows]
        pulls = y[rows.size : rows.size + at.size] * signs * (limits != 0) * scale / units[at]
        x = point[:-1] / point[-1]
        if is_free:
            x = self._within_the_rows(x, kept, ends)
        elif program.is_ratio and not w[n] > _ZERO**2:
            x = x * np.nan
        return RelaxedPoint(point, x, z, weights, multipliers, np.bincount(kept[at], pulls, size))

    def _has_free_scale(self, ends: Array) -> bool:
        """Whether any x may shrink at no cost, so that only rows without a constant count."""
        program, constants = self._program, self._program.G[:, -1]
        is_held = (constants > 0).any() or constants[program.equality].any()
        is_held = is_held or (ends[0] > 0).any() or (ends[1] < 0).any()
        return not (is_held or program.c[-1] or program.Q[-1].any())

    def _within_the_rows(self, x: Array, kept: Array, ends: Array) -> Array:
        """The largest multiple of x that the rows with a constant allow."""
        G = self._program.G
        shares = np.append((x[kept] / ends)[ends != 0], (G[:, :-1] @ x / -G[:, -1])[G[:, -1] < 0])
        return np.asarray(x / (shares.max(initial=0.0) or 1.0))


class _Triplets:
    """A sparse matrix, built from the top. Its last column holds the constants."""

    def __init__(self) -> None:
        self.height, self._entries = 0, list[tuple[Array, Array, Array]]()

    def add(self, columns: list[Array], weights: list[Array]) -> None:
        """Rows with one entry from each pair of columns and weights."""
        rows = self.height + np.arange(columns[0].size)
        self._entries += [(rows, *pair) for pair in zip(columns, weights, strict=True)]
        self.height += rows.size

    def add_dense(self, G: Array) -> None:
        i, j = G.nonzero()
        self._entries.append((self.height + i, j, G[i, j]))
        self.height += len(G)

    def finish(self, width: int) -> tuple[sp.csc_array, Array]:
        i, j, weights = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        kept, last = (j < width) & (weights != 0), j == width
        G = sp.csc_array((weights[kept], (i[kept], j[kept])), (self.height, width))
        return G, np.bincount(i[last], weights[last], self.height).astype(float)
