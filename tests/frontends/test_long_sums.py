"""`mean`, `var` and `cumsum` of a long vector take linear memory, and mean what they did."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

from fracmodel import Minimize, Problem
from fracmodel.frontends.cvx import long_sums

N = 20_000
Y = 1 + np.sin(np.arange(N) / 50)


def towards_the_mean():
    return (Y + Y.mean()) / 2


def smoothed_steps():
    D = sp.eye_array(N) - sp.eye_array(N, k=-1)
    return D @ spsolve(sp.csc_array(sp.eye_array(N) + D.T @ D), Y)


LONG = {
    "mean": (lambda x: cp.sum_squares(x - cp.mean(x)) + cp.sum_squares(x - Y), towards_the_mean),
    "var": (lambda x: N * cp.var(x) + cp.sum_squares(x - Y), towards_the_mean),
    "cumsum": (lambda x: cp.sum_squares(cp.cumsum(x) - Y) + cp.sum_squares(x), smoothed_steps),
}


@pytest.mark.parametrize("name", LONG)
def test_memory_is_linear(name):
    objective, answer = LONG[name]
    problem = Problem(Minimize(objective(x := cp.Variable(N))))
    tracemalloc.start()
    try:
        problem.solve()
        assert tracemalloc.get_traced_memory()[1] < 5000 * N
    finally:
        tracemalloc.stop()
    assert problem.status == "optimal" and problem.result.certificate.verify()
    assert problem.variables() == [x]
    assert_allclose([x.value, problem.result.x], [answer()] * 2, atol=1e-5)


TARGET = np.random.default_rng(0).standard_normal((5, 4))
SHORT = {
    "columns": lambda X: X - cp.mean(X, axis=0, keepdims=True),
    "rows": lambda X: X - cp.mean(X, axis=1, keepdims=True),
    "weighted": lambda X: X - TARGET[:, 0] @ X[:, 1],
    "down": lambda X: cp.cumsum(X, axis=0),
    "across": lambda X: cp.cumsum(X, axis=1),
    "nested": lambda X: cp.cumsum(cp.cumsum(X - cp.mean(X), axis=1), axis=0),
}


@pytest.mark.parametrize("name", SHORT)
def test_answers_and_duals_are_cvxpys(name, monkeypatch):
    monkeypatch.setattr(long_sums, "LONG", 2)
    e = SHORT[name](X := cp.Variable((5, 4), bounds=[-1, 1]))
    objective = cp.Minimize(cp.sum_squares(X - TARGET) + cp.sum_squares(e))
    limits = [e <= 0.2, cp.norm1(e) <= 2]
    value = cp.Problem(objective, limits).solve(cp.CLARABEL)
    point, dual = X.value, limits[1].dual_value
    problem = Problem(objective, limits)
    assert problem.solve() == pytest.approx(value, rel=1e-6)
    assert problem._model.read().size > problem.result.x.size == 20
    assert_allclose(X.value, point, atol=1e-3)
    assert limits[1].dual_value == pytest.approx(dual, abs=1e-3)


def test_coefficients_are_in_the_users_variables(monkeypatch):
    monkeypatch.setattr(long_sums, "LONG", 2)
    z, w = cp.Variable(6, complex=True), cp.Parameter(6, value=np.ones(6))
    objective = cp.sum_squares(z - w @ z) + cp.sum_squares(cp.cumsum(z) - 1j)
    problem = Problem(Minimize(objective), [cp.norm(z) <= 0.1])
    for w.value in (np.ones(6), np.arange(6.0)):
        value, found = problem.solve(), problem.coefficients()
        assert [found.numerator(problem.result.x), objective.value] == pytest.approx([value] * 2)
        assert len(found.constraints) == 1
