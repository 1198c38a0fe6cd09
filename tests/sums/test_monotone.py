"""Logarithms and powers of one ratio, against eigenvalues and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

from fracmodel import DenominatorError, FracModelWarning, Maximize, Minimize, Problem, solve_many


def wiretap(seed, gain=1e-6, noise=1e-13, budget=1.0):
    """The beam, the powers heard by a user and a spy over noise, and their best ratio."""
    rng, w = np.random.default_rng(seed), cp.Variable(4, complex=True)
    H = gain * (rng.normal(size=(3, 4)) + 1j * rng.normal(size=(3, 4)))
    A, B = (np.eye(4) / budget + G.conj().T @ G / noise for G in (H[:1], H[1:]))
    user, spy = 1 + cp.abs(H[0] @ w) ** 2 / noise, 1 + cp.sum_squares(H[1:] @ w) / noise
    return w, user, spy, scipy.linalg.eigvalsh(A, B)[-1]


def assert_solves(problem, right, rel=1e-8, **options):
    assert problem.solve(**options) == pytest.approx(right, rel=rel)
    assert problem.status == "optimal"
    assert problem.objective.expr.value == pytest.approx(problem.value, rel=1e-9)
    assert problem.result.gap <= rel * abs(right)
    assert problem.result.certificate.verify()


@pytest.mark.parametrize(("gain", "noise"), [(1, 1), (1e-6, 1e-13)])
@pytest.mark.parametrize(
    ("sense", "written", "right"),
    [
        (Maximize, lambda a, b: cp.log(a) - cp.log(b), np.log),
        (Maximize, lambda a, b: cp.log1p(a / b) / np.log(2), lambda r: np.log2(1 + r)),
        (Maximize, lambda a, b: 10 * cp.log(a / b) / np.log(10), lambda r: 10 * np.log10(r)),
        (Minimize, lambda a, b: 3 - cp.log(2 + 5 * (a / b)), lambda r: 3 - np.log(2 + 5 * r)),
        (Minimize, lambda a, b: cp.log(b / a), lambda r: -np.log(r)),
        (Minimize, lambda a, b: 1 / (1 + a / b), lambda r: 1 / (1 + r)),
        (Maximize, lambda a, b: (a / b) ** 3, lambda r: r**3),
        (Maximize, lambda a, b: cp.power(a / b, 0.25), lambda r: r**0.25),
        (Minimize, lambda a, b: cp.power(a / b, -1.5), lambda r: r**-1.5),
    ],
)
def test_a_function_of_a_ratio_is_that_function_of_an_eigenvalue(
    sense, written, right, gain, noise
):
    w, user, spy, ratio = wiretap(0, gain, noise)
    assert_solves(Problem(sense(written(user, spy)), [cp.sum_squares(w) <= 1]), right(ratio))


def test_the_dual_is_the_rate_of_the_function():
    w, user, spy, _ = wiretap(1)
    problem = Problem(Maximize(cp.log(user / spy)), [row := cp.sum_squares(w) <= 1])
    problem.solve()
    less, more = (np.log(wiretap(1, budget=1 + d)[3]) for d in (-1e-5, 1e-5))
    assert row.dual_value == pytest.approx((more - less) / 2e-5, rel=1e-5)


def test_a_cone_keeps_its_place_and_its_dual_is_mapped():
    x, budget = cp.Variable(2), cp.Parameter()
    objective = Maximize(cp.log((2 * x[0] + x[1]) / (1 + x[0])))
    problem = Problem(objective, [row := cp.norm1(x) <= budget, x >= 0])
    for budget.value in (0.25, 0.5):  # the whole budget goes to the first entry
        b = budget.value
        assert_solves(problem, np.log(2 * b / (1 + b)), rel=1e-6)
        assert row.dual_value == pytest.approx(1 / b - 1 / (1 + b), rel=1e-4)


def test_tol_is_relative_to_the_function_where_that_is_small():
    w, user, spy, ratio = wiretap(2)
    problem = Problem(Maximize(cp.log(user / spy) - np.log(ratio) + 1e-3), [cp.norm(w) <= 1])
    assert_solves(problem, 1e-3, rel=1e-6, tol=1e-6)


def test_limits_and_history_are_in_the_function_s_units():
    w, user, spy, ratio = wiretap(3)
    problem = Problem(Maximize(cp.log(user / spy)), [cp.norm(w) <= 1])
    problem.solve("sdp-newton", max_iters=1)
    assert (problem.status, problem.result.iterations) == ("user_limit", 1)
    assert problem.value < np.log(ratio) <= problem.result.bound
    (result,) = solve_many([problem])
    assert result.history[-1].value == pytest.approx(np.log(ratio))


def test_each_status_carries_over():
    x = cp.Variable(2)
    size = cp.sum_squares(x)
    for ratio, rows, status in [
        ((1 + size) / (1 + x[0] ** 2), [], "unbounded"),
        ((1 + size) / (2 + size), [size <= -1], "infeasible"),
        ((x[0] - 3) / (2 + size), [size <= 1], "infeasible"),
    ]:
        (problem := Problem(Maximize(cp.log(ratio)), rows)).solve()
        assert problem.status == status
    problem = Problem(Maximize(cp.log((1 + 3 * size) / (1 + size))))
    with pytest.warns(FracModelWarning, match="unattained"):
        assert problem.solve() == pytest.approx(np.log(3))


def test_a_minimised_argument_must_stay_in_the_domain():
    x = cp.Variable(2)
    top, bottom, ball = x[0] + 0.5, 2 + cp.sum_squares(x), cp.sum_squares(x) <= 1
    for function, words in ((cp.log, "no finite optimum"), (lambda r: r**1.5, "at least zero")):
        with pytest.raises(DenominatorError, match=words) as caught:
            Problem(Minimize(function(top / bottom)), [ball]).solve()
        assert caught.value.point[0] < -0.5
    problem = Problem(Minimize((top / bottom) ** 1.5), [ball, top >= 0])
    assert problem.solve() == pytest.approx(0, abs=1e-12)
    assert problem.status == "optimal"


@pytest.mark.parametrize("seed", range(3))
def test_a_secrecy_rate_at_fifty_decibels_is_proved(seed):
    H = 1e-4 * np.random.default_rng(seed).normal(size=(3, 4, 2)) @ [1, 1j]
    w, h, G = cp.Variable(4, complex=True), H[0], H[1:]
    rate = cp.log(1 + cp.abs(h @ w) ** 2 / 1e-13) - cp.log(1 + cp.sum_squares(G @ w) / 1e-13)
    problem = Problem(Maximize(rate), [cp.sum_squares(w) <= 1])
    A, B = (np.eye(4) + M.conj().T @ M / 1e-13 for M in (H[:1], G))
    expected = np.log(np.linalg.eigvals(np.linalg.solve(B, A)).real.max())
    assert problem.solve() == pytest.approx(expected, rel=1e-8)
    assert problem.status == "optimal"
