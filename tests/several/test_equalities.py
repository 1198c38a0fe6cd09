"""Equalities that amplify rounding give the right answer, or are refused."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.polynomial import legendre

from fracmodel import Minimize, Problem, SolverError
from tests.several.support import solved

SPELLINGS = {
    "rows": lambda d: d == 0,
    "squares": lambda d: cp.sum_squares(d) <= 0,
    "norm": lambda d: cp.norm(d) <= 0,
}


def samples(n, order):
    """Noisy data, and a basis of the vectors whose differences of this order are zero."""
    t = np.linspace(-1, 1, n)
    noise = 0.1 * np.random.default_rng(0).standard_normal(n)
    return np.sin(3 * t) + np.cos(2 * t) + noise, legendre.legvander(t, order - 1)


@pytest.mark.parametrize(
    ("spelling", "n", "order"),
    [
        ("rows", 20_000, 3),
        ("rows", 60, 12),
        ("squares", 200, 3),
        ("squares", 150, 7),
        ("norm", 2000, 3),
    ],
)
def test_vanishing_differences_give_a_polynomial(spelling, n, order):
    (y, V), x = samples(n, order), cp.Variable(n)
    fit = V @ np.linalg.lstsq(V, y)[0]
    problem = Problem(Minimize(cp.sum_squares(x - y)), [SPELLINGS[spelling](cp.diff(x, order))])
    assert problem.solve() == pytest.approx(np.sum((fit - y) ** 2), rel=1e-10)
    assert problem.status == "optimal"
    assert x.value == pytest.approx(fit, abs=1e-9)


@pytest.mark.parametrize(
    ("spelling", "n", "order"), [("rows", 60, 8), ("squares", 60, 4), ("squares", 20, 2)]
)
def test_they_do_so_between_bounds_too(spelling, n, order):
    (y, V), x, a = samples(n, order), cp.Variable(n), cp.Variable(order)
    oracle = cp.Problem(cp.Minimize(cp.sum_squares(V @ a - y)), [V @ a <= 0.8, V @ a >= -0.5])
    rows = [SPELLINGS[spelling](cp.diff(x, order)), x <= 0.8, x >= -0.5]
    solved(Problem(Minimize(cp.sum_squares(x - y)), rows), oracle.solve("CLARABEL"), rel=1e-7)
    if spelling == "rows":
        flat, upper, lower = (row.dual_value for row in rows)
        pull = np.diff(np.eye(n), order, axis=0).T @ flat + upper - lower
        assert pull == pytest.approx(2 * (y - x.value), abs=1e-5)


def test_a_rank_that_rounded_data_hide_is_refused():
    y, x = samples(3000, 6)[0], cp.Variable(3000)
    with pytest.raises(SolverError, match="independent"):
        Problem(Minimize(cp.sum_squares(x - y)), [0.1 * cp.diff(x, 6) == 0]).solve()


def test_squares_are_read_as_rows_only_when_all_must_vanish():
    (y, V), x = samples(120, 2), cp.Variable(120)
    misfit, rough = cp.sum_squares(x - y), cp.sum_squares(cp.diff(x, 2))
    line, limit = np.linalg.lstsq(V, y)[1][0], cp.Parameter(value=0.0)
    problem = Problem(Minimize(misfit), [row := rough <= limit])
    assert problem.solve() == pytest.approx(line) and row.dual_value is None
    limit.value = 1e-3
    assert problem.solve() < line / 2 and row.dual_value > 0
    limit.value = 0.0
    assert problem.solve() == pytest.approx(line) and row.dual_value is None
    for loose in (rough >= 0, cp.sum_squares(cp.diff(x)) <= 4 * rough):
        assert Problem(Minimize(misfit), [loose]).solve() == pytest.approx(0, abs=1e-9)
