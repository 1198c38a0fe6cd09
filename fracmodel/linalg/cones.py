"""Homogeneous cone programs, and what our own arithmetic needs to know about each kind of cone.

A `Cone` stands for `count` cones of one kind and size, so its methods take `count` x `size` arrays.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from fracmodel.linalg.arrays import Array, Matrix

_ROOT_HALF = math.sqrt(0.5)
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Cone(ABC):
    """A product of equal convex cones."""

    count: int
    size: int = 1

    @abstractmethod
    def excess(self, s: Array) -> Array:
        """Roughly how far each s lies outside the cone; not positive inside."""

    @abstractmethod
    def enter(self, y: Array) -> Array:
        """Each y if it is in the dual cone, or else a nearby point that is."""

    @abstractmethod
    def freedom(self, y: Array) -> Matrix:
        """A semidefinite matrix, large in the directions along which y stays in the dual cone."""

    def faces(self, s: Array, held: Array) -> Matrix:
        """Linear functions that vanish on the boundary next to each `held` s, where known."""
        return sp.csr_array((0, s.size))


class Zero(Cone):
    """s = 0."""

    def excess(self, s: Array) -> Array:
        return abs(s[:, 0])

    def enter(self, y: Array) -> Array:
        return y

    def freedom(self, y: Array) -> Matrix:
        return sp.diags_array(abs(y[:, 0]))

    def faces(self, s: Array, held: Array) -> Matrix:
        return sp.eye_array(self.count, format="csr")


class Nonnegative(Zero):
    """s >= 0."""

    def excess(self, s: Array) -> Array:
        return -s[:, 0]

    def enter(self, y: Array) -> Array:
        return np.maximum(y, 0.0)

    def faces(self, s: Array, held: Array) -> Matrix:
        return super().faces(s, held)[held]


class Lorentz(Cone):
    """s[0] >= |s[1:]|."""

    def upright(self) -> Matrix:
        """The symmetric, orthogonal matrix that turns these cones into plain Lorentz cones."""
        return sp.eye_array(self.count * self.size, format="csr")

    def standard(self, s: Array) -> Array:
        """s in the coordinates of a plain Lorentz cone."""
        return np.asarray(self.upright() @ s.ravel()).reshape(s.shape)

    def excess(self, s: Array) -> Array:
        s = self.standard(s)
        return np.asarray(np.linalg.norm(s[:, 1:], axis=1) - s[:, 0])

    def enter(self, y: Array) -> Array:
        return np.column_stack([np.maximum(y[:, 0], np.linalg.norm(y[:, 1:], axis=1)), y[:, 1:]])

    def freedom(self, y: Array) -> Matrix:
        y = self.standard(y)
        places = np.arange(y.size).reshape(y.shape)
        heads = np.repeat(places[:, 0], self.size - 1)
        edge = sp.csr_array((y[:, 1:].ravel(), (heads, places[:, 1:].ravel())), (y.size, y.size))
        arrow = edge + edge.T + sp.diags_array(np.repeat(y[:, 0], self.size))
        return self.upright() @ arrow @ self.upright()

    def faces(self, s: Array, held: Array) -> Matrix:
        s = self.standard(s)
        radii = np.linalg.norm(s[:, 1:], axis=1)
        at_apex = held & (s[:, 0] <= radii / 2)
        normals = np.column_stack([np.ones(self.count), -s[:, 1:] / (radii[:, None] + _TINY)])
        tangents = sp.csr_array(
            (normals.ravel(), np.arange(s.size), np.arange(0, s.size + 1, self.size))
        )
        upright = self.upright()
        return sp.vstack(
            [tangents[held & ~at_apex] @ upright, upright[np.repeat(at_apex, self.size)]]
        )


class Rotated(Lorentz):
    """2 s[0] s[1] >= |s[2:]|^2, with s[0] and s[1] not negative."""

    def upright(self) -> Matrix:
        return upright([self])

    def enter(self, y: Array) -> Array:
        sides, half = np.maximum(y[:, :2], 0.0), (y[:, 2:] ** 2).sum(axis=1) / 2
        missing, mean = np.maximum(half - sides.prod(axis=1), 0.0), sides.mean(axis=1)
        lift = missing / (mean + np.sqrt(mean**2 + missing) + _TINY)
        return np.hstack([sides + lift[:, None], y[:, 2:]])


class Semidefinite(Cone):
    """One symmetric matrix, in the coordinates of `pack`, has no negative eigenvalue."""

    def excess(self, s: Array) -> Array:
        return np.asarray(-eigh(unpack(s[0]), eigvals_only=True)[:1])

    def enter(self, y: Array) -> Array:
        Y = unpack(y[0])
        return pack(Y + max(self.excess(y)[0], 0.0) * np.eye(len(Y)))[None]

    def freedom(self, y: Array) -> Matrix:
        Y = unpack(y[0])
        spread = unpacking(len(Y))
        return spread.T @ sp.kron(Y, sp.eye_array(len(Y))) @ spread


class _Smooth(Cone):
    """A cone in three dimensions whose dual is where a smooth function is not negative."""

    @abstractmethod
    def _boundary(self, y: Array) -> tuple[Array, Array, Array]:
        """That function, its gradient, and the size of each entry of y."""

    def freedom(self, y: Array) -> Matrix:
        with np.errstate(all="ignore"):
            room, normal, sizes = self._boundary(y)
            pull = sizes * normal
            weight = (pull * normal).sum(axis=1) + np.maximum(room, 0.0)
            across = np.einsum("ki,kj,k->kij", pull, pull, 1 / weight)
        across[~np.isfinite(across).all(axis=(1, 2))] = 0.0  # on an edge, with no normal
        places = np.arange(self.count + 1)
        return sp.bsr_array((sizes[:, :, None] * np.eye(3) - across, places[:-1], places))


class Exponential(_Smooth):
    """s[1] exp(s[0] / s[1]) <= s[2]."""

    def excess(self, s: Array) -> Array:
        a, (b, c) = s[:, 0], np.maximum(s[:, 1:], _TINY).T
        with np.errstate(over="ignore"):
            curved = np.minimum(b * np.exp(a / b) - c, a - b * (np.log(c) - np.log(b)))
        return np.asarray(np.maximum(curved, -s[:, 1:].min(axis=1)))

    def enter(self, y: Array) -> Array:
        u, v, w = np.minimum(y[:, 0], 0.0), y[:, 1], np.maximum(y[:, 2], _TINY)
        least = u * (1 + np.log(w) - np.log(np.maximum(-u, _TINY)))
        return np.column_stack([u, np.maximum(v, least), np.where(u < 0, w, y[:, 2].clip(0))])

    def _boundary(self, y: Array) -> tuple[Array, Array, Array]:
        u, v, w = y.T
        log = np.log(-w / u)
        normal = np.column_stack([-log, np.ones_like(u), -u / w])
        return v - u * (1 + log), normal, np.column_stack([-u, abs(v) - u, w])


@dataclass(frozen=True)
class PowerCone(_Smooth):
    """s[0]^a s[1]^(1 - a) >= |s[2]|, with one exponent a for each cone."""

    exponents: tuple[float, ...] = ()

    @property
    def _shares(self) -> Array:
        return np.column_stack([self.exponents, 1 - np.array(self.exponents)])

    def _mean(self, sides: Array) -> Array:
        return np.asarray((np.maximum(sides, 0.0) ** self._shares).prod(axis=1))

    def excess(self, s: Array) -> Array:
        return np.asarray(np.maximum(abs(s[:, 2]) - self._mean(s[:, :2]), -s[:, :2].min(axis=1)))

    def enter(self, y: Array) -> Array:
        most = self._mean(y[:, :2] / self._shares)
        return np.column_stack([np.maximum(y[:, :2], 0.0), np.clip(y[:, 2], -most, most)])

    def _boundary(self, y: Array) -> tuple[Array, Array, Array]:
        most = self._mean(y[:, :2] / self._shares)
        normal = np.column_stack([self._shares * most[:, None] / y[:, :2], -np.sign(y[:, 2])])
        return most - abs(y[:, 2]), normal, np.column_stack([y[:, :2], most])


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimise `top @ w / bottom @ w` where `G @ w` lies in the cones, stacked in order."""

    G: Matrix
    cones: tuple[Cone, ...]
    top: Array
    bottom: Array

    def blocks(self) -> Iterator[tuple[Cone, slice]]:
        """Each cone that has rows, with its rows of G."""
        return cone_blocks(self.cones)

    def split(self, stacked: Array) -> Iterator[tuple[Cone, Array]]:
        """Each cone with a view of its part of a vector that has one entry a row."""
        for cone, rows in self.blocks():
            yield cone, stacked[rows].reshape(cone.count, cone.size)

    def violations(self, w: Array, sizes: Array) -> list[Array]:
        """How far w is outside each cone, as a share of the terms that entries of `sizes` make."""
        pairs = zip(self.split(self.G @ w), self.split(abs(self.G) @ sizes + _TINY), strict=True)
        return [cone.excess(s) / terms.max(axis=1) for (cone, s), (_, terms) in pairs]

    def enter(self, y: Array) -> Array:
        """y moved into the dual cones."""
        return np.concatenate([cone.enter(part).ravel() for cone, part in self.split(y)])


