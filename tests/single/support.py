"""Solving, and checking an answer without the library's help."""

import numpy as np
import scipy.optimize

from fracmodel import Minimize, Problem, Quadratic

BACKENDS = ["diagonalization", "subspace", "sdp", "sdp-newton"]


def solved(top, bottom, constraints, sense=Minimize, **options):
    """The result, which must be optimal, feasible and certified."""
    problem = Problem(sense(top / bottom), constraints)
    problem.solve(**options)
    result = problem.result
    assert result.status == "optimal"
    assert result.certificate.verify()
    for constraint in constraints:
        q, x = constraint.form, result.x
        excess = abs(q(x)) if constraint.equality else q(x)
        assert excess <= 1e-11 * (abs(x) @ (abs(q.A @ x) + abs(q.f)) + abs(q.c))
    return result


def dense(A):
    return A if isinstance(A, np.ndarray) else A.toarray()


def substituted(q, T=None, shift=None, scale=1.0):
    """The quadratic y -> scale * q(Ty + shift)."""
    A, n = dense(q.A), q.f.size
    T = np.eye(n) if T is None else T
    shift = np.zeros(n) if shift is None else shift
    return Quadratic(T.T @ A @ T, T.T @ (q.f + 2 * A @ shift), q(shift)) * scale


def like(constraint, q):
    """q in the relation that `constraint` has."""
    return (q == 0) if constraint.equality else (q <= 0)


def local_minima(top, bottom, constraints, rng, starts):
    """The values at which SLSQP stops, feasibly, from random points."""

    def slope(q, x):
        return 2 * (q.A @ x) + q.f

    def objective(x):
        value = top(x) / bottom(x)
        return value, (slope(top, x) - value * slope(bottom, x)) / bottom(x)

    rules = [
        {
            "type": "eq" if c.equality else "ineq",
            "fun": lambda x, q=c.form: -q(x),
            "jac": lambda x, q=c.form: -slope(q, x),
        }
        for c in constraints
    ]
    for start in 2 * rng.standard_normal((starts, top.f.size)):
        x = scipy.optimize.minimize(
            objective, start, jac=True, method="SLSQP", constraints=rules, tol=1e-12
        ).x
        excesses = [abs(c.form(x)) if c.equality else c.form(x) for c in constraints]
        if max(excesses, default=0) <= 1e-10 and bottom(x) > 1e-6 * (x @ x):
            yield top(x) / bottom(x)
