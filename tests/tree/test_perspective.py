"""Portfolios of a few assets, against a convex program on every support."""

from dataclasses import replace
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem
from fracmodel.certify.graph_certificate import searched
from fracmodel.certify.perspective_bound import PerspectiveBound
from fracmodel.certify.tree import Cutoff, child_box
from fracmodel.presolve.graph.switched_program import program_of
from tests.tree.forgery import forged, steps_of

N, MOST = 7, 3
HELD = np.arange(N) < 2
# Constraints on weights w that add up to t. `z` is a boolean variable, or t times a support.
LIMITS = {
    "long": lambda w, z, t: [w >= 0, w <= z],
    "least and cap": lambda w, z, t: [w >= 0.28 * z, 2 * w <= 1.1 * z],
    "sectors": lambda w, z, t: [w >= 0, w <= z, cp.sum(w[:4]) <= 0.3 * t, cp.sum(z[4:]) <= t],
    "short": lambda w, z, t: [cp.abs(w) <= 1.5 * z],
    "turnover": lambda w, z, t: [w >= 0, w <= z, cp.norm1(w - t * HELD / 2) <= 0.9 * t],
    "fees": lambda w, z, t: [w >= 0, w <= z, w[0] + w[1] + 0.2 * cp.sum(z) <= 0.7 * t],
    "concentration": lambda w, z, t: [w >= 0, w <= z, cp.norm(w) <= 0.6 * t],
}


def market(seed, n=N, days=40):
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(days, 2)) @ rng.normal(size=(2, n)) + rng.normal(size=(days, n))
    return rng.normal(0.5, 0.4, n), returns / days**0.5


def model(goal, limits, seed, days=40, unit=1.0):
    (mu, F), w, z = market(seed, days=days), cp.Variable(N), cp.Variable(N, boolean=True)
    mu, F = unit * mu, unit * F
    variance = cp.quad_form(w, F.T @ F) if seed % 2 else cp.sum_squares(F @ w)
    objective = {
        "Sharpe": Maximize(
            (mu @ w - 0.1 * unit) / cp.sqrt(variance)
            if seed % 2
            else (mu @ w - 0.1 * unit) / cp.norm(F @ w)
        ),
        "variance": Minimize(variance),
        "utility": Maximize(unit * mu @ w - variance - 0.05 * unit**2 * cp.sum(z)),
    }[goal]
    return Problem(objective, [cp.sum(w) == 1, cp.sum(z) <= MOST, *LIMITS[limits](w, z, 1)])


def enumerated(goal, limits, seed, days=40):
    (mu, F), w, t, z = market(seed, days=days), cp.Variable(N), cp.Variable(), cp.Parameter(N)
    scale = mu @ w - 0.1 * t == 1 if goal == "Sharpe" else t == 1
    cost = cp.sum_squares(F @ w) - (mu @ w - 0.05 * cp.sum(z)) * (goal == "utility")
    rows = [cp.sum(w) == t, scale, t >= 0, *LIMITS[limits](w, z * t, t)]
    convex, least = cp.Problem(cp.Minimize(cost), rows), np.inf
    for support in (s for k in range(MOST) for s in combinations(range(N), k + 1)):
        z.value = 1.0 * np.isin(np.arange(N), support)
        least = min(least, convex.solve(solver="CLARABEL"))
    return {"Sharpe": abs(least) ** -0.5, "variance": least, "utility": -least}[goal]


@pytest.mark.parametrize("goal", ["Sharpe", "variance", "utility"])
@pytest.mark.parametrize("limits", LIMITS)
def test_each_portfolio_agrees_with_enumeration(goal, limits):
    problem = model(goal, limits, seed := len(goal) + len(limits))
    assert problem.solve() == pytest.approx(enumerated(goal, limits, seed), rel=2e-6)
    assert problem.status == "optimal" and problem.result.certificate.verify()
    assert steps_of(problem.result.certificate, PerspectiveBound)


@pytest.mark.parametrize(("goal", "power"), [("Sharpe", 0), ("variance", 2)])
@pytest.mark.parametrize(("days", "unit"), [(5, 1.0), (40, 1e-5), (40, 1e4)])
def test_singular_covariances_and_other_units(goal, power, days, unit):
    problem = model(goal, "long", 3, days, unit)
    right = enumerated(goal, "long", 3, days) * unit**power
    assert problem.solve() == pytest.approx(right, rel=2e-6, abs=0)
    assert problem.status == "optimal" and problem.result.certificate.verify()


