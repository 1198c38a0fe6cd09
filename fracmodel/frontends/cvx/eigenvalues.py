"""CVXPY's ratios of eigenvalues: `condition_number`, and `gen_lambda_max`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import internals
from fracmodel.frontends.cvx.evaluation import Evaluator
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.linalg.arrays import Array, to_dense
from fracmodel.model.interface import Model
from fracmodel.model.tolerances import DEFINITE_PENCIL


def with_sign(concave: Any) -> Any:
    """The same scalar where it is not negative, in a form whose sign and domain CVXPY knows."""
    return cp.geo_mean(cp.hstack([concave, concave]))


def condition_number(node: Any) -> Any:
    """The atom as a convex function over a concave one."""
    (A,) = node.args
    return cp.pos(cp.lambda_max(A)) / with_sign(cp.lambda_min(A))


def is_held_nonneg(node: Any, constraints: Iterable[Any]) -> bool:
    """Whether it is the least or largest eigenvalue of a matrix that is held semidefinite."""
    if (A := node.args[0] if type(node) is cp.lambda_max else _least_eigenvalue_of(node)) is None:
        return False
    is_declared = isinstance(A, cp.Variable) and A.attributes["PSD"]
    return is_declared or any(_holds_semidefinite(each, A) for each in constraints)


def _least_eigenvalue_of(node: Any) -> Any:
    """CVXPY writes lambda_min(A) as -lambda_max(-A)."""
    for kind in (internals.NegExpression, cp.lambda_max, internals.NegExpression):
        if type(node) is not kind:
            return None
        node = node.args[0]
    return node


def _holds_semidefinite(constraint: Any, A: Any) -> bool:
    """Whether it is `A >> C` for a semidefinite constant, or `lambda_min(A) >= c` for c >= 0."""
    if type(constraint) is internals.Inequality:
        low, high = constraint.args
        return _least_eigenvalue_of(high) is A and bool(low.is_nonneg())
    if not isinstance(constraint, cp.PSD):
        return False
    (held,) = constraint.args
    terms = held.args if isinstance(held, internals.AddExpression) else [held]
    # CVXPY flattens a sum of sums, so a sum A is found by its terms.
    own = A.args if isinstance(A, internals.AddExpression) else [A]
    if list(map(id, terms[: len(own)])) != list(map(id, own)):
        return False
    if any(term.variables() for term in terms[len(own) :]):
        return False
    C = -sum((to_dense(term.value) for term in terms[len(own) :]), np.zeros(A.shape))
    return bool(np.linalg.eigvalsh(C + C.conj().T)[0] >= 0)


def multiplied_out(constraint: Any) -> tuple[Any, Any] | None:
    """`gen_lambda_max(A, B) <= c` as a convex function that must not be positive.

    That also holds at some singular B, so a point must keep the second expression above zero.
    """
    if type(constraint) is not internals.Inequality:
        return None
    atom, limit = constraint.args
    if not isinstance(atom, cp.gen_lambda_max) or limit.variables() or limit.shape:
        return None
    A, B = atom.args
    margin = cp.pos(cp.lambda_min(B) - DEFINITE_PENCIL * cp.lambda_max(B))
    return cp.maximum(cp.lambda_max(A - limit * B), -cp.lambda_min(B)), margin


@dataclass(frozen=True, eq=False)
class CvxpyEigenvalue:
    """A `GeneralisedEigenvalue`. `model` makes a model as `CvxpyModel` does."""

    atom: Any
    slope: float
    offset: float
    constraints: tuple[Any, ...]
    layout: Layout
    model: Callable[..., Model]

    def matrices(self, x: Array) -> tuple[Array, Array]:
        known = Evaluator(self.atom.args, self.layout).values(x)
        A, B = (to_dense(known[id(arg)]) for arg in self.atom.args)
        return A, B

    def step(self, a: float, b: float, depth: float) -> Model:
        """It names A, then B, then the constraints, and so has its variables in the same order."""
        A, B = self.atom.args
        objective = cp.maximum(cp.lambda_max(a * A + b * B), -depth)
        return self.model(objective, False, (*self.constraints, cp.lambda_min(B) >= 0))


def recognised(
    objective: Any,
    maximize: bool,
    constraints: tuple[Any, ...],
    layout: Layout,
    model: Callable[..., Model],
) -> CvxpyEigenvalue | None:
    """The view, if the objective is affine in one `gen_lambda_max`, and wants it small."""
    t, found = cp.Variable(), []

    def stand_in(node: Any) -> Any:
        if not (isinstance(node, cp.gen_lambda_max) and node.variables()):
            return None
        found.append(node)
        return t

    line = internals.substituted(objective, stand_in, {})
    if len(found) != 1 or len(line.variables()) != 1 or not line.is_affine():
        return None
    t.value = 0.0
    slope, offset = float(np.sum(line.grad[t])), float(np.sum(line.value))
    if not (slope < 0 if maximize else slope > 0):
        return None
    return CvxpyEigenvalue(found[0], slope, offset, constraints, layout, model)
