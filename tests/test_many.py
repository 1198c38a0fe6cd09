"""`solve_many` has the effect of a loop over `solve`, on every kind of executor."""

import multiprocessing
import os
import pickle
import sys
import threading
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import cvxpy as cp
import dask
import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from distributed import Client, LocalCluster
from scipy.sparse.linalg import LinearOperator

from fracmodel import (
    BatchError,
    DataError,
    DenominatorError,
    FracModelWarning,
    Maximize,
    Minimize,
    ModelError,
    OptionError,
    Problem,
    Quadratic,
    ratio,
    solve_many,
)

RADII = [0.2, 0.4, 0.6, 0.8]
DIRECTION = np.array([0.6, 0.8])
START_METHOD = "spawn" if sys.platform == "win32" else "forkserver"


def reach(radius, x=None):
    """Maximise u'x / (1 + x'x) in a ball. For radius r <= 1 the answer is x = r u."""
    x = cp.Variable(2) if x is None else x
    return Problem(Maximize(ratio(DIRECTION @ x, 1 + cp.sum_squares(x))), [cp.norm(x) <= radius])


def value_at(r):
    return r / (1 + r**2)


def dual_at(r):
    """The derivative of `value_at`."""
    return (1 - r**2) / (1 + r**2) ** 2


def assert_reaches(results, radii):
    assert [result.value for result in results] == pytest.approx([value_at(r) for r in radii])
    for result, radius in zip(results, radii, strict=True):
        assert result.status == "optimal"
        assert result.certificate.verify()
        (point,) = result.values.values()
        assert point == pytest.approx(radius * DIRECTION)


def with_pole(x):
    return Problem(Minimize(ratio(1, x[0])), [cp.norm(x) <= 1])


def with_operator(matvec):
    """The least of x'Ax on the unit sphere in three dimensions."""
    A = LinearOperator((3, 3), matvec=matvec, rmatvec=matvec, dtype=float)
    return Problem(Minimize(Quadratic(A)), [Quadratic(np.eye(3)) == 1])


def fatal_once(marker, home):
    """A problem of value 1 that ends the first worker process to touch it."""

    def matvec(v):
        if os.getpid() != home and not marker.exists():
            marker.touch()
            os._exit(1)
        return np.array([1.0, 2.0, 3.0]) * v.ravel()

    return with_operator(matvec)


def process_pool(workers):
    """Workers come from one fork server where there is one, which saves each the imports."""
    if START_METHOD == "forkserver":
        multiprocessing.set_forkserver_preload([__name__])
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context(START_METHOD))


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # Without a dashboard, the scheduler still serves its status page: on loopback, at any port.
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": START_METHOD}),
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["none", "threads", "processes", "dask"])
def executor(request):
    if request.param == "none":
        yield None
    elif request.param == "dask":
        yield request.getfixturevalue("client").get_executor()
    else:
        with ThreadPoolExecutor(4) if request.param == "threads" else process_pool(1) as pool:
            yield pool


def test_results_come_in_order_and_are_written_back(executor):
    problems = [reach(r) for r in RADII]
    results = solve_many(problems, executor, backend="subspace")
    assert_reaches(results, RADII)
    for problem, result, radius in zip(problems, results, RADII, strict=True):
        (x,) = problem.variables()
        assert problem.result is result
        assert result.backend == "subspace"
        assert x.value == pytest.approx(result.values[x])
        assert problem.constraints[0].dual_value == pytest.approx(dual_at(radius))


def test_a_shared_variable_ends_with_the_last_answer(executor):
    x = cp.Variable(2)
    assert_reaches(solve_many([reach(r, x) for r in RADII], executor), RADII)
    assert x.value == pytest.approx(RADII[-1] * DIRECTION)


def test_the_same_problem_twice(executor):
    problem = reach(0.5)
    results = solve_many([problem, problem], executor)
    assert_reaches(results, [0.5, 0.5])
    assert problem.result is results[1] is not results[0]


