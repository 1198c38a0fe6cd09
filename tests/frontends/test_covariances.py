"""Singular covariances in single precision, or rounded in a file."""

import re

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import FracModelWarning, Maximize, Minimize, NotQuadraticError, Problem

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(0, 0.01, (15, 1)) + RNG.normal(1e-3, 0.015, (15, 20))
MEAN, COV = RETURNS.mean(0), np.cov(RETURNS.T)
SINGLE = {
    "stored": COV.astype("f4"),
    "computed": np.cov(RETURNS.T.astype("f4"), dtype="f4"),
    "written out": COV.astype("f4").astype(str).astype(float),
}
ROUNDED = {"decimals": COV.round(7), "digits": np.char.mod("%.3e", COV).astype(float)}


def model(name, covariance):
    w = cp.Variable(20, nonneg=True)
    risk, budget = cp.sqrt(cp.quad_form(w, covariance)), cp.sum(w) == 1
    return {
        "sharpe": lambda: Problem(Maximize(MEAN @ w / risk), [budget]),
        "risk cap": lambda: Problem(Maximize(MEAN @ w), [budget, risk <= 0.009]),
        "utility": lambda: Problem(Minimize(risk - MEAN @ w), [budget]),
        "costs": lambda: Problem(
            Minimize(cp.quad_form(w, covariance) + 1e-5 * cp.norm1(w - 0.05)), [budget]
        ),
        "wrapped": lambda: Problem(Minimize(cp.quad_form(w, cp.psd_wrap(covariance))), [budget]),
    }[name]()


MODELS = ["sharpe", "risk cap", "utility", "costs", "wrapped"]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", SINGLE)
def test_single_precision_is_taken_without_a_word(name, kind):
    assert np.linalg.eigvalsh(SINGLE[kind].astype(float))[0] < -1e-13
    problem = model(name, SINGLE[kind])
    assert problem.solve() == pytest.approx(model(name, COV).solve(), rel=2e-6)
    assert (problem.status, problem.result.backend) == ("optimal", "convex")
    assert problem.result.certificate.verify()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ROUNDED)
def test_a_repair_that_moves_the_value_warns(name, kind):
    problem = model(name, ROUNDED[kind])
    with pytest.warns(FracModelWarning, match="moves the value by"):
        assert problem.solve() == pytest.approx(model(name, COV).solve(), rel=1e-3)
    problem.solve(tol=1e-3)


def test_a_repair_lasts_as_long_as_its_data():
    S = cp.Parameter((20, 20), symmetric=True)
    problem = model("sharpe", cp.symmetric_wrap(4 * S))
    for S.value in (SINGLE["stored"], COV + 1e-4 * np.eye(20), SINGLE["computed"]):
        expected = model("sharpe", S.value).solve() / 2
        assert [problem.solve(), problem.solve()] == pytest.approx([expected] * 2, rel=1e-6)


def test_a_complex_covariance():
    snapshots = RNG.standard_normal((6, 3)) + 1j * RNG.standard_normal((6, 3))
    R, z = snapshots @ snapshots.conj().T, cp.Variable(6, complex=True)
    power = cp.sqrt(cp.quad_form(z, R.astype("c8")))
    value = Problem(Maximize(power), [cp.norm(z) <= 1]).solve()
    assert value == pytest.approx(np.linalg.norm(snapshots, 2), rel=1e-6)


@pytest.mark.parametrize(
    "matrix",
    [COV - 1e-9 * np.eye(20), (COV - 1e-5 * np.eye(20)).round(7), np.array([[1, 2], [2, 3.0]])],
)
def test_an_indefinite_matrix_is_told_its_least_eigenvalue(matrix):
    w = cp.Variable(len(matrix))
    with pytest.raises(NotQuadraticError) as caught:
        Problem(Maximize(w[0] / cp.sqrt(cp.quad_form(w, matrix))), [cp.sum(w) == 1]).solve()
    told = re.search(r"least eigenvalue is (\S+),", str(caught.value))[1]
    assert float(told) == pytest.approx(np.linalg.eigvalsh(matrix)[0], rel=1e-2)


@pytest.mark.parametrize("name", MODELS[:4])
@pytest.mark.parametrize("deficit", [1e-5, 1e-11])
def test_an_indefinite_covariance_is_refused_where_convexity_is_needed(name, deficit):
    with pytest.raises(NotQuadraticError, match=f"least eigenvalue is -{deficit}"):
        model(name, COV - deficit * np.eye(20)).solve(backend="convex")


def test_a_matrix_that_need_not_be_semidefinite_is_left_alone():
    A, x = ROUNDED["decimals"], cp.Variable(20)
    least, sphere = np.linalg.eigvalsh(A)[0], [cp.sum_squares(x) == 1]
    assert Problem(Minimize(cp.quad_form(x, A)), sphere).solve() == pytest.approx(least)
    ridged = cp.sqrt(cp.quad_form(x, A) + 1e-6 * cp.sum_squares(x))
    assert Problem(Minimize(ridged), sphere).solve() == pytest.approx(np.sqrt(least + 1e-6))
