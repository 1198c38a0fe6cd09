"""Sparse quotients and components, against the eigenvalues of every support."""

from dataclasses import replace
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import eigvalsh

from fracmodel import Maximize, Minimize, Problem
from fracmodel.certify.eigenvalue_bound import EigenvalueBound
from tests.tree.forgery import forged, steps_of


def extremes(A, B, k):
    values = [eigvalsh(A[np.ix_(s, s)], B[np.ix_(s, s)]) for s in combinations(range(len(A)), k)]
    return np.min(values), np.max(values)


def data(seed, n):
    rng = np.random.default_rng(seed)
    F, G = rng.normal(size=(2, 2 * n, n)) + rng.normal(size=(2, 2 * n, 1))
    return F, F.T @ F, G.T @ G, rng.normal(size=n)


def spelling(name, x, seed, k):
    """The objective, its normalisation and its optimum."""
    F, A, B, m = data(seed, x.size)
    top, bottom, unit = cp.quad_form(x, A), cp.quad_form(x, B), np.eye(x.size)
    C, M = A - B, np.outer(m, m)
    objective, rows, pencil, value = {
        "quotient": (Minimize(top / bottom), [cp.norm(x) == 1], (A, B), min),
        "indefinite": (Maximize(cp.quad_form(x, C) / bottom), [], (C, B), max),
        "component": (Maximize(cp.sum_squares(F @ x)), [cp.norm(x) <= 1], (A, unit), max),
        "least": (Minimize(top), [cp.sum_squares(x) == 1], (A, unit), min),
        "Fisher": (Maximize((m @ x) ** 2 / bottom), [], (M, B), max),
        "inverse": (Minimize(bottom / (m @ x) ** 2), [], (M, B), lambda ends: 1 / ends[1]),
        "norms": (Minimize(cp.norm(F @ x) / cp.norm(x)), [], (A, unit), lambda e: e[0] ** 0.5),
        "Sharpe": (
            Maximize(cp.abs(m @ x) / cp.sqrt(bottom)),
            [],
            (M, B),
            lambda ends: ends[1] ** 0.5,
        ),
    }[name]
    return objective, rows, value(extremes(*pencil, k))


@pytest.mark.parametrize(
    "name", ["quotient", "indefinite", "component", "least", "Fisher", "inverse", "norms", "Sharpe"]
)
def test_each_spelling_agrees_with_enumeration(name):
    x, z = cp.Variable(9), cp.Variable(9, boolean=True)
    objective, rows, right = spelling(name, x, len(name), 3)
    links = [cp.abs(x) <= z] if len(name) % 2 else [x <= 2 * z, x >= -z]
    problem = Problem(objective, [*rows, *links, cp.sum(z) <= 3])
    assert problem.solve() == pytest.approx(right, rel=1e-6)
    assert problem.status == "optimal" and problem.result.certificate.verify()
    assert steps_of(problem.result.certificate, EigenvalueBound)


def test_too_many_supports_for_one_box_are_branched_on():
    x, z = cp.Variable(15), cp.Variable(15, boolean=True)
    objective, rows, right = spelling("quotient", x, 0, 6)
    problem = Problem(objective, [*rows, cp.abs(x) <= z, cp.sum(z) == 6])
    assert problem.solve() == pytest.approx(right, rel=1e-6)
    assert problem.status == "optimal" and problem.result.iterations > 1
    assert problem.result.certificate.verify()


def test_rows_that_the_eigenvalue_ignores_are_kept():
    _, A, B, _ = data(3, 5)
    x, z = cp.Variable(5, nonneg=True), cp.Variable(5, boolean=True)
    objective = Minimize(cp.quad_form(x, A) / cp.quad_form(x, B))
    problem = Problem(objective, [x <= 0.7 * z, cp.sum(z) <= 2, cp.sum(x) == 1, z[0] <= z[1]])
    share = np.linspace(0.3, 0.7, 4001)
    Y, pairs = (
        np.array([share, 1 - share]),
        [s for s in combinations(range(5), 2) if s[0] or s[1] == 1],
    )
    forms = [[(Y * (M[np.ix_(s, s)] @ Y)).sum(axis=0) for s in pairs] for M in (A, B)]
    assert problem.solve() == pytest.approx(np.divide(*forms).min(), rel=1e-6)
    assert problem.status == "optimal" and problem.result.certificate.verify()


def test_a_level_above_an_eigenvalue_proves_nothing():
    x, z = cp.Variable(9), cp.Variable(9, boolean=True)
    objective, rows, _ = spelling("quotient", x, 1, 3)
    problem = Problem(objective, [*rows, cp.abs(x) <= z, cp.sum(z) <= 3])
    problem.solve()
    proof = problem.result.certificate
    assert forged(proof, EigenvalueBound, lambda step: step).verify()
    assert not forged(proof, EigenvalueBound, lambda s: replace(s, level=1.001 * s.level)).verify()
