"""A ratio that ignores scale: its normalisations, its natural scale, and their duals and proofs."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.linalg import eigh, null_space

from fracmodel import (
    DenominatorError,
    FracModelWarning,
    Maximize,
    Minimize,
    Problem,
    Quadratic,
)

N = 6
RNG = np.random.default_rng(0)
RETURNS = 1e-3 + 0.01 * RNG.standard_normal((60, N))
MU, COV = RETURNS.mean(0), np.cov(RETURNS.T)
TANGENT = np.linalg.solve(COV, MU)
INDEFINITE = (lambda B: B + B.T)(RNG.standard_normal((N, N)))


def sharpe(w):
    return Maximize(MU @ w / cp.sqrt(cp.quad_form(w, COV)))


SIZES = {
    "norm1": cp.norm1,
    "norm": cp.norm,
    "norm 3": lambda w: cp.norm(w, 3),
    "largest": cp.norm_inf,
    "max": cp.max,
    "long side": lambda w: cp.sum(cp.pos(w)),
    "risk": lambda w: cp.sqrt(cp.quad_form(w, COV)),
    "quartic": lambda w: cp.sum(w**4),
}


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("relation", ["__le__", "__eq__", "__ge__"])
def test_the_answer_lies_on_the_boundary_of_its_limit(name, relation):
    w, size = cp.Variable(N), cp.Parameter(value=2.0)
    limit = getattr(SIZES[name](w), relation)(size)
    problem = Problem(sharpe(w), [limit])
    for size.value in (2.0, 1e-7):
        assert problem.solve() == pytest.approx(np.sqrt(MU @ TANGENT))
        assert SIZES[name](w).value == pytest.approx(size.value, rel=1e-9)
        assert_allclose(w.value / np.linalg.norm(w.value), TANGENT / np.hypot.reduce(TANGENT), 1e-3)
        assert problem.status == "optimal" and problem.result.certificate.verify()
        assert limit.dual_value == 0


def test_the_tightest_upper_limit_sets_the_scale_and_without_one_the_length_is_one():
    w = cp.Variable(N)
    Problem(sharpe(w), [cp.norm1(w) <= 9, cp.abs(w) <= 0.1, cp.norm(w) <= 5]).solve()
    assert abs(w.value).max() == pytest.approx(0.1)
    Problem(sharpe(w), [cp.norm1(w) <= 3, MU @ w >= 1e-5]).solve()
    assert abs(w.value).sum() == pytest.approx(3)
    Problem(sharpe(w), [w >= 0]).solve()
    assert np.linalg.norm(w.value) == pytest.approx(1)


def test_the_natural_scale_in_the_other_vocabularies():
    square = Quadratic(np.eye(N))
    problem = Problem(Minimize(Quadratic(INDEFINITE) / square), [Quadratic(COV) <= 4])
    assert problem.solve("subspace") == pytest.approx(eigh(INDEFINITE)[0][0])
    assert Quadratic(COV)(problem.result.x) == pytest.approx(4)
    a, b = sympy.symbols("a b", positive=True)
    problem = Problem(Maximize(a * b / (a**2 + b**2)), [a <= 3, b <= 5])
    assert problem.solve() == pytest.approx(0.5)
    assert_allclose(problem.result.x, 3, rtol=1e-3)


def test_a_market_neutral_quotient_with_a_gross_exposure():
    w, basis = cp.Variable(N), null_space(np.ones((1, N)))
    quotient = cp.quad_form(w, INDEFINITE) / cp.quad_form(w, COV)
    problem = Problem(Maximize(quotient), [cp.sum(w) == 0, cp.norm1(w) == 1])
    best = eigh(basis.T @ INDEFINITE @ basis, basis.T @ COV @ basis)[0][-1]
    assert problem.solve() == pytest.approx(best)
    assert abs(w.value).sum() == pytest.approx(1) and problem.result.certificate.verify()


def test_a_quotient_on_the_simplex_against_every_face():
    faces = (list(c) for k in range(1, N + 1) for c in itertools.combinations(range(N), k))
    pairs = (eigh(INDEFINITE[np.ix_(f, f)], COV[np.ix_(f, f)]) for f in faces)
    best = max(t for ts, V in pairs for t, v in zip(ts, V.T, strict=True) if v.min() * v.max() > 0)
    w = cp.Variable(N)
    quotient = cp.quad_form(w, INDEFINITE) / cp.quad_form(w, COV)
    problem = Problem(Maximize(quotient), [w >= 0, cp.sum(w) == 1])
    assert problem.solve() == pytest.approx(best, rel=1e-6)
    certificate = problem.result.certificate
    assert w.value.sum() == pytest.approx(1) and certificate.verify()
    assert not replace(certificate, bound=0.99 * best).verify()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_direction_is_turned_round_only_if_the_value_stays(sign):
    w = cp.Variable(N)
    limits = [cp.sum(w) == sign, cp.norm1(w) >= 0.5]
    quotient = cp.quad_form(w, INDEFINITE) / cp.sum_squares(w)
    assert Problem(Minimize(quotient), limits).solve() == pytest.approx(eigh(INDEFINITE)[0][0])
    assert w.value.sum() == pytest.approx(sign)
    turned = Problem(sharpe(w), [TANGENT @ w <= -1, cp.norm1(w) >= 1])
    turned.solve(max_iters=1)
    assert turned.status == "user_limit" and TANGENT @ w.value <= -1 + 1e-9


def test_duals_are_those_of_the_scaled_point():
    w, y = cp.Variable(N), cp.Variable(N)
    ours = [cp.norm1(w) <= 7, w[0] == w[1], cp.norm1(w[2:]) <= 0.3 * w[0]]
    value = Problem(sharpe(w), ours).solve()
    theirs = [MU @ y == 1, y[0] == y[1], cp.norm1(y[2:]) <= 0.3 * y[0]]
    cp.Problem(cp.Minimize(cp.norm(np.linalg.cholesky(COV).T @ y)), theirs).solve("CLARABEL")
    rate = value**2 / (MU @ w.value)  # of the ratio at w, for each unit of y's risk
    assert ours[0].dual_value == 0 and theirs[2].dual_value > 1e-4
    for k in (1, 2):
        assert ours[k].dual_value == pytest.approx(rate * theirs[k].dual_value, rel=1e-3)


def test_a_limit_that_the_best_direction_misses_is_not_met_far_away():
    w = cp.Variable(2, nonneg=True)
    problem = Problem(Maximize((w[0] - w[1]) / cp.norm(w)), [w[1] == 1])
    with pytest.warns(FracModelWarning, match="unattained"):
        assert problem.solve() == pytest.approx(1)


def test_what_no_scale_can_meet_is_searched():
    w, mean = cp.Variable(3), np.array([3.0, -1, 0.5])
    capped = Problem(Maximize(mean @ w / cp.norm(w)), [cp.norm1(w) == 1, cp.abs(w) <= 0.4])
    # The first weight is at its cap, and the others share what is left.
    second = np.linspace(0.2, 0.4, 20001)
    rest = np.array([np.full(second.size, 0.4), -second, 0.6 - second])
    assert capped.solve() == pytest.approx((mean @ rest / np.linalg.norm(rest, axis=0)).max())
    assert capped.status == "optimal" and capped.result.backend == "tree"
    w = cp.Variable(N)
    with pytest.raises(DenominatorError) as caught:
        Problem(Maximize(w[0] / w[1]), [cp.norm1(w) == 3]).solve()
    assert abs(caught.value.point).sum() == pytest.approx(3)
