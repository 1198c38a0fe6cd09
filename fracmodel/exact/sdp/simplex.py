"""A simplex whose best vertex is the optimum, proved without a conic solver.

That is the case of a long-only portfolio in which every asset loses. The faces of a simplex are a
basis, and in it the multiplier of a product of two faces is just an entry of the objective.
"""

from __future__ import annotations

import numpy as np

from fracmodel.certify.rlt import Leaf, Slack
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import unpack
from fracmodel.presolve.program.lifted import LiftedProgram, Region

# Faces closer to dependent than this do not make a basis.
_CONDITION = 1e8
# The share by which the vertex's ratio is lowered, to stay clear of rounding in the products.
_RETREAT = 1e-10


def best_vertex(lifted: LiftedProgram) -> tuple[Array, Leaf] | None:
    """The best vertex and the proof that nothing is better, if the set and the ratio are such."""
    faces = lifted.linear_rows[1:]
    if len(faces) != lifted.order or lifted.forms.shape[0] or np.linalg.cond(faces) > _CONDITION:
        return None
    vertices = np.linalg.inv(faces)
    top, bottom = (vertices.T @ unpack(side) @ vertices for side in (lifted.top, lifted.bottom))
    if (bottom.diagonal() <= 0).any() or (vertices[-1] <= 0).any():
        return None
    ratios = top.diagonal() / bottom.diagonal()
    ratio = float(ratios.min() - _RETREAT * abs(ratios.min()))
    first, second = np.triu_indices(len(faces), 1)
    weights = 2 * (top - ratio * bottom)[first, second]
    if (weights < 0).any():
        return None
    nothing = np.zeros((0, lifted.order)), np.zeros((0, 2), int)
    region = Region(nothing[0], np.column_stack([first, second]) + 1, nothing[1])
    y = np.append(np.zeros(len(lifted.linear_rows)), weights)
    if not Slack(lifted.relaxation(region), y).proves(ratio):
        return None
    return vertices[:, ratios.argmin()], Leaf(region, y, ratio)
