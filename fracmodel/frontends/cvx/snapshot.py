"""A whole CVXPY model as plain data. Its structure is recorded once, and its data at each solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from fracmodel.core.snapshot import Inexact, Snapshot
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.record import Record
from fracmodel.frontends.cvx.tree import Tree

if TYPE_CHECKING:
    from fracmodel.core.model import Model

_REPAIRED = Inexact(
    "a covariance matrix was repaired to be semidefinite, so the model that was solved is not the "
    "one that was written. Add a ridge to it, or write its form as sum_squares of a factor."
)


@dataclass(frozen=True, eq=False)
class CvxpySnapshot:
    """`record` has the objective and the constraints, less the `data` at some of its `places`."""

    record: Record
    places: tuple[int, ...]
    data: list[Any]
    bounds: list[Any]
    maximize: bool

    def restored(self) -> Model:
        """See `Snapshot`."""
        from fracmodel.frontends.cvx.model import CvxpyModel

        nodes = list(self.record.nodes)
        for place, value in zip(self.places, self.data, strict=True):
            nodes[place] = value
        variables = tuple(
            (shape, name, given if bounds is None else given | {"bounds": bounds})
            for (shape, name, given), bounds in zip(self.record.variables, self.bounds, strict=True)
        )
        objective, *constraints = replace(
            self.record, variables=variables, nodes=tuple(nodes)
        ).rebuilt()[0]
        return CvxpyModel(objective, self.maximize, tuple(constraints))


class Recorder:
    """Takes snapshots of some expressions, whose data a tree has already copied."""

    def __init__(self, roots: Sequence[Any], maximize: bool, layout: Layout, tree: Tree) -> None:
        self._roots, self._maximize, self._layout, self._tree = roots, maximize, layout, tree
        self._leaves: dict[int, Any] = {}
        self._record: Record | None = None

    def snapshot(self) -> Snapshot:
        """The model at the data that were last read."""
        tree = self._tree
        if tree.repairs:
            return _REPAIRED
        # A record holds an exponent, and the set of a support function, as numbers of its own.
        if self._record is None or (tree.parameters and self._record.has_settings_with_data):
            self._record = Record.of(self._roots, self._layout, self._leaves)
        data = [tree.datum(leaf) for leaf in self._leaves.values()]
        bounds = [v.bounds and [_limit(end) for end in v.bounds] for v in self._layout.slots]
        return CvxpySnapshot(self._record, tuple(self._leaves), data, bounds, self._maximize)


def _limit(end: Any) -> Any:
    value = end.value if isinstance(end, cp.Expression) else end
    return value.copy() if hasattr(value, "copy") else value
