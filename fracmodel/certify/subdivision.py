"""A second-order bound on a box of a few variables, by dividing it into thousands at once.

Every column gets a Taylor model on each piece. A piece goes if some column cannot meet its interval
there, and the target's interval ends at the cutoff. The pieces depend on nothing but the graph and
the box, so the proof is the number of rounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import pinv, qr

from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.certify.tree import Deduction
from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import EPS, ROUNDING, Array
from fracmodel.model.graph import Graph
from fracmodel.model.intervals import Box
from fracmodel.model.taylor import Taylor, monomials

# The number of pieces grows as a power of the number of free variables.
MOST_DIMENSIONS = 5
# A round costs about as much for this many entries of its models as for one. Beyond the second
# number they leave the processor's cache.
_LEAST_ENTRIES, _MOST_ENTRIES = 1e5, 4e5
# An equality depends on the others if less than this share of it is outside their span.
_DEPENDENT = 1e-9
# The share of a quadratic's terms that covers the error of its least eigenvalue.
_RIDGE = 1e-12
_ACTIVE_SET_STEPS = 3


@dataclass(frozen=True, eq=False, slots=True)
class Subdivision(Deduction):
    """So many rounds of `Pieces`, on the graph's first rows, which have these multipliers."""

    column: int
    sign: float
    multipliers: Array
    rounds: int

    def apply(self, outer: OuterApproximation, box: Box) -> None:
        graph = with_first_rows(outer, self.multipliers.size)
        if (pieces := Pieces.of(graph, box, self.column, self.sign, self.multipliers)) is not None:
            for _ in range(self.rounds):
                pieces.refine()
            pieces.shrink(box)


def with_first_rows(outer: OuterApproximation, count: int) -> Graph:
    """The graph without its cones and later rows, and so without the nodes that only they need."""
    graph = outer.graph
    return outer.cached(
        (Subdivision, count),
        lambda: replace(graph, rows=graph.rows[:count], cones=(), domains=(), divisors=()),
    )


