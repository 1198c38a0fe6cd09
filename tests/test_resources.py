"""A solve keeps to its time, frees its memory, and leaves a process that can fork."""

import gc
import itertools
import math
import os
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from examples.benchmarks import large, paper
from fracmodel import FracModelError, Maximize, Minimize, Problem
from fracmodel.linalg import clock
from fracmodel.linalg.psd_root import square_root
from tests.problems import RUNS, Known

pytestmark = pytest.mark.filterwarnings("ignore::fracmodel.FracModelWarning")


def sign_by_search(u, room):
    """Only the box keeps the denominator positive. The row says that u[0] <= 1.5 - u[1]^2."""
    return Maximize(u[0] + u[1]), [u >= -1, u <= 1, u[0] / (1.5 - u[1] ** 2) <= room]


TIMED = RUNS | {"sign_by_search-auto": (Known(sign_by_search, 1 + math.sqrt(0.5)), "auto")}


class FakeClock:
    """Stands still until it has been read `readings` times, and then jumps to `later`."""

    def __init__(self, monkeypatch, readings=math.inf, later=0.0):
        self.count, self.readings, self.later = 0, readings, later
        monkeypatch.setattr(clock, "perf_counter", self)

    def __call__(self):
        self.count += 1
        return self.later if self.count > self.readings else 0.0


@pytest.mark.parametrize(("known", "backend"), TIMED.values(), ids=TIMED)
def test_time_may_run_out_at_any_stage(known, backend, monkeypatch):
    whole = FakeClock(monkeypatch)
    assert known.problem().solve(backend, time_limit=100) == pytest.approx(known.value, rel=1e-5)
    moments = np.unique(np.geomspace(1, whole.count, 6).astype(int))
    for readings, later in zip(moments, itertools.cycle([200.0, 100 + clock.GRACE / 2])):
        FakeClock(monkeypatch, readings, later)
        problem = known.problem()
        value = problem.solve(backend, time_limit=100)
        assert problem.status in ("user_limit", "optimal")
        sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
        assert sense * problem.result.bound - 1e-6 <= sense * known.value <= sense * value + 1e-6
        assert problem.status == "user_limit" or value == pytest.approx(known.value, rel=1e-5)


def test_a_step_is_not_begun_if_the_last_of_its_kind_would_not_fit(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "perf_counter", lambda: now[0])

    def step():
        now[0] += 4

    watch = clock.Clock(10.0)
    watch.enforce(lambda: [clock.uninterruptible("step", step) for _ in range(9)])
    assert now == [8] and watch.has_run_out
    clock.checkpoint(math.inf)  # no limit is enforced any longer


def test_products_stop_while_the_denominator_is_checked(monkeypatch):
    """Each product with the operator takes a second."""
    misfit, length, roughness, blur = large.deblurring(24, 0)
    monkeypatch.setattr(clock, "perf_counter", lambda: float(blur.products))
    problem = Problem(Minimize(length / (misfit + 1e-3)), [roughness <= 0])
    for limit in (5, 100):
        blur.products = 0
        problem.solve(time_limit=limit, warm_start=False)
        assert problem.status == "user_limit" and blur.products < limit + 20


def fair_beams(n):
    H = np.random.default_rng(0).normal(size=(n, n, 2)) @ [1, 1j]
    W = cp.Variable((n, n), complex=True)
    heard = cp.abs(H @ W) ** 2
    sinr = cp.diag(heard) / (cp.sum(heard, axis=1) - cp.diag(heard) + 0.1)
    return H, Problem(Maximize(cp.min(sinr)), [cp.sum_squares(W) <= 1])


