"""Starts, a second solve, callbacks, Ctrl-C, `abs_tol`, and what a solve shows while it runs."""

import io
import itertools
import math
import re
import sys

import cvxpy as cp
import numpy as np
import pytest

from examples.benchmarks import search
from fracmodel import (
    FracModelWarning,
    Maximize,
    Minimize,
    OptionError,
    Problem,
    SolverError,
    solve_batch,
    solve_many,
)
from fracmodel.model.context import Context
from fracmodel.search import tree
from tests.problems import RUNS

HS106 = 7049.24802  # the published optimum


def assortment(n=14):
    """The booleans, the problem, and by enumeration the best plan and its value."""
    rng = np.random.default_rng(1)
    appeal, price = rng.lognormal(0, 1, (3, n)) / 4, rng.uniform(5, 50, (3, n))
    space, z = rng.integers(1, 30, n), cp.Variable(n, boolean=True)
    plans = np.array(list(itertools.product([0.0, 1.0], repeat=n)))
    plans = plans[plans @ space <= 60]
    values = (plans @ (price * appeal).T / (1 + plans @ appeal.T)).sum(axis=1)
    revenue = cp.sum((price * appeal) @ z / (1 + appeal @ z))
    return z, Problem(Maximize(revenue), [space @ z <= 60]), plans[values.argmax()], values.max()


def test_a_start_is_the_first_point():
    z, problem, plan, best = assortment()
    assert problem.solve(time_limit=0) < best
    z.value = plan
    assert problem.solve(time_limit=0) == pytest.approx(best) and (z.value == plan).all()
    assert problem.solve(time_limit=0, warm_start=False) < best


def test_an_infeasible_start_does_no_harm():
    z, problem, _, best = assortment()
    z.value = np.ones(z.size)
    assert problem.solve(time_limit=0) <= best and problem.status == "user_limit"
    z.value = np.ones(z.size)
    assert problem.solve() == pytest.approx(best) and problem.status == "optimal"


def test_a_start_for_the_integers_is_completed(monkeypatch):
    monkeypatch.setattr(Context, "exhausted", property(lambda self: self.listener is not None))
    on, x = cp.Variable(4, boolean=True), cp.Variable(4, nonneg=True)
    problem = Problem(Minimize(cp.sum_squares(x) + cp.sum(on)), [x <= 9 * on, cp.sum(x) == 6])
    on.value = np.array([0, 1, 0, 1])
    assert problem.solve() == pytest.approx(20) and x.value == pytest.approx([0, 3, 0, 3], abs=1e-5)


def test_an_exact_method_that_is_cut_short_keeps_a_feasible_start():
    x = cp.Variable(2)
    limits = [cp.sum_squares(x) <= 1, x >= 0, x[0] + 2 * x[1] <= 2]
    for start, is_kept in (([0.6, 0.6], True), ([0.9, 0.9], False)):
        x.value = np.array(start)
        value = Problem(Maximize(cp.sum(x) / (1 + x[0] * x[1])), limits).solve(time_limit=0)
        assert (value >= 1.2 / 1.36 - 1e-12) is is_kept


def test_two_solves_make_one_tree():
    whole, parts = search.problem(search.hs106), search.problem(search.hs106)
    whole.solve("tree", max_iters=12)
    for _ in range(3):
        parts.solve("tree", max_iters=4)
    result = parts.result
    assert result.iterations == 4 and result.certificate.verify()
    assert result.bound == pytest.approx(whole.result.bound, rel=1e-3)
    parts.solve("tree", max_iters=4, warm_start=False)
    assert parts.result.bound < result.bound
    afresh = parts.result
    parts.solve("tree", max_iters=4, warm_start=False)
    assert (parts.value, parts.result.bound) == (afresh.value, afresh.bound)


