"""The graph of an expression has the expression's own value, in each vocabulary."""

import cvxpy as cp
import numpy as np
import pytest
import sympy

from fracmodel import (
    Maximize,
    Minimize,
    MisreadingError,
    ModelError,
    NotQuadraticError,
    Problem,
    Quadratic,
    maximum,
)
from fracmodel.frontends.builder import Builder

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 3, 3))
TALL = RNG.normal(size=(20, 3))
x, X, z = cp.Variable(3), cp.Variable((3, 2)), cp.Variable(3, complex=True)
flags, weight = [cp.Variable(2, boolean=True) for _ in range(3)], cp.Parameter(value=1.5)

CVXPY = [
    "x[0] * x[1] * x[2] - x[0] * x[1] ** 2",
    "cp.sum(x / (1 + x[::-1])) / cp.prod(x)",
    "1 / (1 + 1 / (1 + weight / x[0]))",
    "cp.sum(cp.log(1 + cp.multiply(x, x) / cp.sum(x))) / (cp.sum(x) + 1)",
    "cp.sum(cp.entr(x)) * cp.exp(x[0]) + cp.sum(cp.log1p(x))",
    "cp.geo_mean(x, [1, 0, 3]) + cp.geo_mean(x) + cp.harmonic_mean(x)",
    "cp.norm(x, 3) * cp.pnorm(x, 0.5) + cp.norm1(A @ x) * cp.norm_inf(B @ x)",
    "cp.sum(cp.norm(X, 2, axis=0)) * cp.sum(cp.max(X, axis=1, keepdims=True)) - cp.min(X)",
    "cp.sum(cp.maximum(X, x[:, None], 0.7)) * cp.sum(cp.minimum(x, 1))",
    "cp.quad_form(x - 5, A + A.T) * (x @ (A @ x)) + (A @ x) @ (B @ x)",
    "cp.sum_squares(TALL @ x - 1) * cp.quad_over_lin(x, x[0]) + cp.matrix_frac(x, A @ A.T)",
    "cp.sum(cp.power(x, 2.5) + cp.power(x, -1.5) + cp.inv_pos(x) + cp.sqrt(x) + x**3 + x**4)",
    "cp.sum(cp.kl_div(x, x[::-1]) + cp.rel_entr(x, 2 * x + 1) + cp.xexp(x)) * x[0]",
    "cp.sum(cp.logistic(x) + cp.huber(x, 0.8)) * cp.log_sum_exp(x)",
    "cp.sum(cp.cummax(X, axis=0)) * cp.sum(cp.cumprod(x))",
    "cp.sum(X.T @ cp.multiply(X, X)) + cp.sum(cp.kron(A, cp.exp(X)))",
    "cp.sum(cp.abs(z)) * cp.real(cp.quad_form(z, A @ A.T)) + cp.real(z[0] * z[1] * z[2])",
    "cp.imag(z[0] * z[1] / (x[1] + 3)) + cp.abs(z[0] / (1 + x[0])) ** 2",
    "cp.sum((flags[0] & flags[1]) + (flags[1] | flags[2]) + (flags[0] ^ flags[2]) + ~flags[1])",
]


def value_at(problem, point):
    graph = problem._model.graph()
    return graph.value_of(graph.evaluate(point)[graph.objective])


@pytest.mark.parametrize("typed", CVXPY)
def test_cvxpy(typed):
    expression = eval(typed)
    problem = Problem(Maximize(expression))
    graph = problem._model.graph()
    for _ in range(3):
        point = RNG.uniform(0.2, 1.5, graph.size)
        point[graph.integers] = RNG.integers(0, 2, graph.integers.size)
        for variable, value in problem._model.values(point).items():
            variable.save_value(value)
        assert value_at(problem, point) == pytest.approx(float(expression.value), rel=1e-10)


@pytest.mark.parametrize(
    "typed",
    [
        "a**5 - 3*a*b**3 + (a - b)**-2",
        "exp(a*b) / log(2 + a, 3) + a**b",
        "Max(a, b**2, 1) * Min(a/b, 2) + Abs(a - 3*b)**Rational(3, 2)",
        "sqrt(a**2 + b**2) / sqrt(pi*a) + Sum(a**k / k, (k, 1, 4))",
    ],
)
def test_sympy(typed):
    expression = sympy.sympify(typed)
    a, b = sympy.symbols("a b")
    expected = float(expression.doit().subs({a: 0.7, b: 1.9}))
    assert value_at(Problem(Minimize(expression)), [0.7, 1.9]) == pytest.approx(expected)


def test_quadratic():
    p, q, point = Quadratic(A, B[0], 1.0), Quadratic(B @ B.T, c=2.0), RNG.normal(size=3)
    objective = maximum(2 * (p / q + q / (q + 1)) - p, p / q)
    assert value_at(Problem(Minimize(objective)), point) == pytest.approx(objective(point))


def test_equal_expressions_share_their_nodes():
    once, twice = (sum(cp.log(x[0] / (1 + x[1])) for _ in range(k)) for k in (1, 2))
    assert len({len(Problem(Maximize(e))._model.graph().nodes) for e in (once, twice)}) == 1


def test_an_atom_without_a_node_is_named():
    for objective in (cp.sum(cp.ceil(x)), sympy.floor(sympy.Symbol("a"))):
        with pytest.raises(NotQuadraticError, match=r"(ceil|floor).* is not a known function"):
            Problem(Minimize(objective)).solve()


def test_a_convex_atom_without_a_node_is_held_by_cones():
    y = cp.Variable(3, bounds=[1, 2])
    product = cp.sum_largest(y, 2) * y[0] / y[2]
    assert Problem(Minimize(product)).solve() == pytest.approx(1.5)
    with pytest.raises(NotQuadraticError, match=r"sum_largest.*convex where it stands"):
        Problem(Maximize(product)).solve()


def test_a_model_beyond_the_size_limit_is_refused_with_it(monkeypatch):
    monkeypatch.setattr("fracmodel.frontends.builder.MOST_NODES", 100)
    y = cp.Variable(101, nonneg=True)
    with pytest.raises(ModelError, match="beyond 100 nonlinear terms"):
        Problem(Minimize(cp.sum(y / (1 + y[::-1])))).solve()


@pytest.mark.parametrize("symbolic", [False, True])
def test_a_misread_quotient_is_caught(symbolic, monkeypatch):
    a, b = sympy.symbols("a b") if symbolic else (cp.Variable(), cp.Variable())
    divide = Builder.divide
    monkeypatch.setattr(Builder, "divide", lambda self, p, q, *sign: divide(self, q, p, *sign))
    with pytest.raises(MisreadingError):
        Problem(Minimize(a * a * b / (1 + b) + a), [a >= 1, a <= 2, b >= 1, b <= 2]).solve()
