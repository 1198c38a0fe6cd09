"""Every spelling of a quadratic in CVXPY is read exactly, and everything else is refused."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from fracmodel import Minimize, ModelError, NotQuadraticError, Problem
from fracmodel.frontends.cvx import internals, maps
from fracmodel.frontends.cvx.printing import describe
from fracmodel.frontends.cvx.rules import RULES
from tests.frontends.support import assert_reads_exactly, read

pytestmark = pytest.mark.filterwarnings("ignore:conv is deprecated")

RNG = np.random.default_rng(0)
C = RNG.standard_normal((3, 3))
S = C + C.T
K = C + 1j * RNG.standard_normal((3, 3))
H = K + K.conj().T
c = RNG.standard_normal(3)

# Each takes a 3 x 3 expression.
LINEAR = {
    "entry": lambda E: E[1, 2],
    "slice": lambda E: E[::-1, 1:],
    "fancy index": lambda E: E[[2, 0, 0], [1, 1, 1]],
    "mask": lambda E: E[C > 0],
    "transpose": lambda E: E.T,
    "hermitian transpose": lambda E: E.H,
    "reshape by rows": lambda E: cp.reshape(E[:2], (3, 2), order="C"),
    "vec": lambda E: cp.vec(E, order="F"),
    "promote": lambda E: E[0, 0] + C,
    "broadcast": lambda E: cp.broadcast_to(E[0], (2, 2, 3)),
    "broadcast a row": lambda E: E[:1] - E,
    "hstack": lambda E: cp.hstack([E, C, E[:, :1]]),
    "vstack": lambda E: cp.vstack([E[0], c, E]),
    "bmat": lambda E: cp.bmat([[E, C], [S, E.T]]),
    "concatenate": lambda E: cp.concatenate([E, C], axis=1),
    "concatenate flat": lambda E: cp.concatenate([E, C], axis=None),
    "permute": lambda E: cp.transpose(cp.broadcast_to(E, (2, 3, 3)), (1, 2, 0)),
    "sum": cp.sum,
    "sum of columns": lambda E: cp.sum(E, axis=0),
    "sum of rows": lambda E: cp.sum(E, axis=1, keepdims=True),
    "sum of two axes": lambda E: cp.sum(cp.broadcast_to(E[:2], (4, 2, 3)), axis=(0, 2)),
    "mean": lambda E: cp.mean(E, axis=1),
    "diff": lambda E: cp.diff(E, k=2, axis=1),
    "cumsum down": lambda E: cp.cumsum(E[:2], axis=0),
    "cumsum across": lambda E: cp.cumsum(E[:2], axis=1),
    "cumsum flat": lambda E: cp.cumsum(E[:2], axis=None),
    "diagonal": lambda E: cp.diag(E, 1),
    "diagonal matrix": lambda E: cp.diag(E[0], -1),
    "trace": cp.trace,
    "trace of a product": lambda E: cp.trace(C @ E),
    "upper_tri": cp.upper_tri,
    "vec_to_upper_tri": lambda E: cp.vec_to_upper_tri(E[0]),
    "kron left": lambda E: cp.kron(C[:2], E),
    "kron right": lambda E: cp.kron(E, C[:, :2]),
    "convolve": lambda E: cp.convolve(c[:2], E[0]),
    "conv": lambda E: cp.conv(c, E[0]),
    "partial_trace": lambda E: cp.partial_trace(cp.kron(C[:2, :2], E), (2, 3), 0),
    "conj": cp.conj,
    "real": cp.real,
    "imag": lambda E: cp.imag(E + 1j),
    "negation": lambda E: -E,
    "matrix on the left": lambda E: K[:2] @ E,
    "matrix on the right": lambda E: E[:2] @ C,
    "vector on the left": lambda E: c @ E,
    "vector on the right": lambda E: E @ c,
    "sparse on both sides": lambda E: sp.csr_array(C) @ E @ sp.coo_matrix(S),
    "batch of matrices": lambda E: np.stack([C, S]) @ E,
    "multiply": lambda E: cp.multiply(sp.csc_array(C), E),
    "divide": lambda E: E / C,
    "vdot": lambda E: cp.vdot(K, E),
    "outer": lambda E: cp.outer(c, E[0]),
    "psd_wrap": cp.psd_wrap,
    "hermitian_wrap": cp.hermitian_wrap,
}

x, y, t = cp.Variable(3), cp.Variable(3), cp.Variable()
X, column, z = cp.Variable((3, 3)), cp.Variable((3, 1)), cp.Variable(3, complex=True)
Z = cp.Variable((3, 3), complex=True)

QUADRATIC = {
    "quad_form": cp.quad_form(C @ x - c, S),
    "quad_form, barely unsymmetric": 1e12 * cp.quad_form(x, 1e-12 * C, assume_PSD=True),
    "quad_form, sparse": cp.quad_form(x + y, sp.csc_array(S)),
    "quad_form, column": cp.quad_form(column, S),
    "quad_form, complex": cp.quad_form(z - 1j, H),
    "quad_form, real under complex": cp.quad_form(x, H),
    "x A x": x @ S @ x,
    "x (A x)": x @ (C @ x),
    "x A y": (x + 1) @ C @ (y - c),
    "column": column.T @ C @ column,
    "z^H K z": z.H @ K @ z,
    "z z": z @ z,
    "scalars": (t + 1) * (x[0] - t),
    "scalar times vector": t * x,
    "entrywise": cp.multiply(x, z),
    "matrices": X @ (Z + K),
    "trace": cp.trace(X.T @ S @ X),
    "sum_squares": cp.sum_squares(K @ z - c),
    "sum_squares on an axis": cp.sum_squares(X - C, axis=1),
    "square": cp.square(x - t),
    "power": cp.power(x + 1, 2) + cp.power(y, 1) + cp.power(x, 0),
    "quad_over_lin": cp.quad_over_lin(X, 4),
    "matrix_frac": cp.matrix_frac(x, C @ C.T),
    "matrix_frac of a matrix": cp.matrix_frac(X, cp.Constant(C @ C.T)),
    "var": cp.var(C @ x, ddof=1),
    "vdot": cp.vdot(z, K @ z),
    "outer": cp.outer(x, y + 1),
    "prod": cp.prod(X[:2], axis=0),
    "norm squared": cp.norm(C @ x - c) ** 2,
    "norm times norm": cp.norm(x) * (3 * cp.norm(x)),
    "norms on an axis": cp.square(cp.norm(Z, 2, axis=0) / 3),
    "norm of a scalar": cp.norm(t - 1) ** 2,
    "norm of a column": cp.norm(column) ** 2 + cp.sigma_max(column) ** 2,
    "frobenius": cp.norm(X, "fro") ** 2,
    "norm of norms": cp.norm(cp.hstack([cp.norm(x), cp.abs(t)])) ** 2,
    "std": cp.std(x) ** 2,
    "abs": cp.abs(x - 1) ** 2,
    "modulus": cp.square(cp.abs(K @ z))[1:],
    "sum of moduli": cp.sum_squares(cp.abs(z)),
    "modulus of a form": cp.abs(z.H @ (K @ K.conj().T) @ z),
    "root of a form": cp.sqrt(cp.quad_form(x - c, C @ C.T)) ** 2,
    "affine part of a stack": cp.hstack([cp.square(x), y])[3:] ** 2,
    "constant atoms": cp.exp(cp.Constant(c)) @ x * cp.norm(cp.Constant(C), "nuc"),
}


@pytest.fixture(params=["dense", "sparse"])
def storage(request, monkeypatch):
    """Small models run through the storage of large ones too."""
    if request.param == "sparse":
        monkeypatch.setattr(maps, "SMALL", 0)
        monkeypatch.setattr("fracmodel.frontends.cvx.assembly._DENSE_ORDER", 0)
        monkeypatch.setattr("fracmodel.frontends.cvx.polynomial._MANY_PRODUCTS", 1)


@pytest.mark.parametrize("name", LINEAR)
def test_linear_atoms_over_affine_and_quadratic_arguments(name, storage):
    rng = np.random.default_rng(1)
    for argument in (X, C @ X + t, Z - K, cp.square(X) + cp.outer(x, y), Z.H @ Z + X):
        assert_reads_exactly(LINEAR[name](argument), rng)


@pytest.mark.parametrize("name", QUADRATIC)
def test_spellings_of_a_quadratic(name, storage):
    assert_reads_exactly(QUADRATIC[name], np.random.default_rng(2))


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def test_every_affine_atom_of_cvxpy_has_a_rule_and_a_test():
    abstract = {"AffAtom", "BinaryOperator", "UnaryOperator"}
    not_linear = {"cumprod"}
    tested, pending = set(), [build(Z) for build in LINEAR.values()]
    while pending:
        tested.add(type(pending[-1]))
        pending.extend(pending.pop().args)
    for kind in subclasses(internals.AffAtom):
        if kind.__module__.startswith("cvxpy.") and kind.__name__ not in abstract | not_linear:
            assert any(base in RULES for base in kind.__mro__), kind
            assert kind in tested or issubclass(kind, internals.Wrap), kind


@pytest.mark.parametrize(
    "culprit",
    [
        (x @ x) * (y @ y),
        t * cp.sum_squares(x),
        t**3,
        cp.norm(x) ** 4,
        (cp.norm(x) + 1) ** 2,
        cp.norm(x) * cp.norm(y),
        cp.sum_squares(cp.square(x)),
        cp.huber(t),
        cp.norm1(x),
        cp.norm(X),
        cp.pnorm(x, 3),
        cp.prod(x),
        cp.cumprod(x),
        cp.sqrt(t),
        cp.sqrt(cp.quad_form(x, S)),
        cp.abs(z.H @ H @ z),
        cp.abs(z @ z),
    ],
    ids=str,
)
def test_what_is_not_quadratic_is_shown(culprit):
    with pytest.raises(NotQuadraticError) as caught:
        read(x[0] * x[1] + cp.sum(culprit) * y[0])
    assert describe(culprit) in str(caught.value)


def test_a_subclass_of_an_atom_is_not_mistaken_for_it():
    class Cubed(internals.Sum):
        def numeric(self, values):
            return np.sum(values[0] ** 3)

    with pytest.raises(NotQuadraticError):
        read(Cubed(x) * t)


def random_tree(rng, degree, depth, leaves):
    """A 3 x 3 expression of at most this degree."""

    def grow(degree):
        return random_tree(rng, degree, depth - 1, leaves)

    if degree == 0:
        data = rng.standard_normal((3, 3)) * (rng.random((3, 3)) < 0.8)
        return [cp.Constant(data), cp.Parameter((3, 3), value=data)][rng.integers(2)]
    if depth <= 0 and degree == 1:
        return leaves[rng.integers(len(leaves))]
    choice = rng.integers(4) if depth > 0 else 1
    if choice == 0:
        return grow(degree) - grow(rng.integers(degree + 1))
    if choice == 1:
        left = rng.integers(degree + 1) if depth > 0 else 1
        return [cp.multiply, cp.matmul][rng.integers(2)](grow(left), grow(degree - left))
    if choice == 2 and degree == 2:
        return cp.abs(grow(1)) ** 2
    moved = cp.vec(list(LINEAR.values())[rng.integers(len(LINEAR))](grow(degree)), order="F")
    return cp.reshape(moved[rng.integers(moved.size, size=9)], (3, 3), order="F")


@pytest.mark.parametrize("seed", range(60))
def test_random_trees_match_their_values(seed, storage):
    rng = np.random.default_rng(seed)
    leaves = [X, cp.Variable((3, 3), symmetric=True), t + C]
    if seed % 2:
        leaves += [Z, cp.Variable((3, 3), hermitian=True), cp.Variable((3, 3), imag=True)]
    assert_reads_exactly(random_tree(rng, 2, 4, leaves), rng)


def test_a_running_sum_too_long_to_write_out_is_refused():
    x = cp.Variable(100_000)
    with pytest.raises(ModelError, match="variable of its own"):
        Problem(Minimize(cp.sum_squares(cp.cumsum(x)))).coefficients()
