"""Matrix expressions of one variable V as sums of words, and their traces.

A word is a product of constant matrices and letters, a letter being V, its transpose, or a
conjugate of either. No entry is expanded, so nothing larger than the data is formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fracmodel.frontends.cvx.values import Refusal
from fracmodel.linalg.arrays import Array, Matrix, times, to_dense


class Letter(NamedTuple):
    """V, transposed or not and conjugated or not. `conjugated` is None if V is real."""

    transposed: bool
    conjugated: bool | None


@dataclass(frozen=True, eq=False)
class Words:
    """The sum of `coefficient * product(factors)` over the terms."""

    terms: tuple[tuple[complex, tuple[Letter | Matrix, ...]], ...]

    @classmethod
    def of(cls, factor: Letter | Matrix) -> Words:
        return cls(((1.0, (factor,)),))

    def __add__(self, other: Words) -> Words:
        return Words(self.terms + other.terms)

    def __matmul__(self, other: Words) -> Words:
        return Words(tuple((a * b, u + v) for a, u in self.terms for b, v in other.terms))

    def scaled(self, factor: complex) -> Words:
        return Words(tuple((factor * a, word) for a, word in self.terms))

    def transposed(self) -> Words:
        return Words(tuple((a, _transposed(word)) for a, word in self.terms))

    def conjugated(self) -> Words:
        return Words(tuple((a.conjugate(), tuple(map(_conjugated, w))) for a, w in self.terms))


@dataclass(frozen=True, eq=False)
class TraceSum:
    """`constant` plus the sum of `coefficient * tr(V^H A V)` over the terms; None for A is I.

    `constant_size` is the size of the terms that make up the constant. `is_reduced` says that the
    constraint was used to lower the degree, which changes the constraint's dual. Each of `linear`
    adds sum(C * V), or sum(C * conj(V)) if it is flagged.
    """

    terms: tuple[tuple[complex, Array | None], ...] = ()
    constant: complex = 0.0
    constant_size: float = 0.0
    is_reduced: bool = False
    linear: tuple[tuple[Array, bool], ...] = ()

    @classmethod
    def of(cls, constant: complex) -> TraceSum:
        return cls((), constant, abs(constant))

    def __add__(self, other: TraceSum) -> TraceSum:
        return TraceSum(
            self.terms + other.terms,
            self.constant + other.constant,
            self.constant_size + other.constant_size,
            self.is_reduced or other.is_reduced,
            self.linear + other.linear,
        )

    def scaled(self, factor: complex) -> TraceSum:
        terms = tuple((factor * a, A) for a, A in self.terms)
        linear = tuple((factor * C, flag) for C, flag in self.linear)
        size = abs(factor) * self.constant_size
        return TraceSum(terms, factor * self.constant, size, self.is_reduced, linear)

    def conjugated(self) -> TraceSum:
        terms = tuple((a.conjugate(), A if A is None else A.conj().T) for a, A in self.terms)
        linear = tuple((C.conj(), not flag) for C, flag in self.linear)
        return replace(self, terms=terms, constant=self.constant.conjugate(), linear=linear)

    def real(self) -> TraceSum:
        return (self + self.conjugated()).scaled(0.5)


def trace(words: Words, gram: float | None) -> TraceSum:
    """The trace. `gram` is the g with V^H V = g I, if the constraint says that there is one."""
    return sum((_trace_of_word(word, gram).scaled(a) for a, word in words.terms), TraceSum())


def product(factors: Sequence[Matrix]) -> Array | None:
    """The product of constant matrices, or None if there are none."""
    return to_dense(reduce(_times, factors)) if factors else None


def multiple_of_identity(A: Array | None) -> complex | None:
    """The s with A = s I, if there is one."""
    if A is None:
        return 1.0
    return A[0, 0].item() if np.array_equal(A, A[0, 0] * np.eye(len(A))) else None


def _trace_of_word(word: tuple[Any, ...], gram: float | None) -> TraceSum:
    """Rotate the word to V^H A V B V^H C V ..., and cancel what the constraint allows."""
    if not any(isinstance(factor, Letter) for factor in word):
        head = product(word[:-1])
        entries = word[-1].diagonal() if head is None else head * to_dense(word[-1]).T
        return TraceSum((), entries.sum().item(), float(abs(entries).sum()))
    if len(places := [i for i, factor in enumerate(word) if isinstance(factor, Letter)]) == 1:
        letter, C = word[places[0]], product(word[places[0] + 1 :] + word[: places[0]])
        if C is None:
            raise Refusal
        return TraceSum(linear=((C if letter.transposed else C.T, bool(letter.conjugated)),))
    if any(isinstance(f, Letter) and f == (True, False) for f in word):
        word = _transposed(word)  # V' A conj(V) has the trace of V^H A' V
    places = [i for i, factor in enumerate(word) if isinstance(factor, Letter)]
    first = next((i for i in places if word[i].transposed), 0)
    word = word[first:] + word[:first]
    places = sorted((i - first) % len(word) for i in places)
    expected = [(True, True), (False, False)], [(True, None), (False, None)]
    if [word[i] for i in places] not in [pair * (len(places) // 2) for pair in expected]:
        raise Refusal
    between = [product(word[i + 1 : j]) for i, j in pairwise([*places, len(word)])]
    outside = [multiple_of_identity(B) for B in between[1::2]]
    if None in outside:
        inner, B, *more = between
        if more or inner is not None or B is None or gram is None:
            raise Refusal
        entries = gram * B.diagonal()  # tr(V^H V B)
        return TraceSum((), entries.sum().item(), float(abs(entries).sum()), is_reduced=True)
    inside: list[Array | None] = [A for A in between[::2] if A is not None] or [None]
    cancelled = len(outside) - len(inside)
    if len(inside) > 1 or (cancelled and gram is None):
        raise Refusal
    factor = np.prod(np.array(outside)).item() * (gram or 1.0) ** cancelled
    return TraceSum(((factor, inside[0]),), is_reduced=cancelled > 0)


def _times(A: Matrix, B: Matrix) -> Matrix:
    return times(A, B) if isinstance(A, np.ndarray) and isinstance(B, np.ndarray) else A @ B


def _transposed(word: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(
        f._replace(transposed=not f.transposed) if isinstance(f, Letter) else f.T
        for f in reversed(word)
    )


def _conjugated(factor: Any) -> Any:
    if not isinstance(factor, Letter):
        return factor.conj() if factor.dtype.kind == "c" else factor
    return factor if factor.conjugated is None else Letter(factor.transposed, not factor.conjugated)