def test_a_ratio_without_a_budget_is_the_best_regression():
    (mu, F), w, z = market(0, 12), cp.Variable(12), cp.Variable(12, boolean=True)
    S, supports = F.T @ F, map(list, combinations(range(12), 4))
    problem = Problem(Maximize(mu @ w / cp.norm(F @ w)), [w <= z, -z <= w, cp.sum(z) <= 4])
    right = max(mu[s] @ np.linalg.solve(S[np.ix_(s, s)], mu[s]) for s in supports) ** 0.5
    assert problem.solve() == pytest.approx(right, rel=1e-6) and problem.status == "optimal"


def test_a_best_ratio_below_zero_is_left_to_the_linear_relaxation():
    (_, F), w, z = market(1, 4), cp.Variable(4), cp.Variable(4, boolean=True)
    mu, rows = np.array([0.1, -1, -2, -0.5]), [w >= 0, w <= 0.5 * z, cp.sum(w) == 1, cp.sum(z) <= 2]
    problem = Problem(Maximize(mu @ w / cp.sqrt(cp.quad_form(w, F.T @ F))), rows)
    pairs = map(list, combinations(range(4), 2))
    right = max(mu[s].sum() / np.linalg.norm(F[:, s].sum(axis=1)) for s in pairs)
    assert problem.solve() == pytest.approx(right, rel=1e-6) and problem.status == "optimal"


@pytest.mark.parametrize("goal", ["Sharpe", "utility"])
def test_no_multipliers_prove_too_much(goal):
    problem, rng = model(goal, "least and cap", 5), np.random.default_rng(0)
    problem.solve()
    proof = problem.result.certificate
    steps, x = steps_of(proof, PerspectiveBound), problem.result.x

    def shaken(a):
        return a * (1 + 10.0 ** rng.uniform(-9, 0) * rng.normal(size=a.size))

    with np.errstate(all="ignore"):
        outer = searched(proof.graph)
        v, program = outer.graph.evaluate(x), program_of(outer.graph)
        column, sign = program.column, program.sign
        for step in rng.choice(steps, 200):
            box = outer.propagator.root()
            for k in rng.choice(proof.graph.integers, rng.integers(8)):
                box = child_box(outer, box, k, 0.5, bool(x[k]))
            box.raise_to(column, -sign, -sign * v[column] - 1e-7)
            fields = "point", "multipliers", "bound_multipliers"
            replace(step, **{f: shaken(getattr(step, f)) for f in fields}).apply(outer, box)
            watched = np.append(proof.graph.integers, column)
            assert (box.lower <= v + 1e-9)[watched].all() and (v <= box.upper + 1e-9)[watched].all()


@pytest.mark.parametrize("goal", ["Sharpe", "variance"])
def test_a_forged_leaf_fails(goal):
    (problem := model(goal, "long", 1)).solve()
    proof = problem.result.certificate
    assert not forged(proof, PerspectiveBound, lambda s: replace(s, point=0.9 * s.point)).verify()
    better = forged(proof, Cutoff, lambda step: Cutoff(step.cost + 1e-3))
    assert not replace(
        better, bound=proof.graph.value_of(proof.graph.value_of(proof.bound) + 1e-3)
    ).verify()


def test_many_assets_enter_the_active_set_as_needed():
    """Two hedges have no return of their own, so are not among the first to be tried."""
    rng, n = np.random.default_rng(0), 45
    beta, mu = np.append(rng.uniform(0.5, 1.5, n - 2), [-2, -3]), rng.uniform(0.5, 1, n)
    mu[-2:], S = 0.0, np.outer(beta, beta) + np.diag(rng.uniform(0.1, 0.3, n))
    w, z = cp.Variable(n, nonneg=True), cp.Variable(n, boolean=True)
    sharpe = mu @ w / cp.sqrt(cp.quad_form(w, S))
    problem = Problem(Maximize(sharpe), [cp.sum(w) == 1, w <= z, cp.sum(z) <= 3])
    s = np.array(list(combinations(range(n), 3)))
    y = np.linalg.solve(S[s[:, :, None], s[:, None, :]], mu[s][..., None])[..., 0]
    right = (y * mu[s]).sum(axis=1)[(y > 0).all(axis=1)].max() ** 0.5
    assert problem.solve() == pytest.approx(right, rel=1e-6) and w.value[-2:].any()
    assert problem.status == "optimal" and problem.result.certificate.verify()


@pytest.mark.parametrize(("least", "status"), [(0.1, "optimal"), (0.2, "infeasible")])
def test_an_exact_count_with_least_positions(least, status):
    (mu, F), w, z = market(2, 32, 200), cp.Variable(32), cp.Variable(32, boolean=True)
    rows = [cp.sum(w) == 1, w >= least * z, w <= z, cp.sum(z) == 6]
    problem = Problem(Maximize(mu @ w / cp.norm(F @ w)), rows)
    problem.solve(max_iters=1000 if status == "optimal" else 5)
    assert problem.status == status
