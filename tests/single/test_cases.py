"""Small problems with known answers, on every backend that takes them."""

import contextlib
import math
from typing import NamedTuple

import pytest
import sympy

from fracmodel import DenominatorError, FracModelWarning, Maximize, Minimize, Problem, ratio


class Case(NamedTuple):
    sense: type
    top: str
    bottom: str
    constraints: list
    expect: object
    value: float | None = None


ELLIPSOID = {
    "local-trap": Case(
        Minimize,
        "-2*a**2 + b**2 + 3*a/10",
        "1 + a**2 + b**2",
        ["a**2 + b**2 <= 1"],
        "optimal",
        -1.15,
    ),
    "saddle-at-centre": Case(
        Minimize, "-2*a**2 + b**2", "1 + a**2 + b**2", ["a**2 + b**2 <= 1"], "optimal", -1.0
    ),
    "opposite-eigenvalues": Case(
        Minimize, "2*a*b", "1 + a**2 + b**2", ["a**2 + b**2 <= 1"], "optimal", -0.5
    ),
    "hard-case": Case(
        Minimize,
        "-a**2 + b**2/2 + 3*c**2/2 + b + c",
        "1",
        ["a**2 + b**2 + c**2 <= 4"],
        "optimal",
        -4.266666666667,
    ),
    "nearly-hard-case": Case(
        Minimize,
        "-a**2 + b**2/2 + 3*c**2/2 + b + c + a/10**7",
        "1",
        ["a**2 + b**2 + c**2 <= 4"],
        "optimal",
        -4.266666862853,
    ),
    "hard-case-ratio": Case(
        Minimize,
        "-3*a**2 + b**2 + b",
        "2 + a**2 + b**2",
        ["a**2 + b**2 <= 1"],
        "optimal",
        -1.020833333333,
    ),
    "interior-optimum": Case(
        Minimize,
        "1 + a**2 + 2*b**2",
        "4 - a**2 - b**2",
        ["(a - 1/2)**2 + b**2 <= 1"],
        "optimal",
        0.25,
    ),
    "constant-ratio": Case(
        Minimize, "3 + 3*a**2 + 3*b**2", "1 + a**2 + b**2", ["a**2 + b**2 <= 1"], "optimal", 3.0
    ),
    "zero-numerator": Case(Minimize, "0", "1 + a**2", ["a**2 + b**2 <= 1"], "optimal", 0.0),
    "far-centre": Case(
        Minimize,
        "-2*(a - 100)**2 + (b + 200)**2 + 3*(a - 100)/10",
        "1 + (a - 100)**2 + (b + 200)**2",
        ["(a - 100)**2 + (b + 200)**2 <= 1"],
        "optimal",
        -1.15,
    ),
    "tiny-units": Case(
        Minimize,
        "(-2*a**2 + b**2 + 3*a/10)/10**12",
        "(1 + a**2 + b**2)/10**12",
        ["10**9*(a**2 + b**2) <= 10**9"],
        "optimal",
        -1.15,
    ),
    "thin-ellipsoid": Case(
        Minimize,
        "-2*10**12*a**2 + b**2 + 3*10**5*a",
        "1 + 10**12*a**2 + b**2",
        ["10**12*a**2 + b**2 <= 1"],
        "optimal",
        -1.15,
    ),
    "one-variable": Case(Maximize, "a + 2", "a**2 + 1", ["a**2 <= 4"], "optimal", 2.11803398875),
    "single-point": Case(
        Minimize, "a*b + 1", "a**2 + 1", ["(a - 1)**2 + (b - 2)**2 <= 0"], "optimal", 1.5
    ),
    "empty-set": Case(Minimize, "a*b", "1 + a**2", ["a**2 + b**2 + 1 <= 0"], "infeasible"),
    "denominator-changes-sign": Case(
        Minimize, "1 + a", "1/2 + a**2 - b**2", ["a**2 + b**2 <= 1"], DenominatorError
    ),
}
SINGLE = {
    "rayleigh-in-a-ball": Case(
        Minimize, "2*a**2 + 2*a*b + 2*b**2", "a**2 + b**2", ["a**2 + b**2 <= 1"], "optimal", 1.0
    ),
    "rayleigh-free": Case(Maximize, "2*a**2 + 2*a*b + 2*b**2", "a**2 + b**2", [], "optimal", 3.0),
    "shared-null-space": Case(
        Maximize, "2*(a + c)**2 + 2*(a + c)*b + 2*b**2", "(a + c)**2 + b**2", [], "optimal", 3.0
    ),
    "sphere": Case(
        Minimize, "a**2 + 2*b**2", "1 + a**2 + b**2", ["Eq(a**2 + b**2, 1)"], "optimal", 0.5
    ),
    "shell": Case(
        Minimize,
        "a**2 + 2*b**2",
        "1 + a**2 + b**2",
        ["a**2 + b**2 >= 1", "a**2 + b**2 <= 4"],
        "optimal",
        0.5,
    ),
    "cylinder": Case(
        Minimize,
        "(a - 2)**2 + b**2",
        "1 + a**2 + b**2",
        ["(a - b)**2 <= 1"],
        "optimal",
        0.131482908179,
    ),
    "hyperbola": Case(Minimize, "(a - 1)**2 + b**2", "1", ["a**2 - b**2 + 1 <= 0"], "optimal", 1.5),
    "budget-in-a-ball": Case(
        Minimize,
        "a*b - c**2",
        "1 + a**2",
        ["Eq(a + b + c, 1)", "a**2 + b**2 + c**2 <= 2"],
        "optimal",
        -1.870757253265,
    ),
    "supremum-at-infinity": Case(Maximize, "a**2", "1 + a**2", [], "unattained", 1.0),
    "best-direction-has-no-budget": Case(
        Minimize, "2*a**2 + 2*a*b + 2*b**2", "a**2 + b**2", ["Eq(a + b, 1)"], "unattained", 1.0
    ),
    "unbounded-ray": Case(Minimize, "-a**2", "1 + b**2", ["b**2 <= 1"], "unbounded"),
    "unbounded-at-a-pole": Case(Maximize, "1 + a**2", "b**2", ["a**2 + b**2 <= 1"], "unbounded"),
    "harmless-pole": Case(Minimize, "1 + a**2", "b**2", ["a**2 + b**2 <= 1"], "optimal", 1.0),
}


