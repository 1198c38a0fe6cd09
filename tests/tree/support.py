"""Small integer models, written once for CVXPY and for NumPy, and their optima by enumeration."""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

from fracmodel import Maximize, Minimize, Problem

CVXPY = SimpleNamespace(form=cp.quad_form, sqrt=cp.sqrt, abs=cp.abs, sum=cp.sum, log=cp.log)
NUMPY = SimpleNamespace(form=lambda x, A: x @ A @ x, sqrt=np.sqrt, abs=abs, sum=np.sum, log=np.log)

# The values of each entry, and a variable of n such entries with its constraints.
DOMAINS = {
    "boolean": ((0, 1), lambda n: (cp.Variable(n, boolean=True), [])),
    "integer": ((-1, 0, 1, 2), lambda n: (x := cp.Variable(n, integer=True), [x >= -1.5, x <= 2])),
    "z**2 == z": ((0, 1), lambda n: (x := cp.Variable(n), [cp.square(x) == x])),
    "FiniteSet": ((-1, 0.5, 2), lambda n: (x := cp.Variable(n), [cp.FiniteSet(x, [-1, 0.5, 2])])),
}

# Each takes the language, the variable and the data. `d.line(x)` is positive on every domain.
OBJECTIVES = {
    "linear": lambda m, x, d: (d.f @ x + 1) / d.line(x),
    "convex": lambda m, x, d: m.form(x - 0.4, d.P) / d.line(x),
    "indefinite": lambda m, x, d: (m.form(x, d.A) + d.f @ x) / (1 + m.form(x, d.P)),
    "quadratic": lambda m, x, d: m.form(x, d.A) + d.f @ x,
    "over a root": lambda m, x, d: (d.f @ x - 0.5) / m.sqrt(1 + m.form(x, d.P)),
    "square": lambda m, x, d: (d.f @ x - 0.5) ** 2 / (1 + m.form(x, d.P)),
    "quartic": lambda m, x, d: (m.form(x, d.A) + 0.3) / m.sqrt(1 + m.form(x, d.P)),
    "logarithm": lambda m, x, d: m.log(1 + m.form(x - 0.4, d.P) / d.line(x)),
}
LIMITS = {
    "none": lambda m, x, d: [],
    "count": lambda m, x, d: [m.sum(x) == 2],
    "knapsack": lambda m, x, d: [d.g @ x <= 0.3, m.sum(x) >= 1],
    "indefinite": lambda m, x, d: [m.form(x, d.B) <= -0.2],
    "norm1": lambda m, x, d: [m.sum(m.abs(x - 0.7)) <= 0.61 * d.g.size],
}


def data(n, seed):
    rng = np.random.default_rng(seed)
    (A, B, R), (f, g) = rng.standard_normal((3, n, n)), rng.standard_normal((2, n))
    return SimpleNamespace(
        A=A + A.T, B=B + B.T, P=R @ R.T / n, f=f, g=g, line=lambda x: g @ x + 2.5 * abs(g).sum()
    )


def integer_problem(domain, objective, limit, seed, n=5):
    """The problem, its variable, and its optimum. Odd seeds maximise."""
    (values, declare), d = DOMAINS[domain], data(n, seed)
    ratio, rows = OBJECTIVES[objective], LIMITS[limit]
    points = map(np.array, itertools.product(values, repeat=n))
    reached = [ratio(NUMPY, x, d) for x in points if all(rows(NUMPY, x, d))]
    sense, best = (Maximize, max(reached, default=-np.inf))
    if seed % 2 == 0:
        sense, best = Minimize, min(reached, default=np.inf)
    x, own = declare(n)
    return Problem(sense(ratio(CVXPY, x, d)), [*own, *rows(CVXPY, x, d)]), x, best
