"""Global optima of ratios of quadratics, with a proof."""

from fracmodel.batch import BatchResult, solve_batch
from fracmodel.core.errors import (
    BackendError,
    DataError,
    DenominatorError,
    FracModelError,
    FracModelWarning,
    MisreadingError,
    ModelError,
    NotPositiveDefiniteError,
    NotQuadraticError,
    OptionError,
    SolverError,
)
from fracmodel.core.quadratic import Quadratic
from fracmodel.core.result import Certificate, Result
from fracmodel.frontends.objective import Maximize, Minimize, maximum, minimum, ratio
from fracmodel.many import BatchError, solve_many
from fracmodel.problem import Problem

__version__ = "0.1.0"
__all__ = [
    "BackendError",
    "BatchError",
    "BatchResult",
    "Certificate",
    "DataError",
    "DenominatorError",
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
