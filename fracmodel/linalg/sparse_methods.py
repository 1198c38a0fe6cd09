"""Choose among iteration, QDLDL and CHOLMOD for a sparse matrix, by the estimated fill."""

from __future__ import annotations

from typing import Protocol

import scipy.sparse as sp

from fracmodel.linalg import supernodal
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.clock import checkpoint
from fracmodel.linalg.definite import Factor, Indefinite, Simplicial, factorise_sparse
from fracmodel.linalg.dominance import by_dominance
from fracmodel.linalg.fill import Fill, estimate_fill, memory_limit

# Seconds on one core for each product and each entry of a factor, and its bytes for each entry.
_SIMPLICIAL, _SUPERNODAL = (6e-10, 5e-8, 44), (5e-11, 5e-8, 12)
# Seconds of a step of conjugate gradients: fixed, for each entry, and for each variable.
_STEP = 2e-5, 1e-9, 4e-9
# A proof by iteration may take this share of a factorisation's time. Its solves take the rest.
_SHARE = 0.4
_FEWEST_STEPS, _MOST_STEPS = 50, 10_000
# Seconds below which nothing need be done about a factorisation, and above which users are told.
_BRIEF, _LONG = 0.05, 5.0
_EXTRA = 'Install "fracmodel[supernodal]"'


class Supervisor(Protocol):
    """The solve on whose behalf a matrix is examined."""

    @property
    def seconds_left(self) -> float:
        """Seconds until iteration must stop."""

    @property
    def seconds_to_spare(self) -> float:
        """Seconds that a step may take which cannot be stopped."""

    def advise(self, text: str) -> None:
        """Tell the user how the solve could be faster."""


class FactorTooLarge(MemoryError):
    """A sparse factor would not fit in memory."""


def solver(
    A: Matrix, shift: Array, rows: Array, weights: Array, supervisor: Supervisor
) -> Factor | Indefinite:
    """As `factorise`, but by iteration where that is cheaper; undecided if time is too short."""
    seconds = _seconds(fill := estimate_fill(A))
    step = _STEP[0] + _STEP[1] * (A.nnz + rows.size) + _STEP[2] * shift.size
    steps = min(int(_SHARE * seconds / step), _MOST_STEPS)

    def direct() -> Factor | Indefinite:
        return factorise(A, shift, rows, weights)

    def out_of_time() -> bool:
        return not supervisor.seconds_left

    if steps >= _FEWEST_STEPS:
        found = by_dominance(A, shift, (rows, weights), steps, out_of_time, direct)
        if found is not None:
            return found
    if seconds > max(supervisor.seconds_to_spare, _BRIEF):
        return Indefinite(None)
    if seconds > _LONG and not supernodal.is_installed():
        _require_fits(A, fill, _SIMPLICIAL)
        supervisor.advise(
            f"the proof needs sparse factors of about {fill.entries:.0e} entries, which are slow "
            f"to make. {_EXTRA} to make them several times faster."
        )
    return direct()


def factorise(A: Matrix, shift: Array, rows: Array, weights: Array) -> Factor | Indefinite:
    """Factorise `A + rows.T @ diag(weights) @ rows + diag(shift)`, for a CSR array A."""
    checkpoint(_seconds(fill := estimate_fill(A)))
    if _is_supernodal(fill):
        _require_fits(A, fill, _SUPERNODAL)
        base = supernodal.factorise(sp.csr_array(A + sp.diags_array(shift)))
        if isinstance(base, supernodal.Supernodal):
            return factorise_sparse(base, A, shift, rows, weights)
        if base is not None and not (weights > 0).any():  # else it takes an indefinite factor
            return Indefinite(base)
    _require_fits(A, fill, _SIMPLICIAL)
    return factorise_sparse(Simplicial(A, shift), A, shift, rows, weights)


def _cost(fill: Fill, rates: tuple[float, float, int]) -> tuple[float, float]:
    """Seconds and bytes."""
    return rates[0] * fill.products + rates[1] * fill.entries, rates[2] * fill.entries


def _seconds(fill: Fill) -> float:
    return _cost(fill, _SUPERNODAL if _is_supernodal(fill) else _SIMPLICIAL)[0]


def _is_supernodal(fill: Fill) -> bool:
    return _cost(fill, _SIMPLICIAL)[0] > _BRIEF and supernodal.is_installed()


def _require_fits(A: Matrix, fill: Fill, rates: tuple[float, float, int]) -> None:
    if _cost(fill, _SIMPLICIAL)[0] <= _BRIEF or _cost(fill, rates)[1] <= (limit := memory_limit()):
        return
    if (size := _cost(fill := estimate_fill(A, thorough=True), rates)[1]) <= limit:
        return
    smaller = _cost(fill, _SUPERNODAL)[1]
    helps = smaller <= limit and not supernodal.is_installed()
    extra = f" {_EXTRA}, whose factor needs {smaller / 1e9:.2g} GB." if helps else ""
    raise FactorTooLarge(
        f"a sparse matrix of order {A.shape[0]} needs a factor of about {size / 1e9:.3g} GB, and "
        f"this machine has {limit / 1e9:.3g} GB.{extra} With one constraint, a matrix that is "
        "given as a LinearOperator needs no factor, and gets a randomised proof."
    )
