"""Atoms that CVXPY or SymPy make easy to misread, each against a value in closed form."""

import gc
import math
import pickle
import types

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import sympy
from cvxpy.transforms.partial_optimize import partial_optimize

from fracmodel import (
    FracModelWarning,
    Maximize,
    Minimize,
    ModelError,
    Problem,
    Quadratic,
    ratio,
    solve_batch,
    solve_many,
)
from fracmodel.frontends.cvx.cones import compile_cones
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.linalg.cones import cone_blocks

a = sympy.Symbol("a", real=True)
t, s, x = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(3)
S = cp.Variable((2, 2), symmetric=True)


def assert_optimum(problem, expected):
    assert problem.solve() == pytest.approx(expected, rel=2e-6, abs=1e-8)
    assert problem.status == "optimal"
    assert problem.result.certificate.verify()


@pytest.mark.parametrize(
    ("objective", "constraints", "expected"),
    [
        (Minimize(a**-3), [a >= 1, a <= 2], 1 / 8),
        (Maximize(3 * (a + 1) ** -5), [a >= 1, a <= 2], 3 / 32),
        (Minimize(a**-4), [a >= -2, a <= -1], 1 / 16),
        (Minimize(a), [a**-4 <= sympy.Rational(1, 16), a >= 1, a <= 3], 2),
        (Maximize(a / sympy.sqrt(sympy.pi)), [a >= 1, a <= 2], 2 / math.sqrt(math.pi)),
        (Maximize(a / (1 - sympy.pi)), [a >= 1, a <= 2], 1 / (1 - math.pi)),
        (Maximize(a * sympy.pi**-3), [a >= 1, a <= 2], 2 / math.pi**3),
        (Maximize(sympy.log(1 + a, 2, evaluate=False)), [a >= 1, a <= 3], 2),
        (Maximize(sympy.log(a, sympy.S.Half, evaluate=False)), [a >= 2, a <= 4], -1),
        (Maximize(ratio(sympy.Abs(a + 3), -a)), [a >= -3, a <= -1], 2),
        (Maximize(ratio(sympy.sqrt(a**2 + 3), -2 * a)), [a >= -3, a <= -1], 1),
    ],
    ids=str,
)
def test_sympy_powers_logarithms_and_signs(objective, constraints, expected):
    assert_optimum(Problem(objective, constraints), expected)


@pytest.mark.parametrize("given", [cp.Constant, lambda h: cp.Parameter(2, complex=True, value=h)])
def test_small_complex_data_keep_their_real_parts(given):
    h, w = np.array([0.9 + 1.2j, -0.8 + 0.3j]), cp.Variable(2, complex=True)
    gain = cp.real(given(1e-5 * h) @ w)
    problem = Problem(Maximize(gain), [cp.norm1(w) <= 1e5, cp.norm1(w) <= 1e5 * gain])
    assert_optimum(problem, abs(h).max())


@pytest.mark.parametrize(("p", "expected"), [(1, 4), (np.inf, 8)])
def test_a_norm_keeps_its_dimensions(p, expected):
    X = cp.Variable((2, 2), integer=True)
    cap = cp.norm(X, p, axis=1, keepdims=True) + cp.pos(-X[:, :1]) <= np.array([[1], [3]])
    assert_optimum(Problem(Maximize(cp.sum(X)), [cap]), expected)


def test_complex_squares_along_an_axis():
    W, caps = cp.Variable((2, 2), complex=True), np.array([4.0, 12.0])
    cap = cp.sum_squares(W, axis=1) + cp.norm1(W, axis=1) <= caps  # 2 w^2 + 2 w, at w = 1 and 2
    assert_optimum(Problem(Maximize(cp.real(cp.sum(W))), [cap]), 6)


def test_a_tiny_matrix_is_neither_zero_nor_affine():
    y = cp.Variable(2)
    cost = cp.quad_form(y, np.diag([1, 1e-11])) + 1e-11 * cp.norm1(y)
    assert_optimum(Problem(Maximize(y[1]), [1e11 * cost <= 2, y[0] == 0]), 1)
    gain = cp.quad_form(y, 1e-11 * np.eye(2)) / 1e-11
    problem = Problem(Maximize(gain - cp.norm1(y)), [cp.abs(y) <= 3])
    try:
        assert_optimum(problem, 12)
    except ModelError as refusal:
        assert "concave" in str(refusal)


@pytest.mark.parametrize(
    ("objective", "constraints", "expected"),
    [
        (Maximize(cp.sum(x)), [cp.sum_largest(x, 4) <= 1], 1),
        (Minimize(cp.sum(x)), [cp.sum_smallest(x, 3.5) >= 1], 1),
        (Minimize((t + 3) ** 2.0 + cp.norm1(t - x[0]) + cp.norm1(x)), [], 2.75),
        (Minimize((t + 3) ** 4.0 + cp.norm1(x)), [t <= -4], 1),
        (Minimize(cp.pnorm(x, math.pi)), [cp.sum(x) == 3], 3 ** (1 / math.pi)),
        (Minimize(t**math.e + cp.norm1(x)), [t >= 50], 50**math.e),
        (Maximize(cp.geo_mean(x, [1, math.pi, 0])), [x <= [1, 9, 1]], 9 ** (1 / (1 + 1 / math.pi))),
        (Maximize(cp.log_det(S)), [cp.trace(S) <= 4], math.log(4)),
        (Minimize(cp.tr_inv(S)), [cp.trace(S) <= 4], 1),
        (Maximize(t), [cp.perspective(cp.square(t), s) <= 1, s <= 4], 2),
        (Maximize(x[0]), [cp.suppfunc(S0 := cp.Variable(3), [cp.norm1(S0) <= 2])(x) <= 1], 0.5),
    ],
    ids=range(11),
)
def test_awkward_atoms(objective, constraints, expected):
    assert_optimum(Problem(objective, constraints), expected)


