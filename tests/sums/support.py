"""Sums of ratios with seeded data, and their optima by methods that share no code with ours."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar


def assert_proved(problem, right, rel=2e-6, **options):
    assert problem.solve(**options) == pytest.approx(right, rel=rel)
    assert problem.status == "optimal"
    assert problem.result.bound == pytest.approx(right, rel=2 * rel)
    assert problem.result.certificate.verify()
    if isinstance(problem.objective.expr, cp.Expression):
        assert problem.objective.expr.value == pytest.approx(problem.value, rel=1e-9)


def gains(links, seed, size=1e-10):
    """Power gains from each transmitter to each receiver."""
    return size * (0.1 * np.random.default_rng(seed).exponential(size=(links,) * 2) + np.eye(links))


def sinr_of(G, noise=1e-13):
    """The powers, and each link's signal over interference and noise."""
    p = cp.Variable(len(G), nonneg=True)
    return p, cp.multiply(np.diag(G), p) / ((G - np.diag(np.diag(G))) @ p + noise)


def sinr_at(G, p, noise=1e-13):
    return p * np.diag(G) / (p @ (G - np.diag(np.diag(G))).T + noise)


def greatest_on_a_box(f, lower, upper, points=13):
    """The best of a grid, polished. f takes a stack of points."""
    grid = np.array(list(itertools.product(*np.linspace(lower, upper, points).T)))
    bounds, options = np.transpose([lower, upper]), {"ftol": 1e-14, "gtol": 1e-12}
    starts = grid[np.argsort(f(grid))[-4:]]
    return max(-minimize(lambda x: -f(x), x, bounds=bounds, options=options).fun for x in starts)


def pencils(order, seed, count=2):
    """Pairs of an indefinite and a definite matrix."""
    draws = np.random.default_rng(seed).normal(size=(count, 2, order, order))
    return [(A + A.T, B @ B.T / order + 0.3 * np.eye(order)) for A, B in draws]


def greatest_rayleigh_sum(pairs, starts=12):
    def loss(x):
        ratios = [(x @ A @ x) / (x @ B @ x) for A, B in pairs]
        slopes = [(A - r * B) @ x / (x @ B @ x) for r, (A, B) in zip(ratios, pairs, strict=True)]
        return -sum(ratios), -2 * sum(slopes)

    points = np.random.default_rng(0).normal(size=(starts, len(pairs[0][0])))
    return max(-minimize(loss, x, jac=True).fun for x in points)


def market(assets, seed=0):
    """The mean and covariance of daily returns."""
    rng = np.random.default_rng(seed)
    common = rng.normal(0, 0.01, (500, 1)) * rng.uniform(0.5, 1.5, assets)
    R = 1e-3 + common + rng.normal(0, 1, (500, assets)) * rng.uniform(0.008, 0.025, assets)
    return R.mean(axis=0), np.cov(R.T)


def greatest_penalised_sharpe(mean, S, w, penalty, constraints):
    """With the risk at most s, it is a convex problem. So search over s."""
    inverse, risk = cp.Parameter(nonneg=True), cp.norm(100 * np.linalg.cholesky(S).T @ w)
    gain = 100 * mean @ w * inverse
    convex = cp.Problem(cp.Maximize(gain - penalty), [*constraints, risk * inverse <= 1])

    def loss(t):
        inverse.value = t
        return min(-convex.solve("CLARABEL"), 1.0)

    grid = np.linspace(0.3, 1.3, 11)
    best = min(grid, key=loss)
    return -minimize_scalar(loss, bounds=(best - 0.1, best + 0.1), options={"xatol": 1e-7}).fun
