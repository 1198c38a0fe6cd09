"""Shor's relaxation in the tree: its optima, what its steps may claim, and its presolve."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from fracmodel import Maximize, Minimize, Problem
from fracmodel.certify.graph_certificate import searched
from fracmodel.certify.shor import Cube, ShorCombination, quadratic_part
from fracmodel.linalg.interior_point import DenseProgram, minimise
from fracmodel.model.graph import Affine
from fracmodel.presolve.graph.phase import with_fixed_phases
from tests.several.support import solved
from tests.sums.support import greatest_on_a_box, greatest_rayleigh_sum, pencils
from tests.tree.forgery import forged, steps_of


def by_shor(problem, expected, rel=2e-6):
    certificate = solved(problem, expected, "tree", rel).certificate
    assert steps_of(certificate, ShorCombination)
    return certificate


def lattice(values, n):
    return np.array(list(itertools.product(values, repeat=n)), float)


def ratios_at(X, pairs):
    return sum(((X @ A) * X).sum(-1) / (1 + ((X @ B) * X).sum(-1)) for A, B in pairs)


def ratios_of(x, pairs):
    return sum(cp.quad_form(x, A) / (1 + cp.quad_form(x, B)) for A, B in pairs)


def rayleigh(order=6):
    pairs, x = pencils(order, 2), cp.Variable(order)
    total = sum(cp.quad_form(x, A) / cp.quad_form(x, B) for A, B in pairs)
    return Problem(Maximize(total)), greatest_rayleigh_sum(pairs)


def booleans():
    pairs, z, Z = pencils(15, 4, 1), cp.Variable(15, boolean=True), lattice((0, 1), 15)
    problem = Problem(Maximize(ratios_of(z, pairs)), [cp.sum(z) >= 9])
    return problem, ratios_at(Z[Z.sum(axis=1) >= 9], pairs).max()


def channels(seed, users, antennas):
    draws = np.random.default_rng(seed).normal(size=(2, users, antennas))
    return draws[0] + 1j * draws[1]


def test_a_rayleigh_sum_is_divided_on_its_forms():
    certificate = by_shor(*rayleigh(16))
    columns = [node.column for node in certificate.tree if node.children]
    assert len(columns) < 100 and min(columns, default=16) >= 16


def test_a_rayleigh_sum_in_uneven_units():
    pairs, x = pencils(5, 1), cp.Variable(5)
    y = cp.multiply(x, [1e-3, 1, 1e3, 10, 1e-2])
    total = sum(cp.quad_form(y, A) / cp.quad_form(y, B) for A, B in pairs)
    by_shor(Problem(Maximize(total)), greatest_rayleigh_sum(pairs))


def test_a_canonical_correlation_is_a_singular_value():
    samples = np.random.default_rng(0).normal(size=(40, 9))
    X, Y, u, v = samples[:, :5], 1e3 * samples[:, 5:], cp.Variable(5), cp.Variable(4)
    spread = cp.sqrt(cp.quad_form(u, X.T @ X) * cp.quad_form(v, Y.T @ Y))
    right = np.linalg.norm(np.linalg.qr(X)[0].T @ np.linalg.qr(Y)[0], 2)
    by_shor(Problem(Maximize(u @ (X.T @ Y) @ v / spread)), right)


def test_the_larger_of_two_energies_over_a_singular_form():
    E, M, F = (R.T @ R for R in np.split(np.random.default_rng(1).normal(size=(27, 6)), [12, 24]))
    x = cp.Variable(6, complex=True)
    stored = cp.maximum(cp.quad_form(x, E), cp.quad_form(x, M))

    def dual(t):
        return eigh(F, t * E + (1 - t) * M, eigvals_only=True)[-1]

    right = 1 / minimize_scalar(dual, bounds=(0, 1), options={"xatol": 1e-10}).fun
    by_shor(Problem(Minimize(stored / cp.quad_form(x, F))), right)


def test_a_sum_over_a_box_agrees_with_a_grid():
    pairs, x = pencils(5, 3), cp.Variable(5, bounds=[-0.5, 1])
    right = greatest_on_a_box(lambda X: ratios_at(X, pairs), [-0.5] * 5, [1] * 5, points=9)
    by_shor(Problem(Maximize(ratios_of(x, pairs))), right)


@pytest.mark.parametrize(("values", "n", "count"), [((-1, 0, 1, 2), 7, 1), ((-1, 0, 1), 6, 2)])
def test_integers_under_an_equality_agree_with_enumeration(values, n, count):
    pairs, x, X = pencils(n, 5, count), cp.Variable(n, integer=True), lattice(values, n)
    rows = [x >= values[0], x <= values[-1], cp.sum(x) == 4]
    right = ratios_at(X[X.sum(axis=1) == 4], pairs).min()
    by_shor(Problem(Minimize(ratios_of(x, pairs)), rows), right)


def test_a_logarithm_of_integer_forms_agrees_with_enumeration():
    (A, B), (_, D) = pencils(6, 48)
    f, x, X = np.linspace(-1, 1, 6), cp.Variable(6, integer=True), lattice(range(-2, 2), 6)

    def value(m, q, x):
        return m.log(1 + q(B) / (1 + q(D))) + 0.1 * (q(A) + x @ f) / (1 + q(B))

    problem = Problem(Maximize(value(cp, lambda M: cp.quad_form(x, M), x)), [x >= -2, x <= 1])
    by_shor(problem, value(np, lambda M: ((X @ M) * X).sum(axis=1), X).max())


def test_both_spellings_of_multicast_agree_with_a_grid():
    H, w = channels(0, 7, 2), cp.Variable(2, complex=True)

    def worst(u):  # two angles give every unit vector, up to its phase
        W = np.stack([np.cos(u[..., 0]), np.sin(u[..., 0]) * np.exp(1j * u[..., 1])], axis=-1)
        return (abs(W @ H.T) ** 2).min(axis=-1)

    best, span = np.array([np.pi / 4, np.pi]), np.array([np.pi / 4, np.pi])
    for _ in range(8):
        grid = best + span * lattice(np.linspace(-1, 1, 201), 2)
        best, span = grid[worst(grid).argmax()], span / 6
    by_shor(Problem(Maximize(cp.min(cp.abs(H @ w) ** 2)), [cp.norm(w) <= 1]), worst(best), 1e-5)
    by_shor(Problem(Minimize(cp.sum_squares(w)), [cp.abs(H @ w) ** 2 >= 1]), 1 / worst(best), 1e-5)


@pytest.mark.parametrize(
    ("more", "blocks"),
    [
        (lambda u, v: [], 2),
        (lambda u, v: [cp.abs(u[0] + v[0]) <= 1], 1),
        (lambda u, v: [cp.real(u[0]) <= -0.1], 1),
        (lambda u, v: [cp.real(u[0]) ** 2 <= 0.1], 1),
        (lambda u, v: [cp.abs(u[0] - 1e-9) <= 1, cp.real(v[0] * v[1]) <= 0], 0),
    ],
)
def test_only_idle_phases_are_fixed(more, blocks):
    H, u, v = channels(1, 3, 2), cp.Variable(2, complex=True), cp.Variable(2, complex=True)
    gain = cp.sum_squares(H @ u) / (1 + cp.sum_squares(H @ v))
    problem = Problem(Maximize(gain), [cp.norm(u) <= 1, cp.norm(v) <= 1, *more(u, v)])
    graph = problem._model.graph()
    assert len(with_fixed_phases(graph).rows) - len(graph.rows) == 2 * blocks


@pytest.mark.parametrize("length", [lambda x: x[0] == -3, lambda x: cp.norm(x, "inf") >= 50])
def test_a_row_that_only_sets_a_length_is_met_afterwards(length):
    pairs, x = pencils(4, 1), cp.Variable(4)
    total = sum(cp.quad_form(x, A) / cp.quad_form(x, B) for A, B in pairs)
    solved(Problem(Maximize(total), [row := length(x)]), greatest_rayleigh_sum(pairs), rel=2e-6)
    assert row.violation() < 1e-8


@pytest.mark.parametrize("build", [rayleigh, booleans])
def test_a_forged_step_proves_nothing(build):
    certificate = by_shor(*build())
    changes = [
        lambda s: replace(s, form=s.form._replace(weights=s.form.weights * 0.9, constant=-1e3)),
        lambda s: replace(s, form=s.form._replace(weights=s.form.weights * np.nan)),
        lambda s: replace(s, form=Affine(s.form.columns[:0], s.form.weights[:0], -1.0)),
        lambda s: replace(s, products=np.zeros((1, 3), int), y=np.array([-1e6]), form=_none(s)),
        lambda s: replace(s, products=np.array([[10**6, 0, 0]]), y=np.ones(1)),
    ]
    assert not any(forged(certificate, ShorCombination, change).verify() for change in changes)


def _none(step):
    return step.form._replace(weights=0 * step.form.weights)


def test_any_multipliers_give_a_bound_that_holds_at_every_point():
    pairs, rng = pencils(5, 0, 1), np.random.default_rng(0)
    z, x = cp.Variable(2, integer=True), cp.Variable(3, bounds=[-1, 2])
    rows = [z >= 0, z <= [1, 2], x[0] + x[1] == z[0], x[2] <= z[1]]
    problem = Problem(Maximize(ratios_of(cp.hstack([z, x]), pairs)), rows)
    with np.errstate(all="ignore"):
        outer = searched(problem._model.graph())
        graph, part, box = outer.graph, quadratic_part(outer), outer.propagator.root()
    X = lattice((-1, 0, 1, 2), 5)
    X = X[(X[:, :2] >= 0).all(axis=1) & (X[:, 0] <= 1)]
    X = X[(X[:, 2] + X[:, 3] == X[:, 0]) & (X[:, 4] <= X[:, 1])]
    V, columns = np.array([graph.evaluate(x) for x in X]), np.flatnonzero(part.degrees <= 2)
    cube = Cube(part, box)
    count = len(cube.factors)
    every = np.vstack([lattice(range(count), 2) @ np.eye(2, 3), lattice(range(-7, 8), 3)]).astype(
        int
    )
    is_valid, is_zero = cube.signs(every)
    owner, left, right, weights = cube.terms(every)
    for factors in (
        np.linalg.solve(cube.frame, np.column_stack([X, X[:, 0] ** 0]).T).T @ cube.factors.T
    ):
        values = np.bincount(owner, weights * factors[left] * factors[right])
        assert values[is_valid].min() > -1e-9 and abs(values[is_zero]).max() < 1e-9
    for _ in range(200):
        form = Affine(
            columns, rng.normal(size=columns.size) * (rng.random(columns.size) < 0.1), 1.0
        )
        step = ShorCombination(None, None, form, rng.choice(every, 3), rng.normal(size=3))
        assert -np.inf < step.least(part, box) <= (V[:, columns] @ form.weights).min() + 1


def test_the_interior_point_method_agrees_with_clarabel():
    rng = np.random.default_rng(0)
    A, B, equality = rng.normal(size=(7, 6, 6)), np.zeros((7, 1)), np.arange(7) < 2
    A = (A + A.transpose(0, 2, 1)) / 12
    A[0], B[2:4, 0] = np.eye(6) / 6**0.5, (1.0, -1.0)
    C, Z, t = pencils(6, 0)[0][0] / 9, cp.Variable((6, 6), PSD=True), cp.Variable(1)
    values = A.reshape(7, -1) @ cp.vec(Z, "C") + B @ t
    rows = [values[0] == 1, values[1] == 0, values[2:] >= 0]
    right = cp.Problem(cp.Minimize(cp.trace(C @ Z) + 0.3 * t[0]), rows).solve("CLARABEL")
    found = minimise(DenseProgram(C, np.array([0.3]), A, B, equality), target=right + 1e-6)
    assert found.y[0] == pytest.approx(right, abs=1e-6)
