"""Attributes of variables count by their truth, as in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Minimize, Problem

TARGET = np.array([[0.5, -1.5], [2.5, -3.5]])


@pytest.mark.parametrize("false", [np.False_, 0, []], ids=repr)
@pytest.mark.parametrize("name", sorted(set(cp.Variable().attributes) - {"bounds"}))
def test_a_false_attribute_restricts_nothing(name, false):
    X = cp.Variable((2, 2), **{name: false})
    Problem(Minimize(cp.sum_squares(X - TARGET) + 1)).solve()
    assert X.value.dtype == float
    np.testing.assert_allclose(X.value, TARGET)


@pytest.mark.parametrize("true", [np.True_, 1], ids=repr)
def test_a_true_attribute_of_any_type_holds(true):
    X = cp.Variable((2, 2), symmetric=true)
    Problem(Minimize(cp.sum_squares(X - TARGET))).solve()
    np.testing.assert_allclose(X.value, (TARGET + TARGET.T) / 2)
