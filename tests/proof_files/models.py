"""Seeded models of each kind that can be saved. `n` is the number of variables, if that is free."""

import cvxpy as cp
import numpy as np
import sympy

import fracmodel as fm


def definite(rng, n):
    factor = rng.standard_normal((n, 2 * n))
    return factor @ factor.T / (2 * n)


def symmetric(rng, n):
    A = rng.standard_normal((n, n))
    return (A + A.T) / 2


def one_constraint(rng, n=3):
    top = fm.Quadratic(symmetric(rng, n), rng.standard_normal(n), 1.0)
    bottom, ball = fm.Quadratic(definite(rng, n), c=1.0), fm.Quadratic(definite(rng, n), c=-1.0)
    return fm.Minimize(top / bottom), [ball <= 0]


def indefinite_denominator(rng, n=3):
    """The denominator is positive only on the sphere."""
    x, B = cp.Variable(n, name="x"), symmetric(rng, n)
    bottom = cp.quad_form(x, B) + 1.5 * np.linalg.norm(B, 2)
    top = cp.quad_form(x, symmetric(rng, n)) + rng.standard_normal(n) @ x
    return fm.Minimize(top / bottom), [cp.sum_squares(x) == 1]


def rayleigh(rng, n=3):
    x = cp.Variable(n, name="x")
    ratio = cp.quad_form(x, symmetric(rng, n)) / cp.quad_form(x, definite(rng, n))
    return fm.Maximize(ratio), [cp.sum_squares(x) <= 1]


def total_least_squares(rng, n=3):
    x, A, b = cp.Variable(n, name="x"), rng.standard_normal((2 * n, n)), rng.standard_normal(2 * n)
    return fm.Minimize(cp.sum_squares(A @ x - b) / (1 + cp.sum_squares(x))), [cp.norm(x) <= 1]


def on_a_plane(rng, n=3):
    x = cp.Variable(n, name="x")
    ratio = cp.quad_form(x, symmetric(rng, n)) / (cp.quad_form(x, definite(rng, n)) + 1)
    return fm.Minimize(ratio), [cp.sum(x) == 1, cp.sum_squares(x) <= 4]


def beamformer(rng, n=2):
    w = cp.Variable(n, complex=True, name="w")
    h, G = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((n,), (n, n)))
    sinr = cp.square(cp.abs(h @ w)) / (cp.sum_squares(G @ w) + 1)
    return fm.Maximize(sinr), [cp.sum_squares(w) <= 2]


def _sharpe(rng, n):
    w, S = cp.Variable(n, name="w"), definite(rng, n)
    mean = S @ np.append(n / 4, rng.uniform(-0.3, 1, n - 1))
    return w, S, fm.Maximize(mean @ w / cp.sqrt(cp.quad_form(w, S)))


def sharpe(rng, n=4):
    w, _, objective = _sharpe(rng, n)
    return objective, [cp.sum(w) == 1, w >= 0]


def long_short(rng, n=8):
    """No variable has a bound."""
    w, _, objective = _sharpe(rng, n)
    return objective, [cp.sum(w) == 1]


def turnover(rng, n=5):
    w, _, objective = _sharpe(rng, n)
    return objective, [cp.sum(w) == 1, w >= 0, cp.norm1(w - 1 / n) <= 0.3]


def tracking_error(rng, n=4):
    w, S, objective = _sharpe(rng, n)
    return objective, [cp.sum(w) == 1, cp.norm(np.linalg.cholesky(S).T @ (w - 1 / n)) <= 0.05]


def second_order_cone(rng, n=3):
    x, A = cp.Variable(n, name="x"), rng.standard_normal((2 * n, n))
    ratio = (rng.standard_normal(n) @ x + 1) / (0.01 * cp.sum(x) + 3)
    return fm.Minimize(ratio), [cp.SOC(cp.Constant(1.0), A @ x)]


def linear_fractional(rng, n=3):
    x, A = cp.Variable(n, name="x"), rng.uniform(0.1, 1, (n, n))
    ratio = rng.standard_normal(n) @ x / (rng.uniform(0.1, 1, n) @ x + 1)
    return fm.Minimize(ratio - 1), [A @ x <= 1, x >= 0]


def max_min(rng, n=3):
    p, gains = cp.Variable(n, name="p"), rng.uniform(0.05, 0.3, (n, n)) * (1 - np.eye(n))
    return fm.Maximize(cp.min(p / (gains @ p + 0.1))), [p >= 0, cp.sum(p) <= 1]


