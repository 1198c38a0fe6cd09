"""Convex models whose spelling hides it, against closed forms and CVXPY on the usual spelling."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem
from fracmodel.presolve.graph.lifting import lifted
from tests.sums.support import assert_proved

x, y = cp.Variable(6, nonneg=True), cp.Variable(6, bounds=[0.01, 2])
A, q = np.random.default_rng(0).normal(size=(20, 6)), np.linspace(1, 2, 6)
COSTS = {
    "entropy": (x @ cp.log(x / q), cp.sum(cp.rel_entr(x, q))),
    "relative": (x @ cp.log(x / y) + q @ y, cp.sum(cp.rel_entr(x, y)) + q @ y),
    "logistic": (cp.sum(cp.log(1 + cp.exp(A @ x))), cp.sum(cp.logistic(A @ x))),
    "log of a sum": (cp.log(cp.sum(cp.exp(A @ x))), cp.log_sum_exp(A @ x)),
    "x exp(x)": (x @ cp.exp(x) + q @ x, cp.sum(cp.xexp(x)) + q @ x),
    "cubes": (q @ cp.multiply(x, x**2), q @ x**3),
    "product": (-cp.prod(x), cp.sum_squares(x - 0.5) - 1 / 64),  # the same least value
}


@pytest.mark.parametrize(("typed", "usual"), COSTS.values(), ids=COSTS)
def test_it_closes_at_the_root(typed, usual):
    right = cp.Problem(cp.Minimize(usual), [cp.sum(x) == 3]).solve(solver="CLARABEL")
    problem = Problem(Minimize(typed), [cp.sum(x) == 3])
    assert_proved(problem, right, warm_start=False, max_iters=1)


def test_a_d_optimal_design_has_bounds_from_its_cones():
    B, z = A[:6, :3], cp.Variable(6, boolean=True)
    best = max(np.linalg.det(B[list(rows)]) ** 2 for rows in itertools.combinations(range(6), 3))
    problem = Problem(Maximize(cp.log_det(B.T @ cp.diag(z) @ B)), [cp.sum(z) == 3])
    assert problem.solve() == pytest.approx(np.log(best), rel=1e-5)
    assert problem.status == "optimal" and problem.result.certificate.verify()


@pytest.mark.parametrize(
    "cost",
    [
        *(typed for typed, _ in COSTS.values()),
        -cp.geo_mean(x, [1, 2, 3, 1, 1, 5]),
        -(x[0] ** 2) * cp.sqrt(x[1]) * x[2] * x[0],
        y @ cp.log(x / y) + cp.log(2 + 3 * cp.exp(x[0]) + cp.exp(y[1] - 1)),
    ],
)
@np.errstate(all="ignore")
def test_what_the_lifting_adds_holds_at_every_point(cost):
    graph = lifted(Problem(Minimize(cost))._model.graph())
    (G, h, equality), rng = graph.matrix, np.random.default_rng(0)
    assert graph.cones or equality.any()
    for point in rng.uniform(0.01, 2, (20, graph.size)):
        v = graph.evaluate(point)
        assert (np.where(equality, abs(G @ v + h), G @ v + h) < 1e-12).all()
        for cone, C, c in graph.cone_matrices:
            assert (cone.excess((C @ v + c).reshape(cone.count, -1)) < 1e-12).all()
