"""`certificate.save` writes a true claim that the checker accepts, or says why it cannot."""

import json
import math
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import fracmodel as fm
from fracmodel import check
from fracmodel.certify.graph_certificate import with_evident_signs
from fracmodel.export.encoding import model_entry
from fracmodel.export.implied import Derivation
from fracmodel.export.writer import Writer
from fracmodel.presolve.graph.lifting import lifted
from tests.proof_files import models

# Trees are kept small.
LOOSE = models.sum_of_ratios, models.sum_rate, models.functions, models.sum_of_rayleigh_quotients


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


def saved(certificate, path):
    """The bound and the value in the file, once it is checked."""
    certificate.save(path)
    check.verify(proof := check.parse(path.read_bytes()))
    return [float.fromhex(proof["claim"].get(key, "nan")) for key in ("bound", "value")]


def result_of(objective, constraints, **options):
    problem = fm.Problem(objective, constraints)
    problem.solve(**options)
    return problem.result


@pytest.mark.parametrize("kind", models.KINDS, ids=lambda kind: kind.__name__)
def test_each_kind_is_saved_with_a_bound_within_tol(kind, path):
    tol = 5e-2 if kind in LOOSE else None
    result = models.solved(kind, tol=tol)
    bound, value = saved(result.certificate, path)
    if result.status == "infeasible":
        assert bound == result.bound == math.inf
        return
    tol = tol or (1e-8 if result.backend in ("diagonalization", "trace") else 1e-6)
    assert result.status == "optimal"
    assert value == pytest.approx(result.value, rel=1e-10)
    assert bound == pytest.approx(result.value, rel=tol, abs=0)
    assert float.fromhex(json.loads(path.read_text())["claim"]["violation"]) < 1e-7


@pytest.mark.parametrize("kind", [models.one_constraint, models.sharpe, models.trace_ratio])
def test_a_false_answer_is_not_saved(kind, path, monkeypatch):
    monkeypatch.setattr("fracmodel.export.save._WORK", 50.0)
    certificate = models.solved(kind).certificate
    value = certificate.solved.value
    false = value + math.copysign(1e-3 * value, value - certificate.bound or -1.0)
    forged = replace(certificate, bound=false, solved=certificate.solved._replace(value=false))
    with pytest.raises(fm.ExportError):
        forged.save(path)
    assert not list(path.parent.iterdir())


def test_the_model_is_that_of_the_solve_whatever_changes_later(path):
    cap, target, floor = cp.Parameter(), np.array([3.0, 4]), np.array([-5.0, -5])
    x = cp.Variable(2, name="x", bounds=[floor, None])
    problem = fm.Problem(fm.Minimize(cp.sum_squares(x - target) / 2), [cp.sum_squares(x) <= cap])
    results = fm.solve_many(problem for cap.value in (1.0, 4.0))
    cap.value, floor[:], results[0].x[:] = None, 9.0, 0.0
    for result, radius in zip(results, (1, 2), strict=True):
        copied = pickle.loads(pickle.dumps(result.certificate))
        assert saved(copied, path) == pytest.approx([(5 - radius) ** 2 / 2] * 2, rel=1e-6)
    assert json.loads(path.read_text())["model"]["variables"] == ["x[0]", "x[1]"]


def test_each_member_of_a_batch_has_its_own_file(path):
    x, cap = cp.Variable(2), cp.Parameter()
    problem = fm.Problem(fm.Maximize(cp.sum(x) / 2), [cp.sum_squares(x) <= cap])
    members = list(fm.solve_batch(problem, {cap: [2.0, 8.0, 18.0]}))
    for value, member in enumerate(members, 1):
        assert saved(member.certificate, path) == pytest.approx([value] * 2, rel=1e-8)


def test_an_unfinished_search_saves_the_bound_that_it_has(path):
    result = models.solved(models.functions, max_iters=1)
    assert result.status == "user_limit"
    assert saved(result.certificate, path) == pytest.approx([result.bound, result.value], rel=1e-6)


def _pooling():
    share, flow = cp.Variable(3), cp.Variable(2)
    parts = [cp.multiply(share, flow[k]) for k in range(2)]
    rows = [cp.sum(share) == 1, share >= 0, flow >= 0, flow <= [3, 5], share @ [1, 2, 4] <= 3]
    return fm.Minimize(parts[0] @ [1, -2, 3] + parts[1] @ [-2, 3, -1]), rows


