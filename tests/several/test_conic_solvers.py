"""The conic solvers' interfaces: answers, failures, limits and interrupts."""

import signal
import threading

import clarabel
import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, OptionError, Problem
from fracmodel.conic import interface, native
from fracmodel.conic.native import ConicProblem, StoppingRule
from fracmodel.conic.other import solve_by_cvxpy
from fracmodel.linalg import cones
from fracmodel.model.context import Context
from fracmodel.model.options import Options

LINEAR = cones.Nonnegative(9), cones.Zero(2)
ROUND = cones.Rotated(2, 4), *LINEAR, cones.Lorentz(2, 3)
EVERY = (
    cones.PowerCone(2, 3, (0.3, 0.6)),
    cones.Semidefinite(1, 10),
    cones.Exponential(2, 3),
    *ROUND,
)


def interior(cone):
    """A point inside the cone, and one inside its dual."""
    if isinstance(cone, cones.Semidefinite):
        inside = cones.pack(np.eye(int(np.sqrt(2 * cone.size))))
    elif isinstance(cone, cones.Exponential):
        inside = [-1.0, 1.0, 1.0]
    elif isinstance(cone, cones.Rotated | cones.PowerCone):
        inside = np.arange(cone.size) < 2
    else:
        inside = np.arange(cone.size) < 1
    dual = np.tile(inside, cone.count).astype(float)
    return dual * (type(cone) is not cones.Zero), dual


def strictly_feasible(stack, n=6, quadratic=False):
    rng = np.random.default_rng(0)
    s, y = (np.concatenate(side) for side in zip(*map(interior, stack), strict=True))
    G, F = rng.standard_normal((s.size, n)), rng.standard_normal((n, n))
    return ConicProblem(G.T @ y, G, s, stack, F.T @ F if quadratic else None)


def run(problem, solver):
    if solver.startswith("CVXPY "):
        return solve_by_cvxpy(solver.split()[1], problem, StoppingRule(1e-9, np.inf))
    return interface.run(problem, Context(Options(solver=solver)), accuracy=1e-9)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize(
    ("solver", "stack"),
    [("CLARABEL", EVERY), ("SCS", EVERY), ("HIGHS", LINEAR), ("CVXPY CLARABEL", EVERY)],
)
def test_an_answer_meets_the_optimality_conditions(solver, stack, quadratic):
    problem = strictly_feasible(stack, quadratic=quadratic)
    w, y = run(problem, solver)
    s = problem.G @ w + problem.h
    gradient = problem.c + (problem.P @ w if quadratic else 0)
    assert problem.G.T @ y == pytest.approx(gradient, abs=1e-5)
    assert s @ y == pytest.approx(0, abs=1e-5)
    for cone, rows in cones.cone_blocks(stack):
        slack, dual = (v[rows].reshape(cone.count, cone.size) for v in (s, y))
        assert cone.excess(slack).max() < 1e-5
        assert cone.enter(dual) == pytest.approx(dual, abs=1e-5)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "HIGHS", "CVXPY CLARABEL"])
def test_a_problem_without_an_optimum_is_named(solver):
    G, stack = np.array([[1.0], [-1.0]]), (cones.Nonnegative(2),)
    assert run(ConicProblem(np.ones(1), G, -np.ones(2), stack), solver) == "infeasible"
    assert run(ConicProblem(-np.ones(1), abs(G), np.ones(2), stack), solver) == "unbounded"


def test_a_panic_in_clarabel_is_a_failure(monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    assert run(strictly_feasible(LINEAR), "CLARABEL") == "failed"


@pytest.mark.parametrize(
    ("solve", "stack", "n"),
    [
        (native.solve_scs, (cones.Semidefinite(1, 1275),), 100),
        (native.solve_clarabel, (cones.Semidefinite(1, 1275),), 100),
        (native.solve_highs, (cones.Nonnegative(1500),), 600),
    ],
)
def test_ctrl_c_is_raised(solve, stack, n):
    problem = strictly_feasible(stack, n)
    solve(strictly_feasible(LINEAR), StoppingRule(1e-6, 2.0))  # load its library first
    keyboard = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    keyboard.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            for _ in range(5):
                solve(problem, StoppingRule(0.0, 2.0, 10**9))
    finally:
        keyboard.cancel()
        signal.signal(signal.SIGINT, before)


def linear_ratio():
    x = cp.Variable(3)
    return Problem(Maximize((x[0] + 2 * x[1]) / (1 + x[2])), [x >= 0, x <= 1, x[1] <= x[2]])


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "HIGHS"])
def test_a_time_limit_in_single_precision(solver):
    assert linear_ratio().solve(solver=solver, time_limit=np.float32(60)) == pytest.approx(1.5)


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS"])
def test_a_refusal_does_not_recommend_the_refused_solver(solver):
    x = cp.Variable(2)
    with pytest.raises(OptionError, match="cannot take") as caught:
        Problem(Minimize(cp.sum(x)), [cp.sum(cp.exp(-x)) <= 1]).solve(solver=solver)
    assert str(caught.value).count(solver) == 1


@pytest.mark.parametrize(("solver", "package"), [("GUROBI", "gurobipy"), ("SCIP", "pyscipopt")])
def test_an_optional_solver_answers_or_names_what_it_lacks(solver, package):
    pytest.importorskip(package)
    assert linear_ratio().solve(solver=solver, time_limit=60) == pytest.approx(1.5)
    x = cp.Variable(3)
    along_a_ray = Problem(Maximize((x[0] - x[2]) / cp.norm(x)), [cp.sum(x) == 0])
    if solver == "SCIP":
        with pytest.raises(OptionError, match="no multipliers"):
            along_a_ray.solve("convex", solver=solver)
    else:
        assert along_a_ray.solve("convex", solver=solver) == pytest.approx(2**0.5)
        assert along_a_ray.status == "optimal"
