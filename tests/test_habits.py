"""What a user of CVXPY types without thinking works here too."""

import pickle
import re
from concurrent.futures import CancelledError, ThreadPoolExecutor
from threading import Event

import cvxpy as cp
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import fracmodel
from fracmodel import (
    BatchError,
    DataError,
    Maximize,
    Minimize,
    ModelError,
    OptionError,
    Problem,
    Quadratic,
    solve_many,
)

INF = np.inf
MU = np.array([8e-4, 5e-4, 3e-4])
COV = 1e-5 * np.array([[9, 2, 0.5], [2, 4, 0.8], [0.5, 0.8, 1]])
BEST_SHARPE = np.sqrt(MU @ np.linalg.solve(COV, MU))
TARGET = np.array([3.0, 2.0, -4.0])


def sharpe(*more):
    w = cp.Variable(3, name="w")
    return Problem(Maximize(MU @ w / cp.sqrt(cp.quad_form(w, COV))), [cp.sum(w) == 1, *more])


@pytest.mark.parametrize(
    "options",
    [
        {"qcp": True, "low": 0, "high": 1},
        {"gp": True, "ignore_dpp": True, "canon_backend": "SCIPY", "requires_grad": False},
        {"method": "fracmodel"},
        {"backend": None},
    ],
)
def test_cvxpys_keywords(options):
    assert sharpe().solve(**options) == pytest.approx(BEST_SHARPE)
    assert solve_many([sharpe()], **options)[0].value == pytest.approx(BEST_SHARPE)


@pytest.mark.parametrize(
    "options", [{"requires_grad": True}, {"backend": "SCS", "solver": "CLARABEL"}]
)
def test_keywords_that_ask_for_something_else_are_refused(options):
    with pytest.raises(OptionError):
        sharpe().solve(**options)


def test_the_solver_may_come_first_and_its_failure_is_cvxpys_error():
    problem = sharpe()
    assert problem.solve(cp.SCS) == pytest.approx(BEST_SHARPE)
    theirs = cp.Problem(problem.objective, problem.constraints)
    assert theirs.solve(cp.SCS, method="fracmodel") == pytest.approx(BEST_SHARPE)
    with pytest.raises(cp.SolverError):
        Problem(problem, [cp.norm(problem.var_dict["w"]) <= 0.6]).solve(cp.OSQP)


def test_a_cvxpy_problem_is_taken_whole():
    x, cap = cp.Variable(3, name="x"), cp.Parameter(name="cap", value=1.0)
    theirs = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), [x <= cap])
    assert Problem(theirs).solve() == pytest.approx(5)
    ours = Problem(theirs, [x >= 0])
    assert ours.solve() == pytest.approx(21)
    assert ours.var_dict["x"] is x and ours.param_dict["cap"] is cap
    assert ours.is_dcp() and not sharpe().is_dcp()
    assert ours.size_metrics.num_scalar_variables == 3
    assert not hasattr(ours, "backward")


def test_the_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+", fracmodel.__version__)


def test_a_true_constraint_is_idle():
    assert sharpe(True, np.float64(1) <= 2).solve() == pytest.approx(BEST_SHARPE)
    ball = Quadratic(np.eye(2)) <= 1
    assert Problem(Maximize(Quadratic(None, [3, 4])), [True, ball]).solve() == pytest.approx(5)
    assert ball.dual_value == pytest.approx(2.5)
    p = sympy.Symbol("p", positive=True)
    assert Problem(Minimize((p + 1) ** 2), [p >= 0]).solve() == pytest.approx(1)
    with pytest.raises(ModelError, match="compare their form"):
        Problem(Minimize(p**2), [p != 1])
    with pytest.raises(ModelError, match="constraint 2 is just False"):
        sharpe(True, False)


CAPS = np.array([INF, 1.0, INF])
LIMITS = {
    "upper": lambda x, caps: x <= caps,
    "lower": lambda x, caps: -x >= -2 * caps / 2,
    "moved to one side": lambda x, caps: x - caps <= 0,
    "modulus": lambda x, caps: cp.abs(x) <= caps,
    "square": lambda x, caps: cp.square(x) <= caps,
    "cone": lambda x, caps: cp.exp(x - 1) <= caps,
    "matrix": lambda x, caps: cp.vstack([x, x - 1]) <= np.vstack([caps, caps]),
    "parameter": lambda x, caps: x <= cp.Parameter(3, value=caps),
}


