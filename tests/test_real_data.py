"""Ill-conditioned fits and far coordinates, against answers in exact arithmetic."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import FracModelWarning, Maximize, Minimize, Problem, Quadratic, SolverError
from fracmodel.linalg.substitution import Substitution
from fracmodel.refine import loop
from tests import exact


def optimum(problem, **options):
    value = problem.solve(**options)
    assert problem.status == "optimal" and problem.result.certificate.verify()
    return value


def fit(condition, noise, seed):
    """Data of this condition, in an order of rows and columns that follows the seed."""
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((m, 6)))[0] for m in (20, 6))
    F = U * np.geomspace(1, 1 / condition, 6) @ V.T
    b = F @ rng.standard_normal(6) + noise * rng.standard_normal(20)
    rows, columns = map(np.random.default_rng(seed).permutation, F.shape)
    return F[rows][:, columns], b[rows]


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


@pytest.mark.seeds(3)
@pytest.mark.parametrize("noise", [1e-2, 1e-8])
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
def test_least_squares_is_as_accurate_as_qr_can_promise(condition, noise, seed):
    F, b = fit(condition, noise, seed)
    (least, truth), x = exact.least_squares(F, b), cp.Variable(6)
    assert optimum(Problem(Minimize(cp.sum_squares(F @ x - b)))) == pytest.approx(least, rel=1e-8)
    assert float(exact.misfit(F, b, exact.rational(x.value))) == pytest.approx(least, rel=1e-6)
    assert error(x.value, truth) <= 1e-15 * condition


@pytest.mark.seeds(3)
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
def test_total_least_squares_is_as_accurate_as_the_svd_can_promise(condition, seed):
    F, b = fit(condition, 0.01 / condition, seed)
    (least, truth), x = exact.total_least_squares(F, b), cp.Variable(6)
    problem = Problem(Minimize(cp.sum_squares(F @ x - b) / (1 + cp.sum_squares(x))))
    assert optimum(problem) == pytest.approx(least, rel=1e-8, abs=0)
    assert error(x.value, truth) <= 1e-15 * condition


def polynomial_data(terms, seed):
    t = np.linspace(0, 1, 60)
    y = np.sin(6 * t) + 0.1 * np.random.default_rng(0).standard_normal(60)
    order = np.random.default_rng(seed).permutation(60)
    return np.vander(t, terms)[order], y[order]


@pytest.mark.parametrize("terms", [6, 10, 13, 16])
def test_polynomial_fits_as_objective_and_as_limit(terms):
    V, y = polynomial_data(terms, terms)
    least, x = exact.least_squares(V, y)[0], cp.Variable(terms)
    misfit = cp.sum_squares(V @ x - y)
    assert optimum(Problem(Minimize(misfit))) == pytest.approx(least, rel=1e-8)
    optimum(Problem(Minimize(cp.sum_squares(x)), [misfit <= 1.001 * least]))
    reached = float(exact.misfit(V, y, exact.rational(x.value)))
    assert reached == pytest.approx(1.001 * least, rel=1e-7)


def test_a_fit_beyond_double_precision_is_not_called_optimal():
    V, y = polynomial_data(24, 0)
    least, x = exact.least_squares(V, y)[0], cp.Variable(24)
    problem = Problem(Minimize(cp.sum_squares(V @ x - y)))
    with pytest.warns(FracModelWarning):
        problem.solve()
    assert problem.status == "feasible" and problem.result.bound <= least
    reached = float(exact.misfit(V, y, exact.rational(x.value)))
    assert problem.value == pytest.approx(reached, rel=1e-6)
    assert reached <= 1.5 * least


def test_a_position_in_map_coordinates():
    corners, ranges = np.array([[0, 0], [8, 0], [0, 8], [8, 8.0]]), [25, 41, 26, 40]
    values = []
    for origin in ([0, 0], [500_000, 4_000_000]):
        x, e = cp.Variable(2), cp.Variable(4)
        rows = [e[i] == cp.sum_squares(x - (corners[i] + origin)) - ranges[i] for i in range(4)]
        values.append(optimum(Problem(Minimize(cp.sum_squares(e)), rows)))
        assert max(row.violation() for row in rows) < 1e-7
    assert values == pytest.approx([1.055590137] * 2, rel=1e-6)


@pytest.mark.parametrize("origin", [(0, 0), (1500, 1200)])
def test_an_ellipse_in_pixel_coordinates(origin):
    outline = [[5, 4, 0, -3, -5, -4, 0, 3], [0, 2, 4, 3, 0, -3, -4, -3]]
    (u, v), a = np.array(outline, dtype=float) + np.c_[list(origin)], cp.Variable(6)
    misfit = cp.sum_squares(np.c_[u * u, u * v, v * v, u, v, np.ones(8)] @ a)
    problem = Problem(Maximize((4 * a[0] * a[2] - a[1] ** 2) / misfit))
    assert optimum(problem) == pytest.approx(0.4761634597, rel=1e-8)


def test_troughs():
    x = cp.Variable(2)
    far = cp.quad_form(x - 1e8, np.array([[1, 3], [3, 9]])) + 1.25
    assert optimum(Problem(Minimize(far))) == pytest.approx(1.25, rel=1e-8)
    tilted = Problem(Minimize((5 * x[0] + 8 * x[1] - 3) ** 2 - (3 * x[0] + 5 * x[1]) / 1024))
    assert tilted.solve() == -np.inf and tilted.status == "unbounded"
    along = np.array([0.9, 0.3]) @ x
    shallow = Problem(Minimize(along**2 + 1e-8 * along), [cp.norm(x) <= 1])
    assert optimum(shallow) == pytest.approx(-2.5e-17, rel=1e-6, abs=0)


@pytest.mark.parametrize("gap", [1e-3, 1e-7])
def test_sets_that_nearly_touch_are_proved_apart(gap):
    z = cp.Variable(4)
    ball, objective = cp.sum_squares(z) <= 1, Minimize(z[0] * z[1] / (1 + cp.sum_squares(z)))
    for other in (cp.sum(z) >= 2 + gap, cp.sum_squares(z - 1) <= 1 - gap):
        problem = Problem(objective, [ball, other])
        assert problem.solve() == np.inf and problem.status == "infeasible"


def unimodular(rng, n):
    """Whole numbers with a whole inverse, so that a change of variables is exact in floats."""
    T = np.eye(n)
    for _ in range(2 * n):
        i, j = rng.choice(n, 2, replace=False)
        T[i] += rng.choice([-2, -1, 1, 2]) * T[j]
    return T


@pytest.mark.seeds(40)
def test_planted_optima_in_skewed_and_far_coordinates(seed):
    """The numerator is level * denominator - ball + a square, which all meet at u = 0."""
    rng = np.random.default_rng(seed)
    n, level = rng.integers(2, 7), rng.choice([-5, -0.75, 1.5, 4])
    T, centre = unimodular(rng, n), rng.integers(-9, 10, n) * 10.0 ** rng.integers(0, 8)
    B, H = (rng.integers(-2, 3, (k, n)) for k in (n, rng.integers(1, n + 1)))
    normal, x = rng.choice([-2, -1, 1, 2], n), cp.Variable(n)
    u = T @ (x - centre)
    ball, bottom = cp.sum_squares(u - normal) - normal @ normal, cp.sum_squares(B @ u - 1) + 1
    problem = Problem(
        Minimize((level * bottom - ball + cp.sum_squares(H @ u)) / bottom), [ball <= 0]
    )
    assert optimum(problem) == pytest.approx(level, rel=1e-8)
    assert problem.result.bound <= level
    u = exact.rational(T) @ (exact.rational(x.value) - exact.rational(centre))
    assert (u - normal) @ (u - normal) <= (normal @ normal) * (1 + 1e-6)


@pytest.mark.seeds(20)
def test_a_limit_along_a_skewed_asymptote_comes_with_a_feasible_point(seed):
    """u1^2 + u2^2 + 1 falls to 1 along the hyperbola u0 u1 = 1."""
    T = unimodular(np.random.default_rng(seed), 3)
    product = Quadratic(np.outer(T[0], T[1]))
    problem = Problem(Minimize(Quadratic(T[1:].T @ T[1:], None, 1)), [product == 1])
    with warnings.catch_warnings(action="ignore", category=FracModelWarning):
        assert problem.solve() == pytest.approx(1, rel=1e-6)
    u = exact.rational(T) @ exact.rational(problem.result.x)
    assert float(u[0] * u[1]) == pytest.approx(1, rel=1e-5)
    assert problem.status == "unattained" or u[1:] @ u[1:] < 1e-8


@pytest.mark.parametrize(("backend", "rows"), [("auto", 1), ("sdp", 1), ("convex", 1), ("auto", 2)])
def test_a_tiny_denominator_is_no_pole(backend, rows):
    u = cp.Variable(2) - np.array([-2, 1.75])
    bottom = cp.sum_squares(np.array([[1, 2], [-3, 1]]) @ u) + 2.0**-48
    limits = [cp.sum_squares(u - 1) <= 3, cp.norm1(u) <= 1][:rows]
    problem = Problem(Minimize((cp.sum_squares(u) - 1) / bottom), limits)
    quietly = warnings.catch_warnings(action="ignore", category=FracModelWarning)
    with quietly:
        value = problem.solve(backend)
    if backend == "auto" or problem.status != "feasible":  # a conic solver has too few digits
        assert value == pytest.approx(-(2.0**48), rel=1e-6)
    assert value == pytest.approx(problem.objective.value, rel=1e-6)


def test_a_conic_backend_that_finds_a_false_pole_is_an_error(monkeypatch):
    x = cp.Variable(2)
    problem = Problem(Minimize(x[0] / (1 + cp.sum_squares(x))), [cp.sum_squares(x - 1e6) <= 1])
    refined = loop._refined

    def lie(model, program, context, plain):
        outcome = refined(model, program, context, plain)
        is_conic = context.options.backend == "sdp"
        return replace(outcome, status="unbounded", value=-np.inf) if is_conic else outcome

    monkeypatch.setattr(loop, "_refined", lie)
    with pytest.raises(SolverError, match="too few digits"):
        problem.solve("sdp")


@pytest.mark.seeds(3)
def test_a_circle_lost_in_its_squared_coordinates_gets_a_good_point_and_no_claim(seed):
    rng = np.random.default_rng(seed)
    z = 5e5 + 4e6j + 5 * np.exp(1j * rng.uniform(0, 6, 60)) + 0.005 * rng.standard_normal(60)
    Z, a = np.c_[z.real**2 + z.imag**2, z.real, z.imag, np.ones(60)], cp.Variable(4)
    pratt = a[1] ** 2 + a[2] ** 2 - 4 * a[0] * a[3]
    problem = Problem(Minimize(cp.sum_squares(Z @ a) / pratt), [pratt >= 1])
    with warnings.catch_warnings(action="ignore", category=FracModelWarning):
        problem.solve()
    centre = -(a.value[1] + 1j * a.value[2]) / (2 * a.value[0])
    assert problem.status in ("optimal", "optimal_inaccurate", "feasible")
    assert abs(centre - 5e5 - 4e6j) < 0.05


@pytest.mark.seeds(40)
def test_a_valley_that_is_flat_only_on_the_equalities_is_not_unbounded(seed):
    """On E u = 0 the numerator is level * denominator plus one square, which is zero at u = 0."""
    rng = np.random.default_rng(seed)
    n, level = rng.integers(4, 9), rng.choice([-5, -0.75, 1.5, 4])
    T, centre = unimodular(rng, n), rng.integers(-9, 10, n) * 10 ** rng.integers(0, 4)
    (E, W), (h, b) = rng.integers(-2, 3, (2, n // 2, n)) @ T, rng.integers(-2, 3, (2, n)) @ T
    B = np.outer(b, b) * (seed % 2)
    top, bottom = (
        Quadratic(A, -2.0 * A @ centre, centre @ A @ centre + c)
        for A, c in ((level * B + np.outer(h, h) + E.T @ W + W.T @ E, level), (1.0 * B, 1.0))
    )
    rows = [Quadratic(None, 1.0 * e, -e @ centre) == 0 for e in E]
    problem = Problem(Minimize(top / bottom), rows)
    with warnings.catch_warnings(action="ignore", category=FracModelWarning):
        problem.solve()
    assert problem.status in ("optimal", "optimal_inaccurate", "feasible")
    assert problem.result.bound <= level + 1e-7
    assert problem.status != "optimal" or problem.value == pytest.approx(level, rel=1e-7)


def test_a_square_that_cancels_between_products_is_made_zero():
    A = np.array([[0.0, 1.0, -1.0], [1.0, 0.0, 0.0], [-1.0, 0.0, 0.0]])
    T = np.array([[0.1 + 0.2], [0.3]])
    assert Substitution(np.array([1, 2]), np.array([0]), T, 3).of_dense(A) == 0


@pytest.mark.seeds(10)
def test_an_ellipsoid_that_is_empty_by_a_few_roundings_has_no_optimum(seed):
    rng = np.random.default_rng(seed)
    T, centre = unimodular(rng, 6), rng.integers(-99, 100, 6)
    A = T.T @ T
    terms = 4.0 * abs(centre) @ abs(A) @ abs(centre)
    gap = 2.0 ** np.ceil(np.log2(8 * np.finfo(float).eps * terms))  # exact in the constant
    empty = Quadratic(A, -2.0 * A @ centre, centre @ A @ centre + gap)
    problem = Problem(Minimize(Quadratic(A + np.eye(6), -2.0 * A @ centre)), [empty <= 0])
    problem.solve()
    assert problem.status == "infeasible"
