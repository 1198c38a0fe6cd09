"""What the tests of several constraints share."""

import dataclasses
import pickle

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Problem


def market(assets, seed=0):
    """The mean and covariance of daily returns from a five-factor model."""
    rng = np.random.default_rng(seed)
    days = 2 * assets
    factors = rng.normal(0, 0.005, (days, 5)) @ rng.standard_normal((5, assets))
    returns = factors + rng.normal(0, 0.01, (days, assets)) + rng.normal(2e-4, 3e-4, assets)
    return returns.mean(axis=0), np.cov(returns.T)


def _gaining(mean, covariance):
    return mean - mean.mean() + 5e-4, covariance


class Portfolio:
    """A variable of weights with a market's daily moments, and the usual expressions of them."""

    def __init__(self, assets=10, data=None):
        self.mean, self.covariance = data or _gaining(*market(assets))
        self.n = self.mean.size
        self.w = w = cp.Variable(self.n)
        self.equal = np.full(self.n, 1 / self.n)
        self.gain, self.variance = self.mean @ w, cp.quad_form(w, self.covariance)
        self.risk = cp.sqrt(self.variance)
        self.long_only = [cp.sum(w) == 1, w >= 0]

    def sharpe(self, *extra):
        return Problem(Maximize(self.gain / self.risk), [*self.long_only, *extra])


def solved(problem, expected=None, backend="auto", rel=1e-6, **options):
    """Solve, and insist on a proved optimum whose certificate cannot be improved by hand."""
    problem.solve(backend=backend, **options)
    result = problem.result
    assert result.status == "optimal"
    assert result.gap <= 1e-6 * abs(result.value) + 1e-10
    if expected is not None:
        assert result.value == pytest.approx(expected, rel=rel, abs=1e-12)
    certificate = pickle.loads(pickle.dumps(result.certificate))
    assert certificate.bound == result.bound and certificate.verify()
    step = 1e-4 * (abs(result.value) if expected != 0 else 1.0) or 1e-4
    either_side = [dataclasses.replace(certificate, bound=result.value + s) for s in (step, -step)]
    assert sorted(moved.verify() for moved in either_side) == [False, True]
    return result


def without_a_budget(monkeypatch):
    """Unless a limit is set, only the first root is relaxed."""
    for name in ("exact.sdp.semidefinite", "search.limits"):
        monkeypatch.setattr(f"fracmodel.{name}.FIRST_REVIEW", 0)
        monkeypatch.setattr(f"fracmodel.{name}.MOST_WORK", 0)
    monkeypatch.setattr("fracmodel.exact.several._TRIAL_WORK", 0)


def by_newton_steps(top, bottom, constraints):
    """The largest concave `top` over convex `bottom`, by Dinkelbach's method in plain CVXPY."""
    level = cp.Parameter(nonneg=True, value=0.0)
    step = cp.Problem(cp.Maximize(top - level * bottom), constraints)
    for _ in range(30):
        step.solve(solver="CLARABEL")
        before, level.value = level.value, top.value / bottom.value
        if level.value <= before * (1 + 1e-8):
            return float(level.value)
    raise AssertionError("the oracle did not converge")


def indefinite(n, seed=0):
    B = np.random.default_rng(seed).standard_normal((n, n))
    return B + B.T


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
