"""Compare compiled cones with the expressions that they stand for.

Each constraint e(x) <= 0 is compiled as e(x) <= s. If the cones are right, then at any x the least
s that they allow is e(x). A small cone program finds that s, and CVXPY's atoms give e(x).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fracmodel.frontends.cvx.evaluation import Evaluator
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.printing import describe
from fracmodel.linalg import cones as kinds
from fracmodel.linalg.arrays import Array, Matrix, power_of_two, scatter
from fracmodel.model.errors import MisreadingError
from fracmodel.model.tolerances import CONIC_TOL, MISREADING, SLACK

# How many probes must agree. Those outside an atom's domain tell nothing, and do not count.
_PROBES = 2
# A probe is given up after this many seconds, or beyond a semidefinite cone of this many entries,
# whose dense Hessian would cost more than the solve that it guards.
_SECONDS, _MOST_ENTRIES = 0.25, 1000


class ResidualColumns(NamedTuple):
    """The `columns` of G whose least values, or greatest if `sign` is -1, are those of `node`."""

    node: Any
    columns: Array
    sign: float = 1.0


def check_cones(
    G: Matrix, cones: list[kinds.Cone], slacks: Sequence[ResidualColumns], layout: Layout
) -> None:
    """Raise `MisreadingError` unless `G @ (x, others, 1)` in `cones` gives each slack its value."""
    if not slacks or any(
        isinstance(cone, kinds.Semidefinite) and cone.size > _MOST_ENTRIES for cone in cones
    ):
        return
    evaluator, fixed = Evaluator([s.node for s in slacks], layout), _AtFixedX(G, cones, layout.size)
    columns = np.concatenate([slack.columns for slack in slacks]) - layout.size
    counts = [slack.columns.size for slack in slacks]
    signs, agreed = np.repeat([slack.sign for slack in slacks], counts), 0

    def listed(parts: Iterator[Any]) -> Array:
        return np.concatenate([np.ravel(part, "F").real for part in parts])

    for x in _probes(G, cones, layout):
        known = evaluator.values(x)
        if not np.isfinite(written := listed(known[id(slack.node)] for slack in slacks)).all():
            continue
        if (found := fixed.least(x, columns, signs, written)) is None:
            continue
        compiled, accuracy = found
        if ((gap := abs(compiled - written)) > accuracy).any():
            estimates = evaluator.estimates(x, MISREADING, abs(x) + abs(x).max())
            allowed = accuracy + listed(estimates[id(slack.node)].error for slack in slacks)
            for k in np.flatnonzero(gap > allowed)[:1]:
                node = slacks[np.repeat(np.arange(len(slacks)), counts)[k]].node
                raise MisreadingError(
                    f"at a trial point, {describe(node)} has the value or residual "
                    f"{written[k]:.6g}, but the cones that CVXPY made of it give {compiled[k]:.6g}"
                )
        if (agreed := agreed + 1) == _PROBES:
            return


def _probes(G: Matrix, cones: list[kinds.Cone], layout: Layout) -> Iterator[Array]:
    """Points of either sign, then small positive ones, and then one inside all the domains."""
    signs = np.zeros(layout.size)
    for variable, columns in layout.stand_ins().items():
        signs[columns] = int(variable.is_nonneg()) - int(variable.is_nonpos())
    x = scatter(layout.size + 1)[1:]
    for probe in (x, -x[::-1], abs(x) / x.size):
        yield np.where(signs, signs * abs(probe), probe)
    found = _solve(G[:, :-1], G[:, [-1]].toarray().ravel(), cones, np.zeros(G.shape[1] - 1))
    if found is not None:
        yield np.array(found.x[: layout.size])


class _AtFixedX:
    """The cones over all columns but x. They fall apart into blocks, each with its own scale."""

    def __init__(self, G: Matrix, cones: list[kinds.Cone], size: int) -> None:
        self._cones, self._G, self._A = cones, G, G[:, size:-1].tocoo()
        sizes = np.concatenate([np.full(cone.count, cone.size) for cone in cones])
        owners, width = np.repeat(np.arange(sizes.size), sizes), self._A.shape[1]
        edges = np.ones(self._A.nnz), (self._A.col, width + owners[self._A.row])
        graph = sp.csr_array(edges, shape=(width + sizes.size,) * 2)
        self._count, labels = connected_components(graph, directed=False)
        self._of_columns, self._of_rows = labels[:width], labels[width + owners]

    def least(
        self, x: Array, columns: Array, signs: Array, guess: Array
    ) -> tuple[Array, Array] | None:
        """The extreme values of these columns, and their accuracy; None if the solver fails.

        None may pass its `guess` by more than its own size, which keeps the program bounded.
        """
        A, count = self._A, columns.size
        point = np.concatenate([x, np.zeros(A.shape[1]), [1.0]])
        scales = np.zeros(self._count)
        np.maximum.at(scales, self._of_rows, abs(self._G) @ abs(point))
        scales = power_of_two(scales)
        blocks = self._of_columns[columns]
        guess = signs * guess / scales[blocks]
        h = np.append(self._G @ point / scales[self._of_rows], 1 + abs(guess) - guess)
        places = np.append(A.row, A.shape[0] + np.arange(count)), np.append(A.col, columns)
        M = sp.csr_array((np.append(A.data, signs), places), shape=(h.size, A.shape[1]))
        cost = np.bincount(columns, signs, A.shape[1])
        if (found := _solve(M, h, [*self._cones, kinds.Nonnegative(count)], cost)) is None:
            return None
        # An error e in the rows moves a block's optimum by at most |y|'e, for its multipliers y.
        w, y = np.array(found.x), abs(np.array(found.z)[:-count])
        weights = 1 + np.bincount(self._of_rows, y, self._count)[blocks]
        size = max(1.0, abs(w).max(), abs(np.array(found.s)).max())
        error = CONIC_TOL * size * weights + SLACK * abs(found.obj_val - found.obj_val_dual)
        return w[columns] * scales[blocks], error * scales[blocks]


def _solve(A: Matrix, h: Array, cones: list[kinds.Cone], cost: Array) -> Any:
    """Clarabel's solution of min cost'w where A w + h lies in the cones, or None."""
    listed, order = [], np.arange(h.size)
    for cone, rows in kinds.cone_blocks(cones):
        if isinstance(cone, kinds.Semidefinite):  # Clarabel lists the upper triangle by columns
            i, j = np.triu_indices(side := int(np.sqrt(2 * cone.size)))
            order[rows] = rows.start + np.lexsort((i, j))
            listed.append(clarabel.PSDTriangleConeT(side))
        elif isinstance(cone, kinds.PowerCone):
            listed += map(clarabel.PowerConeT, cone.exponents)
        elif isinstance(cone, kinds.Exponential):
            listed += [clarabel.ExponentialConeT()] * cone.count
        elif isinstance(cone, kinds.Lorentz):
            listed += [clarabel.SecondOrderConeT(cone.size)] * cone.count
        else:
            is_zero = type(cone) is kinds.Zero
            listed.append(
                (clarabel.ZeroConeT if is_zero else clarabel.NonnegativeConeT)(cone.count)
            )
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, _SECONDS
    data = sp.csc_array((cost.size,) * 2), cost, sp.csc_array(-A[order]), h[order]
    try:
        found = clarabel.DefaultSolver(*data, listed, settings).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which has no name to import
            raise
        return None
    return found if found.status == clarabel.SolverStatus.Solved else None
