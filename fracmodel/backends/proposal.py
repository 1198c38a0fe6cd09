"""Hand the optimum of a pencil to the referee, as a point, a limit or a pole."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from fracmodel.core.matrices import Array
from fracmodel.core.options import DEFAULT_TOL
from fracmodel.numerics.cone import NOISE
from fracmodel.numerics.pencil import Optimum, Pencil
from fracmodel.numerics.poles import Search, diverges, minimise
from fracmodel.numerics.recovery import approach, attain, typical_value
from fracmodel.proof.referee import Referee


def propose(
    referee: Referee, pencil: Pencil, optimum: Optimum, lift: Callable[[Array], Array]
) -> bool:
    """`lift` turns the pencil's vectors into (x, t). False if the referee denies a pole."""
    if not math.isfinite(optimum.value):
        return optimum.value > 0 or referee.offer_pole(lift(optimum.z), lambda: diverges(pencil))
    compact = referee.region.ellipsoid is not None and referee.region.definite
    if (z := optimum.z if compact else attain(pencil, optimum)) is not None:
        z = lift(z)
        if z[-1]:
            referee.offer(z[:-1] / z[-1], optimum.multiplier)
        return True
    scale = typical_value(pencil)
    if abs(optimum.value) <= NOISE * scale:
        optimum = optimum._replace(value=0.0)
    if (z := approach(pencil, optimum, min(referee.tol, DEFAULT_TOL))) is not None:
        z = lift(z)
        referee.offer_limit(optimum.value, optimum.multiplier, z[:-1] / z[-1], scale)
    return True


def solve_whole(referee: Referee, search: Search) -> None:
    """Settle the poles of the whole task, leave the rest to `search`, and ask for a proof."""
    pencil, scale = referee.task.pencil(referee.region.definite)
    propose(referee, pencil, minimise(pencil, search), lambda z: scale * z)
    referee.prove()
    if not (referee.settled or pencil.definite or referee.context.exhausted):
        pencil = replace(pencil, definite=True)  # what passed for zero may only have been small
        propose(referee, pencil, search(pencil, None), lambda z: scale * z)
        referee.prove()
