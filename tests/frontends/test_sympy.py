"""SymPy models are read as written, and what SymPy or Python already spoiled is explained."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from sympy import Abs, Eq, Matrix, MatrixSymbol, Rational, sqrt

from fracmodel import (
    DataError,
    Maximize,
    Minimize,
    ModelError,
    NotQuadraticError,
    Problem,
    Quadratic,
    ratio,
)
from fracmodel.model.program import LinearRows
from tests.frontends.support import model_of, read, rows_at

a, b, c = sympy.symbols("a b c")
v = Matrix([a, b, c])
A = Matrix([[2, Rational(1, 3), 0], [-1, 0.25, 4], [5, 1, sympy.pi]])
x, i = sympy.IndexedBase("x"), sympy.Symbol("i", integer=True)
M, W = MatrixSymbol("M", 3, 1), MatrixSymbol("W", 3, 2)
positive = 1 + a**2 + 2 * b**2


def evaluate(expr, model, point):
    values = model.values(point)
    known = {s: sympy.ImmutableMatrix(u) if s.is_Matrix else u for s, u in values.items()}
    result = expr.doit().subs(known).doit()
    return float(result[0] if result.is_Matrix else result)


@pytest.mark.parametrize(
    "objective",
    [
        (a - b / 3) ** 2 + sqrt(2) * a * c - 0.1,
        (a + 1) ** 3 - a**3 + b**2.0,
        v.T * A * v,
        M.T * A * M + 2 * Matrix([[1, 2, 3]]) * M,
        (M.T * A * M)[0, 0] / (1 + (M.T * M)[0, 0]),
        (M.T * A * M) * (M.T * M).inverse(),
        sympy.Trace(W.T * A * W),
        sympy.Sum((x[i] - i) ** 2, (i, 0, 11)),
        ratio(v.T * A * v, v.T * v),
        3 - 2 * ratio(a * b, positive),
        a * b / positive + 7,
        sympy.expand((a * b + 3 * a / 10) / positive),
        a + 1 / (b + 9),
        1 / (a + 9) + 1 / (b + 9),
        a * b / (c + 9) ** 2,
        (a - b) / sqrt(positive),
        ratio(a - b, 2 * sqrt(positive)),
        1 - 2 * (A * v).norm() / v.norm(),
        sqrt((a**2 + c**2) / positive),
        Abs(a - 1) / (b + 9),
    ],
    ids=lambda objective: str(objective)[:40],
)
def test_objectives_match_substitution(objective):
    model = model_of(objective)
    program = model.read()
    point, origin = np.random.default_rng(0).standard_normal((2, program.size))
    expected = evaluate(objective, model, point)
    assert program.objective(point) == pytest.approx(expected, rel=1e-12)
    assert model.read(origin).objective(point - origin) == pytest.approx(expected, rel=1e-12)


def test_ratio_keeps_both_sides_as_written():
    found = Problem(Minimize(ratio(6 * a**2, 2 * a**2))).coefficients()
    assert (found.numerator.A.item(), found.denominator.A.item()) == (6, 2)


def test_a_poly_is_its_expression():
    assert read(ratio(sympy.Poly(a**2 + 3 * a, a), 1)).numerator.f.tolist() == [3]


def test_constraints_and_then_assumptions_become_rows():
    p, q = sympy.Symbol("p", positive=True), sympy.Symbol("q", nonpositive=True)
    constraints = [
        a**2 >= p * q + 1,
        Eq(Matrix([a + p, q]), Matrix([1, 2 * a])),
        2 * sqrt(a**2 + p**2) <= 6,
        sympy.And(Abs(a - 1) <= 4),
        sqrt(a**2 + q**2) >= 2,
    ]
    program = read(a, constraints)
    at = np.array([2.0, 3.0, 5.0])
    assert_allclose(rows_at(program, at), [12, 4, 1, 4, -3, -5, -25, -3, 5])
    assert [row.equality for row in program.constraints] == [False, True, True] + [False] * 6
    linear = [isinstance(row, LinearRows) for row in program.constraints]
    assert linear == [False, True, True, False, True, True, False, True, True]


@pytest.mark.parametrize(("relation", "sign"), [(sympy.Le, 1), (sympy.Ge, -1)])
def test_a_matrix_inequality_keeps_every_entry(relation, sign):
    program = read(a, [relation(v, Matrix([1, 2, 4]), evaluate=False)])
    assert_allclose(rows_at(program, np.array([2.0, 5.0, 9.0])), sign * np.array([1, 3, 5]))


def test_a_far_centre_loses_no_digit():
    model = model_of(a, [sympy.expand((a - 10**9) ** 2) <= Rational(1, 3)])
    near, far = model.read(np.array([1e9])).constraints[0].form, model.read().constraints[0].form
    assert (near.f.item(), near.c) == (0, -1 / 3)
    assert near.A is far.A


def test_symbols_are_stacked_in_natural_order():
    x2, x10 = sympy.symbols("x2 x10")
    model = model_of(x10 + x2 + W[1, 0] + x[10] + x[9])
    assert model.variables() == [W, x2, x10, x[9], x[10]]
    values = model.values(np.arange(10.0))
    assert values[W].tolist() == [[0, 3], [1, 4], [2, 5]]
    assert values[x[9]] == 8
    assert model.read().numerator.f.tolist() == [0, 1, 0, 0, 0, 0, 1, 1, 1, 1]


def test_many_symbols_with_few_terms_stay_sparse():
    A = read(sympy.Add(*(x[k] * x[k + 1] for k in range(150)))).numerator.A
    assert_allclose(A.toarray(), (np.eye(151, k=1) + np.eye(151, k=-1)) / 2)


@pytest.mark.parametrize(
    ("objective", "constraints", "error", "message"),
    [
        (a, [a + b == 1], ModelError, r"just False.*Eq\(lhs, rhs\)"),
        (a, [sympy.Symbol("p", positive=True) <= 0], ModelError, "just False.*assumptions"),
        (a, [a**2 < 1], ModelError, "strict"),
        (a, [sympy.Ne(a, 1)], ModelError, "not a constraint"),
        (a, [sympy.Or(a <= 1, a >= 2)], ModelError, "not a constraint"),
        (a, [a + b], ModelError, "not a constraint"),
        (a, [cp.Variable() <= 1], ModelError, "mixes CVXPY and SymPy"),
        (a, [Quadratic([[1]]) <= 1], ModelError, "mixes Quadratic and SymPy"),
        (a, [sympy.Max(a / positive, b) >= 1], NotQuadraticError, "at least one"),
        (a, [sqrt(a * b) <= 1], NotQuadraticError, "can be negative"),
        (a, [sqrt(a) <= 1], NotQuadraticError, "can be negative"),
        (b + a * b * c, [], NotQuadraticError, r"^a\*b\*c has a degree"),
        (b + sympy.sin(a), [], NotQuadraticError, r"^sin\(a\)"),
        (sympy.log(a**2 / positive + b**2 / (1 + c**2)), [], NotQuadraticError, "sum of ratios"),
        (sympy.Min(a / positive, b) / positive, [], NotQuadraticError, "Min"),
        (a * sqrt(positive), [], NotQuadraticError, "not a ratio"),
        (sympy.Symbol("z", complex=True) ** 2, [], ModelError, "z is declared complex"),
        (sympy.Symbol("z", nonzero=True) ** 2, [], ModelError, "z is declared nonzero"),
        (sympy.IndexedBase("k", rational=True)[0], [], ModelError, "declared rational"),
        (x[i] ** 2, [], ModelError, "whole numbers"),
        (sympy.I * a, [], ModelError, "not real"),
        (sympy.oo * a, [], DataError, "finite"),
        (ratio(a, 0), [], DataError, "zero"),
        (v, [], ModelError, "must be a scalar"),
    ],
)
def test_errors_teach(objective, constraints, error, message):
    with pytest.raises(error, match=message):
        read(objective, constraints)


def test_deep_nesting_is_a_clear_error():
    nested = a
    for _ in range(2000):
        nested = sympy.Add(sympy.Mul(2, nested, evaluate=False), b, evaluate=False)
    with pytest.raises(ModelError, match="nested too deeply"):
        read(nested)


def test_the_answer_comes_back_by_symbol():
    problem = Problem(Maximize((a + 2) / (a**2 + 1)), [a**2 <= 4])
    assert problem.solve() == pytest.approx(1 + 5**0.5 / 2, rel=1e-9)
    assert problem.result.values == {a: pytest.approx(5**0.5 - 2, rel=1e-6)}


def test_sympy_is_imported_only_when_used():
    script = (
        "import sys, cvxpy as cp, fracmodel as fm; x = cp.Variable();"
        "fm.Problem(fm.Minimize(fm.ratio(x, 1 + x**2))).coefficients();"
        "sys.exit('sympy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
