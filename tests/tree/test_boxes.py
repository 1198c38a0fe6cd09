"""Continuous problems that need a tree of boxes, and the proof that it leaves."""

from functools import partial

import cvxpy as cp
import numpy as np

from examples.benchmarks import search
from fracmodel import Maximize, Problem
from tests.several.support import Portfolio, indefinite, solved


def test_outside_two_parabolas():
    solved(search.problem(search.hs23), 2.0)


def test_splitting_agrees_with_an_interior_point_method():
    problem = search.problem(partial(search.box, seed=1, n=16))
    assert solved(problem, problem.solve("sdp", solver="CLARABEL")).backend == "tree"


def test_a_turnover_limit_when_every_portfolio_loses():
    p = Portfolio(4)
    sharpe = (p.gain - 0.01) / p.risk
    # A negative Sharpe ratio is quasiconvex, so greatest at a vertex: one sale and one purchase.
    values = []
    for buy, sell in np.argwhere(~np.eye(4, dtype=bool)):
        p.w.value = p.equal + 0.15 * (np.eye(4)[buy] - np.eye(4)[sell])
        values.append(sharpe.value)
    solved(Problem(Maximize(sharpe), [*p.long_only, cp.norm1(p.w - p.equal) <= 0.3]), max(values))


def test_a_concave_objective_in_a_cross_polytope():
    x, B = cp.Variable(4), indefinite(4)
    problem = Problem(Maximize(cp.sum_squares(B @ x)), [cp.norm1(x) <= 2])
    solved(problem, 4 * (B**2).sum(axis=0).max())