def test_fair_beams_meet_their_uplink_dual():
    """So many squares that the signal must be matched with itself in a sparse matrix."""
    H, problem = fair_beams(24)
    powers = np.full(len(H), 1 / len(H))
    for _ in range(2000):
        inverse = np.linalg.inv(0.1 * np.eye(len(H)) + (H.conj().T * powers) @ H)
        shares = powers * np.einsum("ki,ij,kj->k", H, inverse, H.conj()).real
        sinr = shares / (1 - shares)
        powers = powers / sinr / (powers / sinr).sum()
    assert problem.solve() == pytest.approx(sinr.min(), rel=1e-6)
    assert problem.status == "optimal"


def test_a_large_singular_matrix_of_small_blocks_has_a_root():
    rng = np.random.default_rng(0)
    rows = sp.block_diag([rng.normal(size=(2, k)) for k in rng.integers(1, 90, 70)], format="csc")
    rows = rows[:, rng.permutation(rows.shape[1])]
    A = sp.csr_array(rows.T @ rows)
    R = square_root(A)
    assert R.shape[0] <= 140 and abs(R.T @ R - A).max() < 1e-11
    assert square_root(sp.csr_array(A - 1e-6 * sp.diags_array(A.diagonal()))) is None


def test_a_dense_solve_holds_three_factors_at_most():
    n = 700
    problem = paper.by_coefficients(paper.valid_draws(n, 1)[0][0])
    tracemalloc.start()
    try:
        problem.solve()
        assert tracemalloc.get_traced_memory()[1] < 3.5 * 8 * n * n and problem.status == "optimal"
    finally:
        tracemalloc.stop()


def held_by_cycles(work):
    """The library's objects that only the cycle collector can free once the work is done."""
    gc.collect(1)
    gc.disable()
    try:
        with suppress(FracModelError):
            work()
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect(0)
        return {type(each) for each in gc.garbage if "fracmodel" in str(type(each).__module__)}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


@pytest.mark.parametrize(("known", "backend"), RUNS.values(), ids=RUNS)
def test_a_dropped_problem_is_freed_at_once(known, backend):
    assert not held_by_cycles(lambda: known.problem().solve(backend))


@pytest.mark.parametrize("backend", ["auto", "subspace", "convex"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_problem_that_raised_is_freed_at_once(backend, count):
    def solve():
        x = cp.Variable(3)
        Problem(Minimize(cp.sum(x) / x[0]), [cp.norm(x) <= 1, x <= 0.5][:count]).solve(backend)
        raise AssertionError("the denominator changes sign")

    assert not held_by_cycles(solve)


_IMPORTS = """
import sys
import numpy as np
from fracmodel import Minimize, Problem, Quadratic

length = Quadratic(np.eye(2))
Problem(Minimize(Quadratic(None, [1, 2]) / (length + 1)), [length <= 1]).solve()
unused = "fracmodel.exact.convex", "fracmodel.exact.table", "fracmodel.batch", "sympy", "tqdm"
assert not set(unused) & set(sys.modules), set(unused) & set(sys.modules)
"""


def test_a_small_solve_loads_no_other_solver():
    subprocess.run([sys.executable, "-c", _IMPORTS], check=True)


_FORK = """
import multiprocessing, sys
import cvxpy as cp, numpy as np
from fracmodel import Maximize, Problem

def solve(solver):
    n = 150 if solver == "CLARABEL" else 30  # Clarabel takes threads from about 120
    rng, x = np.random.default_rng(0), cp.Variable(n)
    A, mu = rng.normal(size=(2 * n, n)), rng.normal(size=n)
    problem = Problem(Maximize(mu @ x / (1 + cp.norm1(A @ x))), [cp.norm1(x) <= 3])
    return problem.solve(solver=solver)

solvers = {"CLARABEL", "HIGHS"} & set(cp.installed_solvers())
here = [solve(solver) for solver in solvers]
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert np.allclose(pool.map_async(solve, solvers).get(60), here)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_solves_after_its_parent():
    """In a process of its own, as other tests start thread pools through CVXPY."""
    environment = os.environ | {"RAYON_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", _FORK], check=True, env=environment)
