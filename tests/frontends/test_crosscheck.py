"""A fault put into a front end, a cone or an answer ends in an error, and never in a status."""

from dataclasses import replace
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import sympy

from fracmodel import BatchError, Maximize, Minimize, MisreadingError, Problem, Quadratic, routing
from fracmodel import solve_batch as batch
from fracmodel.frontends import quadratics
from fracmodel.frontends.cvx import atoms, internals, rules, stacked, trace_views
from fracmodel.frontends.symbolic import polynomial
from fracmodel.model.quadratic import form
from tests.frontends.support import model_of

x, a = cp.Variable(2), sympy.Symbol("a")


def drop_the_sign(node, arg):
    return rules.values.readable(arg)


@pytest.mark.parametrize(
    ("objective", "constraints", "place"),
    [
        (cp.sum_squares(x - x[::-1] + 1), [], "the objective"),
        (cp.sum_squares(x), [x[0] + 5 >= 0, x[0] - x[1] + -9 <= 0], "constraint 0"),
        (cp.sum_squares(x), [cp.norm(x - x[::-1]) <= 3], "constraint 0"),
    ],
    ids=["objective", "idle row", "idle norm"],
)
def test_a_wrong_cvxpy_rule_is_caught(monkeypatch, objective, constraints, place):
    monkeypatch.setitem(rules.RULES, internals.NegExpression, drop_the_sign)
    with pytest.raises(MisreadingError, match=place):
        Problem(Minimize(objective), constraints).solve()
    assert x.value is None


def test_a_wrong_sympy_rule_is_caught_though_it_leaves_no_point(monkeypatch):
    monkeypatch.setattr(polynomial.Expander, "_power", lambda self, e, p: self.expand(e.base))
    with pytest.raises(MisreadingError, match="constraint 0"):
        Problem(Minimize(a), [a**2 >= 4, a <= 1]).solve()


def test_a_wrong_reading_of_quadratics_is_caught(monkeypatch):
    right = quadratics._realified
    conjugated = lambda q: right(form(q.matrix, q.f.conj(), q.c))  # noqa: E731
    monkeypatch.setattr(quadratics, "_realified", conjugated)
    with pytest.raises(MisreadingError, match="the objective"):
        Problem(Minimize(Quadratic(np.eye(2), [1j, 1]))).solve()
    with pytest.raises(BatchError) as caught:
        batch(Problem(Minimize(Quadratic(np.eye(2), [[1j, 1], [2j, 1]]))))
    assert [type(error) for error in caught.value.errors.values()] == [MisreadingError] * 2


def test_a_wrong_trace_is_caught(monkeypatch):
    right, V = trace_views.Trace, cp.Variable((3, 2))
    monkeypatch.setattr(trace_views, "Trace", lambda A, *rest: right(A * A, *rest))
    objective = Maximize(cp.trace(V.T @ np.diag([1.0, 2, 3]) @ V))
    with pytest.raises(MisreadingError, match="the objective"):
        Problem(objective, [np.eye(2) == V.T @ V]).solve()


def test_a_stack_that_is_wrong_after_its_first_member_is_not_believed(monkeypatch):
    right = stacked._double
    monkeypatch.setattr(stacked, "_double", lambda data: right(data[[0, 2, 1]]))
    centre, centres = cp.Parameter(2), np.array([[2.0, 0], [3, 0], [5, 0]])
    problem = Problem(Minimize(cp.sum_squares(x - centre)), [cp.norm(x) <= 1])
    assert batch(problem, {centre: centres}).value == pytest.approx([1, 4, 16])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "wrong",
    [cp.norm_inf, lambda e: 1.01 * cp.norm1(e), lambda e: cp.sum_largest(e, 3)],
    ids=["loose", "tight", "free"],
)
def test_a_wrong_cone_is_caught(monkeypatch, wrong, unit):
    right = atoms.Rewriter._rewritten

    def rewritten(self, node):
        return wrong(node.args[0]) if isinstance(node, cp.norm1) else right(self, node)

    monkeypatch.setattr(atoms.Rewriter, "_rewritten", rewritten)
    rows = [cp.norm1(unit * x) <= unit, cp.exp(x[0]) <= 9]  # the second needs CVXPY's compiler
    with pytest.raises(MisreadingError, match="cones"):
        Problem(Maximize(x[0] + 2 * x[1]), rows).solve()


@pytest.mark.parametrize(
    "problem",
    [
        Problem(Minimize(x[0]), [cp.norm(x) <= 1]),
        Problem(Minimize(a), [a**2 <= 1]),
        Problem(Minimize(Quadratic(None, [1.0])), [Quadratic([[1.0]]) <= 1]),
    ],
    ids=["CVXPY", "SymPy", "Quadratic"],
)
@pytest.mark.parametrize(
    ("factor", "words"), [(1, "objective is -1"), (1.001, "misses constraint")]
)
def test_a_wrong_answer_is_caught(monkeypatch, problem, factor, words):
    def spoiled(program, outcome):
        return replace(outcome, x=factor * outcome.x, value=1.001 * outcome.value)

    monkeypatch.setattr(routing.scale, "natural", spoiled)
    with pytest.raises(MisreadingError, match=words):
        problem.solve()
    assert problem.result is None


def test_rounding_in_our_own_form_is_no_disagreement():
    """The gains are exactly zero on the feasible set, but are read as a difference."""
    r = cp.hstack([0.3 * x[0] - 7, 0.7 * x[1] - 9])
    problem = Problem(Maximize(cp.sum(cp.pos(r)) / cp.sum(cp.abs(r))), [x >= 0, x <= 1])
    assert routing.crosscheck.check_reading(problem._model, problem._model.read()) is None


@pytest.mark.parametrize("vocabulary", ["CVXPY", "SymPy", "Quadratic"])
def test_the_error_of_an_evaluation_covers_its_rounding_and_little_more(vocabulary):
    c, y = 1e6 + 0.1, cp.Variable()
    square = {"CVXPY": y**2, "SymPy": a**2, "Quadratic": Quadratic([[1.0]])}[vocabulary]
    model = model_of(square - c * c, [square <= c * c])
    model.read()
    found = model.original.at(np.array([point := c + 1e-3]))
    exact = Fraction(point) ** 2 - Fraction(c * c)
    for value, error in (found.objective, found.residuals[0][1:3]):
        assert 0 < abs(Fraction(np.sum(value)) - exact) <= np.sum(error) < 1e-13 * c * c
