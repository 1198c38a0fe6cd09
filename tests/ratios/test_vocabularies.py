"""Several ratios in SymPy and with `Quadratic`."""

import pickle

import numpy as np
import pytest
import sympy

from fracmodel import (
    DenominatorError,
    Maximize,
    Minimize,
    ModelError,
    NotQuadraticError,
    Problem,
    Quadratic,
    maximum,
    minimum,
)
from tests.frontends.support import model_of, objective_in_graph
from tests.ratios.support import GAIN, NOISE, Downlink, Links, gaussian, solved

x, y = sympy.symbols("x y", real=True)


def in_sympy(count):
    return list(sympy.symbols(f"p:{count}"))


def as_quadratics(count):
    return [Quadratic(None, e) for e in np.eye(count)]


@pytest.mark.parametrize("variables", [in_sympy, as_quadratics])
def test_power_control(variables):
    links, p = Links(4, 3), variables(3)
    heard = [sum(g * each for g, each in zip(row, p, strict=True)) + NOISE for row in links.cross]
    sinr = [g * each / rest for g, each, rest in zip(links.direct, p, heard, strict=True)]
    box = [limit for each in p for limit in (each >= 0, each <= 0.2)]
    stacked = sympy.Matrix(sinr) if variables is in_sympy else sinr
    assert solved(Maximize(minimum(stacked)), box) == pytest.approx(links.fairest(0.2), rel=1e-6)
    least = np.linalg.solve(np.diag(links.direct / 2) - links.cross, np.full(3, NOISE)).sum()
    assert solved(Minimize(sum(p)), [*box, *(s >= 2 for s in sinr)]) == pytest.approx(least, 1e-6)


def test_complex_quadratics_take_a_phase_for_each_beam():
    cell = Downlink(GAIN * gaussian(5, 2, 3))
    sinr = [
        Quadratic(np.kron(np.diag(own), R)) / Quadratic(np.kron(np.diag(1 - own), R), c=NOISE)
        for own, R in zip(np.eye(2), (np.outer(h.conj(), h) for h in cell.H), strict=True)
    ]
    power, floors = Quadratic(np.eye(6)), [s >= 4 for s in sinr]
    least = cell.uplink_powers(4).sum()
    assert solved(Minimize(power), floors) == pytest.approx(least, rel=1e-6)
    slope = (cell.uplink_powers(4 + 1e-6).sum() - least) / 1e-6
    assert sum(floor.dual_value for floor in floors) == pytest.approx(slope, rel=1e-3)
    fair = pickle.loads(pickle.dumps(Problem(Maximize(minimum(*sinr)), [power <= least])))
    assert fair.solve() == pytest.approx(4, rel=1e-6)
    assert fair.objective.expr(fair.result.x) == pytest.approx(fair.value)
    assert "minimum(Quadratic" in str(fair)
    with pytest.raises(NotQuadraticError, match="no coefficients"):
        fair.coefficients()


@pytest.mark.parametrize(
    "objective",
    [
        x / (1 + y**2) + 3 * y**2 / (2 + x**2) - x * y + 1,
        10 * sympy.log(1 + x**2 / (1 + y**2), 10) - sympy.sqrt(x**2 + y**2) / 3,
        (2 * x / (y - 0.05)) ** 0.3 + (x + y) ** -1.5,
        1 - 2 * sympy.Min(x / (1 + y**2), y, sympy.log(x + y)),
        sympy.Max(abs(x / (1 + y) - 3), abs(x - y)) + 2,
    ],
)
def test_sympy_terms_are_read_as_written(objective):
    for point in ([0.7, 1.9], [2.5, 0.1], [9.0, 0.3]):
        expected = float(objective.subs(dict(zip((x, y), point, strict=True))))
        assert objective_in_graph(model_of(objective), np.array(point)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "objective",
    [
        10 * sympy.log(1 + x**2 / (1 + y**2), 10),
        (2 * x / (y - 0.05)) ** 0.3,
        1 - 2 * sympy.Min(x / (1 + y**2), y, sympy.log(x + y)),
        sympy.Max(abs(x / (1 + y) - 3), abs(x - y)) + 2,
    ],
)
def test_the_exact_methods_read_a_function_or_an_extreme_of_ratios(objective):
    for point in ([0.7, 1.9], [2.5, 0.1], [9.0, 0.3]):
        expected = float(objective.subs(dict(zip((x, y), point, strict=True))))
        assert model_of(objective).read().objective(np.array(point)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "constraint, expected",
    [
        (abs(x / (y + 1) - 3) <= 1, 0.8),
        (sympy.Min(x / (y + 1), x + 5) >= 2, 0.8),
        (sympy.Eq(x / (y + 1), 2), 0.8),
        (sympy.log(x / (y + 1), 2) >= 1, 0.8),
        (sympy.sqrt(y**2 + 1) <= x, 1.0),
        (abs(x) + abs(y) >= 1, 0.5),
    ],
)
def test_sympy_constraints(constraint, expected):
    assert solved(Minimize(x**2 + y**2), [constraint, y >= -1]) == pytest.approx(expected, rel=1e-6)


def test_a_sympy_denominator_is_shown():
    with pytest.raises(DenominatorError, match=r"x/\(y \+ 1\)"):
        Problem(Minimize(x**2 + y**2), [x / (y + 1) >= 2]).solve()


def test_a_ratio_is_compared_with_a_quadratic_from_either_side():
    (t,) = as_quadratics(1)
    for constraint in (4 / t <= t, t >= 4 / t, t == 4 / t):
        assert solved(Minimize(t), [constraint, t >= 1, 1 / t <= np.inf]) == pytest.approx(2)
        assert constraint.dual_value == pytest.approx(0.5, rel=1e-3)
    assert solved(Minimize(maximum(4 / t, t, 1)), [t >= 1]) == pytest.approx(2)
    with pytest.raises(ModelError, match="whole objective"):
        2 * maximum(4 / t, t)
    with pytest.raises(ModelError, match="two constraints"):
        assert 1 <= 4 / t <= 2
