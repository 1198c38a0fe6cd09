"""From a real polynomial to the matrices of a `Program`, each in the storage that suits it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, issymmetric

from fracmodel.frontends.cvx import maps
from fracmodel.frontends.cvx.maps import Map
from fracmodel.frontends.cvx.polynomial import LinearMap, Polynomial
from fracmodel.linalg.arrays import Array, Matrix, dot, times
from fracmodel.linalg.symmetric import Dense, LowRank, Sparse, Symmetric, zero
from fracmodel.linalg.twofold import Twofold
from fracmodel.model.errors import DataError
from fracmodel.model.factored import AffineFactor, Factored, WeightedProduct
from fracmodel.model.program import LinearRows
from fracmodel.model.quadratic import Quadratic, expanded, form

# Up to this many variables, every later step is faster on dense matrices.
_DENSE_ORDER = 100
# Dense blocks that fill this share of a matrix make it dense.
_DENSE_SHARE = 1 / 8
# Outer products stay factored if their rows take this many times less room than their sum would.
_FACTORED_GAIN = 4
# Below this many variables a dense matrix factorises faster than a factored one.
_FACTORED_ORDER = 256


class _Term(NamedTuple):
    """The matrix `left.T @ diag(weights) @ right`."""

    weights: Array
    left: LinearMap
    right: LinearMap


class _Block(NamedTuple):
    """A dense or sparse matrix, with the rows and columns of the whole that it fills."""

    matrix: Map
    rows: Array
    columns: Array


class Assembler:
    """Builds matrices, and returns the last one of a slot while what it was built from is equal."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.has_multiplied = False  # whether some matrix is a product of two others
        self._slots: dict[Hashable, tuple[Any, Matrix]] = {}

    def quadratic(self, p: Polynomial, slot: Hashable = None) -> Quadratic:
        """A real polynomial with one entry as a `Quadratic`."""
        f, c = np.zeros(self.size), float(p.constant[0])
        if p.linear is not None:
            f[maps.as_slice(p.linear.columns)] = _only_row(p.linear.matrix)
        terms = []
        for weights, left, right in p.products:
            w = _only_row(weights)
            for factor, other in ((left, right), (right, left)):
                if factor.linear is not None and np.count_nonzero(other.constant):
                    _add_transposed(f, factor.linear, w * other.constant)
            c += dot(w * left.constant, right.constant)
            if left.linear is not None and right.linear is not None and np.count_nonzero(w):
                terms.append(_Term(w, left.linear, right.linear))
                self.has_multiplied |= _mixes(left.linear) and _mixes(right.linear)
        if not (math.isfinite(c) and maps.is_finite(f)):
            raise _overflow()
        f.setflags(write=False)  # the program is kept, and users see its coefficients
        A = self.kept(slot, terms, lambda: _matrix(terms, self.size))
        return form(A, f, c) if p.tail is None else expanded(A, _factored(p, self.size))

    def rows(self, p: Polynomial, equality: bool, slot: Hashable) -> LinearRows:
        """A real affine polynomial as linear constraints."""
        if not maps.is_finite(p.constant):
            raise _overflow()
        G = self.kept(slot, [p.linear, np.array(p.size)], lambda: _wide(p, self.size))
        return LinearRows(G, np.array(p.constant), equality)

    def kept(self, slot: Hashable, source: Any, build: Callable[[], Matrix]) -> Matrix:
        """`build()`, unless this slot was last built from an equal `source`. None is no slot."""
        if slot is None:
            return build()
        if slot not in self._slots or not maps.same(self._slots[slot][0], source):
            _freeze(built := build())
            self._slots[slot] = source, built
        else:
            self._slots[slot] = source, self._slots[slot][1]  # the next comparison is by identity
        return self._slots[slot][1]


def _mixes(linear: LinearMap) -> bool:
    return linear.matrix is not None and linear.columns.size > 1