def check(case, backend):
    top, bottom = sympy.sympify(case.top), sympy.sympify(case.bottom)
    constraints = [sympy.sympify(text) for text in case.constraints]
    problem = Problem(case.sense(ratio(top, bottom)), constraints)
    if case.expect is DenominatorError:
        with pytest.raises(DenominatorError) as caught:
            problem.solve(backend)
        witness = dict(zip(problem.variables(), caught.value.point, strict=True))
        assert bottom.subs(witness) < 0
        assert all(violation(c, witness) <= 1e-12 for c in constraints)
        return
    with (
        pytest.warns(FracModelWarning) if case.expect == "unattained" else contextlib.nullcontext()
    ):
        value = problem.solve(backend)
    result = problem.result
    assert result.status == case.expect
    assert backend in ("auto", result.backend)
    if case.value is None:
        rising = (case.expect == "infeasible") == (case.sense is Minimize)
        assert value == (math.inf if rising else -math.inf)
        assert result.x is None
        return
    assert value == pytest.approx(case.value, rel=1e-9, abs=1e-15)
    assert result.certificate.verify()
    assert result.gap <= 1e-8 * abs(value)
    closeness = 1e-9 if case.expect == "optimal" else 1e-7
    assert float((top / bottom).subs(result.values)) == pytest.approx(value, rel=closeness)
    assert all(violation(c, result.values) <= 1e-10 for c in constraints)


def violation(constraint, point):
    """By how much a constraint fails, relative to its constant side."""
    left, right = (float(side.subs(point)) for side in constraint.args)
    excess = {"<=": left - right, ">=": right - left, "==": abs(left - right)}[constraint.rel_op]
    return excess / max(abs(right), 1)


@pytest.mark.parametrize("backend", ["auto", "diagonalization", "subspace", "sdp", "sdp-newton"])
@pytest.mark.parametrize("name", ELLIPSOID)
def test_in_an_ellipsoid(name, backend):
    check(ELLIPSOID[name], backend)


@pytest.mark.parametrize("backend", ["auto", "subspace", "sdp", "sdp-newton"])
@pytest.mark.parametrize("name", SINGLE)
def test_under_any_one_constraint(name, backend):
    check(SINGLE[name], backend)
