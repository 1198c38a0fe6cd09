"""Objectives with several ratios, as read, against CVXPY's own evaluation."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, NotQuadraticError
from fracmodel.certify.points import assess
from fracmodel.reductions.balance import Balancing
from tests.frontends.support import model_of, move_to

F = np.random.default_rng(0).random((3, 3))
x = cp.Variable(3)
r = cp.multiply(F[0], x) / (F @ x + 1)
q1, q2, risk = cp.sum_squares(x - 1), 1 + cp.sum_squares(F @ x), cp.norm(F @ x)

# Each with the number of terms that it must get, and how they combine.
OBJECTIVES = {
    "one entry": (2 * r[1] + 3, 0, "sum"),
    "weights": (F[1] @ r, 3, "sum"),
    "mean": (cp.mean(r), 3, "sum"),
    "least": (cp.min(r), 3, "min"),
    "largest": (1 - 2 * cp.min(r), 3, "max"),
    "sum rate": (cp.sum(cp.log1p(r)) / np.log(2), 3, "sum"),
    "difference of logarithms": (cp.log(q1) - cp.log(q2), 1, "sum"),
    "decibels": (10 * cp.log(q1 / q2) / np.log(10), 1, "sum"),
    "cube": ((q1 / q2) ** 3, 1, "sum"),
    "square": ((q1 / q2) ** 2, 1, "sum"),
    "roots": (cp.sum(cp.sqrt(r)), 3, "sum"),
    "penalty": (x[0] / risk - 0.1 * q1, 2, "sum"),
    "least rate": (cp.log(1 + cp.min(r)), 3, "min"),
    "minimum": (cp.minimum(q1 / q2, x[0] / q2), 2, "min"),
    "quadratics over one": (cp.min(cp.square(x)) / q2, 3, "min"),
    "norms": (cp.max(cp.hstack([cp.norm(x - i) / (F[i] @ x) for i in range(3)])), 3, "max"),
    "moduli": (cp.norm_inf(r - 0.2), 6, "max"),
    "squared errors": (cp.sum_squares(r - 0.1), 3, "sum"),
    "products": (cp.sum(cp.multiply(x, r)), 3, "sum"),
}


@pytest.mark.parametrize(("objective", "count", "combine"), OBJECTIVES.values(), ids=OBJECTIVES)
def test_terms_have_the_objectives_value_in_any_coordinates(objective, count, combine):
    model, units = model_of(objective, sense=Maximize), np.array([2.0, 4, 8])
    program, (point, origin) = model.read(), np.random.default_rng(1).random((2, 3))
    assert (len(program.terms), program.combine) == (count, combine)
    move_to(model, point)
    values = [
        -assess(program, point).cost,
        model.read(origin).objective(point - origin),
        Balancing(origin, units).apply(program).program.objective((point - origin) / units),
    ]
    assert values == pytest.approx([float(objective.value)] * 3, rel=1e-12)


@pytest.mark.parametrize("objective", [cp.log(x[0] / q2), cp.sum(r), x[1] * x[2] + x[0] ** -2])
def test_a_point_outside_a_terms_domain_has_no_cost(objective):
    assert assess(model_of(objective, sense=Maximize).read(), np.full(3, -9.0)) is None


def test_the_imaginary_part_of_a_ratio_is_not_dropped():
    z = cp.Variable(2, complex=True)
    with pytest.raises(NotQuadraticError, match="not real"):
        model_of(cp.sum(cp.imag(z / (1 + cp.abs(z) ** 2)))).read()
