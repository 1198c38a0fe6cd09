"""Traces and trace ratios under an orthogonality constraint, against eigenvalues."""

import pickle
import tracemalloc
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import brentq
from sklearn import datasets

from fracmodel import (
    DenominatorError,
    Maximize,
    Minimize,
    Problem,
    solve_many,
)
from fracmodel.certify.crosscheck import check_reading


def draw(n, seed=0, is_complex=False):
    """An indefinite matrix and a definite one."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(2, n, n)) + (1j * rng.normal(size=(2, n, n)) if is_complex else 0)
    return A + A.conj().T, B @ B.conj().T / n + 0.1 * np.eye(n)


def greatest(A, B, k, M=None):
    """The root of the sum of the k largest eigenvalues of A - tB."""
    ends = scipy.linalg.eigvalsh(A, B)[[0, -1]]
    return brentq(
        lambda t: scipy.linalg.eigvalsh(A - t * B, M)[-k:].sum(), *ends, xtol=1e-300, rtol=1e-14
    )


def trace_ratio(A, B, k, sense=Maximize):
    V = cp.Variable((B.shape[0], k), complex=np.iscomplexobj(B))
    return V, Problem(sense(cp.trace(V.H @ A @ V) / cp.trace(V.H @ B @ V)), [np.eye(k) == V.H @ V])


def scatters(X, y):
    means = np.array([X[y == c].mean(axis=0) for c in range(y.max() + 1)])[y]
    return [part.T @ part for part in (means - X.mean(axis=0), X - means)]


def assert_solves(problem, right, rel=1e-9):
    assert problem.solve() == pytest.approx(right, rel=rel, abs=0)
    assert problem.status == "optimal"
    assert problem.result.certificate.verify()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("n", "k"), [(4, 2), (9, 8), (6, 6), (30, 5)])
@pytest.mark.parametrize(("top", "bottom"), [(1, 1), (1e-12, 1e-13)])
def test_a_ratio_meets_the_root_of_the_eigenvalue_sum(n, k, is_complex, top, bottom):
    A, B = draw(n, k, is_complex)
    for sense, sign in ((Maximize, 1), (Minimize, -1)):
        V, problem = trace_ratio(top * A, bottom * B, k, sense)
        assert_solves(problem, sign * top / bottom * greatest(sign * A, B, k))
        assert V.value.conj().T @ V.value == pytest.approx(np.eye(k), abs=1e-12)
        assert problem.objective.expr.value == pytest.approx(problem.value)


def test_spellings_of_a_plain_trace_give_the_sum_of_eigenvalues():
    X, V, eye = np.random.default_rng(0).normal(size=(20, 6)), cp.Variable((6, 2)), np.eye(2)
    S, W = X.T @ X, cp.Variable((2, 6))
    top = np.linalg.eigvalsh(S)[-2:].sum()
    for objective, constraint, right in [
        (Maximize(cp.trace(V.T @ S @ V)), eye == V.T @ V, top),
        (Maximize(cp.trace(S @ V @ V.T) / 2 + 1), V.T @ V - eye == 0, top / 2 + 1),
        (Maximize(cp.sum_squares(X @ V)), 3 * eye == V.T @ V, 3 * top),
        (Maximize(cp.norm(X @ V, "fro") ** 2), eye == V.T @ V, top),
        (Maximize(cp.trace(W @ S @ W.T)), eye == W @ W.T, top),
        (Minimize(cp.sum_squares(X - X @ V @ V.T)), eye == V.T @ V, S.trace() - top),
    ]:
        assert_solves(problem := Problem(objective, [constraint]), right)
        assert problem.result.iterations == 1


def test_columns_may_be_orthonormal_in_a_metric():
    (A, B), M, V = draw(7), draw(7, 1)[1], cp.Variable((7, 3))
    objective = Maximize(cp.trace(V.T @ A @ V) / cp.trace(V.T @ B @ V))
    assert_solves(Problem(objective, [np.eye(3) == V.T @ M @ V]), greatest(A, B, 3, M))
    assert V.value.T @ M @ V.value == pytest.approx(np.eye(3), abs=1e-12)


def test_the_dual_is_the_rate_of_change_of_the_optimum():
    (A, B), V, size = draw(6), cp.Variable((6, 2)), cp.Parameter(value=1.0)
    for sense, sign in ((Maximize, 1), (Minimize, -1)):
        objective = sense(cp.trace(V.T @ A @ V) / (1 + cp.trace(V.T @ B @ V)))
        problem = Problem(objective, [row := V.T @ V - size * np.eye(2) == 0])
        size.value = 2.0
        value, dual = problem.solve(), row.dual_value
        size.value = 2.00001
        assert sign * (problem.solve() - value) / 1e-5 == pytest.approx(dual.trace(), rel=1e-4)


@pytest.mark.parametrize("name", ["wine", "breast_cancer"])
@pytest.mark.parametrize("k", [2, 5])
def test_features_need_no_common_scale(name, k):
    between, within = scatters(*getattr(datasets, f"load_{name}")(return_X_y=True))
    problem = trace_ratio(between, within, k)[1]

    def excess(t):  # by the inverse, whose largest eigenvalues keep their digits
        shift = -2 * np.linalg.eigvalsh(C := t * within - between)[0]
        values = np.linalg.eigvalsh(np.linalg.inv(C + shift * np.eye(len(C))))
        return (1 / values[-k:] - shift).sum()

    value = problem.solve()
    assert problem.status == "optimal"
    assert excess(value * (1 - 1e-7)) < 0 < excess(value * (1 + 1e-7))


def test_constant_pixels_pad_the_best_direction():
    between, within = scatters(*datasets.load_digits(return_X_y=True))
    used = np.ix_(*[within.diagonal() > 0] * 2)
    right = scipy.linalg.eigvalsh(between[used], within[used])[-1]
    assert_solves(trace_ratio(between, within, 2)[1], right)


def test_fewer_samples_than_features_separate_perfectly():
    between, within = scatters(np.random.default_rng(0).normal(size=(12, 20)), np.arange(12) % 3)
    problem = trace_ratio(between, within, 2)[1]
    assert (problem.solve(), problem.status) == (np.inf, "unbounded")
    problem = trace_ratio(within, within + between, 2, Minimize)[1]
    assert problem.solve() == pytest.approx(0, abs=1e-12)
    assert problem.status == "optimal"


def test_an_indefinite_denominator_needs_only_a_positive_trace():
    A, B = draw(4)[0], np.diag([-1.0, 2, 3, 4])
    right = brentq(lambda t: np.linalg.eigvalsh(A - t * B)[-2:].sum(), 0, 100, xtol=1e-14)
    assert_solves(trace_ratio(A, B, 2)[1], right)
    with pytest.raises(DenominatorError, match="is -1 at") as caught:
        trace_ratio(A, B - np.eye(4), 2)[1].solve()
    V = caught.value.point.reshape(4, 2, order="F")
    assert np.trace(V.T @ (B - np.eye(4)) @ V) == pytest.approx(-1)


@pytest.mark.parametrize("limit", [{"max_iters": 1}, {"time_limit": 0}])
def test_a_limit_leaves_a_point_and_a_true_bound(limit):
    problem, right = trace_ratio(*draw(20), 3)[1], greatest(*draw(20), 3)
    assert problem.solve(**limit) < right < problem.result.bound < np.inf
    assert problem.status == "user_limit"
    assert problem.result.certificate.verify()


def test_a_proof_holds_only_at_its_own_level():
    problem = trace_ratio(*draw(8), 3)[1]
    problem.solve()
    certificate = pickle.loads(pickle.dumps(problem.result.certificate))
    assert certificate.verify()
    proof, better = certificate.proof, problem.value * (1 - 1e-7)
    for forged in (replace(proof, level=-better), replace(proof, level=-better, dual=None)):
        assert not replace(certificate, bound=better, proof=forged).verify()


def test_parameters_and_solve_many():
    (A, B), P = draw(6), cp.Parameter((6, 6))
    problem = trace_ratio(P, B, 2)[1]
    for P.value in (A, -A, A @ A):
        assert_solves(problem, greatest(P.value, B, 2))
    results = solve_many([trace_ratio(A, B, k)[1] for k in (2, 3)])
    assert [r.value for r in results] == pytest.approx([greatest(A, B, k) for k in (2, 3)])


def test_no_matrix_is_larger_than_the_data():
    A, B = draw(200)
    problem = trace_ratio(A, B, 20)[1]
    tracemalloc.start()
    problem.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * A.nbytes  # one matrix of order nk is 400 times A


def nuclear_norm(C):
    return np.linalg.svd(C, compute_uv=False).sum()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_procrustes_problem_is_solved_by_singular_values(is_complex, unit):
    X, Y = (unit * M[:, :4] for M in draw(9, 1, is_complex))
    R, V, W = (cp.Variable(shape, complex=is_complex) for shape in [(4, 4), (9, 4), (4, 9)])
    squares, eye = np.linalg.norm(X) ** 2 + np.linalg.norm(Y) ** 2, np.eye(4)
    fitted, apart = (squares - sign * 2 * nuclear_norm(X.conj().T @ Y) for sign in (1, -1))
    nearest = ((np.linalg.svd(X / unit)[1] - 2) ** 2).sum()
    for objective, constraint, right in [
        (Minimize(cp.sum_squares(X @ R - Y)), eye == R.H @ R, fitted),
        (Minimize(cp.norm(X @ R.H - Y, "fro") ** 2), eye == R @ R.H, fitted),
        (Maximize(cp.sum_squares(R @ X.T - Y.T)), eye == R.H @ R, apart),
        (Minimize(cp.sum_squares(V - X / unit)), 4 * eye == V.H @ V, nearest),
        (Maximize(cp.real(cp.trace(W @ X + 0j))), eye == W @ W.H, nuclear_norm(X)),
    ]:
        assert_solves(problem := Problem(objective, [constraint]), right)
        assert problem.result.backend == "trace"
        assert problem.objective.expr.value == pytest.approx(right)


def test_an_exact_fit_is_proved_and_a_better_one_is_not():
    X, R = draw(6)[0][:, :3], cp.Variable((3, 3))
    Q = np.linalg.qr(draw(3)[0])[0]
    problem = Problem(Minimize(cp.sum_squares(X @ R - X @ Q)), [np.eye(3) == R.T @ R])
    assert problem.solve() == pytest.approx(0, abs=1e-12) and problem.status == "optimal"
    assert R.value == pytest.approx(Q)
    certificate = problem.result.certificate
    shorter = replace(certificate.proof, P=0.99 * certificate.proof.P, Q=0.99 * certificate.proof.Q)
    for proof in (certificate.proof, shorter):
        assert not replace(certificate, bound=1e-9, proof=proof).verify()


def test_the_dual_of_procrustes_problem_is_its_rate_of_change():
    (X, Y), R, size = draw(4), cp.Variable((4, 4)), cp.Parameter(value=2.0)
    problem = Problem(Minimize(cp.sum_squares(X @ R - Y)), [row := R.T @ R - size * np.eye(4) == 0])
    value, dual = problem.solve(), row.dual_value
    size.value = 2.00001
    assert (value - problem.solve()) / 1e-5 == pytest.approx(dual.trace(), rel=1e-4)


def test_other_models_are_solved_by_their_entries():
    B, V, t = draw(2)[1], cp.Variable((2, 2)), cp.Variable()
    row, nearness = np.eye(2) == V.T @ V, cp.trace(B @ V)
    for objective, rows, right in [
        (t, [row, t >= nearness], -nuclear_norm(B)),
        (V[0, 0] * V[0, 1] * V[0, 1], [row], -2 / np.sqrt(27)),
    ]:
        assert_solves(problem := Problem(Minimize(objective), rows), right, rel=1e-6)
        assert problem.result.backend != "trace"
    assert Problem(Minimize(nearness), [row]).solve("sdp") == pytest.approx(-nuclear_norm(B))
    assert row.dual_value == pytest.approx(B / 2, rel=1e-3)


def test_a_hermitian_equality_has_no_row_twice():
    V, Z, A = cp.Variable((4, 3)), cp.Variable((4, 3), complex=True), np.triu(np.ones((4, 4)))
    for gram, count in [(V.T @ V, 6), (Z.H @ Z, 9), (V.T @ A @ V, 9), (Z.T @ Z, 18)]:
        problem = Problem(Minimize(cp.sum_squares(gram.variables()[0][0])), [np.eye(3) == gram])
        assert len(problem.coefficients().constraints) == count
        check_reading(problem._model, problem._model.read())
