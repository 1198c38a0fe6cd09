"""Maximum Sharpe ratio as typed, against the hand-transformed convex problem in CVXPY.

    python -m examples.benchmarks.portfolio [--quick]

Both timings include building the model. The hand-made one runs on the solver that CVXPY chooses
when no commercial one is installed: OSQP, or Clarabel under a cone.
"""

import argparse
from functools import partial

import cvxpy as cp
import numpy as np

from examples.benchmarks.parsing import seconds
from fracmodel import Maximize, Problem, ratio

LIMITS = ("long only", "position limits", "turnover", "tracking error")
SIZES = {20: 25, 100: 15, 500: 3}  # assets, and how often each timing is repeated


def market(assets, seed=0):
    """The mean and covariance of daily returns from a five-factor model."""
    rng = np.random.default_rng(seed)
    days = 2 * assets
    factors = rng.normal(0, 0.005, (days, 5)) @ rng.standard_normal((5, assets))
    returns = factors + rng.normal(0, 0.01, (days, assets)) + rng.normal(2e-4, 3e-4, assets)
    return returns.mean(axis=0), np.cov(returns.T)


def constraints(limit, w, total, covariance):
    """The constraints on weights that sum to `total`, which is 1 as typed and free by hand."""
    n = w.size
    rows = [cp.sum(w) == total, w >= 0]
    if limit == "position limits":
        rows.append(w <= 3 * total / n)
    if limit == "turnover":
        rows.append(cp.norm1(w - total / n) <= 0.3 * total)
    if limit == "tracking error":
        most = 0.3 * np.sqrt(covariance.sum()) / n
        rows.append(cp.norm(np.linalg.cholesky(covariance).T @ (w - total / n)) <= most * total)
    return rows


def as_typed(limit, mean, covariance):
    w = cp.Variable(mean.size)
    sharpe = ratio(mean @ w, cp.sqrt(cp.quad_form(w, covariance)))
    return Problem(Maximize(sharpe), constraints(limit, w, 1, covariance)).solve()


def by_hand(limit, mean, covariance, **options):
    y, total = cp.Variable(mean.size), cp.Variable(nonneg=True)
    rows = [mean @ y == 1, *constraints(limit, y, total, covariance)]
    variance = cp.quad_form(y, cp.psd_wrap(covariance))
    options.setdefault("solver", "CLARABEL" if limit == "tracking error" else "OSQP")
    return cp.Problem(cp.Minimize(variance), rows).solve(**options) ** -0.5


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="20 assets only")
    print(f"{'':<28}{'as typed ms':>12}{'by hand ms':>12}{'ratio':>7}{'values differ by':>18}")
    for assets, repeats in [(20, 1)] if parser.parse_args().quick else SIZES.items():
        data = market(assets)
        for limit in LIMITS:
            runs = [partial(method, limit, *data) for method in (as_typed, by_hand)]
            differ = abs(runs[0]() / runs[1]() - 1)
            ours, theirs = (1e3 * seconds(run, repeats) for run in runs)
            print(
                f"{assets:>3} assets, {limit:<16}{ours:>12.1f}{theirs:>12.1f}"
                f"{ours / theirs:>7.2f}{differ:>18.1e}"
            )


if __name__ == "__main__":
    main()
