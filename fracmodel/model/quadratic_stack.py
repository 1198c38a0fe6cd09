"""What `Quadratic(...)` returns when a coefficient has an extra first axis: one for each member."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import DataError
from fracmodel.model.inputs import as_stack, common_length, is_stack_of_vectors
from fracmodel.model.labels import Labels, members_in_order
from fracmodel.model.quadratic import Quadratic, constant, is_numeric, labelled

# A member this close to Hermitian, relative to its diagonal, is accepted by `Quadratic` too.
_HERMITIAN = 1e-11


class _Part(NamedTuple):
    """A stack of matrices, or of vectors, with any labels of the variables. It is unchecked."""

    data: Array
    labels: Labels = None

    def member(self, i: int) -> Quadratic:
        data = self.data[i]
        return labelled(Quadratic(data) if data.ndim == 2 else Quadratic(None, data), self.labels)


# A number, or one for each member, times a shared quadratic or a stacked part.
_Term = tuple[Array, Quadratic | _Part]


class QuadraticStack(Quadratic):
    """A weighted sum that is kept as written, so that shared data stay shared and sparse.

    A member's own data are checked when it is read, so that a bad one spoils no other.
    """

    __slots__ = ("_size", "_terms", "count")
    _terms: tuple[_Term, ...]
    count: int
    _size: int

    def __init__(self, A: Any, f: Any = None, c: Any = 0.0) -> None:
        one, terms = np.array(1.0), list[_Term]()
        if np.ndim(A) == 3:
            A, labels = members_in_order(A, "A")
            terms.append((one, _Part(A := as_stack(A, "A"), labels)))
            if A.shape[1] != A.shape[2] or not A.shape[1]:
                raise DataError(f"a stack A must have shape (k, n, n), not {A.shape}.")
            n, A = A.shape[1], None
        else:
            n = None if A is None else (np.shape(A) or (1,))[0]
        if is_stack_of_vectors(f, n, bool(terms)):
            f, labels = members_in_order(f, "f")
            terms.append((one, _Part(as_stack(f, "f"), labels)))
            f = None
        elif terms and np.ndim(f) == 0 and f == 0:
            f = None
        if A is not None or f is not None:
            terms.insert(0, (one, Quadratic(A, f)))
        if not terms:
            raise DataError("a Quadratic needs A or f, to know the number of variables.")
        self._set([*terms, (_weights(c, "c"), constant(_size(terms[0][1]), 1.0))])

    def _set(self, terms: Iterable[_Term]) -> QuadraticStack:
        self._terms = tuple(terms)
        if len(sizes := {_size(part) for _, part in self._terms}) > 1:
            raise DataError(f"coefficients for {sorted(sizes)} variables cannot be combined.")
        stacked = [w for w, _ in self._terms if w.ndim]
        stacked += [part.data for _, part in self._terms if isinstance(part, _Part)]
        self._size = sizes.pop()
        self.count = common_length(("a coefficient", len(data)) for data in stacked)
        return self

    @classmethod
    def of(cls, q: Quadratic, weights: Any = 1.0) -> QuadraticStack:
        """q times a number, or times one for each member."""
        factor = _weights(weights, "a number beside a Quadratic")
        if isinstance(q, QuadraticStack) and factor.ndim:
            common_length([("a Quadratic", q.count), ("its factor", len(factor))])
        with np.errstate(all="ignore"):
            return object.__new__(cls)._set((w * factor, part) for w, part in _terms_of(q))

    def member(self, i: int) -> Quadratic:
        """One member. Raises `DataError` if its data are not those of a `Quadratic`."""
        first, *rest = (
            _scaled(part.member(i) if isinstance(part, _Part) else part, w[i] if w.ndim else w)
            for w, part in self._terms
        )
        for q in rest:  # adding a number keeps the matrix, and with it any factorisation
            first += q.c if q.matrix.is_zero and not q.f.any() else q
        return first

    def take(self, chosen: slice | Array) -> QuadraticStack:
        """Some of the members."""
        return object.__new__(QuadraticStack)._set(
            (
                w[chosen] if w.ndim else w,
                part._replace(data=part.data[chosen]) if isinstance(part, _Part) else part,
            )
            for w, part in self._terms
        )

    @property
    def A(self) -> Array:
        """The matrices, k x n x n."""
        return np.broadcast_to(coefficients(self)[0], (self.count, self.size, self.size))

    @property
    def f(self) -> Array:
        """The vectors, k x n."""
        return np.broadcast_to(coefficients(self)[1], (self.count, self.size))

    @property
    def c(self) -> Any:
        """The k constants."""
        return np.broadcast_to(coefficients(self)[2], self.count)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self._size

    @property
    def labels(self) -> Labels:
        """The pandas label of each variable, or None if the data had none."""
        return next((part.labels for _, part in self._terms if part.labels), None)

    def __call__(self, x: Any) -> Any:
        points = x if np.ndim(x) == 2 and len(x) == self.count else [x] * self.count
        return np.array([self.member(i)(p) for i, p in enumerate(getattr(points, "iloc", points))])

    def __repr__(self) -> str:
        return f"Quadratic(n={self.size}, members={self.count})"

    def __add__(self, other: Any) -> Quadratic:
        if not isinstance(other, Quadratic):
            if not is_numeric(other):
                return NotImplemented
            terms = [(_weights(other, "a term added to a Quadratic"), constant(self.size, 1.0))]
            return object.__new__(QuadraticStack)._set([*self._terms, *terms])
        return object.__new__(QuadraticStack)._set([*self._terms, *_terms_of(other)])

    __radd__ = __add__


def coefficients(q: Quadratic) -> tuple[Array, Array, Array]:
    """Dense stacks of A, f and c, each of length one if shared. Bad members are not finite."""
    n, terms = q.size, _terms_of(q)
    if len(labels_in([q])) > 1:
        assert isinstance(q, QuadraticStack)
        members = map(coefficients, map(q.member, range(q.count)))
        A, f, c = map(np.concatenate, zip(*members, strict=True))
        return A, f, c
    sums: list[Array] = [np.zeros((1, n, n)), np.zeros((1, n)), np.zeros(1)]
    with np.errstate(all="ignore"):
        for w, part in terms:
            if isinstance(part, _Part):
                pieces = [_hermitian(part.data) if part.data.ndim == 3 else part.data]
            else:
                pieces = [part.matrix.toarray()[None], part.f[None], np.array([part.c])]
                pieces = [piece for piece in pieces if piece.any()]
            for piece in pieces:
                piece = piece if piece.dtype.char in "dD" else piece.astype(float)
                weights = w.reshape(-1, *[1] * (piece.ndim - 1))
                sums[3 - piece.ndim] = sums[3 - piece.ndim] + weights * piece
            sums[2] = sums[2] + 0 * w
    return sums[0], sums[1], sums[2]


def labels_in(forms: Iterable[Quadratic]) -> set[Labels]:
    """The different labels that the parts of these forms have."""
    return {part.labels for q in forms for _, part in _terms_of(q) if part.labels}


def has_complex_data(q: Quadratic) -> bool:
    """Whether any coefficient has a complex type."""
    parts = [part for _, part in _terms_of(q)]
    arrays = (a for p in parts for a in ([p.data] if isinstance(p, _Part) else [p.A, p.f]))
    return any(a.dtype.kind == "c" for a in arrays)


def _hermitian(A: Array) -> Array:
    A = A.astype(np.result_type(A, float), copy=False)
    if A.dtype.kind != "c":
        return np.asarray((A + A.mT) / 2)
    half = (A + A.conj().mT) / 2
    size = abs(half.diagonal(0, 1, 2)).max(axis=1)
    half[~(abs(A - half).max(axis=(1, 2)) <= _HERMITIAN * size)] = np.nan
    return np.asarray(half)


def _terms_of(q: Quadratic) -> tuple[_Term, ...]:
    return q._terms if isinstance(q, QuadraticStack) else ((np.array(1.0), q),)


def _size(part: Quadratic | _Part) -> int:
    return int(part.data.shape[1]) if isinstance(part, _Part) else part.size


def _scaled(q: Quadratic, weight: Any) -> Quadratic:
    return q if weight == 1 else q * weight


def _weights(given: Any, name: str) -> Array:
    """One real number, or a vector of them. A complex one with an imaginary part becomes NaN."""
    data = as_stack(given, name)
    if data.size == 1:
        return np.array(Quadratic(None, [0.0], data).c)
    if data.ndim != 1:
        raise DataError(f"{name} must be a number, or one for each member, not {data.shape}.")
    return np.where(abs(data.imag) <= _HERMITIAN * abs(data.real), data.real, np.nan).astype(float)
