"""The greatest Sharpe ratio from a few of 30 US stock portfolios, on Fama and French's returns.

    python examples/few_assets.py

A boolean for each asset says whether it is held, and one that is held gets at least a tenth.
Keeping the largest weights of the unlimited optimum is the usual shortcut. Figures are in sample.
"""

import cvxpy as cp
import numpy as np
from linearmodels.datasets import french
from reporting import PLOTS, panels, save, show

from fracmodel import Maximize, Problem


def load():
    """Monthly excess returns by industry, by size and value, and by size and momentum."""
    data = french.load()
    return data.loc[:, "NoDur":].sub(data["RF"], axis=0)


def main(folder=PLOTS, counts=(1, 2, 3, 4), least=0.1):
    returns = load()
    n = returns.shape[1]
    w, held = cp.Variable(n), cp.Variable(n, boolean=True)
    sharpe = returns.mean().to_numpy() @ w / cp.sqrt(cp.quad_form(w, returns.cov().to_numpy()))
    unlimited = Problem(Maximize(sharpe), [cp.sum(w) == 1, w >= 0]).solve()
    ranked = np.argsort(-w.value)

    most = cp.Parameter()
    limits = [cp.sum(w) == 1, w >= least * held, w <= held, cp.sum(held) <= most]
    problem, results, shortcut = Problem(Maximize(sharpe), limits), [], []
    for most.value in counts:
        problem.solve()
        results.append(problem.result)
        chosen = ", ".join(
            f"{returns.columns[k]} {w.value[k]:.0%}" for k in held.value.nonzero()[0]
        )
        show(f"At most {most.value} ({chosen})", problem.result)
        dropped = held[ranked[most.value :]] == 0
        shortcut.append(Problem(Maximize(sharpe), [*limits, dropped]).solve())

    figure, ax = panels(1, width=6)
    ax.axhline(unlimited, color="grey", linestyle=":", label="no limits")
    ax.plot(counts, [result.value for result in results], "o-", label="proved best")
    ax.plot(counts, shortcut, "s--", label="the largest unlimited weights")
    ax.set(xlabel="most assets held", ylabel="monthly Sharpe ratio", xticks=counts)
    ax.legend()
    save(figure, folder, "few_assets")
    return results


if __name__ == "__main__":
    main()
