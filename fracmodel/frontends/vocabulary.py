"""Which of the three vocabularies a model is written in, and the front end that reads it."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from numbers import Number
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx.model import CvxpyModel
from fracmodel.frontends.quadratics import Extreme, QuadraticModel
from fracmodel.model.errors import ModelError
from fracmodel.model.interface import Model
from fracmodel.model.quadratic import Constraint, Fractional, Quadratic, RatioConstraint


def vocabulary(parts: Iterable[Any]) -> str | None:
    """The one vocabulary of the parts: "CVXPY", "SymPy", "Quadratic", or None for numbers."""
    found = sorted({name for part in parts if (name := _vocabulary_of(part))})
    if len(found) > 1:
        raise ModelError(
            f"the model mixes {' and '.join(found)} objects, whose variables cannot be matched. "
            "Write the objective and every constraint in one of them."
        )
    return found[0] if found else None


def as_constraints(given: Any) -> tuple[Any, ...]:
    """The user's constraints as a tuple. One that holds whatever the variables are is `True`."""
    if given is None:
        return ()
    if isinstance(given, cp.Expression) or not isinstance(given, Iterable):
        raise ModelError("the constraints must come in a list, even one alone: [constraint].")
    constraints = tuple(bool(c) if isinstance(c, np.bool_) else c for c in given)
    for i, constraint in enumerate(constraints):
        if isinstance(constraint, list | tuple):
            raise ModelError(
                f"constraint {i} is itself a list. Join lists with + or unpack with *."
            )
        if constraint is False or _is_sympy_false(constraint):
            raise ModelError(
                f"constraint {i} is just False: it was decided before fracmodel saw it. "
                "Between SymPy expressions == compares their form, so write Eq(lhs, rhs). "
                "Otherwise it has no variable in it, or the assumptions on its symbols settle it."
            )
    return constraints


def model_for(objective: Any, maximize: bool, constraints: tuple[Any, ...]) -> Model:
    """The front end for these expressions. They are not read until it is asked to."""
    name = vocabulary([objective, *(c for c in constraints if c is not True)])
    if name == "SymPy" and any(c is True for c in constraints):
        raise ModelError(
            "a constraint is just True: between SymPy expressions, == and != compare their form. "
            "Write Eq(lhs, rhs), or leave it out."
        )
    if name == "CVXPY":
        return CvxpyModel(objective, maximize, constraints)
    if name == "Quadratic":
        return QuadraticModel(objective, maximize, constraints)
    if name == "SymPy":
        from fracmodel.frontends.symbolic.model import SympyModel

        return SympyModel(objective, maximize, constraints)
    raise ModelError("the problem has no variables.")


def _vocabulary_of(part: Any) -> str | None:
    if isinstance(part, cp.Expression | cp.Constraint):
        return "CVXPY"
    if isinstance(part, Quadratic | Fractional | Extreme | Constraint | RatioConstraint):
        return "Quadratic"
    sympy = sys.modules.get("sympy")  # if it is not imported, nothing was written in it
    if sympy is not None and isinstance(part, sympy.Basic | sympy.MatrixBase):
        return "SymPy"
    if isinstance(part, Number):
        return None
    if isinstance(part, np.ndarray) and part.size == 1 and part.dtype.kind in "iufc":
        return None
    raise ModelError(
        "expected a CVXPY expression, a SymPy expression, a Quadratic, a constraint on one of "
        f"these, or a number, not a {type(part).__name__}."
    )


def _is_sympy_false(value: Any) -> bool:
    sympy = sys.modules.get("sympy")
    return sympy is not None and value is sympy.false
