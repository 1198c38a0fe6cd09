"""Vectors of polynomials of degree two at most, in the real coordinates x of a model.

Entry i is `constant[i] + (matrix @ x[columns])[i] + sum_k weights[i, k] * left[k] * right[k]`,
where `left` and `right` are vectors of real affine functions. Products stay factored until
`assembly` needs their matrix, so a linear atom only ever acts on `matrix` and `weights`, and is
the same operation on affine and on quadratic arguments.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import maps
from fracmodel.frontends.cvx.maps import Map
from fracmodel.linalg.arrays import Array, scatter
from fracmodel.linalg.twofold import Twofold

# Past this many, a sum's small products are merged, so that a Python loop is assembled at once.
_MANY_PRODUCTS = 16


class LinearMap(NamedTuple):
    """`matrix @ x[columns]`, with `columns` increasing."""

    matrix: Map
    columns: Array


class Products(NamedTuple):
    """`weights @ (left * right)`. These are squares if `left is right`."""

    weights: Map
    left: Polynomial
    right: Polynomial


class Polynomial(NamedTuple):
    """The entries of an expression, in column-major order. Coefficients may be complex.

    Read about an origin, an expression has a `tail`: what rounding took from each constant.
    """

    constant: Array
    linear: LinearMap | None = None
    products: tuple[Products, ...] = ()
    tail: Array | None = None

    @property
    def precise(self) -> Twofold:
        """The constants with their tails."""
        return Twofold.of(self.constant, self.tail)

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.constant.size

    @property
    def degree(self) -> int:
        """The highest degree among the entries."""
        return 2 if self.products else 0 if self.linear is None else 1

    @property
    def is_complex(self) -> bool:
        """Whether any coefficient has a complex type."""
        return (
            self.constant.dtype.kind == "c"
            or (self.linear is not None and maps.is_complex(self.linear.matrix))
            or any(maps.is_complex(term.weights) for term in self.products)
        )

    def mapped(self, T: Map) -> Polynomial:
        """`T @ self`, for an explicit map T."""
        if self.tail is not None:
            return self._with(lambda M: maps.compose(T, M), *self.precise.mapped(T))
        is_zero = not np.count_nonzero(self.constant)
        constant = np.zeros(T.shape[0]) if is_zero else maps.act(T, self.constant)
        return self._with(lambda M: maps.compose(T, M), constant)

    def scaled(self, factors: Array) -> Polynomial:
        """Each entry times its factor."""
        if maps.all_equal(factors, 1):
            return self
        if self.tail is not None:
            return self._with(lambda M: maps.scale_rows(M, factors), *self.precise.scaled(factors))
        return self._with(lambda M: maps.scale_rows(M, factors), self.constant * factors)

    def negated(self) -> Polynomial:
        """Minus each entry."""
        return self.scaled(np.full(self.size, -1.0))

    def shifted(self, constant: Array) -> Polynomial:
        """Each entry plus its constant."""
        total, tail = _sum_of_constants([self, Polynomial(np.asarray(constant))])
        return Polynomial(total, self.linear, self.products, tail)

    def summed(self, owners: Array | None = None, count: int = 1) -> Polynomial:
        """`count` sums, with entry i added to sum `owners[i]`."""
        if count == 1 or owners is None:
            return self if self.size == 1 else self.mapped(np.ones((1, self.size)))
        ones = np.ones(self.size)
        return self.mapped(
            maps.from_entries(ones, owners, np.arange(self.size), (count, self.size))
        )

    def take(self, rows: Array) -> Polynomial:
        """These entries, in this order."""
        if rows.size == self.size and (rows == np.arange(rows.size)).all():
            return self
        linear = None
        if self.linear is not None:
            matrix, kept = maps.select(self.linear.matrix, rows)
            columns = self.linear.columns if kept is None else self.linear.columns[kept]
            linear = LinearMap(matrix, columns) if columns.size else None
        products = []
        for weights, left, right in self.products:
            weights, kept = maps.select(weights, rows)
            if kept is None:
                products.append(Products(weights, left, right))
            elif kept.size:
                taken = left.take(kept)
                products.append(
                    Products(weights, taken, taken if left is right else right.take(kept))
                )
        tail = None if self.tail is None else self.tail[rows]
        return Polynomial(self.constant[rows], linear, tuple(products), tail)

    def conjugate(self) -> Polynomial:
        """The complex conjugate."""
        return self._entrywise(lambda M: M.conj() if maps.is_complex(M) else M)

    def real(self) -> Polynomial:
        """The real part."""
        if not self.is_complex:
            return self
        part = self._entrywise(lambda M: M.real.copy() if maps.is_complex(M) else M)
        return part._without_zeros()

    def imag(self) -> Polynomial:
        """The imaginary part."""
        return self.scaled(np.full(self.size, -1j)).real()

    def _entrywise(self, change: Callable[[Map], Map]) -> Polynomial:
        return self._with(change, change(self.constant), change(self.tail))

    def _with(
        self, change: Callable[[Map], Map], constant: Array, tail: Array | None = None
    ) -> Polynomial:
        linear = self.linear
        return Polynomial(
            constant,
            None if linear is None else LinearMap(change(linear.matrix), linear.columns),
            tuple(Products(change(W), left, right) for W, left, right in self.products),
            tail,
        )

    def _without_zeros(self) -> Polynomial:
        linear = self.linear
        if linear is not None and not _has_entries(linear.matrix):
            linear = None
        products = tuple(term for term in self.products if _has_entries(term.weights))
        return Polynomial(self.constant, linear, products, self.tail)


def add(terms: Sequence[Polynomial]) -> Polynomial:
    """The sum of polynomials of one size."""
    if len(terms) == 1:
        return terms[0]
    constant, tail = _sum_of_constants(terms)
    linear = _placed([(p.linear, 0) for p in terms if p.linear is not None], constant.size)
    products = [(term, 0) for p in terms for term in p.products]
    return Polynomial(constant, linear, _merged(products, constant.size), tail)


def _sum_of_constants(terms: Sequence[Polynomial]) -> tuple[Array, Array | None]:
    if any(term.tail is not None for term in terms):
        return reduce(Twofold.plus, (term.precise for term in terms))
    return reduce(np.add, [term.constant for term in terms]), None


def stack(parts: Sequence[Polynomial]) -> Polynomial:
    """The entries of all the parts, one part after another."""
    if len(parts) == 1:
        return parts[0]
    constant = np.concatenate([p.constant for p in parts])
    placed = list(zip(parts, accumulate((p.size for p in parts), initial=0), strict=False))
    linear = _placed([(p.linear, at) for p, at in placed if p.linear is not None], constant.size)
    products = [(term, at) for p, at in placed for term in p.products]
    has_tail = any(p.tail is not None for p in parts)
    tail = np.concatenate([p.precise.tail for p in parts]) if has_tail else None
    return Polynomial(constant, linear, _merged(products, constant.size), tail)


def multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    """The entrywise product, where the degrees add up to two at most."""
    if a.degree == 0 or b.degree == 0:
        return b.scaled(a.constant) if a.degree == 0 else a.scaled(b.constant)
    if not (a.is_complex or b.is_complex):
        zeros = np.zeros(a.size)
        return Polynomial(zeros, None, (Products(None, a, b),), None if a.tail is None else zeros)
    lefts = [(1, a.real()), (1j, a.imag())]
    rights = lefts if a is b else [(1, b.real()), (1j, b.imag())]
    terms = [(u * v, multiply(left, right)) for u, left in lefts for v, right in rights]
    return add([term.scaled(np.full(a.size, unit)) for unit, term in terms])


def squared_magnitude(p: Polynomial) -> Polynomial:
    """`abs(p)**2` for an affine p, as a sum of real squares."""
    parts = [p.real(), p.imag()] if p.is_complex else [p]
    return add([multiply(part, part) for part in parts])


def collected(p: Polynomial) -> Polynomial:
    """The same polynomial with equal squares as one, so that those that cancel do so exactly.

    Interference is often typed as all the power received, less that of the signal.
    """
    squares = [t for t in p.products if t.left is t.right and t.left.linear is not None]
    signs = (maps.stored(t.weights).real.min(initial=0) for t in squares if t.weights is not None)
    if len(squares) < 2 or min(signs, default=0) >= 0:
        return p
    weights, left, _ = _joined([(term, 0) for term in squares], p.size)
    assert left.linear is not None
    M = sp.csr_array(maps.explicit(left.linear.matrix, left.size)).sorted_indices()
    # Rows are matched by one product with a fixed vector, and then compared entry by entry.
    keys = np.column_stack([M @ scatter(M.shape[1]), *left.precise])
    _, first, owners = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    twins = first[owners.ravel()]
    twins = np.where(np.diff((M[twins] != M).indptr), np.arange(left.size), twins)
    first, owners = np.unique(twins, return_inverse=True)
    if first.size == left.size:
        return p
    shape, distinct = (left.size, first.size), left.take(first)
    merge = maps.from_entries(np.ones(left.size), np.arange(left.size), owners, shape)
    others = [term for term in p.products if not any(term is each for each in squares)]
    merged = Products(maps.compose(weights, merge), distinct, distinct)
    return p._replace(products=(*others, merged))


def _has_entries(M: Map) -> bool:
    return M is None or bool(maps.stored(M).any())


def _height(M: Map, width: int) -> int:
    return width if M is None else int(M.shape[0])


def _placed(parts: list[tuple[LinearMap, int]], size: int) -> LinearMap | None:
    """The sum of linear parts, each starting at its row, on the union of their columns."""
    if not parts:
        return None
    first = parts[0][0]
    if len(parts) == 1 and _height(first.matrix, first.columns.size) == size:
        return first
    if all(part.columns is first.columns for part, _ in parts):
        columns = first.columns
    else:
        columns = np.sort(np.concatenate([part.columns for part, _ in parts]), kind="stable")
        columns = columns[np.append(True, columns[1:] != columns[:-1])]
    blocks = [(part.matrix, at, columns.searchsorted(part.columns)) for part, at in parts]
    return LinearMap(maps.place(blocks, (size, columns.size)), columns)


def _merged(terms: list[tuple[Products, int]], size: int) -> tuple[Products, ...]:
    """Products that each start at their row, as terms of `size` rows; many small ones as one."""
    if len(terms) <= _MANY_PRODUCTS:
        return tuple([_joined([term], size) for term in terms])
    groups: dict[int | bool, list[tuple[Products, int]]] = {}
    for i, (term, at) in enumerate(terms):
        merges = _is_small(term.left) and _is_small(term.right)
        groups.setdefault(term.left is term.right if merges else -1 - i, []).append((term, at))
    return tuple(_joined(group, size) for group in groups.values())


def _is_small(factor: Polynomial) -> bool:
    matrix: Map = None if factor.linear is None else factor.linear.matrix
    return factor.size == 1 or not maps.is_dense(matrix) or matrix.size <= maps.SMALL


def _joined(terms: list[tuple[Products, int]], size: int) -> Products:
    first = terms[0][0]
    if len(terms) == 1 and _height(first.weights, first.left.size) == size:
        return first
    left = stack([term.left for term, _ in terms])
    squares = all(term.left is term.right for term, _ in terms)
    right = left if squares else stack([term.right for term, _ in terms])
    starts = accumulate((term.left.size for term, _ in terms), initial=0)
    blocks = [
        (term.weights, at, np.arange(start, start + term.left.size))
        for (term, at), start in zip(terms, starts, strict=False)
    ]
    return Products(maps.place(blocks, (size, left.size)), left, right)
