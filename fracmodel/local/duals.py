"""The multipliers of a graph's rows at a point, if they meet the KKT conditions there."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from fracmodel.linalg.arrays import Array
from fracmodel.local.derivatives import SmoothModel
from fracmodel.model.tolerances import ACTIVE_ROW, STATIONARY

# The least squares problem is dense.
_MOST_ENTRIES = 1e6


def kkt_multipliers(model: SmoothModel, x: Array, sizes: Array) -> Array | None:
    """One for each row of the graph: the rate at which the cost falls as the row is relaxed."""
    graph, columns = model.graph, model.variables
    if graph.integers.size or graph.cones or graph.width * columns.size > 10 * _MOST_ENTRIES:
        return None
    v = graph.evaluate(x)
    units = np.minimum(sizes[columns], np.maximum(abs(v[columns]), 1.0))
    slopes = model.jacobian(v, columns) * units
    G, h, is_equality = graph.matrix
    bounds = np.setdiff1d(np.arange(h.size), model.sources)
    domains = [each.column for each in graph.domains if each.column < graph.size]
    J = np.vstack([slopes[1:], G[bounds][:, columns].toarray() * units])
    J = np.vstack([J, -1.0 * (np.array(domains)[:, None] == columns) * units])
    values = np.concatenate([model.functions(v)[1:], (G @ v + h)[bounds], -v[domains]])
    sources = np.concatenate([model.sources, bounds, np.full(len(domains), -1)]).astype(int)
    equality = np.append(is_equality, False)[sources]
    scales = abs(J).max(axis=1, initial=0.0)
    active = np.flatnonzero((scales > 0) & (equality | (values >= -ACTIVE_ROW * scales)))
    rows = np.append(active, active[equality[active]])
    signs = np.repeat([1.0, -1.0], [active.size, rows.size - active.size]) / scales[rows]
    if rows.size * columns.size > _MOST_ENTRIES:
        return None
    y, residual = np.zeros(0), float(np.linalg.norm(slopes[0]))
    if rows.size:
        try:
            y, residual = nnls((J[rows] * signs[:, None]).T, -slopes[0])
        except RuntimeError:  # its iteration limit
            return None
    size = max(np.linalg.norm(slopes[0]), model.magnitudes(v)[0])
    if not residual <= STATIONARY * max(size, _change_of_slope(model, v, units, slopes[0])):
        return None
    return np.bincount(sources[rows] + 1, y * signs, h.size + 1)[1:]


def _change_of_slope(model: SmoothModel, v: Array, units: Array, slope: Array) -> float:
    """The cost's curvature, which is the scale of its gradient where value and gradient vanish."""
    moved = v.copy()
    moved[model.variables] += ACTIVE_ROW * units
    other = model.jacobian(model.complete(moved), model.variables)[0] * units
    return float(np.linalg.norm(other - slope)) / ACTIVE_ROW * STATIONARY
