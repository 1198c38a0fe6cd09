"""What a search gives when it cannot finish."""

import threading

import cvxpy as cp
import numpy as np
import pytest

from examples.benchmarks import search
from fracmodel import FracModelWarning, Minimize, Problem
from fracmodel.conic.interrupts import interruptible
from tests.several.support import indefinite


def test_a_search_that_is_cut_short_reports_its_progress(capsys):
    problem = search.problem(search.hs106)
    problem.solve(max_iters=12, verbose=True)
    result = problem.result
    assert result.status == "user_limit" and result.iterations == 12 and result.certificate.verify()
    assert 2100 < result.bound < 7049.248 <= result.value  # the published optimum
    assert "nodes 12" in capsys.readouterr().out
    bounds = [step.bound for step in result.history]
    assert bounds == sorted(bounds) and bounds[0] < bounds[-1]
    assert result.plot().lines[1].get_xdata()[-1] == 12


def test_a_box_too_large_for_a_tree_gets_a_local_optimum_and_a_bound(monkeypatch):
    monkeypatch.setattr("fracmodel.search.limits.FIRST_REVIEW", 50)
    A, x = indefinite(520), cp.Variable(520, bounds=[-1, 1])
    problem = Problem(Minimize(cp.quad_form(x, A)))
    with pytest.warns(FracModelWarning, match="stopped closing"):
        problem.solve()
    result = problem.result
    assert result.status == "feasible" and result.certificate.verify()
    assert result.bound == pytest.approx(520 * np.linalg.eigvalsh(A)[0], rel=1e-3)
    assert np.clip(x.value - A @ x.value, -1, 1) == pytest.approx(x.value, abs=1e-4)


def test_a_solver_that_overruns_is_abandoned():
    ended = threading.Event()
    with pytest.raises(TimeoutError):
        interruptible(lambda abandoned: abandoned.wait(60) and ended.set(), seconds=0.0)
    assert ended.wait(60)


def test_the_benchmark_runs(capsys, monkeypatch):
    monkeypatch.setattr(search, "PEERS", {})
    search.main(["--quick"])
    out = capsys.readouterr().out
    assert len(out.splitlines()) == 8 and ">" not in out


def test_what_is_raised_in_clarabels_callback_reaches_the_user(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(threading.Event, "is_set", interrupt)
    with pytest.raises(KeyboardInterrupt):
        search.problem(search.hs23).solve("sdp", max_iters=3)
