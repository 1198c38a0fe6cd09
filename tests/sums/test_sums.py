"""Sums of ratios, and of functions of them, against grids, enumeration and closed forms."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import DenominatorError, Maximize, Minimize, Problem
from tests.sums.support import (
    assert_proved,
    gains,
    greatest_on_a_box,
    greatest_rayleigh_sum,
    pencils,
    sinr_at,
    sinr_of,
)


@pytest.mark.parametrize(("size", "noise", "cap"), [(1e-10, 1e-13, 0.2), (1, 1, 200)])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_weighted_sum_rate_is_the_best_of_a_grid(seed, size, noise, cap):
    G, weights = gains(3, seed, size), np.array([1.0, 1.2, 0.9])
    p, sinr = sinr_of(G, noise)
    right = greatest_on_a_box(
        lambda u: np.log2(1 + sinr_at(G, cap * u, noise)) @ weights, np.zeros(3), np.ones(3)
    )
    assert_proved(Problem(Maximize(weights @ cp.log(1 + sinr) / np.log(2)), [p <= cap]), right)


def test_two_rayleigh_quotients_on_a_sphere():
    pairs, x = pencils(5, 0), cp.Variable(5)
    total = sum(cp.quad_form(x, A) / cp.quad_form(x, B) for A, B in pairs)
    assert_proved(Problem(Maximize(total), [cp.sum_squares(x) == 1]), greatest_rayleigh_sum(pairs))


def test_a_sharpe_ratio_less_a_penalty():
    S = 1e-5 * np.array([[9, 2, 0.5], [2, 4, 0.8], [0.5, 0.8, 1]])
    mean, w = np.array([8e-4, 5e-4, 3e-4]), cp.Variable(3)

    def value(u):
        w = np.stack([u[..., 0], (1 - u[..., 0]) * u[..., 1], np.prod(1 - u, axis=-1)], axis=-1)
        return w @ mean / np.sqrt((w @ S * w).sum(axis=-1)) - 0.05 * (w * w).sum(axis=-1)

    objective = mean @ w / cp.sqrt(cp.quad_form(w, S)) - 0.05 * cp.sum_squares(w)
    problem = Problem(Maximize(objective), [cp.sum(w) == 1, w >= 0])
    assert_proved(problem, greatest_on_a_box(value, np.zeros(2), np.ones(2)))


def test_booleans_agree_with_enumeration():
    A, B = np.random.default_rng(0).random((2, 3, 8))
    x = cp.Variable(8, boolean=True)
    choices = np.array([c for c in itertools.product([0, 1], repeat=8) if sum(c) <= 4])
    right = (choices @ A.T / (choices @ B.T + 1)).sum(axis=1).max()
    assert_proved(Problem(Maximize(cp.sum((A @ x) / (B @ x + 1))), [cp.sum(x) <= 4]), right)


def test_a_pole_on_the_boundary_is_left_out():
    x = cp.Variable(2)
    problem = Problem(Minimize((1 + x[1] ** 2) / x[0] + (1 + x[0] ** 2) / x[1]), [x >= 0, x <= 3])
    assert_proved(problem, 4.0)


def test_a_denominator_that_changes_sign_is_named():
    x = cp.Variable(2)
    problem = Problem(Minimize(x[0] ** 2 / (x[1] + 3) + x[1] ** 2 / x[0]), [x >= -1, x <= 1])
    with pytest.raises(DenominatorError, match="ratio 1 of the objective") as caught:
        problem.solve()
    assert caught.value.point[0] < 0


def test_an_empty_set_is_proved_empty():
    p, sinr = sinr_of(gains(3, 0))
    problem = Problem(Maximize(cp.sum(cp.log1p(sinr))), [p <= 1, cp.sum(p) >= 4])
    assert problem.solve() == -np.inf
    assert problem.status == "infeasible"
    assert problem.result.certificate.verify()
