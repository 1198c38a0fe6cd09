"""The largest or the least of several ratios."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Problem
from tests.ratios.support import GAIN, NOISE, Downlink, Links, gaussian, solved


@pytest.mark.parametrize("seed, count", [(0, 3), (1, 12)])
def test_power_control_reaches_the_perron_root(seed, count):
    links = Links(seed, count)
    value = solved(Maximize(cp.min(links.sinr)), [links.p <= 0.2])
    assert value == pytest.approx(links.fairest(0.2), rel=1e-6)
    assert value == pytest.approx(links.sinr.value.min(), rel=1e-12)


@pytest.mark.parametrize("gain, noise", [(1.0, 1.0), (GAIN, NOISE)])
def test_fair_beams_and_the_price_of_power_agree_with_the_uplink(gain, noise):
    cell = Downlink(gain * gaussian(3, 3, 4), noise)
    budget = cell.power <= 2
    assert solved(Maximize(cp.min(cell.sinr)), [budget]) == pytest.approx(cell.fairest(2), rel=1e-6)
    slope = (cell.fairest(2.001) - cell.fairest(1.999)) / 0.002
    assert budget.dual_value == pytest.approx(slope, rel=1e-3)


def test_interference_typed_as_all_the_power_less_the_signal():
    rng = np.random.default_rng(0)
    H = rng.standard_normal((3, 4)) + 1j * rng.standard_normal((3, 4))
    W = cp.Variable((4, 3), complex=True)
    heard, budget = cp.abs(H @ W) ** 2, [cp.sum_squares(W) <= 1]
    others = cp.sum(cp.multiply(heard, 1 - np.eye(3)), axis=1)
    expected = Problem(Maximize(cp.min(cp.diag(heard) / (others + 0.1))), budget).solve()
    sinr = cp.diag(heard) / (cp.sum(heard, axis=1) - cp.diag(heard) + 0.1)
    problem = Problem(Maximize(cp.min(sinr)), budget)
    assert problem.solve(max_iters=20) == pytest.approx(expected, rel=2e-6)
    assert (problem.status, problem.result.backend) == ("optimal", "lagrangian")
