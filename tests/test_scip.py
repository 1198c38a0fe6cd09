"""`backend="minlp"`, and SCIP as a second opinion on the tree."""

import os
import signal
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from examples.benchmarks import search
from fracmodel import BackendError, Maximize, Minimize, Problem
from tests.test_workflow import HS106, assortment

pytest.importorskip("pyscipopt")

# Each takes positive terms to a positive term.
UNARY = [
    cp.sqrt,
    cp.square,
    cp.log1p,
    cp.logistic,
    cp.huber,
    lambda a: cp.exp(-a),
    lambda a: cp.abs(a - 1) + 0.1,
    lambda a: 1 + cp.entr(a / (1 + a)),
    lambda a: cp.power(a, 1.5),
]
BINARY = [cp.multiply, cp.maximum, cp.minimum, lambda a, b: a / (0.2 + b), lambda a, b: a + b]


def composition(rng, x, depth):
    if not depth:
        return rng.uniform(0.1, 1, x.size) @ x + 0.1
    if rng.random() < 0.4:
        return rng.choice(UNARY)(composition(rng, x, depth - 1))
    return rng.choice(BINARY)(*(composition(rng, x, depth - 1) for _ in range(2)))


# Not widened by `--seeds`: on about one seed in a hundred, SCIP fails or cuts off a feasible point.
@pytest.mark.parametrize("seed", range(8))
def test_scip_agrees_with_the_tree_on_random_compositions(seed):
    """SCIP gets no point and no bound of ours."""
    from fracmodel.search.scip import ScipSearch

    rng = np.random.default_rng(seed)
    parts = cp.Variable(2, bounds=[0, 1]), cp.Variable(1, integer=True, bounds=[0, 2])
    first, second, limited = (composition(rng, cp.hstack(parts), 2) for _ in range(3))
    parts[0].value, parts[1].value = rng.random(2), [1]
    problem = Problem(Minimize(first / (0.5 + second) + 1), [limited >= 0.95 * limited.value])
    value = problem.solve(warm_start=False)
    peer = ScipSearch(problem._model.graph())
    assert peer.run(10**6, np.inf, 1e-6, 0.0) in ("optimal", "gaplimit")
    assert problem.status == "optimal" and peer.bound == pytest.approx(value, rel=1e-5)


def test_only_scips_word_closes_the_gap():
    z, problem, plan, best = assortment()
    assert problem.solve("minlp") == pytest.approx(best) and (z.value == plan).all()
    result = problem.result
    assert (result.status, result.backend) == ("optimal_unchecked", "minlp")
    assert result.bound > best * (1 + 1e-6) and result.certificate.verify()


def test_limits_starts_and_callbacks():
    z, problem, plan, best = assortment()
    z.value = plan
    assert problem.solve("minlp", time_limit=0) == pytest.approx(best)
    assert problem.status == "user_limit"
    problem, seen = search.problem(search.hs106), []
    problem.solve("minlp", max_iters=3)
    assert problem.status == "user_limit" and problem.result.iterations == 3
    problem.solve("minlp", callback=lambda line: not seen.append(line))
    assert problem.status == "user_limit" and len(seen) == 1
    assert problem.solve("minlp") == pytest.approx(HS106, rel=1e-6)
    assert problem.status == "optimal_unchecked"


def test_cones_go_to_scip():
    from fracmodel.search.scip import ScipSearch

    x, t = cp.Variable(3, bounds=[0.1, 4]), cp.Variable(bounds=[-9, 9])
    cones = [cp.SOC(t, x - 3), cp.ExpCone(x[0], x[1], x[2]), cp.PowCone3D(x[0], x[1], t, 0.3)]
    problem = cp.Problem(cp.Minimize(t + x[1]), cones)
    peer = ScipSearch(Problem(problem)._model.graph())
    peer.run(10**6, np.inf, 1e-5, 0.0)
    assert peer.bound == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-4)


def test_infeasible_is_proved_by_our_tree():
    z = cp.Variable(5, boolean=True)
    problem = Problem(Maximize(cp.sum(z)), [z + cp.hstack([z[1:], z[:1]]) == 1])
    problem.solve("minlp")
    assert problem.status == "infeasible" and problem.result.certificate.verify()


def test_what_scip_cannot_take_is_named(monkeypatch):
    X = cp.Variable((2, 2), PSD=True)
    problem = Problem(Maximize(X[0, 1]), [cp.trace(X) <= 1])
    with pytest.raises(BackendError, match="SCIP cannot take a semidefinite cone"):
        problem.solve("minlp")
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    for name in ("scip", "minlp"):
        monkeypatch.delitem(sys.modules, f"fracmodel.search.{name}")
        monkeypatch.delattr(f"fracmodel.search.{name}")
    with pytest.raises(BackendError, match="`scip` extra"):
        problem.solve("minlp")


_INTERRUPTED = """
import signal, sys
import cvxpy as cp, numpy as np
from fracmodel import Maximize, Problem

signal.signal(signal.SIGINT, signal.default_int_handler)
rng, z = np.random.default_rng(0), cp.Variable(50, boolean=True)
A = rng.integers(0, 100, (6, 50))  # a market split, which no solver closes
problem = Problem(Maximize(1 / (1 + cp.norm1(A @ z - A.sum(axis=1) // 2))))
try:
    problem.solve(sys.argv[1], callback=lambda line: print("line", flush=True))
except KeyboardInterrupt:
    result = problem.result
    print(result.status, 0 < result.value < result.bound, result.certificate.verify())
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_the_signal_itself_leaves_the_best_point():
    command = [sys.executable, "-c", _INTERRUPTED, "minlp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert [child.stdout.readline() for _ in range(3)] == ["line\n"] * 3
            child.send_signal(signal.SIGINT)
            assert "user_limit True True" in child.communicate(timeout=60)[0]
        finally:
            child.kill()
