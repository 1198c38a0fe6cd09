"""What a certificate keeps beside its proof, so that it can be saved at any later time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import ExportError

if TYPE_CHECKING:
    from fracmodel.model.interface import Model


class Snapshot(Protocol):
    """A model as plain data. It shares the matrices that were read, and no parameter reaches it."""

    def restored(self) -> Model:
        """A model with the data of the solve."""


@dataclass(frozen=True, eq=False)
class Immutable:
    """A model whose expressions never change: the class of its front end, and the arguments."""

    kind: type[Model]
    arguments: tuple[Any, ...]

    def restored(self) -> Model:
        """See `Snapshot`."""
        return self.kind(*self.arguments)


@dataclass(frozen=True)
class Inexact:
    """A model that has no exact statement, and why."""

    reason: str

    def restored(self) -> Model:
        """Raises `ExportError`."""
        raise ExportError(self.reason)


class Solved(NamedTuple):
    """A model, the point `x` and its value, who found it, and the user's `tol` and `abs_tol`."""

    model: Snapshot
    x: Array | None
    value: float
    backend: str
    tol: float | None
    abs_tol: float
