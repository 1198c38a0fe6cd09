"""What a solve produces: the outcome inside the pipeline, and the result that users see."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import cvxpy as cp
import numpy as np

from fracmodel.linalg.arrays import Array
from fracmodel.model import display
from fracmodel.model.snapshot import Solved

Status: TypeAlias = Literal[
    "optimal",
    "optimal_inaccurate",
    "optimal_unchecked",
    "infeasible",
    "unbounded",
    "unattained",
    "feasible",
    "user_limit",
]


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(ABC):
    """A proof that no feasible point has a better objective than `bound`.

    `multipliers` has one entry for each constraint of `problem.coefficients()`, in its units. It
    is None if the proof rests on no one set of multipliers, as when it splits the feasible set.
    `failure_probability` is 0 for a proof by factorisation; for matrix-free data, it bounds the
    chance that the randomised check accepts a false bound. `solved` is what `save` needs.
    """

    bound: float
    multipliers: Array | None
    failure_probability: float = field(default=0.0, kw_only=True)
    solved: Solved | None = field(default=None, kw_only=True)

    @property
    def probabilistic(self) -> bool:
        """Whether the proof rests on a randomised check."""
        return self.failure_probability > 0

    @abstractmethod
    def verify(self) -> bool:
        """Check `bound` and `multipliers` against the problem's data, from scratch."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the point and a proof that `python -m fracmodel.check` verifies exactly.

        The saved bound may be weaker than `bound`, within `tol`. The file appears whole or not at
        all, and only once the checker has accepted it.

        Raises:
            ExportError: The bound cannot be proved in exact arithmetic. The message says why.
        """
        from fracmodel.export.save import save

        save(self, path)

    def __repr__(self) -> str:
        risk = f", probabilistic, failure_probability={self.failure_probability:.1e}"
        return f"Certificate(bound={self.bound:.10g}{risk if self.probabilistic else ''})"


@dataclass(frozen=True)
class Iteration:
    """One step of a backend, in the objective's units.

    `value` is the best feasible value so far and `bound` the best proved bound, either infinite
    until there is one. `residual` is abs(F(alpha)) for Newton steps, and otherwise the backend's
    own measure of distance from optimality. `step` counts from 1, and skips in a large tree, which
    keeps only some of its nodes in the history.
    """

    value: float
    bound: float
    residual: float
    seconds: float
    step: int = 0


@dataclass(frozen=True, eq=False)
class Outcome:
    """A judged answer in the program's coordinates and the objective's units.

    `duals` has one entry for each scalar row: the rate at which the objective improves as the row
    is relaxed from `<= 0` (or `== 0`) to `<= t` (or `== t`). `conic_duals` holds the
    `dual_value` of each constraint in `Program.conic`. `note` is added to the status's warning.
    `tol` is the user's, if one was given. If the rows are a graph's, `row_sources` has the `source`
    of each.
    """

    status: Status
    value: float
    bound: float
    backend: str
    x: Array | None = None
    duals: Array | None = None
    conic_duals: tuple[Any, ...] = ()
    certificate: Certificate | None = None
    note: str = ""
    tol: float | None = None
    row_sources: Array | None = None

    def duals_by_source(self) -> dict[int, Array]:
        """The duals of a graph's rows, for each constraint."""
        if self.duals is None or self.row_sources is None:
            return {}
        order = np.argsort(self.row_sources, kind="stable")
        sources, starts = np.unique(self.row_sources[order], return_index=True)
        return dict(zip(sources.tolist(), np.split(self.duals[order], starts[1:]), strict=False))


class Values(dict[Any, Any]):
    """Values by variable. A CVXPY variable is also found by a copy of it, as pickling makes."""

    def _key(self, variable: Any) -> Any:
        if super().__contains__(variable) or not isinstance(variable, cp.Variable):
            return variable
        marks = variable.id, variable.name(), variable.shape
        keys = (key for key in self if isinstance(key, cp.Variable))
        return next((key for key in keys if (key.id, key.name(), key.shape) == marks), variable)

    def __getitem__(self, variable: Any) -> Any:
        return super().__getitem__(self._key(variable))

    def __contains__(self, variable: Any) -> bool:
        return super().__contains__(self._key(variable))

    def get(self, variable: Any, default: Any = None) -> Any:
        return super().get(self._key(variable), default)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer to one solve.

    Attributes:
        status: How the solve ended; only "optimal" is a proved, attained optimum.
        value: The objective at `x`; for "unattained", the limit that no point reaches.
        x: The point, stacked as in `problem.coefficients()`, or None if there is none.
        values: The point by the user's variable or symbol.
        bound: A proved bound on the optimum, infinite if none was proved.
        backend: The backend that ran.
        history: One `Iteration` for each step.
        certificate: The proof of `bound`, or None.
        solve_time: Seconds spent, parsing and checks included.
    """

    status: Status
    value: float
    x: Array | None
    values: dict[Any, Any]
    bound: float
    backend: str
    history: tuple[Iteration, ...]
    certificate: Certificate | None
    solve_time: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", Values(self.values))

    @property
    def gap(self) -> float:
        """The distance from `value` to `bound`, in the objective's units."""
        if self.value == self.bound:
            return 0.0
        return abs(self.value - self.bound) if math.isfinite(self.value) else math.inf

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return max(len(self.history), self.history[-1].step if self.history else 0)

    def plot(self, ax: Any = None) -> Any:
        """Draw how the value and its proved gap converged, and return the matplotlib axes.

        Args:
            ax: The axes to draw on; by default, those of a new figure.

        Raises:
            ImportError: matplotlib is not installed.
        """
        return display.plot(self, ax)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
