"""A tree proves its bound for its own graph, and no forged tree proves it."""

import itertools
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Maximize, Minimize, Problem
from fracmodel.certify.tree import Combinations, Cutoff
from fracmodel.presolve.graph.lifting import lifted
from tests.sums.support import gains, sinr_of


def camel(tilt=0.0):
    a, b = cp.Variable(bounds=[-3, 3]), cp.Variable(bounds=[-2, 2])
    return Problem(
        Minimize(4 * a**2 - 2.1 * a**4 + a**2 * a**4 / 3 + a * b - 4 * b**2 + 4 * b**4 + tilt * a)
    )


@pytest.fixture(scope="module")
def certificate():
    problem = camel()
    with pytest.MonkeyPatch.context() as patch:  # or else the root would close alone
        patch.setattr("fracmodel.search.tree.SecondOrder.recognise", lambda *_: None)
        assert problem.solve(tol=1e-3) == pytest.approx(-1.0316284535)
    assert len(problem.result.certificate.tree) > 4
    return problem.result.certificate


def test_it_verifies_after_pickling(certificate):
    assert pickle.loads(pickle.dumps(certificate)).verify()


def test_a_raised_bound_fails(certificate):
    assert not replace(certificate, bound=certificate.bound + 1e-4).verify()


def test_it_is_no_proof_for_another_model(certificate):
    assert not replace(certificate, graph=camel(0.1)._model.graph()).verify()


def with_multipliers(change):
    def forge(node):
        steps = [
            replace(step, multipliers=tuple(m._replace(y=change(m.y)) for m in step.multipliers))
            if isinstance(step, Combinations)
            else step
            for step in node.steps
        ]
        return replace(node, steps=steps)

    return forge


@pytest.mark.parametrize(
    "forge",
    [
        with_multipliers(lambda y: -y),
        with_multipliers(lambda y: y * np.nan),
        with_multipliers(lambda y: y[1:]),
        lambda node: replace(node, children=node.children[:1]),
        lambda node: replace(node, children=node.children[:1] * 2),
        lambda node: replace(node, children=(0, 0)),
        lambda node: replace(node, value=np.nan),
        # These empty the box, but only of points below a level that is no bound.
        lambda node: replace(node, steps=[Cutoff(-1e6)]),
        lambda node: replace(node, steps=[Cutoff(np.nan)]),
    ],
)
def test_a_forged_tree_fails(certificate, forge):
    assert not replace(certificate, tree=tuple(map(forge, certificate.tree))).verify()


def sum_rate():
    p, sinr = sinr_of(gains(2, 0, 1.0), 0.1)
    return Problem(Maximize(cp.sum(cp.log1p(sinr)) - cp.norm(p - 1) + p[0] / (1 + p[0])), [p <= 2])


def bilinear():
    x, y = cp.Variable(2, integer=True, bounds=[0, 2]), cp.Variable(2, boolean=True)
    cost = x @ (np.array([[1.0, -2], [3, 1]]) @ y) + x[0] ** 2 - x[0] * x[1] + x[1] ** 2
    rows = [x[0] + 2 * x[1] <= 4, x[0] <= 50 * y[0], cp.sum(y) <= 1, x[1] * y[1] == 0]
    return Problem(Minimize(cost + (y[0] - y[1]) ** 2), rows)


def fractions():
    z, (A, B) = cp.Variable(4, boolean=True), np.random.default_rng(0).random((2, 11, 4))
    return Problem(Maximize(cp.sum(A @ z / (1 + B @ z))), [cp.sum(z) <= 2])


@pytest.mark.parametrize("problem", [sum_rate, bilinear, fractions])
def test_what_the_lifting_adds_holds_at_every_feasible_point(problem):
    graph = problem()._model.graph()
    with np.errstate(all="ignore"):
        larger = lifted(graph)
    (G, h, equality), own, count = larger.matrix, len(graph.rows), 0
    assert h.size > own + 1
    for x in itertools.product([0.0, 1.0, 2.0], repeat=graph.size):
        values = G @ (v := larger.evaluate(np.array(x))) + h
        missed = np.where(equality, abs(values), values) > 1e-12
        if not missed[:own].any():
            count += 1
            assert not missed.any()
            for cone, A, c in larger.cone_matrices:
                assert (cone.excess((A @ v + c).reshape(cone.count, -1)) < 1e-12).all()
    assert count > 3
