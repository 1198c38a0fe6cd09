"""A batch agrees with single solves, member by member, and one bad member spoils no other."""

import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp

import fracmodel as fm
from examples.benchmarks import batches, paper
from fracmodel import Maximize, Minimize, Problem, Quadratic, batch, ratio, solve_batch
from fracmodel.certify.stacks import judge_stack
from fracmodel.exact import batched
from fracmodel.frontends.members import ParameterMembers
from fracmodel.model.program_stack import ProgramStack

K, N = 5, 4


def normal(rng, *shape, kind=float):
    real = rng.standard_normal(shape)
    return real if kind is float else real + 1j * rng.standard_normal(shape)


def definite(rng, *shape, kind=float):
    F = normal(rng, *shape, 2 * shape[-1], kind=kind)
    return F @ F.conj().mT


def assert_agrees(answers, singles, backend="batched"):
    assert len(answers) == len(singles)
    for i, single in enumerate(singles):
        member = answers[i]
        assert answers.status[i] == member.status == single.status
        assert answers.value[i] == member.value == pytest.approx(single.value, rel=1e-8)
        assert answers.bound[i] == member.bound == pytest.approx(single.bound, rel=2e-8)
        assert backend in (None, answers.backend[i])
        if single.x is not None:
            assert np.array_equal(answers.x[i], member.x)
            assert np.linalg.norm(member.x) == pytest.approx(np.linalg.norm(single.x), rel=1e-5)
            assert member.certificate.verify()


def quadratic_data(kind, linear, count=K, seed=0):
    rng = np.random.default_rng(seed)
    A1 = definite(rng, count, N, kind=kind) - definite(rng, count, N, kind=kind)
    A2, A3 = definite(rng, 2, count, N, kind=kind)
    f1, f2, f3 = normal(rng, 3, count, N, kind=kind) * linear
    c = 2 + rng.random(count)
    return [(A1, f1, c * (linear > 0)), (A2, f2 / 4, c * (linear > 0)), (A3, f3, -c)]


SHAPES = {
    "ellipsoid": lambda q, row: [q <= 0],
    "surface": lambda q, row: [q == 0],
    "negated surface": lambda q, row: [-q == 0],
    "none": lambda q, row: [],
    "equality": lambda q, row: [row == 0.1],
    "equality and ellipsoid": lambda q, row: [row == 0.1, q <= 0],
    "surface and equality": lambda q, row: [q == 0, row == 0],
}


