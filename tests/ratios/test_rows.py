"""Ratios in constraints."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

from fracmodel import DenominatorError, Maximize, Minimize, Problem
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
