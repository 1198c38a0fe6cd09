"""Each refusal names a remedy, and following it gives the optimum."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import DenominatorError, Maximize, Minimize, NotQuadraticError, Problem
from tests.ratios.support import solved

x, p, t = cp.Variable(2), cp.Variable(2, nonneg=True), cp.Variable()
both = p / (p[::-1] + 1)


def refused(objective, constraints, remedy, error=NotQuadraticError):
    with pytest.raises(error, match=remedy):
        Problem(objective, constraints).solve()


def test_a_side_that_is_not_quadratic_gets_a_variable():
    rates, bounds = cp.log(1 + cp.multiply([1, 3], p)), cp.Variable(2)
    refused(Maximize(cp.min(rates / (p + 1))), [], "a variable of its own")
    value = solved(Maximize(cp.min(bounds / (p + 1))), [bounds <= rates, p <= 9])
    assert value == pytest.approx(1 / np.e, rel=1e-6)


def test_a_sum_under_a_max_gets_a_variable():
    sums, box = cp.hstack([cp.sum(both), cp.sum(1 / (p + 1))]), [p <= 2]
    refused(Minimize(cp.max(sums)), box, "new variable in its place")
    a, b = np.meshgrid(*[np.linspace(0, 2, 201)] * 2)
    best = np.maximum(a / (b + 1) + b / (a + 1), 1 / (a + 1) + 1 / (b + 1)).min()
    assert solved(Minimize(t), [sums <= t, *box]) == pytest.approx(best, rel=1e-6)


def test_a_sum_of_logarithms_is_held_term_by_term():
    rates = cp.log(1 + both)
    refused(Minimize(cp.sum(p)), [cp.sum(rates) >= 0.8], "Hold each such term to a number")
    sinr = np.expm1(0.4)
    assert solved(Minimize(cp.sum(p)), [rates >= 0.4]) == pytest.approx(2 * sinr / (1 - sinr))


def test_either_of_two_floors_is_solved_for_each():
    cost = Minimize(p @ [3, 2])
    refused(cost, [cp.max(both) >= 1], "Solve once for each")
    assert min(solved(cost, [both[k] >= 1]) for k in (0, 1)) == pytest.approx(2)


def test_a_norm_of_unlike_ratios_is_squared():
    errors, box = cp.hstack([1 / (p[0] + 1) - 1, p[0] / (p[0] + 2) - 1]), [p <= 3]
    refused(Minimize(cp.norm(errors)), box, "sum of their squares")
    s = np.linspace(0, 3, 30001)
    best = ((1 / (s + 1) - 1) ** 2 + (s / (s + 2) - 1) ** 2).min()
    assert solved(Minimize(cp.sum_squares(errors)), box) == pytest.approx(best, rel=1e-6)


def test_a_denominator_of_unknown_sign_is_constrained_and_multiplied_out():
    top, bottom = cp.sum_squares(x), cp.min(x)
    refused(Maximize(x[0]), [top / bottom <= 2], "multiply both sides")
    assert solved(Maximize(x[0]), [bottom >= 0, top <= 2 * bottom]) == pytest.approx(1, rel=1e-6)


def test_a_negative_denominator_is_negated():
    nearest, below = Minimize(cp.sum_squares(x)), x[1] <= -1
    refused(nearest, [below, x[0] / x[1] >= 2], "negate both parts", DenominatorError)
    assert solved(nearest, [below, -x[0] / -x[1] >= 2]) == pytest.approx(5)


def test_a_denominator_that_is_always_zero_gets_a_constant():
    cost, pinned = Minimize(cp.sum(p)), p[1] <= 0
    refused(cost, [pinned, p[0] / p[1] >= 2], "add a constant", DenominatorError)
    assert solved(cost, [pinned, p[0] / (p[1] + 1) >= 2]) == pytest.approx(2)
