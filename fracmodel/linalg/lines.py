"""Many linear functions of z = (x, t), most of which hold just one entry of x."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracmodel.linalg.arrays import Array, Matrix, times

# Up to this many entries, one dense product costs less than the calls that would skip the zeros.
_SMALL = 10_000


class Gram(NamedTuple):
    """`U' diag(weights) U`, plus a `diagonal` over x, and a `last` row and column."""

    U: Array
    weights: Array
    diagonal: Array
    last: Array


class Lines:
    """Line i is `slope[i] * x[variable[i]] + edge[i] * t`, but those at `dense_at` are `dense @ z`.

    Those have a slope and an edge of zero, and t for their variable.
    """

    def __init__(self, variable: Array, slope: Array, edge: Array, dense: Array) -> None:
        self.variable, self.slope, self.edge, self.dense = variable, slope, edge, dense
        self.count, self.width = slope.size, dense.shape[1]
        self.is_simple = slope != 0
        self.dense_at = np.flatnonzero(~self.is_simple)
        self._whole = (
            self.rows(np.arange(self.count)) if self.count * self.width <= _SMALL else None
        )

    @classmethod
    def joined(cls, parts: Sequence[LineBlock], width: int) -> Lines:
        """The lines of each block in turn."""
        variable, slope, edge = (np.concatenate([part[k] for part in parts]) for k in range(3))
        dense = np.zeros((sum(len(part.dense) for part in parts), width))
        start, is_dense = 0, slope == 0
        for part in parts:
            if len(part.dense):
                dense[start : (start := start + len(part.dense)), part.columns] = part.dense
        dense[:, -1], edge[is_dense], variable[is_dense] = edge[is_dense], 0.0, width - 1
        return cls(variable, slope, edge, dense)

    @cached_property
    def absolute(self) -> Lines:
        """The sizes of the coefficients."""
        return Lines(self.variable, abs(self.slope), abs(self.edge), abs(self.dense))

    def times(self, z: Array) -> Array:
        """The value of each line."""
        if self._whole is not None:
            return np.asarray(self._whole.dot(z))
        found = self.slope * z[self.variable] + self.edge * z[-1]
        found[self.dense_at] = times(self.dense, z)
        return np.asarray(found)

    def combined(self, y: Array, start: int = 0) -> Array:
        """The sum of the lines from `start` on, with the weights y, or with each row of y."""
        if self._whole is not None:
            return np.asarray(y.dot(self._whole[start:]))
        if y.ndim == 2:
            return np.array([self.combined(row, start) for row in y]).reshape(len(y), self.width)
        total = np.bincount(self.variable[start:], y * self.slope[start:], self.width)
        first = int(self.dense_at.searchsorted(start))
        total = total + times(self.dense[first:].T, y[self.dense_at[first:] - start])
        total[-1] += (y * self.edge[start:]).sum()
        return total

    def gram(self, weights: Array) -> Gram:
        """The weighted sum of the lines' squares."""
        if self._whole is not None:
            return Gram(self._whole, weights, np.zeros(self.width - 1), np.zeros(self.width))
        pull = weights * self.slope
        last = np.bincount(self.variable, pull * self.edge, self.width)
        last[-1] = (weights * self.edge**2).sum()
        diagonal = np.bincount(self.variable, pull * self.slope, self.width)[:-1]
        own, has_x = weights[self.dense_at], self.dense[:, :-1].any(axis=1)
        last[-1] += (own * self.dense[:, -1] ** 2)[~has_x].sum()
        return Gram(self.dense[has_x], own[has_x], diagonal, last)

    def rows(self, chosen: Array) -> Array:
        """The coefficients of some lines."""
        M = np.zeros((chosen.size, self.width))
        M[np.arange(chosen.size), self.variable[chosen]] = self.slope[chosen]
        M[:, -1] = self.edge[chosen]
        is_dense = ~self.is_simple[chosen]
        M[is_dense] = self.dense[self.dense_at.searchsorted(chosen[is_dense])]
        return M

    def entries(self) -> tuple[Array, Array, Array]:
        """The values, rows and columns of the non-zeros."""
        simple, edged = np.flatnonzero(self.is_simple), np.flatnonzero(self.edge)
        i, j = self.dense.nonzero()
        return (
            np.concatenate([self.slope[simple], self.edge[edged], self.dense[i, j]]),
            np.concatenate([simple, edged, self.dense_at[i]]),
            np.concatenate([self.variable[simple], np.full(edged.size, self.width - 1), j]),
        )


class LineBlock(NamedTuple):
    """Some lines. Each has its constant in `edge`, and `dense` holds only these `columns`."""

    variable: Array
    slope: Array
    edge: Array
    dense: Array
    columns: Array

    @classmethod
    def of(cls, M: Matrix | None, columns: Array, constant: Array, most: float) -> LineBlock | None:
        """The lines `M @ x[columns] + constant * t`, where None is the identity.

        The answer is None if more than `most` rows of a sparse M would have to be written out.
        """
        if M is None:
            return cls(columns, np.ones(columns.size), constant, np.zeros((0, 0)), columns)
        if isinstance(M, np.ndarray):
            present = M != 0
            is_simple = present.sum(axis=1) == 1
            slope = M.sum(axis=1) * is_simple
            return cls(columns[present.argmax(axis=1)], slope, constant, M[~is_simple], columns)
        owners = np.repeat(np.arange(constant.size), np.diff(M.indptr))[used := M.data != 0]
        is_simple = np.bincount(owners, minlength=constant.size) == 1
        if len(others := np.flatnonzero(~is_simple)) > most:
            return None
        variable = np.zeros(constant.size, int)
        variable[owners] = columns[M.indices[used]]
        slope = np.bincount(owners, M.data[used], constant.size) * is_simple
        dense = M[others].toarray() if others.size else np.zeros((0, 0))
        return cls(variable, slope, constant, dense, columns)
