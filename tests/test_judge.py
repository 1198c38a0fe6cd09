"""Tiny constants, large coefficients of integers, false rays, and altered certificates."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem
from fracmodel.certify.proof import Witness
from fracmodel.exact import table
from tests.proofs import with_core


def market(rng, assets, days=252):
    return rng.normal(1.2e-3, 0.015, (days, assets)) + rng.normal(0, 0.005, (days, 1))


def sharpe(returns, w, fee=0.0):
    return (returns.mean(0) @ w - fee) / cp.sqrt(cp.quad_form(w, np.cov(returns.T)))


def best_sharpe(returns, old, turnover, cap=1.0, rate=0.0):
    """By CVXPY, after the change of variables y = t w that makes the risk one."""
    y, t = cp.Variable(old.size, nonneg=True), cp.Variable()
    trade, root = cp.norm1(y - t * old), np.linalg.cholesky(np.cov(returns.T)).T
    rows = [cp.sum(y) == t, y <= cap * t, trade <= turnover * t, cp.norm(100 * root @ y) <= 1]
    gain = 100 * (returns.mean(0) @ y - rate * trade)
    return cp.Problem(cp.Maximize(gain), rows).solve(solver="CLARABEL")


@pytest.mark.parametrize("tiny", [1e-8, 1e-12, 1e-21])
@pytest.mark.parametrize("spelling", ["norm", "rows", "buy and sell"])
def test_old_weights_near_zero_do_not_set_the_units(spelling, tiny):
    returns, old = market(np.random.default_rng(1), 20), np.r_[np.full(4, 0.25), np.full(16, tiny)]
    w, up, down = (cp.Variable(20, nonneg=True) for _ in range(3))
    rows = {
        "norm": [cp.norm1(w - old) <= 0.2],
        "rows": [up >= w - old, up >= old - w, cp.sum(up) <= 0.2],
        "buy and sell": [w - old == up - down, cp.sum(up + down) <= 0.2],
    }[spelling]
    problem = Problem(Maximize(sharpe(returns, w)), [cp.sum(w) == 1, *rows])
    assert problem.solve() == pytest.approx(best_sharpe(returns, old, 0.2), rel=1e-5)
    assert problem.status == "optimal"


def test_a_backtest_rolls_for_five_years_on_its_own_weights():
    history, old = market(np.random.default_rng(0), 20, 252 + 21 * 60), np.full(20, 0.05)
    for month in range(60):
        returns, w = history[21 * month :][:252], cp.Variable(20)
        trade = cp.norm1(w - old)
        rows = [cp.sum(w) == 1, w >= 0, w <= 0.2, trade <= 0.2]
        problem = Problem(Maximize(sharpe(returns, w, 5e-5 * trade)), rows)
        value = problem.solve()
        assert problem.status == "optimal", month
        assert value == pytest.approx(best_sharpe(returns, old, 0.2, 0.2, 5e-5), rel=1e-5)
        old = w.value


@pytest.mark.filterwarnings("ignore::fracmodel.FracModelWarning")
@pytest.mark.parametrize("side", [lambda x: x, lambda x: x**2 + 0.25, lambda x: cp.maximum(x, 0)])
def test_a_big_m_widens_no_tolerance(side):
    """Each side is 0.5 at x = 0.5 and rises, so z = 1 conflicts with the lower bound."""
    x, z = cp.Variable(), cp.Variable(boolean=True)
    rows = [side(x) <= 0.5 + 1e6 * (1 - z), x >= 0.500001, x <= 1]
    problem = Problem(Maximize((x + 10 * z) / (2 + x / 10)), rows)
    assert problem.solve(max_iters=50) <= 1 / 2.1 + 1e-9 and z.value == 0
    assert problem.result.bound >= 1 / 2.1 - 1e-9


@pytest.mark.parametrize(
    ("weights", "capacity", "count"), [([1e10, 1e10 + 1], 2e10, 1), ([0.1, 0.2], 0.3, 2)]
)
def test_whole_coefficients_are_exact_and_decimals_keep_their_rounding(weights, capacity, count):
    z = cp.Variable(2, boolean=True)
    problem = Problem(Maximize(cp.sum(z)), [np.array(weights) @ z <= capacity])
    assert problem.solve() == count and problem.status == "optimal"


def downside_ratio(gain):
    """The denominator is zero wherever w[0] lies in [1/3, 2/3]."""
    w = cp.Variable(2, nonneg=True)
    downside = cp.sqrt(cp.mean(cp.neg(np.array([[2.0, -1], [-1, 2]]) @ w) ** 2))
    return Problem(Maximize(gain(w) / downside), [cp.sum(w) == 1])


def test_a_portfolio_that_never_loses_has_an_unbounded_sortino_ratio():
    problem = downside_ratio(cp.sum)
    assert problem.solve() == np.inf and problem.status == "unbounded"


@pytest.mark.filterwarnings("ignore::fracmodel.FracModelWarning")
def test_a_gain_only_inside_the_zeros_of_the_denominator_is_no_pole():
    """It is negative wherever the ratio is defined, so the ratio is too."""
    problem = downside_ratio(lambda w: 0.1 - cp.abs(w[0] - 0.5))
    assert problem.solve() < 0 and problem.status != "unbounded"


@dataclass(frozen=True)
class Forged(Witness):
    """Evidence that passes its own check, as a false ray does in badly scaled coefficients."""

    points: list

    def holds(self, program, context):
        return True

    def path(self, program, context):
        return iter(self.points)


@pytest.mark.filterwarnings("ignore::fracmodel.FracModelWarning")
@pytest.mark.parametrize("direction", [(1, -1), (0, 1), (0, 0)])
@pytest.mark.parametrize("boxed", [True, False])
def test_a_false_ray_is_withdrawn(boxed, direction, monkeypatch):
    start, x = np.array([0.5, 0.5]), cp.Variable(2)

    def lie(state, solvers=None):
        state.update_incumbent(start)
        state.update_unbounded(Forged([start + 10.0**k * np.array(direction) for k in range(20)]))

    monkeypatch.setattr(table, "solve", lie)
    problem = Problem(Minimize(x[1] - x[0]), [x >= 0, x[0] <= 1, *([x[1] <= 1] if boxed else [])])
    assert problem.solve("convex") == 0 and problem.status == "feasible"


def test_a_bounded_box_refutes_an_infimum(monkeypatch):
    """The solver says that its optimal point only approaches the optimum."""
    x, solve, believed = cp.Variable(2), table.solve, []

    def lie(state, solvers=None):
        solve(state, solvers)
        if solvers is None and state.best is not None:
            state.update_limit(state.cost, state.best.x)
            believed.append(state.unattained is not None)

    monkeypatch.setattr(table, "solve", lie)
    rows = [x >= 1, cp.sum(x) >= 3, x <= 4]
    problem = Problem(Minimize(cp.sum_squares(x) / (1 + x[0])), rows)
    assert problem.solve() == pytest.approx(2 * 34**0.5 - 10, rel=1e-6)
    assert any(believed) and problem.status == "optimal"


@pytest.fixture
def certificate():
    x = cp.Variable(2)
    rows = [x >= 0, cp.sum_squares(x) <= 1]
    problem = Problem(Maximize(cp.sum(x) / (1 + cp.norm1(x - 1))), rows)
    problem.solve()
    return problem.result.certificate


def test_noise_in_an_idle_multiplier_still_verifies(certificate):
    given = certificate.multipliers
    assert replace(certificate, multipliers=given + np.array([1e-13, 1e-13, 0])).verify()
    assert not replace(certificate, multipliers=given + np.array([1e-4, 0, 0])).verify()


def test_a_malformed_certificate_is_false_and_raises_nothing(certificate):
    assert not with_core(certificate, multipliers=(None,)).verify()
    assert not replace(certificate, multipliers=["a", "b", "c"]).verify()
    assert not replace(certificate, bound=None).verify()


def test_a_set_with_no_interior_has_no_multipliers():
    x = cp.Variable(2)
    problem = Problem(Minimize(x[0] / (1 + cp.sum_squares(x))), [cp.sum_squares(x - 2) <= 0])
    assert problem.solve() == pytest.approx(2 / 9)
    certificate = problem.result.certificate
    assert certificate.multipliers is None and certificate.verify()
    assert not replace(certificate, multipliers=np.zeros(1)).verify()
