"""Limits, logs, refusals, re-solves and awkward geometry."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import (
    BackendError,
    DenominatorError,
    Maximize,
    Minimize,
    NotPositiveDefiniteError,
    OptionError,
    Problem,
    Quadratic,
    SolverError,
    ratio,
)
from fracmodel.certify import feasible_set as feasible
from fracmodel.conic import interface as conic
from fracmodel.exact import table
from fracmodel.exact.single import diagonalization, sdp
from tests.single import shapes
from tests.single.support import BACKENDS, solved


def random_problem(n=30):
    top, bottom, constraints = shapes.ellipsoid(np.random.default_rng(0), n)
    return Problem(Minimize(top / bottom), constraints), top, bottom, constraints[0].form


@pytest.mark.parametrize("backend", ["diagonalization", "subspace", "sdp-newton"])
@pytest.mark.parametrize("limit", [{"max_iters": 1}, {"max_iters": 2}, {"time_limit": 0}])
def test_a_limit_keeps_the_best_point_and_a_true_bound(backend, limit):
    problem, top, bottom, q3 = random_problem()
    value = problem.solve(backend, **limit)
    result = problem.result
    assert result.status == "user_limit"
    assert result.iterations == limit.get("max_iters", 0)
    assert q3(result.x) <= 1e-12
    assert top(result.x) / bottom(result.x) == pytest.approx(value)
    assert result.certificate.verify()
    assert -np.inf < result.bound < problem.solve() < value


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("tol", [1e-3, 1e-11])
def test_the_gap_follows_the_tolerance(backend, tol):
    problem, *_ = random_problem(8)
    problem.solve(backend, tol=tol)
    assert problem.status == "optimal"
    assert 0 <= problem.result.gap <= tol * abs(problem.value)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_log_tells_each_stage_and_only_on_request(backend, capfd):
    problem, *_ = random_problem(20)
    problem.solve(backend)
    assert capfd.readouterr() == ("", "")
    problem.solve(backend, verbose=True, warm_start=False)
    lines = capfd.readouterr().out.splitlines()
    stages = [line.split()[0] for line in lines]
    assert list(dict.fromkeys(stages)) == ["parsed", "check", "route", "iter", "result"]
    assert stages.count("iter") == problem.result.iterations
    values = [step.value for step in problem.result.history]
    assert values[-1] == pytest.approx(problem.value)
    assert values[0] >= values[-1]


def test_auto_routes_by_size_and_shape():
    rng = np.random.default_rng(0)
    assert solved(*shapes.ellipsoid(rng, 10)).backend == "diagonalization"
    assert solved(*shapes.ellipsoid(rng, 300)).backend == "subspace"
    assert solved(*shapes.cylinder(rng, 10)).backend == "subspace"


@pytest.mark.parametrize("shape", shapes.ELLIPSOIDS + shapes.OTHERS)
def test_the_default_path_needs_no_conic_solver(shape, monkeypatch):
    monkeypatch.delattr(conic, "run")
    assert solved(*shape(np.random.default_rng(0), 5)).backend != "sdp"


def test_the_relaxation_finds_the_optimum_by_itself(monkeypatch):
    expected = random_problem(8)[0].solve()
    monkeypatch.delattr(diagonalization, "solve_diagonal")
    polish, ratios = sdp.polish, []

    def watched(pencil, z, **options):  # the polish would reach the optimum from almost anywhere
        optimum = polish(pencil, z, **options)
        ratios.append((pencil.ratio(z), pencil.ratio(optimum.z)))
        return optimum

    monkeypatch.setattr(sdp, "polish", watched)
    assert random_problem(8)[0].solve("sdp") == pytest.approx(expected)
    assert ratios[0][0] == pytest.approx(ratios[0][1], rel=1e-6)

    monkeypatch.setattr(conic, "run", lambda *_, **__: "failed")
    with pytest.raises(SolverError, match=r"CLARABEL.*failed"):
        random_problem(8)[0].solve("sdp")


def test_a_named_conic_solver():
    problem, *_ = random_problem(8)
    assert problem.solve("sdp", solver="SCS") == pytest.approx(problem.solve(), rel=1e-10)
    with pytest.raises(OptionError, match="not installed"):
        problem.solve("sdp", solver="NONESUCH")


def test_a_backend_that_lies_is_not_believed(monkeypatch):
    """It offers the local minimum of the trap, with that point's own multiplier."""
    liar = table.single_constraint("subspace", lambda search: search.offer(np.eye(2)[0], 1))
    monkeypatch.setattr(table, "SOLVERS", [liar])
    top, length = Quadratic(np.diag([-2, 1]), [0.3, 0]), Quadratic(np.eye(2))
    problem = Problem(Minimize(top / (1 + length)), [length <= 1])
    with pytest.warns(UserWarning, match="not proved optimal"):
        assert problem.solve("subspace") == pytest.approx(-0.85)
    assert problem.status == "feasible"
    assert problem.result.bound <= -1.15


