"""From any start to a good feasible point, at any size: descend, round, and exchange integers."""

from __future__ import annotations

import numpy as np

from fracmodel.certify.state import SolveState
from fracmodel.linalg.arrays import Array, to_dense
from fracmodel.reductions.intervals import boolean_rows, integer_coordinates
from fracmodel.solvers.local.nlp import LocalNLP

# Exchanges are sought among this many of the best steps up, and as many down.
_CANDIDATES = 60
# A step must gain this share of the cost, so that rounding cannot make a cycle.
_GAIN = 1e-9
# A balanced linear row that is broken by less than this holds.
_HOLDS = 1e-9
# The most values of rows that one step may compute.
_ENTRIES = 3_000_000


def descend_from(state: SolveState, start: Array) -> None:
    """Offer the local optimum that a start leads to."""
    program, context = state.program, state.context
    nlp = LocalNLP(program, context=context)
    integers = integer_coordinates(program, nlp.rows)
    if program.has_conic_side or (integers.size and integers.size < program.size):
        return  # these need a cone program, which the root of a tree solves
    if not integers.size:
        for point in (nlp.point(start), nlp.descend(start)):
            if point is not None:
                state.update_incumbent(point.x, None if program.conic else point.duals)
    else:
        whole = np.clip(np.rint(start), *_limits(nlp)) + 0.0
        state.update_incumbent(exchanged(state, nlp, integers, whole))


def exchanged(state: SolveState, nlp: LocalNLP, integers: Array, x: Array) -> Array:
    """x after the best steps of one in one integer, or in two opposite ways, while they help.

    A step first mends the linear rows, and then lowers the cost.
    """
    program, rows, x = state.program, nlp.rows, x.copy()
    general = rows.is_linear & (rows.variable < 0)
    G, equal = rows.G[general].tocsc(), rows.equality[general]
    forms, (lower, upper) = (program.numerator, program.denominator), _limits(nlp)
    diagonals = [q.matrix.diagonal() for q in forms]
    columns, steps = np.tile(integers, 2), np.repeat([1.0, -1.0], integers.size)

    def merits(sides: list[Array], values: Array) -> Array:
        excess = np.where(equal, abs(values), values)
        broken = np.where(excess > _HOLDS, excess, 0.0).sum(axis=-1)
        return np.array([np.round(broken / _HOLDS), nlp.cost.at(*sides)])

    for _ in range(10 * integers.size):
        values, sides = rows(x)[general], [np.array(q(x)) for q in forms]
        after = x[columns] + steps
        allowed = (after >= lower[columns]) & (after <= upper[columns])
        column, step = columns[allowed], steps[allowed]
        if not (column.size and state.context.seconds_left) or values.size * column.size > _ENTRIES:
            break
        changes = [
            step * (2 * q.matrix.dot(x) + q.f)[column] + diagonal[column]
            for q, diagonal in zip(forms, diagonals, strict=True)
        ]
        moves = to_dense(G[:, column]).T * step[:, None]
        singles = merits([s + c for s, c in zip(sides, changes, strict=True)], values + moves)
        order = np.lexsort(singles[::-1])
        up, down = (order[step[order] == way][:_CANDIDATES] for way in (1, -1))
        i, j = np.repeat(up, down.size), np.tile(down, up.size)
        if values.size * i.size > _ENTRIES:
            i = j = i[:0]
        chosen, places = np.unique(column[np.append(i, j)], return_inverse=True)
        both = [
            s + c[i] + c[j] - 2 * q.matrix.submatrix(chosen)[places[: i.size], places[i.size :]]
            for s, c, q in zip(sides, changes, forms, strict=True)
        ]
        found = np.hstack([singles, merits(both, values + moves[i] + moves[j])])
        best, (broken, cost) = int(np.lexsort(found[::-1])[0]), merits(sides, values)
        if not tuple(found[:, best]) < (broken, cost * (1 - _GAIN * np.sign(cost))):
            break
        taken = [best] if best < column.size else [i[best - column.size], j[best - column.size]]
        np.add.at(x, column[taken], step[taken])
    return x


def _limits(nlp: LocalNLP) -> tuple[Array, Array]:
    lower, upper = np.ceil(nlp.rows.lower), np.floor(nlp.rows.upper)
    booleans = list(boolean_rows(nlp.rows).values())
    lower[booleans], upper[booleans] = np.clip([lower[booleans], upper[booleans]], 0, 1)
    return lower, upper
