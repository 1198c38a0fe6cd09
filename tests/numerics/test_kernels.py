"""The numerical kernels, each against a dense or brute-force answer."""

import numpy as np
import pytest
import scipy.sparse as sp

from fracmodel.linalg.curvature import find_negative_curvature
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.rank_one import equalise
from fracmodel.linalg.secular import solve_diagonal
from fracmodel.linalg.symmetric import Dense, LowRank, is_psd, symmetric

N = 300
BASES = {
    "nearly zero": lambda rng: sp.eye_array(N) * 1e-12,
    "graded": lambda rng: sp.diags_array(np.r_[1e-13, 1e-13, np.ones(N - 2)]),
    "one negative": lambda rng: sp.diags_array(np.r_[-0.5, np.ones(N - 1)]),
    "many negative": lambda rng: sp.diags_array(rng.uniform(-0.2, 1, N)),
    "nearly singular": lambda rng: _path(1e-13),
    "indefinite": lambda rng: _path(-1e-5),
}


def _path(shift):
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(N - 1, N))
    return D.T @ D + shift * sp.eye_array(N)


@pytest.mark.parametrize("last_weight", [1.0, -0.999, -1.001])
@pytest.mark.parametrize("base", BASES)
def test_sparse_plus_low_rank_is_judged_and_solved_as_dense(base, last_weight):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((4, N))
    rows[0, 0] = 30
    A = LowRank(sp.csr_array(BASES[base](rng)), rows[[0, 1, 2, 3, 3]], np.r_[[1] * 4, last_weight])
    M = A.toarray()
    found = A.factorise()
    assert isinstance(found, Factor) == (np.linalg.eigvalsh(M)[0] > -1e-9)
    if isinstance(found, Factor):
        b = M @ rng.standard_normal(N)
        assert np.linalg.norm(M @ found.solve(b) - b) <= 1e-7 * np.linalg.norm(b)
    else:
        assert found.direction @ M @ found.direction < 0


@pytest.mark.parametrize("convert", [np.array, sp.csr_array])
def test_a_failed_factorisation_shows_negative_curvature(convert):
    M = _path(-1e-3).toarray()
    direction = symmetric(convert(M)).factorise().direction
    assert direction @ M @ direction < 0


@pytest.mark.parametrize("smallest", [1e-6, -1e-6])
def test_the_randomised_test_sees_one_small_eigenvalue(smallest):
    d = np.r_[smallest, np.linspace(0.01, 1, 5000)]
    for seed in range(10):
        start = np.random.default_rng(seed).standard_normal(d.size)
        found = find_negative_curvature(lambda v: d * v, lambda v: v, start, lambda: False)
        assert found is None if smallest > 0 else found.direction**2 @ d < 0


@pytest.mark.parametrize("inner", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("pull", [1.0, 1e-9, 1e-200, 0.0])
@pytest.mark.parametrize("d", [[-1, -1, 2, 3], [0, 1, 1, 1], [5, 6, 7, 8]])
def test_the_secular_equation_meets_the_conditions_for_a_global_minimum(d, pull, inner):
    d, b = np.array(d, float), np.array([pull, pull, 0.3, -0.2])
    u, multiplier = solve_diagonal(d, b, inner)
    assert (d + multiplier) * u == pytest.approx(-b, abs=1e-14)
    assert d[0] + multiplier >= 0
    assert inner - 1e-14 <= u @ u <= 1 + 1e-14
    assert multiplier == 0 or u @ u == pytest.approx(1 if multiplier > 0 else inner)


def test_a_rank_one_decomposition_shares_the_constraint_equally():
    rng = np.random.default_rng(0)
    V, Q = rng.standard_normal((6, 4)), np.diag(rng.standard_normal(6))
    W = equalise(V, Q)
    assert pytest.approx(V @ V.T) == W @ W.T
    assert np.diag(W.T @ Q @ W) == pytest.approx(np.trace(V.T @ Q @ V) / 4)


def test_semidefiniteness_is_proved_or_forgiven_to_the_error_bound():
    """The least eigenvalue is 1e-6, and -1e-6 once the diagonal is lowered."""
    definite, indefinite = (Dense(np.ones((2, 2)) + e * np.eye(2)) for e in (1e-6, -1e-6))
    assert is_psd(definite, np.full(2, 5e-7)) and not is_psd(definite, np.full(2, 2e-6))
    assert is_psd(indefinite, np.full(2, -2e-6)) and not is_psd(indefinite, np.full(2, -5e-7))
