"""Integer problems against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import sympy
from scipy.optimize import nnls

from fracmodel import Maximize, Minimize, Problem
from tests.several.support import indefinite, solved
from tests.tree.support import DOMAINS, LIMITS, OBJECTIVES, integer_problem

# Each objective in both senses, with the domains and the limits in turn.
CASES = list(zip(itertools.cycle(DOMAINS), sorted([*OBJECTIVES] * 2), itertools.cycle(LIMITS)))


def corners(n):
    return (np.arange(1, 2**n)[:, None] >> np.arange(n)) & 1


@pytest.mark.parametrize("seed", range(len(CASES)), ids=["-".join(case) for case in CASES])
def test_each_form(seed):
    problem, x, best = integer_problem(*CASES[seed], seed, n=4)
    assert problem.solve() == pytest.approx(best, rel=1e-6)
    assert problem.status == ("optimal" if np.isfinite(best) else "infeasible")
    assert problem.result.certificate.verify()
    assert np.isinf(best) or np.isin(x.value, DOMAINS[CASES[seed][0]][0]).all()


def test_a_densest_subgraph():
    edges = np.triu(np.random.default_rng(0).random((12, 12)) < 0.4, 1) * 1.0
    z, subsets = cp.Variable(12, boolean=True), corners(12)
    densities = ((subsets @ edges) * subsets).sum(axis=1) / subsets.sum(axis=1)
    density = cp.quad_form(z, edges + edges.T) / 2 / cp.sum(z)
    problem = Problem(Maximize(density), [cp.sum(z) >= 1, cp.sum(z) <= 6])
    solved(problem, densities[subsets.sum(axis=1) <= 6].max())


def test_enough_booleans_for_splitting():
    A, z, Z = indefinite(17), cp.Variable(17, boolean=True), corners(17)
    Z = Z[Z.sum(axis=1) == 8]
    costs = np.random.default_rng(0).uniform(1, 2, 17)
    problem = Problem(Minimize(cp.quad_form(z, A) / (1 + costs @ z)), [cp.sum(z) == 8])
    solved(problem, (((Z @ A) * Z).sum(axis=1) / (1 + Z @ costs)).min())


def test_three_assets_of_nine():
    returns = np.random.default_rng(0).normal(0.003, 0.01, (100, 9))
    w, held = cp.Variable(9, nonneg=True), cp.Variable(9, boolean=True)
    sharpe = returns.mean(0) @ w / cp.sqrt(cp.quad_form(w, np.cov(returns.T)))
    # The long-only tangency portfolio is a non-negative regression of ones on the returns.
    subsets = (returns[:, list(chosen)] for chosen in itertools.combinations(range(9), 3))
    earned = [R @ nnls(R, np.ones(100))[0] for R in subsets]
    problem = Problem(Maximize(sharpe), [cp.sum(w) == 1, w <= held, cp.sum(held) <= 3])
    solved(problem, max(each.mean() / each.std(ddof=1) for each in earned))
    assert np.array_equal(w.value > 0, held.value) and held.value.sum() == 3


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: [np.array([2, 4, 6]) @ x == 5],
        lambda x: [cp.sum_squares(x - 0.5) <= 0.7],
        lambda x: [cp.sum_squares(x) == 7],
    ],
)
def test_a_set_with_points_but_no_whole_ones(rows):
    x = cp.Variable(3, integer=True, bounds=[-3, 3])
    problem = Problem(Minimize(x[0] / (4 + x[1])), rows(x))
    assert problem.solve() == np.inf and problem.status == "infeasible"
    assert problem.result.certificate.verify()


def test_sympy_integers():
    p, q = sympy.symbols("p q", integer=True, positive=True)
    problem = Problem(Maximize(p / q), [p**2 <= 2 * q**2, q <= 40, p <= 100])
    solved(problem, 41 / 29)


def test_integers_without_bounds_end_or_are_unbounded(monkeypatch):
    x = cp.Variable(2, integer=True)
    solved(Problem(Minimize(cp.sum_squares(x - [0.4, 7.7]) / 5)), 0.05)
    odd = Problem(Minimize(cp.square(x[0] - x[1])), [2 * x[0] - 2 * x[1] == 1])
    assert odd.solve() == np.inf and odd.result.certificate.verify()
    monkeypatch.setattr("fracmodel.search.limits.FIRST_REVIEW", 50)
    for objective, rows in [(x[0] + x[1], [x[0] <= 2 * x[1]]), (x[0] * x[1], [x >= 0])]:
        assert Problem(Maximize(objective), rows).solve() == np.inf
