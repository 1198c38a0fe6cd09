"""The parts of a model that are not quadratic. Only the front end looks inside them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, Self

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Cone
from fracmodel.model.context import Cache

if TYPE_CHECKING:
    from fracmodel.model.piecewise import Piecewise

CONVEX, AFFINE, CONCAVE = 1, 0, -1


class ConicForm(Protocol):
    """The parts as cones: `G @ (x, top, bottom, auxiliaries, 1)` lies in `cones`."""

    G: Matrix
    cones: list[Cone]

    def duals(self, w: Array, y: Array) -> tuple[Any, ...]:
        """The dual of each constraint, for a point w and multipliers y of the cones."""


@dataclass(frozen=True, eq=False)
class ConicParts(ABC):
    """The user's own constraints and sides of the ratio, each by a number that only this knows.

    `reason` prints as the first such term. If a constraint is not convex, such as norm1(x) == 1,
    `refusal` is the message for that.
    """

    constraints: tuple[int, ...]
    numerator: int | None
    denominator: int | None
    reason: object
    refusal: str = field(default="", kw_only=True)

    @abstractmethod
    def recorded(self) -> Self:
        """The same parts as plain data, which no later change to a parameter can reach."""

    @property
    @abstractmethod
    def is_equality(self) -> Array:
        """Which constraints are equalities."""

    @abstractmethod
    def excesses(self, x: Array, chosen: Sequence[int] | None = None) -> Array:
        """The largest entry of e for each constraint e <= 0 or e == 0; a cone's distance."""

    @abstractmethod
    def curvature(self, side: Any) -> int | None:
        """`CONVEX`, `AFFINE` or `CONCAVE`; None if it is unknown."""

    @abstractmethod
    def is_nonneg(self, side: Any) -> bool:
        """Whether a side is never negative, by its form alone."""

    @abstractmethod
    def ignores_phase(self) -> bool:
        """Whether turning every complex variable by one phase changes none of the parts."""

    @abstractmethod
    def support(self) -> Array:
        """Which variables the parts may depend on."""

    @abstractmethod
    def phase_ties(self) -> Matrix:
        """Rows that each mark variables which may turn only together, if `ignores_phase`."""

    @abstractmethod
    def moved(self, origin: Array, T: Matrix, inverse: Matrix) -> Self:
        """The same parts in u, where x = origin + T u."""

    @abstractmethod
    def sides(self, x: Array) -> list[float | None]:
        """The numerator and the denominator at x: None if not held here, NaN outside a domain."""

    @abstractmethod
    def admits(self, x: Array, sizes: Array) -> bool:
        """Whether x satisfies the constraints, if its entries have these sizes."""

    @abstractmethod
    def piecewise(self, place: int) -> Piecewise | None:
        """A side, or the e of a constraint e <= 0, as plain numbers, if it has that form."""

    @abstractmethod
    def shaped(self, duals: Array) -> tuple[Any, ...]:
        """The duals of `piecewise` constraints, from those of all their entries in turn."""

    @abstractmethod
    def idle_duals(self) -> tuple[Any, ...]:
        """The duals of the constraints when none of them is active."""

    @abstractmethod
    def lifting(self, curvatures: Sequence[int | None], cache: Cache) -> ConicForm:
        """The cones of the constraints, and of each side that has a curvature in the list."""