def cone_blocks(cones: Iterable[Cone]) -> Iterator[tuple[Cone, slice]]:
    """Each cone that has rows, with its place in the stack."""
    start = 0
    for cone in cones:
        if cone.count:
            yield cone, slice(start, start + cone.count * cone.size)
        start += cone.count * cone.size


def upright(cones: Iterable[Cone]) -> Matrix:
    """The symmetric, orthogonal matrix that makes each rotated cone in a stack a plain one."""
    blocks = list(cone_blocks(cones))
    total = blocks[-1][1].stop
    rotated = [np.arange(r.start, r.stop, c.size) for c, r in blocks if isinstance(c, Rotated)]
    heads = np.concatenate([np.zeros(0, int), *rotated])
    diagonal, beside = np.ones(total), np.full(2 * heads.size, _ROOT_HALF)
    diagonal[heads], diagonal[heads + 1] = _ROOT_HALF, -_ROOT_HALF
    places = np.r_[:total, heads, heads + 1], np.r_[:total, heads + 1, heads]
    return sp.csr_array((np.append(diagonal, beside), places))


def pack(S: Array) -> Array:
    """The upper triangle by rows, weighted so that inner products are kept."""
    i, j = np.triu_indices(len(S))
    return np.asarray(S[i, j] * np.where(i == j, 1.0, 1 / _ROOT_HALF))


def unpack(packed: Array) -> Array:
    """The inverse of `pack`."""
    order = math.isqrt(2 * packed.size)
    i, j = np.triu_indices(order)
    S = np.empty((order, order))
    S[i, j] = S[j, i] = packed * np.where(i == j, 1.0, _ROOT_HALF)
    return S


def unpacking(order: int) -> Matrix:
    """The matrix that takes `pack(S)` to `S.ravel()`; its transpose packs the symmetric part."""
    size = order * (order + 1) // 2
    weights = unpack(np.ones(size))
    places = np.rint(unpack(np.arange(size, dtype=float)) / weights).astype(int)
    return sp.csr_array((weights.ravel(), places.ravel(), np.arange(order**2 + 1)))
