"""Users' data, in whatever container it comes, as validated double-precision copies."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import issymmetric
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fracmodel.linalg.arrays import Array, Matrix, scatter
from fracmodel.model.errors import DataError

# A complex matrix this close to Hermitian, relative to its largest entry, differs by rounding.
_HERMITIAN_TOLERANCE = {np.dtype(np.complex64): 1e-5}
_DOUBLE_TOLERANCE = 1e-10


def as_array(data: Any, name: str, infinite: bool = False) -> Array:
    """A float64 or complex128 copy of `data`, which has no NaN, nor infinity unless `infinite`."""
    if np.ma.is_masked(data):
        raise DataError(f"{name} has masked entries. Fill or remove them.")
    try:
        array = np.asarray(data.toarray() if sp.issparse(data) else data)
        if array.dtype.kind not in "biufcO":
            raise TypeError(f"its entries have type {array.dtype}")
        if array.dtype.kind == "O":
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
        array = array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}.") from None
    require_finite(array[~np.isinf(array)] if infinite else array, name)
    return array


def as_stack(data: Any, name: str) -> Array:
    """A read-only copy of numbers, in their own precision. A masked entry becomes NaN."""
    try:
        array = np.array(data)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"its entries have type {array.dtype}")
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}.") from None
    if np.ma.is_masked(data):
        array = np.where(data.mask, np.nan, array)
    array.flags.writeable = False
    return array


def is_stacked(A: Any, f: Any, c: Any) -> bool:
    """Whether any of a quadratic's coefficients has an entry for each member of a batch."""
    try:
        shape = np.shape(A)
        n = None if A is None else (shape or (1,))[0]
        return len(shape) == 3 or is_stack_of_vectors(f, n) or (np.ndim(c) == 1 and len(c) != 1)
    except ValueError:  # ragged, which `as_array` will say
        return False


def is_stack_of_vectors(f: Any, n: int | None, beside_stack: bool = False) -> bool:
    """Whether f holds vectors of n entries, and is not one vector as a row or a column."""
    if np.ndim(f) != 2:
        return False
    rows, columns = np.shape(f)
    if n is None:
        return bool(rows != 1 and columns > 1)
    return bool(columns == n and (rows != 1 or beside_stack))


def common_length(stacks: Iterable[tuple[str, int]]) -> int:
    """The one length of some named stacks; one if there are none."""
    names = {length: name for name, length in stacks}
    if len(names) > 1:
        listed = " and ".join(f"{name} has {length}" for length, name in names.items())
        raise DataError(
            f"the stacks differ in length: {listed}. Each needs one entry for each member along "
            "its first axis. Data that all members share take no such axis."
        )
    return next(iter(names), 1)


def require_finite(values: Array, name: str) -> None:
    """Raise `DataError` if `values` holds a NaN or an infinity."""
    if not np.isfinite(values).all():
        kind = "NaN" if np.isnan(values).any() else "infinity"
        raise DataError(f"{name} contains {kind}. Every coefficient must be a finite number.")


def as_symmetric(data: Any, name: str) -> Matrix:
    """The symmetric (or Hermitian) matrix with the same quadratic form as `data`."""
    if hasattr(data, "matvec"):
        return _symmetric_operator(data, name)
    if sp.issparse(data):
        A = sp.csr_array(data, dtype=complex if data.dtype.kind == "c" else float, copy=True)
        require_finite(A.data, name)
    else:
        A = as_array(data, name)
        A = A.reshape(1, 1) if A.size == 1 else A
    _require_square(A.shape, name)
    if A.dtype.kind == "c":
        tolerance = _HERMITIAN_TOLERANCE.get(getattr(data, "dtype", A.dtype), _DOUBLE_TOLERANCE)
        if abs(A - A.conj().T).max() > tolerance * abs(A).max():
            raise _not_hermitian(name)
    elif isinstance(A, np.ndarray) and issymmetric(A):
        return A
    half = A / 2
    return sp.csr_array(half + half.conj().T) if sp.issparse(A) else half + half.conj().T


def _symmetric_operator(data: Any, name: str) -> Matrix:
    A = aslinearoperator(data)
    _require_square(A.shape, name)
    if A.dtype.kind != "c" and np.iscomplexobj(product := A @ scatter(A.shape[0])):
        A = _retyped(A, is_complex=bool(product.imag.any()))
    if _acts_symmetrically(A, name):
        return A
    if A.dtype.kind == "c":
        raise _not_hermitian(name)
    try:
        A = 0.5 * (A + A.H)
        if _acts_symmetrically(A, name):
            return A
    except (NotImplementedError, TypeError):
        pass
    raise DataError(
        f"the operator {name} is not symmetric, and has no exact transpose to symmetrise it with. "
        "Give it a matching rmatvec, and compute its products in double precision."
    )


def _retyped(A: Matrix, is_complex: bool) -> Matrix:
    """An operator whose `dtype` is that of its products' values, which SciPy does not enforce."""
    if is_complex:
        return LinearOperator(A.shape, A.matvec, A.rmatvec, dtype=complex)
    return LinearOperator(
        A.shape, lambda v: A.matvec(v).real, lambda v: A.rmatvec(v).real, dtype=float
    )


def _acts_symmetrically(A: Matrix, name: str) -> bool:
    u, v = np.random.default_rng(0).standard_normal((2, A.shape[0]))
    Au, Av = A @ u, A @ v
    require_finite(np.array([Au, Av]), f"a product with the operator {name}")
    mismatch = abs(np.vdot(u, Av) - np.vdot(Au, v))
    return bool(mismatch <= _DOUBLE_TOLERANCE * (np.linalg.norm(Au) + np.linalg.norm(Av)))


def _require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise DataError(f"{name} must be a square matrix with at least one row, not {shape}.")


def _not_hermitian(name: str) -> DataError:
    return DataError(
        f"{name} is complex but not Hermitian, so its quadratic form is not real. "
        f"For the real part of the form, pass ({name} + {name}.conj().T) / 2."
    )
