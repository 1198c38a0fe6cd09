"""Where rounding could hide the truth, the answer is right, or says that it may not be."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from scipy.sparse.linalg import aslinearoperator

from fracmodel import Maximize, Minimize, Problem, Quadratic, SolverError
from tests.single import shapes
from tests.single.support import solved, substituted


def differences(n):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def test_an_empty_or_flat_operator_constraint_is_not_lost():
    D, centre = differences(5), np.arange(1.0, 6)
    length = Quadratic(np.eye(5))
    rough = Quadratic(aslinearoperator(D.T @ D), -2 * D.T @ (D @ centre), 4)
    assert Problem(Minimize(length), [rough <= -1]).solve() == np.inf
    assert Problem(Minimize(length), [rough <= 0]).solve() == pytest.approx(10)
    distance = Quadratic(aslinearoperator(np.eye(5)), -2 * centre, 55)
    assert Problem(Minimize(length), [distance <= 0]).solve() == pytest.approx(55)


@pytest.mark.seeds(6)
def test_a_cylinder_far_from_the_origin(seed):
    rng = np.random.default_rng(seed)
    A, b, L, offset = (rng.standard_normal(shape) for shape in ((6, 3), 6, (2, 3), 3))
    values = []
    for distance in (0, 1e8):
        y = cp.Variable(3) - distance * offset
        misfit = cp.sum_squares(A @ y - b) / (1 + cp.sum_squares(y))
        values.append(Problem(Minimize(misfit), [cp.sum_squares(L @ y) <= 1]).solve())
    assert values[1] == pytest.approx(values[0], rel=1e-6)


@pytest.mark.parametrize("shape", [shapes.ellipsoid, shapes.sphere, shapes.cylinder, shapes.free])
def test_expanded_coefficients_about_a_far_origin(shape):
    rng = np.random.default_rng(0)
    top, bottom, constraints = shape(rng, 5)
    shift = 1e4 * rng.standard_normal(5)
    moved = [type(c)(substituted(c.form, shift=shift), c.equality) for c in constraints]
    found = solved(substituted(top, shift=shift), substituted(bottom, shift=shift), moved)
    # The shifted coefficients are themselves rounded, to about this accuracy.
    assert found.value == pytest.approx(solved(top, bottom, constraints).value, rel=1e-5)


def test_a_long_chain_of_dependent_rows():
    n = 10_000
    D, y, x = differences(n), 1 + np.random.default_rng(0).standard_normal(n), cp.Variable(n)
    for constraint in ((D.T @ D) @ x == 0, cp.sum_squares(D @ x) <= 0):
        value = Problem(Minimize(cp.sum_squares(x - y)), [constraint]).solve()
        assert value == pytest.approx(n * y.var(), rel=1e-8)


def test_a_limit_below_the_rounding_of_its_matrix_is_not_ignored():
    n = 5000
    y, x = np.sin(np.linspace(0, 6, n)), cp.Variable(n)
    limit = np.sum(np.diff(y, 3) ** 2) / 4
    problem = Problem(Minimize(cp.sum_squares(x - y)), [cp.sum_squares(cp.diff(x, 3)) <= limit])
    with pytest.raises(SolverError, match="ill-conditioned"):
        problem.solve()


@pytest.mark.parametrize("condition", [1e6, 1e9, 1e12])
@pytest.mark.seeds(4)
def test_optimal_means_the_tolerance_in_exact_arithmetic(condition, seed):
    rng = np.random.default_rng(seed)
    axes, f = np.linalg.qr(rng.standard_normal((4, 4)))[0], rng.standard_normal(4)
    bottom = Quadratic(axes * np.geomspace(1, condition, 4) @ axes.T)
    B, a = (sympy.Matrix(np.vectorize(Fraction)(M)) for M in (bottom.A, f))
    exact = float(a.dot(B.LUsolve(a))) ** 0.5
    problem = Problem(Maximize(Quadratic(None, f)), [bottom <= 1])
    assert problem.solve() == pytest.approx(exact, rel=1e-8)
    assert problem.status == "optimal"


def test_a_far_minimum_of_a_convex_quadratic_is_attained():
    n = 10_000
    stiffness = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    problem = Problem(Minimize(Quadratic(stiffness, -np.ones(n))))
    assert problem.solve() == pytest.approx(-n * (n + 1) * (n + 2) / 48, rel=1e-8)
    assert problem.status == "optimal"
    flat = Problem(Minimize(Quadratic([[1, 1], [1, 1 + 2**-40]], [0, 1])))
    assert flat.solve() == pytest.approx(-(2**38), rel=1e-8)


@pytest.mark.parametrize("backend", ["auto", "sdp"])
@pytest.mark.parametrize("width", [1e-7, 1, 1e9])
def test_slabs_of_any_width(width, backend):
    total, length = Quadratic(None, np.ones(3)), Quadratic(np.eye(3))
    slab, one = [total >= 1, total <= 1 + width], Quadratic(None, np.zeros(3), 1)
    assert solved(length, one, slab, backend=backend).value == pytest.approx(1 / 3, rel=1e-12)
    highest = solved(total, one, slab, Maximize, backend=backend)
    assert highest.value == pytest.approx(1 + width, rel=1e-12)


def test_an_operators_units_cost_few_products():
    top, bottom, (ball,) = shapes.ellipsoid(np.random.default_rng(0), 80)
    steps = []
    for spread in (1, 1e2):
        T = np.diag(np.geomspace(1 / spread, spread, 80))
        scaled = (substituted(q, T) for q in (top, bottom, ball.form))
        q1, q2, q3 = (Quadratic(aslinearoperator(q.A), q.f, q.c) for q in scaled)
        steps.append(solved(q1, q2, [q3 <= 0]).iterations)
    assert steps[1] <= 2 * steps[0]


@pytest.mark.parametrize("backend", ["auto", "sdp"])
def test_interferers_sixty_decibels_above_the_noise(backend):
    a, *interferers = np.exp(1j * np.pi * np.outer(np.sin([0.1, 0.5, -0.7, 0.9]), np.arange(8)))
    J = np.array(interferers).T
    pulled = J.conj().T @ a
    best = 8 - np.vdot(pulled, np.linalg.solve(np.eye(3) / 1e6 + J.conj().T @ J, pulled)).real
    noise = Quadratic(np.eye(8) + 1e6 * J @ J.conj().T)
    problem = Problem(Maximize(Quadratic(np.outer(a, a.conj())) / noise))
    assert problem.solve(backend) == pytest.approx(best, rel=1e-8)
    assert problem.status == "optimal"


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
@pytest.mark.parametrize("curvature", [0.0, 1e-20, 1e-30, 1e-60])
@pytest.mark.filterwarnings("ignore::fracmodel.FracModelWarning")
def test_a_product_beside_a_missing_square_is_never_called_convex(curvature, order):
    top, bottom = np.array([[0.0, -1], [-1, 2]]), np.diag([2, curvature])
    q1, q2 = (Quadratic(A[np.ix_(order, order)]) for A in (top, bottom))
    problem = Problem(Minimize(q1 / (q2 + 2)))
    problem.solve()
    assert problem.result.bound <= -0.25 + 1e-9  # the limit along (2, 1)
