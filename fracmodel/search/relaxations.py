"""Pick one relaxation from the structure of a graph: the first that recognises it."""

from __future__ import annotations

from collections.abc import Callable

from fracmodel.model.intervals import Box
from fracmodel.search.eigenvalues import EigenvalueRelaxation
from fracmodel.search.l1_components import L1Relaxation
from fracmodel.search.linear import LinearRelaxation
from fracmodel.search.perspective import PerspectiveRelaxation
from fracmodel.search.shor import ShorRelaxation
from fracmodel.search.subproblem import Relaxation

# Each takes the linear relaxation, to fall back on, and the root box. It declines with None.
RECOGNISERS: list[Callable[[LinearRelaxation, Box], Relaxation | None]] = [
    PerspectiveRelaxation.recognise,
    EigenvalueRelaxation.recognise,
    L1Relaxation.recognise,
    ShorRelaxation.recognise,
]


def relaxation_for(linear: LinearRelaxation, box: Box) -> Relaxation:
    """The first special relaxation that suits the graph, or else the linear one."""
    found = (recognise(linear, box) for recognise in ([] if box.is_empty else RECOGNISERS))
    return next((each for each in found if each is not None), linear)
