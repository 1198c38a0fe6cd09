"""Phases and signs that change nothing, and relaxations that fall into blocks."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Minimize, Problem
from fracmodel.exact.sdp import relaxation
from fracmodel.model.context import Context
from fracmodel.model.options import Options
from fracmodel.presolve.program.anchors import Anchors
from tests.several.support import complex_normal, solved


def test_beams_for_groups_get_a_block_each(monkeypatch):
    H = complex_normal(np.random.default_rng(0), 3, 2, 5)

    def floors(power):
        heard = ((g, [power(h, j) for j in range(3)]) for g in range(3) for h in H[g])
        return [3 * row[g] >= 2 * (1 + sum(row)) for g, row in heard]

    X = [cp.Variable((5, 5), hermitian=True) for _ in range(3)]
    rows = [*floors(lambda h, j: cp.real(h @ X[j] @ h.conj())), *(each >> 0 for each in X)]
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(sum(X)))), rows).solve("SCS", eps=1e-9)

    orders, blocks = set(), relaxation.blocks
    monkeypatch.setattr(
        relaxation, "blocks", lambda form: (orders.update((m := blocks(form)).sum(axis=1)), m)[1]
    )
    W = cp.Variable((5, 3), complex=True)
    solved(
        Problem(Minimize(cp.sum_squares(W)), floors(lambda h, j: cp.abs(h @ W[:, j]) ** 2)), least
    )
    assert orders == {1, 9}


def anchored(holder):
    return holder if type(getattr(holder, "transform", None)) is Anchors else anchored(holder.proof)


def test_only_a_true_symmetry_may_be_fixed():
    x = cp.Variable(3)
    even = x[0] * x[1] + x[1] * x[2] + 2 * x[0] * x[2]
    certificate = solved(Problem(Minimize(even), [cp.square(x) == 1]), -2).certificate
    tilted = solved(Problem(Minimize(even + cp.sum(x) / 10), [cp.square(x) == 1]), -2.1).certificate
    anchors, context = anchored(certificate).transform, Context(Options())
    assert anchors.is_valid(certificate.program, context)
    assert not anchors.is_valid(tilted.program, context)
    for greedy in (Anchors((), (0, 1)), Anchors((0,), ())):
        assert not greedy.is_valid(certificate.program, context)
    # Fixing one sign is sound, but not for a proof that was made with another.
    other = replace(anchored(certificate), transform=Anchors((), (0, 2)))
    assert not replace(certificate, proof=other).verify()


def test_one_beam_for_more_users_than_the_relaxation_serves():
    H, w = complex_normal(np.random.default_rng(1), 7, 2), cp.Variable(2, complex=True)
    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, 400), np.linspace(0, 2 * np.pi, 800))
    beams = np.array([np.cos(tilt), np.sin(tilt) * np.exp(1j * phase)]).reshape(2, -1)
    on_a_grid = 1 / (abs(H @ beams) ** 2).min(axis=0).max()
    result = solved(Problem(Minimize(cp.sum_squares(w)), [cp.abs(H @ w) ** 2 >= 1]))
    assert result.value <= on_a_grid and result.value == pytest.approx(on_a_grid, rel=1e-2)
