"""Small problems with known answers, and the outcomes that are not an optimum."""

import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest
import sympy

from fracmodel import (
    BackendError,
    DenominatorError,
    FracModelWarning,
    Maximize,
    Minimize,
    NotQuadraticError,
    Problem,
    SolverError,
    ratio,
)
from fracmodel.model.context import Context
from fracmodel.model.options import Options
from tests.proofs import core, with_core
from tests.several.support import Portfolio, indefinite, solved, without_a_budget

a, b, c = sympy.symbols("a b c")
SIMPLEX = [sympy.Eq(a + b + c, 1), a >= 0, b >= 0, c >= 0]
BOX = [side for s in (a, b, c) for side in (s >= -1, s <= 1)]
GAIN, VARIANCE = 3 * a + 2 * b - c, 4 * a**2 + b**2 + c**2
CASES = {
    "return over variance": (Maximize, GAIN, VARIANCE, SIMPLEX, 2.894436802675),
    "sharpe": (Maximize, GAIN, sympy.sqrt(VARIANCE), SIMPLEX, 2.5),
    "squared sharpe": (Maximize, sympy.expand(GAIN**2), VARIANCE, SIMPLEX, 6.25),
    "squared sharpe, upside down": (Minimize, VARIANCE, GAIN**2, SIMPLEX, 0.16),
    "half ball": (
        Minimize,
        -2 * a**2 + b**2 + 3 * a / 10,
        1 + a**2 + b**2,
        [a**2 + b**2 <= 1, 2 * a >= -1],
        -0.85,
    ),
    "box": (Minimize, a * b - b * c + a / 2, 2 + a**2 + c, BOX, -1.059016994377),
}
BOTH = pytest.mark.parametrize("backend", ["convex", "sdp"])


def case(name):
    sense, top, bottom, constraints, value = CASES[name]
    return Problem(sense(ratio(top, bottom)), constraints), value


@pytest.mark.parametrize("backend", ["auto", "sdp", "convex"])
@pytest.mark.parametrize("name", CASES)
def test_each_backend_solves_a_case_or_names_one_that_does(name, backend):
    problem, value = case(name)
    if backend == "convex" and name in ("half ball", "box"):
        with pytest.raises(BackendError, match='Use backend="sdp"'):
            problem.solve(backend=backend)
        return
    result = solved(problem, value, backend, rel=1e-9)
    assert backend in ("auto", result.backend)
    read = problem.coefficients()
    assert len(result.certificate.multipliers) == len(read.constraints)
    assert max(q(result.x) for q in read.constraints) <= 1e-12


@pytest.mark.parametrize("backend", ["auto", "sdp", "convex"])
def test_changed_multipliers_do_not_verify(backend):
    certificate = solved(case("return over variance")[0], backend=backend).certificate
    given = certificate.multipliers
    for changed in (given + 1, given * 1.01, -given, given[:-1], given * np.nan):
        assert not dataclasses.replace(certificate, multipliers=changed).verify()


def test_a_cone_proof_is_checked_against_the_data():
    certificate = solved(case("sharpe")[0], backend="convex", solver="CLARABEL").certificate
    program, (proof,) = certificate.program, core(certificate).cases

    def holds(program=program, **forged):
        """Whether any bound is proved, so that no comparison with the claimed one can hide it."""
        changed = with_core(certificate, cases=(dataclasses.replace(proof, **forged),))
        return changed.proof.check(program, Context(Options())) is not None

    assert holds()
    assert not holds(dataclasses.replace(program, numerator=program.numerator * 1.000001))
    assert not holds(dataclasses.replace(program, denominator=program.denominator * 0.999999))
    assert not holds(ratio=proof.ratio * (1 - 1e-9))
    assert not holds(y=-proof.y)


def test_one_constraint_is_tried_alone_and_keeps_its_row():
    x, A = cp.Variable(6), indefinite(6)
    loose, ball = x <= 5, cp.sum_squares(x) <= 1
    result = solved(Problem(Minimize(cp.quad_form(x, A)), [loose, ball]), np.linalg.eigvalsh(A)[0])
    assert result.backend not in ("sdp", "convex")
    assert result.certificate.multipliers == pytest.approx([0] * 6 + [-result.value], abs=1e-6)
    assert ball.dual_value == pytest.approx(-result.value) and not loose.dual_value.any()


def test_a_slack_norm_does_not_stop_a_problem_that_is_not_convex():
    x, A = cp.Variable(6), indefinite(6)
    objective, ball = Minimize(cp.quad_form(x, A)), cp.sum_squares(x) <= 1
    solved(Problem(objective, [ball, cp.norm1(x) <= 3]), np.linalg.eigvalsh(A)[0])


