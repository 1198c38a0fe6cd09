"""Applications whose optimum is known from linear algebra, typed as their users type them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from sklearn.datasets import load_wine

from fracmodel import FracModelWarning, Maximize, Minimize, Problem, ratio


def optimum(objective, constraints=(), **options):
    problem = Problem(objective, constraints)
    value = problem.solve(**options)
    assert problem.status == "optimal"
    assert problem.result.certificate.verify()
    assert objective.expr.value == pytest.approx(value, rel=1e-7, abs=1e-20)
    return value


def normal(rng, shape, is_complex):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if is_complex else real


def covariance(rng, n, is_complex):
    R = normal(rng, (2 * n, n), is_complex)
    return R.conj().T @ R / n


SETTINGS = pytest.mark.parametrize(("n", "backend"), [(4, "auto"), (4, "sdp"), (60, "auto")])
FIELDS = pytest.mark.parametrize("is_complex", [False, True])


@SETTINGS
@FIELDS
@pytest.mark.parametrize("shape", ["free", "ball", "sphere", "shell", "outside", "budget"])
def test_rayleigh_quotients_are_generalised_eigenvalues(shape, is_complex, n, backend):
    rng = np.random.default_rng(n)
    A, B = covariance(rng, n, is_complex) - np.eye(n), covariance(rng, n, is_complex)
    x = cp.Variable(n, complex=is_complex)
    length = cp.sum_squares(x)
    constraints = {
        "free": [],
        "ball": [length <= 1],
        "sphere": [length == 1],
        "shell": [length >= 1, cp.norm(x) <= 2],
        "outside": [length >= 1],
        "budget": [cp.sum(x) == 1],
    }[shape]
    quotient = ratio(cp.quad_form(x, A), cp.quad_form(x, B))
    values = scipy.linalg.eigh(A, B, eigvals_only=True)
    for sense, expected in ((Minimize, values[0]), (Maximize, values[-1])):
        assert optimum(sense(quotient), constraints, backend=backend) == pytest.approx(expected)
        assert 1e-3 < np.linalg.norm(x.value) < 1e4
        assert all(c.violation() <= 1e-10 for c in constraints)


@SETTINGS
@FIELDS
@pytest.mark.parametrize("noise", [1, 1e-3, 1e-7])
def test_total_least_squares_is_the_smallest_singular_value(noise, is_complex, n, backend):
    rng = np.random.default_rng(n)
    A = normal(rng, (3 * n, n), is_complex)
    b = A @ normal(rng, n, is_complex) + noise * normal(rng, 3 * n, is_complex)
    x = cp.Variable(n, complex=is_complex)
    misfit = ratio(cp.sum_squares(A @ x - b), 1 + cp.sum_squares(x))
    _, singular, Vh = np.linalg.svd(np.c_[A, b])
    value = optimum(Minimize(misfit), backend=backend)
    assert value == pytest.approx(singular[-1] ** 2, rel=1e-7, abs=0)
    assert x.value == pytest.approx(-(Vh[-1, :-1] / Vh[-1, -1]).conj(), rel=1e-7)


@SETTINGS
@FIELDS
def test_the_best_signal_to_noise_under_a_power_budget(is_complex, n, backend):
    rng = np.random.default_rng(n)
    a, power = normal(rng, n, is_complex), 2.5
    B, C = covariance(rng, n, is_complex), covariance(rng, n, is_complex)
    x = cp.Variable(n, complex=is_complex)
    gain = ratio(cp.square(cp.abs(a.conj() @ x)), 1 + cp.quad_form(x, B))
    value = optimum(Maximize(gain), [cp.quad_form(x, C) <= power], backend=backend)
    assert value == pytest.approx(np.vdot(a, np.linalg.solve(B + C / power, a)).real, rel=1e-9)


@pytest.mark.parametrize("backend", ["auto", "sdp"])
def test_fishers_discriminant_in_raw_units(backend):
    X, labels = load_wine(return_X_y=True)
    means = np.array([X[labels == k].mean(axis=0) for k in range(3)])[labels]
    between, within = means - X.mean(axis=0), X - means
    w = cp.Variable(13)
    separation = ratio(cp.sum_squares(between @ w), cp.sum_squares(within @ w))
    expected = scipy.linalg.eigh(between.T @ between, within.T @ within)[0][-1]
    for constraints in ([], [cp.sum_squares(w) == 1], [cp.norm(w) <= 1], [cp.sum(w) == 1]):
        value = optimum(Maximize(separation), constraints, backend=backend)
        assert value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("n", [12, 300])
def test_covariances_of_fewer_samples_than_variables(n):
    rng = np.random.default_rng(0)
    samples = 5 + rng.standard_normal((n // 3, n))
    mix = rng.standard_normal((2, n // 3))
    w = cp.Variable(n)
    share = ratio(cp.sum_squares(mix @ samples @ w), cp.sum_squares(samples @ w))
    assert optimum(Maximize(share)) == pytest.approx(np.linalg.norm(mix, 2) ** 2, rel=1e-8)
    # Any signal outside the samples' span is seen against no noise at all.
    problem = Problem(Maximize(ratio(cp.square(w[0]), cp.sum_squares(samples @ w))))
    assert problem.solve() == np.inf
    assert problem.status == "unbounded"


@pytest.mark.parametrize("n", [3, 80])
def test_a_total_least_squares_problem_with_no_solution(n):
    """b is orthogonal to A's range and longer than A's smallest singular value."""
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((2 * n, n + 1)))[0]
    A, b = U[:, :n] * np.linspace(1, 2, n), 3 * U[:, n]
    x = cp.Variable(n)
    misfit = ratio(cp.sum_squares(A @ x - b), 1 + cp.sum_squares(x))
    problem = Problem(Minimize(misfit))
    with pytest.warns(FracModelWarning, match="unattained"):
        assert problem.solve() == pytest.approx(1, rel=1e-10)
    assert misfit.value == pytest.approx(1, rel=1e-7)


def shaw(n):
    s = (np.arange(n) + 0.5) * np.pi / n - np.pi / 2
    kernel = (np.cos(s)[:, None] + np.cos(s)) ** 2 * np.sinc(np.sin(s)[:, None] + np.sin(s)) ** 2
    return kernel * np.pi / n, 2 * np.exp(-6 * (s - 0.8) ** 2) + np.exp(-2 * (s + 0.5) ** 2)


def baart(n):
    t = (np.arange(n) + 0.5) * np.pi / n
    return np.exp(np.outer(t / 2, np.cos(t))) * np.pi / n, np.sin(t)


def phillips(n):
    def bump(t):
        return (1 + np.cos(np.pi * t / 3)) * (abs(t) < 3)

    t = (np.arange(n) + 0.5) * 12 / n - 6
    return bump(t[:, None] - t) * 12 / n, bump(t)


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
@pytest.mark.parametrize("equation", [shaw, baart, phillips])
def test_regularised_total_least_squares_of_integral_equations(equation, noise):
    rng, (A, truth) = np.random.default_rng(0), equation(500)
    b = A @ truth
    A, b = (M + noise * M.std() * rng.standard_normal(M.shape) for M in (A, b))
    x, limit = cp.Variable(500), 0.9 * np.linalg.norm(np.diff(truth))
    misfit = ratio(cp.sum_squares(A @ x - b), 1 + cp.sum_squares(x))
    value = optimum(Minimize(misfit), [cp.norm(cp.diff(x)) <= limit])
    assert np.linalg.norm(np.diff(x.value)) == pytest.approx(limit, rel=1e-9)

    # The dual: the largest, over t, of the smallest singular value of [A b] stacked on a penalty.
    M, L = np.c_[A, b], np.diff(np.eye(501)[:500], axis=0)
    N = L.T @ L - limit**2 * np.diag(np.eye(501)[-1])

    def dual(log_t):
        return -scipy.linalg.eigvalsh(M.T @ M + np.exp(log_t) * N, subset_by_index=(0, 0))[0]

    found = scipy.optimize.minimize_scalar(dual, bounds=(-20, 10), options={"xatol": 1e-4})
    assert value == pytest.approx(-found.fun, rel=1e-6)


def test_an_exact_fit_is_never_negative():
    for seed in range(10):
        rng, x = np.random.default_rng(seed), cp.Variable(3)
        A, truth = rng.standard_normal((8, 3)), rng.standard_normal(3)
        problem = Problem(Minimize(cp.sum_squares(A @ x - A @ truth) / (1 + cp.sum_squares(x))))
        assert 0 <= problem.solve() <= 1e-14
        assert x.value == pytest.approx(truth)
