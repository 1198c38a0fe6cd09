"""An origin for a model whose feasible set is small and far from zero, where terms cancel."""

from __future__ import annotations

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Graph
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.propagation import Propagator
from fracmodel.model.tolerances import POINT

# At this many lengths from zero, an interval's ends cost a bound five of its digits.
_FAR = 1e5


def far_centre(graph: Graph) -> Array | None:
    """The middle of each variable's interval where that is far from zero, or None if none is."""
    (G, h, _), linear = graph.matrix, (b for b in graph.blocks if isinstance(b, Linear))
    forms = [(G.data, h), *((block.weights, block.constant) for block in linear)]
    if not any(abs(c).max(initial=0) > _FAR * abs(a).min(initial=np.inf) for a, c in forms):
        return None
    box, n = Propagator(graph).root(), graph.own_size
    middle, widths = (box.lower + box.upper)[:n] / 2, box.widths[:n]
    is_far = (abs(middle) > _FAR * widths) & (widths > POINT * abs(middle))
    origin = np.where(is_far, np.where(graph.is_integer[:n], np.rint(middle), middle), 0.0)
    return origin if is_far.any() and not box.is_empty else None
