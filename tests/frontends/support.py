"""What the front-end tests share: reading a model without solving it, and oracles to compare to."""

import cvxpy as cp
import numpy as np

from fracmodel import Minimize, Problem
from fracmodel.model.program import LinearRows


def model_of(objective, constraints=(), sense=Minimize):
    return Problem(sense(objective), constraints)._model


def read(objective, constraints=(), sense=Minimize):
    return model_of(objective, constraints, sense).read()


def objective_in_graph(model, x):
    graph = model.graph()
    return graph.value_of(graph.evaluate(x)[graph.objective])


def rows_at(program, x):
    """The value of every scalar row."""
    blocks = program.constraints
    parts = [b(x) if isinstance(b, LinearRows) else [b.form(x)] for b in blocks]
    return np.concatenate([[], *parts])


def move_to(model, x):
    """Give the user's CVXPY variables the values that the coordinates x stand for."""
    for variable, value in model.values(x).items():
        variable.save_value(value)


def assert_reads_exactly(expression, rng):
    """A random real combination of the entries, as read, against CVXPY's own evaluation."""
    weights = rng.standard_normal(expression.shape)
    if expression.is_complex():
        weights = weights + 1j * rng.standard_normal(expression.shape)
    scalar = cp.sum(cp.multiply(weights, expression))
    model = model_of(cp.real(scalar) if scalar.is_complex() else scalar)
    program = model.read()
    assert program.conic is None
    x, origin = rng.standard_normal((2, program.size))
    move_to(model, x)
    terms = weights * np.reshape(expression.value, expression.shape)
    expected, size = terms.sum().real, max(abs(terms).sum(), 1.0)
    assert abs(program.objective(x) - expected) <= 1e-10 * size
    assert abs(model.read(origin).objective(x - origin) - expected) <= 1e-10 * size