def _factored(p: Polynomial, n: int) -> Factored:
    def affine(side: Polynomial) -> AffineFactor:
        linear = side.linear or LinearMap(np.zeros((side.size, 1)), np.zeros(1, int))
        return AffineFactor(*linear, side.precise)

    f = np.zeros(n)
    if p.linear is not None:
        f[p.linear.columns] = _only_row(p.linear.matrix)
    products = (
        WeightedProduct(_only_row(w), affine(left), affine(right)) for w, left, right in p.products
    )
    return Factored(tuple(products), Twofold.of(f), p.precise)


def _freeze(built: Matrix | Symmetric) -> None:
    A = built.entries if isinstance(built, Symmetric) else built
    if maps.is_dense(A) and not A.flags.writeable:  # a leaf's value, checked when it was copied
        return
    sizes = built.diagonal_sizes if isinstance(built, LowRank) else maps.stored(A)
    if not maps.is_finite(sizes):
        raise _overflow()
    if maps.is_dense(A):
        A.setflags(write=False)


def _overflow() -> DataError:
    return DataError("a product or sum of the model's data overflows. Change their units.")


def _only_row(M: Map) -> Array:
    return np.ones(1) if M is None else np.asarray((M if maps.is_dense(M) else M.toarray())[0])


def _add_transposed(f: Array, linear: LinearMap, v: Array) -> None:
    f[maps.as_slice(linear.columns)] += v if linear.matrix is None else times(linear.matrix.T, v)


def _wide(p: Polynomial, n: int) -> Matrix:
    """The linear part of p on all n columns."""
    if p.linear is None:
        return np.zeros((p.size, n)) if n <= _DENSE_ORDER else sp.csr_array((p.size, n))
    M, columns = maps.explicit(p.linear.matrix, p.size), p.linear.columns
    if n <= _DENSE_ORDER or (maps.is_dense(M) and np.count_nonzero(M) >= _DENSE_SHARE * p.size * n):
        G = np.zeros((p.size, n))
        G[:, maps.as_slice(columns)] = M if maps.is_dense(M) else M.toarray()
        return G
    if maps.is_dense(M):  # SciPy's own conversion costs three constructors
        rows, used = M.nonzero()
        starts = rows.searchsorted(np.arange(p.size + 1))
        return sp.csr_array((M[rows, used], columns[used], starts), shape=(p.size, n))
    M = sp.csr_array(M)
    return sp.csr_array((M.data.copy(), columns[M.indices], M.indptr.copy()), shape=(p.size, n))


def _matrix(terms: list[_Term], n: int) -> Symmetric:
    """The symmetric part of the sum of the terms."""
    if not terms:
        return zero(n)
    if n <= _DENSE_ORDER:
        return Dense(_dense([_product(term) for term in terms], n))
    split = [_split(term, n) for term in terms]
    blocks = [_product(rest) for rest, _ in split if rest is not None]
    outer = [wide for _, wide in split if wide is not None]
    dense = sum(block.matrix.size for block in blocks if maps.is_dense(block.matrix))
    rank = sum(term.weights.size for term in outer)
    if dense >= _DENSE_SHARE * n * n or _FACTORED_GAIN * rank > n:
        return Dense(_dense(blocks + [_product(term) for term in outer], n))
    base = _sparse(blocks, n)
    if not outer:
        return Sparse(base)
    rows, weights = zip(*(_squares(term, n) for term in outer), strict=True)
    return LowRank(base, rows[0] if len(rows) == 1 else np.vstack(rows), np.concatenate(weights))


def _split(term: _Term, n: int) -> tuple[_Term | None, _Term | None]:
    """The products to multiply out, and the few long ones that would fill the matrix in."""
    if n < _FACTORED_ORDER or term.left.matrix is None or term.right.matrix is None:
        return term, None
    fill = _row_lengths(term.left.matrix) * _row_lengths(term.right.matrix)
    long = fill > _FACTORED_GAIN**2 * n
    if not long.any() or _FACTORED_GAIN * long.sum() * n > fill.max():
        return term, None
    return (None, term) if long.all() else (_rows_of(term, ~long), _rows_of(term, long))


