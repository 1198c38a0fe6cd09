"""Small corrections to a point, computed from the model as read about that point."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.reading import Reading
from fracmodel.certify.state import SolveState
from fracmodel.exact import table
from fracmodel.linalg.arrays import ROUNDING, Array, dot, times
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.symmetric import Dense, Sparse
from fracmodel.model.context import Context
from fracmodel.model.errors import FracModelError
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Constraint, constant, form
from fracmodel.model.tolerances import REFINED
from fracmodel.refine.passes import Pass

# Each step of iterative refinement gains the digits that the factorisation has.
_NEWTON_STEPS = 2


def projected(reading: Reading, context: Context) -> Array | None:
    """The shortest step onto the feasible set, for a point that misses a quadratic row.

    Far from the origin floats are far apart, so each inequality is tightened by what rounding the
    new point can add to it.
    """
    program, n = reading.program, reading.x.size
    quadratic = [block for block in program.constraints if isinstance(block, Constraint)]
    if program.features or not any(
        b.form.c != 0 if b.equality else b.form.c > 0 for b in quadratic
    ):
        return None
    spacing = np.spacing(abs(reading.x))
    rows = tuple(
        Constraint(b.form + dot(abs(b.form.f), spacing), False)
        if isinstance(b, Constraint) and not b.equality
        else b
        for b in program.constraints
    )
    metric = Sparse(sp.diags_array(reading.first.scaling.metric, format="csr"))
    nearest = Program(form(metric, np.zeros(n), 0.0), constant(n, 1.0), rows)
    state = SolveState(nearest, context.aside(backend="auto", verbose=False))
    with suppress(FracModelError):
        table.solve(state)
    return None if state.best is None else state.best.x


def after_newton_steps(solved: Pass) -> Array | None:
    """An unconstrained optimum, refined by the factors' exact gradient and the squared Hessian.

    This is iterative refinement of the normal equations. None if a constraint is active.
    """
    program, best, axes = solved.state.program, solved.state.best, solved.frame.axes
    if best is None or best.duals is None or best.duals.any() or program.is_equality.any():
        return None
    numerator, denominator = program.sides
    level = numerator(best.x) / denominator(best.x)
    factor = Dense(numerator.matrix.toarray() - level * denominator.matrix.toarray()).factorise()
    if not isinstance(factor, Factor):
        return None
    here, T = solved.reading, np.eye(program.size) if axes is None else axes.T
    for _ in range(_NEWTON_STEPS):
        numerator, denominator = here.program.sides
        slope = (numerator.f - numerator.c / denominator.c * denominator.f) / 2
        there = solved.read(here.x - times(T, factor.solve(times(T.T, slope))))
        if here.cost is None or there.cost is None or not there.is_feasible(REFINED):
            break
        if there.cost > here.cost + ROUNDING * abs(here.cost):
            break
        here = there
    return here.x