def worst_quadratic_ratio(rng, n=3):
    x = cp.Variable(n, name="x")
    squares = (cp.sum_squares(x - rng.standard_normal(n)) for _ in range(2))
    return fm.Minimize(cp.maximum(*(a / (cp.sum_squares(x) + 1) for a in squares))), [
        cp.sum_squares(x) <= 4
    ]


def trace_ratio(rng, n=4):
    V = cp.Variable((n, 2), name="V")
    top, bottom = (cp.trace(V.T @ definite(rng, n) @ V) for _ in range(2))
    return fm.Maximize(top / bottom), [np.eye(2) == V.T @ V]


def complex_trace_ratio(rng, n=3):
    V = cp.Variable((2, n), complex=True, name="V")
    A, B, M = (G @ G.conj().T for G in rng.standard_normal((3, n, 2 * n, 2)) @ [1, 1j])
    top, bottom = (cp.real(cp.trace(V @ C @ V.H)) for C in (A, B))
    return fm.Minimize(top / bottom), [np.eye(2) == V @ M @ V.H]


def infeasible(rng, n=3):
    x = cp.Variable(n, name="x")
    rows = [cp.quad_form(x, definite(rng, n) + np.eye(n)) <= 1, cp.sum(x) >= 2 * n]
    return fm.Minimize(x[0] / (1 + cp.sum_squares(x))), rows


def empty_ellipsoid(rng, n=3):
    empty = fm.Quadratic(definite(rng, n) + np.eye(n), 0.1 * rng.standard_normal(n), 1.0)
    return fm.Minimize(fm.Quadratic(symmetric(rng, n)) / fm.Quadratic(np.eye(n), c=1.0)), [
        empty <= 0
    ]


def integers(rng, n=6):
    z, k = cp.Variable(n, boolean=True, name="z"), cp.Variable(integer=True, name="k")
    gain, weight, size = rng.uniform(1, 9, (3, n)).round(1)
    rows = [size @ z + 2 * k <= size.sum() / 2, k >= 0, k <= 3]
    return fm.Maximize((gain @ z + k * z[0]) / (weight @ z + k + 10)), rows


def sum_of_ratios(rng, n=3):
    x, (A, B) = cp.Variable(n, name="x"), rng.uniform(0.1, 2, (2, n, n)).round(2)
    return fm.Minimize(cp.sum((A @ x + 1) / (B @ x + 1))), [x >= 0, x <= 2, cp.sum(x) >= 1]


def sum_rate(rng, n=2):
    p, gains = cp.Variable(n, name="p"), rng.uniform(0.1, 0.6, (n, n)) * (1 - np.eye(n))
    rate = cp.sum(cp.log(1 + cp.multiply(rng.uniform(1, 3, n), p) / (gains @ p + 0.2)))
    return fm.Maximize(rate / (cp.sum(p) + 2)), [p >= 0, p <= 1]


def functions(rng, n=2):
    x, y = sympy.symbols("x y", real=True)
    a, b = (sympy.Rational(int(c), 10) for c in rng.integers(5, 15, 2))
    top = sympy.exp(a * x) + y**1.5 + sympy.Max(x, b - y) - x * y + abs(x - y)
    return fm.Minimize(top / sympy.log(2 + x + y)), [x >= 0, x <= 2, y >= 0, y <= 2]


def sum_of_rayleigh_quotients(rng, n=2):
    x = cp.Variable(n, name="x")
    ratios = (cp.quad_form(x, definite(rng, n)) / cp.quad_form(x, definite(rng, n)) for _ in "ab")
    return fm.Maximize(sum(ratios)), []


def conditional_value_at_risk(rng, n=3):
    """CVXPY's cones add variables."""
    w, returns = cp.Variable(n, name="w"), rng.normal(0.03, 0.1, (8, n))
    risk = cp.sum_largest(0.2 - returns @ w, 3)
    return fm.Maximize((returns.mean(axis=0) @ w + 0.1) / risk), [w >= 0, cp.sum(w) == 1]


KINDS = [
    one_constraint,
    indefinite_denominator,
    rayleigh,
    total_least_squares,
    on_a_plane,
    beamformer,
    sharpe,
    long_short,
    turnover,
    tracking_error,
    second_order_cone,
    linear_fractional,
    max_min,
    worst_quadratic_ratio,
    trace_ratio,
    complex_trace_ratio,
    infeasible,
    empty_ellipsoid,
    integers,
    sum_of_ratios,
    sum_rate,
    functions,
    sum_of_rayleigh_quotients,
    conditional_value_at_risk,
]


def solved(kind, seed=0, *size, **options):
    problem = fm.Problem(*kind(np.random.default_rng(seed), *size))
    problem.solve(**options)
    return problem.result
