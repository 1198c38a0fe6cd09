"""The certificate of a search: the graph, the signs of its denominators, and the tree."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fracmodel.certify.graph_points import assess_point, radii, typical_sizes
from fracmodel.certify.outer_approximation import OuterApproximation
from fracmodel.certify.tree import ProofNode, replayed_bound
from fracmodel.linalg.arrays import Array
from fracmodel.local.derivatives import SmoothModel
from fracmodel.local.duals import kkt_multipliers
from fracmodel.model.graph import Divisor, Domain, Graph
from fracmodel.model.intervals import Box
from fracmodel.model.nodes.product import Quotient
from fracmodel.model.propagation import Propagator
from fracmodel.model.result import Certificate
from fracmodel.model.tolerances import AGREEMENT, LONGEST_UNIT, SLACK
from fracmodel.presolve.graph.lifting import lifted
from fracmodel.presolve.graph.normalisation import normalised


class SignLemma(NamedTuple):
    """A tree for the `sign_problem` of a column, which shows that it is never negative."""

    column: int
    tree: tuple[ProofNode, ...]


@dataclass(frozen=True, eq=False, repr=False)
class TreeCertificate(Certificate):
    """`tree` proves `bound` for `graph`, the model as it was read, given the `lemmas`.

    `point` has the values of the graph's variables, at which `multipliers` are those of its rows.
    """

    graph: Graph
    lemmas: tuple[SignLemma, ...]
    tree: tuple[ProofNode, ...]
    point: Array | None = None

    def verify(self) -> bool:
        """Prove each sign again, rebuild each box from the graph, and recompute each bound."""
        try:
            with np.errstate(all="ignore"):
                graph = with_evident_signs(self.graph)
                for column, tree in self.lemmas:
                    problem = sign_problem(graph, column)
                    if not _proved(problem, tree) >= least_sign_bound(problem):
                        return False
                    graph = with_evident_signs(with_signs(graph, [column]))
                outer = searched(graph)
                is_proved = replayed_bound(outer, self.tree) >= graph.value_of(self.bound)
                return is_proved and self._has_true_multipliers(graph, outer)
        except (IndexError, ValueError, TypeError, AttributeError):  # the evidence is malformed
            return False

    def _has_true_multipliers(self, graph: Graph, outer: OuterApproximation) -> bool:
        """Whether the point is feasible, and these are the multipliers of its KKT conditions."""
        if self.multipliers is None or self.point is None:
            return self.multipliers is None
        v, sizes = graph.evaluate(self.point), typical_sizes(outer.graph, outer.propagator.root())
        found = kkt_multipliers(SmoothModel(graph, graph.bounds), self.point, sizes)
        if found is None or assess_point(graph, v, sizes) is None:
            return False
        terms = graph.absolute @ np.maximum(abs(v), sizes[: v.size])
        errors = abs(np.reshape(self.multipliers, found.shape) - found) * terms
        return bool((errors <= AGREEMENT * np.max(abs(found) * terms, initial=0.0)).all())


def searched(graph: Graph) -> OuterApproximation:
    """The rows of the graph that a tree speaks of."""
    return OuterApproximation(lifted(normalised(graph)[0]))


def _proved(graph: Graph, tree: tuple[ProofNode, ...]) -> float:
    return replayed_bound(searched(graph), tree)


def open_signs(graph: Graph) -> list[Divisor]:
    """The denominators that are not yet known to be never negative."""
    return [each for each in graph.divisors if graph.bounds.lower[each.column] < 0]


def with_signs(graph: Graph, columns: Iterable[int]) -> Graph:
    """The graph in which these denominators are positive."""
    return replace(graph, domains=(*graph.domains, *(Domain(each, True) for each in columns)))


def with_evident_signs(graph: Graph) -> Graph:
    """`with_signs`, for the denominators that interval arithmetic shows to be never negative."""
    is_propagated = False
    while columns := [each.column for each in open_signs(graph)]:
        others = _without_quotients(graph, columns)
        box = Propagator(others).root() if is_propagated else graph.enclose(others.bounds.copy())
        lowest = -sign_tolerances(graph, box)
        if found := [each for each in columns if box.is_empty or box.lower[each] >= lowest[each]]:
            graph = with_signs(graph, found)
        elif is_propagated:
            break
        else:
            is_propagated = True
    return graph


def sign_problem(graph: Graph, column: int) -> Graph:
    """To minimise a denominator under the constraints that do not divide by it."""
    rest = _without_quotients(graph, [column])
    divisors = tuple(each for each in rest.divisors if each.column != column)
    return replace(rest, objective=column, divisors=divisors, maximize=False)


def least_sign_bound(problem: Graph) -> float:
    """What a tree must prove of a `sign_problem`. Its rounding is that of the whole box."""
    return -float(sign_tolerances(problem, reach=np.inf)[problem.objective])


def sign_tolerances(graph: Graph, box: Box | None = None, reach: float = LONGEST_UNIT) -> Array:
    """How far below zero rounding alone can take each column, at the corners of the box.

    Corners are moved to within `reach` of the point nearest zero. Otherwise, on [-1e9, 1e9], the
    rounding at the ends would excuse the negative values of x**2 - 1.
    """
    box, n = box or Propagator(graph).root(), graph.size
    nearest = np.clip(0.0, box.lower, box.upper)[:n]
    corners = (np.where(np.isfinite(end[:n]), end[:n], nearest) for end in (box.lower, box.upper))
    corners = (np.clip(x, nearest - reach, nearest + reach) for x in corners)
    errors = np.array([radii(graph, graph.evaluate(x)) for x in corners])
    return np.asarray(SLACK * np.where(np.isfinite(errors), errors, 0.0).max(axis=0))


def _without_quotients(graph: Graph, columns: list[int]) -> Graph:
    """The graph without the constraints that depend on a division by these columns."""
    divisors = set(columns)
    quotients = (k for k, node in graph.nodes_of(Quotient) if node.inputs[1] in divisors)
    is_lost = graph.descendants(quotients)
    return replace(
        graph,
        rows=tuple(row for row in graph.rows if not is_lost[row.form.columns].any()),
        cones=tuple(c for c in graph.cones if not any(is_lost[f.columns].any() for f in c.forms)),
        domains=tuple(each for each in graph.domains if not is_lost[each.column]),
        divisors=tuple(each for each in graph.divisors if not is_lost[each.column]),
    )
