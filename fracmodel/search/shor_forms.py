"""A graph as a function of a few quadratic forms, and whether Shor's relaxation suits it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import eigvalsh
from scipy.sparse.csgraph import connected_components

from fracmodel.certify.outer_approximation import BoxRows, OuterApproximation
from fracmodel.certify.shor import Cube, quadratic_part
from fracmodel.linalg.arrays import Array
from fracmodel.model.intervals import Box, Interval
from fracmodel.model.nodes.functions import Power
from fracmodel.model.quadratic_part import OTHER, is_quadratic

# The most variables, and affine columns. The most rows, and entries of all the forms' matrices.
_MOST_VARIABLES, _MOST_AFFINE, _MOST_ROWS, _MOST_ENTRIES = 130, 800, 250, 2e7
# With fewer factors, dividing their intervals is quick. The first is for variables that only enter
# through the forms, where the linear relaxation has no bounds to use.
_LEAST_FACTORS, _LEAST_DENSE = 3, 5
# Products are dense if they are this share of the factors' pairs, or this many for each factor.
_DENSE_SHARE, _DENSE_DEGREE = 0.5, 2.5
# Products between two groups, of up to so many factors in all, close sooner by linear programs.
_FEW_BILINEAR = 24
# A linear row is a definition, and a matrix is semidefinite, to this share of its terms.
_ZERO = 1e-10


class GraphForms:
    """The quadratics that the rest of a graph reads. Form k is `slopes[k] @ v`.

    The first are the `columns`, and the rest are the quadratic parts of rows. `matrices` come from
    `QuadraticPart.matrix`, and `others` are the columns that are not quadratic. `slot` has each
    column's place among the forms and the others.
    """

    def __init__(self, outer: OuterApproximation, target: int, sizes: Array) -> None:
        self.outer, self.sizes, self.part = outer, sizes, quadratic_part(outer)
        graph, part, row, column = outer.graph, self.part, outer.row, outer.column
        # Lifting's identities among quadratics, which have no constant, hold for every matrix.
        rows = tuple(each for each in graph.rows if each.source >= 0 or each.form.constant)
        self.model = replace(graph, rows=rows, cones=())
        self.is_sparse = False  # whether few pairs of the factors are multiplied
        is_other = part.degrees == OTHER
        self.others = np.flatnonzero(is_other & graph.needed)
        is_kept = np.bincount(row, is_other[column], outer.equality.size) > 0
        for *_, slots in outer.cones:
            is_kept[slots.rows] = False
        A, c, _ = outer.propagator.rows
        given = [each for each in graph.rows if each.form.columns.size != 1]
        is_own = np.array([each.source >= 0 or each.form.constant != 0 for each in given], bool)
        is_kept[: len(given)] |= is_own & (part.row_degrees[: len(given)] == 2)
        self.row_numbers = np.flatnonzero(is_kept)

        is_read, in_node = np.zeros(graph.width, bool), is_kept[row] & (row >= c.size)
        is_read[column[in_node]] = is_read[target] = True
        is_read |= (np.isfinite(self.model.bounds.lower) | np.isfinite(self.model.bounds.upper)) & (
            part.degrees == 2
        )
        self.columns = np.flatnonzero(is_read & ~is_other)
        summed = np.unique(row[is_kept[row] & ~in_node & ~is_other[column]])
        count = self.columns.size + summed.size
        self.slot = np.full(graph.width, -1)
        self.slot[self.columns] = np.arange(self.columns.size)
        self.slot[self.others] = count + np.arange(self.others.size)
        self._entries = np.flatnonzero(in_node | (is_kept[row] & is_other[column]))
        self._summed = self.row_numbers.searchsorted(summed), np.arange(self.columns.size, count)
        self.fits = (
            self.row_numbers.size + 2 * self.columns.size + 2 * self.others.size <= _MOST_ROWS
            and 0 < count * len(part.maps) ** 2 <= _MOST_ENTRIES
        )
        if not self.fits:
            return
        self.slopes = np.vstack([np.zeros((self.columns.size, graph.width)), A[summed].toarray()])
        self.slopes[np.arange(self.columns.size), self.columns] = 1.0
        self.slopes[:, is_other] = 0.0
        self.matrices = np.array([part.matrix(slope) for slope in self.slopes])

        # The numbers of a `Cube`'s factors that are worth multiplying, and of those that are zero.
        n, f = part.variables.size, part.affine.size
        is_fixed = (graph.bounds.widths[part.affine] == 0) & (part.affine >= graph.size)
        used = np.flatnonzero(self.model.needed[part.affine] & ~is_fixed)
        is_real = abs(part.rows).max(axis=1) > _ZERO * part.row_magnitudes.max(axis=1)
        real = 1 + n + 2 * f + np.flatnonzero(is_real & ~part.equality)
        is_zero = np.concatenate([is_fixed, np.zeros(f, bool), is_real & part.equality])
        self.equalities = 1 + n + np.flatnonzero(is_zero)
        self.factors = np.concatenate([[0], 1 + n + used, 1 + n + f + used, real])
        self.secants = np.column_stack([1 + n + used, 1 + n + f + used, 0 * used])

    @classmethod
    def of(
        cls, outer: OuterApproximation, target: int, box: Box, sizes: Array
    ) -> GraphForms | None:
        """The forms, if they are few, and those that are not convex have many factors."""
        graph = outer.graph
        nodes = (node for node in graph.nodes if is_quadratic(node))
        factors = {column for node in nodes for column in node.inputs}
        if not _LEAST_FACTORS <= len(factors) <= _MOST_AFFINE:
            return None
        if graph.size > _MOST_AFFINE or any(each.source >= 0 for each in graph.cones):
            return None
        part = quadratic_part(outer)
        if not _LEAST_FACTORS <= part.variables.size <= _MOST_VARIABLES:
            return None
        if part.affine.size + len(part.rows) > 2 * _MOST_AFFINE:
            return None
        forms = cls(outer, target, sizes)
        return forms if forms.fits and forms._are_dense(box) else None

    def intervals(self, box: Box) -> Interval:
        """The ends of the forms and the others."""
        missing = np.full(len(self.slopes) - self.columns.size, np.inf)
        return (
            np.concatenate([box.lower[self.columns], -missing, box.lower[self.others]]),
            np.concatenate([box.upper[self.columns], missing, box.upper[self.others]]),
        )

    def rows(self, rows: BoxRows) -> Array:
        """The rows numbered `row_numbers`, over (forms, others, 1)."""
        outer, entries, numbers = self.outer, self._entries, self.row_numbers
        G = np.zeros((numbers.size, len(self.slopes) + self.others.size + 1))
        places = numbers.searchsorted(outer.row[entries]), self.slot[outer.column[entries]]
        np.add.at(G, places, rows.data[entries])
        G[self._summed], G[:, -1] = 1.0, rows.constants[numbers]
        return G

    def is_constraint(self, G: Array) -> Array:
        """Which of a `ShorProgram`'s rows are the model's own constraints on the forms alone."""
        count, is_row = len(self.slopes), np.arange(len(G)) < self.row_numbers.size
        lower, upper = self.model.bounds[self.columns]
        own = G[:, : self.columns.size]
        is_bound = ((own > 0) & np.isfinite(lower) | (own < 0) & np.isfinite(upper)).any(axis=1)
        return np.asarray((is_row | is_bound) & ~G[:, count:-1].any(axis=1))

    def is_secant(self, products: Array) -> Array:
        """Which products are those of the two ends of a column."""
        a, b, c = products.T
        return np.asarray((c == 0) & (b - a == self.part.affine.size) & np.isin(a, self.secants))

    def equality_products(self, cube: Cube) -> Array:
        """Each linear equality times each entry of z."""
        entries = np.append(1 + np.flatnonzero(cube.is_free), 0)
        pairs = np.repeat(self.equalities, entries.size), np.tile(entries, self.equalities.size)
        return np.column_stack([*pairs, np.zeros(pairs[0].size, int)])

    def _are_dense(self, box: Box) -> bool:
        part, graph = self.part, self.model
        pattern = abs(self.matrices[self._nonconvex(box), :-1, :-1]).sum(axis=0) > 0
        factors, pairs = int(pattern.any(axis=1).sum()), int(np.triu(pattern, 1).sum())
        self.is_sparse = pairs < _DENSE_SHARE * factors * (factors - 1) / 2
        is_dense = not self.is_sparse or pairs >= _DENSE_DEGREE * factors
        used = abs(self.matrices[:, :-1, :-1]).sum(axis=0) > 0
        is_bilinear = factors <= _FEW_BILINEAR and _is_bipartite(used)
        if factors >= _LEAST_DENSE and is_dense and not is_bilinear:
            return True
        own = (row.form.columns for row in graph.rows if row.source >= 0)
        if any((part.degrees[columns] == 1).any() for columns in own):
            return False
        is_even = not (part.maps.T @ self.matrices @ part.maps)[:, :-1, -1].any()
        return is_even and factors >= _LEAST_FACTORS and not graph.integers.size

    @property
    def stand_alone(self) -> bool:
        """Whether every constraint is on the forms alone."""
        own = (row.form.columns for row in self.model.rows if row.source >= 0)
        return not any((self.part.degrees[columns] == OTHER).any() for columns in own)

    def _nonconvex(self, box: Box) -> Array:
        """Which forms the model pushes in a direction in which they are not convex."""
        graph, part = self.model, self.part
        down, up = graph.pushes(box)
        for _, node in graph.nodes_of(Power):  # a norm in a denominator has a cone of its own
            up[node.inputs[0]] &= node.data != 0.5
        # A row is not negative, so it pushes its form up.
        both = self.outer.equality[self.row_numbers[self._summed[0]]]
        down, up = np.append(down[self.columns], both), np.append(up[self.columns], both | True)
        maps = part.maps[:, :-1]
        values = np.array([eigvalsh(maps.T @ P @ maps)[[0, -1]] for P in self.matrices]).T
        zero = _ZERO * abs(values).max(axis=0)
        return np.asarray((down & (values[0] < -zero)) | (up & (values[1] > zero)))


def _is_bipartite(pattern: Array) -> bool:
    """Whether a graph has no odd cycle. Its double cover then has twice its components."""
    cover = np.kron([[0, 1], [1, 0]], pattern)
    return bool(connected_components(cover)[0] == 2 * connected_components(pattern)[0])
