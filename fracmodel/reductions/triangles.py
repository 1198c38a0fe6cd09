"""Triangle inequalities (Padberg, 1989), which hold on any box (Burer and Letchford, 2009).

Let a, b, c be the distances of three variables from one end each of their sides, and a', b', c'
from the other. Then abc + a'b'c' is not negative, and its cubic terms cancel.
A triangle is three ends: 2 i for the lower end of column i, and 2 i + 1 for the upper.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.propagation import Box

NO_TRIANGLES = np.zeros((0, 3), int)
# The four ways to choose ends, as the other four give the same inequalities.
_ENDS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
# An inequality is violated below minus this, where it ranges from 0 to 4.
_VIOLATED = 1e-2


def triangle_entries(
    triangles: Array, box: Box, product: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """The columns and coefficients of each inequality, a row each. The last column is that of 1."""
    columns, is_upper = np.divmod(triangles, 2)
    slopes, lower, upper = 1.0 - 2 * is_upper, box.lower[columns], box.upper[columns]
    near, far = np.where(is_upper, upper, -lower), np.where(is_upper, -lower, upper)
    after, last = [1, 2, 0], [2, 0, 1]
    places, data = [], []
    for sign, ends in ((1.0, near), (-1.0, far)):
        places += [product(columns[:, after], columns[:, last]), columns]
        places.append(np.full((len(columns), 1), box.lower.size))
        data.append(slopes[:, after] * slopes[:, last] * ends)
        data.append(sign * slopes * ends[:, after] * ends[:, last])
        data.append(ends.prod(axis=1, keepdims=True))
    return np.hstack(places), np.hstack(data)


def violated_triangles(columns: Array, x: Array, X: Array, box: Box, most: int) -> Array:
    """The triangles on these columns that values x and their products X violate most."""
    centre, radius = (box.upper[columns] + box.lower[columns]) / 2, box.widths[columns] / 2
    moments = X - np.outer(x, centre) - np.outer(centre, x - centre)
    moments /= np.outer(radius, radius)
    order = np.arange(columns.size)
    i, j, k = np.nonzero((order[:, None, None] < order[:, None]) & (order[:, None] < order))
    opposite = np.array([moments[j, k], moments[i, k], moments[i, j]])
    signs = 1 - 2 * _ENDS
    spare = 1 + (signs * signs.prod(axis=1, keepdims=True)) @ opposite
    kind, place = np.nonzero(spare < -_VIOLATED)
    worst = np.argsort(spare[kind, place], kind="stable")[:most]
    return np.asarray(2 * columns[np.column_stack([i, j, k])[place[worst]]] + _ENDS[kind[worst]])
