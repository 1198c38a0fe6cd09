"""Salahi and Fallahi's test problems, and their method as printed, which is the baseline."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg

from fracmodel import DenominatorError, Minimize, Problem, Quadratic, ratio


def draw(n, seed, homogeneous=False):
    """The (A, f, c) of the numerator, the denominator and the constraint."""
    rng = np.random.default_rng([n, seed])
    R1, R2, R3 = rng.random((3, n, n))
    f1, f2, f3 = rng.random((3, n)) * (not homogeneous)
    c1, c2, c3 = rng.random(3)
    return [
        (R1 + R1.T, f1, c1),
        (R2 @ R2.T, f2, 10 * c2),
        (R3 @ R3.T + np.eye(n), 10 * f3, -10 * c3),
    ]


def model(data):
    """The problem as a user would write it in CVXPY."""
    x = cp.Variable(len(data[0][1]))
    q1, q2, q3 = (cp.quad_form(x, A) + f @ x + c for A, f, c in data)
    return Problem(Minimize(ratio(q1, q2)), [q3 <= 0])


def by_coefficients(data):
    """The problem as `Quadratic`s."""
    q1, q2, q3 = (Quadratic(*part) for part in data)
    return Problem(Minimize(q1 / q2), [q3 <= 0])


def solved_before(data):
    """The problem in CVXPY, last solved with a `Parameter` in its constraint that has changed."""
    x, (A3, f3, c3) = cp.Variable(len(data[0][1])), data[2]
    q1, q2 = (cp.quad_form(x, A) + f @ x + c for A, f, c in data[:2])
    limit = cp.Parameter(value=-0.9 * c3)
    problem = Problem(Minimize(ratio(q1, q2)), [cp.quad_form(x, A3) + f3 @ x <= limit])
    problem.solve()
    limit.value = -c3
    return problem


def valid_draws(n, count, homogeneous=False):
    """`count` draws whose denominator is positive, and the number skipped on the way."""
    found = []
    for seed in itertools.count():
        data = draw(n, seed, homogeneous)
        try:
            by_coefficients(data).solve(max_iters=1)
        except DenominatorError:
            continue
        found.append(data)
        if len(found) == count:
            return found, seed + 1 - count


def value_at(part, x):
    A, f, c = part
    return x @ (A @ x + f) + c


def newton(data, subproblem):
    """The generalised Newton iteration from alpha = 1: the point, and abs(F) at each step.

    `subproblem(A, f)` minimises x'Ax + f'x under the constraint.
    """
    (A1, f1, _), (A2, f2, _), _ = data
    alpha, residuals = 1.0, []
    for _ in range(100):
        x = subproblem(A1 - alpha * A2, f1 - alpha * f2)
        top, bottom = value_at(data[0], x), value_at(data[1], x)
        residuals.append(abs(top - alpha * bottom))
        if residuals[-1] < 1e-6:
            break
        alpha = top / bottom
    return x, residuals


def as_printed(data):
    """One `eigh(A, A3)` a step. The dual is solved to full accuracy, at no cost worth counting."""
    A3, f3, c3 = data[2]

    def subproblem(A, f):
        d, Q = scipy.linalg.eigh(A, A3)
        centre = -(f3 @ Q) / 2
        radius = np.sqrt(centre @ centre - c3)
        return Q @ (centre + _in_ball(d, f @ Q / 2 + d * centre, radius))

    return newton(data, subproblem)


def _in_ball(d, b, radius):
    """Minimise sum(d u^2 + 2 b u) for |u| <= radius, where d is ascending."""
    if d[0] > 0 and np.linalg.norm(b / d) <= radius:
        return -b / d
    gaps = d - d[0]
    distance = max(abs(b[0]) / radius, 1e-14 * gaps[-1])  # of the multiplier from its pole
    for _ in range(100):
        u = -b / (gaps + distance)
        length = np.linalg.norm(u)
        if length <= radius * (1 + 1e-14):
            break
        distance += (length / radius - 1) * length**2 / (u @ (u / (gaps + distance)))
    if length < radius * (1 - 1e-12):  # the hard case
        u[0] = np.sqrt(radius**2 - u[1:] @ u[1:])
    return u