def test_the_tree_of_planes_goes_on_too():
    A, x = np.random.default_rng(3).normal(size=(5, 6, 6)), cp.Variable(6)
    forms = [cp.quad_form(x, B + B.T) for B in A]
    problem = Problem(Minimize(forms[0]), [cp.sum_squares(x) <= 1, *(q == 0.2 for q in forms[1:])])
    bounds = []
    for _ in range(2):
        problem.solve("sdp", max_iters=6)
        bounds.append(problem.result.bound)
    assert bounds[0] + 1e-3 < bounds[1]
    assert problem.result.certificate.verify()


@pytest.mark.parametrize("loose", [{"tol": 0.2}, {"abs_tol": 1000}])
def test_a_smaller_tolerance_inherits_no_cutoff(loose):
    problem = search.problem(search.hs106)
    problem.solve(**loose)
    assert problem.status == "optimal" and problem.result.gap > 1
    assert problem.solve() == pytest.approx(HS106, rel=1e-6) and problem.status == "optimal"
    assert problem.result.certificate.verify()
    assert problem.solve() == pytest.approx(HS106, rel=1e-6) and problem.result.iterations == 1


def test_new_data_keep_only_the_point():
    z, room = cp.Variable(3, integer=True, bounds=[0, 9]), cp.Parameter(value=7.0)
    problem = Problem(Maximize(cp.prod(z)), [cp.sum(z) <= room])
    assert problem.solve() == 12
    room.value = 9.0
    assert problem.solve(time_limit=0) == 12 and problem.result.bound >= 27
    assert problem.solve() == 27
    room.value = 6.0
    assert problem.solve() == 8 and problem.result.certificate.verify()


def assert_brackets(problem, optimum):
    sense, result = -1 if isinstance(problem.objective, cp.Maximize) else 1, problem.result
    assert sense * result.bound - 1e-6 <= sense * optimum <= sense * result.value + 1e-6
    assert result.status in ("user_limit", "optimal")
    assert result.certificate is None or result.certificate.verify()


@pytest.mark.parametrize(("known", "backend"), RUNS.values(), ids=RUNS)
def test_a_callback_hears_every_route_and_may_end_it(known, backend):
    problem, seen = known.problem(), []
    problem.solve(backend, callback=seen.append)
    assert seen and tuple(seen) == problem.result.history and problem.status == "optimal"
    problem, seen = known.problem(), []
    problem.solve(backend, callback=lambda line: not seen.append(line))
    assert len(seen) == 1
    assert_brackets(problem, known.value)


@pytest.mark.parametrize(("known", "backend"), RUNS.values(), ids=RUNS)
def test_ctrl_c_leaves_an_answer_on_every_route(known, backend, monkeypatch):
    problem, add_line, seen = known.problem(), Context.add_line, []

    def interrupt(context, line, remark):
        add_line(context, line, remark)
        if context.listener is not None and not seen:
            seen.append(line)
            raise KeyboardInterrupt

    monkeypatch.setattr(Context, "add_line", interrupt)
    with pytest.raises(KeyboardInterrupt):
        problem.solve(backend, max_iters=10**6)
    assert_brackets(problem, known.value)
    assert math.isfinite(problem.value) or not math.isfinite(seen[0].value)


@pytest.mark.parametrize("error", [SolverError("mine"), ZeroDivisionError()])
@pytest.mark.parametrize("backend", ["auto", "tree"])
def test_a_callbacks_exception_reaches_the_caller(error, backend):
    def fail(line):
        raise error

    x = cp.Variable(2)
    problem = Problem(Minimize((x[0] + 2) / (x[1] + 2)), [cp.sum_squares(x) <= 1])
    with pytest.raises(type(error)) as caught:
        problem.solve(backend, callback=fail)
    assert caught.value is error and problem.result is None


