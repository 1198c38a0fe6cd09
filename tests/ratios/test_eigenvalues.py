"""CVXPY's own ratios: of eigenvalues, and of distances."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import DenominatorError, Maximize, Minimize, Problem, SolverError
from tests.ratios.support import by_cvxpy, solved

ROWS = np.random.default_rng(0).normal(size=(8, 3))


def best_condition(matrix, size):
    """By the textbook's homogeneous program, for a matrix that is linear in weights >= 0."""
    y, t, eye = cp.Variable(size, nonneg=True), cp.Variable(), np.eye(3)
    return by_cvxpy(cp.Minimize(t), [matrix(y) >> eye, matrix(y) << t * eye])


@pytest.mark.parametrize("backend", ["auto", "tree"])
def test_the_best_conditioned_design(backend):
    def information(w):
        return ROWS.T @ cp.diag(w) @ ROWS + cp.sum(w) * np.diag([3.0, 0, 0])

    w, right = cp.Variable(8, nonneg=True), best_condition(information, 8)
    M, budget = information(w), cp.sum(w) == 1
    quotient = cp.lambda_max(M) / cp.lambda_min(M)
    for objective, more in [
        (cp.condition_number(M), []),
        (quotient, [M >> 0]),
        (quotient, [cp.lambda_min(M) >= 0]),
    ]:
        value = solved(Minimize(objective), [budget, *more], backend=backend)
        assert value == pytest.approx(right, rel=1e-5)


def test_a_least_eigenvalue_that_is_zero_at_every_vertex_has_a_sign():
    w = cp.Variable(8, nonneg=True)
    M = ROWS.T @ cp.diag(w) @ ROWS
    value = solved(Minimize(cp.lambda_max(M) / cp.lambda_min(M)), [cp.sum(w) == 1])
    assert value == pytest.approx(best_condition(lambda y: ROWS.T @ cp.diag(y) @ ROWS, 8), 1e-5)


def test_a_sign_is_not_refuted_by_a_bound_on_the_atom():
    x = cp.Variable(bounds=[1, 2])
    M = np.diag([1.0, 3]) + x * np.eye(2)
    with pytest.raises(DenominatorError, match="neither proved") as caught:
        Problem(Minimize(x / cp.lambda_min(M))).solve("tree")
    assert caught.value.point is None
    least = cp.lambda_min(M)
    assert solved(Minimize(x / least), [least >= 0], backend="tree") == pytest.approx(0.5, 1e-5)


def decay(A, normalise):
    P = cp.Variable(A.shape, symmetric=True)
    return Problem(Maximize(-cp.gen_lambda_max(A.T @ P + P @ A, P) / 2), normalise(P))


@pytest.mark.parametrize(
    "A, normalise",
    [
        (np.array([[-1.0, 2], [-3, -4]]), lambda P: [cp.trace(P) == 1]),
        (
            np.array([[-1.0, 1, 0], [0, -5, 1], [0, 0, -3]]),
            lambda P: [P >> np.eye(3), P << 99 * np.eye(3)],
        ),
    ],
)
def test_the_decay_rate_is_that_of_the_slowest_mode(A, normalise):
    problem, right = decay(A, normalise), -np.linalg.eigvals(A).real.max()
    assert problem.solve() == pytest.approx(right, rel=1e-6) and problem.status == "optimal"
    certificate = problem.result.certificate
    assert certificate.verify() and problem.result.bound >= right
    assert not replace(certificate, bound=0.999 * right).verify()
    assert not replace(certificate, step=replace(certificate.step, bound=-1e-9)).verify()


def test_a_singular_matrix_does_not_pass_for_a_faster_decay():
    """With P on the fast mode alone, the matrix inequality holds at a rate of 5."""
    problem = decay(np.array([[-1.0, 1], [0, -5]]), lambda P: [cp.trace(P) == 1])
    assert 0.9 < problem.solve(max_iters=4) <= 1 <= problem.result.bound < np.inf


def test_a_bound_on_a_generalised_eigenvalue_is_a_matrix_inequality():
    A, P = np.array([[-1.0, 2], [-3, -4]]), cp.Variable((2, 2), symmetric=True)
    slope, size = A.T @ P + P @ A, cp.Minimize(cp.trace(P))
    right = by_cvxpy(size, [P >> np.eye(2), slope + 4 * P << 0])
    fast = cp.gen_lambda_max(slope, P) <= -4
    assert solved(size, [P >> np.eye(2), fast]) == pytest.approx(right, rel=1e-6)
    assert fast.dual_value is None
    slow = np.array([[-1.0, 1], [0, -5]])  # only a singular P meets the inequality
    with pytest.raises(SolverError, match="no feasible point"):
        Problem(size, [cp.trace(P) == 1, cp.gen_lambda_max(slow.T @ P + P @ slow, P) <= -4]).solve()


def test_an_eigenvalue_over_an_empty_set():
    problem = decay(-np.eye(2), lambda P: [cp.trace(P) == -1])
    assert (problem.solve(), problem.status) == (-np.inf, "infeasible")
    assert problem.result.certificate.verify()


def test_a_ratio_of_distances_is_solved_exactly():
    x = cp.Variable(30)
    a, b = np.zeros(30), 3 * np.eye(30)[0]
    problem = Problem(Minimize(cp.dist_ratio(x, a, b)), [cp.norm(x + b) <= 1])
    assert problem.solve(qcp=True) == pytest.approx(2 / 5, rel=1e-9)
    assert (problem.status, problem.result.backend) == ("optimal", "diagonalization")
    problem = Problem(Minimize(cp.dist_ratio(x[:2], a[:2], b[:2])), [cp.abs(x[:2] + b[:2]) <= 1])
    assert problem.solve("tree") == pytest.approx(2 / 5, rel=1e-6)


def test_a_geometric_program_is_taken_with_its_keyword():
    x = cp.Variable(2, pos=True)
    value = solved(Maximize(x[0] * x[1] ** 0.5), [cp.sum(x) <= 3], gp=True)
    assert value == pytest.approx(2, rel=1e-6)
