"""Data as users hold it: any container, any size, changed between solves, or not numbers at all."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cvxpy.error import ParameterError
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from examples.benchmarks import parsing
from fracmodel import DataError, Minimize, ModelError, NotQuadraticError, Problem, Quadratic, ratio
from fracmodel.frontends.cvx import assembly
from fracmodel.linalg.symmetric import LowRank, Sparse
from tests.frontends.support import assert_reads_exactly, model_of, move_to, read, rows_at

UNSYMMETRIC = np.array([[2, 1, 0], [3, -4, 0], [0, 6, 1]])


def read_only(A):
    A = np.array(A, dtype=float)
    A.flags.writeable = False
    return A


CONTAINERS = [
    np.asarray,
    np.float32,
    np.asfortranarray,
    read_only,
    np.asmatrix,
    pd.DataFrame,
    *(getattr(sp, f"{name}_array") for name in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")),
    sp.csr_matrix,
]


@pytest.mark.parametrize("container", CONTAINERS, ids=lambda container: container.__name__)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_every_container_gives_the_same_matrix(container):
    x, A = cp.Variable(3), container(UNSYMMETRIC)
    for objective in (x @ cp.matmul(A, x), Quadratic(A)):
        assert_array_equal(
            read(objective).numerator.A @ np.eye(3), (UNSYMMETRIC + UNSYMMETRIC.T) / 2
        )


def test_lists_and_series_are_vectors():
    for f in ([1, 2, 3], pd.Series([1, 2, 3])):
        for objective in (cp.Variable(3) @ f, Quadratic(UNSYMMETRIC.tolist(), f)):
            assert read(objective).numerator.f.tolist() == [1, 2, 3]


def holding(value):
    parameter = cp.Parameter(name="gain")
    parameter.save_value(np.array(value))
    return parameter


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: x @ np.array([1, np.nan]), "contains NaN"),
        (lambda x: cp.sum_squares(sp.csr_array([[np.inf, 0]]) @ x), "contains infinity"),
        (lambda x: holding(np.inf) * x[0], "parameter gain contains"),
        (lambda x: cp.log(cp.Parameter(value=-1.0)) * x[0], r"log\(.*not finite"),
        (lambda x: cp.sum(x / np.array([1.0, 0.0])), "divides by zero"),
        (lambda x: cp.sum_squares(1e200 * x), "overflows"),
        (lambda x: cp.sum_squares(x - 1e200), "overflows"),
        (lambda x: cp.quad_over_lin(x, cp.Parameter(value=-1.0)), "positive second argument"),
        (lambda x: cp.matrix_frac(x, cp.Constant(np.ones((2, 2)))), "singular"),
        (lambda x: Quadratic([[np.nan]]), "A contains NaN"),
        (lambda x: Quadratic(np.eye(2), [1, 2, 3]), "f needs 2 entries"),
        (lambda x: Quadratic(np.ones((2, 3))), "square"),
        (lambda x: Quadratic([["a"]]), "numbers"),
        (lambda x: Quadratic([[1, 1j], [1j, 1]]), "not Hermitian"),
        (lambda x: Quadratic(np.eye(2)) / 0, "divided by zero"),
        (lambda x: Quadratic(np.eye(2)) / Quadratic(np.eye(3)), "same size"),
    ],
)
def test_bad_data_gets_a_specific_error(build, message):
    with pytest.raises(DataError, match=message):
        read(build(cp.Variable(2)))


def test_parameters_are_read_wherever_they_stand():
    x, A, b = cp.Variable(3), cp.Parameter((3, 3)), cp.Parameter(3)
    weight, exponent = cp.Parameter(name="weight"), cp.Parameter()
    top = cp.sum_squares(A @ x - b) / weight + cp.sum(cp.power(x, exponent))
    objective = weight**2 * top / (cp.norm(b) + cp.sum_squares(x)) + cp.exp(weight)
    model, rng = model_of(objective), np.random.default_rng(0)
    A.value, b.value, exponent.value = rng.standard_normal((3, 3)), rng.standard_normal(3), 2
    with pytest.raises(ParameterError, match="weight"):
        model.read()
    point = rng.standard_normal(3)
    move_to(model, point)
    changes = [(weight, 2), (b, np.ones(3)), (exponent, 1), (A, np.eye(3)), (weight, -3)]
    for parameter, parameter.value in changes:  # noqa: B007
        assert model.read().objective(point) == pytest.approx(objective.value, rel=1e-12)
    assert {p.id for p in model.parameters()} == {A.id, b.id, weight.id, exponent.id}


def test_a_model_recovers_from_a_parameter_that_made_it_unreadable():
    x, p = cp.Variable(), cp.Parameter(value=3)
    model = model_of(x * (x + 2 * cp.power(x, p)))
    with pytest.raises(NotQuadraticError):
        model.read()
    p.value = 1
    assert model.read(np.ones(1)).numerator.A.item() == 3


@pytest.mark.parametrize("n", [4, 120])
def test_matrices_keep_their_identity_until_they_change(n, monkeypatch):
    rng = np.random.default_rng(0)
    x, F = cp.Variable(n), rng.standard_normal((n, n))
    b, r = cp.Parameter(n, value=np.ones(n)), cp.Parameter(value=2.0)
    B = cp.Parameter((n, n), value=F + F.T, symmetric=True)
    constraints = [cp.norm(x - b) >= r, F @ x <= b]
    model = model_of(cp.sum_squares(2 * (F @ x - b)) / cp.quad_form(x, B), constraints)

    def matrices(program):
        ball, rows = program.constraints
        return [program.numerator.A, program.denominator.A, ball.form.A, rows.G]

    def kept(origin=None):
        return [new is old for new, old in zip(matrices(model.read(origin)), first, strict=True)]

    first = matrices(model.read())
    b.value, r.value = np.zeros(n), 3.0
    with monkeypatch.context() as patch:
        patch.delattr(assembly, "_product")
        assert kept() == kept(np.ones(n)) == [True] * 4
    B.value[0, 0] += 1
    assert kept() == [True, False, True, True]
    assert_array_equal(first[1], F + F.T)
    assert_array_equal(model.read().denominator.A, B.value)


def test_data_changed_in_place_is_never_stale_and_never_shared():
    x, A = cp.Variable(150), np.eye(150)
    objective = cp.quad_form(x, A)
    model = model_of(objective)
    before = model.read().numerator.A
    objective.args[1].value[0, 0] = 5.0
    assert (before[0, 0], model.read().numerator.A[0, 0]) == (1, 5)


N = 30_000
ROWS = np.random.default_rng(0).standard_normal((3, N))
BAND = sp.diags_array([-1.0, 3.0, -2.0], offsets=[-1, 0, 1], shape=(N, N))
GAIN = cp.Parameter(value=2.0)
LARGE = {
    "band": (lambda x: x @ (BAND @ x) + cp.sum_squares(cp.diff(x)), Sparse),
    "scaled band": (lambda x: x @ ((GAIN * BAND + cp.Constant(BAND).T / GAIN) @ x), Sparse),
    "diagonal": (lambda x: x @ (cp.diag(GAIN * ROWS[0]) @ x), Sparse),
    "wide": (lambda x: cp.sum_squares(ROWS @ x - 1) + cp.sum_squares(x), LowRank),
    "factors": (lambda x: cp.quad_form(ROWS @ x, np.eye(3) + 1), LowRank),
    "outer": (lambda x: (1e6 * ROWS[0] @ x) * (1e-6 * ROWS[1] @ x), LowRank),
    "one long row": (lambda x: cp.sum_squares(cp.hstack([x, cp.sum(x)])), LowRank),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_models_take_memory_in_proportion_to_their_data(name):
    build, storage = LARGE[name]
    x, point = cp.Variable(N), ROWS[2]
    objective = build(x)
    tracemalloc.start()
    program = read(objective, [x >= 0, cp.sum(x) == 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 8 * N
    assert isinstance(program.numerator.matrix, storage)
    assert_allclose(rows_at(program, point), [*-point, point.sum() - 1])
    x.value = point
    expected = {  # where CVXPY's own evaluation would be dense
        "scaled band": lambda: 2.5 * point @ (BAND @ point),
        "diagonal": lambda: 2 * ROWS[0] @ point**2,
    }.get(name, lambda: objective.value)()
    assert program.objective(point) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_random_sums_across_every_storage(seed):
    rng = np.random.default_rng(seed)
    variables = [cp.Variable(260), cp.Variable(40), cp.Variable(130, complex=bool(seed % 2))]

    def affine(rows):
        v = variables[rng.integers(3)]
        F = rng.standard_normal((rows, v.size)) * (1 + 1j if rng.random() < 0.2 else 1)
        kinds = [
            lambda: F @ v,
            lambda: sp.csr_array(F * (rng.random(F.shape) < 0.02)) @ v - 1,
            lambda: v[rng.integers(v.size, size=rows)],
            lambda: affine(rows) + affine(1)[0],
            lambda: cp.hstack([affine(rows), affine(2)])[2:],
        ]
        return kinds[rng.integers(len(kinds))]()

    def term():
        rows = rng.choice([1, 3, 50, 150])
        e, B = affine(rows), rng.standard_normal((rows, rows))
        return [cp.sum_squares(e), cp.quad_form(e, B + B.T), e @ affine(rows)][rng.integers(3)]

    assert_reads_exactly(sum(term() for _ in range(rng.choice([1, 2, 20]))), rng)


def test_a_factor_model_is_visibly_convex():
    assert (read(LARGE["factors"][0](cp.Variable(N))).numerator.A.weights > 0).all()


def test_what_cannot_fit_in_memory_says_so():
    with pytest.raises(ModelError, match="variable of its own"):
        Problem(Minimize(cp.var(cp.Variable(N)))).coefficients()


def test_tall_dense_data_beside_a_long_variable():
    w, x = cp.Variable(3), cp.Variable(N)
    objective = cp.sum_squares(ROWS.T @ w - x) + 2 * cp.sum_squares(ROWS[:, :5000].T @ w)
    model, point = model_of(objective), np.cos(np.arange(N + 3.0))
    move_to(model, point)
    assert model.read().objective(point) == pytest.approx(objective.value, rel=1e-12)


def test_a_python_loop_is_read_as_one_sparse_matrix():
    x = cp.Variable(301)
    A = read(sum((k + 1) * x[k] * x[k + 1] + x[k] ** 2 for k in range(300))).numerator.A
    half = np.diag(np.arange(1.0, 301) / 2, 1)
    assert_array_equal(A.toarray(), half + half.T + np.diag([1] * 300 + [0]))


def test_depth_is_no_limit():
    x = cp.Variable(2)
    deep = x
    for _ in range(3001):
        deep = -deep[::-1]
    top = cp.sum_squares(deep - np.array([1, 2]))
    assert read(ratio(top, 1)).numerator.f.tolist() == [4, 2]
    with pytest.raises(NotQuadraticError, match=r"sum_squares\(.*\.\.\..*degree"):
        read(ratio(top * x[0], 1))


def test_complex_quadratics_are_realified_and_reported_complex():
    rng = np.random.default_rng(0)
    K, f = rng.standard_normal((3, 3)) + 1j * UNSYMMETRIC, rng.standard_normal(3) + 2j
    H, point = K + K.conj().T, rng.standard_normal(6)
    for A, dense in [
        (H, H),
        (sp.csr_array(H), H),
        (aslinearoperator(H), H),
        (aslinearoperator(H.real), H.real),
    ]:
        model = model_of(Quadratic(A, f, 1), [Quadratic(None, f) == 2, Quadratic(np.eye(3)) <= 1])
        program, z = model.read(), model.stacked(point)
        linear = np.vdot(f, z).real
        assert program.objective(point) == pytest.approx(np.vdot(z, dense @ z).real + linear + 1)
        assert_allclose(rows_at(program, point), [linear - 2, point @ point - 1])
        assert_allclose(point[program.complex_pairs] @ [1, 1j], model.values(point)["x"])
        assert program.numerator.matrix.is_matrix_free == isinstance(A, LinearOperator)
        assert_array_equal(model.coefficients().numerator.f, f)


def test_an_operator_that_changes_gets_a_new_identity():
    weights = np.ones(3)
    model = model_of(Quadratic(LinearOperator((3, 3), lambda v: weights * v, dtype=float)))
    first = model.read().numerator.A
    assert model.read().numerator.A is first
    weights[1] = 2.0
    assert model.read().numerator.A is not first


def test_ratios_of_quadratics_scale_and_shift():
    q1, q2, point = Quadratic(UNSYMMETRIC, c=1), Quadratic(np.eye(3), c=2), np.arange(3.0)
    objective = 1 - np.float64(3) * (ratio(q1, q2) + 2 / q2) / 2
    assert read(objective).objective(point) == pytest.approx(1 - 1.5 * (q1(point) + 2) / q2(point))
    with pytest.raises(ModelError, match="cannot be mixed"):
        q1 + cp.Variable()
    with pytest.raises(ModelError, match="mixes CVXPY and Quadratic"):
        Problem(Minimize(q1), [cp.Variable(3) >= 0])


def test_the_benchmark_runs(capsys):
    parsing.main(quick=True)
    assert len(capsys.readouterr().out.splitlines()) == 8
