"""Portfolios with turnover, costs, tracking error and tail risk, against CVXPY by hand."""

import dataclasses
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import DenominatorError, Maximize, Minimize, MisreadingError, Problem, ratio
from fracmodel.certify.tangent import TangentProof
from fracmodel.frontends.cvx.cones import Compiler
from fracmodel.linalg.factor_model import factor_model
from fracmodel.linalg.saddle import DenseHessians
from fracmodel.model.context import Context
from fracmodel.model.options import Options
from fracmodel.model.piecewise import Atom
from tests.proofs import core
from tests.several.support import solved

ACCURATE = {"solver": "CLARABEL", "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


@pytest.fixture(autouse=True)
def without_the_compiler(monkeypatch):
    monkeypatch.delattr(Compiler, "lifting")


class Market:
    """Returns in percent, and old weights of which a quarter are zero."""

    def __init__(self, seed, n=16):
        rng = np.random.default_rng(seed)
        self.F, self.d = rng.normal(0.3, 0.4, (3, n)), rng.uniform(0.8, 2, n)
        self.mean, self.n = rng.normal(0.3, 0.15, n), n
        self.old = rng.uniform(0.5, 1, n) * (rng.permutation(n) >= n // 4)
        self.old /= self.old.sum()
        self.days = rng.standard_normal((120, 3)) @ self.F + self.d * rng.standard_normal((120, n))
        self.days += self.mean - self.days.mean(axis=0)
        self.fees = rng.uniform(0.01, 0.05, n)

    def volatility(self, w):
        return cp.norm(cp.hstack([self.F @ w, cp.multiply(self.d, w)]))

    def parts(self, kind, w, t):
        """The gain, the risk and the constraints, for weights that add up to t."""
        trade, gain, risk = w - t * self.old, self.mean @ w, self.volatility(w)
        rows = [cp.sum(w) == t, w >= (-0.2 * t if kind == "leverage" else 0), w <= 3 * t / self.n]
        if kind in ("turnover", "everything"):
            rows.append(cp.norm1(trade) <= 0.3 * t)
        if kind in ("costs", "everything"):
            gain -= self.fees @ cp.abs(trade) + 0.02 * cp.sum(cp.neg(trade))
        if kind in ("tracking error", "everything"):
            rows.append(self.volatility(trade) <= 0.12 * t)
        if kind == "leverage":
            rows.append(cp.norm1(w) <= 1.1 * t)
        if kind == "largest":
            rows.append(cp.sum_largest(w, 3.5) <= 0.4 * t)
        if kind == "largest trades":
            rows.append(cp.sum_largest(cp.abs(trade), 3) <= 0.1 * t)
        if kind == "buys by sector":
            rows.append(cp.sum(cp.reshape(cp.pos(trade), (4, -1), order="F"), axis=1) <= 0.03 * t)
        if kind == "tail limit":
            rows.append(
                cp.cvar(-self.days @ w, 0.9) <= t * cp.cvar(-self.days @ self.old, 0.9).value
            )
        if kind == "tail risk":
            risk = cp.cvar(-self.days @ w, 0.93)
            rows.append(cp.norm1(trade) <= 0.5 * t)
        if kind == "worst day":
            risk = cp.max(-self.days @ w)
        if kind == "deviation":
            risk = cp.mean(cp.abs((self.days - self.mean) @ w))
        if kind == "fees":
            risk = (1 + 20 * self.fees) @ w
        if kind == "downside":
            risk = cp.norm(cp.neg(self.days @ w))
        if kind == "robust":
            gain -= 0.2 * cp.norm(w)
        return gain, risk, rows

    def by_hand(self, kind):
        """The optimum, the weights and the duals, from Schaible's transformation."""
        y, t = cp.Variable(self.n), cp.Variable(nonneg=True)
        gain, risk, rows = self.parts(kind, y, t)
        best = cp.Problem(cp.Maximize(gain), [risk <= 1, *rows]).solve(**ACCURATE)
        return best, y.value / t.value, [row.dual_value * t.value for row in rows]


CURVED = ["turnover", "costs", "tracking error", "everything", "leverage", "largest"]
CURVED += ["buys by sector", "tail limit"]
LINEAR = ["tail risk", "worst day", "deviation", "fees"]


@pytest.mark.seeds(2)
@pytest.mark.parametrize("kind", [*CURVED, *LINEAR, "downside", "robust"])
def test_each_kind_agrees_with_cvxpy_by_hand(kind, seed):
    market, w = Market(seed), cp.Variable(16)
    best, weights, duals = market.by_hand(kind)
    gain, risk, rows = market.parts(kind, w, 1.0)
    is_exact = kind in CURVED + LINEAR
    result = solved(
        Problem(Maximize(ratio(gain, risk)), rows), best, rel=1e-7 if is_exact else 1e-6
    )
    assert result.backend == "convex"
    assert w.value == pytest.approx(weights, abs=1e-3)
    # At a weight of zero that was zero before, a bound and a kink may share one force in any way.
    for k, (row, dual) in enumerate(zip(rows, duals, strict=True)):
        unique = market.old > 0 if k == 1 else ...
        assert np.asarray(row.dual_value)[unique] == pytest.approx(dual[unique], abs=1e-3 * best)
    if is_exact:
        assert isinstance(core(result.certificate), TangentProof)
        for limit in (0.0, 3 / 16, market.old):
            assert (w.value == limit)[abs(w.value - limit) < 1e-9].all()


@pytest.mark.parametrize("dust", [1e-21, 1e-9])
def test_an_old_weight_next_to_zero_is_just_a_number(dust):
    market, w = Market(0, n=240), cp.Variable(240)
    market.old[market.old == 0] = dust
    gain, risk, rows = market.parts("costs", w, 1.0)
    result = solved(Problem(Maximize(ratio(gain, risk)), rows), market.by_hand("costs")[0])
    assert isinstance(core(result.certificate), TangentProof)
    assert set(w.value[w.value < 1e-7]) == {0.0, dust}


def test_a_tight_tracking_error_has_its_closed_form():
    """Only the budget binds with it, so the best trade is a projection of the means."""
    market, w = Market(0), cp.Variable(16)
    inverse = np.linalg.inv(market.F.T @ market.F + np.diag(market.d**2))
    edge = market.mean - inverse.sum(axis=0) @ market.mean / inverse.sum()
    rows = [cp.sum(w) == 1, w >= 0, market.volatility(w - 1 / 16) <= 2e-3]
    best = market.mean.mean() + 2e-3 * np.sqrt(edge @ inverse @ edge)
    solved(Problem(Maximize(market.mean @ w), rows), best, backend="convex", rel=1e-11)


@pytest.mark.parametrize("axis", [None, 0, 1])
@pytest.mark.parametrize(
    "atom",
    [
        lambda E, axis: cp.norm1(E, axis=axis),
        lambda E, axis: cp.norm_inf(E, axis=axis),
        lambda E, axis: cp.pnorm(E, 2, axis=axis) + 0.1 * cp.sum(cp.neg(E)),
        lambda E, axis: cp.sum_largest(cp.maximum(E, -2 * E, 0.1), 1.5, axis=axis),
        lambda E, axis: cp.sum(cp.pos(cp.abs(E) - 0.2), axis=axis, keepdims=True),
    ],
)
def test_atoms_along_an_axis_agree_with_cvxpy(atom, axis):
    X, (weights, target) = cp.Variable((3, 2)), np.random.default_rng(0).uniform(1, 2, (2, 3, 2))
    objective, row = cp.sum_squares(X - target), atom(cp.multiply(weights, X) - 0.3, axis) <= 0.9
    best, dual = cp.Problem(cp.Minimize(objective), [row]).solve(**ACCURATE), row.dual_value
    solved(Problem(Minimize(objective), [row]), best)
    assert np.shape(row.dual_value) == np.shape(dual)
    assert row.dual_value == pytest.approx(dual, abs=1e-3)


def test_a_kink_inside_another_atom():
    market, w = Market(0), cp.Variable(16)
    gain, risk, rows = market.parts("largest trades", w, 1.0)
    best = market.by_hand("largest trades")[0]
    result = solved(Problem(Maximize(ratio(gain, risk)), rows), best, rel=1e-7)
    assert isinstance(core(result.certificate), TangentProof)


def test_a_backtest_trades_only_what_it_means_to():
    market, w = Market(0), cp.Variable(16)
    mean, old, fee = cp.Parameter(16), cp.Parameter(16, value=market.old), cp.Parameter(value=0.03)
    traded = cp.norm1(w - old)
    sharpe = ratio(mean @ w - fee * traded, market.volatility(w))
    problem = Problem(Maximize(sharpe), [cp.sum(w) == 1, w >= 0, w <= 3 / 16, traded <= 0.3])
    kept, unheld, certificates = 0, 0, []
    for month in range(8):
        mean.value = Market(month // 4).mean  # so some months call for no trade at all
        fee.value = 0.0 if month == 5 else 0.03
        certificates.append(solved(problem).certificate)
        assert isinstance(core(certificates[-1]), TangentProof)
        assert not ((abs(w.value - old.value) < 1e-9) & (w.value != old.value)).any()
        kept, unheld = kept + (w.value == old.value).sum(), unheld + (w.value == 0).sum()
        old.value = w.value
    assert kept > 50 and unheld > 10
    assert all(certificate.verify() for certificate in certificates)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_mean_and_variance_with_costs(solver):
    market, w = Market(1), cp.Variable(16)
    variance = cp.sum_squares(market.F @ w) + cp.sum_squares(cp.multiply(market.d, w))
    utility = market.mean @ w - 0.5 * variance - market.fees @ cp.abs(w - market.old)
    rows = [cp.sum(w) == 1, w >= 0, cp.norm1(w - market.old) <= 0.2]
    best = cp.Problem(cp.Maximize(utility), rows).solve(**ACCURATE)
    duals = [rows[0].dual_value, rows[2].dual_value]
    result = solved(Problem(Maximize(utility), rows), best, solver=solver)
    assert [rows[0].dual_value, rows[2].dual_value] == pytest.approx(duals, abs=1e-5)
    assert isinstance(core(result.certificate), TangentProof) == (solver is None)


def factor_risk(spelling, market, w):
    F, d, own = market.F, market.d, cp.sum_squares(cp.multiply(market.d, w))
    if spelling == "exposures":
        f = cp.Variable(3)
        return cp.sqrt(cp.quad_form(f, np.eye(3)) + own), [f == F @ w]
    if spelling == "forms":
        return cp.sqrt(cp.quad_form(F @ w, np.eye(3)) + cp.quad_form(w, cp.diag(d**2))), []
    return market.volatility(w) if spelling == "norm" else cp.sqrt(cp.sum_squares(F @ w) + own), []


@pytest.mark.parametrize("spelling", ["squares", "norm", "forms", "exposures"])
def test_a_factor_model_never_becomes_a_square_matrix(spelling):
    market, w = Market(0, n=3000), cp.Variable(3000)
    risk, rows = factor_risk(spelling, market, w)
    rows += market.parts("turnover", w, 1.0)[2]
    problem = Problem(Maximize(ratio(market.mean @ w, risk)), rows)
    tracemalloc.start()
    result = solved(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 4 and isinstance(core(result.certificate), TangentProof)
    assert (w.value == market.old).sum() > 1500


@pytest.mark.parametrize("kind", ["everything", "leverage"])
def test_a_factor_model_agrees_with_cvxpy_by_hand(kind):
    market, w = Market(2, n=300), cp.Variable(300)
    gain, risk, rows = market.parts(kind, w, 1.0)
    result = solved(Problem(Maximize(ratio(gain, risk)), rows), market.by_hand(kind)[0], rel=1e-7)
    assert isinstance(core(result.certificate), TangentProof)


def test_a_factor_model_is_found_in_its_covariance(monkeypatch):
    market, w = Market(2, n=300), cp.Variable(300)
    gain, risk, rows = market.parts("turnover", w, 1.0)
    expected = solved(Problem(Maximize(ratio(gain, risk)), rows)).value
    covariance = market.F.T @ market.F + np.diag(market.d**2)
    assert factor_model(np.cov(np.random.default_rng(0).standard_normal((300, 600)))) is None
    monkeypatch.setattr(DenseHessians, "__init__", None)
    solved(
        Problem(Maximize(gain / cp.sqrt(cp.quad_form(w, covariance))), rows), expected, rel=1e-12
    )


def test_a_tail_risk_that_can_be_negative_is_refused():
    market, w = Market(0), cp.Variable(16)
    market.days[:, 0] = 0.01
    risk = cp.cvar(-market.days @ w, 0.9)
    with pytest.raises(DenominatorError):
        Problem(Maximize(ratio(market.mean @ w, risk)), [cp.sum(w) == 1, w >= 0]).solve()


def test_a_slope_beyond_a_kinks_own_proves_nothing():
    market, w = Market(0), cp.Variable(16)
    gain, risk, rows = market.parts("turnover", w, 1.0)
    certificate = solved(Problem(Maximize(ratio(gain, risk)), rows)).certificate
    proof, context = core(certificate), Context(Options())
    # Where a bound and a kink meet, this leaves the sum of their forces as it was.
    k = np.flatnonzero((market.old == 0) & (w.value == 0))[0]
    for slope in (1.0, 1.5):
        slopes, y = proof.slopes.copy(), proof.multipliers.copy()
        slopes[k], y[1 + k] = slope, y[1 + k] + 2 * (slope - slopes[k]) * y[33]
        forged = dataclasses.replace(proof, slopes=slopes, multipliers=y)
        assert (forged.check(certificate.program, context) is None) == (slope > 1)


def test_a_misread_atom_is_an_error(monkeypatch):
    right = Atom.__call__
    monkeypatch.setattr(Atom, "__call__", lambda atom, v: 1.01 * right(atom, v))
    x = cp.Variable(3)
    with pytest.raises(MisreadingError):
        Problem(Minimize(cp.sum_squares(x - 1)), [cp.norm1(x) <= 1]).solve()


def test_pieces_that_cut_off_an_atom_prove_nothing(monkeypatch):
    right = Atom.pieces
    monkeypatch.setattr(Atom, "pieces", lambda a: [(1.01 * c, *rest) for c, *rest in right(a)])
    x = cp.Variable(3)
    with pytest.raises(MisreadingError, match="cones"):
        Problem(Minimize(cp.sum_squares(x - 1)), [cp.max(x) + cp.norm1(x) <= 1]).solve()