def test_diagonalization_needs_a_definite_constraint_where_the_equalities_hold():
    x = cp.Variable(3)
    objective = Minimize(ratio(x[0] * x[1] + x[2], 1 + cp.sum_squares(x)))
    saddle = cp.quad_form(x, np.diag([1, 2, -3])) <= 1
    with pytest.raises(NotPositiveDefiniteError, match="subspace") as caught:
        Problem(objective, [saddle]).solve("diagonalization")
    assert caught.value.smallest_eigenvalue == pytest.approx(-3)
    sliced = Problem(objective, [saddle, x[2] == 1])
    assert sliced.solve("diagonalization") == pytest.approx(sliced.solve("sdp"))
    with pytest.raises(BackendError, match="more constraints"):
        Problem(objective, [saddle, x >= 0]).solve("subspace")


@pytest.mark.parametrize("shape", [shapes.ellipsoid, shapes.sphere, shapes.cylinder, shapes.free])
@pytest.mark.parametrize("n", [4, 60])
def test_the_denominator_is_judged_to_a_millionth(shape, n):
    top, bottom, constraints = shape(np.random.default_rng(0), n)
    least = solved(bottom, Quadratic(None, np.zeros(n), 1), constraints).value
    assert solved(
        bottom, bottom - least * (1 - 1e-6), constraints, Maximize
    ).value == pytest.approx(1e6, rel=1e-4)
    with pytest.raises(DenominatorError) as caught:
        solved(top, bottom - least * (1 + 1e-6), constraints)
    assert bottom(caught.value.point) < least * (1 + 1e-6)
    assert all(c.form(caught.value.point) <= 1e-12 for c in constraints)


def test_a_denominator_that_is_zero_throughout():
    x = cp.Variable(2)
    with pytest.raises(DenominatorError, match="zero at every feasible point"):
        Problem(Minimize(ratio(1 + x[0], cp.sum_squares(x) - 1)), [cp.sum_squares(x) == 1]).solve()


@pytest.mark.parametrize("backend", ["auto", "subspace", "sdp"])
@pytest.mark.parametrize("distance", [1e3, 1e6, 1e9])
def test_a_far_centre_keeps_its_digits(distance, backend):
    x = cp.Variable(2)
    d = x - distance * np.array([np.pi, -np.e])
    trap = Minimize(ratio(-2 * d[0] ** 2 + d[1] ** 2 + 0.3 * d[0], 1 + cp.sum_squares(d)))
    problem = Problem(trap, [cp.sum_squares(d) <= 1])
    assert problem.solve(backend) == pytest.approx(-1.15, rel=1e-10)
    assert problem.status == "optimal"
    assert problem.result.certificate.verify()
    assert d.value == pytest.approx([-1, 0], abs=1e-15 * distance + 1e-8)
    free = Problem(Minimize(ratio(d[0], 1 + cp.sum_squares(d))))
    assert free.solve(backend) == pytest.approx(-0.5, rel=1e-10)