def _big_m():
    x, z = cp.Variable(2), cp.Variable(2, boolean=True)
    rows = [x >= 0, x <= 3, cp.sum(x) <= 1 + 100 * cp.sum(z), x[0] <= 50 * z[0]]
    return fm.Maximize(x[0] * x[1] - 20 * cp.sum(z) + x[1]), rows


def _saturation():
    x = cp.Variable(2)
    return fm.Maximize(cp.sum(3 * x / (x + 2)) - x[0] * x[1]), [x >= 0, cp.sum(x) <= 4]


@pytest.mark.parametrize("build", [_pooling, _big_m, _saturation])
@np.errstate(all="ignore")
def test_the_rows_that_presolve_adds_are_derived(build):
    graph = with_evident_signs(result_of(*build(), backend="tree").certificate.graph)
    writer = Writer(model_entry(graph, ["x"] * graph.size), math.inf * graph.value_of(1.0))
    added = lifted(graph)
    assert len(Derivation(writer, graph, added).graph.rows) == len(added.rows) > len(graph.rows)


def _operator():
    A = aslinearoperator(np.diag([1.0, 2, 3]))
    ratio = fm.Quadratic(A, np.ones(3)) / fm.Quadratic(np.eye(3), c=1.0)
    return fm.Minimize(ratio), [fm.Quadratic(np.eye(3), c=-1.0) <= 0]


def _repaired():
    w, factor = cp.Variable(6), np.random.default_rng(0).standard_normal((6, 3))
    covariance = (factor @ factor.T).astype(np.float32).astype(float)
    risk = cp.sqrt(cp.quad_form(w, cp.psd_wrap(covariance)))
    return fm.Maximize(np.arange(6.0) @ w / (risk + 1)), [w >= 0, cp.sum(w) == 1]


def _semidefinite():
    X = cp.Variable((2, 2), PSD=True)
    return fm.Minimize(cp.trace(X) / (X[0, 1] + 3)), [X[0, 1] == 1]


def _entropy():
    x = cp.Variable(2)
    return fm.Maximize(cp.sum(cp.entr(x)) / (x[0] + 1)), [cp.sum(x) == 1, x >= 0]


def _singular():
    """0.1 * 0.1 is not 0.01 in binary, so this form is indefinite, and has no exact bound."""
    A = np.array([[1, 0.1], [0.1, 0.01]])
    return fm.Minimize(fm.Quadratic(A, c=1.0) / fm.Quadratic(None, np.zeros(2), 1.0)), []


@pytest.mark.filterwarnings("ignore::fracmodel.FracModelWarning")
@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (_operator, "operator"),
        (_repaired, "repaired"),
        (_semidefinite, "no semidefinite cone"),
        (_entropy, "function entropy"),
        (_singular, "singular"),
    ],
)
def test_what_cannot_be_checked_is_refused_and_the_old_file_stays(build, reason, path, monkeypatch):
    monkeypatch.setattr("fracmodel.export.save._WORK", 50.0)
    path.write_text("before")
    with pytest.raises(fm.ExportError, match=reason):
        result_of(*build()).certificate.save(path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["before"]


def test_a_write_that_fails_leaves_nothing_behind(path):
    certificate = models.solved(models.one_constraint).certificate
    path.mkdir()
    with pytest.raises(OSError, match=r"proof\.json"):
        certificate.save(path)
    assert list(path.parent.iterdir()) == [path]


def test_the_multipliers_of_a_tree_are_verified():
    x = cp.Variable(2)
    rows = [x[0] * x[1] >= 1, x >= 0, x <= 3]
    certificate = result_of(fm.Minimize(cp.sum(x)), rows, backend="tree").certificate
    y = certificate.multipliers
    assert y == pytest.approx([1, 0, 0, 0, 0], abs=1e-6)
    assert certificate.verify()
    for forged in (1.001 * y, np.roll(y, 1), y[:2], y * np.nan):
        assert not replace(certificate, multipliers=forged).verify()
    assert not replace(certificate, point=certificate.point / 2).verify()
