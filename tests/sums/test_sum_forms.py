"""Sums with convex penalties, conic constraints, no fixed scale, or no bounds."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import FracModelWarning, Maximize, Minimize, Problem
from tests.sums.support import (
    assert_proved,
    gains,
    greatest_on_a_box,
    greatest_penalised_sharpe,
    greatest_rayleigh_sum,
    market,
    pencils,
    sinr_of,
)


def rayleigh_sum(x, pairs):
    return sum(cp.quad_form(x, A) / cp.quad_form(x, B) for A, B in pairs)


@pytest.mark.parametrize(
    "size",
    [None, lambda x: cp.sum_squares(x) <= 4, lambda x: cp.norm1(x) == 1, lambda x: cp.sum(x) == 1],
)
def test_quotients_that_ignore_scale_take_any_normalisation(size):
    pairs, x = pencils(4, 1), cp.Variable(4)
    constraints = [size(x)] if size else []
    problem = Problem(Maximize(rayleigh_sum(x, pairs)), constraints)
    assert_proved(problem, greatest_rayleigh_sum(pairs))
    assert all(c.violation() < 1e-9 for c in constraints)


def test_quotients_of_a_large_order_are_proved_on_subspaces():
    pairs, x = pencils(20, 0), cp.Variable(20)
    problem = Problem(Maximize(rayleigh_sum(x, pairs)), [cp.norm(x) == 1])
    assert_proved(problem, greatest_rayleigh_sum(pairs, starts=6))


def test_quotients_on_the_orthant_are_normalised_by_a_sum():
    x = cp.Variable(2, nonneg=True)
    assert_proved(Problem(Minimize(x[0] / (x[0] + x[1]) + x[1] / (4 * x[0] + x[1]))), 2 / 3)


def test_a_polytope_bounds_variables_that_have_no_bounds():
    turn, x = np.array([[1.0, 2.0], [-3.0, 1.0]]), cp.Variable(2)

    def value(a, b):
        return (a * b + 1) / (a + 1.5) + (a - b) / (b + 2)

    problem = Problem(Maximize(value(turn[0] @ x, turn[1] @ x)), [turn @ x <= 1, turn @ x >= -1])
    assert_proved(problem, greatest_on_a_box(lambda u: value(*u.T), [-1, -1], [1, 1]))


@pytest.mark.parametrize(
    ("penalty", "limits"),
    [
        (lambda w: 0.02 * cp.norm1(w - 0.2), lambda w: [w >= 0]),
        (lambda w: 0.03 * cp.max(w), lambda w: [w >= 0]),
        (lambda w: 0.03 * cp.norm(w - 0.2), lambda w: [w >= 0]),
        (lambda w: 0.05 * cp.sum_squares(w), lambda w: [cp.norm1(w - 0.2) <= 0.2]),
        (lambda w: 0.05 * cp.sum_squares(w), lambda w: []),
    ],
)
def test_sharpe_less_a_convex_penalty_agrees_with_a_search_over_risk(penalty, limits):
    (mean, S), w = market(5), cp.Variable(5)
    constraints = [cp.sum(w) == 1, *limits(w)]
    right = greatest_penalised_sharpe(mean, S, w, penalty(w), constraints)
    objective = 2 * (mean @ w / cp.sqrt(cp.quad_form(w, S)) - penalty(w))
    assert_proved(Problem(Maximize(objective), constraints), 2 * right)


@pytest.mark.parametrize("outer", [lambda m, r: m.log(r), lambda m, r: r + m.log(r)])
def test_a_penalty_after_a_function_of_a_ratio_is_kept(outer):
    def value(m, a, b):
        return outer(m, (2 + a * b + a) / (3 + b * b - a)) - 0.7 * (m.abs(a - 0.2) + m.abs(b))

    x = cp.Variable(2, bounds=[-0.5, 1])
    smooth = outer(cp, (2 + x[0] * x[1] + x[0]) / (3 + x[1] ** 2 - x[0]))
    problem = Problem(Maximize(smooth - 0.7 * cp.norm1(x - [0.2, 0])))
    right = greatest_on_a_box(lambda u: value(np, *u.T), [-0.5] * 2, [1, 1], points=16)
    assert_proved(problem, right)


@pytest.mark.parametrize("norm", [cp.norm, cp.norm1])
def test_a_cone_has_the_dual_of_its_perturbation(norm):
    x, radius = cp.Variable(2, bounds=[0, 2]), cp.Parameter(value=0.5)
    cone = norm(x) <= radius + 0.3 * x[0]
    problem = Problem(Maximize(cp.log1p(x[0] / (1 + x[1])) + 0.7 * x[1]), [cone])
    value, dual = problem.solve(), float(cone.dual_value)
    radius.value += 1e-5
    assert (problem.solve() - value) / 1e-5 == pytest.approx(dual, rel=1e-3)
    assert problem.status == "optimal"


def test_a_large_penalty_holds_the_weights_where_they_are():
    (mean, S), w = market(3), cp.Variable(3, nonneg=True)
    sharpe, budget = mean @ w / cp.sqrt(cp.quad_form(w, S)), [cp.sum(w) == 1]
    weight = cp.Parameter(value=1.0, nonneg=True)
    problem = Problem(Maximize(sharpe - weight * cp.norm1(w - 1 / 3)), budget)
    assert_proved(problem, mean.sum() / np.sqrt(S.sum()))


def test_a_sum_without_a_limit_gets_no_bound(monkeypatch):
    monkeypatch.setattr("fracmodel.search.limits.FIRST_REVIEW", 100)
    _, sinr = sinr_of(gains(2, 0))
    problem = Problem(Maximize(cp.sum(cp.log1p(sinr))))
    with pytest.warns(FracModelWarning, match="finite bounds"):
        problem.solve()
    assert (problem.status, problem.result.bound) == ("feasible", np.inf)


def test_a_power_keeps_the_search_inside_its_domain():
    x = cp.Variable(2, bounds=[-1, 1])
    assert_proved(Problem(Minimize(cp.power(x[0], 1.5) + x[1] / (2 - x[0]) + x[0])), -0.5)


def test_a_modulus_is_exact_at_its_kink():
    x = cp.Variable(2, bounds=[-1, 1])
    assert_proved(Problem(Maximize(x[0] / (2 + x[1]) - 2 * cp.abs(x[0] - 0.3))), 0.3)


def test_a_sum_that_grows_towards_a_pole_is_unbounded():
    x = cp.Variable(2, bounds=[0, 1])
    problem = Problem(Maximize(1 / x[0] + x[1] / (2 + x[0])))
    assert problem.solve() == np.inf and problem.status == "unbounded"
