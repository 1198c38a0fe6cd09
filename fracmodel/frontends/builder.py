"""The one builder of expression graphs, which every vocabulary calls.

Values are `Affine` forms over v. The node table simplifies them, and the builder records where each
atom is defined, so that a domain or a pole outlives any simplification.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.cones import Cone
from fracmodel.model.errors import DataError, ModelError
from fracmodel.model.graph import Affine, ConeRows, Divisor, Domain, Epigraph, Graph, Row, Sign
from fracmodel.model.node_table import NodeTable, combination, entry, number
from fracmodel.model.nodes.base import NO_COLUMNS, Node
from fracmodel.model.nodes.functions import Abs, Power
from fracmodel.model.nodes.univariate import Univariate

# A graph of this many nodes takes about a gigabyte, and a minute to read.
MOST_NODES = 1_000_000


class Builder:
    """Builds the graph of a model over `size` real variables."""

    def __init__(
        self, size: int, integers: Array | None = None, booleans: Iterable[int] = ()
    ) -> None:
        self.table = NodeTable(size, booleans=booleans)
        self._integers = NO_COLUMNS if integers is None else integers
        self._rows: list[Row] = []
        self._rows_of_booleans: list[Row] = []
        self._cones: list[ConeRows] = []
        self._domains: dict[int, bool] = {}
        self._divisors: dict[int, Divisor] = {}
        self._epigraphs: list[Epigraph] = []
        self._place, self._ratios = "the objective", 0

    def enter(self, place: str) -> None:
        """Start to read the objective or a constraint, which messages call `place`."""
        self._place, self._ratios = place, 0

    def reserve(self, count: int) -> None:
        """Refuse at once what would make this many more nodes, if that is too many."""
        if len(self.table.nodes) + count > MOST_NODES:
            raise ModelError(
                f"{self._place} takes the model beyond {MOST_NODES:,} nonlinear terms, which is "
                "the limit. Solve a smaller model."
            )

    def multiply(self, *factors: Affine) -> Affine:
        """The product of some forms."""
        return reduce(self.table.product, factors, number(1.0))

    def divide(self, numerator: Affine, denominator: Affine, sign: Sign = "positive") -> Affine:
        """The quotient. `sign` is as for `Divisor`."""
        if not denominator.columns.size:
            if not denominator.constant:
                raise DataError(f"{self._place} divides by zero.")
            return combination([(1 / denominator.constant, numerator)])
        column = self.table.positive_multiple(denominator)[1]
        if column not in self._divisors or self._divisors[column].sign == "any":
            name = f"ratio {self._ratios} of {self._place}"
            self._divisors[column] = Divisor(column, sign, name)
        self._ratios += 1
        return self.table.quotient(numerator, denominator)

    def power(self, base: Affine, p: float) -> Affine:
        """base**p on CVXPY's domain, which is base >= 0 unless p is 0, 1, 2, 4, 8 and so on."""
        if p in (0, 1):
            return self.table.power(base, p)
        if p == -1:
            return self.divide(number(1.0), base)
        if not (p >= 1 and math.log2(p).is_integer()):
            self.require_nonneg(base, pole=p < 0)
        return self._folded(Power, base, p) or self.table.power(base, p)

    def integer_power(self, base: Affine, k: int) -> Affine:
        """base**k as in algebra, for a base of either sign."""
        if k < 0:
            return self.divide(number(1.0), self.integer_power(base, -k))
        even = self.table.power(base, k - k % 2) if base.columns.size else number(base.constant**k)
        return self.table.product(even, base) if k % 2 and base.columns.size else even

    def apply(self, kind: type[Univariate], a: Affine, parameter: float | None = None) -> Affine:
        """A function of one variable, on its domain."""
        if kind.least == 0:
            self.require_nonneg(a, kind.has_pole)
        return self._folded(kind, a, parameter) or self.table.apply(kind, a, parameter)

    def maximum(self, forms: Sequence[Affine]) -> Affine:
        """The largest of some forms."""
        if not any(form.columns.size for form in forms):
            return number(max(form.constant for form in forms))
        return self.table.maximum(forms)

    def minimum(self, forms: Sequence[Affine]) -> Affine:
        """The least of some forms."""
        return negative(self.maximum([negative(form) for form in forms]))

    def norm(self, forms: Sequence[Affine]) -> Affine:
        """The Euclidean norm."""
        if len(forms := [f for f in forms if f.columns.size or f.constant]) == 1:
            return self.apply(Abs, forms[0])
        return self.power(combination((1.0, self.power(form, 2)) for form in forms), 0.5)

    def require_nonneg(self, a: Affine, pole: bool = False) -> None:
        """Leave out the points where a is negative, or zero too if that is a `pole`."""
        if a.columns.size or a.constant < 0 or (pole and not a.constant):
            column = self.table.positive_multiple(a)[1]
            self._domains[column] = pole or self._domains.get(column, False)

    def constrain(self, form: Affine, equality: bool, source: int) -> None:
        """Add `form <= 0`, or `form == 0`, as a row of the user's constraint number `source`."""
        if form.constant == -math.inf and not equality:
            form = number(-1.0)
        self._rows.append(Row(form, equality, source))
        if equality and (column := self._boolean_of(form)) is not None:
            self._integers = np.union1d(self._integers, [column])
            self._rows_of_booleans += [
                Row(entry(column, -1.0)),
                Row(entry(column)._replace(constant=-1.0)),
            ]

    def _boolean_of(self, form: Affine) -> int | None:
        """The variable z, if the form is a multiple of z**2 - z."""
        if form.columns.size != 2 or form.constant or form.weights.sum():
            return None
        z, square = form.columns.tolist()
        node = self.table.node(square, Power)
        return z if z < self.table.size and node and (node.inputs, node.data) == ((z,), 2) else None

    def constrain_to_cone(self, cone: Cone, forms: Sequence[Affine], source: int) -> None:
        """Hold some forms in a cone."""
        self._cones.append(ConeRows(cone, tuple(forms), source))

    def epigraph(self, column: int, sign: int, name: str) -> Affine:
        """Declare a variable as an `Epigraph`."""
        self._epigraphs.append(Epigraph(column, sign, f"{name} in {self._place}"))
        return entry(column)

    def finish(
        self,
        objective: Affine,
        maximize: bool,
        groups: Sequence[Array],
        complex_pairs: Array | None = None,
    ) -> Graph:
        """The graph. `groups` has the columns of each of the user's variables."""
        cost = self.table.column(negative(objective) if maximize else objective)
        self.reserve(0)
        graph = Graph(
            self.table.size,
            tuple(self.table.nodes),
            cost,
            (*self._rows, *self._rows_of_booleans),
            tuple(self._cones),
            tuple(Domain(*each) for each in self._domains.items()),
            tuple(self._divisors.values()),
            tuple(self._epigraphs),
            self._integers,
            tuple(groups),
            complex_pairs,
            maximize,
        )
        G, h, _ = graph.matrix
        if not np.isfinite(np.append(G.data, h)).all():
            raise DataError("a coefficient of a constraint is not finite. Change its units.")
        return graph

    def _folded(self, kind: type[Univariate], a: Affine, parameter: float | None) -> Affine | None:
        """The function's value if a is a constant. Outside the domain the model has no point."""
        if a.columns.size:
            return None
        value = kind([1], [Node(kind, (0,), parameter)]).value(np.array([a.constant]))
        if not np.isfinite(value[0]) and a.constant > 0:
            raise DataError(f"{self._place} has a term that overflows. Change its units.")
        return number(value[0] if np.isfinite(value[0]) else 0.0)


def negative(a: Affine) -> Affine:
    """Minus a form."""
    return Affine(a.columns, -a.weights, 0.0 - a.constant)


def difference(a: Affine, b: Affine) -> Affine:
    """a - b."""
    return combination([(1.0, a), (-1.0, b)])
