"""Terms that go through CVXPY's compiler keep the meaning that they were written with."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem
from tests.several.support import Portfolio, complex_normal, solved

TARGET = complex_normal(np.random.default_rng(0), 3, 3)
PATTERN = ([0, 1, 2], [1, 1, 0])


def symmetric(X):
    return [X == X.T]


def hermitian(X):
    return [X == X.H]


def diagonal(X):
    return [cp.multiply(1 - np.eye(3), X) == 0]


def sparse(X):
    outside = np.ones((3, 3))
    outside[PATTERN] = 0
    return [cp.multiply(outside, X) == 0]


STRUCTURES = [
    ({"complex": True, "symmetric": True}, symmetric),
    ({"complex": True, "diag": True}, diagonal),
    ({"complex": True, "sparsity": PATTERN}, sparse),
    ({"complex": True, "PSD": True}, lambda X: [*hermitian(X), X >> 0]),
    ({"hermitian": True}, hermitian),
    ({"imag": True}, lambda X: [cp.real(X) == 0]),
    ({"diag": True}, diagonal),
    ({"diag": True, "nonneg": True}, lambda X: [*diagonal(X), X >= 0]),
    ({"sparsity": PATTERN}, sparse),
    ({"symmetric": True}, symmetric),
    ({"NSD": True}, lambda X: [*symmetric(X), X << 0]),
]


@pytest.mark.parametrize("size", [cp.norm1, cp.sigma_max])
@pytest.mark.parametrize(("attributes", "rows"), STRUCTURES, ids=[str(a) for a, _ in STRUCTURES])
def test_a_structured_variable_keeps_its_structure_in_a_cone(attributes, rows, size):
    X = cp.Variable((3, 3), **attributes)
    plain = cp.Variable((3, 3), complex=X.is_complex())
    target = TARGET if X.is_complex() else TARGET.real
    oracle = cp.Problem(cp.Minimize(cp.sum_squares(plain - target)), [size(plain) <= 0.3])
    expected = cp.Problem(oracle.objective, oracle.constraints + rows(plain)).solve("CLARABEL")
    limit = size(X) <= 0.3
    result = solved(Problem(Minimize(cp.sum_squares(X - target)), [limit]), expected)
    assert result.values[X] == pytest.approx(plain.value, abs=1e-3)
    assert limit.dual_value == pytest.approx(oracle.constraints[0].dual_value, rel=1e-3, abs=1e-6)


def test_a_hermitian_variable_has_eigenvalues():
    X, target = cp.Variable((3, 3), hermitian=True), TARGET + TARGET.conj().T
    excess = np.maximum(np.linalg.eigvalsh(target) - 0.5, 0)
    problem = Problem(Minimize(cp.sum_squares(X - target)), [cp.lambda_max(X) <= 0.5])
    solved(problem, excess @ excess)


@pytest.mark.parametrize("p", [0.3334, 0.50004, 1.0002, 2.0003, -0.3334])
def test_an_exponent_is_not_rounded(p):
    x = cp.Variable()
    if p > 1:
        problem = Problem(Maximize(x), [cp.power(x, p) <= 10])
    else:
        problem = Problem(Minimize(x), [cp.power(x, p) >= 10 if p > 0 else cp.power(x, p) <= 10])
    solved(problem, 10 ** (1 / p))


def test_the_exponents_of_norms_means_and_cones_are_not_rounded():
    x, p, w = cp.Variable(3), 2.0009, np.array([0.33343, 0.0, 0.66657])
    solved(Problem(Maximize(cp.sum(x)), [cp.pnorm(x, p) <= 1]), 3 ** (1 - 1 / p))
    best = w[0] ** w[0] * w[2] ** w[2]
    solved(Problem(Maximize(cp.geo_mean(x, w)), [cp.sum(x) <= 1, x >= 0]), best)
    cone = getattr(cp, "PowCone3DApprox", cp.PowCone3D)(x[0], x[2], x[1], w[0])
    solved(Problem(Maximize(x[1]), [cone, x[0] + x[2] <= 1]), best)


def test_the_compiled_cones_follow_parameters_and_arrays_changed_in_place(monkeypatch):
    x, radius = cp.Variable(2), cp.Parameter(nonneg=True, value=1.0)
    weights = cp.Constant([1.0, 2.0])
    problem = Problem(Maximize(cp.sum(x)), [cp.norm1(cp.multiply(weights, x)) <= radius])
    solved(problem, 1.0)
    weights.value[:] = 4.0, 5.0
    solved(problem, 0.25)
    radius.value = 2.0
    with monkeypatch.context() as patch:
        patch.delattr(cp.Problem, "_construct_chain")
        assert problem.solve() == pytest.approx(0.5)
    assert problem.result.certificate.verify()


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("shift", [0.0, 0.7])
def test_an_optimum_along_a_whole_ray_is_attained(solver, shift):
    market = Portfolio(4)
    d, inverse = market.w - shift, np.linalg.inv(market.covariance)
    excess = market.mean - inverse.sum(axis=0) @ market.mean / inverse.sum()
    sharpe = market.mean @ d / cp.norm(np.linalg.cholesky(market.covariance).T @ d)
    problem = Problem(Maximize(sharpe), [cp.sum(d) == 0])
    solved(problem, np.sqrt(excess @ inverse @ excess), "convex", solver=solver)
