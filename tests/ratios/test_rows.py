"""Ratios in constraints."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq, linprog

from fracmodel import DenominatorError, FracModelWarning, Maximize, Minimize, Problem, solve_many
from fracmodel.model.context import Context
from fracmodel.model.options import Options
from tests.ratios.support import GAIN, NOISE, Downlink, Links, Market, by_cvxpy, gaussian, solved


@pytest.mark.parametrize("gain, noise", [(1.0, 1.0), (GAIN, NOISE)])
@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_least_power_and_its_duals_agree_with_the_uplink(gain, noise, part):
    cell, floors = Downlink(gain * part(gaussian(1, 3, 4)), noise), np.array([2.0, 5.0, 10.0])
    served = cell.sinr >= floors
    least = cell.uplink_powers(floors).sum()
    assert solved(Minimize(cell.power), [served]) == pytest.approx(least, rel=1e-6)
    assert cell.sinr.value == pytest.approx(floors, rel=1e-6)
    slopes = [(cell.uplink_powers(floors + 1e-6 * e).sum() - least) / 1e-6 for e in np.eye(3)]
    assert served.dual_value == pytest.approx(slopes, rel=1e-3)


def test_floors_that_interference_forbids_are_infeasible():
    cell = Downlink(GAIN * gaussian(2, 4, 2))
    problem = Problem(Minimize(cell.power), [cell.sinr >= 1.5])  # 4 * 1.5 / 2.5 exceeds the rank
    problem.solve()
    assert problem.status == "infeasible" and problem.result.certificate.verify()


@pytest.mark.parametrize(
    "floor",
    [
        lambda s: s >= 2,
        lambda s: 1 / s <= 0.5,
        lambda s: cp.min(s) >= 2,
        lambda s: cp.log(1 + s) >= np.log(3),
        lambda s: 10 * cp.log(s) / np.log(10) >= 10 * np.log10(2),
    ],
)
def test_least_powers_solve_a_linear_system(floor):
    links = Links(0, 5)
    least = np.linalg.solve(np.diag(links.direct / 2) - links.cross, np.full(5, NOISE))
    solved(Minimize(cp.sum(links.p)), [floor(links.sinr)])
    assert links.p.value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("sharpe", [lambda m: m.gain / m.risk, lambda m: m.gain / m.norm])
def test_a_sharpe_floor_is_a_cone(sharpe):
    m = Market(0)
    level = 0.98 * solved(Maximize(sharpe(m)), m.budget)
    expected = by_cvxpy(cp.Maximize(m.gain), [*m.budget, cone := level * m.norm <= m.gain])
    floor = sharpe(m) >= level
    assert solved(Maximize(m.gain), [*m.budget, floor]) == pytest.approx(expected, rel=1e-6)
    assert floor.dual_value == pytest.approx(cone.dual_value * m.norm.value, rel=1e-3)


def test_data_envelopment_analysis():
    rng = np.random.default_rng(0)
    X, Y = rng.uniform(1, 9, (12, 2)), rng.uniform(100, 900, (12, 3))
    u, v = cp.Variable(3, nonneg=True), cp.Variable(2, nonneg=True)
    efficiency = (Y @ u) / (X @ v)
    for k in range(3):
        rows = np.hstack([Y, -X]), np.zeros(12), [[0, 0, 0, *X[k]]], [1]
        expected = -linprog([*-Y[k], 0, 0], *rows).fun
        assert solved(Maximize(efficiency[k]), [efficiency <= 1]) == pytest.approx(expected, 1e-6)
        assert efficiency.value.max() <= 1 + 1e-7


def test_a_denominator_that_changes_sign_is_named_with_a_point():
    x = cp.Variable(2, name="x")
    constraints = [cp.abs(x) <= 2, (x[0] + 1) / (x[1] + 1) >= 3]
    with pytest.raises(DenominatorError, match=r"constraint 1.*at least zero") as caught:
        Problem(Minimize(cp.sum_squares(x)), constraints).solve()
    assert caught.value.point[1] < -1 and abs(caught.value.point).max() <= 2 + 1e-9
    assert solved(Minimize(cp.sum_squares(x)), [*constraints, x[1] + 1 >= 0]) == pytest.approx(0.4)


@pytest.mark.parametrize("backend, ran", [("auto", "lagrangian"), ("convex", "convex")])
def test_users_near_and_far_by_either_proof(backend, ran):
    cell = Downlink(np.array([[1e-4], [1e-6], [1e-7]]) * gaussian(0, 3, 4))
    problem = Problem(Minimize(cell.power), [served := cell.sinr >= 5])
    least = cell.uplink_powers(5).sum()
    assert problem.solve(backend) == pytest.approx(least, rel=1e-6)
    assert (problem.status, problem.result.backend) == ("optimal", ran)
    assert problem.result.bound <= least * (1 + 1e-9)
    slope = (cell.uplink_powers(5 + 1e-6).sum() - least) / 1e-6
    assert served.dual_value.sum() == pytest.approx(slope, rel=1e-3)


def test_a_certificate_fails_beyond_the_optimum():
    cell = Downlink(GAIN * gaussian(1, 3, 4))
    problem = Problem(Minimize(cell.power), [cell.sinr >= 2])
    value, proof = problem.solve(), problem.result.certificate.proof
    program, context = problem.result.certificate.program, Context(Options())
    assert proof.check(program, context).cost == problem.result.bound
    for wrong in ({"level": value * (1 + 1e-7)}, {"multipliers": 1.01 * proof.multipliers}):
        assert replace(proof, **wrong).check(program, context) is None


def test_parameters_and_solve_many():
    links, floor = Links(2, 4), cp.Parameter()
    problem = Problem(Minimize(cp.sum(links.p)), [links.sinr >= floor])
    fair = Problem(Maximize(cp.min(links.sinr)), [links.p <= floor])
    for floor.value in (0.5, 1.5):
        system = np.diag(links.direct / floor.value) - links.cross
        least = np.linalg.solve(system, np.full(4, NOISE)).sum()
        copies = pickle.loads(pickle.dumps([problem, fair]))
        expected = pytest.approx([least, links.fairest(floor.value)], rel=1e-6)
        assert [problem.solve(), fair.solve()] == expected
        assert [result.value for result in solve_many(copies)] == expected


def test_a_phase_is_fixed_under_a_modulus_and_among_other_cones():
    w, A, a = cp.Variable(4, complex=True), gaussian(0, 9, 4), gaussian(1, 4)
    noise, error = cp.Minimize(cp.sum_squares(A @ w)), 1 + 0.3 * cp.norm(w)
    expected = by_cvxpy(noise, [cp.real(a @ w) >= error])
    assert solved(noise, [cp.abs(a @ w) >= error]) == pytest.approx(expected, rel=1e-6)
    cell = Downlink(H := gaussian(2, 2, 3), noise=1.0)
    antennas, heard = cp.Minimize(cp.sum(cp.norm(cell.W, axis=1))), H @ cell.W
    cones = [2 * cp.norm(cp.hstack([heard[k, 1 - k], 1])) <= cp.real(heard[k, k]) for k in (0, 1)]
    expected = by_cvxpy(antennas, cones)
    assert solved(antennas, [cell.sinr >= 4]) == pytest.approx(expected, rel=1e-6)


x, far = cp.Variable(2), np.array([3.0, 0.0])


@pytest.mark.parametrize(
    "objective, constraints, expected",
    [
        # The circle of Apollonius about (-1, 0) has the radius 2.
        (Maximize(x[0]), [cp.norm(x) <= cp.norm(x - far) / 2], 1),
        (Minimize(cp.norm(x)), [cp.norm(x) / cp.norm(x - far) >= 0.5], 1),
        (Minimize(cp.sum(x)), [x >= 0.1, 1 / x[0] + 4 / x[1] <= 1], 9),
        (Minimize(cp.sum_squares(x)), [cp.abs(x[0] - x[1] + 1) >= 3], 2),
        (Minimize(cp.sum_squares(x)), [x[1] >= 0, cp.abs(x[0] / (x[1] + 1) - 3) <= 1], 4),
        (Minimize(x @ [1, 3]), [x >= 0, x @ [0.1, 0.9] / cp.sum(x) == 0.7, cp.sum(x) >= 4], 10),
        (Maximize(x[0]), [x >= 0, x <= 2, x / (x[::-1] + 1) <= [0.5, np.inf]], 1.5),
    ],
)
def test_closed_forms(objective, constraints, expected):
    assert solved(objective, constraints) == pytest.approx(expected, rel=1e-6)


def test_a_correlation_floor_under_a_normalisation():
    m, index = Market(0), np.full(6, 1 / 6)
    covariance = m.S @ index @ m.w / np.sqrt(index @ m.S @ index)
    expected = by_cvxpy(cp.Maximize(m.gain), [m.norm <= 1, covariance >= 0.9 * m.norm])
    constraints = [covariance / m.risk >= 0.9, cp.norm1(m.w) == 1]
    assert solved(Maximize(m.gain / m.risk), constraints) == pytest.approx(expected, rel=1e-6)
    assert abs(m.w.value).sum() == pytest.approx(1)


def test_convex_sides_are_multiplied_out():
    m = Market(0)
    downside = cp.sqrt(cp.mean(cp.square(cp.neg(m.R @ m.w))))
    level = 0.9 * solved(Maximize(m.gain / downside), m.budget)
    cone = level * cp.norm(cp.neg(m.R @ m.w)) / np.sqrt(len(m.R)) <= m.gain
    expected = by_cvxpy(cp.Maximize(m.gain), [*m.budget, cone])
    floor = m.gain / downside >= level
    assert solved(Maximize(m.gain), [*m.budget, floor]) == pytest.approx(expected, rel=1e-6)
    assert floor.dual_value == pytest.approx(cone.dual_value * downside.value, rel=1e-3)

    p = cp.Variable(2, nonneg=True)
    efficient = cp.log(1 + cp.multiply([2, 3], p)) / (p + 1) >= 0.3
    most = [brentq(lambda t, g=g: np.log1p(g * t) - 0.3 * (t + 1), 2, 50) for g in (2, 3)]
    assert solved(Maximize(cp.sum(p)), [efficient]) == pytest.approx(sum(most), rel=1e-6)
    assert solved(Maximize(x[0]), [cp.sum(x) == 1, cp.norm1(x) / cp.sum(x) <= 2]) == pytest.approx(
        1.5
    )


def test_zero_over_zero_is_not_a_solution():
    cost, quality = np.array([1, 2, 3]), np.array([0.1, 0.5, 0.9])
    amounts = cp.Variable(3, nonneg=True)
    blend = Problem(Minimize(cost @ amounts), [quality @ amounts / cp.sum(amounts) >= 0.6])
    with pytest.warns(FracModelWarning, match="unattained"):
        assert blend.solve() == pytest.approx(0, abs=1e-12)
    assert quality @ amounts.value / amounts.value.sum() >= 0.6 - 1e-8
    chosen = cp.Variable(3, boolean=True)
    assert solved(Minimize(cost @ chosen), [quality @ chosen / cp.sum(chosen) >= 0.6]) == 3


def test_the_dual_of_a_ratio_does_not_change_with_the_scale():
    def efficiency(most):
        u, v = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
        scores = np.array([[200, 300], [400, 100], [100, 500]]) @ u / (np.array([3, 2, 2]) * v)
        return solved(Maximize(scores[0]), [caps := scores <= most]), caps.dual_value

    value, duals = efficiency(np.ones(3))
    slopes = [(efficiency(1 + 0.01 * e)[0] - value) / 0.01 for e in np.eye(3)]
    assert duals == pytest.approx(slopes, abs=1e-3)


def test_the_sortino_ratio_is_proved_though_half_the_days_are_idle():
    rng, w = np.random.default_rng(0), cp.Variable(20)
    R = 5e-4 + rng.normal(0, 0.01, (500, 1)) * rng.uniform(0.5, 1.5, 20)
    R += rng.normal(0, 1, (500, 20)) * rng.uniform(0.008, 0.025, 20)
    gain, downside = R.mean(0) @ w, cp.sqrt(cp.mean(cp.square(cp.minimum(R @ w, 0))))
    expected = by_cvxpy(cp.Maximize(gain), [w >= 0, cp.norm(cp.neg(R @ w)) <= np.sqrt(500)])
    value = solved(Maximize(gain / downside), [cp.sum(w) == 1, w >= 0])
    assert value == pytest.approx(expected, rel=1e-6)
