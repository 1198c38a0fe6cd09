"""A problem's life inside a larger script: state, pickling, threads and plain CVXPY."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

from fracmodel import (
    DenominatorError,
    FracModelWarning,
    Maximize,
    Minimize,
    OptionError,
    Problem,
    Quadratic,
    pipeline,
    ratio,
)
from fracmodel.model.context import Cache
from fracmodel.model.options import Options

# The minimum of (-2a^2 + b^2 + 0.3a) / (1 + a^2 + b^2) over the unit disc, at (-1, 0).
OPTIMUM, A, F = -1.15, np.diag([-2.0, 1.0]), np.array([0.3, 0.0])
# Along the axis, the value -(2r^2 + 0.3r) / (1 + r^2) improves by this for each unit of r^2.
DUAL = 0.5


def in_cvxpy(radius=1.0, shift=1.0):
    x = cp.Variable(2)
    objective = ratio(cp.quad_form(x, A) + F @ x, shift + cp.sum_squares(x))
    return Problem(Minimize(objective), [cp.sum_squares(x) <= radius**2])


def in_quadratics():
    square = Quadratic(np.eye(2))
    return Problem(Minimize(ratio(Quadratic(A, F), square + 1)), [square <= 1])


def in_sympy():
    a, b = sympy.symbols("a b")
    objective = ratio(-2 * a**2 + b**2 + 3 * a / 10, 1 + a**2 + b**2)
    return Problem(Minimize(objective), [a**2 + b**2 <= 1])


VOCABULARIES = pytest.mark.parametrize("build", [in_cvxpy, in_quadratics, in_sympy])


def assert_solved(problem):
    assert (problem.status, problem.value) == ("optimal", pytest.approx(OPTIMUM, rel=1e-9))
    point = np.hstack([problem.result.values[variable] for variable in problem.variables()])
    assert_allclose([point, problem.result.x], [[-1, 0]] * 2, atol=1e-7)
    assert getattr(problem.constraints[0], "dual_value", DUAL) == pytest.approx(DUAL, rel=1e-6)


@VOCABULARIES
def test_a_solve_is_reported_and_silent(build, capsys):
    problem = build()
    assert (problem.value, problem.status, problem.result, problem.solver_stats) == (None,) * 4
    assert problem.solve() == problem.value
    assert_solved(problem)
    stats = problem.solver_stats
    assert (stats.solver_name, stats.extra_stats) == (problem.result.backend, problem.result)
    assert capsys.readouterr() == ("", "")


@VOCABULARIES
def test_problems_pickle_with_their_answer_and_solve_again(build):
    problem = build()
    problem.solve()
    copy = pickle.loads(pickle.dumps(problem))
    assert_solved(copy)
    assert copy.result.certificate.verify()
    copy.solve()
    assert_solved(copy)


@VOCABULARIES
def test_an_answer_computed_on_a_copy_is_adopted(build):
    problem = build()
    copy = pickle.loads(pickle.dumps(problem))
    answer = pickle.dumps(pipeline.run(copy._model, Options(), Cache()))
    problem._adopt(*pickle.loads(answer))
    assert_solved(problem)


@pytest.mark.parametrize(
    ("options", "shift", "error"),
    [
        ({"backend": "newton"}, 1.0, OptionError),
        ({"max_iter": 3}, 1.0, OptionError),
        ({}, -0.5, DenominatorError),
        ({}, None, cp.error.ParameterError),
    ],
)
def test_a_failed_solve_leaves_nothing_stale(options, shift, error):
    parameter = cp.Parameter(value=1.0)
    problem = in_cvxpy(shift=parameter)
    problem.solve()
    parameter.value = shift
    with pytest.raises(error):
        problem.solve(**options)
    (x,), (ball,) = problem.variables(), problem.constraints
    assert (problem.value, problem.status, problem.result, x.value, ball.dual_value) == (None,) * 5


def test_a_sweep_follows_its_parameter():
    radius = cp.Parameter()
    problem = in_cvxpy(radius)
    for r in (1.0, 0.5, 2.0):
        radius.value = r
        assert problem.solve() == pytest.approx(-(2 * r * r + 0.3 * r) / (1 + r * r), rel=1e-9)


def test_separate_problems_solve_in_threads():
    radii = np.linspace(0.5, 2.0, 12)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda r: in_cvxpy(r).solve(), radii))
    assert_allclose(found, -(2 * radii**2 + 0.3 * radii) / (1 + radii**2), rtol=1e-9)


def test_cvxpy_problems_solve_by_method_and_stay_usable():
    ours = in_cvxpy()
    (x,), (ball,) = ours.variables(), ours.constraints
    problem = cp.Problem(ours.objective, [ball])
    assert problem.solve(method="fracmodel", backend="diagonalization") == pytest.approx(OPTIMUM)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(OPTIMUM))
    assert problem.solver_stats.extra_stats.certificate.verify()
    assert (x.value[0], ball.dual_value) == pytest.approx((-1, DUAL))
    assert pickle.loads(pickle.dumps(problem)).solve(method="fracmodel") == pytest.approx(OPTIMUM)
    with pytest.raises(OptionError):
        problem.solve("SCS", True, method="fracmodel")
    assert (problem.status, problem.value, x.value) == (None, None, None)
    assert cp.Problem(cp.Maximize(x[1]), [ball]).solve() == pytest.approx(1, rel=1e-6)


def test_cvxpy_gets_statuses_that_it_knows():
    t = cp.Variable()
    problem = cp.Problem(Maximize(t**2 / (1 + t**2)))
    with pytest.warns(FracModelWarning, match="unattained"):
        assert problem.solve(method="fracmodel") == pytest.approx(1)
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert problem.solver_stats.extra_stats.status == "unattained"
    empty = cp.Problem(problem.objective, [cp.square(t) <= -1])
    assert (empty.solve(method="fracmodel"), empty.status, t.value) == (-np.inf, "infeasible", None)


def test_a_pickled_problem_solves_in_a_process_that_numbers_its_variables_afresh():
    start = "import pickle, sys, cvxpy as cp, fracmodel as fm\n"
    save = """
for _ in range(4): cp.Variable()
x = cp.Variable(3)
problem = fm.Problem(fm.Maximize(cp.sum(x) / (1 + cp.sum_squares(x))), [cp.norm1(x) <= 1])
pickle.dump(problem, sys.stdout.buffer)
"""
    saved = subprocess.check_output([sys.executable, "-c", start + save])
    load = "print(pickle.load(sys.stdin.buffer).solve())"
    value = subprocess.check_output([sys.executable, "-c", start + load], input=saved)
    assert float(value) == pytest.approx(0.75)
