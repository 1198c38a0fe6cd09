"""A program over z = (x, 1), and the linear constraints that it implies on the matrix zz'."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import ConeProgram, Nonnegative, Rotated, Zero, pack, unpacking


@dataclass(frozen=True, eq=False)
class Region:
    """The part of the feasible set where `branches @ z >= 0`, and the products in use there.

    The cuts are numbered after the problem's own linear rows. Each of `rlt_cuts` numbers two
    linear rows, and each of `soc_cuts` a linear row and one of `soc_rows`.
    """

    branches: Array
    rlt_cuts: Array
    soc_cuts: Array


@dataclass(frozen=True, eq=False)
class LiftedProgram:
    """A problem in homogeneous coordinates z that satisfy its linear equalities; z[-1] is t.

    The first `equalities` rows of `forms` are zero on the feasible set, and the rest not negative.
    `linear_rows @ z >= 0`, row 0 being t, and each of `soc_rows` takes z into a rotated cone.
    """

    top: Array
    bottom: Array
    unit: float
    forms: Matrix
    equalities: int
    linear_rows: Array
    soc_rows: tuple[Array, ...]

    @property
    def order(self) -> int:
        """The number of coordinates."""
        return int(self.linear_rows.shape[1])

    def ratio(self, z: Array) -> float:
        """The ratio at a point."""
        point = pack(np.outer(z, z))
        return float(self.top @ point / (self.bottom @ point))

    def linear_rows_in(self, region: Region) -> Array:
        """The problem's linear rows and the region's cuts."""
        return np.vstack([self.linear_rows, region.branches])

    def relaxation(self, region: Region) -> ConeProgram:
        """The constraints on Z = zz' that hold in a region, other than being semidefinite."""
        linear_rows = self.linear_rows_in(region)
        sparse, (first, second) = sp.csr_array(linear_rows), region.rlt_cuts.T
        with_t = (
            np.append(np.arange(len(linear_rows)), first),
            np.append(np.zeros(len(linear_rows), int), second),
        )
        left, right = [sparse[with_t[0]]], [sparse[with_t[1]]]
        cones = [
            Zero(self.equalities),
            Nonnegative(self.forms.shape[0] - self.equalities + left[0].shape[0]),
        ]
        rotated = [Rotated(1, len(self.soc_rows[cone])) for cone in region.soc_cuts[:, 1]]
        for row, cone in region.soc_cuts:
            left.append(sparse[np.full(len(self.soc_rows[cone]), row)])
            right.append(sp.csr_array(self.soc_rows[cone]))
        products = _outer_rows(sp.vstack(left, "csr"), sp.vstack(right, "csr")) @ unpacking(
            self.order
        )
        G = sp.vstack([self.forms, products], format="csr")
        return ConeProgram(G, (*cones, *rotated), self.top, self.bottom)


def _outer_rows(A: Matrix, B: Matrix) -> Matrix:
    """The matrix whose row k is the outer product of row k of A and row k of B, flattened."""
    A = A.tocoo()
    spread = B[A.row].tocoo()
    places = A.row[spread.row], A.col[spread.row].astype(int) * B.shape[1] + spread.col
    return sp.csr_array((A.data[spread.row] * spread.data, places), (A.shape[0], B.shape[1] ** 2))
