"""The nodes of a graph while it is built. Equal expressions get one column.

Each method takes and returns `Affine` forms over v, and simplifies by identities that keep the
value wherever it is defined. Domains are the caller's to record, so none is lost to an identity.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.model.graph import Affine
from fracmodel.model.nodes.base import NO_COLUMNS, Block, Node
from fracmodel.model.nodes.functions import Abs, Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.maximum import Max
from fracmodel.model.nodes.product import Product, Quotient
from fracmodel.model.nodes.quad import Quad
from fracmodel.model.nodes.relative_entropy import RelativeEntropy
from fracmodel.model.nodes.univariate import Univariate

# A factor stays inside a power if its own power has more digits than this, and might overflow.
_MOST_DIGITS = 100


def number(value: float) -> Affine:
    """A constant."""
    return Affine(NO_COLUMNS, np.zeros(0), float(value))


def entry(column: int, weight: float = 1.0) -> Affine:
    """`weight * v[column]`."""
    return Affine(np.array([column]), np.array([weight], float)) if weight else number(0.0)


def combination(terms: Iterable[tuple[float, Affine]], constant: float = 0.0) -> Affine:
    """The sum of weight times form, plus a constant."""
    totals: dict[int, float] = {}
    for weight, form in terms:
        constant += weight * form.constant
        for column, each in zip(form.columns.tolist(), form.weights.tolist(), strict=True):
            totals[column] = totals.get(column, 0.0) + weight * each
    columns = sorted(column for column, total in totals.items() if total)
    weights = np.array([totals[column] for column in columns], float)
    return Affine(np.array(columns, int), weights, constant)


def forms_of(G: Matrix, h: Array, columns: Array) -> list[Affine]:
    """The rows of `G @ v[columns] + h`, for a dense or sparse G."""
    if isinstance(G, np.ndarray):
        rows, places = G.nonzero()
        weights, ends = G[rows, places], rows.searchsorted(np.arange(len(G) + 1))
    else:
        G = sp.csr_array(G, copy=True)
        G.sum_duplicates()
        G.eliminate_zeros()
        weights, places, ends = G.data, G.indices, G.indptr
    used, weights, starts = columns[places], weights.astype(float), ends.tolist()
    return [
        Affine(used[start:end], weights[start:end], constant)
        for start, end, constant in zip(starts, starts[1:], h.tolist(), strict=False)
    ]


class NodeTable:
    """Nodes over `size` variables. The columns in `booleans` are zero or one."""

    def __init__(self, size: int, nodes: Sequence[Node] = (), booleans: Iterable[int] = ()) -> None:
        self.size, self.nodes, self.booleans = size, list(nodes), set(booleans)
        self._columns = {_key(node): size + k for k, node in enumerate(nodes)}

    def add(self, kind: type[Block], inputs: Iterable[int], data: Any = None) -> int:
        """The column of a node."""
        node = Node(kind, tuple(inputs), data)
        column = self._columns.setdefault(_key(node), self.size + len(self.nodes))
        if column == self.size + len(self.nodes):
            self.nodes.append(node)
        return column

    def node(self, column: int, kind: type[Block]) -> Node | None:
        """The node of a column, if it is of this kind."""
        node = self.nodes[column - self.size] if column >= self.size else None
        return node if node is not None and node.kind is kind else None

    def column(self, a: Affine) -> int:
        """A column that equals the form."""
        if a.columns.size == 1 and a.weights[0] == 1 and not a.constant:
            return int(a.columns[0])
        return self.add(Linear, a.columns.tolist(), (a.weights, float(a.constant) + 0.0))

    def form(self, column: int) -> Affine:
        """A column as a form, written out if it is a linear node."""
        node = self.node(column, Linear)
        return entry(column) if node is None else Affine(np.array(node.inputs, int), *node.data)

    def factored(self, a: Affine) -> tuple[float, int]:
        """A factor and a column whose product is the form."""
        if a.columns.size == 1 and not a.constant:
            return float(a.weights[0]), int(a.columns[0])
        return 1.0, self.column(a)

    def positive_multiple(self, a: Affine) -> tuple[float, int]:
        """As `factored`, with a column that has the form's own sign."""
        factor, column = self.factored(a)
        return (factor, column) if factor > 0 else (1.0, self.column(a))

    def product(self, a: Affine, b: Affine) -> Affine:
        """a * b. A product with the reciprocal of c is a quotient by c."""
        for one, other in ((a, b), (b, a)):
            if not one.columns.size:
                return combination([(one.constant, other)])
        (p, left), (q, right) = self.factored(a), self.factored(b)
        if left == right:
            return combination([(p * q, self.power(entry(left), 2.0))])
        for factor, top in ((left, right), (right, left)):
            if (divisor := self.reciprocal_of(factor)) is not None:
                return self.quotient(entry(top, p * q), entry(divisor))
        column = self.add(Product, sorted((left, right)))
        if left in self.booleans and right in self.booleans:
            self.booleans.add(column)
        return entry(column, p * q)

    def relative_entropy(self, a: Affine, b: Affine) -> Affine:
        """a log(a / b), where neither is negative."""
        columns = self.column(a), self.column(b)
        return entry(self.add(RelativeEntropy, columns)) if len({*columns}) > 1 else number(0.0)

    def quotient(self, a: Affine, b: Affine) -> Affine:
        """a / b."""
        if not b.columns.size and b.constant:
            return combination([(1 / b.constant, a)])
        if not (a.columns.size or a.constant):
            return a
        p, above = self.factored(a) if a.columns.size else (a.constant, self.column(number(1.0)))
        q, below = self.positive_multiple(b)
        if above == below:
            return number(p / q)
        return entry(self.add(Quotient, (above, below)), p / q)

    def reciprocal_of(self, column: int) -> int | None:
        """The column b, if this one is 1 / b."""
        node = self.node(column, Quotient)
        above = None if node is None else self.node(node.inputs[0], Linear)
        is_one = above is not None and not above.inputs and above.data[1] == 1
        return node.inputs[1] if node is not None and is_one else None

    def power(self, a: Affine, p: float) -> Affine:
        """a**p, where a is in the domain of `Power`."""
        if p in (0, 1):
            return a if p else number(1.0)
        is_even = p > 0 and p % 2 == 0
        factor, column = self.factored(a) if is_even else self.positive_multiple(a)
        if abs(p * math.log10(abs(factor))) > _MOST_DIGITS:
            factor, column = 1.0, self.column(a)
        if column in self.booleans and p > 0:
            return entry(column, factor**p)
        if is_even and (modulus := self.node(column, Abs)):
            column = modulus.inputs[0]
        elif (inner := self.node(column, Power)) and inner.data * p == 1 and inner.data < 1:
            return combination([(factor**p, self.form(inner.inputs[0]))])
        elif inner and (inner.data, p) == (2, 0.5):
            return entry(self.add(Abs, inner.inputs), factor**p)
        return entry(self.add(Power, [column], float(p)), factor**p)

    def apply(self, kind: type[Univariate], a: Affine, parameter: float | None = None) -> Affine:
        """A function of one variable."""
        factor, column = self.factored(a) if kind is Abs else (1.0, self.column(a))
        return entry(self.add(kind, [column], parameter), abs(factor))

    def maximum(self, forms: Sequence[Affine]) -> Affine:
        """The largest of some forms."""
        columns = sorted({self.column(form) for form in forms})
        return entry(self.add(Max, columns)) if len(columns) > 1 else forms[0]

    def quad(self, columns: Array, A: Matrix) -> Affine:
        """u'Au for u = v[columns], which are distinct, and a symmetric A."""
        A = sp.csr_array(A, dtype=float, copy=True)
        A.sum_duplicates()
        A.eliminate_zeros()
        if (used := np.flatnonzero(np.diff(A.indptr))).size < columns.size:
            A, columns = A[used][:, used], columns[used]
        # With no cross term, or too few squares to be definite, the matrix tells nothing more.
        if not 2 <= np.count_nonzero(A.diagonal()) < A.nnz:
            return self.products(columns, A)
        return entry(self.add(Quad, columns.tolist(), A))

    def products(self, columns: Array, A: Matrix) -> Affine:
        """u'Au as a sum of products, for a symmetric A in CSR storage."""
        rows = np.repeat(np.arange(columns.size), np.diff(A.indptr))
        entries = zip(columns[rows].tolist(), columns[A.indices].tolist(), A.data, strict=True)
        return combination(
            (weight * (1 + (i < j)), self.product(entry(i), entry(j)))
            for i, j, weight in entries
            if i <= j
        )


def _key(node: Node) -> Hashable:
    return node.kind, node.inputs, node.kind.identity(node)
