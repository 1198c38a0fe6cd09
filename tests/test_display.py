"""A result's text, table and plot."""

import sys
from dataclasses import replace
from xml.etree import ElementTree

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from fracmodel import Minimize, Problem, Result, ratio
from fracmodel.model.result import Iteration

INF = np.inf
STEPS = [(INF, -INF), (5.0, -INF), (2.5, 1.0), (2.0, 1.5)]
HISTORY = tuple(Iteration(value, bound, 0.0, 0.0) for value, bound in STEPS)
RESULT = Result("optimal", 2.0, np.zeros(10**5), {}, 1.999, "subspace", HISTORY, None, 0.25)


def table(result):
    return {name.text: cell.text for name, cell in ElementTree.fromstring(result._repr_html_())}


def curves(result):
    ax = result.plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_repr_is_one_short_line():
    assert repr(RESULT) == (
        "Result(status='optimal', value=2, gap=1.0e-03, backend='subspace', iterations=4)"
    )


def test_the_table_shows_a_solve_and_escapes_names():
    x = cp.Variable(name="<b>&")
    problem = Problem(Minimize(ratio(x, 1 + x**2)), [x**2 <= 0.25])
    problem.solve()
    shown = table(problem.result)
    assert (shown["status"], shown["proof"]) == ("optimal", "deterministic")
    assert (shown["value"], shown["<b>&"]) == ("-0.4", "-0.5")
    chancy = replace(problem.result.certificate, failure_probability=1e-9)
    assert "1.0e-09" in table(replace(problem.result, certificate=chancy))["proof"]


def test_the_table_stays_small():
    result = replace(RESULT, values={f"x{i}": RESULT.x for i in range(100)})
    assert table(result)["..."] == "and 92 more in result.values"
    assert table(result)["proof"] == "no certificate"
    assert len(result._repr_html_()) < 3000


def test_the_plot_shows_each_step_and_ends_on_the_result():
    drawn = curves(RESULT)
    assert drawn["gap to the proved bound"] == pytest.approx(np.array([[3, 1.5], [4, 1e-3]]))
    errors = drawn["distance from the final value"]
    assert errors[:2] == pytest.approx(np.array([[2, 3.0], [3, 0.5]]))
    assert errors[2, 1] == drawn["rounding"][0, 1] == 2 * np.finfo(float).eps


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("status", "value", "points"),
    [("infeasible", INF, 0), ("unbounded", -INF, 0), ("optimal", 0, 1)],
)
def test_a_result_without_steps_can_be_shown(status, value, points):
    result = replace(RESULT, status=status, value=value, bound=value, history=())
    assert len(curves(result)["gap to the proved bound"]) == points
    assert table(result)["status"] == status


def test_the_plot_makes_its_own_figure():
    pyplot.switch_backend("agg")
    ax = RESULT.plot()
    assert ax is pyplot.gca()
    assert (ax.get_xlabel(), ax.get_yscale()) == ("iteration", "log")
    pyplot.close(ax.figure)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        RESULT.plot()
