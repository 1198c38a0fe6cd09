"""A graph as a convex quadratic program in which booleans switch variables off.

The target is a convex quadratic, or a ratio r / sigma of an affine function to the root of one. For
r > 0, take t = r / sigma**2 and y = t x. Then sigma(y, t)**2 - 2 r(y, t) = -(r / sigma)**2, so the
ratio too is bounded by a quadratic program, in (y, t), whose rows in x are homogenised.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import eigvalsh, lapack

from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Affine, Graph
from fracmodel.model.node_table import combination, entry
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.product import Quotient
from fracmodel.model.tolerances import SLACK
from fracmodel.presolve.graph.indicators import indicators, is_boolean
from fracmodel.presolve.graph.quadratic_columns import (
    QuadraticTerms,
    dense_rows,
    is_root,
    written_out,
)

# The matrices are dense.
_MOST_ENTRIES = 1e7
# The diagonal is this share of the largest that leaves Q semidefinite, so that Q is definite.
_SHRINKAGE = 0.99
# A variable without a boolean gains nothing from the diagonal but a finite minimum: a small share.
_UNSWITCHED = 1e-3


@dataclass(frozen=True, eq=False)
class SwitchedProgram:
    """Minimise u'Qu + d'y**2 + c'u + costs'z + constant, where Gu + Hz + h <= 0 and u = (y, t).

    Here y = t v[columns] and z = v[booleans]. Q is semidefinite, and t = 1 unless `is_ratio`.

    Attributes:
        column: The cost rises with the target `sign * v[column]`.
        owners: For each of y, the place in z of the boolean that switches it off, or -1.
        lower: The least v[columns] while that boolean is one. Likewise `upper`.
        is_inverted: Whether the target is sigma / r.
        is_complete: Whether the program has all of the model's constraints.
    """

    column: int
    sign: float
    columns: Array
    booleans: Array
    owners: Array
    lower: Array
    upper: Array
    Q: Array
    d: Array
    c: Array
    costs: Array
    constant: float
    G: Array
    H: Array
    h: Array
    equality: Array
    is_ratio: bool
    is_inverted: bool
    is_complete: bool

    def bound(self, least: Array | float) -> Array:
        """The least value of the target, given that of the program."""
        if not self.is_ratio:
            return np.asarray(least)
        ratio = np.sqrt(np.maximum(np.negative(least), 0.0)) + 0.0
        return np.asarray(1 / ratio if self.is_inverted else -ratio)


_READ: WeakKeyDictionary[Graph, SwitchedProgram | None] = WeakKeyDictionary()


def program_of(graph: Graph) -> SwitchedProgram | None:
    """The graph's program, or None if it has not that structure."""
    if graph not in _READ:
        _READ[graph] = _read(graph) if graph.integers.size else None
    return _READ[graph]


def _read(graph: Graph) -> SwitchedProgram | None:
    if not (links := indicators(graph)).variables.size:
        return None
    column, sign = graph.objective, 1.0
    while (node := graph.node(column)) is not None and len(node.inputs) == 1:
        rises, falls = graph.blocks_of([(column, 0)])[0].monotonicity(graph.bounds)
        if rises[0] == falls[0]:
            break
        column, sign = node.inputs[0], sign if rises[0] else -sign
    sides = node.inputs if node is not None and node.kind is Quotient else ()
    is_inverted = bool(sides) and sign > 0 and not is_root(graph, sides[1])
    linear = combination([])
    if not sides:
        square = QuadraticTerms(graph, combination([(sign, written_out(graph, column))]))
    elif is_root(graph, sides[not is_inverted]):
        square = QuadraticTerms.square_of(graph, sides[not is_inverted])
        linear = combination(
            [(-2 if is_inverted else 2 * sign, written_out(graph, sides[is_inverted]))]
        )
    else:
        return None
    used = np.union1d(square.columns, linear.columns)
    kinks = _kinks(graph)
    if any(each not in kinks for each in used[used >= graph.size].tolist()):
        return None
    forms, equalities, is_complete = _rows(graph, used, kinks, links.rows)
    everything = np.concatenate(
        [used, links.variables, links.booleans, *(f.columns for f in forms)]
    )
    everything = np.unique(everything)
    if everything.size * (everything.size / 4 + len(forms)) > _MOST_ENTRIES:
        return None
    is_z = is_boolean(graph)[everything]
    y, z = np.append(np.flatnonzero(~is_z), everything.size), np.flatnonzero(is_z)
    columns, booleans, own = everything[~is_z], everything[is_z], square.columns
    matrix, own_error = square.over(own)
    places = np.append(everything.searchsorted(own), everything.size)
    M, error = np.zeros((everything.size + 1,) * 2), np.zeros(everything.size + 1)
    M[np.ix_(places, places)], error[places] = matrix, own_error
    c, constant = dense_rows([linear], everything)[0], 0.0
    if not sides:
        c, constant = np.append(2 * M[-1, :-1], 0.0), M[-1, -1] - error[-1]
        M[-1] = M[:, -1] = 0.0
    if M[z].any() or (sides and c[z].any()) or (c[:-1][everything >= graph.size] < 0).any():
        return None
    owners, places = np.full(columns.size, -1), columns.searchsorted(links.variables)
    lower, upper = np.full(columns.size, -math.inf), np.full(columns.size, math.inf)
    owners[places] = booleans.searchsorted(links.booleans)
    lower[places], upper[places] = links.lower, links.upper
    if (parts := _split(M[np.ix_(y, y)], error[y], np.append(owners >= 0, False))) is None:
        return None
    rows, equality = dense_rows(forms, everything), np.array(equalities, bool)
    G, H, h = rows[:, y], rows[:, z], rows[:, -1].copy()
    has_y = G[:, :-1].any(axis=1) & bool(sides)
    G[~has_y, -1], h[has_y] = 0.0, 0.0
    if (is_mixed := has_y & H.any(axis=1)).any():  # t z is not linear, so z takes its weakest value
        G[is_mixed, -1] += np.minimum(H[is_mixed], 0.0).sum(axis=1)
        H[is_mixed], equality[is_mixed] = 0.0, False
    is_complete &= not (is_mixed.any() or graph.is_integer[columns].any())
    is_complete &= not M[:-1][everything >= graph.size].any()
    return SwitchedProgram(
        column, sign, columns, booleans, owners, lower, upper, *parts, c[y], c[z], constant,
        G, H, h, equality, bool(sides), is_inverted, is_complete,
    )  # fmt: skip


