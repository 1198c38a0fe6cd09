"""Integer variables as read: the points that a program admits are those that the model does."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import sympy

from fracmodel import ModelError
from fracmodel.certify.points import is_feasible
from fracmodel.model.context import Cache
from tests.frontends.support import model_of, read

GRID = (-1.0, 0.0, 0.5, 1.0, 2.0)


def admitted(program, grid=GRID):
    points = itertools.product(grid, repeat=program.size)
    return [point for point in points if is_feasible(program, np.array(point))]


@pytest.mark.parametrize(
    ("attributes", "allowed"),
    [
        ({"boolean": True}, [(0, 1)] * 3),
        ({"boolean": np.True_}, [(0, 1)] * 3),
        ({"integer": True, "nonneg": True}, [(0, 1, 2)] * 3),
        ({"boolean": [(0, 2)]}, [(0, 1), GRID, (0, 1)]),
        ({"boolean": [(0,), (2,)]}, [(0, 1), GRID, (0, 1)]),
        ({"boolean": [(1,)], "integer": [(2,)]}, [GRID, (0, 1), (-1, 0, 1, 2)]),
    ],
    ids=str,
)
def test_attributes_admit_exactly_their_points(attributes, allowed):
    program = read(cp.sum(cp.Variable(3, **attributes)))
    assert admitted(program) == list(itertools.product(*allowed))


def test_an_index_into_a_matrix_names_the_entries_that_cvxpy_rounds():
    first, X = cp.Variable(2), cp.Variable((2, 3), integer=((0, 1), (2, 0)))
    model = model_of(cp.sum(first) + cp.sum(X))
    point = np.full(8, 0.25)
    point[model.read().integers] = 0.0
    np.testing.assert_array_equal(model.values(point)[X], X.project(np.full((2, 3), 0.25)))


def test_an_index_outside_the_variable_is_refused():
    with pytest.raises(ModelError, match="`boolean` of the variable pick"):
        read(cp.sum(cp.Variable(2, name="pick", boolean=[(2,)])))


def test_integrality_is_exact():
    program = read(cp.Variable(integer=True))
    assert is_feasible(program, np.array([3.0]))
    assert not is_feasible(program, np.array([np.nextafter(3.0, 4.0)]))


def test_cones_on_integers_are_lifted_as_continuous():
    z, w = cp.Variable(2, boolean=True), cp.Variable(2)
    program = read(cp.sum(w), [cp.norm1(w - z) <= 1, cp.square(cp.norm1(z)) <= 3])
    assert program.features == {"cones", "integers"}
    assert program.conic.lifting([None, None], Cache()).G.shape[1] > program.size
    assert is_feasible(program, np.array([1.0, 0, 1, 0]))
    assert not is_feasible(program, np.array([1.0, 1, 1, 1]))


@pytest.mark.parametrize("options", [[-1, 1], [2, 0, -1], [0.5], {0.0, 0.5, 1.0}], ids=str)
@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_finite_set_admits_exactly_its_values(options, as_parameter):
    t = cp.Variable()
    given = cp.Parameter(len(options), value=list(options)) if as_parameter else options
    model = model_of(t, [cp.FiniteSet(t, given)])
    assert {point[0] for point in admitted(model.read())} == set(options)
    assert len(model.variables()) == len(model.values(np.zeros(model.read().size))) == 1


def test_entries_in_a_finite_set_come_back_exact():
    x = cp.Variable(2)
    model = model_of(cp.sum(x), [cp.FiniteSet(x[1], [0.1, 0.2, 0.3, 0.4])])
    assert model.values(np.array([0.1 + 0.2, 0.1 + 0.2, 2]))[x].tolist() == [0.1 + 0.2, 0.3]


@pytest.mark.parametrize(
    ("assumptions", "allowed"),
    [
        ({}, [-1, 0, 1, 2]),
        ({"nonnegative": True}, [0, 1, 2]),
        ({"positive": True}, [1, 2]),
        ({"negative": True}, [-1]),
        ({"nonpositive": True}, [-1, 0]),
    ],
    ids=str,
)
def test_sympy_integers_keep_their_strict_signs(assumptions, allowed):
    for k in (
        sympy.Symbol("k", integer=True, **assumptions),
        sympy.IndexedBase("k", integer=True, **assumptions)[0],
    ):
        model = model_of(k)
        assert admitted(model.read()) == [(value,) for value in allowed]
        assert type(model.values(np.ones(1))[k]) is int


@pytest.mark.parametrize("name", ["even", "odd", "prime", "nonzero"])
def test_sympy_subsets_of_the_integers_are_refused(name):
    with pytest.raises(ModelError, match=f"k is declared {name}"):
        read(sympy.Symbol("k", integer=True, **{name: True}))
