"""Hand the optimum of a pencil to the search, as a point, a limit or a pole."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from fracmodel.certify.s_lemma import Pole
from fracmodel.exact.single.search import PrimalDual
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.eigen import NOISE
from fracmodel.linalg.facial_reduction import Search, diverges, minimise, towards_pole
from fracmodel.linalg.pencil import Optimum, Pencil
from fracmodel.linalg.recovery import approach, attain, typical_value
from fracmodel.model.tolerances import DEFAULT_TOL


def propose(
    search: PrimalDual, pencil: Pencil, optimum: Optimum, lift: Callable[[Array], Array]
) -> bool:
    """`lift` turns the pencil's vectors into (x, t). False if the search rejects a pole."""
    if not math.isfinite(optimum.value):
        return optimum.value > 0 or search.offer_pole(
            Pole(lift(optimum.z), lambda: diverges(pencil), lambda: map(lift, towards_pole(pencil)))
        )
    compact = search.region.ellipsoid is not None and search.region.definite
    if (z := optimum.z if compact else attain(pencil, optimum)) is not None:
        z = lift(z)
        if z[-1]:
            search.offer(z[:-1] / z[-1], optimum.multiplier)
        return True
    scale = typical_value(pencil)
    if abs(optimum.value) <= NOISE * scale:
        optimum = optimum._replace(value=0.0)
    if (z := approach(pencil, optimum, min(search.tol, DEFAULT_TOL))) is not None:
        z = lift(z)
        search.offer_limit(optimum.value, optimum.multiplier, z[:-1] / z[-1], scale)
    return True


def solve_whole(search: PrimalDual, regular: Search) -> None:
    """Settle the poles of the whole problem, leave the rest to `regular`, and ask for a proof."""
    pencil, scale = search.standard.pencil(search.region.definite)
    propose(search, pencil, minimise(pencil, regular), lambda z: scale * z)
    search.prove()
    if not (search.converged or pencil.definite or search.context.exhausted):
        pencil = replace(pencil, definite=True)  # what passed for zero may only have been small
        propose(search, pencil, regular(pencil, None), lambda z: scale * z)
        search.prove()
