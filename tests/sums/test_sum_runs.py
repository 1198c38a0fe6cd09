"""Sums in each vocabulary, with parameters and limits, and the checks of their proofs."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import sympy

from examples.benchmarks import sums
from fracmodel import FracModelWarning, Maximize, Problem, Quadratic, solve_many
from tests.sums.support import (
    assert_proved,
    gains,
    greatest_on_a_box,
    greatest_rayleigh_sum,
    pencils,
    sinr_at,
    sinr_of,
)


def sum_rate(G, cap=1.0):
    p, sinr = sinr_of(G)
    return Problem(Maximize(cp.sum(cp.log1p(sinr))), [p <= cap])


def best_rate(G, cap=1.0):
    ends = np.zeros(len(G)), np.ones(len(G))
    return greatest_on_a_box(lambda u: np.log1p(sinr_at(G, cap * u)).sum(axis=-1), *ends)


def test_a_sum_rate_in_sympy():
    G, p = gains(2, 3), sympy.symbols("p:2", nonnegative=True)
    rate = sum(sympy.log(1 + G[k, k] * p[k] / (G[k, 1 - k] * p[1 - k] + 1e-13)) for k in (0, 1))
    assert_proved(Problem(Maximize(rate), [power <= 1 for power in p]), best_rate(G))


def test_complex_rayleigh_quotients_with_quadratic():
    (A, B), (C, D) = pairs = pencils(3, 2)
    U = np.linalg.qr(A + 1j * C)[0]
    a, b, c, d = (Quadratic(U.conj().T @ M @ U) for M in (A, B, C, D))
    problem = Problem(Maximize(a / b + c / d), [Quadratic(np.eye(3)) == 1])
    assert_proved(problem, greatest_rayleigh_sum(pairs))


def test_orthogonal_users_share_power_by_water_filling():
    heard, W = np.array([1e-6, 5e-7]), cp.Variable((2, 2), complex=True)
    H = heard[:, None] * np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
    power = cp.abs(H @ W) ** 2
    rate = sum(cp.log(1 + power[k, k] / (power[k, 1 - k] + 1e-13)) for k in (0, 1))
    floors = 1e-13 / heard**2
    right = np.log((1 + floors.sum()) / 2 / floors).sum()
    assert_proved(Problem(Maximize(rate), [cp.sum_squares(W) <= 1]), right)


def test_a_sum_rate_under_sinr_floors():
    G = gains(2, 1)
    p, sinr = sinr_of(G)

    # One link is at full power, and the other is at full power too or meets a floor.
    direct, cross = np.diag(G), G[[0, 1], [1, 0]]
    (a, b), (d, c) = 2 * (cross + 1e-13) / direct, (direct / 2 - 1e-13) / cross
    corners = np.minimum([[a, 1], [c, 1], [1, b], [1, d]], 1.0)
    right = max(np.log1p(s).sum() for s in sinr_at(G, corners) if s.min() >= 2 - 1e-9)
    assert_proved(Problem(Maximize(cp.sum(cp.log1p(sinr))), [p <= 1, sinr >= 2]), right)


def test_parameters_and_solve_many():
    G, cap, caps = gains(2, 0), cp.Parameter(nonneg=True), [1e-3, 0.1, 10.0]
    problem = sum_rate(G, cap)
    results = solve_many(problem for cap.value in caps)
    for result, value in zip(results, caps, strict=True):
        assert result.status == "optimal"
        assert result.value == pytest.approx(best_rate(G, value), rel=1e-6)
        assert pickle.loads(pickle.dumps(result.certificate)).verify()


@pytest.mark.parametrize("limit", [{"max_iters": 3}, {"time_limit": 1e-9}])
def test_a_limit_leaves_a_true_bound(limit):
    problem = sum_rate(G := sums.channel(12, 0), sums.CAP)
    problem.solve(**limit)
    assert problem.status == "user_limit"
    assert max(problem.value, sums.wmmse(G)) < problem.result.bound < np.inf
    assert problem.result.certificate.verify()


def test_many_links_get_the_value_of_wmmse_and_a_bound():
    problem = sum_rate(G := sums.channel(16, 0), sums.CAP)
    with pytest.warns(FracModelWarning, match="feasible"):
        problem.solve()
    assert sums.wmmse(G) * (1 - 1e-9) <= problem.value < problem.result.bound < np.inf
    assert problem.result.certificate.verify()


def test_links_in_a_field_get_at_least_the_value_of_wmmse():
    rng = np.random.default_rng(2)
    senders = rng.uniform(0, 600, (12, 2))
    hearers = senders + rng.uniform(-50, 50, senders.shape)
    G = 1e-4 * (np.linalg.norm(hearers[:, None] - senders, axis=2) + 1) ** -3.5
    assert sum_rate(G, sums.CAP).solve(max_iters=1) >= sums.wmmse(G) * (1 - 1e-9)


def test_a_rate_over_a_power():
    G = gains(2, 0)
    p, sinr = sinr_of(G)
    problem = Problem(Maximize(cp.sum(cp.log1p(sinr)) / (cp.sum(p) + 0.1)), [p <= 1])

    def efficiency(u):
        return np.log1p(sinr_at(G, u**2)).sum(axis=-1) / ((u**2).sum(axis=-1) + 0.1)

    assert_proved(problem, greatest_on_a_box(efficiency, [0, 0], [1, 1]))
