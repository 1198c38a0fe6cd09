"""Portfolios as typed, against the same problems made convex by hand in CVXPY.

    python -m examples.benchmarks.portfolio [--quick]

A first solve includes building the model; a re-solve includes setting the Parameters. Returns are
in percent, which suits CVXPY's solvers. It gets the fastest of Clarabel, OSQP and HiGHS that comes
within 1e-6 of the proved value. Times are medians of processor time.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import cvxpy as cp
import numpy as np

from fracmodel import Maximize, Problem, ratio

SOLVERS = {
    "CLARABEL": {},
    "OSQP": {"eps_abs": 1e-7, "eps_rel": 1e-7},
    "HIGHS": {},
}
COST, TURNOVER = 0.005, 0.3


def returns(assets, days, seed=0):
    """Daily returns in percent, from a five-factor model."""
    rng = np.random.default_rng(seed)
    loadings = np.vstack([rng.normal(1, 0.3, assets), rng.normal(0, 0.5, (4, assets))])
    common = rng.normal(0, 0.7, (days, 5)) @ loadings
    return common + rng.normal(0, 1, (days, assets)) + rng.normal(0.06, 0.03, assets)


def budget(w, total):
    """Weights that sum to `total`, which is 1 as typed and a variable by hand."""
    return [cp.sum(w) == total, w >= 0]


def typed_or_by_hand(size, parts, by_hand):
    """`parts(w, total)` gives the gain, the risk, or else its square, and further rows."""
    w, total = cp.Variable(size), cp.Variable(nonneg=True) if by_hand else 1.0
    gain, risk, variance, rows = parts(w, total)
    rows = budget(w, total) + rows
    if not by_hand:
        problem = Problem(Maximize(ratio(gain, cp.sqrt(variance) if risk is None else risk)), rows)
        return lambda: (problem.solve(), w.value)
    convex = cp.Problem(cp.Minimize(risk if variance is None else variance), [gain >= 1, *rows])
    power = -1.0 if variance is None else -0.5
    return lambda: (convex.solve(by_hand, **SOLVERS[by_hand]) ** power, w.value / total.value)


def first_solve(size, parts):
    """A function of the solver's name, or None as typed, that yields one timed job at a time."""

    def jobs(by_hand):
        while True:
            yield lambda: typed_or_by_hand(size, parts, by_hand)()[0]

    return jobs


def dense(assets, limit):
    sample = returns(assets, max(2 * assets, 250))
    mean, covariance = sample.mean(axis=0), np.cov(sample.T)
    root, equal = np.linalg.cholesky(covariance).T, np.full(assets, 1 / assets)
    most = 0.3 * np.linalg.norm(root @ equal)

    def parts(w, total):
        rows = []
        if limit == "turnover":
            rows = [cp.norm1(w - total * equal) <= TURNOVER * total]
        elif limit == "tracking error":
            rows = [cp.norm(root @ (w - total * equal)) <= most * total]
        return mean @ w, None, cp.quad_form(w, cp.psd_wrap(covariance)), rows

    return first_solve(assets, parts)


def factor_model(assets, factors=30):
    rng = np.random.default_rng(0)
    loadings, own = rng.normal(0, 0.2, (factors, assets)), rng.uniform(1, 3, assets)
    loadings[0] += 1
    mean, old = rng.normal(0.06, 0.03, assets), rng.dirichlet(np.full(assets, 3.0))

    def parts(w, total):
        variance = cp.sum_squares(loadings @ w) + cp.sum_squares(cp.multiply(own, w))
        return mean @ w, None, variance, [cp.norm1(w - total * old) <= TURNOVER * total]

    return first_solve(assets, parts)


def tail_risk(assets=20, days=1260):
    sample = returns(assets, days)
    mean = sample.mean(axis=0)
    return first_solve(assets, lambda w, total: (mean @ w, cp.cvar(-sample @ w, 0.95), None, []))


def monthly(assets=20, window=756):
    """Each month has three years of daily returns, and starts from the last month's weights."""
    history, sectors = returns(assets, window + 21 * 60), np.kron(np.eye(4), np.ones(assets // 4))
    samples = [history[day : day + window] for day in range(0, 21 * 60, 21)]
    months = [(each.mean(axis=0), np.linalg.cholesky(np.cov(each.T)).T) for each in samples]

    def jobs(by_hand):
        mean, old, root = cp.Parameter(assets), cp.Parameter(assets), cp.Parameter((assets, assets))

        def parts(w, total):
            traded = cp.norm1(w - total * old)
            rows = [w <= 0.2 * total, sectors @ w <= 0.4 * total, traded <= TURNOVER * total]
            return mean @ w - COST * traded, None, cp.sum_squares(root @ w), rows

        solve, held = typed_or_by_hand(assets, parts, by_hand), np.full(assets, 1 / assets)

        def job(month, drift):
            nonlocal held
            (mean.value, root.value), old.value = month, held * drift / (held @ drift)
            value, held = solve()
            return value

        for month, sample in zip(months, samples, strict=True):
            yield partial(job, month, np.prod(1 + sample[-21:] / 100, axis=0))

    return jobs


def compare(name, jobs, repeats, solvers):
    """Each job is run by every method in turn, so that all meet the same load."""
    streams = {solver: jobs(solver) for solver in (None, *solvers)}
    values, times = ({solver: [] for solver in streams} for _ in range(2))
    for _ in range(repeats):
        for solver, stream in streams.items():
            job, started = next(stream), time.process_time()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                values[solver].append(job())
            times[solver].append(1e3 * (time.process_time() - started))
    accurate = [s for s in solvers if np.allclose(values[s], values[None], rtol=1e-6, atol=0)]
    best = min(accurate or solvers, key=lambda solver: np.median(times[solver]))
    ours, theirs = np.median(times[None]), np.median(times[best])
    note = (
        "" if accurate else f", to {abs(np.divide(values[best], values[None]) - 1).max():.0e} only"
    )
    print(f"{name:<42}{ours:>12.2f}{theirs:>12.2f}{ours / theirs:>7.2f}  {best}{note}")


def peak_megabytes(jobs):
    job = next(jobs(None))
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="20 assets only")
    quick, both = parser.parse_args().quick, ("CLARABEL", "OSQP")
    print(f"{'':<42}{'as typed ms':>12}{'by hand ms':>12}{'ratio':>7}  solver")
    compare("monthly re-solve, 20 assets", monthly(), 3 if quick else 60, both)
    for assets, repeats in [(20, 1)] if quick else [(20, 25), (100, 9), (500, 5)]:
        for limit in ("long only", "turnover", "tracking error"):
            solvers = both[:1] if limit == "tracking error" else both
            compare(f"{assets} assets, {limit}", dense(assets, limit), repeats, solvers)
    compare(
        "mean over CVaR, 20 assets, 1,260 days",
        tail_risk(),
        1 if quick else 7,
        ("CLARABEL", "HIGHS"),
    )
    if not quick:
        compare("2,000 assets, 30 factors, turnover", factor_model(2000), 3, both)
        compare("20,000 assets, 30 factors, turnover", factor_model(20000), 1, both[:1])
        for assets in (2000, 20000):
            print(f"{assets:,} assets take {peak_megabytes(factor_model(assets)):.0f} MB at most")


if __name__ == "__main__":
    main()