def test_an_atom_with_a_problem_inside_is_refused_by_name():
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.abs(t - x[0]))), [t])
    with pytest.raises(ModelError, match="PartialProblem"):
        Problem(Minimize(inner + cp.sum_squares(x))).solve()


@pytest.mark.parametrize("sense", [Minimize, Maximize])
@pytest.mark.parametrize("p", [3, 6])
def test_a_power_has_one_domain_and_warns_where_it_cuts(sense, p):
    problem = Problem(sense((t + 1) ** p), [t >= -4, t <= -2])
    with pytest.warns(FracModelWarning, match=r"x\*\*2"):
        problem.solve()
    assert problem.status == "infeasible"
    assert_optimum(Problem(sense(t**p), [t >= 1, t <= 2]), 1 if sense is Minimize else 2**p)


def test_a_power_of_what_a_constraint_keeps_positive_does_not_warn():
    assert_optimum(Problem(Minimize((x[0] + x[1]) ** 3), [x[0] + x[1] >= 2]), 8)


def test_a_term_that_is_left_out_keeps_its_domain():
    weight = cp.Parameter(nonneg=True, value=0.0)
    assert_optimum(Problem(Maximize(weight * cp.sqrt(t) - t / (t + 5)), [t >= -1, t <= 3]), 0)
    box = [x >= -1, x <= 1]
    assert_optimum(Problem(Minimize(x[1] / (x[1] + 2)), [*box, cp.sqrt(x)[0] / 2 == 0.25]), 0)
    assert_optimum(Problem(Minimize(x[0]), [*box, cp.sqrt(x) >= -np.inf]), 0)


def test_cones_follow_a_parameter_in_a_perspective_and_bounds_changed_in_place():
    centre, upper = cp.Parameter(), np.ones(1)
    y = cp.Variable(1, bounds=[-upper, upper])
    limits = [cp.perspective(cp.square(t - centre), s) <= 1, s == 1, cp.norm1(y) + cp.abs(s) <= 9]
    problem = Problem(Maximize(t + y[0]), limits)
    for centre.value, upper[0] in ((1.0, 1.0), (3.0, 2.0)):
        assert_optimum(problem, centre.value + 1 + upper[0])


def test_a_list_of_labelled_members_is_aligned():
    A = pd.DataFrame(np.diag([1.0, 2, 4]), index=list("abc"), columns=list("abc"))
    f = pd.Series([4.0, 2, 0], index=list("cab"))
    lowest = solve_batch(Problem(Minimize(Quadratic(A, [f, 2 * f[::-1]]))))
    assert lowest.value == pytest.approx([-2, -8])
    lowest = solve_batch(Problem(Minimize(Quadratic([A, 2 * A.iloc[::-1, [1, 2, 0]]], f))))
    assert lowest.value == pytest.approx([-2, -1])


def held_by(root):
    """Every object that can be reached, other than through a class."""
    found, pending = {}, [root]
    while pending:
        if id(each := pending.pop()) not in found and not isinstance(each, type | types.ModuleType):
            found[id(each)] = each
            pending += (
                [] if callable(each) and not hasattr(each, "size") else gc.get_referents(each)
            )
    return found.values()


def test_certificates_are_plain_data_and_outlive_a_sweep():
    mean, most, budgets = np.array([1.0, 2, 3]), cp.Parameter(nonneg=True), (0.1, 0.2, 0.4)
    sharpe = mean @ x / (cp.norm(x) + most * cp.norm1(x))
    problem = Problem(Maximize(sharpe), [cp.sum(x) == 1, cp.norm1(x - 1 / 3) <= most])
    results = solve_many(problem for most.value in budgets)
    most.value = None
    for result in results:
        assert result.certificate.verify()
        assert pickle.loads(pickle.dumps(result.certificate)).verify()
        for each in held_by(result.certificate):
            assert not type(each).__module__.startswith("cvxpy")
            assert not isinstance(each, types.FunctionType | types.MethodType)


@pytest.mark.parametrize(("point", "is_inside"), [([1.0, 2, 4], True), ([3.0, 3, 3], False)])
def test_cones_are_numbers_over_the_layout(point, is_inside):
    G, cones = compile_cones(Layout([x]), [cp.ExpCone(*x)])
    ((cone, rows),) = cone_blocks(cones)
    inside = cone.excess((G @ [*point, 1.0])[rows][None])[0] <= 0
    assert inside == (point[1] * math.exp(point[0] / point[1]) <= point[2]) == is_inside


def test_the_domain_of_a_cube_is_announced_by_the_search_too():
    u = cp.Variable(2, bounds=[-1, 2])
    objective = Minimize(u[0] ** 3 * u[1] + u[0] - u[1] / (3 + u[0]))
    with pytest.warns(FracModelWarning, match=r"x\*\*2"):
        Problem(objective).solve()
    assert Problem(objective, [u[0] >= 0]).solve() == pytest.approx(-8 + 2 + 1 / 5, rel=1e-6)
