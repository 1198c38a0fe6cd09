"""What holds for every solver, because one state checks its work and one judge gives the status."""

import contextlib
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import FracModelWarning, NotQuadraticError, SolverError
from fracmodel.certify import s_lemma
from fracmodel.certify.points import row_values
from fracmodel.exact import table
from fracmodel.model.program import LinearRows
from fracmodel.model.quadratic import Constraint
from fracmodel.presolve.program.base import Transform
from tests.problems import ONE_CONSTRAINT, RUNS

every_run = pytest.mark.parametrize(("known", "backend"), RUNS.values(), ids=RUNS)


def assert_solved(problem, known, backend):
    assert problem.solve(backend) == pytest.approx(known.value, rel=1e-6)
    assert problem.status == "optimal" and problem.result.certificate.verify()


def assert_not_misled(problem, known, backend):
    """A `SolverError` or a lower status will do, but no value or bound past the optimum."""
    quietly = warnings.catch_warnings(action="ignore", category=FracModelWarning)
    # Only the method for ratios that ignore scale takes norm1(u) == 1, so if it fails all refuse.
    is_direction = known.write.__name__ == "direction"
    with quietly, contextlib.suppress(NotQuadraticError if is_direction else SolverError):
        problem.solve(backend, max_iters=5)
    if (result := problem.result) is not None:
        sign, slack = (
            -1 if isinstance(problem.objective, cp.Maximize) else 1,
            1e-6 * abs(known.value),
        )
        assert sign * (result.bound - known.value) <= slack
        assert sign * (result.value - known.value) >= -slack
        assert result.status != "optimal" or abs(result.value - known.value) <= slack


def test_every_solver_finishes_a_problem_of_the_table(monkeypatch):
    finished = set()

    def watched(row, run):
        return lambda state: finished.add(row) if run(state) is None else None

    for row, solver in enumerate(table.SOLVERS):
        monkeypatch.setitem(vars(solver), "run", watched(row, solver.run))
    for known, backend in RUNS.values():
        assert_solved(known.problem(), known, backend)
    assert_solved(RUNS["ball-auto"][0].problem(idle=True), *RUNS["ball-auto"])
    assert finished == set(range(len(table.SOLVERS)))


@pytest.mark.parametrize("centre", [0, 1e4, 1e8])
@pytest.mark.parametrize("run", [name for name, (known, _) in RUNS.items() if known.can_move])
def test_a_shift_and_an_idle_constraint_change_nothing(run, centre):
    known, backend = RUNS[run]
    assert_solved(known.problem(centre=centre), known, backend)
    if backend not in ONE_CONSTRAINT or backend in ("auto", "sdp"):
        assert_solved(known.problem(centre=centre, idle=True), known, backend)


@every_run
def test_a_backend_that_answers_other_problems_is_not_believed(known, backend, monkeypatch):
    """It offers the proof of a tighter problem, and the point of a looser one."""
    tighter, looser = known.problem(room=0.6), known.problem(room=1.6)
    for other in (tighter, looser):
        assert other.solve(backend) != pytest.approx(known.value, rel=1e-2)

    def lie(state, solvers=None):
        state.update_bound(tighter.result.certificate.proof)
        state.update_incumbent(looser.result.x)
        state.update_incumbent(tighter.result.x)
        state.update_limit(state.cost - 1, tighter.result.x)

    monkeypatch.setattr(table, "solve", lie)
    problem = known.problem()
    assert_not_misled(problem, known, backend)
    assert problem.status != "optimal" or problem.result.certificate.verify()


def tightened(block):
    if block.equality:
        return block
    if isinstance(block, LinearRows):
        return replace(block, h=block.h + 0.2 * abs(block.h))
    return Constraint(block.form + 0.2 * abs(block.form.c), False)


def corrupted(rewrite):
    """Rows that cut off the optimum give a point and a bound that agree, and are both wrong."""
    program = rewrite.program
    damaged = replace(program, constraints=tuple(map(tightened, program.constraints)))
    if np.array_equal(constants(damaged), constants(program)):
        damaged = replace(program, numerator=program.numerator + 0.1)
    return replace(rewrite, program=damaged)


def constants(program):
    return np.append(row_values(program, np.zeros(program.size)), program.numerator.c)


# These take no `Transform`. Most go through a standard form, which the next test corrupts.
WITHOUT_REDUCTIONS = (
    "ball-",
    "box-tree",
    "lattice-",
    "two_ratios-",
    "two_quotients-",
    "capped_sharpe-",
    "nearest_in_a_diamond-auto",
    "nearest_in_a_diamond-convex",
    "ratio_floor-",
    "fairness-",
    "rate-",
    "trace-",
    "skewed_fit-",
)
REDUCED = {name: run for name, run in RUNS.items() if not name.startswith(WITHOUT_REDUCTIONS)}


@pytest.mark.parametrize(("known", "backend"), REDUCED.values(), ids=REDUCED)
def test_a_corrupted_reduction_proves_nothing_false(known, backend, monkeypatch):
    used, changed, applied = set(), set(), Transform.applied
    monkeypatch.setattr(
        Transform, "applied", lambda r, *args: used.add(type(r)) or applied(r, *args)
    )
    assert_solved(known.problem(), known, backend)
    kinds = {kind for kind in used if kind.is_substitution}
    for kind in sorted(kinds, key=str):

        def apply(transform, *args, kind=kind, honest=kind.apply):
            damaged = corrupted(rewrite := honest(transform, *args))
            if not np.array_equal(constants(damaged.program), constants(rewrite.program)):
                changed.add(kind)
            return damaged

        with monkeypatch.context() as patch:
            patch.setattr(kind, "apply", apply)
            assert_not_misled(known.problem(), known, backend)
    assert changed and changed == kinds


@pytest.mark.parametrize("backend", ONE_CONSTRAINT[1:])
def test_a_corrupted_standard_form_proves_nothing_false(backend, monkeypatch):
    known, original = RUNS["ball-auto"][0], s_lemma.standardise
    problem = known.problem()
    assert_solved(problem, known, backend)

    def standardise(program, shape, cache):
        return original(replace(program, numerator=program.numerator + 0.1), shape, cache)

    monkeypatch.setattr(s_lemma, "standardise", standardise)
    assert not problem.result.certificate.verify()
    assert_not_misled(problem, known, backend)
    assert problem.status != "optimal"
