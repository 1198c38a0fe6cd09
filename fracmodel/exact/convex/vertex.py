"""The optimal vertex of a `KinkedQP` without curvature, by HiGHS's simplex method.

HiGHS is given the dual. That has one equation for each entry of z, and a kink is just a bounded
multiplier in it, so a thousand scenarios of twenty assets make a basis of order twenty.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from fracmodel.conic import native
from fracmodel.linalg.kinked_qp import KinkedIterate, KinkedQP
from fracmodel.model.context import Context

# The data are scaled already, and presolve takes longer than the steps that it saves.
_OPTIONS: dict[str, Any] = {"presolve": "off", "simplex_scale_strategy": 0}


def best_vertex(qp: KinkedQP, context: Context) -> KinkedIterate | None:
    """The vertex with its multipliers, to HiGHS's accuracy, or None if it finds none.

    The dual minimises limits'y with L'f + B'y = 0 and y[0] = 1, where the forces f of the lines L
    are not negative, and those of the kinks are at most W'y.
    """
    import highspy

    lines, B, W = qp.lines, qp.B, qp.W
    count, width, limited = lines.count, lines.width, len(W)
    coupled = np.flatnonzero(W[1:].any(axis=0))  # the kinks whose upper limit is a row
    caps = width + np.arange(coupled.size)
    (values, columns, rows), (i, j), (k, m) = lines.entries(), B.nonzero(), W[:, coupled].nonzero()
    entries = np.concatenate([values, B[i, j], np.ones(caps.size), -W[k, coupled[m]]])
    at = (
        np.concatenate([rows, j, caps, caps[m]]),
        np.concatenate([columns, count + i, qp.walls + coupled, count + k]),
    )
    A = sp.csc_array((entries, at), (width + caps.size, count + len(B)))
    lower, upper = np.zeros(A.shape[1]), np.full(A.shape[1], np.inf)
    upper[qp.walls : count], upper[qp.walls + coupled] = W[0], np.inf
    lower[count], upper[count], lower[count + limited :] = 1.0, 1.0, -np.inf
    least = np.append(np.zeros(width), np.full(caps.size, -np.inf))
    cost = np.append(np.zeros(count), qp.limits)
    ranges = least, np.zeros(least.size)
    try:
        highs = native.run_highs(cost, A, (lower, upper), ranges, context.seconds_left, **_OPTIONS)
    except TimeoutError:
        return None
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    multipliers, z = np.array(solution.col_value), np.array(solution.row_dual[:width])
    forces, y = multipliers[:count], multipliers[count:]
    # A multiplier that is basic belongs to a line or a row that holds the vertex.
    basic = highs.getBasicVariables()[1]
    is_basic, is_capped = np.zeros(A.shape[1], bool), np.zeros(count, bool)
    is_basic[basic[basic >= 0]] = True
    is_capped[qp.walls + np.delete(coupled, -1 - width - basic[basic < -width])] = True
    is_capped[qp.walls :] |= ~is_basic[qp.walls : count] & (forces[qp.walls :] > 0)
    side = np.where(is_capped, 1.0, is_basic[:count] - 1.0)
    active = is_basic[count:]
    active[0] = active[limited:] = True
    return KinkedIterate(z, y, forces, active, side)
