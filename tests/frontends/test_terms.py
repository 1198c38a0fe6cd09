"""Objectives with several ratios, as read, against CVXPY's own evaluation."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, NotQuadraticError
from fracmodel.certify.points import assess
from fracmodel.model.context import Context
from fracmodel.model.options import Options
from fracmodel.presolve.program.balance import Balancing
from tests.frontends.support import model_of, move_to, objective_in_graph

F = np.random.default_rng(0).random((3, 3))
x = cp.Variable(3)
r = cp.multiply(F[0], x) / (F @ x + 1)
q1, q2, risk = cp.sum_squares(x - 1), 1 + cp.sum_squares(F @ x), cp.norm(F @ x)

# What the exact methods read, each with its number of terms; one plain ratio has none.
EXACT = {
    "one entry": (2 * r[1] + 3, 0),
    "least": (cp.min(r), 3),
    "largest": (1 - 2 * cp.min(r), 3),
    "difference of logarithms": (cp.log(q1) - cp.log(q2), 1),
    "decibels": (10 * cp.log(q1 / q2) / np.log(10), 1),
    "cube": ((q1 / q2) ** 3, 1),
    "square": ((q1 / q2) ** 2, 1),
    "least rate": (cp.log(1 + cp.min(r)), 3),
    "minimum": (cp.minimum(q1 / q2, x[0] / q2), 2),
    "quadratics over one": (cp.min(cp.square(x)) / q2, 3),
    "norms": (cp.max(cp.hstack([cp.norm(x - i) / (F[i] @ x) for i in range(3)])), 3),
    "moduli": (cp.norm_inf(r - 0.2), 6),
}
SUMS = {
    "weights": F[1] @ r,
    "mean": cp.mean(r),
    "sum rate": cp.sum(cp.log1p(r)) / np.log(2),
    "roots": cp.sum(cp.sqrt(r)),
    "penalty": x[0] / risk - 0.1 * q1,
    "squared errors": cp.sum_squares(r - 0.1),
    "products": cp.sum(cp.multiply(x, r)),
}
POINT, ORIGIN = np.random.default_rng(1).random((2, 3))


@pytest.mark.parametrize(("objective", "count"), EXACT.values(), ids=EXACT)
def test_terms_have_the_objectives_value_in_any_coordinates(objective, count):
    model, units = model_of(objective, sense=Maximize), np.array([2.0, 4, 8])
    program = model.read()
    assert len(program.sides) == 2 + 2 * count
    move_to(model, POINT)
    balanced = Balancing(ORIGIN, units).applied(program, Context(Options())).program
    values = [
        -assess(program, POINT).cost,
        model.read(ORIGIN).objective(POINT - ORIGIN),
        balanced.objective((POINT - ORIGIN) / units),
        objective_in_graph(model, POINT),
    ]
    assert values == pytest.approx([float(objective.value)] * 4, rel=1e-12)


@pytest.mark.parametrize("objective", SUMS.values(), ids=SUMS)
def test_a_sum_is_read_by_the_graph_alone(objective):
    model = model_of(objective, sense=Maximize)
    with pytest.raises(NotQuadraticError):
        model.read()
    move_to(model, POINT)
    assert objective_in_graph(model, POINT) == pytest.approx(float(objective.value), rel=1e-12)


@pytest.mark.parametrize("objective", [cp.log(x[0] / q2), cp.min(r), x[0] ** -3])
def test_a_point_outside_a_terms_domain_has_no_cost(objective):
    assert assess(model_of(objective, sense=Maximize).read(), np.full(3, -9.0)) is None


def test_the_imaginary_part_of_a_ratio_is_not_dropped():
    z = cp.Variable(2, complex=True)
    model = model_of(cp.sum(cp.imag(z / (1 + cp.abs(z) ** 2))))
    with pytest.raises(NotQuadraticError):
        model.read()
    assert objective_in_graph(model, np.array([1.0, 0, 2, 1])) == pytest.approx(2 / 6 + 1 / 2)