def _kinks(graph: Graph) -> dict[int, list[Affine]]:
    """For each node that is the largest of some affine functions of the variables, those."""
    found: dict[int, list[Affine]] = {}
    for block in graph.blocks:
        for k, column, sign in zip(*(block.pieces() or ((), (), ())), strict=True):
            piece = combination([(sign, written_out(graph, column))])
            found.setdefault(int(block.output[k]), []).append(piece)
    return {
        column: pieces
        for column, pieces in found.items()
        if all((piece.columns < graph.size).all() for piece in pieces)
    }


def _rows(
    graph: Graph, used: Array, kinks: dict[int, list[Affine]], skipped: frozenset[int]
) -> tuple[list[Affine], list[bool], bool]:
    """The user's linear rows with the epigraphs that they need, and whether those are all."""
    forms, equality, is_complete = [], [], all(cone.source < 0 for cone in graph.cones)
    needed = set(used[used >= graph.size].tolist())
    for k, (form, is_equality, source) in enumerate(graph.rows):
        nodes = form.columns[form.columns >= graph.size].tolist()
        if source < 0 or k in skipped or (form.columns.size <= 1 and not nodes):
            continue
        if all(column in kinks for column in nodes):
            forms.append(form)
            equality.append(is_equality)
            needed.update(nodes)
            # An epigraph is exact only in a row that pushes it down.
            weights = form.weights[form.columns >= graph.size]
            is_complete &= not (nodes and (is_equality or weights.min() < 0))
        else:
            is_complete = False
    pieces = [combination([(1, p), (-1, entry(c))]) for c in sorted(needed) for p in kinks[c]]
    domains = (graph.node(each.column) for each in graph.domains)
    is_complete &= not any(
        n and n.kind is Linear and max(n.inputs, default=0) < graph.size for n in domains
    )
    return forms + pieces, equality + [False] * len(pieces), is_complete


def _split(M: Array, error: Array, is_switched: Array) -> tuple[Array, Array] | None:
    """A semidefinite Q and d >= 0 with Q + diag(d, 0) below the exact M, if M is semidefinite.

    The most that one entry could take alone is 1 / inv(M)[i, i]. One eigenvalue scales them all.
    """
    support, d = np.flatnonzero(M.diagonal() > 0), np.zeros(len(M))
    if not is_switched[support].any() or np.delete(M, support, axis=0).any():
        return None
    block, error = np.ix_(support, support), error[support]
    S = M[block] - np.diag(error)
    factor, failed = lapack.dpotrf(S)
    if not failed:
        inverse = lapack.dpotri(factor)[0]
        shares = np.where(is_switched, 1.0, _UNSWITCHED * (np.arange(len(M)) < len(M) - 1))
        roots = np.sqrt(shares[support] / inverse.diagonal())
        largest = eigvalsh(roots * inverse * roots[:, None], lower=False)[-1]
        diagonal = _SHRINKAGE / largest * roots**2
        if stacks.is_definite(S - np.diag(diagonal + error)):
            Q = M.copy()
            Q[block], d[support] = S - np.diag(diagonal), diagonal
            return Q, d[:-1]
    # A singular form counts as convex to within its rounding, as it does in the linear relaxation.
    return (M, d[:-1]) if stacks.is_definite(S + np.diag(SLACK * error)) else None
