"""Ratios that are not convex, with a side that only CVXPY can write as cones."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem


def test_a_concave_numerator_outside_a_disc():
    x = cp.Variable(2, bounds=[0, 1])
    objective = cp.sum(cp.log(1 + x)) / (0.1 + cp.sum(x))
    value = Problem(Maximize(objective), [cp.sum_squares(x) >= 1]).solve()
    angles = np.linspace(0, np.pi / 2, 2001)
    arc = np.array([np.cos(angles), np.sin(angles)])
    assert value == pytest.approx((np.log1p(arc).sum(0) / (0.1 + arc.sum(0))).max(), rel=1e-5)


@pytest.mark.filterwarnings("ignore::fracmodel.FracModelWarning")
def test_a_model_with_no_constraints_always_has_a_point():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    A = rng.standard_normal((40, 4))
    b = A @ [1, 2, 0, -1] + 0.1 * rng.standard_normal(40)
    objective = cp.norm1(A @ x - b) / cp.sqrt(1 + cp.sum_squares(x))
    assert Problem(Minimize(objective)).solve(max_iters=20) == pytest.approx(objective.value)
    assert x.value == pytest.approx([1, 2, 0, -1], abs=0.1)