@pytest.mark.parametrize("name", LIMITS)
def test_an_infinite_entry_of_a_limit_is_no_limit(name):
    x = cp.Variable(3)
    objective = cp.sum_squares(x - TARGET)
    reference = LIMITS[name](x, np.minimum(CAPS, 50))
    cp.Problem(cp.Minimize(objective), [reference]).solve()
    limit = LIMITS[name](x, CAPS)
    assert Problem(Minimize(objective), [limit]).solve() == pytest.approx(1, rel=1e-5)
    assert_allclose(limit.dual_value, reference.dual_value, atol=2e-3)


def test_a_limit_that_comes_and_goes():
    x, cap = cp.Variable(3), cp.Parameter(nonneg=True)
    limits = [cp.norm1(x) <= cap, cp.norm(x) <= 2 * cap, cp.SOC(cap, x), cap >= 1]
    problem = Problem(Minimize(1 + cp.sum_squares(x - TARGET)), limits)
    for cap.value, value in ((INF, 1), (6, 4), (INF, 1)):
        assert problem.solve() == pytest.approx(value, rel=1e-5)
    assert limits[0].dual_value == 0


def test_infinite_limits_in_the_other_vocabularies():
    q, a = Quadratic([[1.0]], [-2.0]), sympy.Symbol("a")
    assert Problem(Minimize(q), [q <= INF, q >= -INF]).solve() == pytest.approx(-1)
    assert Problem(Minimize(a**2 - 2 * a), [a <= sympy.oo]).solve() == pytest.approx(-1)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: x >= CAPS,
        lambda x: x == CAPS,
        lambda x: CAPS @ x <= 1,
        lambda x: cp.norm1(x - CAPS) <= 1,
        lambda x: x + CAPS <= CAPS,
        lambda x: x <= np.array([INF, np.nan, 1]),
    ],
)
def test_any_other_infinity_is_refused(build):
    x = cp.Variable(3)
    with pytest.raises(DataError):
        Problem(Minimize(cp.sum_squares(x)), [build(x)]).solve()


def test_a_pickled_result_knows_the_original_variables():
    problem = sharpe()
    problem.solve()
    (w,) = problem.variables()
    values = pickle.loads(pickle.dumps(problem.result)).values
    assert w in values
    assert_allclose([values[w], values.get(w)], [w.value] * 2)
    with pytest.raises(KeyError):
        values[cp.Variable(3, name="w")]


@pytest.mark.parametrize(
    "mix", [lambda x, q: x + q, lambda x, q: q + x, lambda x, q: x <= q, lambda x, q: x * (q / q)]
)
@pytest.mark.parametrize("x", [cp.Variable(), sympy.Symbol("x")], ids=["CVXPY", "SymPy"])
def test_a_quadratic_in_another_vocabulary_says_so(mix, x):
    with pytest.raises(ModelError, match="whole model in one"):
        mix(x, Quadratic(np.eye(1)))


@pytest.mark.parametrize("limit", [sympy.Matrix([1, 1]), sympy.Integer(1)])
def test_every_entry_of_a_sympy_inequality_counts(limit):
    X = sympy.MatrixSymbol("X", 2, 1)
    for v in (sympy.Matrix(sympy.symbols("a b")), X):
        objective = Minimize((v[0, 0] - 3) ** 2 + (v[1, 0] - 4) ** 2)
        for rows in (sympy.Le(v, limit, evaluate=False), sympy.Ge(limit, v, evaluate=False)):
            assert Problem(objective, [rows]).solve() == pytest.approx(13)
    with pytest.raises(ModelError, match="different shapes"):
        Problem(objective, [sympy.Le(X, sympy.ones(3, 1), evaluate=False)]).solve()


@pytest.mark.parametrize("coupling", [1j, 1 + 0j])
def test_an_operator_is_as_complex_as_its_products(coupling):
    H = np.array([[2, coupling, 0], [np.conj(coupling), 2, 0], [0, 0, 5]])
    A = LinearOperator((3, 3), lambda v: H @ v, dtype=float)
    problem = Problem(Minimize(Quadratic(A)), [Quadratic(np.eye(3)) == 1])
    assert problem.solve() == pytest.approx(1)
    assert np.iscomplexobj(problem.result.x) == bool(coupling.imag)


def test_cancelled_work_fails_and_does_not_hang():
    gate, pool = Event(), ThreadPoolExecutor(1)
    pool.submit(gate.wait)

    def problems():
        yield from (sharpe(), sharpe())
        pool.shutdown(wait=False, cancel_futures=True)
        gate.set()

    with pytest.raises(BatchError) as info:
        solve_many(problems(), pool)
    assert [type(error) for error in info.value.errors.values()] == [CancelledError] * 2
