"""Groups of variables whose common phase, or sign, changes nothing in a program."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq
from scipy.sparse.csgraph import connected_components

from fracmodel.linalg.arrays import Array, Matrix, scatter
from fracmodel.linalg.symmetric import LowRank, Symmetric
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.rows import Rows
from fracmodel.model.tolerances import FEASIBLE


class Symmetries:
    """A group is a mask of variables that no product, linear row or cone ties to any others."""

    def __init__(self, program: Program, rows: Rows) -> None:
        self._program, self._rows = program, rows
        self._forms = [*program.sides, *rows.curved.values()]
        pairs = program.complex_pairs
        self._pairs = np.zeros((0, 2), int) if pairs is None else pairs
        self.is_complex = np.isin(np.arange(program.size), self._pairs)

    @cached_property
    def labels(self) -> Array:
        """The number of each variable's group."""
        conic, ties = self._program.conic, [self._rows.G[self._rows.is_linear]]
        ties += [] if conic is None else [conic.phase_ties()]
        return self._components((q.matrix for q in self._forms), ties)

    def group(self, variables: Array) -> Array:
        """The union of these variables' groups."""
        return np.isin(self.labels, self.labels[variables])

    def linked(self, A: Symmetric, variable: int) -> Array:
        """The mask of the variables that one matrix ties to this one."""
        labels = self._components([A], [])
        return np.asarray(labels == labels[variable])

    def alike(self, variables: Array, sizes: Array) -> Array:
        """Sizes for some variables that are positive, and equal within each complex entry."""
        whole = np.zeros(self._program.size)
        whole[variables] = sizes
        whole[self._pairs] = whole[self._pairs].max(axis=1, keepdims=True)
        return np.where(whole[variables] > 0, whole[variables], 1.0)

    def ignores_sign(self, group: Array) -> bool:
        """Whether the objective and the feasible set are unchanged by negating a group."""
        rows = self._rows
        touched = rows.is_linear & (abs(rows.G) @ group > 0)
        is_even = not any(q.f[group].any() for q in self._forms)
        is_free = self._program.conic is None and not rows.h[touched].any()
        return is_even and is_free and bool(rows.equality[touched].all())

    def ignores_phase(self, group: Array) -> bool:
        """Whether they are unchanged by z -> exp(i a) z on the complex entries of a group."""
        pairs, rows, n = self._pairs[group[self._pairs[:, 0]]], self._rows, group.size
        integers = self._program.integers
        if not pairs.size or (integers is not None and np.isin(integers, pairs).any()):
            return False
        half = sp.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (n, n))
        turn = half.T - half
        if not all(_commutes(q, turn) for q in self._forms):
            return False
        turned = rows.G @ turn
        moved = rows.is_linear & (abs(turned).sum(axis=1) > 0)
        if (moved & ~rows.equality).any() or not _are_closed(rows, turned, moved):
            return False
        return self._program.conic is None or self._program.conic.ignores_phase()

    def _components(self, matrices: Iterable[Symmetric], ties: list[Matrix]) -> Array:
        """Label the variables that a product, or a row of the `ties`, joins."""
        n = self._program.size
        links = sp.csr_array((np.ones(len(self._pairs)), tuple(self._pairs.T)), (n, n))
        for A in matrices:
            if not A.is_zero:
                links = links + abs(sp.csr_array(A.entries))
                ties = [*ties, sp.csr_array(A.rows)] if isinstance(A, LowRank) else ties
        T = sp.vstack([sp.csr_array((0, n)), *ties], format="csr")
        graph = sp.block_array([[links, T.T], [T, sp.csr_array((T.shape[0],) * 2)]], format="csr")
        graph.eliminate_zeros()
        return np.asarray(connected_components(graph, directed=False)[1][:n])


def ignores_phase(program: Program) -> bool:
    """Whether the objective and the feasible set are unchanged by z -> exp(i a) z."""
    if program.complex_pairs is None:
        return False
    return Symmetries(program, Rows(program)).ignores_phase(np.ones(program.size, bool))


def _commutes(q: Quadratic, turn: Matrix) -> bool:
    probe = scatter(q.f.size)
    error = q.matrix.dot(turn @ probe) - turn @ q.matrix.dot(probe)
    allowed = FEASIBLE * (q.matrix.absolute.dot(np.ones(probe.size)))
    return bool((abs(error) <= allowed).all() and not (turn @ q.f).any())


def _are_closed(rows: Rows, turned: Matrix, moved: Array) -> bool:
    """Whether these equalities imply their own turned copies, as those of b^H z = 0 do."""
    if not moved.any():
        return True
    given = np.column_stack([rows.G[moved].toarray(), rows.h[moved]]).T
    wanted = np.pad(turned[moved].toarray(), ((0, 0), (0, 1))).T
    for axis in (0, 1, 0):  # the units of a row, or of a variable, must not hide a miss
        sizes = np.maximum(abs(given), abs(wanted)).max(axis, keepdims=True)
        given, wanted = (M / np.where(sizes > 0, sizes, 1.0) for M in (given, wanted))
    return bool(abs(given @ lstsq(given, wanted)[0] - wanted).max() <= FEASIBLE)
