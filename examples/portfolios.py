"""Two portfolios of US industries, on Fama and French's monthly returns from 1949 to 2017.

    python examples/portfolios.py

The maximally predictable portfolio has the greatest R^2 when its return is regressed on last
month's factors: the variance of the forecast over that of the return. The long-only portfolio of
greatest Sharpe ratio is typed as it is defined, as a mean over a standard deviation.
Both figures are in sample.
"""

import cvxpy as cp
import numpy as np
from linearmodels.datasets import french
from reporting import PLOTS, panels, save, show

from fracmodel import Maximize, Problem, ratio


def load():
    """Excess returns of 12 industries, and the factors known a month before."""
    data = french.load()
    returns = data.loc[:, "NoDur":"Other"].sub(data["RF"], axis=0)
    return returns[1:], data[["MktRF", "SMB", "HML", "Mom", "RF"]][:-1]


def main(folder=PLOTS):
    returns, factors = load()
    mean, covariance = returns.mean().to_numpy(), returns.cov().to_numpy()
    Z = np.column_stack([np.ones(len(factors)), factors])
    explained = np.cov(Z @ np.linalg.lstsq(Z, returns)[0], rowvar=False)

    w = cp.Variable(mean.size)
    variance, invested = cp.quad_form(w, covariance), cp.sum(w) == 1
    predictable = Problem(Maximize(ratio(cp.quad_form(w, explained), variance)), [invested])
    sharpe = Problem(Maximize(ratio(mean @ w, cp.sqrt(variance))), [invested, w >= 0])

    figure, axes = panels(2, height=4)
    alone = np.diag(explained) / np.diag(covariance), mean / np.sqrt(np.diag(covariance))
    problems = {"Most predictable: R²": predictable, "Long only: monthly Sharpe ratio": sharpe}
    for ax, (name, problem), singles in zip(axes, problems.items(), alone, strict=True):
        problem.solve()
        show(name, problem.result)
        ax.barh(returns.columns, w.value)
        ax.axvline(0, color="k", linewidth=1)
        ax.set(xlabel="weight", ylabel="industry")
        ax.set_title(f"{name} {problem.value:.3f}\n(best single industry {singles.max():.3f})")
    save(figure, folder, "portfolios")
    return predictable.result, sharpe.result


if __name__ == "__main__":
    main()
