"""`problem.conflict()`: the set is infeasible, and each of its parts is needed."""

import cvxpy as cp
import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

from fracmodel import Maximize, Minimize, ModelError, OptionError, Problem, Quadratic


def conflict_of(objective, constraints, **options):
    problem = Problem(objective, constraints)
    problem.solve()
    return problem.conflict(**options)


def places(conflict, constraints):
    return [next(i for i, c in enumerate(constraints) if c is d) for d in conflict.constraints]


def test_entries_bounds_and_labels_are_named():
    x = cp.Variable(3, bounds=[0, 1])
    needs = (x + x[::-1] >= np.array([3, 1, 0])).set_label("needs")
    conflict = conflict_of(Minimize(x[0] / (1 + x[1])), [x[0] <= 5, needs])
    assert conflict.entries == [[(0,)]] and conflict.is_irreducible
    assert str(conflict).splitlines() == [
        "These cannot all hold:",
        "  constraint 1 (needs), entry 0: x + x[::-1] >= array(3)",
        "  bounds: x[0] <= 1, x[2] <= 1",
    ]
    assert x.value is None


def test_a_conflict_that_only_integers_have():
    z = cp.Variable(4, boolean=True)
    odd_cycle = [z[0] + z[1] == 1, z[1] + z[2] == 1, z[2] + z[0] == 1]
    constraints = [cp.sum(z) <= 3, *odd_cycle, z[3] >= z[0]]
    conflict = conflict_of(Maximize(cp.sum(z) / (1 + z[0])), constraints)
    assert places(conflict, constraints) == [1, 2, 3] and conflict.is_irreducible
    assert "x is boolean" in str(conflict) and not conflict.bounds


def test_a_domain_leaves_with_its_constraint():
    y = cp.Variable(2)
    constraints = [y[1] >= -5, cp.sqrt(y[0]) <= 4, y <= -1]
    assert places(conflict_of(Maximize(y[0]), constraints), constraints) == [1, 2]
    conflict = conflict_of(Maximize(cp.log(y[0])), constraints[::2])
    assert places(conflict, constraints) == [2] and "domain of the objective" in str(conflict)


def test_the_other_vocabularies():
    a, b = sympy.symbols("a b", nonnegative=True)
    constraints = [a <= 4, a + b <= 1, b <= 3, a - b >= 2]
    conflict = conflict_of(Minimize(a / (1 + b)), constraints)
    assert places(conflict, constraints) == [1, 3] and conflict.bounds == ["b >= 0"]
    length, first, second = Quadratic(np.eye(2)), *(Quadratic(None, row) for row in np.eye(2))
    constraints = [length <= 1, second <= 5, first >= 2]
    conflict = conflict_of(Minimize(first / (length + 1)), constraints)
    assert places(conflict, constraints) == [0, 2] and conflict.is_irreducible


@pytest.mark.parametrize("is_one_constraint", [True, False])
def test_a_thousand_linear_rows(is_one_constraint):
    rng, x = np.random.default_rng(0), cp.Variable(20)
    A, b = rng.normal(size=(1000, 20)), rng.normal(size=1000)
    constraints = [A @ x <= b] if is_one_constraint else [A[i] @ x <= b[i] for i in range(1000)]
    conflict = conflict_of(Minimize(cp.sum(x)), constraints)
    rows = np.ravel(conflict.entries) if is_one_constraint else places(conflict, constraints)

    def is_feasible(rows):
        return linprog(np.zeros(20), A[rows], b[rows], bounds=(None, None)).success

    assert conflict.is_irreducible and not is_feasible(rows)
    assert all(is_feasible(np.delete(rows, k)) for k in range(len(rows)))


def test_a_time_limit_gives_a_set_that_may_be_reducible():
    x = cp.Variable()
    conflict = conflict_of(Minimize(x), [x <= 0, x <= 3, x >= 1], time_limit=0)
    assert len(conflict.constraints) == 3 and not conflict.is_irreducible
    assert "may not be irreducible" in str(conflict)
    with pytest.raises(OptionError, match="time_limit"):
        conflict_of(Minimize(x), [x <= 0, x >= 1], time_limit=-1)


def test_only_an_infeasible_problem_has_one():
    x, least = cp.Variable(), cp.Parameter(value=1.0)
    problem = Problem(Minimize(x), [x <= 0, x >= least])
    with pytest.raises(ModelError, match="has no result"):
        problem.conflict()
    problem.solve()
    least.value = -1.0
    with pytest.raises(ModelError, match="no longer infeasible"):
        problem.conflict()
    problem.solve()
    with pytest.raises(ModelError, match="has the status 'optimal'"):
        problem.conflict()
