"""Piecewise-linear terms and Euclidean norms as plain numbers, and their epigraphs as cones.

The vector v lists x, and then the entries of each atom. An atom's argument is affine in what comes
before it. The sum of the k largest entries of e is k s + sum(pos(e - s)) for the k-th largest entry
s, and is no less for any other s (Rockafellar and Uryasev), so an epigraph leaves s free.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix, scatter, times
from fracmodel.linalg.cones import Cone, Lorentz, Nonnegative, Rotated, Zero, cone_blocks
from fracmodel.model.convexity import as_cone
from fracmodel.model.errors import MisreadingError
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.tolerances import AGREEMENT


class AffineMap(NamedTuple):
    """`matrix @ v[columns] + constant`. The columns increase, and None is the identity."""

    matrix: Matrix | None
    columns: Array
    constant: Array

    def __call__(self, v: Array) -> Array:
        v = v[self.columns]
        return np.asarray((v if self.matrix is None else times(self.matrix, v)) + self.constant)

    def absolute(self) -> AffineMap:
        """The map that gives the size of this one's terms from the sizes of v."""
        M = self.matrix
        return AffineMap(None if M is None else abs(M), self.columns, abs(self.constant))

    def entries(self) -> tuple[Array, Array, Array]:
        """The values, rows and columns of the linear part's non-zeros."""
        if (M := self.matrix) is None:
            return np.ones(self.columns.size), np.arange(self.columns.size), self.columns
        if isinstance(M, np.ndarray):
            rows, places = M.nonzero()
            return M[rows, places], rows, self.columns[places]
        used, rows = M.data != 0, np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))
        return M.data[used], rows[used], self.columns[M.indices[used]]


@dataclass(frozen=True, eq=False)
class Atom:
    """The entries of v in `columns`.

    "abs" and "pos" act on each entry of the argument. The others act on the entries that each
    column of `groups` lists, and a "quantile" is the `rank`-th largest of those.
    """

    kind: Literal["abs", "pos", "max", "quantile", "norm"]
    argument: AffineMap
    columns: Array
    groups: Array
    rank: int = 0

    def __call__(self, v: Array) -> Array:
        e = self.argument(v)
        if self.kind in ("abs", "pos"):
            return abs(e) if self.kind == "abs" else np.maximum(e, 0.0)
        if self.kind == "quantile":
            return np.asarray(np.partition(e[self.groups], -self.rank, axis=0)[-self.rank])
        grouped = e[self.groups]
        return np.asarray(grouped.max(0) if self.kind == "max" else np.linalg.norm(grouped, axis=0))

    def pieces(self) -> list[tuple[float, Array, Array]]:
        """Each (c, rows, entries) for which `entries` of the atom are at least c e[rows]."""
        if self.kind in ("quantile", "norm"):
            return []
        slopes = {"abs": (1.0, -1.0), "pos": (1.0, 0.0), "max": (1.0,)}[self.kind]
        owners = np.tile(self.columns, len(self.groups))
        return [(slope, self.groups.ravel(), owners) for slope in slopes]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """`value(v) + quadratic(x)`, in every entry convex (1), affine (0) or concave (-1)."""

    value: AffineMap
    atoms: tuple[Atom, ...]
    curvature: int
    quadratic: Quadratic | None = None

    def __call__(self, x: Array) -> Array:
        v = extended(x, self.atoms)
        return self.value(v) + (0.0 if self.quadratic is None else self.quadratic(x))

    def magnitude(self, x: Array) -> Array:
        """The size of the terms that make up each entry of `value`."""
        v = _padded(abs(x), self.atoms)
        for atom in self.atoms:
            v[atom.columns] = atom.argument.absolute()(v)[atom.groups].max(axis=0)
        return self.value.absolute()(v)


def extended(x: Array, atoms: Sequence[Atom]) -> Array:
    """v at the point x, as far as these atoms go."""
    v = _padded(x, atoms)
    for atom in atoms:
        v[atom.columns] = atom(v)
    return v


