"""Any model as one expression graph over v, which lists the variables and then the nodes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Cone
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.base import NO_COLUMNS, Block, Node

# The `source` of rows and cones that only define our own variables.
DEFINITION = 2**31

Sign: TypeAlias = Literal["positive", "constant", "any"]


class Affine(NamedTuple):
    """`sum(weights * v[columns]) + constant`, with no column twice and no weight of zero."""

    columns: Array
    weights: Array
    constant: float = 0.0


class Row(NamedTuple):
    """The constraint `form <= 0`, or `form == 0`.

    `source` numbers the user's constraint that it comes from. It is negative for a row that the
    other rows imply, or that loses no optimum.
    """

    form: Affine
    equality: bool = False
    source: int = -1


class ConeRows(NamedTuple):
    """The constraint that some affine forms lie in a cone. `source` is as for `Row`."""

    cone: Cone
    forms: tuple[Affine, ...]
    source: int = -1


class Domain(NamedTuple):
    """Where an atom is defined: `v[column] >= 0`, and not zero if that is a `pole`."""

    column: int
    pole: bool


class Divisor(NamedTuple):
    """A denominator, whose zeros are left out. It is an error if it lacks its `sign`."""

    column: int
    sign: Sign
    name: str


class Epigraph(NamedTuple):
    """A variable that cones hold above a convex atom (`sign` 1) or below a concave one (-1).

    It equals the atom only if the model pushes it against them.
    """

    column: int
    sign: int
    name: str


@dataclass(frozen=True, eq=False)
class Graph:
    """Minimise the cost `v[objective]`, which is minus the user's objective if `maximize`.

    Node k is entry `size + k` of v, and its inputs come before it. `integers` lists variables, and
    `groups` has the columns of each of the user's variables, in its shape. Later variables are our
    own. With an `origin`, the user's variables are that plus the graph's.
    """

    size: int
    nodes: tuple[Node, ...]
    objective: int
    rows: tuple[Row, ...] = ()
    cones: tuple[ConeRows, ...] = ()
    domains: tuple[Domain, ...] = ()
    divisors: tuple[Divisor, ...] = ()
    epigraphs: tuple[Epigraph, ...] = ()
    integers: Array = field(default_factory=lambda: NO_COLUMNS)
    groups: tuple[Array, ...] = ()
    complex_pairs: Array | None = None
    maximize: bool = False
    origin: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def width(self) -> int:
        """The length of v."""
        return self.size + len(self.nodes)

    @property
    def own_size(self) -> int:
        """The number of variables that the front end knows."""
        return sum(group.size for group in self.groups)

    def user_point(self, x: Array) -> Array:
        """The user's variables at a point of the graph."""
        return x[: self.own_size] if self.origin is None else x[: self.own_size] + self.origin

    def node(self, column: int) -> Node | None:
        """The node of a column, or None for a variable."""
        return self.nodes[column - self.size] if column >= self.size else None

    def value_of(self, cost: float) -> float:
        """The user's objective at a cost."""
        return float(0.0 - cost if self.maximize else cost)

    def describe(self) -> str:
        """One line on its size."""
        return (
            f"{self.size} variables ({self.integers.size} integer), {len(self.nodes)} nodes, "
            f"{len(self.rows)} rows, {len(self.cones)} cones"
        )

    @cached_property
    def matrix(self) -> tuple[Matrix, Array, Array]:
        """G, h and which are equalities, where the rows are `G @ v + h`."""
        G, h = stacked([row.form for row in self.rows], self.width)
        return G, h, np.array([row.equality for row in self.rows], bool)

    @cached_property
    def absolute(self) -> Matrix:
        """The absolute values of the rows' G."""
        return abs(self.matrix[0])

    @cached_property
    def cone_matrices(self) -> list[tuple[Cone, Matrix, Array]]:
        """Each cone with the G and h of its forms."""
        return [(each.cone, *stacked(each.forms, self.width)) for each in self.cones]

    @property
    def restricted(self) -> list[int]:
        """The columns of the domains and of the denominators."""
        return [each.column for each in self.domains] + [each.column for each in self.divisors]

    @cached_property
    def needed(self) -> Array:
        """Which columns the objective, a constraint or a domain depends on."""
        needed = np.zeros(self.width, bool)
        forms = [row.form for row in self.rows] + [f for each in self.cones for f in each.forms]
        needed[np.concatenate([[self.objective], *(form.columns for form in forms)])] = True
        needed[self.restricted] = True
        marks = needed.tolist()
        for column in range(self.width - 1, self.size - 1, -1):
            if marks[column]:
                for source in self.nodes[column - self.size].inputs:
                    marks[source] = True
        return np.array(marks)

    @cached_property
    def blocks(self) -> list[Block]:
        """The nodes that are needed, by kind."""
        return self.blocks_of((column, 0) for column in self._needed_nodes())

    @cached_property
    def schedule(self) -> list[Block]:
        """The same nodes in blocks whose inputs are all outputs of earlier blocks, or variables."""
        depths, columns = [0] * self.width, self._needed_nodes()
        for column in columns:
            inputs = self.nodes[column - self.size].inputs
            depths[column] = 1 + max([depths[source] for source in inputs], default=0)
        return self.blocks_of((column, depths[column]) for column in columns)

    def blocks_of(self, ranked: Iterable[tuple[int, int]]) -> list[Block]:
        """Blocks of these columns, each given with a rank. Lower ranks come first."""
        groups = defaultdict(list)
        for column, rank in ranked:
            node = self.nodes[column - self.size]
            groups[rank, node.kind, node.kind.group(node)].append(column)
        return [
            kind(columns, [self.nodes[column - self.size] for column in columns])
            for (_, kind, _), columns in sorted(groups.items(), key=lambda item: item[0][0])
        ]

    @cached_property
    def is_integer(self) -> Array:
        """Which entries of v are integers at every feasible point."""
        marks = np.isin(np.arange(self.size), self.integers).tolist()
        for node in self.nodes if self.integers.size else ():
            is_fed = all(marks[source] for source in node.inputs)
            marks.append(is_fed and node.kind.is_integer_valued(node))
        return np.array(marks + [False] * (self.width - len(marks)))

    @cached_property
    def is_discrete(self) -> Array:
        """Which entries of v the integers determine, as they do a variable in a `FiniteSet`."""
        marks = np.isin(np.arange(self.width), self.integers)
        for form, equality, _ in self.rows if self.integers.size else ():
            if equality and (free := form.columns[~marks[form.columns]]).size == 1:
                marks[free] = free < self.size
        return ~self.descendants(np.flatnonzero(~marks[: self.size]).tolist())

    @cached_property
    def bounds(self) -> Box:
        """The box of the domains, and of the rows on one column. Do not change it."""
        box = Box(np.full(self.width, -np.inf), np.full(self.width, np.inf))
        box.lower[[each.column for each in self.domains]] = 0.0
        G, h, equality = self.matrix
        single = np.flatnonzero(np.diff(G.indptr) == 1)
        columns, weights = G.indices[G.indptr[single]], G.data[G.indptr[single]]
        ends = 0.0 - h[single] / weights
        for extreme, target, side in ((np.maximum, box.lower, -1), (np.minimum, box.upper, 1)):
            chosen = (side * weights > 0) | equality[single]
            # A division by anything but a power of two is rounded, so the end moves outwards.
            is_exact = abs(np.frexp(weights)[0]) == 0.5
            outer = np.where(is_exact | (ends == 0), ends, ends + side * 4 * np.spacing(abs(ends)))
            extreme.at(target, columns[chosen], outer[chosen])
        return box

    @cached_property
    def poles(self) -> Array:
        """The columns that must not be zero."""
        columns = [each.column for each in self.domains if each.pole]
        return np.unique(np.array(columns + [each.column for each in self.divisors], int))

    def evaluate(self, x: Array) -> Array:
        """v at the variables' values. Entries that are not needed are zero."""
        v = np.zeros(self.width)
        v[: self.size] = x
        for block in self.schedule:
            v[block.output] = block.value(v)
        return v

    def enclose(self, box: Box) -> Box:
        """Shrink each node's interval, in place, to its range over those of its inputs."""
        for block in self.schedule:
            box.intersect(block.output, *block.forward(box))
        return box

    def descendants(self, columns: Iterable[int]) -> Array:
        """Which entries of v are these columns, or depend on them."""
        marks = np.isin(np.arange(self.width), list(columns))
        for block in self.schedule:
            marks[block.output[block.owner[marks[block.inputs]]]] = True
        return marks

    def pushes(self, box: Box) -> tuple[Array, Array]:
        """For each column, whether lowering it may help the cost or a constraint, and raising it.

        Cones are not counted. These are the "locks" of integer programming.
        """
        (G, _, equality), (down, up) = self.matrix, np.zeros((2, self.width), bool)
        both = np.repeat(equality, np.diff(G.indptr))
        down[G.indices[(G.data > 0) | both]] = down[self.objective] = True
        up[G.indices[(G.data < 0) | both]] = True
        for block in reversed(self.schedule):
            rises, falls = block.monotonicity(box)
            lowered, raised = down[block.output][block.owner], up[block.output][block.owner]
            down[block.inputs[(lowered & rises) | (raised & falls)]] = True
            up[block.inputs[(raised & rises) | (lowered & falls)]] = True
        return down, up

    def nodes_of(self, kind: type[Block]) -> Iterator[tuple[int, Node]]:
        """The needed nodes of one kind, each with its column."""
        pairs = ((column, self.nodes[column - self.size]) for column in self._needed_nodes())
        return ((column, node) for column, node in pairs if node.kind is kind)

    def _needed_nodes(self) -> list[int]:
        columns: list[int] = (self.size + np.flatnonzero(self.needed[self.size :])).tolist()
        return columns


def stacked(forms: Sequence[Affine], width: int) -> tuple[Matrix, Array]:
    """The CSR matrix and the constants of some forms."""
    starts = np.cumsum([0, *(form.columns.size for form in forms)])
    columns = np.concatenate([NO_COLUMNS, *(form.columns for form in forms)])
    weights = np.concatenate([np.zeros(0), *(form.weights for form in forms)])
    G = sp.csr_array((weights, columns, starts), (len(forms), width))
    return G, np.array([form.constant for form in forms], float)


class Graphs:
    """The graphs that a front end keeps while its data do not change: about zero, and one other."""

    def __init__(self) -> None:
        self._kept: dict[bool, Graph] = {}

    def about(self, origin: Array | None, read: Callable[[Array | None], Graph]) -> Graph:
        """`read(origin)`, unless that is kept."""
        graph = self._kept.get(origin is None)
        if graph is None or not (origin is None or np.array_equal(graph.origin, origin)):  # type: ignore[arg-type]
            graph = self._kept[origin is None] = replace(read(origin), origin=origin)
        return graph
