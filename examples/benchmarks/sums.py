"""A trace ratio and two sum rates as typed, each beside what an expert would write by hand.

    python -m examples.benchmarks.sums [--quick]

Every timing includes building the model, and ours include checking the proof. SCIP needs the
`peers` extra. Channel gains are near 1e-10 and the noise is 1e-13.
"""

import argparse
import importlib.util
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.linalg

from examples.benchmarks.parsing import seconds
from fracmodel import FracModelWarning, Maximize, Problem

NOISE, CAP, GAP = 1e-13, 0.2, 1e-6


def scatters(order, seed=0):
    """Two sample covariances."""
    samples = np.random.default_rng(seed).normal(size=(2, 2 * order, order))
    return [X.T @ X / len(X) for X in samples]


def trace_ratio(A, B, columns):
    V = cp.Variable((len(A), columns))
    spread = cp.trace(V.T @ A @ V) / cp.trace(V.T @ B @ V)
    return Problem(Maximize(spread), [np.eye(columns) == V.T @ V]).solve()


def newton_over_eigh(A, B, columns):
    level, before = A.trace() / B.trace(), -np.inf
    while level - before > 1e-8 * level:
        V = scipy.linalg.eigh(level * B - A, subset_by_index=(0, columns - 1))[1]
        level, before = np.vdot(V, A @ V) / np.vdot(V, B @ V), level
    return level


def channel(links, seed):
    """Power gains under Rayleigh fading, ten times stronger on the diagonal."""
    return (
        1e-11
        * np.random.default_rng(seed).exponential(size=(links, links))
        * (1 + 9 * np.eye(links))
    )


def sum_rate(G):
    p, direct = cp.Variable(len(G), nonneg=True), np.diag(G)
    sinr = cp.multiply(direct, p) / ((G - np.diag(direct)) @ p + NOISE)
    problem = Problem(Maximize(cp.sum(cp.log(1 + sinr))), [p <= CAP])
    with warnings.catch_warnings(action="ignore", category=FracModelWarning):
        problem.solve()
    return problem.result


def scip(G, limit=10):
    """The value and the bound, by differences of logarithms in units of the cap and the noise."""
    import pyscipopt

    model, G = pyscipopt.Model(), G * CAP / NOISE
    model.hideOutput()
    model.setParams({"limits/time": limit, "limits/gap": GAP})
    p, total, rates = [model.addVar(ub=1) for _ in G], model.addVar(), []
    for k, row in enumerate(G):
        heard = [gain * power for gain, power in zip(row, p, strict=True)]
        others = 1 + pyscipopt.quicksum(heard[:k] + heard[k + 1 :])
        rates.append(pyscipopt.log(others + heard[k]) - pyscipopt.log(others))
    model.addCons(total <= pyscipopt.quicksum(rates))
    model.setObjective(total, "maximize")
    model.optimize()
    return model.getPrimalbound(), model.getDualbound()


def wmmse(G, starts=10):
    """The best sum rate from full power and random starts (Shi, Razaviyayn, Luo and He, 2011)."""
    G = G * CAP / NOISE
    h, v = np.sqrt(np.diag(G)), np.sqrt(np.random.default_rng(0).random((starts, len(G))))
    v[0], rates = 1.0, np.zeros(starts)
    for _ in range(5000):
        u = h * v / (v**2 @ G.T + 1)
        w = 1 / (1 - u * h * v)
        rates, before = np.log(w).sum(axis=1), rates
        if (rates - before <= 1e-9 * rates).all():
            break
        v = np.minimum(w * u * h / ((w * u**2) @ G), 1.0)
    return rates.max()


def timed(work, *data):
    start = time.perf_counter()
    return work(*data), time.perf_counter() - start


def show(case, ours, theirs, remark):
    print(f"{case:<28}{ours:>11.3f}{theirs:>11.3f}{ours / theirs:>8.2f}  {remark}", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small problem of each kind")
    quick = parser.parse_args(arguments).quick
    order, few, many, seeds = (40, 2, 10, [0]) if quick else (500, 4, 30, range(5))
    print(f"{'':<28}{'as typed s':>11}{'by hand s':>11}{'ratio':>8}")

    data, methods = (*scatters(order), 10), (trace_ratio, newton_over_eigh)
    differ = abs(trace_ratio(*data) / newton_over_eigh(*data) - 1)
    ours, theirs = (seconds(lambda method=method: method(*data)) for method in methods)
    show(f"trace ratio, {order} x 10", ours, theirs, f"differs from Newton's by {differ:.0e}")

    for seed in seeds if importlib.util.find_spec("pyscipopt") else ():
        G = channel(few, seed)
        (result, ours), ((value, bound), theirs) = timed(sum_rate, G), timed(scip, G)
        remark = f"{result.status} {result.value:.6f}; SCIP {value:.6f}, bound {bound:.6f}"
        show(f"sum rate, {few} links, seed {seed}", ours, theirs, remark)

    for seed in seeds:
        G = channel(many, seed)
        (result, ours), (value, theirs) = timed(sum_rate, G), timed(wmmse, G)
        remark = f"{result.status} {result.value:.4f}, bound {result.bound:.1f}; WMMSE {value:.4f}"
        show(f"sum rate, {many} links, seed {seed}", ours, theirs, remark)


if __name__ == "__main__":
    main()