def _padded(x: Array, atoms: Sequence[Atom]) -> Array:
    v = np.zeros(atoms[-1].columns[-1] + 1 if atoms else x.size)
    v[: x.size] = x
    return v


def atoms_of(functions: Iterable[Piecewise]) -> list[Atom]:
    """Each atom once, after those in its argument."""
    return sorted({atom for f in functions for atom in f.atoms}, key=lambda atom: atom.columns[0])


def epigraph(
    n: int, constraints: Sequence[Piecewise], sides: Sequence[Piecewise | None]
) -> tuple[Matrix, list[Cone]]:
    """G and the cones in which `G @ (x, one column for each side, atoms, 1)` must lie.

    The first rows say that each constraint's value is at most zero. A side's column is above it if
    it is convex, below it if it is concave, and equal to it otherwise.
    """
    atoms = atoms_of([*constraints, *filter(None, sides)])
    own = np.concatenate([np.arange(n), *(atom.columns for atom in atoms)])
    places = np.zeros(own[-1] + 1, int)
    places[own] = np.arange(own.size) + len(sides) * (own >= n)
    width = own.size + len(sides) + 1

    def matrix(affine: AffineMap) -> Matrix:
        (values, rows, columns), h = affine.entries(), affine.constant
        at = np.append(rows, np.arange(h.size)), np.append(places[columns], [width - 1] * h.size)
        return sp.csr_array((np.append(values, h), at), (h.size, width))

    def unit(columns: Array) -> Matrix:
        starts = np.arange(columns.size + 1)
        return sp.csr_array((np.ones(columns.size), columns, starts), (columns.size, width))

    linear = [-matrix(f.value) for f in constraints]
    others: list[tuple[Cone, Matrix]] = []
    for column, f in enumerate(sides, n):
        if f is None:
            continue
        gap = unit(np.array([column])) - matrix(f.value)
        if f.quadratic is not None:
            cone = as_cone(f.quadratic * f.curvature)
            assert cone is not None  # the function has a curvature
            G = cone @ unit(np.append(np.arange(n), width - 1))
            second = sp.eye_array(G.shape[0], 1, k=-1)
            others.append((Rotated(1, G.shape[0]), G + second @ gap * f.curvature))
        elif f.curvature:
            linear.append(f.curvature * gap)
        else:
            others.append((Zero(1), gap))
    for atom in atoms:
        e = matrix(atom.argument)
        linear += [unit(places[entries]) - c * e[rows] for c, rows, entries in atom.pieces()]
        if atom.kind == "norm":
            count = atom.columns.size
            order = np.vstack([np.arange(count), count + atom.groups])
            G = sp.vstack([unit(places[atom.columns]), e], format="csr")[order.ravel("F")]
            others.append((Lorentz(count, len(order)), G))
    cones = [Nonnegative(sum(G.shape[0] for G in linear)), *(cone for cone, _ in others)]
    G = sp.vstack([sp.csr_array((0, width)), *linear, *(G for _, G in others)], format="csr")
    G.eliminate_zeros()
    x = scatter(n + 1)[1:]
    ends = [0.0 if f is None else f(x)[0] for f in sides]
    w = np.concatenate([x, ends, extended(x, atoms)[own[n:]], [1.0]])
    _require_inside(G, cones, w, np.concatenate([np.zeros(0), *(f(x) for f in constraints)]))
    return G, cones


def _require_inside(G: Matrix, cones: list[Cone], w: Array, residuals: Array) -> None:
    """Raise unless the cones hold at w, once the first rows are loosened by their residuals."""
    values, terms = G @ w, abs(G) @ abs(w)
    values[: residuals.size] += residuals
    for cone, rows in cone_blocks(cones):
        s, sizes = (each[rows].reshape(cone.count, cone.size) for each in (values, terms))
        if (cone.excess(s) > AGREEMENT * sizes.sum(axis=1)).any():
            raise MisreadingError(
                "at a trial point, the cones of a norm or a kink cut off its value"
            )