class Pieces:
    """Boxes of the `free` variables that cover the feasible points of a box, a column for each.

    The linear equalities give the other variables as `frame @ (x[free], 1)`, to within `slack`.
    """

    def __init__(
        self, graph: Graph, box: Box, column: int, sign: float, multipliers: Array
    ) -> None:
        self._graph, self._box, self._column, self._sign = graph, box.copy(), column, sign
        self._variables = np.flatnonzero(graph.needed[: graph.size])
        self.free, self._frame, self._slack = _parametrised(graph, box, self._variables)
        self.lower, self.upper = (end[:, None] for end in box[self.free])
        self.bounds, self.best = np.full(1, -math.inf), np.zeros(graph.size)
        self._lengths = box.widths[self.free, None]
        self._scores = np.ones(self.lower.shape)
        self.entries = graph.needed.sum() * math.comb(self.free.size + 2, 2)
        G, h, equality = graph.matrix
        # Bounds are in the box. Only those of a variable that is not free need their multipliers.
        is_bound = np.isin(G.indices, self.free) & np.repeat(
            np.diff(G.indptr) == 1, np.diff(G.indptr)
        )
        y = np.where(equality, multipliers, np.maximum(multipliers, 0.0))
        y[np.repeat(np.arange(h.size), np.diff(G.indptr))[is_bound]] = 0.0
        rows = np.flatnonzero((np.diff(G.indptr) > 1) | (y != 0))
        target = sp.csr_array(([sign], [column], [0, 1]), (1, graph.width))
        self._rows = sp.vstack([target, G[rows]], format="csr"), np.append(0.0, h[rows])
        self._equality, self._weights = equality[rows], sp.csr_array(np.append(1.0, y[rows])[None])
        self._most = sign * float((box.upper if sign > 0 else box.lower)[column])

    @classmethod
    def of(
        cls, graph: Graph, box: Box, column: int, sign: float, multipliers: Array
    ) -> Pieces | None:
        """None unless the box is finite and of few dimensions, and the graph has its models."""
        widths = box.widths[: graph.size][graph.needed[: graph.size]]
        if not (np.isfinite(widths).all() and abs(sign) == 1 and graph.needed[column]):
            return None
        if not (has_models(graph) and np.isfinite(multipliers).all()):
            return None
        pieces = cls(graph, box, column, sign, multipliers)
        return pieces if 0 < pieces.free.size <= MOST_DIMENSIONS else None

    @property
    def count(self) -> int:
        """The number of pieces that are left."""
        return self.bounds.size

    def refine(self) -> int:
        """Halve every piece, and bound the halves. Returns how many there were."""
        if not self.count:
            return 0
        self._halve()
        while 2 * self.count * self.entries <= _LEAST_ENTRIES:
            self._halve()
        count, size = self.count, max(int(_MOST_ENTRIES / self.entries), 8)
        parts = [self._bounded(slice(start, start + size)) for start in range(0, count, size)]
        self.lower, self.upper, self._scores, self.bounds, values = map(
            np.hstack, zip(*parts, strict=True)
        )
        if self.count:
            x = (self.lower + self.upper)[:, values.argmin()] / 2
            self.best[self._variables] = self._frame @ np.append(x, 1.0)
        return count

    def shrink(self, box: Box) -> None:
        """Replace the box by the least that holds the pieces."""
        if not self.count:
            return box.clear()
        box.intersect(self.free, self.lower.min(axis=1), self.upper.max(axis=1))
        box.raise_to(self._column, self._sign, float(self.bounds.min()))

    def _halve(self) -> None:
        place = self._scores.argmax(axis=0), np.arange(self.count)
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[place] = upper[place] = (self.lower[place] + self.upper[place]) / 2
        self._scores[place] /= 2
        self.lower, self.upper = np.hstack([self.lower, lower]), np.hstack([upper, self.upper])
        self._scores, self.bounds = np.tile(self._scores, 2), np.tile(self.bounds, 2)

    def _bounded(self, chosen: slice) -> tuple[Array, Array, Array, Array, Array]:
        """Of the pieces that stay: their ends, scores for halving, bounds and central values."""
        lower, upper, n = self.lower[:, chosen], self.upper[:, chosen], self.free.size
        centre = (lower + upper) / 2
        radius = np.maximum(upper - centre, centre - lower) * (1 + 2 * EPS)
        models = self._models(centre, radius)
        rows = models.mapped(*self._rows).within(np.array(-np.inf), np.array(np.inf))
        is_lost = (models.lower > models.upper).any(axis=0) | (rows.lower[1:] > 0).any(axis=0)
        kept = np.flatnonzero(~(is_lost | (rows.upper[1:][self._equality] < 0).any(axis=0)))
        if not kept.size:
            return lower[:, kept], upper[:, kept], lower[:, kept], lower[0, kept], lower[0, kept]
        rows = Taylor(*(part[..., kept] for part in rows))
        lower, upper, centre, radius = (part[:, kept] for part in (lower, upper, centre, radius))
        # At a feasible point the target is at least the Lagrangian.
        lagrangian = rows.mapped(self._weights)
        bounds = np.fmax(self.bounds[chosen][kept], rows.lower[0])
        for model in (rows, lagrangian) if self._weights.nnz > 1 else (rows,):
            least, slopes = _minorant(model.terms[0], model.error[0], n)
            bounds = np.fmax(bounds, least)
            # From the corner where the minorant is least, each s[i] can move only so far.
            reach = (self._most - least) / abs(slopes) * (1 + ROUNDING) + ROUNDING
            margin = radius * (reach - 1) + ROUNDING * (abs(centre) + radius)
            upper = np.where(slopes > 0, np.fmin(upper, centre + margin), upper)
            lower = np.where(slopes < 0, np.fmax(lower, centre - margin), lower)
        shares = radius / self._lengths
        scores = _influences(lagrangian, shares)[0]
        if len(rows.error) > 1:
            is_open = (rows.upper[1:] > 0) & (rows.error[1:] > ROUNDING**0.5 * rows.upper[1:])
            own = _influences(rows, shares)[1:] * is_open[:, None]
            scores += own.sum(axis=0) / np.maximum(is_open.sum(axis=0), 1)
        scores = np.nan_to_num(scores * (upper - lower) / radius)
        values = rows.terms[:, 0] + rows.error
        is_feasible = (values[1:][~self._equality] <= 0).all(axis=0)
        values = np.where(is_feasible & ~np.isnan(values[0]), values[0], np.inf)
        kept = np.flatnonzero(~((bounds > self._most) | (lower > upper).any(axis=0)))
        return lower[:, kept], upper[:, kept], scores[:, kept], bounds[kept], values[kept]

    def _models(self, centre: Array, radius: Array) -> Taylor:
        """Of every column, at those points of each piece that lie in the box."""
        (n, count), graph, frame = centre.shape, self._graph, self._frame
        shape, variables = (graph.width, count), self._variables
        terms = np.zeros((graph.width, math.comb(n + 2, 2), count))
        models = Taylor(terms, *np.zeros((3, *shape)))
        terms[variables, 0] = frame[:, :-1] @ centre + frame[:, -1:]
        terms[variables, 1 : 1 + n] = frame[:, :-1, None] * radius
        sizes = abs(frame[:, :-1]) @ (abs(centre) + radius) + abs(frame[:, -1:])
        error, unknown = self._slack[:, None] + ROUNDING * sizes, np.full(sizes.shape, np.nan)

        def store(columns: Array, found: Taylor) -> None:
            found = found.within(self._box.lower[columns, None], self._box.upper[columns, None])
            for whole, part in zip(models, found, strict=True):
                whole[columns] = part

        store(variables, Taylor(terms[variables], error, unknown, unknown))
        for block in graph.schedule:
            store(block.output, block.taylor(models))
        return models


