"""Ratios inside other forms, in objectives and in constraints, against closed forms and grids."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import DenominatorError, Maximize, Minimize, Problem
from tests.ratios.support import solved

x, p, t = cp.Variable(2), cp.Variable(2, nonneg=True), cp.Variable()
both = p / (p[::-1] + 1)


def refused(objective, constraints, remedy):
    with pytest.raises(DenominatorError, match=remedy):
        Problem(objective, constraints).solve()


def test_the_least_of_logarithms_over_powers():
    rates = cp.log(1 + cp.multiply([1, 3], p))
    assert solved(Maximize(cp.min(rates / (p + 1))), [p <= 9]) == pytest.approx(1 / np.e, rel=1e-6)


def test_the_largest_of_sums():
    sums, box = cp.hstack([cp.sum(both), cp.sum(1 / (p + 1))]), [p <= 2]
    a, b = np.meshgrid(*[np.linspace(0, 2, 201)] * 2)
    best = np.maximum(a / (b + 1) + b / (a + 1), 1 / (a + 1) + 1 / (b + 1)).min()
    assert solved(Minimize(cp.max(sums)), box) == pytest.approx(best, rel=1e-6)
    assert solved(Minimize(t), [sums <= t, *box]) == pytest.approx(best, rel=1e-6)


def test_a_floor_on_a_sum_of_logarithms():
    # One link alone needs less power than two that interfere.
    value = solved(Minimize(cp.sum(p)), [cp.sum(cp.log(1 + both)) >= 0.8])
    assert value == pytest.approx(np.expm1(0.8))


def test_either_of_two_floors():
    assert solved(Minimize(p @ [3, 2]), [cp.max(both) >= 1]) == pytest.approx(2)


def test_a_norm_of_unlike_ratios():
    errors, box = cp.hstack([1 / (p[0] + 1) - 1, p[0] / (p[0] + 2) - 1]), [p <= 3]
    s = np.linspace(0, 3, 30001)
    best = np.hypot(1 / (s + 1) - 1, s / (s + 2) - 1).min()
    assert solved(Minimize(cp.norm(errors)), box) == pytest.approx(best, rel=1e-6)


def test_a_denominator_that_may_be_negative_is_constrained():
    row, below = cp.sum_squares(x) / cp.min(x) <= 2, cp.min(x)
    refused(Maximize(x[0]), [row], "Constrain it to be at least zero")
    assert solved(Maximize(x[0]), [below >= 0, row]) == pytest.approx(1, rel=1e-6)


def test_a_negative_denominator_is_negated():
    nearest, below = Minimize(cp.sum_squares(x)), x[1] <= -1
    refused(nearest, [below, x[0] / x[1] >= 2], "negate both parts")
    assert solved(nearest, [below, -x[0] / -x[1] >= 2]) == pytest.approx(5)


def test_a_denominator_that_is_always_zero_gets_a_constant():
    cost, pinned = Minimize(cp.sum(p)), p[1] <= 0
    refused(cost, [pinned, p[0] / p[1] >= 2], "add a constant")
    assert solved(cost, [pinned, p[0] / (p[1] + 1) >= 2]) == pytest.approx(2)
