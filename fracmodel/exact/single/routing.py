"""What each single-constraint backend needs, and when `auto` takes diagonalisation."""

from __future__ import annotations

import scipy.linalg

from fracmodel.conic import interface as conic
from fracmodel.model.context import Context
from fracmodel.model.errors import BackendError, Declined, NotPositiveDefiniteError
from fracmodel.model.standard_form import FeasibleSet, StandardForm

# Up to this size an eigendecomposition costs less than a step of the subspace method.
_DIAGONALIZATION_WINS = 50
# Diagonalisation holds about ten dense matrices: 8 GB at this size.
_LARGEST_DIAGONALIZATION = 10_000


def require_fits(size: int, context: Context) -> None:
    """Refuse, before any work, a named backend that would run out of memory."""
    backend = context.options.backend
    if backend.startswith("sdp"):
        conic.require_fits(size + 1, context)
    if backend == "diagonalization" and size > _LARGEST_DIAGONALIZATION:
        raise BackendError(
            f'backend="diagonalization" needs dense matrices of order {size}, and reaches about '
            f'{_LARGEST_DIAGONALIZATION}. Use backend="subspace".'
        )


def require_suitable(
    backend: str, standard: StandardForm, region: FeasibleSet, requested: str
) -> None:
    """Diagonalisation needs an ellipsoid, and `auto` takes it only for a small one."""
    if backend == "diagonalization" and requested == "auto":
        small = standard.size <= _DIAGONALIZATION_WINS and not standard.matrix_free
        if not (small and region.ellipsoid):
            raise Declined
    if requested == "diagonalization" and region.ellipsoid is None and standard.size:
        A = standard.forms[2].matrix.toarray()
        smallest = float(scipy.linalg.eigh(A, eigvals_only=True, subset_by_index=(0, 0))[0])
        remark = ", which is zero to rounding" if smallest > 0 else ""
        remark = remark if A.any() else ": there is no quadratic constraint"
        raise NotPositiveDefiniteError(
            'backend="diagonalization" needs a constraint whose matrix A3 is positive definite '
            f"where the equalities hold, but its smallest eigenvalue is {smallest:.3g}"
            f"{remark}. "
            'The backends "auto", "subspace", "sdp" and "sdp-newton" do without that.',
            smallest,
        )
