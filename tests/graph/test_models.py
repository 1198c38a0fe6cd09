"""Models that compose, against closed forms, enumeration and published optima."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
import sympy

from fracmodel import DenominatorError, FracModelWarning, Maximize, Minimize, Problem
from tests.sums.support import assert_proved, greatest_on_a_box


def test_a_box_has_most_volume_for_its_surface_as_a_cube():
    a, b, c = sides = sympy.symbols("a b c")
    rows = [a + b + c <= 6, *(side >= 1 for side in sides)]
    assert_proved(Problem(Maximize(a * b * c / (a * b + b * c + c * a)), rows), 2 / 3)


def test_a_convex_sum_is_proved_at_the_root():
    """The least mean delay of some queues follows the square root rule."""
    arrivals, prices, rate = np.array([2.0, 5, 1]), np.array([1.0, 3, 2]), cp.Variable(3)
    delay = Problem(
        Minimize(cp.sum(arrivals / (rate - arrivals))), [rate >= arrivals, prices @ rate <= 40]
    )
    assert_proved(delay, np.sqrt(arrivals * prices).sum() ** 2 / (40 - prices @ arrivals))
    assert delay.result.iterations == 1


def test_the_best_f_measure_flags_the_likeliest_cases():
    chance, flag = np.random.default_rng(0).beta(0.6, 2, 25), cp.Variable(25, boolean=True)
    precision, recall = chance @ flag / cp.sum(flag), chance @ flag / chance.sum()
    best = (2 * np.sort(chance)[::-1].cumsum() / (np.arange(1, 26) + chance.sum())).max()
    objective = Maximize(2 * precision * recall / (precision + recall))
    assert_proved(Problem(objective, [cp.sum(flag) >= 1]), best)


def test_risk_parity_of_two_assets():
    S, w = np.array([[4.0, 1], [1, 9]]), cp.Variable(2, nonneg=True)

    def spread(u):
        w = np.concatenate([u, 1 - u], axis=-1)
        return -(((w * (w @ S)) / (w * (w @ S)).sum(-1, keepdims=True) - 0.5) ** 2).sum(-1)

    shares = cp.multiply(w, S @ w) / cp.quad_form(w, S)
    problem = Problem(Minimize(cp.sum_squares(shares - 0.5)), [cp.sum(w) == 1, w <= 0.55])
    assert_proved(problem, -greatest_on_a_box(spread, [0.45], [0.55]))


def test_haverlys_pool_with_its_quality_as_a_quotient():
    into, out, direct = (cp.Variable(2, nonneg=True) for _ in range(3))
    sulphur = (3 * into[0] + into[1]) / cp.sum(into)
    sold = out + direct
    rows = [cp.sum(into) == cp.sum(out), sold <= [100, 200]]
    rows.append(sulphur * out + 2 * direct <= cp.multiply([2.5, 1.5], sold))
    profit = np.array([9, 15]) @ sold - np.array([6, 16]) @ into - 10 * cp.sum(direct)
    assert_proved(Problem(Maximize(profit), rows), 400)


def test_complementarity_is_a_disjunction():
    p, q = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    distance = cp.sum_squares(p - [1, 2, 3]) + cp.sum_squares(q - 2.5)
    assert_proved(Problem(Minimize(distance), [cp.multiply(p, q) == 0]), 1 + 4 + 6.25)


def test_identical_buckets_get_the_least_spread_of_averages():
    prices, put = np.array([1.7, 8.4, 5.5, 3.0, 2.9, 0.6]), cp.Variable((6, 3), boolean=True)
    choices = (np.eye(3)[list(c)] for c in itertools.product(range(3), repeat=6))
    best = min(np.ptp(prices @ Z / Z.sum(0)) for Z in choices if Z.sum(0).all())
    average = prices @ put / cp.sum(put, axis=0)
    rows = [cp.sum(put, axis=1) == 1, cp.sum(put, axis=0) >= 1]
    assert_proved(Problem(Minimize(cp.max(average) - cp.min(average)), rows), best)


def test_buckets_that_differ_are_not_ordered():
    put = cp.Variable((3, 3), boolean=True)
    rows = [cp.sum(put, axis=1) == 1, cp.sum(put, axis=0) == 1]
    assert_proved(Problem(Maximize(cp.sum(cp.multiply(np.eye(3)[::-1], put))), rows), 3)


@pytest.mark.parametrize("classes", [3, 12])
def test_an_assortment_under_a_mixed_logit_model(classes):
    rng, offer = np.random.default_rng(classes), cp.Variable(7, boolean=True)
    margin, appeal = rng.uniform(2, 10, 7), rng.lognormal(-1, 1, (classes, 7))
    Z = np.array([z for z in itertools.product([0, 1], repeat=7) if sum(z) <= 3])
    best = (Z @ (appeal * margin).T / (1 + Z @ appeal.T)).sum(axis=1).max()
    revenue = cp.sum((appeal * margin) @ offer / (1 + appeal @ offer))
    assert_proved(Problem(Maximize(revenue), [cp.sum(offer) <= 3]), best)


@pytest.mark.parametrize("big", [1e3, 1e6, 1e7])
def test_big_m_rows_lose_neither_branch_and_hide_no_conflict(big):
    x, z = cp.Variable(bounds=[0, 1]), cp.Variable(boolean=True)
    ends = [x <= big * z, x >= 1 - big * (1 - z)]
    assert_proved(Problem(Minimize((1 + (x - 0.4) ** 2) / (2 + x)), ends), 1.36 / 3)
    conflict = [x <= 0.5 + big * (1 - z), x >= 0.5001]
    assert_proved(Problem(Maximize((x + 10 * z) / (2 + x / 10)), conflict), 1 / 2.1)


def test_a_cost_in_tenths_agrees_with_enumeration():
    k, weights = cp.Variable(3, integer=True, bounds=[0, 5]), np.array([0.7, 1.1, 0.3])
    points = np.array(list(itertools.product(range(6), repeat=3)))
    best = (points[points[:, 0] * points[:, 1] + points[:, 2] >= 11] @ weights).min()
    assert_proved(Problem(Minimize(weights @ k), [k[0] * k[1] + k[2] >= 11]), best)


def test_a_nested_quotient_keeps_its_pole():
    k = cp.Variable(integer=True, bounds=[0, 3])
    assert_proved(Problem(Minimize(1 / (1 + 1 / k))), 0.5)
    assert_proved(Problem(Maximize(cp.minimum(1 / k, 2 / k))), 1.0)


def test_a_pole_at_a_member_of_a_finite_set_is_left_out():
    k = cp.Variable()
    problem = Problem(Maximize(k / ((k + 0.3) * (0.7 - k))), [cp.FiniteSet(k, [-0.3, 0.1, 0.7])])
    assert_proved(problem, 0.1 / 0.24)


def test_a_denominator_that_is_negative_only_inside_the_box_is_found():
    x = cp.Variable(2, bounds=[-2, 2])
    below = cp.square(x[0] * x[1] - 1) + x[0] ** 2 - 0.26
    with pytest.raises(DenominatorError, match="ratio 0 of the objective") as caught:
        Problem(Minimize(cp.exp(x[0]) / below)).solve()
    x.value = caught.value.point
    assert below.value < 0


def test_a_sign_that_needs_a_search_is_part_of_the_proof():
    x = cp.Variable(bounds=[-2, 2])
    problem = Problem(Maximize(cp.exp(x) / (x * x**2 * x - 2 * x**2 + 1.5)))
    best = greatest_on_a_box(lambda u: (np.exp(u) / (u**4 - 2 * u**2 + 1.5))[..., 0], [-2], [2])
    assert_proved(problem, best)
    assert len(problem.result.certificate.lemmas) == 1


def test_zero_is_proved_within_abs_tol():
    x = cp.Variable(2, bounds=[0.5, 3])
    problem = Problem(Minimize(x[0] / x[1] + x[1] / x[0] + x[0] * cp.log(x[0]) - x[0] - 1))
    assert problem.solve(abs_tol=1e-4) == pytest.approx(0, abs=1e-9)
    assert problem.status == "optimal" and -1e-4 <= problem.result.bound <= 0


def test_the_multipliers_of_a_sum_are_its_rates_of_change():
    a, b = sympy.symbols("a b")
    total = (a + 1) / (b + 1) + (2 * b + 0.5) / (a + 2) + a**2 / (1 + b**2)
    problem = Problem(Maximize(total), [a >= 0.1, a <= 2, b >= 0.1, b <= 2])
    problem.solve()
    slopes = [float(total.diff(s).subs({a: 2, b: 0.1})) for s in (a, b)]
    assert problem.result.certificate.multipliers == pytest.approx([0, slopes[0], -slopes[1], 0])


def test_a_cost_that_falls_slowly_towards_a_pole_is_not_called_unbounded(monkeypatch):
    monkeypatch.setattr("fracmodel.search.limits.FIRST_REVIEW", 100)
    x = cp.Variable(2, bounds=[0, 1])
    assert Problem(Minimize(cp.log(x[0]) + x[1] * x[0] ** 2)).solve() == -np.inf
    bounded = Problem(Maximize(x[0] * x[1] / (x[0] ** 2 + x[1] ** 2) - cp.exp(x[0])))
    with warnings.catch_warnings():  # no point reaches the supremum, so the gap may stay open
        warnings.simplefilter("ignore", FracModelWarning)
        assert bounded.solve() == pytest.approx(-0.5, rel=1e-2)
    assert bounded.result.bound >= -0.5