@pytest.mark.parametrize("linear", [1, 0])
@pytest.mark.parametrize(("kind", "sense"), [(float, Minimize), (complex, Maximize)])
@pytest.mark.parametrize("shape", SHAPES)
def test_stacked_quadratics_agree_with_single_solves(shape, kind, sense, linear):
    def problem(data):
        q1, q2, q3 = (Quadratic(*part) for part in data)
        return Problem(sense(q1 / q2), SHAPES[shape](q3, Quadratic(None, np.arange(1.0, N + 1))))

    data = quadratic_data(kind, linear, count=3)
    answers = solve_batch(problem(data))
    singles = fm.solve_many(problem([[a[i] for a in q] for q in data]) for i in range(3))
    # Where the ratio ignores scale and an equality does not, the best point is not unique.
    if not linear and "equality" in shape and "surface" not in shape:
        singles = [replace(single, x=None) for single in singles]
    assert_agrees(answers, singles, None if not linear and "ellipsoid" in shape else "batched")
    for i in range(3 * linear):
        ours, theirs = (r.certificate.multipliers for r in (answers[i], singles[i]))
        assert ours == pytest.approx(theirs, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("miss", [0, 1e-12, 1e-7])
@pytest.mark.parametrize("repeated", [1, 2])
def test_hard_cases_have_their_planted_values(miss, repeated):
    """The Lagrangian at the planted point is singular, so the slope misses its least axes."""
    rng, count = np.random.default_rng(1), 40
    axes = np.linalg.qr(normal(rng, count, N, N))[0]
    H = axes * np.append(np.zeros(repeated), 1 + rng.random(N - repeated)) @ axes.mT
    x = normal(rng, count, N)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    slope, best = np.einsum("kij,kj->ki", H, x), 1 + rng.random(count)
    square = Quadratic(H, -2 * slope + miss * axes[:, :, 0], np.vecdot(x, slope))
    bottom, ball = Quadratic(definite(rng, N), c=1), Quadratic(np.eye(N), c=-1)
    answers = solve_batch(Problem(Minimize((square - 3 * ball) / bottom + best), [ball <= 0]))
    assert (answers.backend == "batched").all()
    assert answers.value == pytest.approx(best, abs=miss + 1e-8)
    assert (answers.bound <= best + miss).all()


def models(rng):
    """For each name: the objective, the constraints, and the stack of each parameter."""
    x, z, X = cp.Variable(N), cp.Variable(N, complex=True), cp.Variable((2, 2), symmetric=True)
    S, R = (cp.Parameter((N, N), hermitian=True) for _ in "SR")
    P, F = cp.Parameter((N, N), PSD=True), cp.Parameter((6, N))
    a, b, r = cp.Parameter(N, complex=True), cp.Parameter(6), cp.Parameter(nonneg=True)
    M, t, B = cp.Parameter((2, 2)), cp.Variable(), definite(rng, N)
    stacks = {S: definite(rng, K, N, kind=complex), R: definite(rng, K, N, kind=complex)}
    stacks |= {P: definite(rng, K, N), F: normal(rng, K, 6, N), b: normal(rng, K, 6)}
    stacks |= {a: normal(rng, K, N, kind=complex), r: 1 + rng.random(K), M: normal(rng, K, 2, 2)}
    fit, length = cp.sum_squares(F @ x - b), 1 + cp.sum_squares(x)
    found = {
        "quotient": (Maximize(ratio(cp.quad_form(z, S), cp.quad_form(z, R))), []),
        "products": (Maximize(ratio(z.H @ S @ z, z.H @ R @ z)), [cp.norm(z) == r]),
        "gain": (Maximize(ratio(cp.abs(a.H @ z) ** 2, cp.quad_form(z, R))), [cp.norm(z) <= 1]),
        "distortionless": (Minimize(cp.quad_form(z, R)), [cp.conj(a) @ z == 1]),
        "parts": (Minimize(cp.real(a @ z) - cp.imag(z[0]) / r), [cp.sum_squares(z) <= 2]),
        "total least squares": (Minimize(fit / length), [cp.quad_form(x, B) <= r**2]),
        "least squares": (Minimize(cp.sum(cp.square(F @ x - b)) + cp.exp(r) * (x @ x)), []),
        "scaled": (Maximize(2 - r * (fit / length)), [cp.sum(x) == r, r >= cp.norm(x - 0.1)]),
        "matrix": (
            Minimize(cp.quad_over_lin(M @ X - M.T, 9 + cp.sum(X, axis=0)[1])),
            [cp.sum_squares(cp.multiply(X, np.array([[1, 2], [3, 4]]))) <= 1],
        ),
        "joined": (
            Minimize(
                cp.quad_form(cp.hstack([x[::-1][:3], t]) - 1, cp.psd_wrap(P)) - (x[0] * t) * r
            ),
            [cp.sum_squares(cp.reshape(x, (2, 2), order="F") - M) + t**2 <= 1],
        ),
        "read singly": (Minimize(fit / length), [cp.sum_squares(cp.cumsum(x)) <= r]),
    }
    return found, stacks


@pytest.mark.parametrize("name", models(np.random.default_rng(0))[0])
def test_stacked_parameters_agree_with_single_solves(name, monkeypatch):
    found, stacks = models(np.random.default_rng(2))
    problem = Problem(*found[name])
    stacks = {p: stacks[p] for p in problem.parameters()}
    with monkeypatch.context() as patch:
        if name != "read singly":  # the members must be read together
            patch.setattr(ProgramStack, "joined", None)
        answers = solve_batch(problem, stacks)
    assert problem.result is None
    assert all(leaf.value is None for leaf in problem.variables() + problem.parameters())
    singles = []
    for i in range(K):
        for parameter, stack in stacks.items():
            parameter.value = stack[i]
        problem.solve()
        singles.append(problem.result)
        for variable in problem.variables():
            variable.value = answers.values[variable][i]
            assert np.array_equal(answers[i].values[variable], variable.value)
        assert problem.objective.value == pytest.approx(answers.value[i], rel=1e-10)
        assert all(np.max(c.violation()) < 1e-10 for c in problem.constraints)
    assert_agrees(answers, singles)


def test_quotients_are_generalised_eigenvalues_across_chunks(monkeypatch):
    monkeypatch.setattr(batch, "_CHUNK_ENTRIES", 2000)
    monkeypatch.setattr("fracmodel.frontends.cvx.stacked._MOST_ENTRIES", 1000)
    S, R = definite(np.random.default_rng(3), 2, 60, N, kind=complex)
    z = cp.Variable(N, complex=True)
    top, bottom = (cp.Parameter((N, N), hermitian=True) for _ in "SR")
    problem = cp.Problem(cp.Maximize(ratio(z.H @ top @ z, z.H @ bottom @ z)))
    answers = solve_batch(problem, {top: S, bottom.name(): R})
    exact = [scipy.linalg.eigvalsh(*pair)[-1] for pair in zip(S, R, strict=True)]
    assert (answers.backend == "batched").all()
    assert answers.value == pytest.approx(exact, rel=1e-12)
    assert (answers.bound >= exact).all()
    assert (answers.gap <= 1e-8 * answers.value).all()


FUNCTIONS = {
    "rate": lambda top, bottom: cp.log1p(top / bottom) / np.log(2),
    "falling": lambda top, bottom: 3 - 2 * cp.log(top / bottom),
    "difference": lambda top, bottom: cp.log(top) - cp.log(bottom),
    "power": lambda top, bottom: (top / bottom) ** 1.5,
    "square": lambda top, bottom: (top / bottom) ** 2,
    "inverse": lambda top, bottom: (top / bottom) ** -2,
    "root": lambda top, bottom: cp.sqrt(top / bottom),
    "roots": lambda top, bottom: 1 - cp.sqrt(top) / cp.sqrt(bottom),
}


@pytest.mark.parametrize("sense", [Minimize, Maximize])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_a_ratio_stays_in_the_kernel(name, sense, monkeypatch):
    x, a, centres = cp.Variable(3), cp.Parameter(3), normal(np.random.default_rng(0), K, 3)
    objective = FUNCTIONS[name](cp.sum_squares(x - a) + 1, cp.sum_squares(x) + 2)
    problem = Problem(sense(objective), [cp.sum(x) == 1, cp.norm(x) <= 2])
    singles = [(problem.solve(), problem.result)[1] for a.value in centres]
    monkeypatch.delattr(ProgramStack, "joined")  # which reading the members one by one needs
    assert_agrees(solve_batch(problem, {a: centres}), singles)


def test_a_member_that_leaves_a_functions_domain_is_not_proved():
    x, c = cp.Variable(), cp.Parameter()
    problem = Problem(Minimize(((x**2 + c) / (1 + x**2)) ** 1.5), [x**2 <= 1])
    with pytest.raises(fm.BatchError) as caught:
        solve_batch(problem, {c: [0.25, -0.25]})
    assert caught.value.results.value[0] == pytest.approx(0.125)
    assert isinstance(caught.value.errors[1], fm.DenominatorError)


def test_any_model_may_be_batched():
    x, cap = cp.Variable(2, nonneg=True), cp.Parameter()
    problem = Problem(Maximize(ratio(x[0] + 2 * x[1], 1 + cp.sum(x))), [cp.sum(x) <= cap])
    answers = solve_batch(problem, {cap: [1, -1, 3]})
    assert answers.status.tolist() == ["optimal", "infeasible", "optimal"]
    assert answers.value == pytest.approx([1, -np.inf, 1.5], rel=1e-6)
    assert answers.values[x][2] == pytest.approx([0, 3], abs=1e-5)
    assert np.isnan(answers.x[1]).all()
    assert answers[-1].certificate.verify()
    assert repr(answers) == "BatchResult(2 optimal, 1 infeasible)"


def test_points_are_as_accurate_as_those_of_single_solves():
    draws = [paper.draw(6, seed) for seed in range(150)]
    q1, q2, q3 = (Quadratic(*parts) for parts in batches.stacked(draws))
    answers = solve_batch(Problem(Minimize(q1 / (q2 + 100)), [q3 <= 0]))
    slopes = [2 * np.einsum("kij,kj->ki", q.A, answers.x) + q.f for q in (q1, q2, q3)]
    pull, normal = slopes[0] - answers.value[:, None] * slopes[1], slopes[2]
    along = np.vecdot(pull, normal) / np.vecdot(normal, normal)
    assert abs(pull - along[:, None] * normal).max() < 1e-10


def test_a_first_member_of_another_shape_does_not_turn_the_kernel_off():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = Problem(Minimize(1 + cp.sum_squares(x - 1)), [weight * cp.sum_squares(x) <= 2])
    answers = solve_batch(problem, {weight: [0, 4, 16]})
    assert answers.value == pytest.approx([1, 1.5, 2.125])
    assert (answers.backend[1:] == "batched").all()


def test_ratios_in_constraints_may_be_stacked():
    length, first = Quadratic(np.eye(2), c=1), Quadratic(np.diag([1.0, 0.0]))
    shares = np.array([0.2, 0.5, 0.8])
    answers = solve_batch(Problem(Minimize(length), [first / length >= shares]))
    assert answers.value == pytest.approx(1 / (1 - shares), rel=1e-6)


def test_a_named_backend_solves_every_member():
    q1, q2, q3 = (Quadratic(*part) for part in quadratic_data(float, 1))
    problem = Problem(Minimize(q1 / q2), [q3 <= 0])
    assert_agrees(solve_batch(problem, backend="subspace"), solve_batch(problem)[:], "subspace")


def test_members_that_rounding_puts_in_doubt_are_solved_singly():
    x, centre = cp.Variable(2), cp.Parameter(2)
    problem = Problem(Maximize(cp.sum(x - centre)), [cp.sum_squares(x - centre) <= 2])
    answers = solve_batch(problem, {centre: [[1, 2], [1e5, 2e5], [3, 4]]})
    assert (answers.backend == "batched").tolist() == [True, False, True]
    assert answers.value == pytest.approx(2, rel=1e-8)


def test_one_warning_speaks_for_all_members():
    x, shift, turn = cp.Variable(2), cp.Parameter(), np.array([[0.6, 0.8], [-0.8, 0.6]])
    top = cp.quad_form(x, turn.T @ np.diag([1, 2]) @ turn) + turn[1] @ x + shift
    with pytest.warns(fm.FracModelWarning, match="unattained.* 2 of the members") as caught:
        solve_batch(Problem(Minimize(top / (1 + cp.sum_squares(x)))), {shift: [3, 4]})
    assert len(caught) == 1


@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor, ProcessPoolExecutor])
def test_bad_members_lose_no_other_result(pool, monkeypatch, capsys):
    monkeypatch.setattr(batch, "_CHUNK_ENTRIES", 30)
    x, c, r = cp.Variable(2), cp.Parameter(), cp.Parameter(nonneg=True)
    problem = Problem(Minimize(1 / (c + x[0])), [cp.norm(x) <= r])
    stacks = {c: [np.nan, 2, 0.5, 3, 4, 5, 6], r: [1, 1, 1, 2, -1, 0, 1]}
    executor = pool and pool(2)
    with pytest.raises(fm.BatchError, match="3 of 7") as caught:
        solve_batch(problem, stacks, executor, progress=True)
    if executor:
        executor.shutdown()
    answers, errors = caught.value.results, caught.value.errors
    kinds = {0: fm.DataError, 2: fm.DenominatorError, 4: fm.DataError}
    assert {i: type(error) for i, error in errors.items()} == kinds
    assert [result is None for result in answers] == [i in kinds for i in range(7)]
    assert answers.value[[1, 3, 5, 6]] == pytest.approx([1 / 3, 1 / 5, 1 / 5, 1 / 7])
    assert answers[5].values[x] == pytest.approx([0, 0])
    assert (answers.status[list(kinds)] == "error").all()
    assert "7/7" in capsys.readouterr().err