@pytest.mark.parametrize("backend", ["auto", "sdp"])
def test_constraints_with_no_interior(backend):
    x = cp.Variable(3)
    objective = Minimize(ratio(cp.sum_squares(x - np.arange(3)), 2))
    for constraint in (cp.sum_squares(cp.diff(x)) <= 0, cp.sum_squares(cp.diff(x)) == 0):
        assert Problem(objective, [constraint]).solve(backend) == pytest.approx(1)
        assert x.value == pytest.approx(np.ones(3))
    tangent = [cp.sum_squares(x) <= 3, cp.sum(x) == 3]
    assert Problem(objective, tangent).solve(backend) == pytest.approx(1)
    assert Problem(objective, [x == 1]).solve(backend) == pytest.approx(1)


def test_redundant_and_inconsistent_equalities():
    x = cp.Variable(3)
    objective = Minimize(cp.sum_squares(x))
    assert Problem(objective, [cp.sum(x) == 1, 0.3 * cp.sum(x) == 0.3]).solve() == pytest.approx(
        1 / 3
    )
    assert Problem(objective, [cp.sum(x) == 1, cp.sum(x) == 1 + 1e-8]).solve() == np.inf
    assert Problem(objective, [cp.sum(x) == 3, cp.sum_squares(x) <= 2.9]).solve() == np.inf


def test_a_wide_shell_keeps_its_inner_radius():
    x = cp.Variable(2)
    size = cp.sum_squares(x)
    problem = Problem(Minimize(ratio(size + x[0] ** 2, 1 + size)), [size <= 1e8, size >= 1e-8])
    assert problem.solve() == pytest.approx(1e-8 / (1 + 1e-8), rel=1e-9, abs=0)
    assert problem.status == "optimal"


def test_a_sweep_factorises_the_constraint_once_and_starts_warm(monkeypatch):
    n, rng = 260, np.random.default_rng(0)
    x, radius = cp.Variable(n), cp.Parameter(nonneg=True)
    top = cp.quad_form(x, shapes.symmetric(rng, n)) + rng.standard_normal(n) @ x
    objective = Minimize(ratio(top, 1 + cp.quad_form(x, shapes.gram(rng, n))))
    constraints = [cp.quad_form(x, shapes.gram(rng, n)) <= radius**2]
    problem, calls, factorise = Problem(objective, constraints), [], feasible._definite_factor
    monkeypatch.setattr(feasible, "_definite_factor", lambda *a: calls.append(a) or factorise(*a))
    warm = []
    for radius.value in np.linspace(1, 1.5, 8):
        problem.solve()
        warm.append(problem.result)
    assert len(calls) == 1
    cold = Problem(objective, constraints)
    assert cold.solve() == pytest.approx(warm[-1].value, rel=1e-10)
    assert warm[-1].iterations < cold.result.iterations


def test_a_sweep_keeps_its_subspace_through_jumps():
    n, rng = 150, np.random.default_rng(1)
    x, radius = cp.Variable(n), cp.Parameter(nonneg=True)
    top = cp.quad_form(x, shapes.symmetric(rng, n)) + rng.standard_normal(n) @ x
    objective = Minimize(ratio(top, 1 + cp.quad_form(x, shapes.gram(rng, n))))
    constraints = [cp.quad_form(x - 0.001, shapes.gram(rng, n)) <= radius**2]
    problem, steps = Problem(objective, constraints), []
    for radius.value in np.linspace(1, 1.3, 12):
        problem.solve()
        steps.append(problem.result.iterations)
    assert 2 * steps[-1] < steps[0]
    for radius.value in (300, 0.1, 5):
        problem.solve(tol=1e-10)
        (other := Problem(objective, constraints)).solve("diagonalization")
        cold = other.result
        assert problem.status == "optimal" and problem.result.certificate.verify()
        assert problem.result.x == pytest.approx(cold.x, abs=1e-6 * abs(cold.x).max())