@pytest.mark.parametrize("one_problem", [True, False])
def test_a_generator_sweeps_a_parameter(executor, one_problem):
    radius = cp.Parameter(1, value=np.ones(1))
    problems = [reach(radius[0])] * 4 if one_problem else [reach(radius[0]) for _ in RADII]

    def sweep():
        for problem, r in zip(problems, RADII, strict=True):
            radius.value[0] = r  # in place, which only a true copy survives
            yield problem
        radius.value = None

    assert_reaches(solve_many(sweep(), executor), RADII)
    assert radius.value is None
    duals = [problem.constraints[0].dual_value for problem in problems]
    assert duals == pytest.approx([dual_at(RADII[-1] if one_problem else r) for r in RADII])


def test_a_generator_sweeps_a_sparse_parameter(executor):
    places = ([0, 1], [0, 1])
    x, A = cp.Variable(2), cp.Parameter((2, 2), sparsity=places)
    problem = Problem(Maximize(cp.sum_squares(A @ x)), [cp.norm(x) <= 1])

    def sweep():
        for largest in (2.0, 3.0):
            A.value_sparse = sp.coo_array(([1.0, largest], places))
            yield problem

    assert [result.value for result in solve_many(sweep(), executor)] == pytest.approx([4, 9])
    assert A.value_sparse.toarray() == pytest.approx(np.diag([1, 3]))


def test_operators_are_taken_as_they_stood(executor):
    def sweep():
        for least in (1.0, 2.0, 3.0):
            yield with_operator(lambda v: np.array([least, 5, 6]) * v.ravel())  # noqa: B023

    assert [result.value for result in solve_many(sweep(), executor)] == pytest.approx([1, 2, 3])


def test_every_vocabulary(executor):
    s = sympy.Symbol("s", real=True)
    ball = Quadratic(np.eye(1)) <= 0.25
    problems = [
        Problem(Maximize(s / (1 + s**2)), [s**2 <= 0.25]),
        Problem(Maximize(Quadratic(None, [1.0]) / (Quadratic(np.eye(1)) + 1)), [ball]),
    ]
    symbolic, numeric = solve_many(problems, executor)
    assert symbolic.values[s] == pytest.approx(0.5)
    assert numeric.x == pytest.approx([0.5])
    assert ball.dual_value == pytest.approx(dual_at(0.5))  # at r = 1/2, d(r^2) = dr


def test_a_failure_loses_no_other_result(executor):
    x = cp.Variable(2)
    problems = [reach(0.2), with_pole(x), "text", cp.Problem(cp.Minimize(x[0])), reach(0.4)]
    x.value = np.ones(2)
    with pytest.raises(BatchError, match=r"3 of 5 .* position 1, raised DenominatorError") as info:
        solve_many(problems, executor)
    results, errors = info.value.results, info.value.errors
    assert_reaches(results[::4], [0.2, 0.4])
    assert results == [problems[0].result, None, None, None, problems[4].result]
    assert {i: type(error) for i, error in errors.items()} == {
        1: DenominatorError,
        2: ModelError,
        3: ModelError,
    }
    assert errors[1] is info.value.__cause__
    assert errors[1].point[0] <= 0
    assert x.value is None
    assert str(pickle.loads(pickle.dumps(info.value))) == str(info.value)


def test_a_generator_that_raises_loses_no_earlier_result(executor):
    def problems():
        yield reach(0.2)
        yield Problem(Minimize(Quadratic([[np.nan]])))

    with pytest.raises(BatchError) as info:
        solve_many(problems(), executor)
    assert_reaches(info.value.results[:1], [0.2])
    assert isinstance(info.value.errors[1], DataError)
    assert "no later problem" in info.value.errors[1].__notes__[0]