def test_bad_quadratics_fail_alone():
    A = definite(np.random.default_rng(4), K, N, kind=complex)
    A[0, 0, 1] += 1
    A[2, 1, 1] = np.inf
    limits = np.ma.array([1, 1, 1, 2, 1], mask=[0, 0, 0, 0, 1])
    with pytest.raises(fm.BatchError) as caught:
        solve_batch(Problem(Maximize(Quadratic(A)), [Quadratic(np.eye(N)) <= limits]))
    for i, cause in {0: "Hermitian", 2: "infinity", 4: "NaN"}.items():
        assert cause in str(caught.value.errors[i])
    exact = np.linalg.eigvalsh(A[[1, 3]])[:, -1] * [1, 2]
    assert caught.value.results.value[[1, 3]] == pytest.approx(exact)


def test_a_closed_executor_fails_every_member():
    (pool := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(fm.BatchError, match="2 of 2"):
        solve_batch(Problem(Minimize(Quadratic(np.eye(2), c=[1, 2]))), executor=pool)


def test_shapes_are_checked_before_any_work():
    x, a, b = cp.Variable(2), cp.Parameter(2, name="a"), cp.Parameter(name="b")
    problem = Problem(Minimize(a @ x), [cp.norm(x) <= b])
    three, four = (Quadratic(np.ones((k, 2, 2))) for k in (3, 4))
    for error, words, call in [
        (fm.DataError, "a has 3 and b has 2", lambda: {a: np.ones((3, 2)), b: [1, 2]}),
        (fm.DataError, "needs a first axis", lambda: {a: np.ones(2), b: [1, 2]}),
        (fm.ModelError, "It has: a, b", lambda: {x: np.ones((3, 2))}),
        (fm.ModelError, "must map", lambda: [np.ones((3, 2))]),
        (cp.error.ParameterError, "b has no value", lambda: {a: np.ones((3, 2))}),
        (fm.DataError, "differ in length", lambda: three + four),
        (fm.DataError, "differ in length", lambda: three * np.ones(4)),
        (fm.DataError, "differ in length", lambda: Quadratic(np.ones((3, 2, 2)), np.ones((4, 2)))),
        (fm.DataError, "Quadratic has 4", lambda: solve_batch(Problem(Minimize(three / four)))),
        (fm.DataError, "solve_batch", Problem(Minimize(three)).solve),
        (fm.ModelError, "solve_many", lambda: solve_batch([problem])),
    ]:
        with pytest.raises(error, match=words):
            solve_batch(problem, call())
    assert solve_batch(problem, {a: np.ones((0, 2)), b: []}).values[x].shape == (0, 2)


def test_arithmetic_on_stacks_is_that_of_each_member():
    rng = np.random.default_rng(5)
    A, f, x, w = normal(rng, K, N, N), normal(rng, K, N), normal(rng, K, N), normal(rng, K)
    B = sp.diags_array(np.arange(1.0, N + 1))
    q = 1 - (Quadratic(A, f[0], w) / w - w * Quadratic(B, f)) + Quadratic(B)
    on_B = np.vecdot(x, x * B.diagonal())
    first = np.einsum("ki,kij,kj->k", x, A, x) + x @ f[0] + w
    exact = 1 - first / w + w * (on_B + np.vecdot(f, x)) + on_B
    assert q(x) == pytest.approx(exact)
    assert np.einsum("ki,kij,kj->k", x, q.A, x) + np.vecdot(q.f, x) + q.c == pytest.approx(exact)


def test_stacked_labels_are_aligned():
    risk = pd.DataFrame(np.diag([1.0, 2.0]), ["a", "b"], ["a", "b"])
    slopes = pd.DataFrame({"b": [4.0, 8.0, 12.0], "a": [1.0, 1.0, 1.0]})
    answers = solve_batch(Problem(Minimize(Quadratic(risk, slopes))))
    assert answers.x == pytest.approx(np.array([[-0.5, -1], [-0.5, -2], [-0.5, -3]]))


def test_answers_outlive_changes_to_the_data_and_pickle():
    x, a, r = cp.Variable(2), cp.Parameter(2), cp.Parameter(value=2.0)
    slopes = np.array([[3.0, 4.0], [5.0, 12.0]])
    answers = solve_batch(Problem(Maximize(a @ x), [cp.norm(x) <= r]), {a: slopes})
    slopes[:], r.value = 100, 7
    for each in (answers, pickle.loads(pickle.dumps(answers))):
        assert each[1].value == pytest.approx(26)
        assert each[1].certificate.verify()
        assert each.values[x][0] == pytest.approx([1.2, 1.6])


def test_false_claims_are_refused():
    q1, q2, q3 = (Quadratic(*(a[0] for a in part)) for part in quadratic_data(float, 1))
    problem = Problem(Minimize(q1 / q2), [q3 <= 0])
    stack = ProgramStack.of_program(problem._model.read())
    claims = batched.propose(stack, 1e-8)
    assert judge_stack(stack, claims, 1e-8).optimal
    for change in ({"x": claims.x * 0.99}, {"x": claims.x * 1.01}, {"multiplier": -claims.nu}):
        assert not judge_stack(stack, claims._replace(**change), 1e-8).optimal
    certificate = solve_batch(problem)[0].certificate
    raised = replace(certificate.proof, level=certificate.bound + 1e-6)
    assert not replace(certificate, proof=raised).verify()


def test_a_reading_that_differs_from_the_ordinary_one_is_not_used(monkeypatch):
    read = ParameterMembers._read_together

    def doubled(members):
        return replace(stack := read(members), numerator=2 * stack.numerator)

    monkeypatch.setattr(ParameterMembers, "_read_together", doubled)
    x, a = cp.Variable(2), cp.Parameter(2)
    answers = solve_batch(Problem(Maximize(a @ x), [cp.norm(x) <= 1]), {a: [[3, 4], [5, 12]]})
    assert answers.value == pytest.approx([5, 13])


def test_work_and_memory_grow_linearly(monkeypatch):
    """Work is counted as the matrices that are decomposed."""
    monkeypatch.setattr(batch, "_CHUNK_ENTRIES", 50 * (N + 1) ** 2)
    eigh, sizes, work, peaks = np.linalg.eigh, [], [], []
    monkeypatch.setattr(np.linalg, "eigh", lambda A: sizes.append(len(A)) or eigh(A))
    for count in (100, 1000):
        q1, q2, q3 = (Quadratic(*part) for part in quadratic_data(float, 1, count))
        sizes.clear()
        tracemalloc.start()
        answers = solve_batch(Problem(Minimize(q1 / q2), [q3 <= 0]))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        work.append(sum(sizes))
        assert (answers.backend == "batched").all()
        assert max(sizes) == 50
    assert work[1] < 12 * work[0]
    assert peaks[1] < 4 * peaks[0]
