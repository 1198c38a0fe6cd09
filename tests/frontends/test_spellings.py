"""Convex ratios as textbooks write them, against the same models written for CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, NotQuadraticError, Problem

R = 2e-3 + 0.01 * np.random.default_rng(0).standard_normal((60, 4))
S, MEAN = np.cov(R.T), R.mean(0)
F = np.linalg.cholesky(S).T
ODDS = np.random.default_rng(1).dirichlet(np.ones(60))
w = cp.Variable(4)
GAIN, NORM, BUDGET = MEAN @ w, cp.norm(F @ w), [cp.sum(w) == 1, w >= 0]
RISKS = {
    "quad_form": cp.sqrt(cp.quad_form(w, S)),
    "products": (w @ S @ w) ** 0.5,
    "squares": cp.sqrt(cp.sum_squares(F @ w)),
    "mixed": cp.sqrt(2 * cp.sum(cp.square(F @ w)) - cp.quad_form(w, S)),
}


def dinkelbach(top, bottom):
    """The largest ratio over the budget, for a concave top and a convex bottom."""
    level = 0.0
    for _ in range(6):
        cp.Problem(cp.Maximize(100 * (top - level * bottom)), BUDGET).solve(cp.CLARABEL)
        level = top.value / bottom.value
    return level


def solved(objective, constraints=BUDGET):
    problem = Problem(objective, constraints)
    value = problem.solve()
    assert problem.status == "optimal" and problem.result.certificate.verify()
    assert objective.expr.value == pytest.approx(value, rel=1e-9)
    return value


@pytest.mark.parametrize("risk", RISKS.values(), ids=RISKS)
def test_a_root_with_a_constant_added_divides(risk):
    expected = dinkelbach(GAIN, NORM + 1e-3)
    assert solved(Maximize(GAIN / (risk + 1e-3))) == pytest.approx(expected, rel=1e-6)


def test_a_root_is_a_penalty_that_follows_its_parameter():
    k = cp.Parameter(nonneg=True)
    ours = Problem(Maximize(GAIN - k * RISKS["quad_form"]), BUDGET)
    for k.value in (0.1, 2.0):
        expected = cp.Problem(cp.Maximize(100 * (GAIN - k * NORM)), BUDGET).solve() / 100
        assert ours.solve() == pytest.approx(expected, rel=1e-6)


def test_a_root_against_an_affine_function_has_its_dual():
    theirs, ours = (0.3 * risk - GAIN <= -4e-4 for risk in (NORM, RISKS["quad_form"]))
    expected = cp.Problem(cp.Maximize(w[0]), [*BUDGET, theirs]).solve(cp.CLARABEL)
    assert solved(Maximize(w[0]), [*BUDGET, ours]) == pytest.approx(expected, rel=1e-5)
    assert theirs.dual_value > 1 and ours.dual_value == pytest.approx(theirs.dual_value, rel=1e-3)


def test_a_vector_of_roots_is_read_entry_by_entry():
    X, centre = cp.Variable((2, 3)), np.array([[3.0, 0, 5], [4, 2, 12]])
    lengths = cp.sqrt(cp.sum(cp.square(X - centre), axis=0))
    assert solved(Minimize(cp.sum(lengths)), [cp.norm(X, axis=0) <= 1]) == pytest.approx(4 + 1 + 12)


@pytest.mark.parametrize(
    ("variance", "weights"),
    [
        (cp.mean(cp.square(cp.minimum(R @ w, 0))), 1 / 60),
        (cp.sum_squares(cp.neg(R @ w)) / 59, 1 / 59),
        (ODDS @ cp.pos(-R @ w) ** 2, ODDS),
    ],
)
def test_sortino(variance, weights):
    expected = dinkelbach(GAIN, cp.norm(cp.multiply(np.sqrt(weights), cp.neg(R @ w))))
    assert solved(Maximize(GAIN / cp.sqrt(variance))) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("gains", "losses", "weights", "factor"),
    [
        (cp.sum(cp.pos(R @ w - 1e-3)), cp.sum(cp.neg(R @ w - 1e-3)), np.ones(60), 1),
        (cp.mean(cp.maximum(R @ w - 1e-3, 0)), cp.sum(cp.pos(1e-3 - R @ w)), np.ones(60), 1 / 60),
        (ODDS @ cp.pos(R @ w - 1e-3), -ODDS @ cp.minimum(0, R @ w - 1e-3), ODDS, 1),
    ],
)
def test_omega(gains, losses, weights, factor):
    expected = 1 + dinkelbach(weights @ (R @ w - 1e-3), weights @ cp.neg(R @ w - 1e-3))
    assert solved(Maximize(gains / losses)) == pytest.approx(factor * expected, rel=1e-6)
    assert solved(Minimize(3 - gains / losses)) == pytest.approx(3 - factor * expected, rel=1e-6)


@pytest.mark.parametrize(
    "objective",
    [
        cp.sum(cp.pos(R @ w - 1e-3)) / cp.sum(cp.neg(R @ w)),
        ODDS @ cp.pos(R @ w) / cp.sum(cp.neg(R @ w)),
        GAIN / (1 + cp.sqrt(cp.quad_form(w, S - 1e-4 * np.eye(4)))),
        GAIN / cp.sqrt(cp.sum_squares(w) - cp.sum_squares(cp.neg(R @ w))),
    ],
    ids=["other thresholds", "other weights", "indefinite", "a difference of squares"],
)
def test_near_misses_are_not_rewritten(objective):
    with pytest.raises(NotQuadraticError):
        Problem(Maximize(objective), BUDGET).solve(backend="convex")
