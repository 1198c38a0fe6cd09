"""Sparse problems whose factors are dear: proved without one, or in time, or refused."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from examples.benchmarks.large import laplacian, on_a_grid
from fracmodel import BackendError, FracModelWarning, Minimize, Problem, Quadratic
from fracmodel.linalg import definite, sparse_methods, supernodal
from tests.single.support import solved
from tests.single.test_large import grid_problems, stored_as


@pytest.fixture(autouse=True)
def without_the_extra(monkeypatch):
    monkeypatch.setattr(supernodal, "is_installed", lambda: False)


def forbid_factors(monkeypatch):
    monkeypatch.delattr(definite, "qdldl")


def plate(side):
    """A trust region problem whose matrix no scaling makes dominant."""
    L, n = laplacian(side), side * side
    top = Quadratic(L @ L - sp.eye_array(n), np.random.default_rng(0).standard_normal(n))
    return top, Quadratic(None, np.zeros(n), 1), [Quadratic(sp.eye_array(n)) <= n]


@pytest.mark.parametrize("name", grid_problems(3))
def test_iteration_agrees_with_factors_on_every_shape(name, monkeypatch):
    problem = grid_problems(20)[name]
    expected = solved(*problem).value
    monkeypatch.setattr(sparse_methods, "_SHARE", 1e3)
    if name not in ("dense equalities", "slab"):  # these are definite only on their subspace
        forbid_factors(monkeypatch)
    found = solved(*problem)
    assert found.value == pytest.approx(expected, rel=1e-9)
    assert not found.certificate.probabilistic


def test_a_cube_is_proved_without_a_factor(monkeypatch):
    forbid_factors(monkeypatch)
    top, bottom, q3 = on_a_grid(24, dimensions=3)
    found = solved(top, bottom, [q3 <= 0])
    assert not found.certificate.probabilistic
    free = solved(*stored_as_operators(top, bottom, q3))
    assert found.value == pytest.approx(free.value, rel=1e-8)
    L = laplacian(24, dimensions=3)
    lowest = solved(Quadratic(L), Quadratic(sp.eye_array(24**3)), [])
    assert lowest.value == pytest.approx(12 * np.sin(np.pi / 50) ** 2, rel=1e-8)


def stored_as_operators(*forms):
    top, bottom, q3 = (Quadratic(aslinearoperator(q.A), q.f, q.c) for q in forms)
    return top, bottom, [q3 <= 0]


def test_a_factor_that_cannot_fit_is_refused(monkeypatch):
    forbid_factors(monkeypatch)
    monkeypatch.setattr(sparse_methods, "memory_limit", lambda: 2e7)
    top, _, rows = plate(120)
    with pytest.raises(BackendError, match=r"has 0\.02 GB.*supernodal.*LinearOperator"):
        Problem(Minimize(top), rows).solve()


def test_a_factor_that_would_outlast_the_time_limit_is_not_begun(monkeypatch):
    top, one, rows = plate(20)
    expected = solved(*stored_as(np.array, top, one, rows)).value
    problem = Problem(Minimize(top), rows)
    with monkeypatch.context() as slow:
        slow.setattr(sparse_methods, "_SIMPLICIAL", (1.0, 0.0, 44))
        slow.setattr(sparse_methods, "_BRIEF", 1e3)  # the ball's diagonal takes no time
        assert problem.solve(time_limit=100) == pytest.approx(expected, rel=1e-8)
    assert problem.status == "optimal" and problem.result.certificate.probabilistic
    problem.solve()
    assert problem.status == "optimal" and not problem.result.certificate.probabilistic


def test_a_slow_factor_brings_one_warning_that_names_the_extra(monkeypatch):
    monkeypatch.setattr(sparse_methods, "_LONG", 1e-4)
    top, _, rows = plate(20)
    with pytest.warns(FracModelWarning, match=r"fracmodel\[supernodal\]") as caught:
        Problem(Minimize(top), rows).solve()
    assert len(caught) == 1