def _row_lengths(M: Map) -> Array:
    counts = np.count_nonzero(M, axis=1) if maps.is_dense(M) else np.diff((M != 0).indptr)
    return np.asarray(counts, dtype=float)


def _rows_of(term: _Term, chosen: Array) -> _Term:
    def pick(side: LinearMap) -> LinearMap:
        M = side.matrix[np.flatnonzero(chosen)]
        return LinearMap(sp.csr_array(M), side.columns)

    left = pick(term.left)
    return _Term(term.weights[chosen], left, left if term.left is term.right else pick(term.right))


def _squares(term: _Term, n: int) -> tuple[Array, Array]:
    """Rows and weights for `LowRank`, by 4 l r = (l + r)**2 - (l - r)**2 with l and r level."""
    left = _dense_rows(term.left, n)
    if maps.same(term.left, term.right):
        return left, term.weights
    right = _dense_rows(term.right, n)
    level = np.sqrt(np.linalg.norm(right, axis=1) / np.linalg.norm(left, axis=1))[:, None]
    left, right = left * level, right / level
    return np.vstack([left + right, left - right]), np.append(term.weights, -term.weights) / 4


def _dense_rows(side: LinearMap, n: int) -> Array:
    M = side.matrix if maps.is_dense(side.matrix) else side.matrix.toarray()
    if side.columns.size == n:
        return np.asarray(M)
    rows = np.zeros((len(M), n))
    rows[:, side.columns] = M
    return rows


def _product(term: _Term) -> _Block:
    """A block whose symmetric part is that of the term."""
    w, left, right = term
    if right.matrix is None:
        left, right = right, left
    L, R = left.matrix, right.matrix
    uniform = maps.all_equal(w, w[0])
    if L is R and maps.is_dense(L) and L.size > maps.SMALL and uniform:
        transposed = not L.flags.f_contiguous
        upper = blas.dsyrk(2 * w[0], L.T if transposed else L, trans=not transposed)
        np.einsum("ii->i", upper)[:] /= 2
        return _Block(upper, left.columns, right.columns)
    if not (uniform and w[0] == 1 and R is not None):
        R = maps.scale_rows(R, w)
    return _Block(R if L is None else maps.compose(L.T, R), left.columns, right.columns)


def _dense(blocks: list[_Block], n: int) -> Array:
    first = blocks[0].matrix
    if len(blocks) == 1 and maps.is_dense(first) and first.shape == (n, n):
        total = first
    else:
        total = np.zeros((n, n))
        for M, rows, columns in blocks:
            if not maps.is_dense(M):
                values, at_row, at_column = maps.entries(M, rows.size)
                np.add.at(total, (rows[at_row], columns[at_column]), values)
            elif isinstance(across := maps.as_slice(columns), slice):
                total[maps.as_slice(rows), across] += M
            else:
                total[rows[:, None], columns] += M
    total = total if total.flags.c_contiguous else np.ascontiguousarray(total.T)
    if n > _DENSE_ORDER and issymmetric(total):  # half a pass, against three for the sum
        return np.asarray(total)
    total = total + total.T
    total /= 2
    return np.asarray(total)


def _sparse(blocks: list[_Block], n: int) -> Matrix:
    if not blocks:
        return zero(n).data
    parts = []
    for M, rows, columns in blocks:
        values, at_row, at_column = maps.entries(M, rows.size)
        parts.append((values / 2, rows[at_row], columns[at_column]))
    values, at_row, at_column = map(np.concatenate, zip(*parts, strict=True))
    index = np.int32 if n <= np.iinfo(np.int32).max else np.int64
    if (at_row == at_column).all():
        return sp.csr_array((2 * values, (at_row.astype(index),) * 2), shape=(n, n))
    half = sp.csr_array((values, (at_row.astype(index), at_column.astype(index))), shape=(n, n))
    return sp.csr_array(half + half.T)
