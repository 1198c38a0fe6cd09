"""Forms on a sphere within an l1 ball, against closed forms and sampling."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem
from fracmodel.certify.l1_bound import L1Bound
from tests.tree.forgery import forged, steps_of


def on_both_spheres(n, radius, rng):
    """Points of the unit sphere in the l1 ball, by soft thresholding."""
    X = rng.normal(size=(20_000, n))
    low, high = np.zeros((len(X), 1)), abs(X).max(axis=1, keepdims=True)
    for _ in range(25):
        Y = np.maximum(abs(X) - (middle := (low + high) / 2), 0)
        is_inside = (Y.sum(axis=1) <= radius * np.linalg.norm(Y, axis=1))[:, None]
        low, high = np.where(is_inside, low, middle), np.where(is_inside, middle, high)
    Y = np.sign(X) * np.maximum(abs(X) - high, 0)
    Y = Y[Y.any(axis=1)]
    return Y / np.linalg.norm(Y, axis=1, keepdims=True)


def component(C, radius):
    v = cp.Variable(len(C))
    return Problem(Maximize(cp.quad_form(v, C)), [cp.norm(v) <= 1, cp.norm1(v) <= radius])


def test_a_small_ball_takes_the_most_correlated_pair():
    """With a unit diagonal, x'Cx <= 1 + max |C[i, j]| (|x|_1**2 - 1), and two entries attain it."""
    rng = np.random.default_rng(0)
    C = np.corrcoef(rng.normal(size=(13, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(13, 60)))
    problem = component(C, 1.2)
    assert problem.solve() == pytest.approx(1 + abs(C - np.eye(13)).max() * 0.44, rel=1e-6)
    assert problem.status == "optimal" and problem.result.certificate.verify()


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("is_quotient", [False, True])
def test_no_sample_beats_the_bound_and_one_comes_near(seed, is_quotient):
    rng, v, radius = np.random.default_rng(seed), cp.Variable(4), 1.3 + 0.15 * seed
    A, B = (np.cov(rng.normal(size=(4, 9))) for _ in range(2))
    X = on_both_spheres(4, radius, rng)
    top, bottom = (((X @ M) * X).sum(axis=1) for M in (A, B))
    problem, sampled = component(A, radius), top.max()
    if is_quotient:
        rows, sampled = [cp.sum_squares(v) == 1, cp.norm1(v) <= radius], (top / bottom).min()
        problem = Problem(Minimize(cp.quad_form(v, A) / cp.quad_form(v, B)), rows)
    assert problem.solve(backend="tree") == pytest.approx(sampled, rel=5e-3)
    assert problem.status == "optimal"
    assert (problem.result.bound <= sampled) == is_quotient
    proof = problem.result.certificate
    assert proof.verify() and steps_of(proof, L1Bound)


@pytest.mark.parametrize("field", ["multiplier", "squares_in_x", "squares_in_u", "weights"])
def test_a_forged_leaf_fails(field):
    (problem := component(np.cov(np.random.default_rng(1).normal(size=(6, 12))), 1.5)).solve()

    def change(step):
        return replace(step, **{field: 0.5 * getattr(step, field)})

    assert not forged(problem.result.certificate, L1Bound, change).verify()
