"""Strong jammers use up the digits of a sum of squares, unless its factors are kept."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Minimize, Problem


def steering(degrees):
    return np.exp(-1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(8)))


@pytest.mark.parametrize("backend", ["auto", "sdp"])
@pytest.mark.parametrize("power", [1e6, 1e9, 1e12, 1e14])
def test_jammers_up_to_140_decibels(power, backend):
    w, jammers = cp.Variable(8, complex=True), steering([-30, 40])
    sidelobes = steering(np.r_[-90:-10:10, 30:91:10])
    constraints = [steering([10]) @ w == 1, cp.abs(sidelobes @ w) <= 0.15]
    # Nulling the jammers outright costs less than a millionth more than the optimum.
    nulled = cp.Problem(cp.Minimize(cp.sum_squares(w)), [*constraints, jammers @ w == 0])
    expected = nulled.solve(solver="CLARABEL")
    problem = Problem(
        Minimize(cp.sum_squares(w) + power * cp.sum_squares(jammers @ w)), constraints
    )
    assert problem.solve(backend) == pytest.approx(expected, rel=1e-6)
    assert problem.status == "optimal" and problem.result.certificate.verify()
    assert problem.objective.value == pytest.approx(expected, rel=1e-6)
