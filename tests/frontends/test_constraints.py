"""CVXPY constraints and variable attributes as rows, and their duals on the way back."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fracmodel import Maximize, Minimize, NotQuadraticError, Problem
from fracmodel.model.program import LinearRows
from fracmodel.model.result import Outcome
from tests.frontends.support import model_of, move_to, read, rows_at

RNG = np.random.default_rng(0)
C = RNG.standard_normal((3, 3))
S, P, c = C + C.T, C @ C.T + np.eye(3), RNG.standard_normal(3)
K = C + 1j * RNG.standard_normal((3, 3))
H = K @ K.conj().T
x, t, X = cp.Variable(3), cp.Variable(), cp.Variable((3, 2))
z = cp.Variable(3, complex=True)

# Each with its numbers of linear and of quadratic rows.
INEQUALITIES = {
    "both sides": (cp.quad_form(x, S) + 1 >= cp.sum_squares(x - c) - t, 0, 1),
    "linear": (2 + t >= C @ X, 6, 0),
    "NonNeg": (cp.NonNeg(x + 1), 3, 0),
    "entrywise": (cp.square(cp.abs(z)) <= [2, 3, 4], 0, 3),
    "mixed entries": (cp.hstack([t**2, t]) <= 0.5, 1, 1),
    "norm": (2 * cp.norm(x - c) + 1 <= 5, 0, 1),
    "outside a norm": (cp.norm(x) >= 1.5, 0, 1),
    "norms on an axis": (cp.norm(X, axis=0) <= [1.5, 2.5], 0, 2),
    "one norm, two bounds": (cp.multiply([1, -1], cp.norm(x)) <= [2, -1], 0, 2),
    "std": (cp.std(C @ x) <= 0.5, 0, 1),
    "root of a form": (cp.sqrt(cp.quad_form(x - c, P)) <= 3, 0, 1),
    "SOC": (cp.SOC(cp.Constant(2), x - c), 0, 1),
    "SOC by rows": (cp.SOC(cp.Constant([1, 2, 3]), X, axis=1), 0, 3),
    "modulus": (cp.abs(z) <= 2, 0, 3),
    "abs": (cp.abs(x - c) <= 1.5, 6, 0),
    "abs under a variable": (3 * cp.abs(x) <= t + 4, 6, 0),
    "outside an abs": (cp.abs(t) >= 0.5, 0, 1),
    "abs of a quadratic": (cp.abs(cp.sum_squares(x) - 3) <= 1, 0, 2),
    "norm_inf": (cp.norm_inf(x) / 2 <= 0.6, 6, 0),
    "norm_inf on an axis": (cp.norm_inf(X, axis=1) <= [1, 2, 3], 12, 0),
    "complex norm_inf": (cp.norm_inf(z) <= 2, 0, 3),
    "max": (cp.max(x) <= t + 1, 3, 0),
    "min": (cp.min(X, axis=0) >= [-1, -2], 6, 0),
    "maximum": (cp.maximum(x, t) <= 1, 6, 0),
}


@pytest.mark.parametrize("name", INEQUALITIES)
def test_rows_hold_exactly_where_the_constraint_does(name):
    constraint, linear, quadratic = INEQUALITIES[name]
    model = model_of(0, [constraint])
    program = model.read()
    assert sum(len(b) for b in program.constraints if isinstance(b, LinearRows)) == linear
    assert program.row_count == linear + quadratic
    verdicts = set()
    for point in np.random.default_rng(1).standard_normal((60, program.size)):
        move_to(model, point)
        holds = bool(constraint.value(tolerance=0))
        assert (rows_at(program, point) <= 0).all() == holds
        verdicts.add(holds)
    assert verdicts == {True, False}
    assert_allclose(rows_at(model.read(point), 0 * point), rows_at(program, point), atol=1e-12)


def test_a_norm_bound_keeps_the_units_of_the_norm():
    (row,) = Problem(Minimize(0), [4 * cp.norm(x - c) <= 12]).coefficients().constraints
    assert_allclose(row.A, np.eye(3))
    assert row.c == pytest.approx(c @ c - 9)


def test_a_negative_radius_holds_nowhere_or_everywhere():
    far = 1e6 * c
    assert rows_at(read(0, [cp.norm(x - far) <= -1e-9]), far) > 0
    assert rows_at(read(0, [cp.norm(x - far) == -1]), far + np.array([1, 0, 0])) > 0
    assert rows_at(read(0, [cp.norm(x - far) >= -1]), far) < 0


def test_complex_equalities_give_both_parts_unless_one_is_rounding():
    point = np.arange(6.0)
    w = point[:3] + 1j * point[3:]
    gap, skew = K @ w - 1j, w.conj() @ K @ w - 2
    assert_allclose(rows_at(read(0, [K @ z == 1j]), point), [*gap.real, *gap.imag])
    assert_allclose(rows_at(read(0, [z.H @ K @ z == 2]), point), [skew.real, skew.imag])
    hermitian = (w.conj() @ H @ w).real - 2
    assert_allclose(rows_at(read(0, [z.H @ (H + 1e-15 * K) @ z == 2]), point), [hermitian])
    assert_allclose(rows_at(read(0, [z.H @ (1j * H + 1e-15 * K) @ z == 2j]), point), [hermitian])


def test_a_far_centre_keeps_its_radius():
    centre = 1e8 * np.arange(1.0, 4)
    model = model_of(0, [cp.quad_form(x - centre, P) <= 1])
    near = model.read(centre).constraints[0].form
    assert (near.f.tolist(), near.c) == ([0, 0, 0], -1)
    assert near.A is model.read().constraints[0].form.A


@pytest.mark.parametrize(
    "constraint",
    [cp.norm1(x) <= 1, cp.norm(x) <= t, cp.SOC(t, x), cp.sqrt(t) >= 1, cp.diag(x) >> 0],
)
def test_dcp_constraints_pass_through_with_their_duals(constraint):
    bound = x[0] <= 1
    model = model_of(0, [constraint, bound])
    program = model.read()
    assert program.conic.written.nodes[0] is constraint
    dual = [1.0, 2.0] if isinstance(constraint, cp.SOC) else 3.0
    point = np.arange(float(program.size))
    model.write(Outcome("optimal", 0, 0, "convex", point, np.array([5.0]), (dual,)))
    assert (constraint.dual_value, bound.dual_value) == (dual, 5)
    assert_allclose(program.conic.written.layout.coordinates().value, point)


@pytest.mark.parametrize(
    ("constraint", "error", "message"),
    [
        (cp.norm1(x) >= 1, NotQuadraticError, r"in constraint 1, norm1"),
        (cp.norm_inf(x) >= 1, NotQuadraticError, "at least one of several"),
        (cp.max(x) == 1, NotQuadraticError, "at least one of several"),
        (cp.exp(t) / (1 + t**2) <= 1, NotQuadraticError, "once it is multiplied out"),
    ],
)
def test_no_constraint_is_dropped(constraint, error, message):
    with pytest.raises(error, match=message):
        read(0, [x >= 0, constraint])


@pytest.mark.parametrize(
    ("attributes", "size", "pairs"),
    [
        ({}, 9, 0),
        ({"symmetric": True}, 6, 0),
        ({"PSD": True}, 6, 0),
        ({"NSD": True}, 6, 0),
        ({"diag": True}, 3, 0),
        ({"sparsity": ([0, 2], [1, 1])}, 2, 0),
        ({"imag": True}, 9, 0),
        ({"complex": True}, 18, 9),
        ({"hermitian": True}, 9, 3),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.* a sparse CVXPY expression")
def test_structural_attributes_shape_the_coordinates(attributes, size, pairs):
    V = cp.Variable((3, 3), **attributes)
    model = model_of(cp.real(cp.sum(cp.multiply(K, V))), [cp.norm1(V[0]) <= 1])
    program = model.read()
    point = np.random.default_rng(0).standard_normal(size)
    model.write(Outcome("optimal", 0, 0, "convex", point))
    value = model.values(point)[V]
    assert program.objective(point) == pytest.approx((K * value).sum().real)
    assert_allclose(program.conic.written.layout.coordinates().value, point)
    is_cone = "PSD" in attributes or "NSD" in attributes
    assert len(program.conic.constraints) == 1 + is_cone
    allowed = value.T if is_cone else V.project(value)
    assert_allclose(allowed @ np.eye(3), value)
    found = [] if program.complex_pairs is None else point[program.complex_pairs] @ [1, 1j]
    assert len(found) == pairs
    assert np.isin(found, value).all()


def test_signs_and_bounds_follow_the_constraints():
    lower = np.array([-np.inf, 1.0])
    u, v = cp.Variable(2, nonneg=True), cp.Variable(neg=True)
    w, y = cp.Variable(2, bounds=[lower, 4]), cp.Variable(bounds=[None, 7])
    model = model_of(cp.sum(u) + v + cp.sum(w) + y, [v >= -9])
    point = np.arange(1.0, 7)
    assert rows_at(model.read(), point).tolist() == [-12, -1, -2, 3, -4, 0, 1, -1]
    w.bounds[0][1] = 2.0
    assert rows_at(model.read(), point)[4] == -3


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="bounds take parameters from 1.9")
def test_bounds_may_be_parameters():
    upper = cp.Parameter(value=7.0)
    model = model_of(cp.Variable(bounds=[None, 2 * upper]))
    assert rows_at(model.read(), np.ones(1)) == -13
    upper.value = 8.0
    assert rows_at(model.read(), np.ones(1)) == -15


TARGET = np.array([3.0, -2.0, 4.0])
RELAXED = {
    "ball": lambda e: cp.sum_squares(x) <= 1 + e,
    "reversed": lambda e: 2 + e >= cp.quad_form(x, P),
    "sphere": lambda e: cp.sum_squares(x) == 90 + e,
    "norm": lambda e: 3 * cp.norm(x - c) + 1 <= 4 + e,
    "outside a norm": lambda e: -2 * cp.norm(x) <= -30 + e,
    "norm held": lambda e: -2 * cp.norm(x) == -3 + e,
    "budget": lambda e: cp.sum(x) == 1 + e,
}


@pytest.mark.parametrize("sense", [Minimize, Maximize])
@pytest.mark.parametrize("name", RELAXED)
def test_duals_match_finite_differences(name, sense):
    slack, sign = cp.Parameter(), 1 if sense is Minimize else -1
    constraint = RELAXED[name](slack)
    objective = cp.sum_squares(x - TARGET) / (50 + cp.quad_form(x, P / 100))
    problem = Problem(sense(sign * objective), [constraint])
    optima = []
    for slack.value in (1e-4, -1e-4, 0.0):
        optima.append(problem.solve(tol=1e-11))
    improvement = -sign * (optima[0] - optima[1]) / 2e-4
    assert abs(improvement) > 1e-3
    assert constraint.dual_value == pytest.approx(improvement, rel=1e-5)


@pytest.mark.parametrize(
    "constraint",
    [
        cp.SOC(cp.Constant(1.0), x),
        cp.SOC(cp.Constant([1.0, 2.0]), X),
        cp.norm(X, axis=1) <= [1, 2, 9],
        cp.abs(x) <= 2.5,
        cp.norm_inf(x) <= 1,
        cp.NonNeg(1 - x),
        X[:2] == C[:2, :2],
        K[:2] @ z == 1j,
    ],
    ids=lambda constraint: str(constraint)[:20],
)
def test_duals_match_cvxpy_on_convex_problems(constraint):
    (variable,) = constraint.variables()
    objective = cp.Minimize(cp.sum_squares(variable.T - np.broadcast_to(TARGET, variable.T.shape)))
    cp.Problem(objective, [constraint]).solve(solver="CLARABEL")
    expected = [dual.value for dual in constraint.dual_variables]
    Problem(objective, [constraint]).solve()
    for dual, reference in zip(constraint.dual_variables, expected, strict=True):
        assert np.shape(dual.value) == np.shape(reference)
        assert_allclose(dual.value, reference, atol=1e-3)


def test_an_unknown_dual_is_none():
    ball, bound = cp.sum_squares(x) <= 1, x[0] >= 0
    model = model_of(0, [ball, bound])
    model.read()
    model.write(Outcome("optimal", 0, 0, "sdp", np.zeros(3), np.array([np.nan, 2.0])))
    assert (ball.dual_value, bound.dual_value) == (None, 2)


def test_a_loop_of_scalar_constraints_is_one_block_with_each_its_own_dual():
    x, cap = cp.Variable(120), cp.Parameter(value=1.0)
    rows = [x[i] + 2 * x[i - 1] <= cap * i / 100 for i in range(100)]
    rows += [x[100:102] >= 3, *(x[i] == i / 100 for i in range(105, 120)), x[103] ** 2 <= 1]
    objective = cp.Minimize(cp.sum_squares(x - 2))
    problem = Problem(objective, rows)
    for cap.value in (1.0, 7.0):
        value = cp.Problem(objective, rows).solve(cp.CLARABEL)
        duals = np.hstack([row.dual_value for row in rows])
        assert problem.solve() == pytest.approx(value, rel=1e-6)
        assert_allclose(np.hstack([row.dual_value for row in rows]), duals, atol=1e-3)
    assert list(map(len, problem._model.read().constraints)) == [102, 15, 1]
