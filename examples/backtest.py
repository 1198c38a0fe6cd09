"""A rolling backtest with trading costs, on Fama and French's 12 US industries from 1959 to 2017.

    python examples/backtest.py

Each month takes the portfolio of greatest Sharpe ratio on the last ten years. One strategy ignores
costs when it chooses. The other pays them in its objective, spread over a year, and limits its
turnover. Both are charged for what they trade, and every figure is out of sample.
"""

import time

import cvxpy as cp
import numpy as np
from linearmodels.datasets import french
from reporting import PLOTS, panels, save

from fracmodel import Maximize, Problem

WINDOW, COST, CAP, TURNOVER = 120, 0.003, 0.25, 0.1


def load():
    """The dates, the industries' returns, and the risk-free rate."""
    data = french.load()
    return data["dates"].to_numpy(), data.loc[:, "NoDur":"Other"].to_numpy(), data["RF"].to_numpy()


def backtest(returns, riskless, fee, turnover):
    """For each month: the excess return after costs, the old and new weights, and the result."""
    n, excess = returns.shape[1], returns - riskless[:, None]
    w, mean, old, root = cp.Variable(n), cp.Parameter(n), cp.Parameter(n), cp.Parameter((n, n))
    traded = cp.norm1(w - old)
    limits = [cp.sum(w) == 1, w >= 0, w <= CAP, traded <= turnover]
    problem = Problem(Maximize((mean @ w - fee * traded) / cp.norm(root @ w)), limits)

    old.value = np.full(n, 1 / n)
    for month in range(WINDOW, len(returns)):
        past = excess[month - WINDOW : month]
        # Half of each mean is a prior of 0.5% a month, as ten years say little about it.
        mean.value = (past.mean(axis=0) + 0.005) / 2
        root.value = np.linalg.cholesky(np.cov(past.T)).T
        problem.solve()
        yield excess[month] @ w.value - COST * traded.value, old.value, w.value, problem.result
        grown = w.value * (1 + returns[month])
        old.value = grown / grown.sum()


def main(folder=PLOTS, months=None):
    dates, returns, riskless = (part[: months and WINDOW + months] for part in load())
    figure, (left, right) = panels(2)
    runs = {}
    for name, settings in {
        "ignores costs": (0.0, 2.0),
        "pays costs": (COST / 12, TURNOVER),
    }.items():
        started = time.perf_counter()
        runs[name] = list(backtest(returns, riskless, *settings))
        milliseconds = 1e3 * (time.perf_counter() - started) / len(runs[name])
        earned, before, after, results = zip(*runs[name], strict=True)
        trades, proved = np.subtract(after, before), sum(r.status == "optimal" for r in results)
        print(f"{name}: {proved} of {len(results)} months optimal, in {milliseconds:.1f} ms each")
        print(
            f"  Sharpe ratio {np.sqrt(12) * np.mean(earned) / np.std(earned):.3f}, turnover "
            f"{12 * abs(trades).sum(axis=1).mean():.0%} a year, "
            f"{np.count_nonzero(trades, axis=1).mean():.1f} trades a month"
        )
        left.semilogy(dates[WINDOW:], np.cumprod(np.add(1, earned)), label=name)
        right.plot(dates[WINDOW:], 100 * COST * abs(trades).sum(axis=1).cumsum(), label=name)
    left.set(title="Growth of 1 over cash, after costs", xlabel="year")
    right.set(title="Costs paid so far", xlabel="year", ylabel="% of the portfolio")
    left.legend()
    save(figure, folder, "backtest")
    return runs


if __name__ == "__main__":
    main()
