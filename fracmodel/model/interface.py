"""What the pipeline needs from a front end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from fracmodel.linalg.arrays import Array
from fracmodel.model.evaluation import Original
from fracmodel.model.graph import Graph
from fracmodel.model.program import Coefficients, Program
from fracmodel.model.result import Outcome
from fracmodel.model.snapshot import Snapshot
from fracmodel.model.traces import TraceView


class Model(Protocol):
    """A problem in one vocabulary: expressions in, values and duals back out."""

    def read(self, origin: Array | None = None) -> Program:
        """The program at the parameters' present values.

        Matrices that did not change since the last call are the same objects. With `origin`, the
        program is in d = x - origin, expanded about that point from the expressions themselves,
        so that `(x - 1e8)**2 - 1` keeps its 1. Each coefficient is then rounded once, and each
        form is `factored`, unless it is a large operator. The origin must be whole wherever x is.
        """

    def graph(self, origin: Array | None = None) -> Graph:
        """The whole model at the parameters' present values, over the program's x and then more.

        The `source` of a row is the place of its constraint among the `original`'s residuals.
        `origin` is as for `read`. It is the same object while nothing changes.
        """

    def snapshot(self) -> Snapshot:
        """The model as plain data, at the data that were last read."""

    @property
    def original(self) -> Original:
        """The user's own expressions over the program's x, at the data that were last read."""

    def probe(self, x: Array) -> Array:
        """A point like x, at which the program is meant to equal the expressions."""

    def residuals(self, rows: Array, x: Array) -> list[Any]:
        """What the values of the program's rows at x say that the `original`'s residuals are.

        The list may stop short. It has None or NaN where the rows do not tell.
        """

    def coefficients(self) -> Coefficients:
        """What `problem.coefficients()` returns."""

    def stacked(self, x: Array) -> Array:
        """A point of the program as the argument that `coefficients()` take."""

    def values(self, x: Array) -> dict[Any, Any]:
        """A point of the program by the user's variable or symbol."""

    def start(self) -> Callable[[], Array | None]:
        """A function that gives the variables' present values as an x, with NaN where one has none.

        It gives None if all have none. Most solves never call it.
        """

    def write(self, outcome: Outcome | None) -> None:
        """Set the user's variables and duals, clearing those that the outcome lacks."""

    def variables(self) -> list[Any]:
        """The user's variables or symbols, in stacking order."""

    def parameters(self) -> list[Any]:
        """The user's parameters."""


class MatrixModel(Protocol):
    """A model that may have a shape which is solved in matrices, and never expanded to entries."""

    def matrix_view(self) -> TraceView | GeneralisedEigenvalue | None:
        """That shape at the parameters' present values, over the program's x."""


class GeneralisedEigenvalue(Protocol):
    """Minimise the largest t with det(A - t B) = 0, where B is positive definite.

    A and B depend on x. The objective is `slope * t + offset`.
    """

    @property
    def slope(self) -> float: ...

    @property
    def offset(self) -> float: ...

    def matrices(self, x: Array) -> tuple[Array, Array]:
        """A and B."""

    def step(self, a: float, b: float, depth: float) -> Model:
        """To minimise the largest eigenvalue of a A + b B, down to -depth, for semidefinite B."""


class CautiousModel(Protocol):
    """A model whose reading may surprise, as by repairing a covariance or imposing a domain."""

    def cautions(self, tol: float) -> dict[str, str]:
        """The warnings, by their kind, about the answer last written, if it is wanted to `tol`."""
