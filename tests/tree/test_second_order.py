"""Taylor models, subdivision and level sets, against sampling and local least squares."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import least_squares

from fracmodel import Minimize, Problem
from fracmodel.certify.level_set import LevelSet
from fracmodel.certify.subdivision import Pieces, Subdivision
from fracmodel.certify.tree import Cutoff
from fracmodel.model.intervals import Box
from fracmodel.model.taylor import monomials
from tests.tree.forgery import forged, steps_of

A = np.array([[2.0, -1, 0.5], [-1, 1, 0.3], [0.5, 0.3, -1]])
FUNCTIONS = {
    "quotients": lambda x: (x[0] * x[1] - 1) / (3 + x[2]) + x[1] / (1 + x[0] ** 2),
    "form": lambda x: cp.quad_form(x, A) * x[0] + cp.quad_form(x - 1, A @ A) / (2.5 + x[1]),
    "powers": lambda x: (x[0] - x[1]) ** 4 + (x[2] + 2) ** 1.5 - (3 + x[0]) ** -0.5 + cp.norm(x),
    "logarithms": lambda x: cp.log(5 + x[0] * x[1]) * cp.exp(x[2]) + cp.entr(x[0] + 2),
    "kinks": lambda x: cp.logistic(3 * x[0] * x[2]) - cp.huber(x[1] + x[0], 0.5) * cp.abs(x[2]),
    "pole": lambda x: (x[0] / (x[1] - x[2])) ** 2 + x[0],
}


def graph_of(name, rows=lambda x: []):
    x = cp.Variable(3, bounds=[-2, 2])
    return Problem(Minimize(FUNCTIONS[name](x)), rows(x))._model.graph()


def whole_box(graph, lower, upper):
    box = Box(np.full(graph.width, -np.inf), np.full(graph.width, np.inf))
    box.lower[:3], box.upper[:3] = lower, upper
    return box


@pytest.mark.parametrize("name", FUNCTIONS)
@np.errstate(all="ignore")
def test_each_model_encloses_its_column_to_the_third_order(name):
    graph, rng, errors = graph_of(name), np.random.default_rng(0), []
    pieces = Pieces.of(graph, whole_box(graph, -2, 2), graph.objective, 1.0, np.zeros(6))
    centres, (i, j) = rng.uniform(-1, 1, (3, 25)), monomials(3)
    for radius in (1.0, 0.2, 1e-2, 1e-3, 1e-12):
        models = pieces._models(centres, np.full(centres.shape, radius))
        errors.append(np.median(models.error[graph.objective]))
        for s in np.clip(rng.uniform(-2, 2, (8, 3)), -1, 1):
            v = np.array([graph.evaluate(x + radius * s) for x in centres.T]).T
            missed = v - models.terms[:, 0] - np.r_[s, s[i] * s[j]] @ models.terms[:, 1:]
            is_within = (models.lower <= v) & (v <= models.upper)
            assert (is_within & (abs(missed) <= models.error))[graph.needed].all()
    assert errors[3] < errors[2] / 700


@pytest.mark.parametrize("name", FUNCTIONS)
@np.errstate(all="ignore")
def test_no_feasible_point_below_the_cutoff_is_lost(name):
    graph = graph_of(name, lambda x: [x[0] + 2 * x[1] - x[2] == 0.3, x[0] * x[2] <= 0.2])
    rng = np.random.default_rng(1)
    X = rng.uniform(-2, 2, (1500, 2)) @ [[1, 0, 1], [0, 1, 2]] - [0, 0, 0.3]
    X = X[(abs(X[:, 2]) <= 2) & (X[:, 0] * X[:, 2] <= 0.2)]
    costs, box = np.array([graph.evaluate(x)[graph.objective] for x in X]), whole_box(graph, -2, 2)
    box.upper[graph.objective] = cutoff = np.quantile(costs, 0.1)
    pieces = Pieces.of(graph, box, graph.objective, 1.0, rng.normal(size=len(graph.rows)))
    for _ in range(4):
        pieces.refine()
    x = X[:, pieces.free, None]
    holds = ((pieces.lower <= x) & (x <= pieces.upper)).all(axis=1)
    assert (holds & (pieces.bounds <= costs[:, None])).any(axis=1)[costs <= cutoff].all()
    assert holds.any(axis=1).mean() < 0.25


def fit(name, seed):
    """A problem without bounds, and its residuals in NumPy."""
    rng, p = np.random.default_rng(seed), cp.Variable(2, nonneg=name == "saturation")
    t = np.sort(rng.uniform(1, 30, 12))
    if name == "saturation":
        y = 80 * t / (6 + t) + rng.normal(0, 3, 12)
        error = cp.sum_squares(y - p[0] * t / (p[1] + t))
        return Problem(Minimize(error)), lambda p: y - p[0] * t / (p[1] + t)
    y, (a, b) = 5 - 0.4 * t + rng.normal(0, 1, 12), rng.uniform(0.1, 3, (2, 12))
    error = cp.sum(cp.square(y - p[0] * t - p[1]) / (a + b * cp.square(p[0])))
    return Problem(Minimize(error)), lambda p: (y - p[0] * t - p[1]) / np.sqrt(a + b * p[0] ** 2)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["saturation", "errors in both"])
def test_a_fit_without_bounds_is_proved(name, seed):
    problem, residuals = fit(name, seed)
    right = 2 * min(least_squares(residuals, start).cost for start in ([50, 5], [0.1, 5]))
    assert problem.solve() == pytest.approx(right, rel=1e-6) and problem.status == "optimal"
    assert problem.result.certificate.verify() and steps_of(problem.result.certificate, LevelSet)


def test_a_better_minimum_far_away_is_not_cut_off():
    x = cp.Variable()
    wells = 1 / (1 + x**2) + 2 / (1 + cp.square(x / 50 - 100))
    problem = Problem(Minimize(-wells))
    assert problem.solve() == pytest.approx(-2, rel=1e-6) and problem.status == "optimal"


def test_a_minimum_on_a_curved_row_closes_at_the_root():
    x = cp.Variable(3, bounds=[0.1, 3])
    objective = Minimize(x[0] / x[1] + x[1] / x[2] + x[2] / x[0] + cp.sum(x))
    problem = Problem(objective, [x[0] * x[1] * x[2] >= 1])
    assert problem.solve() == pytest.approx(6, rel=1e-6)  # each part is least at one, by AM-GM
    assert problem.status == "optimal" and problem.result.iterations <= 3
    assert problem.result.certificate.verify()


def test_a_forged_leaf_fails():
    (problem := fit("errors in both", 0)[0]).solve()
    proof = problem.result.certificate
    assert not forged(proof, Subdivision, lambda step: replace(step, rounds=0)).verify()
    assert not forged(proof, LevelSet, lambda s: replace(s, radii=s.radii / 1e3)).verify()
    higher = forged(proof, Cutoff, lambda step: Cutoff(1.0001 * step.cost))
    assert not replace(higher, bound=1.0001 * proof.bound).verify()


def test_a_poor_first_point_on_a_curve_is_replaced():
    """No centre of a piece meets the equality, so the better point needs a local solve."""
    x, B = cp.Variable(2, bounds=[-2, 2]), np.array([[14, -1.5], [-1.5, 0.25]])
    S, t = np.array([[14, -4.5], [-4.5, 4.25]]), np.linspace(0, 2 * np.pi, 400_000)
    rows = [cp.sqrt(cp.quad_form(x, B)) == 1.73, cp.abs(cp.sum(x)) <= 1.48]
    problem = Problem(Minimize(-cp.abs(x[1]) / (1 + cp.quad_form(x, S))), rows)
    X = 1.73 * np.linalg.solve(np.linalg.cholesky(B).T, [np.cos(t), np.sin(t)])
    X = X[:, (abs(X.sum(axis=0)) <= 1.48) & (abs(X) <= 2).all(axis=0)]
    right = -(abs(X[1]) / (1 + (X * (S @ X)).sum(axis=0))).max()
    assert problem.solve(max_iters=20) == pytest.approx(right, rel=1e-4)
    assert problem.status == "optimal"
