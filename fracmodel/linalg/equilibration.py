"""Estimate the sizes of an operator's rows from random products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fracmodel.linalg.arrays import Array

# Probes in each round of equilibration. A round halves the logarithm of the imbalance left.
_PROBES = (4, *[16] * 8)
# Level rows, probed once, scatter by less than this in logarithm: nine in ten of them, and all.
_BULK_SCATTER, _SCATTER = 3.2, 28.0


def probed_sizes(product: Callable[[Array], Array], n: int) -> Array:
    """Equilibrate an operator by random products; uniform sizes unless its rows are graded."""
    rng = np.random.default_rng(0)
    sizes = np.ones(n)
    for probes in _PROBES:
        root = np.sqrt(sizes)
        squares = sum(product(rng.standard_normal(n) / root) ** 2 for _ in range(probes))
        norms = np.sqrt(squares / probes) / root
        live = norms > 0
        if not live.any():
            break
        least, low, high, most = np.log(np.quantile(norms[live], (0, 0.05, 0.95, 1)))
        if high - low < _BULK_SCATTER / np.sqrt(probes) and most - least < _SCATTER / probes:
            sizes *= np.sqrt(np.mean(norms[live] ** 2))
            break
        sizes[live] *= norms[live]
    return np.where(live, sizes, 0.0)
