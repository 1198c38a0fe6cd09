"""The short path agrees with the general methods, and leaves them whatever it cannot prove."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import DenominatorError, Maximize, Minimize, Problem, Quadratic
from fracmodel.certify.stacks import DefiniteProof
from fracmodel.exact.single import small
from fracmodel.linalg import ball
from fracmodel.linalg.secular import solve_diagonal


def is_short(problem):
    return isinstance(problem.result.certificate.proof, DefiniteProof)


@pytest.mark.parametrize("n", [4, 60])
@pytest.mark.parametrize("linear", [1, 0])
@pytest.mark.parametrize("shape", ["ball", "wide ball", "sphere", "negated", "rows", "none"])
def test_points_and_duals_are_those_of_the_subspace_method(shape, linear, n):
    rng = np.random.default_rng(n)
    F, G, H = rng.standard_normal((3, n, 2 * n)) / np.sqrt(n)
    f1, f2, f3, a, b = rng.standard_normal((5, n)) * linear / np.sqrt(n)
    top = Quadratic(F[:, :n] - 9 * F @ F.T * (shape == "wide ball"), f1, 1)
    bottom, q = Quadratic(G @ G.T, f2 / 4, 2), Quadratic(H @ H.T, f3, -1)
    rows = [Quadratic(None, a + 1) == 0.1 * linear, q <= 0, Quadratic(None, b + F[:, 0]) == 0]
    constraints = {"ball": [q <= 0], "wide ball": [q <= 100], "sphere": [q == 0], "rows": rows}
    constraints = (constraints | {"negated": [-q == 0], "none": []})[shape]
    if shape == "none" and not linear:
        top, bottom = top - 1, bottom - 2
    problem = Problem((Maximize if "ball" in shape else Minimize)(top / bottom), constraints)
    value, x = problem.solve("subspace"), problem.result.x
    duals = [c.dual_value for c in constraints]
    assert problem.solve() == pytest.approx(value, rel=1e-10)
    assert is_short(problem) and problem.result.certificate.verify()
    sign = 1 if linear else np.sign(problem.result.x @ x)  # with no slopes, -x is as good
    duals = [
        d * sign if c.form.matrix.is_zero else d for d, c in zip(duals, constraints, strict=True)
    ]
    assert problem.result.x == pytest.approx(sign * x, rel=1e-5, abs=1e-6)
    assert [c.dual_value for c in constraints] == pytest.approx(duals, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("surface", [False, True])
@pytest.mark.parametrize("slope", [0, 1e-14, 1e-9, 1e-4, 1])
@pytest.mark.parametrize("lowest", [-1, 0, 2])
def test_the_tridiagonal_step_is_the_diagonal_one(lowest, slope, surface):
    rng = np.random.default_rng(0)
    levels, b = lowest + np.array([0, 0, 1, 2, 5.0]), np.array([slope, 0, 0.3, 0.2, 1])
    axes = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    K = np.zeros((6, 6), order="F")
    K[1:, 1:] = axes * levels @ axes.T
    K[0, 1:] = K[1:, 0] = axes @ b
    u, multiplier = solve_diagonal(levels, b, float(surface))
    z, found = ball.least_in_ball(K, surface)
    assert z @ K @ z == pytest.approx(u @ (levels * u + 2 * b), abs=1e-10)
    assert found == pytest.approx(multiplier, abs=1e-8)
    assert z[1:] @ z[1:] <= 1 + 1e-11


@pytest.mark.parametrize("change", [{"x": 0.99}, {"x": 1.01}, {"multiplier": -1}, {"nu": -1}])
def test_a_false_claim_of_the_kernel_is_refused(change, monkeypatch):
    def lie(*arguments):
        claims = (found := honest(*arguments)).claims
        false = {name: factor * getattr(claims, name) for name, factor in change.items()}
        return found._replace(claims=claims._replace(**false))

    honest, length = small._in_ellipsoid, Quadratic(np.eye(2))
    monkeypatch.setattr(small, "_in_ellipsoid", lie)
    problem = Problem(Minimize(Quadratic(None, [3, 4]) / (length + 4)), [length <= 1])
    assert problem.solve() == pytest.approx(-1) and problem.status == "optimal"
    assert problem.result.x == pytest.approx([-0.6, -0.8]) and problem.result.certificate.verify()
    assert problem.constraints[0].dual_value == pytest.approx(0.3)


def test_a_warm_start_leaves_a_local_optimum():
    x, slope = cp.Variable(2), cp.Parameter()
    top = slope * x[0] - x[0] ** 2 + x[1] ** 2
    problem = Problem(Minimize(top / (1 + cp.sum_squares(x))), [cp.sum_squares(x) <= 1])
    for slope.value in (0.3, -0.3, 0.31):
        assert problem.solve() == pytest.approx(-(1 + abs(slope.value)) / 2)
        assert is_short(problem) and x.value[0] == pytest.approx(-np.sign(slope.value))


def test_what_it_cannot_prove_goes_to_the_general_methods():
    length, first = Quadratic(np.eye(2)), Quadratic(None, [1, 0])
    exact_fit = Problem(Minimize(length - first + 0.25), [length <= 1])
    assert exact_fit.solve() == pytest.approx(0, abs=1e-15)
    assert exact_fit.status == "optimal" and not is_short(exact_fit)
    with pytest.raises(DenominatorError):
        Problem(Minimize(length / (first + 0.5)), [length <= 1]).solve()
