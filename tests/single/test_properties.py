"""What must hold for every member of the class, on seeded random ones."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize

from fracmodel import Maximize, Minimize, Problem, Quadratic
from fracmodel.exact.single import diagonalization
from tests.single import shapes
from tests.single.support import BACKENDS, dense, like, local_minima, solved, substituted

ALL = shapes.ELLIPSOIDS + shapes.OTHERS


def backends_for(shape):
    return BACKENDS if shape in shapes.ELLIPSOIDS else BACKENDS[1:]


@pytest.mark.parametrize("shape", ALL)
def test_backends_agree_and_no_local_search_beats_them(shape):
    for n in (2, 7):
        rng = np.random.default_rng(n)
        top, bottom, constraints = shape(rng, n)
        results = [solved(top, bottom, constraints, backend=b) for b in backends_for(shape)]
        for result in results:
            assert result.value == pytest.approx(results[0].value, rel=1e-9)
            assert top(result.x) / bottom(result.x) == pytest.approx(result.value, rel=1e-9)
        best = min(local_minima(top, bottom, constraints, rng, 12))
        assert best >= results[0].value - 1e-8 * abs(best)
        assert best >= results[0].bound


@pytest.mark.parametrize("shape", ALL)
def test_the_iterative_paths_agree_with_the_relaxation(shape, monkeypatch):
    monkeypatch.setattr(diagonalization, "_PLAIN_SIZE", 0)  # search the span, as large ones do
    problem = shape(np.random.default_rng(1), 70)
    reference = solved(*problem, backend="sdp").value
    for backend in backends_for(shape)[:-2]:
        assert solved(*problem, backend=backend).value == pytest.approx(reference, rel=1e-9)


def planted(rng, n, nullity, hardness):
    """A problem built from its certificate: q1 = value q2 - mu q3 + (x - best)'S(x - best)."""
    best, value = rng.standard_normal(n), rng.standard_normal()
    q3 = shapes.ball(rng, n)
    q3 = q3 - q3(best)
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0]
    S = axes * np.r_[np.full(nullity, hardness), rng.uniform(0.1, 3, n - nullity)] @ axes.T
    bottom = shapes.positive(rng, n)
    return value * bottom - rng.uniform(1, 5) * q3 + shapes.about(S, best, 0), bottom, q3, value


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("nullity", "hardness"), [(0, 0), (1, 0), (3, 0), (1, 1e-9), (2, 1e-5)])
def test_planted_optima_are_found_in_easy_hard_and_nearly_hard_cases(backend, nullity, hardness):
    for seed, n in enumerate((4, 12) if "sdp" in backend else (4, 25, 80, 200)):
        top, bottom, q3, value = planted(np.random.default_rng(seed), n, nullity, hardness)
        result = solved(top, bottom, [q3 <= 0], backend=backend)
        assert result.value == pytest.approx(value, rel=1e-8)
        assert result.bound <= value + 1e-12


def test_no_sampled_point_beats_the_answer():
    rng = np.random.default_rng(0)
    for _ in range(20):
        top, bottom, (constraint,) = shapes.ellipsoid(rng, 3)
        q3 = constraint.form
        centre = np.linalg.solve(q3.A, -q3.f / 2)
        samples = [x for x in centre + rng.uniform(-3, 3, (600, 3)) if q3(x) <= 0]
        values = [top(x) / bottom(x) for x in samples]
        assert solved(top, bottom, [constraint]).value <= min(values)
        assert solved(top, bottom, [constraint], Maximize).value >= max(values)


@pytest.mark.parametrize("n", [5, 70])
@pytest.mark.parametrize("shape", ALL)
def test_scale_origin_and_units_change_nothing(shape, n):
    rng = np.random.default_rng(2)
    top, bottom, constraints = shape(rng, n)
    value = solved(top, bottom, constraints).value
    changes = [
        ({}, 10 ** rng.uniform(-12, 12, 2 + len(constraints))),
        ({}, [1e12, 1e-12, *[1e-12] * len(constraints)]),
        ({"T": np.diag(np.logspace(-4, 4, n))}, np.ones(2 + len(constraints))),
        ({"shift": 10 * rng.standard_normal(n)}, np.ones(2 + len(constraints))),
    ]
    for change, scales in changes:
        forms = [top, bottom, *(c.form for c in constraints)]
        q1, q2, *rest = (
            substituted(q, scale=s, **change) for q, s in zip(forms, scales, strict=True)
        )
        moved = [like(c, q) for c, q in zip(constraints, rest, strict=True)]
        for backend in backends_for(shape)[: -1 if n < 10 else -2]:
            found = solved(q1, q2, moved, backend=backend).value
            assert found == pytest.approx(value * scales[0] / scales[1], rel=1e-8)


