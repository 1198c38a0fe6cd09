"""Wide bounds, underflow and the edges of domains, where a tolerance could hide a wrong answer."""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import sympy

from fracmodel import DataError, DenominatorError, Maximize, Minimize, NotQuadraticError, Problem
from fracmodel.certify.graph_points import assess_point
from fracmodel.model.intervals import Box, multiply
from fracmodel.model.nodes.base import Node
from fracmodel.model.nodes.functions import Exp, Log, Power
from tests.sums.support import assert_proved

WIDE = [-1e9, 1e9]


def assessed(objective, rows, x):
    graph = Problem(Minimize(objective), rows)._model.graph()
    with np.errstate(all="ignore"):
        return assess_point(graph, graph.evaluate(np.array(x, float)), np.full(graph.width, 2e9))


def test_wide_bounds_excuse_no_negative_denominator():
    x = cp.Variable(bounds=WIDE)
    with pytest.raises(DenominatorError) as caught:
        Problem(Minimize(cp.exp(-x * x) / (x * x - 1) + cp.abs(x - 3))).solve()
    assert abs(caught.value.point[0]) < 1


def test_wide_bounds_excuse_no_violation():
    x, z = cp.Variable(2, bounds=[0, 1e9]), cp.Variable(boolean=True)
    assert_proved(Problem(Minimize(cp.sum(x) + z), [x[0] + 2 * x[1] + z >= 1e-4]), 5e-5)


def test_wide_bounds_make_no_small_cost_zero():
    x, z = cp.Variable(bounds=WIDE), cp.Variable(boolean=True)
    cost = cp.abs(x - 7 * z) + 5e-5 - 4e-5 * z * cp.exp(x - 7)
    assert_proved(Problem(Minimize(cost), [x <= 7]), 1e-5)


def test_a_tiny_constant_must_be_met():
    x = cp.Variable(2)
    assert assessed(cp.sum(x), [cp.sum(x) >= 1e-14], [0, 0]) is None
    assert assessed(cp.sum(x), [cp.sum(x) >= 1e-14], [0, 1e-14]) is not None


def test_a_row_of_large_integers_may_not_miss_by_one():
    n = cp.Variable(2, integer=True)
    assert assessed(n[0], [n[0] ** 2 - n[1] ** 2 == 1], [9e7, 9e7]) is None


def test_terms_that_cancel_make_no_cost_zero():
    x = cp.Variable(2)
    point = assessed(cp.quad_form(x, np.ones((2, 2))) + 10, [], [1e6, -1e6])
    assert point.floor < 1e-2


def test_a_small_denominator_of_wide_integers_is_no_pole():
    n = cp.Variable(2, integer=True, bounds=[0, 1e9])
    assert_proved(Problem(Maximize(1 / (0.5 * n[0] * n[0] + 0.3 * n[1]))), 1 / 0.3)


@pytest.mark.parametrize("atom", [cp.rel_entr, cp.kl_div])
def test_a_relative_entropy_is_zero_at_the_origin(atom):
    x, z = cp.Variable(bounds=[0, 1]), cp.Variable(boolean=True)
    problem = Problem(Minimize(atom(x, z) + z + 1))
    assert_proved(problem, 1.0)
    assert z.value == 0


@np.errstate(all="ignore")
def test_no_end_underflows_to_zero():
    small = np.array([1e-200]), np.array([1e-170])
    lower, upper = multiply(small, small)
    assert lower == 0 < upper
    for node, ends in (Node(Exp, (0,)), (-900, -800)), (Node(Power, (0,), 2.0), (0, 1e-170)):
        box = Box(np.array([ends[0], -np.inf]), np.array([ends[1], np.inf]))
        assert node.kind([1], [node]).forward(box)[1] > 0
    box = Box(np.array([0, -np.inf]), np.array([1, -800.0]))
    Log([1], [Node(Log, (0,))]).backward(box)
    assert 0 < box.upper[0] < 1e-200


def test_a_large_factor_stays_inside_its_power():
    x, y = cp.Variable(bounds=[0, 1e-40]), cp.Variable(bounds=[1, 2])
    assert_proved(Problem(Maximize(cp.power(1e40 * x, 8) * y)), 2.0)


def test_a_constant_that_overflows_is_refused():
    x, rate = cp.Variable(bounds=[1, 2]), cp.Parameter(value=0.0)
    with pytest.raises(DataError, match="overflows"):
        Problem(Minimize(cp.exp(rate * x + 800) * x)).solve(backend="tree")


def test_an_integer_exponent_needs_a_positive_base():
    n, a = sympy.Symbol("n", integer=True), sympy.Symbol("a")
    for base in (a, sympy.Integer(-2)):
        with pytest.raises(NotQuadraticError, match="positive=True"):
            Problem(Minimize(base**n + a), [n >= 1, n <= 3, a >= -2, a <= 2]).solve()
    b = sympy.Symbol("b", positive=True)
    assert_proved(Problem(Maximize(b**n), [n >= 1, n <= 3, b <= 2]), 8.0)


def test_a_denominator_may_be_negative_outside_the_numerators_domain():
    x, t = cp.Variable(3), np.linspace(1e-6, 1 - 1e-6, 100_001)
    problem = Problem(Maximize(cp.sum(cp.entr(x)) / (x[0] + 1)), [cp.sum(x) == 1])
    right = ((-t * np.log(t) - (1 - t) * np.log((1 - t) / 2)) / (t + 1)).max()
    assert problem.solve() == pytest.approx(right, rel=1e-6)
    assert problem.status == "optimal"


def test_a_far_integer_in_a_denominator_is_no_misreading():
    k = sympy.Symbol("k", integer=True)
    share = (k - 9998) / ((2 * k - 20000) ** 2 + (3 * k - 30001) ** 2 + 0.25)
    problem = Problem(Maximize(sympy.Abs(10002 - k)), [k >= 10000, k <= 10001, share >= 0.36])
    assert problem.solve() == 2 and problem.status == "optimal"


def test_a_point_beside_a_pole_has_the_value_that_is_reported():
    x = cp.Variable(bounds=[-103_000, -101_000])
    u = (x + 100_000) / 1000
    problem = Problem(Minimize((0.5 * u - 2) / (u + 3) ** 2), [(0.5 * u + 2) ** 2 / (u + 3) >= 1])
    with warnings.catch_warnings(action="ignore"):
        value = problem.solve(max_iters=200)
    if problem.status != "unbounded":
        exact = (Fraction(float(x.value)) + 100_000) / 1000
        assert value == pytest.approx(float((exact / 2 - 2) / (exact + 3) ** 2), rel=2e-6)
    assert problem.result.bound == -np.inf


def test_a_large_variable_buys_a_small_one_no_tolerance():
    small, large = cp.Variable(bounds=[-0.03, -0.01]), cp.Variable(bounds=[9.999e9, 10.001e9])
    a, b = 100 * small, (large - 1e10) / 1e6
    gain = a * (-3 * b - 0.5) - (0.5 * a) ** 2
    problem = Problem(Maximize(gain), [cp.pos(-0.5 * a - 1) + cp.pos(0.5 * b + 2 * a + 1) <= 0])
    assert problem.solve() == pytest.approx(6.0, rel=1e-5)  # at a = -2 and b = 1


def test_a_maximum_of_a_term_that_is_nowhere_defined_is_infeasible():
    x = cp.Variable()
    u = x / 100
    worst = cp.maximum(cp.log(3 - (0.5 * u + 40)), 0.5 * (u + 0.5))
    problem = Problem(Minimize(100 * worst), [x >= 0, x <= 200])
    assert problem.solve() == np.inf and problem.status == "infeasible"