@BOTH
@pytest.mark.parametrize(
    "clash",
    [
        lambda x: [cp.sum(x) == 1, x <= 0.1],
        lambda x: [x[0] <= -1],
        lambda x: [x[0] - x[1] == 1, x[0] - x[1] == 2],  # these agree at infinity
        lambda x: [cp.sum_squares(x + 1) <= 1],
    ],
)
def test_an_empty_set_is_proved_empty(clash, backend):
    p = Portfolio(4)
    problem = Problem(Maximize(p.gain / p.risk), [p.w >= 0, *clash(p.w)])
    assert problem.solve(backend=backend) == -math.inf
    assert problem.status == "infeasible" and p.w.value is None
    assert problem.result.certificate.verify()


def test_an_empty_set_that_is_not_convex():
    x = cp.Variable(4)
    problem = Problem(Minimize(x[0] * x[1]), [cp.sum_squares(x) >= 4.1, x <= 1, x >= -1])
    assert problem.solve() == math.inf and problem.result.certificate.verify()


def test_finding_no_point_is_not_infeasible(monkeypatch):
    x = cp.Variable(5)  # five signs cannot sum to zero, but their relaxation can
    problem = Problem(Minimize(x[0]), [cp.square(x) == 1, cp.sum(x) == 0])
    problem.solve(backend="sdp", max_iters=1)
    assert problem.status == "user_limit" and x.value is None
    without_a_budget(monkeypatch)
    with pytest.raises(SolverError, match="no proof that there is none"):
        problem.solve(backend="sdp")


@BOTH
def test_unbounded_along_a_ray_and_at_a_pole(backend):
    x = cp.Variable(2)
    ray = Problem(Maximize(x[0] / (1 + x[1])), [x >= 0])
    riskless = Problem(Maximize(cp.sum(x) / cp.square(x[1])), [x >= 0, cp.sum(x) == 1])
    for problem in (ray, riskless):
        assert problem.solve(backend=backend) == math.inf and problem.status == "unbounded"


@BOTH
def test_a_supremum_at_infinity_is_unattained(backend):
    x = cp.Variable(2)
    objective = x[0] / (1 + cp.sum(x))
    problem = Problem(Maximize(objective), [x >= 0])
    with pytest.warns(FracModelWarning, match="unattained"):
        assert problem.solve(backend=backend) == pytest.approx(1, abs=1e-8)
    assert x.value.min() >= 0 and 1 - 1e-5 < objective.value < 1


@pytest.mark.parametrize(
    "denominator",
    [
        lambda x: 1 - 2 * x[1],
        lambda x: cp.sum_squares(x - 0.5) - 0.01,
        lambda x: 1 - 1.01 * x[0] * x[1],
        lambda x: 1e-12 * (cp.norm1(x - 0.5) - 0.01),
        lambda x: cp.sum(cp.log(1 + x)) - 0.1,
    ],
)
def test_a_denominator_that_is_not_positive_has_a_witness(denominator):
    x = cp.Variable(3)
    bottom = denominator(x)
    with pytest.raises(DenominatorError) as caught:
        Problem(Minimize((1 + x[0]) / bottom), [x >= 0, x <= 1]).solve()
    x.value = point = caught.value.point
    assert point.min() >= 0 and point.max() <= 1 and bottom.value < 0


@BOTH
def test_a_denominator_that_is_zero_throughout(backend):
    x = cp.Variable(2)
    with pytest.raises(DenominatorError, match="zero") as caught:
        Problem(Minimize((1 + x[1] ** 2) / x[0]), [x >= 0, x[0] <= 0]).solve(backend=backend)
    assert caught.value.point[0] == 0


@pytest.mark.parametrize(
    ("denominator", "value"),
    [
        (lambda x: x[0], 2),
        (lambda x: x[0] * x[1], 2 / 3),
        (lambda x: x[0] * (3 - x[0]), 2 * (1 + math.sqrt(10)) / 9),
    ],
)
def test_a_denominator_may_touch_zero(denominator, value):
    x = cp.Variable(2)
    solved(Problem(Minimize((1 + x[0] ** 2) / denominator(x)), [x >= 0, x <= 3]), value)


def test_the_sign_of_a_concave_denominator_is_proved():
    x = cp.Variable(2)
    solved(Problem(Minimize(ratio(1, 3 - cp.norm1(x))), [cp.norm1(x) <= 1]), 1 / 3)


@BOTH
def test_a_time_limit_of_zero_claims_nothing(backend):
    problem = Portfolio().sharpe()
    problem.solve(backend=backend, time_limit=0)
    assert problem.status == "user_limit" and problem.result.bound == math.inf


def test_what_a_named_backend_cannot_take_is_refused():
    p = Portfolio(4)
    with pytest.raises(NotQuadraticError, match="norm1"):
        p.sharpe(cp.norm1(p.w) <= 2).solve(backend="sdp")
    with pytest.raises(BackendError, match="quartic"):
        Problem(Maximize(cp.quad_form(p.w, indefinite(4)) / p.risk), p.long_only).solve("sdp")
