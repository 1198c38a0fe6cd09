"""A whole CVXPY model as plain data, which shares the copies of the data that the solve read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.record import Record, Recorder
from fracmodel.frontends.cvx.tree import Tree
from fracmodel.model.snapshot import Inexact, Snapshot

if TYPE_CHECKING:
    from fracmodel.model.interface import Model

_REPAIRED = Inexact(
    "a covariance matrix was repaired to be semidefinite, so the model that was solved is not the "
    "one that was written. Add a ridge to it, or write its form as sum_squares of a factor."
)


@dataclass(frozen=True, eq=False)
class CvxpySnapshot:
    """`record` has the objective and then the constraints. `bounds` has those of each variable."""

    record: Record
    bounds: list[Any]
    maximize: bool

    @classmethod
    def of(cls, recorder: Recorder, tree: Tree, layout: Layout, maximize: bool) -> Snapshot:
        """The model at the data that the tree last read."""
        if tree.repairs:
            return _REPAIRED
        bounds = [v.bounds and [_limit(end) for end in v.bounds] for v in layout.slots]
        return cls(recorder.record(tree.datum), bounds, maximize)

    def restored(self) -> Model:
        """See `Snapshot`."""
        from fracmodel.frontends.cvx.model import CvxpyModel

        variables = tuple(
            (shape, name, given | {"bounds": bounds} if bounds else given)
            for (shape, name, given), bounds in zip(self.record.variables, self.bounds, strict=True)
        )
        objective, *constraints = replace(self.record, variables=variables).rebuilt()[0]
        return CvxpyModel(objective, self.maximize, tuple(constraints))


def _limit(end: Any) -> Any:
    value = end.value if isinstance(end, cp.Expression) else end
    return value.copy() if hasattr(value, "copy") else value
