"""A randomised test that an operator is positive definite, by conjugate gradients.

Run CG on Ay = b for a standard normal b. While every step has positive curvature, the residual
polynomial has positive roots and is 1 at zero, so it is at least 1 at any eigenvalue that is not
positive. The residual therefore keeps b's whole component along such an eigenvector. That
component is standard normal, and so is below r in size with probability less than r. A residual
of norm r thus proves definiteness, except with probability r. Any positive definite
preconditioner may be used: the argument holds for the eigenvectors of the pencil.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fracmodel.linalg.arrays import Array, dot
from fracmodel.linalg.clock import checkpoint
from fracmodel.linalg.definite import Indefinite

FAILURE_PROBABILITY = 1e-6
_MOST_STEPS = 50_000


def find_negative_curvature(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    start: Array,
    out_of_time: Callable[[], bool],
) -> Indefinite | None:
    """None if the operator passes the test from the standard normal vector `start`."""
    residual = start.copy()
    direction, previous = np.zeros_like(start), 1.0
    for _ in range(_MOST_STEPS):
        if dot(residual, residual) <= FAILURE_PROBABILITY**2:
            return None
        smoothed = precondition(residual)
        energy = dot(residual, smoothed)
        if not energy > 0 or out_of_time():
            break
        checkpoint()
        direction = smoothed + (energy / previous) * direction
        image = product(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            return Indefinite(direction)
        residual -= (energy / curvature) * image
        previous = energy
    return Indefinite(None)
