"""Strong jammers use up the digits of a sum of squares. The status must say when they are gone."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import FracModelWarning, Minimize, Problem


def steering(degrees):
    return np.exp(-1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(8)))


@pytest.mark.parametrize("backend", ["auto", "sdp"])
@pytest.mark.parametrize("power", [1e6, 1e9, 1e12])
def test_the_status_falls_as_the_jammers_rise(power, backend):
    w, jammers = cp.Variable(8, complex=True), steering([-30, 40])
    sidelobes = steering(np.r_[-90:-10:10, 30:91:10])
    constraints = [steering([10]) @ w == 1, cp.abs(sidelobes @ w) <= 0.15]
    # Nulling the jammers outright costs less than a millionth more than the optimum.
    nulled = cp.Problem(cp.Minimize(cp.sum_squares(w)), [*constraints, jammers @ w == 0])
    expected = nulled.solve(solver="CLARABEL")
    problem = Problem(
        Minimize(cp.sum_squares(w) + power * cp.sum_squares(jammers @ w)), constraints
    )
    with warnings.catch_warnings(action="ignore", category=FracModelWarning):
        value = problem.solve(backend)
    assert (problem.status == "optimal") == (power == 1e6)
    accuracy = {"optimal": 1e-6, "optimal_inaccurate": 1e-4, "feasible": np.inf}[problem.status]
    assert abs(value / expected - 1) <= accuracy
    assert problem.result.bound <= expected * (1 + min(accuracy, 1e-4))
