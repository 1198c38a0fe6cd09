"""Errors and warnings. Each message says what happened and what to change.

Where CVXPY has an error for the same event, ours is one too, so that a script's handlers work.
"""

from __future__ import annotations

from typing import Any, TypeVar

import cvxpy as cp
from numpy.typing import NDArray

E = TypeVar("E", bound=Exception)


def detached(error: E) -> E:
    """A copy without the traceback, to keep an error for later or to raise one that is kept.

    A traceback holds its frames. If one of them holds the error, that cycle keeps their matrices.
    """
    bare = type(error)(*error.args)  # `copy` keeps the traceback once Dask has been imported
    vars(bare).update(vars(error))
    return bare


# The remedy where the exact methods decline a model. Only a named backend, or a request for the
# coefficients, lets that reach the user.
NEEDS_SEARCH = 'Only backend="auto" or "tree" takes that.'


class FracModelError(Exception):
    """The base of every error that fracmodel raises."""


class DataError(FracModelError, ValueError):
    """Coefficients that are not finite numbers, or whose shapes do not match."""


class OptionError(FracModelError, ValueError, TypeError):
    """An option of `solve` that is unknown, or has a value that cannot be used."""


class ModelError(FracModelError, ValueError):
    """An objective, constraint or variable outside the class that fracmodel solves."""


class NotQuadraticError(ModelError, cp.DCPError):  # type: ignore[misc]
    """A term that is not a quadratic. The message shows the subexpression at fault."""


class BackendError(FracModelError, cp.SolverError):  # type: ignore[misc]
    """A backend cannot take this problem. The message names one that can, if any."""


class NotPositiveDefiniteError(BackendError):
    """The backend needs a positive definite A3, and `smallest_eigenvalue` shows it is not."""

    def __init__(self, message: str, smallest_eigenvalue: float | None = None) -> None:
        super().__init__(message)
        self.smallest_eigenvalue = smallest_eigenvalue


class NotConvexError(BackendError):
    """The convex backend cannot take the problem. The message is the reason alone."""


class Declined(Exception):
    """A solver leaves the program to later rows of the table. It never reaches the user."""


class SolverError(FracModelError, cp.SolverError):  # type: ignore[misc]
    """A numerical method failed before it had a feasible point to report."""


class DenominatorError(FracModelError):
    """The denominator is not positive at `point`, which is feasible and stacked like `result.x`."""

    def __init__(self, message: str, point: NDArray[Any] | None = None) -> None:
        super().__init__(message)
        self.point = point


class MisreadingError(FracModelError):
    """What was solved is not the model as written. The fault is fracmodel's or CVXPY's."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]}. So the model was misread, and no answer is given. Write that term "
            "in another way, and please report the model."
        )


class ExportError(FracModelError):
    """A certificate has no proof file that can be checked exactly. No file was written."""

    def __str__(self) -> str:
        return f"no exact proof can be saved: {self.args[0]}"


class UnusableSolverError(OptionError, cp.SolverError):  # type: ignore[misc]
    """The named solver is not installed, or cannot take the problem."""


class FracModelWarning(UserWarning):
    """A solve ended with less than a proved, attained optimum, or its data are in doubt."""
