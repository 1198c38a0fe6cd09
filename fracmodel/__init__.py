"""Global optima of ratios of quadratics, with a proof."""

from fracmodel.core.errors import (
    BackendError,
    DataError,
    DenominatorError,
    FracModelError,
    FracModelWarning,
    ModelError,
    NotPositiveDefiniteError,
    NotQuadraticError,
    OptionError,
    SolverError,
)
from fracmodel.core.quadratic import Quadratic
from fracmodel.core.result import Certificate, Result

__all__ = [
    "BackendError",
    "Certificate",
    "DataError",
    "DenominatorError",
    "FracModelError",
    "FracModelWarning",
    "ModelError",
    "NotPositiveDefiniteError",
    "NotQuadraticError",
    "OptionError",
    "Quadratic",
    "Result",
    "SolverError",
]
