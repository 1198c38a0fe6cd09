"""The relaxation, against enumeration and a many-start local search."""

import dataclasses
import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest

from examples.benchmarks import gaps
from fracmodel import FracModelWarning, Maximize, Minimize, Problem
from fracmodel.exact.sdp.rounding import reduce_rank
from tests.proofs import core, with_core
from tests.several.support import complex_normal, indefinite, solved, without_a_budget


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", gaps.KINDS)
def test_local_search_never_beats_the_answer(kind, seed):
    instance = gaps.draw(kind, seed, largest=8)
    result = solved(instance.problem())
    assert instance.violation(result.x) <= 1e-9
    rival = gaps.local_search(instance, starts=10)
    assert np.isfinite(rival) and not gaps.is_beaten(result, rival)


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("kind", gaps.KINDS)
def test_scales_and_units_change_nothing(kind, affine):
    instance, rng = gaps.draw(kind, 7, largest=6), np.random.default_rng(0)
    if affine:
        instance.top = (0 * instance.top[0], *instance.top[1:])
    units = 10 ** rng.uniform(-6, 6, instance.top[1].size)

    def rescaled(q, size=None):
        size = size or 10 ** rng.uniform(-12, 12)
        return size * q[0] * np.outer(units, units), size * q[1] * units, size * q[2]

    groups = ([rescaled(q) for q in group] for group in (instance.below, instance.zero))
    other = gaps.Instance(rescaled(instance.top, 1e12), rescaled(instance.bottom, 1e-12), *groups)
    solved(other.problem(), 1e24 * solved(instance.problem()).value)


def test_a_box_far_from_the_origin_and_one_far_too_wide():
    A, x = indefinite(5), cp.Variable(5)
    values = [
        solved(
            Problem(Minimize(cp.quad_form(x - at, A) / (3 + x[0] - at)), [x >= at - 1, x <= at + 1])
        ).value
        for at in (0, 1000)
    ]
    assert values[1] == pytest.approx(values[0], rel=1e-6)
    wide = Problem(Minimize((x[0] * x[1] - x[2]) / (1 + cp.sum_squares(x))), [x >= 0, x <= 1e9])
    solved(wide, -0.5, "sdp")


@pytest.mark.parametrize("seed", range(6))
def test_an_ellipsoid_with_one_linear_cut_needs_no_splitting(seed):
    rng, n = np.random.default_rng(seed), 6
    A, zero = indefinite(n, seed), np.zeros(n)
    f, cut = rng.standard_normal(n), np.linalg.eigh(A)[1][:, 0] + rng.normal(0, 0.1, n)
    limits = [(np.eye(n), zero, -1.0), (0 * A, cut * -np.sign(cut @ f), -0.2)]
    instance = gaps.Instance((A, f, 0.0), (np.diag(rng.uniform(0, 1, n)), zero, 1.0), limits)
    result = solved(instance.problem(), gaps.local_search(instance, 20), "sdp")
    assert gaps.pieces(result.certificate) == 1


@pytest.mark.parametrize("seed", range(6))
def test_two_complex_constraints_need_one_relaxation(seed):
    rng, z = np.random.default_rng(seed), cp.Variable(4, complex=True)
    G, H, K = complex_normal(rng, 3, 4, 4)
    centre = complex_normal(rng, 4) / 10 * (seed % 2)
    limits = [cp.sum_squares(z) <= 1, cp.sum_squares(K @ (z - centre)) <= 2]
    objective = cp.sum_squares(G @ z) / (1 + cp.sum_squares(H @ z))
    result = solved(Problem(Maximize(objective), limits), backend="sdp")
    assert result.iterations == 1 and objective.value == pytest.approx(result.value)
    assert max(limit.violation() for limit in limits) <= 1e-9


@pytest.mark.parametrize(("kind", "count"), [(float, 2), (complex, 3)])
def test_rank_reduction_keeps_every_inner_product(kind, count):
    drawn = complex_normal(np.random.default_rng(0), count + 1, 6, 6)
    V, *halves = drawn if kind is complex else drawn.real
    matrices = [B + B.conj().T for B in halves]
    W = reduce_rank(V, matrices)
    assert W.shape[1] == 1
    assert [np.vdot(W, M @ W) for M in matrices] == pytest.approx(
        [np.vdot(V, M @ V) for M in matrices]
    )


