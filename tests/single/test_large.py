"""Sparse, factored and matrix-free data give the answer that dense data give."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

from examples.benchmarks.large import deblurring, laplacian, on_a_grid
from fracmodel import (
    BackendError,
    DenominatorError,
    Maximize,
    Minimize,
    OptionError,
    Problem,
    Quadratic,
    ratio,
)
from tests.single import shapes
from tests.single.support import dense, like, solved


def stored_as(convert, top, bottom, constraints):
    def converted(q):
        A = dense(q.A)
        return Quadratic(convert(A), q.f, q.c) if A.any() else q

    return converted(top), converted(bottom), [like(c, converted(c.form)) for c in constraints]


def grid_problems(side):
    top, bottom, q3 = on_a_grid(side)
    n, rng = side * side, np.random.default_rng(0)
    rough = Quadratic(laplacian(side, free_edges=True), None, -1)
    saddle = Quadratic(laplacian(side) - 3 * sp.eye_array(n), rng.standard_normal(n), 5)
    return {
        "ellipsoid": (top, bottom, [q3 <= 0]),
        "hard": (Quadratic(top.A, None, 1), bottom, [Quadratic(q3.A) <= n]),
        "sphere": (top, bottom, [q3 == 0]),
        "cylinder": (top, bottom, [rough <= 0]),
        "hyperboloid": (top, bottom, [saddle <= 0]),
        "rayleigh": (Quadratic(top.A), Quadratic(bottom.A), []),
        "rayleigh on a sphere": (Quadratic(top.A), Quadratic(bottom.A), [Quadratic(q3.A) == 1]),
        "trust region": (top, Quadratic(None, np.zeros(n), 1), [q3 <= 0]),
        "indefinite denominator": (top, bottom - 5 * q3, [q3 <= 0]),
        "dense equalities": (top, bottom, [q3 <= 0, *shapes.rows(rng, n, 3, np.full(n, 0.1))]),
        "slab": (top, bottom, [Quadratic(None, np.ones(n)) <= 9, Quadratic(None, np.ones(n)) >= 8]),
    }


@pytest.mark.parametrize("name", grid_problems(3))
def test_sparse_and_matrix_free_agree_with_dense(name):
    problem = grid_problems(20)[name]
    expected = solved(*stored_as(np.array, *problem)).value
    sparse = solved(*problem)
    assert sparse.value == pytest.approx(expected, rel=1e-9)
    assert not sparse.certificate.probabilistic
    free = solved(*stored_as(lambda A: aslinearoperator(sp.csr_array(A)), *problem))
    assert free.value == pytest.approx(expected, rel=1e-8)
    assert 0 < free.certificate.failure_probability < 1e-4


@pytest.mark.parametrize("shape", shapes.ELLIPSOIDS + shapes.OTHERS)
def test_every_shape_as_operators(shape):
    problem = shape(np.random.default_rng(0), 40)
    found = solved(*stored_as(aslinearoperator, *problem), backend="subspace")
    assert found.value == pytest.approx(solved(*problem).value, rel=1e-8)


@pytest.mark.parametrize("convert", [sp.csr_array, aslinearoperator])
def test_the_hard_case_hides_from_every_krylov_space(convert):
    n = 3000
    d = np.r_[-1.0, np.linspace(1, 3, n - 1)]
    f = np.r_[0.0, np.full(n - 1, 0.01)]
    one, ball = Quadratic(None, np.zeros(n), 1), Quadratic(convert(sp.eye_array(n))) <= 4
    result = solved(Quadratic(convert(sp.diags_array(d)), f), one, [ball])
    assert result.value == pytest.approx(-4 - np.sum(f[1:] ** 2 / (4 * (d[1:] + 1))), rel=1e-8)


@pytest.mark.parametrize("convert", [sp.csr_array, aslinearoperator])
def test_the_checks_scale_too(convert):
    n = 2000
    dip = np.r_[np.ones(n - 1), -1.0]
    top = Quadratic(convert(sp.eye_array(n)), np.ones(n))
    bottom = Quadratic(convert(sp.diags_array(dip)), None, 0.9)
    with pytest.raises(DenominatorError) as caught:
        solved(top, bottom, [Quadratic(top.A) <= 1])
    witness = caught.value.point
    assert bottom(witness) < 0
    assert witness @ witness <= 1 + 1e-12
    problem = Problem(Minimize(top / bottom), [top <= -n])
    assert problem.solve() == np.inf


def test_many_sparse_equalities_and_a_dense_one():
    top, bottom, q3 = on_a_grid(18)
    x = cp.Variable(324)
    q1, q2, limit = (cp.quad_form(x, q.A) + q.f @ x + q.c for q in (top, bottom, q3))
    G = sp.vstack(
        [sp.eye_array(18, 324), sp.eye_array(90, 324, k=30) - sp.eye_array(90, 324, k=31)]
    )
    G = sp.vstack([G, G.tocsr()[[20]] + G.tocsr()[[21]], np.ones((1, 324))], format="csr")
    h = G @ np.random.default_rng(0).uniform(0, 0.1, 324)
    found = {}
    for name, matrix in (("sparse", G), ("dense", G.toarray())):
        rows, ball = matrix @ x == h, limit <= 0
        problem = Problem(Minimize(ratio(q1, q2)), [rows, ball])
        found[name] = problem.solve()
        assert problem.status == "optimal"
        assert rows.violation().max() <= 1e-12
        slopes = [2 * q.A @ x.value + q.f for q in (top, bottom, q3)]
        gradient = (slopes[0] - found[name] * slopes[1]) / q2.value + ball.dual_value * slopes[2]
        assert G.T @ rows.dual_value == pytest.approx(-gradient, abs=1e-9)
    assert found["sparse"] == pytest.approx(found["dense"], rel=1e-10)
    assert Problem(Minimize(ratio(q1, q2)), [G @ x == h + np.eye(110)[20]]).solve() == np.inf


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_wide_factor_and_a_budget_are_never_made_dense():
    n, rng = 20_000, np.random.default_rng(0)
    F, d, mean = rng.standard_normal((5, n)), rng.uniform(1, 2, n), rng.uniform(0, 1, n)
    x = cp.Variable(n)
    risk = cp.sum_squares(F @ x) + cp.sum_squares(cp.multiply(np.sqrt(d), x))
    problem = Problem(Maximize(ratio(cp.square(mean @ x), risk)), [cp.sum(x) == 1])
    assert peak_bytes(problem.solve) < 8 * n * n / 20
    pulled = F @ (mean / d)
    expected = mean @ (mean / d) - pulled @ np.linalg.solve(np.eye(5) + F / d @ F.T, pulled)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(expected, rel=1e-9)


def test_a_preconditioner_saves_products():
    misfit, length, roughness, blur = deblurring(32)
    plain = solved(misfit, length, [roughness <= 0])
    H = dense(sp.csr_array(plain.certificate.multipliers[0] * roughness.A))
    H = H + np.column_stack([blur @ e for e in np.eye(32 * 32)])
    counts = []
    for preconditioner in (None, np.linalg.inv(H), splu(sp.csc_array(H)).solve):
        blur.products = 0
        problem = Problem(Minimize(misfit / length), [roughness <= 0])
        assert problem.solve(preconditioner=preconditioner) == pytest.approx(plain.value, rel=1e-8)
        counts.append(blur.products)
    assert max(counts[1:]) < counts[0] / 3
    with pytest.raises(OptionError, match="shape"):
        problem.solve(preconditioner=np.eye(3))


def test_pylops_operators_work_as_they_are():
    n = 150
    A, L = pylops.Smoothing1D(5, n), pylops.FirstDerivative(n, kind="forward")
    b = A @ np.sin(np.linspace(0, 6, n)) + 0.01 * np.random.default_rng(0).standard_normal(n)
    values = []
    for gram in (lambda M: M.H @ M, lambda M: M.todense().T @ M.todense()):
        misfit = Quadratic(gram(A), -2 * (A.H @ b), b @ b)
        values.append(
            solved(misfit, Quadratic(np.eye(n), None, 1), [Quadratic(gram(L)) <= 0.1]).value
        )
    assert values[0] == pytest.approx(values[1], rel=1e-8)


@pytest.mark.parametrize(
    ("backend", "n"), [("sdp", 5000), ("sdp-newton", 5000), ("diagonalization", 10**5)]
)
def test_what_would_not_fit_is_refused_at_once(backend, n):
    q = Quadratic(sp.eye_array(n), None, 1)
    with pytest.raises(BackendError, match="subspace"):
        Problem(Minimize(q / q), [q <= 2]).solve(backend)


def test_a_failed_guess_at_the_denominators_multiplier_is_corrected(monkeypatch):
    """The denominator is positive on the ball, and only multipliers near 1 show it."""
    monkeypatch.setattr("fracmodel.exact.single.denominator._by_minimising", None)
    slope = np.eye(200)[0]
    bottom, ball = Quadratic(np.eye(200) / 1e3, 2 * slope, 2.3), Quadratic(np.eye(200), c=-1)
    problem = Problem(Maximize(1 / bottom), [ball <= 0])
    assert problem.solve() == pytest.approx(1 / 0.301, rel=1e-9)
    assert problem.result.certificate.verify()
