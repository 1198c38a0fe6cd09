"""One solve of a model in one frame of coordinates, and its point in the user's own model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

from fracmodel.certify.judge import judge
from fracmodel.certify.precision import Precision
from fracmodel.certify.reading import Reading
from fracmodel.certify.state import SolveState
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import FracModelError, detached
from fracmodel.model.interface import Model
from fracmodel.model.program import Program
from fracmodel.model.result import Outcome
from fracmodel.model.tolerances import REFINED
from fracmodel.refine.frames import Frame


class Pass:
    """A solve that ends with an incumbent, an `error`, or a claim that there is no optimum.

    Attributes:
        first: The program of the first pass, which is the model about the origin `home`.
        state: The solve itself, in the coordinates of `frame`.
        y: The point that goes with the answer, in those coordinates, if there is one.
        may_be_unbounded: Whether its solver said so, and the model left that unconfirmed.
    """

    def __init__(
        self, model: Model, first: Program, home: Array, frame: Frame, state: SolveState
    ) -> None:
        self.model, self.first, self.home = model, first, home
        self.frame, self.state = frame, state
        self.error: FracModelError | None = None
        self.y: Array | None = None
        self.may_be_unbounded = False
        self._reading: Reading | None = None

    def place(self, y: Array, reading: Reading | None = None) -> None:
        """Set the point, with the model about it if that has been read already."""
        self.y, self._reading = y, reading

    def read(self, x: Array) -> Reading:
        """The model about a point of the user's."""
        return Reading(self.first, self.model.read(x), x, x - self.frame.origin)

    @property
    def reading(self) -> Reading:
        """The model about this pass's point."""
        assert self.y is not None
        self._reading = self._reading or self.read(self.frame.point(self.y))
        return self._reading

    @property
    def has_point(self) -> bool:
        """Whether the answer comes with a point that should be feasible and have a cost."""
        return self.y is not None and self.error is None

    @property
    def has_incumbent(self) -> bool:
        """Whether the answer is that point itself, and no ray, pole or infimum beyond it."""
        return self.has_point and not self.state.is_unbounded and self.state.unattained is None

    @cached_property
    def allowance(self) -> float | None:
        """The strict allowance for `Precision`; None if the model need not be read again."""
        if self.frame.is_plain and self.precision(None).is_certain(self.tol):
            return None
        return REFINED

    @property
    def tol(self) -> float:
        """The tolerance of the solver that ran."""
        return self.state.tol

    def precision(self, allowance: float | None) -> Precision:
        """That of the incumbent. With no `allowance` it rests on the pass's coefficients alone."""
        state, reading = self.state, None if allowance is None else self.reading
        assert state.best is not None
        return state.precision(state.best, reading, allowance or 0.0)

    def cost(self, allowance: float) -> float:
        """The cost of the point in the user's model; infinite if it is not feasible there."""
        if not self.has_point or (cost := self.reading.cost) is None:
            return math.inf
        return cost if self.reading.is_feasible(allowance) else math.inf

    def outcome(self, allowance: float | None, rival: float = math.inf) -> Outcome:
        """The judge's verdict, with its point in the user's coordinates."""
        if self.error is not None:
            raise detached(self.error)
        if allowance is None or not self.has_point or self.state.is_unbounded:
            return judge(self.state)
        return replace(judge(self.state, self.reading, allowance, rival), x=self.reading.x)