def test_ctrl_c_at_any_line_of_the_loop_leaves_a_valid_tree():
    problem, lines, seen = search.problem(search.hs106), itertools.count(), set()
    problem.solve("tree", max_iters=2)

    def trace(frame, event, _):
        """Strikes at each line of the loop once, and lets some work pass in between."""
        if frame.f_code.co_filename != tree.__file__ or frame.f_code.co_name == "can_close":
            return None
        if event == "line" and frame.f_lineno not in seen and next(lines) % 3 == 0:
            seen.add(frame.f_lineno)
            raise KeyboardInterrupt
        return trace

    for _ in range(70):
        sys.settrace(trace)
        try:
            problem.solve("tree", max_iters=3)
        except KeyboardInterrupt:
            assert problem.status in ("user_limit", "optimal")
        finally:
            sys.settrace(None)
        assert problem.result.bound <= HS106
    assert len(seen) > 40
    problem.solve("tree", max_iters=1)
    assert problem.result.certificate.verify()
    assert problem.solve("tree") == pytest.approx(HS106, rel=1e-6)
    assert problem.status == "optimal" and problem.result.certificate.verify()


def test_ctrl_c_is_recorded_in_a_cvxpy_problem():
    def interrupt(line):
        raise KeyboardInterrupt

    ours = search.problem(search.hs106)
    problem = cp.Problem(ours.objective, ours.constraints)
    with pytest.raises(KeyboardInterrupt):
        problem.solve(method="fracmodel", callback=interrupt)
    assert problem.status == "user_limit"
    assert problem.value == pytest.approx(problem.objective.expr.value)


def test_abs_tol_holds_for_the_exact_methods():
    """No relative gap of 1e-15 can be proved, so `abs_tol` alone decides."""
    x, p = cp.Variable(2), cp.Parameter(value=2.0)
    ball = [cp.sum_squares(x) <= 1]
    for limits in (ball, [*ball, x >= -0.5]):
        problem = Problem(Minimize((x[0] + p) / (x[1] + 3)), limits)
        with pytest.warns(FracModelWarning):
            problem.solve(tol=1e-17)
        (result,) = solve_many([problem], tol=1e-17, abs_tol=1e-5)
        assert result.status == "optimal" and result.backend != "tree" and result.gap <= 1e-5
        assert result.certificate.verify()
    problem = Problem(Minimize((cp.sum_squares(x) + p * x[0]) / (3 + x[1])), ball)
    batch = solve_batch(problem, {p: [1.0, 3.0]}, tol=1e-17, abs_tol=1e-5)
    assert set(batch.backend) == {"batched"} and (batch.gap <= 1e-5).all()
    assert batch[1].certificate.verify()


def test_the_log_has_seconds_nodes_and_the_gap_in_percent(capsys):
    problem = search.problem(search.hs106)
    problem.solve("tree", max_iters=5, verbose=True)
    pattern = r"iter 5 +[\d.]+ s +value +(\S+) +bound +(\S+) +gap (\S+)% +nodes 5 \(\d+ open\)"
    value, bound, gap = map(float, re.search(pattern, capsys.readouterr().out).groups())
    assert (value, bound) == pytest.approx((problem.value, problem.result.bound))
    assert gap == pytest.approx(100 * (value - bound) / value, rel=1e-2)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("mip_gap", "tol"), ("MIPGap", "tol"), ("MIPGapAbs", "abs_tol"), ("NodeLimit", "max_iters")],
)
def test_other_solvers_options_are_pointed_to_ours(theirs, ours):
    with pytest.raises(OptionError, match=f"Did you mean '{ours}'"):
        search.problem(search.hs106).solve(**{theirs: 0.01})


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_solve_shows_a_bar_on_a_terminal_only(is_terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    search.problem(search.hs106).solve(max_iters=1, callback=id)
    monkeypatch.setattr("fracmodel.model.monitor.BAR_DELAY", 0.0)
    monkeypatch.setattr("fracmodel.model.monitor._BAR_INTERVAL", 0.0)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    assert not stream.getvalue()
    search.problem(search.hs106).solve(max_iters=3)
    shown = stream.getvalue()
    assert re.search(r"value 7049.25, bound \S+, gap \S+%", shown) if is_terminal else not shown