def has_models(graph: Graph) -> bool:
    """Whether every node has a Taylor model."""
    return all(block.has_taylor for block in graph.blocks)


def _parametrised(graph: Graph, box: Box, variables: Array) -> tuple[Array, Array, Array]:
    """The free variables, and the map from them and a one to all the variables, with its error.

    For the equalities E x + h = 0 and any R, x[d] = x[d] - R (E x + h). With R nearly the inverse
    of the columns d, little of x[d] is left on the right.
    """
    (G, h, equality), (lower, upper) = graph.matrix, box[variables]
    is_linear = equality & (abs(G[:, graph.size :]).sum(axis=1) == 0)
    E = np.column_stack([G[is_linear][:, variables].toarray(), h[is_linear]])
    frame, sizes = np.eye(variables.size, variables.size + 1), np.maximum(abs(lower), abs(upper))
    is_free, slack = lower < upper, np.zeros(variables.size)
    if (scaled := E[:, :-1] * (upper - lower)).any():
        norms = abs(scaled).max(axis=1, keepdims=True) + np.finfo(float).tiny
        T, order = qr(scaled / norms, mode="r", pivoting=True)
        d = order[: np.count_nonzero(abs(T.diagonal()) > _DEPENDENT)]
        R = (upper - lower)[d, None] * pinv(scaled[:, d] / norms) / norms.T * scaled.any(axis=1)
        frame[d] -= R @ E
        slack[d] = EPS * (len(E) + 2) * (abs(R) @ abs(E) @ np.append(sizes, 1.0))
        is_free[d] = False
    rest = frame[:, :-1][:, ~is_free]
    constants = frame[:, -1] + rest @ lower[~is_free]
    slack += abs(rest) @ (upper - lower + variables.size * EPS * sizes)[~is_free]
    return variables[is_free], np.column_stack([frame[:, :-1][:, is_free], constants]), slack


def _influences(models: Taylor, shares: Array) -> Array:
    """Each variable's share of each model's variation. The error goes by the intervals' lengths."""
    (i, j), n, terms = monomials(len(shares)), len(shares), abs(models.terms)
    incidence = (np.eye(n)[i] + np.eye(n)[j]).T / 2
    own = terms[:, 1 : 1 + n] + incidence @ terms[:, 1 + n :]
    own += models.error[:, None] * shares / shares.sum(axis=0)
    own /= own.sum(axis=1, keepdims=True)
    return np.asarray(np.where(np.isfinite(own), own, shares / shares.sum(axis=0)))


def _minorant(terms: Array, error: Array, n: int) -> tuple[Array, Array]:
    """A least value and slopes r, such that a model is at least that value + sum(|r| + r s).

    Adding a (|s|**2 - n) <= 0 makes the quadratic convex (Maranas and Floudas, 1994). It then lies
    above its tangent at any point, and a few steps of an active-set method find a good one.
    """
    sizes, (i, j), identity = abs(terms[1:]).sum(axis=0), monomials(n), np.eye(n)
    scales = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    scaled = np.where(np.isfinite(sizes), terms[1:] / scales, 0.0).T
    g, H = scaled[:, :n], np.zeros((sizes.size, n, n))
    H[:, i, j] = scaled[:, n:]
    H += H.mT
    shift = np.maximum(-np.linalg.eigvalsh(H)[:, 0], 0.0) + _RIDGE
    H += shift[:, None, None] * identity
    s, is_free = np.zeros(g.shape), np.ones(g.shape, bool)
    for _ in range(_ACTIVE_SET_STEPS):
        system = np.where(is_free[:, :, None], H, identity)
        s = np.clip(stacks.solve(system, np.where(is_free, -g, s)[..., None])[..., 0], -1, 1)
        for k in range(n):
            s[:, k] = np.clip(s[:, k] - (g[:, k] + (H[:, k] * s).sum(axis=1)) / H[:, k, k], -1, 1)
        slopes = g + stacks.times(H, s)
        is_free = (abs(s) < 1) | (slopes * s > 0)
    least = -((slopes - g) * s / 2 + abs(slopes)).sum(axis=1) - n * shift / 2
    least = terms[0] + scales * least - error - n * ROUNDING * (sizes + error + abs(terms[0]))
    return least, slopes.T * scales
