"""Continuous problems that need a tree of boxes, and the proof that it leaves."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from examples.benchmarks import search
from fracmodel import Maximize, Minimize, Problem
from fracmodel.certify.boxes import Deduction
from fracmodel.certify.cover import Branch
from tests.proofs import core, with_core
from tests.several.support import Portfolio, indefinite, solved
from tests.tree.support import integer_problem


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


@pytest.fixture(scope="module")
def certificate():
    problem, _, best = integer_problem("integer", "convex", "knapsack", 2)
    certificate = solved(problem, best).certificate
    assert len(core(certificate).leaves) > 2
    return certificate


def test_every_leaf_is_needed(certificate):
    leaves = core(certificate).leaves
    for k in range(len(leaves)):
        assert not with_core(certificate, leaves=leaves[:k] + leaves[k + 1 :]).verify()


def moved(step):
    return step._replace(value=step.value + 1) if isinstance(step, Branch) else step


@pytest.mark.parametrize(
    "forge",
    [
        lambda leaf: replace(leaf, y=None),
        lambda leaf: replace(leaf, y=-leaf.y),
        lambda leaf: replace(leaf, y=leaf.y[1:]),
        lambda leaf: replace(leaf, y=leaf.y * np.nan),
        lambda leaf: replace(leaf, steps=tuple(map(moved, leaf.steps))),
        # This empties the box, but only of points below a level that is no bound.
        lambda leaf: replace(leaf, steps=(*leaf.steps, Deduction(0 * leaf.y, 1.0, -1e6))),
    ],
)
def test_a_forged_leaf_fails(certificate, forge):
    leaves = list(core(certificate).leaves)
    k = next(k for k, leaf in enumerate(leaves) if leaf.y is not None)
    leaves[k] = forge(leaves[k])
    assert not with_core(certificate, leaves=tuple(leaves)).verify()


def test_a_bound_is_no_proof_for_another_objective():
    x = cp.Variable(2, integer=True, bounds=[0, 3])
    first, second = (Problem(Minimize(x[0] * x[1] - k * x[0])) for k in (1, 2))
    ours, theirs = solved(first, -3).certificate, solved(second, -6).certificate
    assert not replace(ours, program=theirs.program).verify()
