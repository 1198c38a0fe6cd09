"""Errors and `print(problem)` show the model as it was typed."""

import re

import cvxpy as cp
import numpy as np
import pytest
import sympy

from fracmodel import FracModelError, Maximize, Minimize, Problem, Quadratic
from fracmodel.frontends.cvx.printing import describe

RNG = np.random.default_rng(0)
A, MU = RNG.standard_normal((40, 30)), RNG.standard_normal(30)
x, X, p = cp.Variable(3, name="x"), cp.Variable((3, 3), name="X"), cp.Parameter(name="p")


@pytest.mark.parametrize(
    "typed",
    [
        "sqrt(sum_squares(x - 1)) / (p + norm(x, 3))",
        "(x[0] - x[1]) ** 3 - 2 * (x[2] + p)",
        "sum(abs(X.T @ X), axis=0) >= 0.5",
        "norm1(hstack([x[1:], X[:, 0], x[::-1]])) == p",
        "x[0] / (x[1] * x[2]) <= -x[0] ** 2",
        "sum_largest(x, 2) - geo_mean(x)",
    ],
)
def test_an_expression_is_shown_as_typed(typed):
    assert describe(eval(typed, vars(cp) | {"x": x, "X": X, "p": p})) == typed


REFUSED = {
    "is not a known function": lambda w: (cp.sum(cp.ceil(A @ w)) / (1 + cp.sum_squares(A @ w)), []),
    "convex where it stands": lambda w: (MU @ w, [cp.sum_largest(A @ w - 1, 3) >= 1]),
    "divides by zero": lambda w: (cp.quad_form(w, A.T @ A) / 0, []),
    "not real": lambda w: (w @ (1j * A.T @ A @ w), []),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_is_short_and_has_no_internal_names(cause):
    objective, constraints = REFUSED[cause](cp.Variable(30))
    with pytest.raises(FracModelError, match=cause) as caught:
        Problem(Maximize(objective), constraints).solve()
    message = str(caught.value)
    assert len(message) < 400 and re.search(r"\bx\b", message)
    assert not re.search(r"Variable|Approx|Promote|QuadForm|var\d|\[\[|logarithm", message)


def test_a_printed_problem_shows_its_sense_constraints_and_variables():
    w, t = cp.Variable(30, nonneg=True), cp.Variable()
    floor = (w >= t).set_label("floor")
    problem = Problem(Maximize(MU @ w / cp.norm(A @ w)), [cp.sum(w) == p, floor, x <= 1])
    assert str(problem).splitlines() == [
        "maximize   array(30) @ x1 / norm(array(40x30) @ x1)",
        "subject to sum(x1) == p  # constraint 0",
        "           x2 <= x1      # constraint 1 (floor)",
        "           x <= 1        # constraint 2",
        "variables  x1 (30, nonneg)",
        "           x2 (scalar)",
        "           x (3)",
        "parameters p (scalar)",
    ]
    assert "and 10 more" in str(Problem(Minimize(t), [w[i] <= t for i in range(30)]))


def test_a_message_names_a_constraint_and_a_variable_as_the_listing_does():
    u, v = cp.Variable(), cp.Variable(3)
    wide = (cp.sum_largest(v, 2) >= 1).set_label("wide")
    with pytest.raises(FracModelError, match=r"sum_largest\(x2, 2\) in constraint 1 \(wide\)"):
        Problem(Minimize(u), [u >= cp.sum_squares(v), wide]).solve()


def test_problems_print_in_the_other_vocabularies():
    a, q = sympy.Symbol("a"), Quadratic(np.eye(2))
    assert str(Problem(Minimize(a**2), [a >= 1])) == (
        "minimize   a**2\nsubject to a >= 1\nvariables  a"
    )
    assert f"{q} / {q + 1}\nsubject to {q - 1} == 0" in str(
        Problem(Minimize(q / (q + 1)), [q == 1])
    )
