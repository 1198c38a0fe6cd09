"""Global optima of ratios of quadratics, with a proof."""

from importlib import import_module
from typing import TYPE_CHECKING

from fracmodel.frontends.objective import Maximize, Minimize, maximum, minimum, ratio
from fracmodel.model.errors import (
    BackendError,
    DataError,
    DenominatorError,
    ExportError,
    FracModelError,
    FracModelWarning,
    MisreadingError,
    ModelError,
    NotPositiveDefiniteError,
    NotQuadraticError,
    OptionError,
    SolverError,
)
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.result import Certificate, Result
from fracmodel.problem import Problem

# Loaded on first use, with their progress bars and pickling.
_LAZY = {"BatchResult": "batch", "solve_batch": "batch", "BatchError": "many", "solve_many": "many"}

if TYPE_CHECKING:
    from fracmodel.batch import BatchResult, solve_batch
    from fracmodel.many import BatchError, solve_many
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'fracmodel' has no attribute {name!r}")
        return getattr(import_module(f"fracmodel.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


__version__ = "0.1.0"
__all__ = [
    "BackendError",
    "BatchError",
    "BatchResult",
    "Certificate",
    "DataError",
    "DenominatorError",
    "ExportError",
    "FracModelError",
    "FracModelWarning",
    "Maximize",
    "Minimize",
    "MisreadingError",
    "ModelError",
    "NotPositiveDefiniteError",
    "NotQuadraticError",
    "OptionError",
    "Problem",
    "Quadratic",
    "Result",
    "SolverError",
    "maximum",
    "minimum",
    "ratio",
    "solve_batch",
    "solve_many",
]