def signs_problem(n, seed):
    """A ratio over the corners of a cube, and its least value by enumeration."""
    A, x = indefinite(n, seed), cp.Variable(n)
    corners = np.array(list(itertools.product([-1, 1], repeat=n)))
    least = (((corners @ A) * corners).sum(axis=1) / (3 + corners[:, 0] * corners[:, 1])).min()
    return Problem(Minimize(cp.quad_form(x, A) / (3 + x[0] * x[1])), [cp.square(x) == 1]), least


@pytest.mark.parametrize("seed", range(3))
def test_signs_match_enumeration(seed):
    solved(*signs_problem(9, seed))


def complete_graph():
    """The largest cut of the complete graph on five nodes is 6, and its relaxation allows 6.25."""
    x = cp.Variable(5)
    cut = sum(1 - x[i] * x[j] for i in range(5) for j in range(i)) / 2
    return Problem(Maximize(cut), [cp.square(x) == 1])


def test_a_limit_keeps_the_best_point_and_a_true_bound():
    problem = complete_graph()
    assert problem.solve(max_iters=1) == pytest.approx(6)
    result = problem.result
    assert result.status == "user_limit" and result.iterations == 1 and result.certificate.verify()
    assert result.bound == pytest.approx(6.25, rel=1e-6)


def test_splitting_closes_the_gap_and_every_leaf_is_needed():
    certificate = solved(complete_graph(), 6).certificate
    tree = core(certificate)
    assert len(tree.leaves) > 1
    for k, leaf in enumerate(tree.leaves):
        others = tree.leaves[:k] + tree.leaves[k + 1 :]
        assert not with_core(certificate, leaves=others).verify()
        if leaf.y is not None:
            blank = dataclasses.replace(leaf, y=0 * leaf.y)
            assert not with_core(certificate, leaves=(*others, blank)).verify()


def test_a_gap_that_stays_open_is_feasible_and_warns(monkeypatch):
    without_a_budget(monkeypatch)
    problem = complete_graph()
    with pytest.warns(FracModelWarning, match="its budget"):
        assert problem.solve() == pytest.approx(6)
    result = problem.result
    assert result.status == "feasible" and result.certificate.verify()
    assert result.gap == pytest.approx(0.25, rel=1e-5)
    solved(problem, 6, max_iters=200)


def test_a_first_order_solver_gives_the_same_proof():
    problem = gaps.draw("box", 0, largest=8).problem()
    solved(problem, problem.solve(), solver="SCS")


def test_rounding_in_a_singular_denominator_proves_no_bound():
    a, b, c = cp.Variable(3)  # the ratio falls without limit where 2a + c is constant
    top = 4 * a * c + a + 2 * b**2 + 2 * c**2 + c
    problem = Problem(Minimize(top / ((2 * a + c - 2) ** 2 + 1)), [b <= 2 * a + c, a + b <= -0.5])
    with warnings.catch_warnings(action="ignore"):
        problem.solve(backend="sdp")
    assert problem.result.bound == -np.inf


def test_unit_modulus_entries_align_with_the_channel():
    a, z = complex_normal(np.random.default_rng(0), 6), cp.Variable(6, complex=True)
    gain = cp.square(cp.abs(a.conj() @ z)) / (1 + cp.sum_squares(z))
    solved(Problem(Maximize(gain), [cp.abs(z) == 1]), abs(a).sum() ** 2 / 7)
    assert abs(z.value) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("upper", [None, 1.0])
def test_a_rayleigh_quotient_on_the_orthant(upper):
    A, x = indefinite(6), cp.Variable(6, nonneg=True)
    faces = (np.flatnonzero(mask) for mask in itertools.product([0, 1], repeat=6) if any(mask))
    pairs = (np.linalg.eigh(A[np.ix_(face, face)]) for face in faces)
    least = min(values[0] for values, V in pairs if abs(np.sign(V[:, 0]).sum()) == len(V))
    limits = [] if upper is None else [x <= upper]
    solved(Problem(Minimize(cp.quad_form(x, A) / cp.sum_squares(x)), limits), least)


def test_roots_are_squared_with_their_signs():
    x, B = cp.Variable(4), indefinite(4)
    simplex, columns = [x >= 0, cp.sum(x) == 1], np.linalg.norm(B, axis=0)
    price = np.arange(1.0, 5.0)
    solved(Problem(Maximize(cp.norm(B @ x) / (price @ x)), simplex), (columns / price).max())
    solved(Problem(Minimize(price @ x / cp.norm(B @ x)), simplex), (price / columns).min())
    solved(Problem(Maximize(cp.norm(cp.multiply(price, x)) / cp.norm(x)), simplex), 4.0)
    solved(Problem(Minimize((price - 2.5) @ x / cp.norm(x)), simplex), -np.sqrt(2.5), "sdp")
