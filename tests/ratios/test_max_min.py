"""The largest or the least of several ratios."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem, maximum
from tests.ratios.support import GAIN, NOISE, Downlink, Links, Market, by_cvxpy, gaussian, solved


@pytest.mark.parametrize("seed, count", [(0, 3), (1, 12)])
def test_power_control_reaches_the_perron_root(seed, count):
    links = Links(seed, count)
    value = solved(Maximize(cp.min(links.sinr)), [links.p <= 0.2])
    assert value == pytest.approx(links.fairest(0.2), rel=1e-6)
    assert value == pytest.approx(links.sinr.value.min(), rel=1e-12)


@pytest.mark.parametrize("gain, noise", [(1.0, 1.0), (GAIN, NOISE)])
def test_fair_beams_and_the_price_of_power_agree_with_the_uplink(gain, noise):
    cell = Downlink(gain * gaussian(3, 3, 4), noise)
    budget = cell.power <= 2
    assert solved(Maximize(cp.min(cell.sinr)), [budget]) == pytest.approx(cell.fairest(2), rel=1e-6)
    slope = (cell.fairest(2.001) - cell.fairest(1.999)) / 0.002
    assert budget.dual_value == pytest.approx(slope, rel=1e-3)


def test_interference_typed_as_all_the_power_less_the_signal():
    rng = np.random.default_rng(0)
    H = rng.standard_normal((3, 4)) + 1j * rng.standard_normal((3, 4))
    W = cp.Variable((4, 3), complex=True)
    heard, budget = cp.abs(H @ W) ** 2, [cp.sum_squares(W) <= 1]
    others = cp.sum(cp.multiply(heard, 1 - np.eye(3)), axis=1)
    expected = Problem(Maximize(cp.min(cp.diag(heard) / (others + 0.1))), budget).solve()
    sinr = cp.diag(heard) / (cp.sum(heard, axis=1) - cp.diag(heard) + 0.1)
    problem = Problem(Maximize(cp.min(sinr)), budget)
    assert problem.solve(max_iters=20) == pytest.approx(expected, rel=2e-6)
    assert (problem.status, problem.result.backend) == ("optimal", "lagrangian")


@pytest.mark.parametrize(
    "outer, scale",
    [(lambda s: s, lambda s: s), (lambda s: cp.log(1 + s) / np.log(2), lambda s: np.log2(1 + s))],
)
def test_dinkelbach_steps_agree_with_the_uplink(outer, scale):
    cell = Downlink(GAIN * gaussian(4, 3, 3))
    budget = cell.power <= 1
    value = solved(Maximize(cp.min(outer(cell.sinr))), [budget], backend="convex")
    assert value == pytest.approx(scale(cell.fairest(1)), rel=1e-6)
    slope = (scale(cell.fairest(1.001)) - scale(cell.fairest(0.999))) / 0.002
    assert budget.dual_value == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("backend", ["auto", "convex"])
def test_a_variable_that_bounds_every_ratio(backend):
    links, t = Links(0, 4), cp.Variable(nonneg=True)
    served, caps = links.sinr >= t, links.p <= 0.2
    value = solved(Maximize(2 * t + 1), [served, caps], backend=backend)
    assert value == pytest.approx(2 * links.fairest(0.2) + 1, rel=1e-6)
    assert t.value == pytest.approx(links.sinr.value.min())
    assert served.dual_value.min() > 0 and served.dual_value.sum() == pytest.approx(2)
    slope = (links.fairest(0.2001) - links.fairest(0.1999)) / 0.0002
    assert caps.dual_value.sum() == pytest.approx(2 * slope, rel=1e-3)
    assert solved(Maximize(t), [served, caps, t <= 2], backend=backend) == pytest.approx(2)
    greedy = Problem(Maximize(t), [served, caps, t >= 1.001 * links.fairest(0.2)])
    greedy.solve(backend)
    assert greedy.status == "infeasible" and greedy.result.certificate.verify()


def test_a_bounding_variable_that_a_cone_also_holds_is_kept():
    x, t = cp.Variable(), cp.Variable()
    constraints = [x >= 0, x <= 3, 6 * x / (x + 1) >= t, cp.exp(t) <= 20]
    assert solved(Maximize(t), constraints) == pytest.approx(np.log(20), rel=1e-6)


@pytest.mark.parametrize("sense, extreme", [(Maximize, cp.min), (Minimize, cp.max)])
def test_the_collatz_wielandt_formula(sense, extreme):
    A, x = np.random.default_rng(0).uniform(1, 5, (5, 5)), cp.Variable(5, nonneg=True)
    value = solved(sense(extreme(A @ x / x)), [cp.sum(x) == 1])
    assert value == pytest.approx(np.linalg.eigvals(A).real.max(), rel=1e-6)


def test_multicast_meets_its_relaxation():
    H, w, X = gaussian(0, 8, 4), cp.Variable(4, complex=True), cp.Variable((4, 4), hermitian=True)
    heard = cp.real(cp.diag(H @ X @ H.conj().T))
    relaxed = cp.Problem(cp.Maximize(cp.min(heard)), [X >> 0, cp.real(cp.trace(X)) == 1])
    expected = pytest.approx(relaxed.solve("CLARABEL"), rel=1e-6)
    assert solved(Maximize(cp.min(cp.abs(H @ w) ** 2)), [cp.norm(w) <= 1]) == expected
    assert solved(Maximize(cp.min(cp.abs(H @ w) ** 2 / cp.sum_squares(w)))) == expected


def test_a_local_optimum_is_not_taken_for_the_global_one():
    """Each gap between two sites holds a local optimum."""
    sites, x = np.array([0, 1.1, 2]), cp.Variable()
    value = solved(Maximize(cp.min(cp.square(x - sites))), [x >= 0, x <= 2])
    assert value == pytest.approx(0.55**2, rel=1e-6)


@pytest.mark.parametrize("spelling", ["norm of ratios", "ratio of norms", "squares", "epigraph"])
def test_worst_case_reprojection_error(spelling):
    rng, X, t = np.random.default_rng(0), cp.Variable(3), cp.Variable()
    A, b, c = 800 * rng.normal(size=(4, 2, 3)), rng.normal(size=(4, 2)), rng.normal(size=(4, 3))
    depths = [row @ X + 8 for row in c]
    misses = [A[i] @ X - b[i] * depths[i] for i in range(4)]
    errors = cp.hstack([cp.norm(A[i] @ X / depths[i] - b[i]) for i in range(4)])
    objective, more = {
        "norm of ratios": (cp.max(errors), []),
        "ratio of norms": (
            maximum(cp.norm(m) / d for m, d in zip(misses, depths, strict=True)),
            [],
        ),
        "squares": (maximum(cp.sum_squares(A[i] @ X / depths[i] - b[i]) for i in range(4)), []),
        "epigraph": (t, [errors <= t]),
    }[spelling]
    value = solved(Minimize(objective), [c @ X + 8 >= 1, *more]) ** (
        1 / (1 + (spelling == "squares"))
    )
    assert value == pytest.approx(errors.value.max(), rel=1e-9)
    slack = [cp.norm(m) - value * d for m, d in zip(misses, depths, strict=True)]
    assert by_cvxpy(cp.Minimize(cp.maximum(*slack)), []) == pytest.approx(0, abs=2e-5 * value)


def test_a_rational_fit_equioscillates():
    points, a, b = np.linspace(0, 1, 12), cp.Variable(2), cp.Variable()
    errors = [(a[0] + a[1] * s) / (1 + b * s) - np.exp(s) for s in points]
    value = solved(Minimize(cp.max(cp.hstack([cp.abs(e) for e in errors]))), [b >= -0.9])
    extremes = np.sign([e.value for e in errors if abs(e.value) > value * (1 - 1e-5)])
    assert extremes.size == 4 and (np.diff(extremes) != 0).all()


@pytest.mark.parametrize("scale", [lambda w: cp.sum(w) == 1, lambda w: cp.norm1(w) == 1])
def test_the_worst_sharpe_ratio_of_three_periods(scale):
    m = Market(0, 4)
    periods = [(R.mean(0), np.cov(R.T)) for R in np.split(m.R, 3)]
    ratios = [mean @ m.w / cp.sqrt(cp.quad_form(m.w, S)) for mean, S in periods]
    value = solved(Maximize(cp.minimum(*ratios)), [scale(m.w)])
    assert scale(m.w).value()
    for level, is_reached in ((value * (1 - 1e-4), True), (value * (1 + 1e-4), False)):
        slack = [mean @ m.w - level * cp.norm(np.linalg.cholesky(S).T @ m.w) for mean, S in periods]
        best = cp.Problem(cp.Maximize(1e3 * cp.minimum(*slack)), [cp.sum(m.w) == 1])
        assert (best.solve("CLARABEL") > 0) == is_reached


def test_booleans_agree_with_enumeration():
    (A, B), z = np.random.default_rng(0).uniform(1, 5, (2, 3, 6)), cp.Variable(6, boolean=True)
    choices = [np.isin(range(6), chosen) for chosen in combinations(range(6), 3)]
    best = max((A @ c / (B @ c + 1)).min() for c in choices)
    assert solved(Maximize(cp.min(A @ z / (B @ z + 1))), [cp.sum(z) == 3]) == pytest.approx(best)


def test_the_best_link_takes_all():
    links = Links(0, 3)
    value = solved(Maximize(cp.max(links.sinr)), [links.p <= 0.2])
    assert value == pytest.approx(0.2 * links.direct.max() / NOISE, rel=1e-6)


def test_limits_keep_a_point_and_any_bound():
    links = Links(1, 6)
    problem = Problem(Maximize(cp.min(links.sinr)), [links.p <= 0.2])
    value = problem.solve("convex", max_iters=2)
    assert problem.status == "user_limit" and value == pytest.approx(links.sinr.value.min())
    assert value < links.fairest(0.2) <= problem.result.bound


def test_an_empty_set_is_proved_empty():
    links = Links(0, 3)
    problem = Problem(Maximize(cp.min(links.sinr)), [cp.sum(links.p) <= -1])
    problem.solve()
    assert problem.status == "infeasible" and problem.result.certificate.verify()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("offset", [-5.0, 5.0])
def test_the_best_of_several_roots_keeps_each_offset(sign, offset):
    x = cp.Variable(2, bounds=[1, 2])
    first, second = cp.norm(x) / (1 + x[0]) + offset, cp.norm(x) / (4 + x[1]) + 1
    goal = (
        Minimize(cp.minimum(first, second)) if sign > 0 else Maximize(cp.maximum(-first, -second))
    )
    expected = min(np.sqrt(0.5) + offset, np.sqrt(2) / 5 + 1)
    assert solved(goal, []) == pytest.approx(sign * expected, rel=1e-6)
