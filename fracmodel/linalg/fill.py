"""Estimate the size and the work of a sparse Cholesky factor, without making it.

Parts of the matrix's graph, each a ball four times the last, are factorised for as long as that is
cheap. Their growth is extrapolated. Only the choice of a method rests on the result.
"""

from __future__ import annotations

import math
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from fracmodel.linalg.arrays import Array, Matrix

# Up to this order, or this mean square of the rows' widths, the profile is estimate enough.
_SMALL, _NARROW = 2000, 1000
_GROWTH, _FIRST_SAMPLE = 4, 200
# A sample may take this many products, this many more for each entry of the matrix, or, if the
# estimate must be thorough, a few seconds' worth.
_SAMPLE_WORK, _SAMPLE_WORK_AN_ENTRY, _THOROUGH_WORK = 5e7, 30, 5e9
_PATTERNS_KEPT = 8

T = TypeVar("T")
_known: dict[tuple[str, int, int], Any] = {}


class Fill(NamedTuple):
    """The `entries` of a factor, and the `products` that make it: its columns' squared lengths."""

    entries: float
    products: float


def estimate_fill(A: Matrix, thorough: bool = False) -> Fill:
    """The fill of a symmetric CSR array."""
    if thorough:
        return _estimate(A, _THOROUGH_WORK)
    return by_pattern("fill", A, lambda: _estimate(A, _SAMPLE_WORK + _SAMPLE_WORK_AN_ENTRY * A.nnz))


def by_pattern(name: str, A: Matrix, compute: Callable[[], T]) -> T:
    """`compute()`, kept for the last few patterns. One with the same checksum would share it."""
    indices, indptr = np.ascontiguousarray(A.indices), np.ascontiguousarray(A.indptr)
    key = name, A.shape[0], zlib.crc32(indices.data, zlib.crc32(indptr.data))
    if (found := _known.get(key)) is None:
        if len(_known) >= _PATTERNS_KEPT:
            _known.clear()
        found = _known[key] = compute()
    return cast(T, found)


def memory_limit() -> float:
    """The bytes that this machine or container has; infinite where that cannot be read."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)


def _estimate(A: Matrix, most_work: float) -> Fill:
    rows = np.flatnonzero(np.diff(A.indptr))
    widths = np.maximum(rows - np.minimum.reduceat(A.indices, A.indptr[rows]), 0.0)
    fill = Fill(float(widths.sum()), float(widths @ widths))
    if A.shape[0] <= _SMALL or fill.products <= _NARROW * A.shape[0]:
        return fill
    graph = sp.csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape)
    labels = connected_components(graph, connection="strong")[1]
    weights = np.bincount(labels, np.diff(A.indptr))
    members = np.flatnonzero(labels == weights.argmax())
    order = breadth_first_order(graph, members[0], return_predecessors=False)
    part = _extrapolated(graph, order, most_work)
    copies = float((weights**2).sum() / weights.max() ** 2)  # the other components
    return Fill(*np.minimum(copies * part, fill).tolist())


def _extrapolated(graph: Matrix, order: Array, most_work: float) -> Array:
    """The fill of the component whose vertices are in `order`."""
    left = int(math.log(max(order.size / _FIRST_SAMPLE, 1), _GROWTH))
    last = _counted(graph, order[: order.size // _GROWTH**left])
    rates = np.array([_GROWTH, _GROWTH])
    while left > 1 and last[1] * rates[1] <= most_work:
        left -= 1
        before, last = last, _counted(graph, order[: order.size // _GROWTH**left])
        # A random graph's small balls are trees, so its last step may be steeper than a dense one.
        steepest = [_GROWTH**2, _GROWTH**3] if left > 1 else None
        rates = np.clip(last / before, _GROWTH, steepest)
    return np.asarray(last * rates.astype(float) ** left)


def _counted(graph: Matrix, vertices: Array) -> Array:
    vertices = np.sort(vertices)
    dominant = sp.triu(graph[vertices][:, vertices], 1) + vertices.size * sp.eye_array(
        vertices.size
    )
    L = qdldl.Solver(sp.csc_array(dominant), upper=True).factors()[0]
    lengths = np.diff(sp.csc_array(L).indptr) + 1.0
    return np.array([lengths.sum(), lengths @ lengths])
