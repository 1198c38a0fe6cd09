"""Sharpe ratios and convex quadratics over polyhedra, against planted optima and the cone route."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem
from fracmodel.certify.tangent import TangentProof
from fracmodel.linalg import kinked_interior
from fracmodel.model.context import Context
from fracmodel.model.options import Options
from tests.proofs import core
from tests.several.support import Portfolio, solved


def planted(seed, is_ratio, degenerate=False, singular=False, spread=0):
    """A problem, its optimum, and its rows with their duals, built from the KKT conditions."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(6, 30))
    units = 10.0 ** rng.uniform(-spread, spread, n)
    F = rng.standard_normal((n // 2 if singular else 2 * n, n))
    A, best = F.T @ F, rng.uniform(-1, 1, n)
    G = np.vstack([rng.standard_normal((4, n)), np.eye(n), -np.eye(n)])
    active = np.r_[0, 1, 4 + np.arange(n // 4), 4 + 2 * n - 1]
    slack, y = rng.uniform(0.1, 1, len(G)), np.zeros(len(G))
    slack[active], y[active] = 0.0, rng.uniform(0.5, 1, active.size)
    if degenerate:  # a repeated row, and an active one with no force
        G[2], slack[2:4] = G[1], 0.0
    x = cp.Variable(n)
    rows = [G[0] * units @ x == G[0] @ best, G[1:] * units @ x <= (G @ best + slack)[1:]]
    risk, at = cp.quad_form(x, A * units * units[:, None], assume_PSD=True), best @ A @ best
    if not is_ratio:
        f = -2 * A @ best - G.T @ y
        return Problem(Minimize(risk + f * units @ x), rows), at + f @ best, rows, y
    root = np.sqrt(at)
    f = 2 * A @ best / root + root * G.T @ y
    gain = f * units @ x + (2 * root - f @ best)
    return Problem(Maximize(gain / cp.sqrt(risk)), rows), 2.0, rows, y


@pytest.mark.parametrize("is_ratio", [False, True])
@pytest.mark.parametrize("kind", [{}, {"degenerate": True}, {"singular": True}, {"spread": 4}])
def test_a_planted_optimum_is_found_to_rounding(is_ratio, kind):
    for seed in range(5):
        problem, optimum, rows, duals = planted(seed, is_ratio, **kind)
        result = solved(problem, optimum, rel=1e-10)
        assert isinstance(core(result.certificate), TangentProof)
        if not kind:
            assert np.append(*(row.dual_value for row in rows)) == pytest.approx(duals, abs=1e-8)


def test_weights_lie_exactly_on_their_limits():
    p = Portfolio(40)
    by_cones = solved(p.sharpe(p.w <= 0.05), solver="CLARABEL").value
    w = solved(p.sharpe(p.w <= 0.05), by_cones).x
    assert set(w[(w < 1e-6) | (w > 0.05 - 1e-6)]) == {0.0, 0.05}


def test_a_small_change_starts_from_the_last_active_set(monkeypatch):
    p, cap = Portfolio(30), cp.Parameter(value=0.1)
    expected, problem = solved(p.sharpe(p.w <= 0.101)).value, p.sharpe(p.w <= cap)
    solved(problem)
    cap.value = 0.101
    monkeypatch.setattr(kinked_interior, "guesses", lambda *_: iter(()))
    assert isinstance(core(solved(problem, expected, rel=1e-12).certificate), TangentProof)


@pytest.mark.parametrize("is_ratio", [False, True])
def test_a_tangent_proves_nothing_of_other_data(is_ratio):
    certificate = solved(planted(0, is_ratio)[0]).certificate
    program, proof = certificate.program, core(certificate)

    def holds(program=program, **forged):
        return dataclasses.replace(proof, **forged).check(program, Context(Options())) is not None

    assert holds()
    assert not holds(anchor=proof.anchor * (1 + 1e-9))
    assert not holds(multipliers=proof.multipliers * (1 + 1e-9))
    assert not holds(dataclasses.replace(program, numerator=program.numerator * 1.000001))
    equality, limits = program.constraints
    looser = dataclasses.replace(limits, h=limits.h - 1e-6)
    assert not holds(dataclasses.replace(program, constraints=(equality, looser)))


def test_a_local_minimum_is_not_taken_for_the_optimum():
    x = cp.Variable(2)
    saddle = cp.square(x[0]) - 0.01 * cp.square(x[1]) + x[0] - 0.001 * x[1]
    solved(Problem(Minimize(saddle), [x >= [0, -30], x <= 1]), -8.97)