def test_warnings_reach_the_caller(executor):
    x = cp.Variable()
    with pytest.warns(FracModelWarning, match="unattained"):
        (result,) = solve_many([Problem(Minimize(ratio(1, 1 + x**2)))], executor)
    assert result.status == "unattained"


def test_progress_counts_problems(executor, capsys):
    solve_many([reach(0.2)], executor)
    assert "1/1" not in capsys.readouterr().err
    solve_many([reach(r) for r in RADII], executor, progress=True)
    assert "4/4" in capsys.readouterr().err
    assert solve_many([], executor, progress=True) == []


@pytest.mark.parametrize(
    "bad", [{"backend": "sdq"}, {"tol": -1}, {"tolerance": 1e-3}, {"executor": ThreadPoolExecutor}]
)
def test_bad_options_are_refused_before_any_problem_is_taken(bad):
    problems = iter([reach(0.2)])
    with pytest.raises(OptionError):
        solve_many(problems, **bad)
    assert next(problems).result is None


def test_a_lone_problem_is_refused():
    with pytest.raises(ModelError, match="in a list"):
        solve_many(reach(0.2))


def test_what_cannot_be_copied_fails_alone():
    lock = threading.Lock()
    locked = with_operator(lambda v: lock and v)
    locked.solve()
    problems = [locked, reach(cp.CallbackParam(lambda: 0.5)), reach(0.2)]
    with ThreadPoolExecutor(1) as pool, pytest.raises(BatchError) as info:
        solve_many(problems, pool)
    assert "cannot be copied" in str(info.value.errors[0])
    assert "CallbackParam" in str(info.value.errors[1])
    assert locked.result is None
    assert_reaches(info.value.results[2:], [0.2])


def test_a_worker_that_leaves_warnings_silenced_hides_none():
    class Silencing(ThreadPoolExecutor):
        def submit(self, *arguments):
            warnings.simplefilter("ignore")
            return super().submit(*arguments)

    x = cp.Variable()
    with Silencing(1) as pool, pytest.warns(FracModelWarning):
        solve_many([Problem(Minimize(ratio(1, 1 + x**2)))], pool)


def test_an_interrupt_cancels_the_queue():
    queued = Future()

    class Idle(Executor):
        def submit(self, *arguments):
            return queued

    def problems():
        yield reach(0.2)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve_many(problems(), Idle())
    assert queued.cancelled()


def test_a_new_process_does_not_confuse_our_variables_with_its_own():
    """A worker numbers CVXPY's variables afresh, and the convex backend makes some."""
    ID_COUNTER.count += 10
    x = cp.Variable(3)
    problem = Problem(Maximize(cp.sum(x) / (1 + cp.sum_squares(x))), [cp.norm1(x) <= 1])
    starts = iter(range(x.id - 10, x.id))

    class Behind(Executor):
        def submit(self, function, *arguments):
            ID_COUNTER.count, future = next(starts), Future()
            future.set_result(function(*arguments))
            return future

    values = [solve_many([problem], Behind())[0].value for _ in range(10)]
    assert values == pytest.approx([0.75] * 10)


def test_a_broken_process_pool_keeps_what_was_finished(tmp_path):
    problems = [reach(0.2), fatal_once(tmp_path / "died", os.getpid()), reach(0.4)]
    with process_pool(1) as pool, pytest.raises(BatchError) as info:
        solve_many(problems, pool)
    assert_reaches(info.value.results[:1], [0.2])
    assert [type(error) for error in info.value.errors.values()] == [BrokenProcessPool] * 2


def test_dask_loses_a_worker_and_no_result(client, tmp_path):
    marker, radii = tmp_path / "died", np.linspace(0.1, 0.9, 12)
    problems = [reach(r) for r in radii]
    problems.insert(6, fatal_once(marker, os.getpid()))
    results = solve_many(problems, client.get_executor())
    assert marker.exists()
    assert results.pop(6).value == pytest.approx(1)
    assert_reaches(results, radii)