@pytest.mark.parametrize("sense", [Minimize, Maximize])
@pytest.mark.parametrize("shape", [shapes.ellipsoid, shapes.sphere, shapes.ball_and_equalities])
def test_a_tampered_certificate_fails(shape, sense):
    result = solved(*shape(np.random.default_rng(3), 6), sense)
    certificate = pickle.loads(pickle.dumps(result.certificate))
    assert certificate.verify()
    better = 1e-6 * abs(result.value) * (1 if sense is Minimize else -1)
    raised = dataclasses.replace(certificate.proof, level=certificate.proof.level + abs(better))
    forgeries = [
        {"bound": certificate.bound + better},
        {"bound": certificate.bound + better, "proof": raised},
        {"bound": np.nan},
        {"multipliers": certificate.multipliers[1:]},
        {"multipliers": -certificate.multipliers},
    ]
    for row in range(certificate.multipliers.size):
        forgeries.append(
            {
                "multipliers": certificate.multipliers
                + np.eye(4)[row, : len(certificate.multipliers)]
            }
        )
    for forgery in forgeries:
        assert not dataclasses.replace(certificate, **forgery).verify()


@pytest.mark.parametrize("shape", [shapes.ellipsoid, shapes.shell, shapes.cylinder, shapes.outside])
def test_the_certificate_can_be_checked_by_hand(shape):
    top, bottom, constraints = shape(np.random.default_rng(4), 6)
    certificate = solved(top, bottom, constraints).certificate
    assert (certificate.multipliers >= 0).all()
    total = top - certificate.bound * bottom
    for multiplier, constraint in zip(certificate.multipliers, constraints, strict=True):
        total = total + multiplier * constraint.form
    M = np.block([[dense(total.A), total.f[:, None] / 2], [total.f / 2, total.c]])
    assert np.linalg.eigvalsh(M)[0] > 0


@pytest.mark.parametrize("sense", [Minimize, Maximize])
@pytest.mark.parametrize("shape", [shapes.ellipsoid, shapes.slab, shapes.ball_and_equalities])
def test_duals_are_the_slopes_of_the_optimal_value(shape, sense):
    top, bottom, constraints = shape(np.random.default_rng(5), 6)
    solved(top, bottom, constraints, sense)
    for k, dual in enumerate([c.dual_value for c in constraints]):
        values = []
        for slack in (-1e-5, 1e-5):
            relaxed = [like(c, c.form - slack * (i == k)) for i, c in enumerate(constraints)]
            values.append(solved(top, bottom, relaxed, sense).value)
        improvement = (values[0] - values[1]) / 2e-5 * (1 if sense is Minimize else -1)
        assert dual == pytest.approx(improvement, rel=1e-5, abs=1e-8)


def has_lower_bound(M, M3):
    """The S-lemma, by a search of the concave smallest eigenvalue."""
    found = scipy.optimize.minimize_scalar(
        lambda mu: -np.linalg.eigvalsh(M + mu * M3)[0], bounds=(0, 1e4), options={"xatol": 1e-10}
    )
    return found.fun < 1e-9


def test_degenerate_integer_problems_get_a_true_status():
    """Small whole coefficients give poles, ties and limits far more often than chance does."""
    statuses = set()
    for seed in range(250):
        rng = np.random.default_rng(seed)
        M1, M3 = (A + A.T for A in rng.integers(-2, 3, (2, 3, 3)) * (rng.random((2, 3, 3)) < 0.4))
        R = rng.integers(-1, 2, (rng.integers(1, 4), 3))
        if not R.any():
            continue
        top, bottom, q3 = (Quadratic(M[:2, :2], 2 * M[2, :2], M[2, 2]) for M in (M1, R.T @ R, M3))
        Z = np.c_[
            rng.standard_normal((4000, 2)) * 10 ** rng.uniform(-2, 3, (4000, 1)), np.ones(4000)
        ]
        above, below, limit = (np.sum(Z @ M * Z, axis=1) for M in (M1, R.T @ R, M3))
        sampled = (above / below)[limit <= 0]
        if not sampled.size:
            continue
        problem = Problem(Minimize(top / bottom), [q3 <= 0])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "unattained")
            value = problem.solve()
        statuses.add(problem.status)
        if problem.status == "unbounded":
            assert not has_lower_bound(M1 + 100 * R.T @ R, M3)
        else:
            x = problem.result.x
            assert value <= sampled.min() + 1e-9
            assert q3(x) <= 1e-12 * (1 + x @ x)
            assert top(x) / bottom(x) == pytest.approx(value, abs=1e-6)
    assert statuses == {"optimal", "unbounded", "unattained"}
