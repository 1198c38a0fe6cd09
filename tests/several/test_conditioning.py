"""Strong jammers use up the digits of a sum of squares, unless its factors are kept."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem


def steering(degrees):
    return np.exp(-1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(8)))


@pytest.mark.parametrize(
    ("power", "backend"), [(1e6, "sdp"), (1e9, "auto"), (1e12, "sdp"), (1e14, "auto")]
)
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


@pytest.mark.parametrize("amplitude", [1e5, 1e7])
def test_a_beam_under_caps_for_each_antenna(amplitude):
    w, (wanted,), jammers = cp.Variable(8, complex=True), steering([5]), steering([30, -50])
    caps = [cp.abs(w) <= 1]
    nulled = cp.Problem(cp.Maximize(cp.real(wanted @ w)), [*caps, jammers @ w == 0])
    expected = nulled.solve(solver="CLARABEL") ** 2
    sinr = cp.abs(wanted @ w) ** 2 / (cp.sum_squares(amplitude * jammers @ w) + 1)
    problem = Problem(Maximize(sinr), caps)
    assert problem.solve() == pytest.approx(expected, rel=1e-6)
    assert problem.status == "optimal" and sinr.value == pytest.approx(expected, rel=1e-6)
