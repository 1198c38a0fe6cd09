"""Between the parser's vectors of polynomials and the builder's scalar forms."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.builder import Builder
from fracmodel.frontends.cvx import maps, polynomial
from fracmodel.frontends.cvx.polynomial import LinearMap, Polynomial, Products
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.model.graph import Affine
from fracmodel.model.node_table import forms_of, number


def vector(forms: list[Affine]) -> Polynomial:
    """Some forms as the entries of an affine polynomial."""
    constant = np.array([form.constant for form in forms], float)
    if len(forms) == 1:
        columns, weights, _ = forms[0]
        return Polynomial(constant, LinearMap(weights[None], columns) if columns.size else None)
    columns, places = np.unique(np.concatenate([f.columns for f in forms]), return_inverse=True)
    if not columns.size:
        return Polynomial(constant)
    rows = np.repeat(np.arange(len(forms)), [form.columns.size for form in forms])
    weights, shape = np.concatenate([f.weights for f in forms]), (len(forms), columns.size)
    return Polynomial(constant, LinearMap(maps.from_entries(weights, rows, places, shape), columns))


def scalars(builder: Builder, p: Polynomial) -> list[Affine]:
    """The entries of a real polynomial, with a node for each of its products."""
    p = affine(builder, p)
    if p.linear is None:
        return [number(c) for c in p.constant]
    return forms_of(maps.explicit(p.linear.matrix, p.size), p.constant, p.linear.columns)


def affine(builder: Builder, p: Polynomial) -> Polynomial:
    """The same values, of degree one in v."""
    if not p.products:
        return p
    parts = [_lowered(builder, term, p.size) for term in p.products]
    return polynomial.add([p._replace(products=()), *parts])


def _lowered(builder: Builder, term: Products, size: int) -> Polynomial:
    weights, left, right = term
    if left.size > size and left.linear and right.linear and not maps.is_complex(weights):
        W = sp.csr_array(weights)
        if left is not right and _is_matrix_form(W, left, right):
            return vector([_quad(builder, W[[i]], left, right) for i in range(size)])
        if left is right and size == 1 and _is_tall(left) and (W.data > 0).all():
            left = right = _triangular(left, W.toarray()[0])
            weights = np.ones((1, left.size))
    builder.reserve(left.size)
    firsts = scalars(builder, left)
    seconds = firsts if left is right else scalars(builder, right)
    products = vector(list(map(builder.table.product, firsts, seconds)))
    return products if weights is None else products.mapped(weights)


def _is_matrix_form(W: Matrix, left: Polynomial, right: Polynomial) -> bool:
    """Whether it adds up products of linear forms that are sums, as x @ (A @ x) does."""
    if left.constant.any() or right.constant.any() or np.diff(W.indptr).max() < 2:
        return False
    return bool(max(_matrix(side).count_nonzero() for side in (left, right)) > left.size)


def _matrix(p: Polynomial) -> Matrix:
    assert p.linear is not None
    return sp.csr_array(maps.explicit(p.linear.matrix, p.size))


def _quad(builder: Builder, weights: Matrix, left: Polynomial, right: Polynomial) -> Affine:
    assert left.linear is not None and right.linear is not None
    L, R = _matrix(left)[weights.indices], _matrix(right)[weights.indices]
    half = sp.coo_array(L.T @ sp.diags_array(weights.data / 2) @ R)
    columns = np.union1d(left.linear.columns, right.linear.columns)
    rows = columns.searchsorted(left.linear.columns)[half.row]
    places = rows, columns.searchsorted(right.linear.columns)[half.col]
    A = sp.csr_array((half.data, places), (columns.size, columns.size))
    return builder.table.quad(columns, A + A.T)


def _is_tall(p: Polynomial) -> bool:
    assert p.linear is not None
    return maps.is_dense(p.linear.matrix) and p.size > 2 * (p.linear.columns.size + 1)


def _triangular(p: Polynomial, weights: Array) -> Polynomial:
    """Fewer residuals with the same weighted sum of squares, by QR, which is backward stable."""
    assert p.linear is not None
    bordered = np.sqrt(weights)[:, None] * np.column_stack([p.linear.matrix, p.constant])
    R = np.asarray(np.linalg.qr(bordered, mode="r"))
    return Polynomial(R[:, -1].copy(), LinearMap(R[:, :-1].copy(), p.linear.columns))
