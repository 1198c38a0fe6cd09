"""The convex backend, against PyPortfolioOpt, closed forms and Newton steps in plain CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from examples.benchmarks import portfolio
from fracmodel import (
    BackendError,
    FracModelWarning,
    Maximize,
    Minimize,
    Problem,
    Quadratic,
    SolverError,
    ratio,
)
from tests.several.support import Portfolio, by_newton_steps, complex_normal, solved
from tests.single.test_large import peak_bytes

RETURNS = np.random.default_rng(1).normal(0.3, 1, (40, 10))


@pytest.fixture(scope="module")
def french():
    """Monthly excess returns of 30 Fama-French portfolios."""
    table = pytest.importorskip("linearmodels.datasets.french").load()
    excess = table.loc[:, "NoDur":].sub(table["RF"], axis=0).to_numpy()
    return excess.mean(axis=0), np.cov(excess.T)


@pytest.mark.parametrize("most", [1.0, 0.1])
def test_long_only_sharpe_matches_pyportfolioopt(french, most):
    frontier = pytest.importorskip("pypfopt").EfficientFrontier(
        *french, (0, most), solver="CLARABEL"
    )
    frontier.max_sharpe(risk_free_rate=0.0)
    p = Portfolio(data=french)
    result = solved(p.sharpe(p.w <= most), frontier.portfolio_performance(risk_free_rate=0.0)[2])
    assert result.backend == "convex"
    assert p.w.value == pytest.approx(frontier.weights, abs=1e-4)
    assert p.w.value.min() == 0 and p.w.value.sum() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("seed", range(4))
def test_an_information_ratio_stays_clear_of_its_benchmark(seed):
    """There it is 0 / 0, and the budget holds only to rounding."""
    p, rng = Portfolio(), np.random.default_rng(seed)
    active = p.w - (rng.dirichlet(np.full(p.n, 5)) if seed else p.equal)
    objective = p.mean @ active / cp.sqrt(cp.quad_form(active, p.covariance))
    tangency, safest = np.linalg.solve(p.covariance, np.column_stack([p.mean, np.ones(p.n)])).T
    best = np.sqrt(p.mean @ tangency - (p.mean @ safest) ** 2 / safest.sum())
    for limits in ([cp.sum(p.w) == 1], p.long_only, [*p.long_only, cp.norm1(active) <= 0.3]):
        solved(Problem(Maximize(objective), limits), best)
        assert abs(active.value).max() > 1e-4


def test_tracking_error_holds_as_typed_and_tightening_it_never_helps(french):
    p, limit = Portfolio(data=french), cp.Parameter(nonneg=True)
    error = cp.sqrt(cp.quad_form(p.w - p.equal, p.covariance))
    problem, values = p.sharpe(error <= limit), []
    for limit.value in (1.0, 1e-2, 3e-3, 1e-3, 1e-4):
        values.append(solved(problem).value)
        assert error.value <= limit.value * (1 + 1e-9)
    assert (np.diff(values) < 0).all()


@pytest.mark.parametrize("limit", ["long only", "turnover", "tracking error", "monthly"])
def test_the_benchmark_agrees_with_its_hand_made_problem(limit):
    jobs = portfolio.monthly() if limit == "monthly" else portfolio.dense(20, limit)
    assert next(jobs(None))() == pytest.approx(next(jobs("CLARABEL"))(), rel=1e-6)


@pytest.mark.parametrize(
    "limit",
    [
        lambda w: cp.norm1(w - 0.1) <= 0.3,
        lambda w: cp.sum_largest(w, 3) <= 0.4,
        lambda w: cp.sum(cp.entr(w)) >= 2.2,
        lambda w: cp.geo_mean(w[:4]) >= 0.08,
        lambda w: cp.constraints.PowCone3D(w[0], w[1], w[2] + 0.1, 0.3),
        lambda w: cp.sigma_max(cp.reshape(w, (2, 5), order="F")) <= 0.33,
        lambda w: cp.norm(w) <= w[0] + 0.2,
        lambda w: cp.sum(cp.huber(w - 0.1, 0.01)) <= 0.003,
    ],
)
def test_any_convex_constraint_passes_through(limit):
    p = Portfolio()
    extra = limit(p.w)
    expected = by_newton_steps(
        100 * p.gain, cp.norm(100 * np.linalg.cholesky(p.covariance).T @ p.w), [*p.long_only, extra]
    )
    assert solved(p.sharpe(extra), expected, rel=2e-6).value < 0.999 * p.sharpe().solve()
    p.sharpe(extra).solve()
    assert np.max(extra.violation()) <= (1e-9 if len(extra.args) == 2 else 1e-6)


@pytest.mark.parametrize(
    "sides",
    [
        lambda w, R: (R.mean(0) @ w, cp.std(R @ w)),
        lambda w, R: (R.mean(0) @ w, cp.norm(cp.neg(R @ w - 0.5))),
        lambda w, R: (R.mean(0) @ w, cp.sum_largest(1 - R @ w, 4)),
        lambda w, R: (R.mean(0) @ w - 0.05 * cp.norm1(w - 0.1), cp.norm(R @ w)),
        lambda w, R: (R.mean(0) @ w - cp.sum_squares(w), cp.sum_squares(R @ w) + cp.norm1(w - 0.1)),
        lambda w, R: (cp.sum(cp.log(1 + cp.multiply(R[0] ** 2, w))), 1 + w[0] + w[1]),
        lambda w, R: (cp.sum(cp.sqrt(w)), 1 + cp.sum_squares(R @ w)),
    ],
)
def test_concave_over_convex_and_its_mirror_image(sides):
    w = cp.Variable(10, nonneg=True)
    top, bottom = sides(w, RETURNS)
    expected = by_newton_steps(top, bottom, [cp.sum(w) == 1])
    solved(Problem(Maximize(top / bottom), [cp.sum(w) == 1]), expected, rel=2e-6)
    solved(Problem(Minimize(3 - 2 * (top / bottom)), [cp.sum(w) == 1]), 3 - 2 * expected, rel=1e-5)
    if top.is_nonneg() or (top.is_affine() and RETURNS.mean(0).min() > 0):
        solved(Problem(Minimize(bottom / top), [cp.sum(w) == 1]), 1 / expected, rel=2e-6)


def test_energy_per_bit_has_a_concave_denominator():
    power = cp.Variable(3, nonneg=True)
    problem = Problem(
        Minimize((3 + cp.sum(power)) / cp.sum(cp.log(1 + power))), [cp.sum(power) <= 9]
    )
    solved(problem, np.e)


@pytest.mark.parametrize("budget", [1, -1])
def test_sharpe_on_a_budget_alone_is_the_tangency_portfolio_or_unattained(budget):
    p = Portfolio()
    tangency, safest = np.linalg.solve(p.covariance, np.column_stack([p.mean, np.ones(p.n)])).T
    total = budget * np.sign(tangency.sum())
    problem = Problem(Maximize(p.gain / p.risk), [cp.sum(p.w) == total])
    if budget > 0:
        solved(problem, np.sqrt(p.mean @ tangency), rel=1e-10)
        assert p.w.value == pytest.approx(tangency / abs(tangency.sum()), rel=1e-7)
        return
    with pytest.warns(FracModelWarning, match="unattained"):
        problem.solve()
    asymptote = np.sqrt(p.mean @ tangency - tangency.sum() ** 2 / safest.sum())
    assert problem.value == pytest.approx(asymptote, rel=1e-7)
    assert p.w.value.sum() == pytest.approx(total, abs=1e-8)
    assert (p.gain / p.risk).value == pytest.approx(asymptote, rel=1e-5)


@pytest.mark.parametrize("assets", [8, 120])
def test_when_every_asset_loses_the_sign_is_kept(assets):
    p = Portfolio(assets)
    problem = Problem(Maximize((p.gain - 0.01) / p.risk), p.long_only)
    best_alone = ((p.mean - 0.01) / np.sqrt(p.covariance.diagonal())).max()
    assert solved(problem, best_alone).backend == "sdp" and best_alone < 0
    with pytest.raises(BackendError, match=r"no feasible point has a positive numerator.*sdp"):
        problem.solve(backend="convex")


def test_a_singular_covariance_and_a_riskless_asset_that_earns_nothing():
    few = RETURNS[:8]
    p = Portfolio(data=(RETURNS.mean(0), np.cov(few.T)))
    limits = [*p.long_only, p.w <= 0.15]
    solved(p.sharpe(p.w <= 0.15), by_newton_steps(p.gain, cp.std(few @ p.w, ddof=1), limits))
    risky = Portfolio()
    with_cash = Portfolio(data=(np.pad(risky.mean, (1, 0)), np.pad(risky.covariance, (1, 0))))
    solved(with_cash.sharpe(), risky.sharpe().solve())


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_the_scale_of_a_term_beside_a_norm_does_not_matter(size):
    def value(k):
        w = cp.Variable(10, nonneg=True)
        risk = cp.sum_squares(np.sqrt(k) * RETURNS @ w) + k * cp.norm1(w - 0.1)
        limits = [cp.sum(w) == 1, k * cp.norm1(w - 0.1) <= k * 0.2]
        problem = Problem(Maximize(k * RETURNS.mean(0) @ w / risk), limits)
        return solved(problem).value

    assert value(size) == pytest.approx(value(1.0), rel=1e-6)


@pytest.mark.parametrize("backend", ["convex", "sdp"])
def test_duals_are_the_rates_at_which_limits_pay(backend):
    p, limits = Portfolio(6), np.array([1.0, 0.3, 0.5, 0.25])

    def solve(total, most, turnover, length):
        rows = [cp.sum(p.w) == total, cp.max(p.w) <= most, cp.sum_squares(p.w) <= length]
        rows.insert(
            2, cp.norm1(p.w - p.equal) <= turnover if backend == "convex" else p.w[0] <= turnover
        )
        value = Problem(Maximize(2 * p.gain / p.risk), [*rows, p.w >= 0]).solve(
            backend=backend, tol=1e-8
        )
        return value, [float(np.sum(row.dual_value)) for row in rows]

    rates = [(solve(*limits + h)[0] - solve(*limits - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    assert np.count_nonzero(np.abs(rates) > 1e-2) >= 2
    assert solve(*limits)[1] == pytest.approx(rates, abs=1e-3)


@pytest.mark.parametrize("solver", ["SCS", "OSQP"])
def test_a_first_order_solver_gives_the_same_proof(solver):
    problem = Portfolio().sharpe()
    solved(problem, problem.solve(), solver=solver, rel=1e-9)


@pytest.mark.parametrize("distance", [cp.sum_squares, cp.norm, cp.norm1])
@pytest.mark.parametrize("target", [0.0, 0.25])
def test_an_optimum_of_zero_is_proved(distance, target):
    x = cp.Variable(4)
    solved(Problem(Minimize(distance(x - target) / (2 + x[0])), [x >= -1, x <= 1]), 0.0, "convex")


def test_a_large_sparse_model_stays_sparse():
    rng, n = np.random.default_rng(0), 6000
    gain, variances = rng.standard_normal(n), rng.uniform(1, 2, n)
    x = cp.Variable(n)
    risk = cp.norm(sp.diags_array(np.sqrt(variances)) @ x)
    sharpe = Problem(Maximize(gain @ x / risk), [x >= 0, cp.sum(x) == 1])
    clipping = Problem(Minimize(cp.sum_squares(x - gain)), [x >= 0, x <= 1])
    for problem, expected in [
        (sharpe, np.sqrt((np.maximum(gain, 0) ** 2 / variances).sum())),
        (clipping, np.sum((gain - gain.clip(0, 1)) ** 2)),
    ]:
        assert peak_bytes(problem.solve) < 8 * n * n / 10  # a tenth of one dense matrix
        solved(problem, expected)


def test_a_squared_sharpe_ratio_is_recognised_in_quadratics_and_takes_the_better_sign():
    gain, eye = np.array([1.0, -3.0, -2.0]), np.eye(3)
    rows = [Quadratic(None, e) >= 0 for e in eye] + [Quadratic(None, np.ones(3)) == 1]
    solved(
        Problem(Maximize(ratio(Quadratic(np.outer(gain, gain)), Quadratic(eye))), rows),
        13,
        "convex",
    )


@pytest.mark.parametrize(
    ("limits", "power"),
    [
        (lambda z: [cp.square(cp.abs(z)) <= 0.01], lambda a: 0.1 * abs(a).sum()),
        (lambda z: [cp.norm1(z) <= 0.3], lambda a: 0.3 * abs(a).max()),
        (lambda z: [cp.abs(z) <= 0.1, z[0] * (1 + 2j) == 0], lambda a: 0.1 * abs(a[1:]).sum()),
    ],
)
def test_a_gain_that_ignores_the_phase(limits, power):
    a, z = complex_normal(np.random.default_rng(0), 5), cp.Variable(5, complex=True)
    problem = Problem(Maximize(cp.square(cp.abs(a.conj() @ z)) / 2), limits(z))
    solved(problem, power(a) ** 2 / 2, "convex")


@pytest.mark.parametrize(
    "anchor",
    [
        lambda z: cp.real(z[0]) >= 0.05,
        lambda z: cp.imag(z[0]) == 0,
        lambda z: 1e-13 * cp.real(z[0]) == 0,
        lambda z: cp.norm1(z - 0.01) <= 0.3,
        lambda z: cp.norm1(cp.real(z)) <= 0.1,
        lambda z: cp.norm1(z + cp.conj(z)) <= 0.1,
    ],
)
def test_a_constraint_on_the_phase_is_noticed(anchor):
    a, z = complex_normal(np.random.default_rng(0), 5), cp.Variable(5, complex=True)
    gain = cp.square(cp.abs(a.conj() @ z)) / (1 + cp.sum_squares(z))
    with pytest.raises((BackendError, ValueError), match="numerator is not concave"):
        Problem(Maximize(gain), [cp.abs(z) <= 0.1, anchor(z)]).solve(backend="convex")


def test_a_singular_covariance_that_lost_digits_in_a_file():
    few = np.random.default_rng(0).normal(0.5, 1, (12, 40)) + np.arange(12)[:, None]
    stored = np.char.mod("%.12g", np.cov(few.T)).astype(float)
    exact, rounded = (Portfolio(data=(few.mean(0), S)) for S in (np.cov(few.T), stored))
    solved(rounded.sharpe(), exact.sharpe().solve(), "convex")


def test_a_tiny_concave_term_that_cvxpy_calls_zero_is_not_dropped():
    p = Portfolio()
    spread = cp.quad_form(p.w, -1e-11 * np.eye(p.n)) + 1e-13 * cp.norm1(p.w)
    problem = p.sharpe(spread <= -0.9e-11)
    problem.solve(max_iters=3)
    assert problem.status in ("optimal", "user_limit") and spread.value <= -0.9e-11 * (1 - 1e-9)


def test_a_squared_ratio_whose_numerator_reaches_zero_is_not_unbounded():
    x = cp.Variable(3, nonneg=True)
    solved(
        Problem(
            Minimize(cp.sum_squares(x[1:]) / cp.square(cp.sum(x) + x[0])), [cp.sum(x) == 1, x <= 1]
        ),
        0,
    )


@pytest.mark.filterwarnings("ignore::fracmodel.FracModelWarning")
@pytest.mark.parametrize("tiny", [1e-26, 1e-80])
@pytest.mark.parametrize(
    "rows",
    [
        lambda a, b, c, e: [e * b >= 1 + a, a >= 0, a + b >= 1, b + c >= 1, a + b >= c],
        lambda a, b, c, e: [e * b >= 1 + a, cp.exp(-a) <= 1, cp.abs(a - 1) + cp.abs(c - 1) <= b],
        lambda a, b, c, e: [a >= cp.square(b), b >= e**-0.5, a + b >= c, c >= 1, c <= 2],
    ],
)
def test_a_set_whose_points_are_all_far_away_is_not_called_empty(rows, tiny):
    x = cp.Variable(3)
    problem = Problem(Minimize(x[0]), rows(*x, tiny))
    try:
        problem.solve()
    except SolverError as error:
        assert "no feasible point" in str(error)
    assert problem.status != "infeasible"


@pytest.mark.parametrize("idle", [cp.exp, cp.abs, cp.square, lambda u: cp.power(u, 1.5)])
def test_a_cone_on_which_nothing_depends_does_not_block_a_proof(idle):
    x, u, t = cp.Variable(2), cp.Variable(), cp.Variable()
    rows = [idle(u) <= t, cp.norm1(x) <= 1]
    solved(Problem(Minimize(x[0] / (2 + x[1])), rows), -0.5)
    assert Problem(Minimize(x[0]), [*rows, cp.sum(x) >= 2]).solve() == np.inf
