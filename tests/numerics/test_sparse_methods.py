"""Proofs by dominance, the estimate of fill and CHOLMOD, each against dense or exact answers."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from examples.benchmarks.large import laplacian
from fracmodel.linalg import sparse_methods
from fracmodel.linalg.definite import Factor, Indefinite
from fracmodel.linalg.dominance import Dominant, by_dominance
from fracmodel.linalg.fill import estimate_fill

N = 216
NO_ROWS = np.zeros((0, N)), np.zeros(0)


def lowered(A, smallest, rng):
    """A with this least eigenvalue, in units of all sizes and signs."""
    units = sp.diags_array(10 ** rng.uniform(-3, 3, N) * rng.choice([-1, 1], N))
    A = A + (smallest - np.linalg.eigvalsh(A.toarray())[0]) * sp.eye_array(N)
    return sp.csr_array(units @ A @ units)


def cube(rng):
    return laplacian(6, dimensions=3) + sp.diags_array(rng.uniform(0, 3, N))


def frustrated(rng):
    B = sp.random_array((N, N), density=0.02, random_state=rng, data_sampler=rng.standard_normal)
    return B + B.T


def least(H):
    """The least eigenvalue, in the units that give a unit diagonal."""
    root = np.sqrt(abs(H.diagonal()))
    return np.linalg.eigvalsh(H / root / root[:, None])[0]


def verdict(A, low_rank=NO_ROWS, steps=500, factorise=None):
    return by_dominance(A, np.zeros(N), low_rank, steps, lambda: False, factorise or pytest.fail)


def assert_true_of(found, H, rng):
    if isinstance(found, Indefinite):
        assert found.direction @ H @ found.direction < 0
        return
    assert least(H) > 0
    b = H @ rng.standard_normal(N) / np.sqrt(H.diagonal().max())
    error = (H @ found.solve(b) - b) / np.sqrt(H.diagonal())
    assert np.linalg.norm(error) <= 1e-7 * np.linalg.norm(b / np.sqrt(H.diagonal()))
    if isinstance(found, Dominant):
        assert least(H - np.diag(found.floor)) > -1e-13
        assert found.energy(b, np.inf) >= b @ found.solve(b)


@pytest.mark.parametrize("smallest", [1.0, 1e-4, 1e-9, -1e-9, -1e-4, -1.0])
def test_dominance_is_sharp_on_a_grid(smallest):
    rng = np.random.default_rng(0)
    found = verdict(A := lowered(cube(rng), smallest, rng))
    assert found is not None and isinstance(found, Dominant) == (smallest > 0)
    assert_true_of(found, A.toarray(), rng)


@pytest.mark.parametrize(
    ("smallest", "kind"), [(9.0, Dominant), (1e-3, type(None)), (-1e-3, Indefinite)]
)
def test_dominance_claims_nothing_that_signs_hide(smallest, kind):
    rng = np.random.default_rng(1)
    found = verdict(A := lowered(frustrated(rng), smallest, rng))
    assert isinstance(found, kind)
    if found is not None:
        assert_true_of(found, A.toarray(), rng)


@pytest.mark.parametrize("share", [0.5, 0.999, 1.001, 2.0])
def test_dominance_under_a_low_rank_term_of_both_signs(share):
    rng = np.random.default_rng(2)
    A, rows = sp.csr_array(cube(rng)), rng.standard_normal((3, N))
    B = A.toarray() + np.outer(rows[0], rows[0])
    critical = 1 / np.linalg.eigvalsh(rows[1:] @ np.linalg.solve(B, rows[1:].T))[-1]
    weights = np.array([1, -share * critical, -share * critical])
    found = verdict(A, (rows, weights))
    assert found is not None and isinstance(found, Dominant) == (share < 1)
    assert_true_of(found, A.toarray() + rows.T * weights @ rows, rng)


def test_a_solve_that_iteration_cannot_finish_is_factorised():
    A = sp.csr_array(laplacian(6, dimensions=3) + sp.eye_array(N))
    found = verdict(A, steps=1, factorise=lambda: sparse_methods.factorise(A, 0 * b, *NO_ROWS))
    b = np.random.default_rng(3).standard_normal(N)
    assert isinstance(found, Dominant)
    assert A @ found.solve(b) == pytest.approx(b, abs=1e-12)


def tree(n):
    B = sp.csr_array((np.ones(n - 1), (np.arange(1, n), np.arange(n - 1) // 3)), (n, n))
    return B + B.T


def arrow(n):
    B = sp.csr_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))
    return B + B.T


@pytest.mark.parametrize(
    "graph",
    [
        lambda: laplacian(120),
        lambda: laplacian(18, dimensions=3),
        lambda: sp.block_diag([sp.eye_array(9000), *3 * [laplacian(70)]]),
        lambda: tree(20_000),
        lambda: arrow(20_000),
    ],
)
def test_the_fill_is_estimated_within_a_factor_of_three(graph):
    A = graph()
    A = sp.csr_array(A + A.shape[0] * sp.eye_array(A.shape[0]))
    entries = qdldl.Solver(sp.triu(A, format="csc"), upper=True).factors()[0].nnz + A.shape[0]
    assert 1 / 3 < estimate_fill(A).entries / entries < 3


@pytest.mark.parametrize("weights", [[], [1e-3, -1e-9], [-1e3]])
@pytest.mark.parametrize("smallest", [1e-2, 1e-8, -1e-8, -1.0])
def test_cholmod_judges_and_solves_as_dense(smallest, weights, monkeypatch):
    pytest.importorskip("cvxopt")
    monkeypatch.setattr(sparse_methods, "_BRIEF", 0.0)
    if smallest > 0 or max(weights, default=0) <= 0:
        monkeypatch.delattr(sparse_methods, "Simplicial")
    rng = np.random.default_rng(4)
    A, weights = lowered(frustrated(rng), smallest, rng), np.array(weights)
    rows = rng.standard_normal((weights.size, N)) * np.sqrt(abs(A.diagonal()) / N)
    H = A.toarray() + rows.T * weights @ rows
    found = sparse_methods.factorise(A, np.zeros(N), rows, weights)
    assert isinstance(found, Factor) == (least(H) > 0)
    assert_true_of(found, H, rng)
