"""The labels of pandas data, and how to put two labelled axes in one order."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.model.errors import FracModelWarning

Labels: TypeAlias = tuple[Hashable, ...] | None


def axes_of(data: Any) -> list[Labels]:
    """The labels along each axis of a frame or a series; no axes for anything else."""
    pandas = sys.modules.get("pandas")  # if it is not imported, nothing came from it
    if pandas is None or not isinstance(data, pandas.DataFrame | pandas.Series):
        return []
    return [tuple(axis) for axis in data.axes]


def labels_of_vector(data: Any) -> Labels:
    """The labels of a series, or of a frame with one column or one row."""
    return max(axes_of(data), key=lambda axis: len(axis or ()), default=None)


def match(wanted: Labels, given: Labels, names: str) -> tuple[Labels, Array | None]:
    """The labels of both axes, and the places in `given` of those `wanted`; None keeps the order.

    Axes that do not hold the same labels are matched by position, with a warning if both have
    labels that say more than the position.
    """
    if wanted is None or given is None or wanted == given or len(wanted) != len(given):
        return wanted or given, None
    places = {label: i for i, label in enumerate(given)}
    if len(places) == len(given) and places.keys() == set(wanted):
        return wanted, np.array([places[label] for label in wanted])
    if _is_range(wanted):
        return given, None
    if not (_is_range(given) or len(given) == 1):
        ours, theirs = next(pair for pair in zip(wanted, given, strict=True) if pair[0] != pair[1])
        warnings.warn(
            f"{names} have different or repeated labels, so they are matched by position: "
            f"{ours!r} with {theirs!r}. Give them the same labels, or pass .to_numpy().",
            FracModelWarning,
            stacklevel=4,
        )
    return wanted, None


def square_in_order(A: Any) -> tuple[Any, Labels]:
    """A frame with its rows in the order of its columns, and their labels; else A and None."""
    if len(axes := axes_of(A)) != 2:
        return A, None
    labels, order = match(axes[1], axes[0], "the columns and rows of A")
    return A if order is None else A.iloc[order], labels


def members_in_order(data: Any, name: str) -> tuple[Any, Labels]:
    """A list of series or of square frames as arrays in one order, and the labels of that order.

    A frame is one series a row. Anything else has no labels, and is returned as it is.
    """
    if not isinstance(data, list | tuple) or not any(map(axes_of, data)):
        return data, (axes_of(data) or [None])[-1]
    members, labels = [], None
    for member in data:
        member, own = square_in_order(member)
        labels, order = match(labels, own or labels_of_vector(member), f"the members of {name}")
        array = np.asarray(member)
        members.append(array if order is None else array[np.ix_(*[order] * array.ndim)])
    return members, labels


def permuted(A: Matrix, order: Array) -> Matrix:
    """The matrix with its rows and its columns taken in this order."""
    if not isinstance(A, LinearOperator):
        return A[order][:, order]
    P = aslinearoperator(sp.eye_array(order.size, format="csr")[order])
    return P @ A @ P.T


def _is_range(labels: tuple[Hashable, ...]) -> bool:
    return any(labels == tuple(range(first, first + len(labels))) for first in (0, 1))
