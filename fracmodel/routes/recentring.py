"""Solve again about a better origin when cancellation has used up the digits.

Expanded, (x - 1e8)**2 - 1 has lost its 1. The expressions still hold it, so the model is read
again about a point near the answer. Moving the origin changes neither a bound nor a multiplier.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError, SolverError
from fracmodel.core.matrices import EPS, Array
from fracmodel.core.options import DEFAULT_TOL
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Constraint, Quadratic
from fracmodel.core.result import Outcome
from fracmodel.numerics.scaling import ROUNDING, diagonal_sizes, magnitude
from fracmodel.routes import single

# Two readings about origins this share apart round differently, yet are simple to compare.
_NUDGE = 2.0**-22 / 3
# A reading is exact if it is this much sharper than rounding at the old origin would allow.
_SHARPER = 1e-4
# A value this much smaller than its terms has lost some digits, or all but one or two.
_CANCELLED, _BLURRED = 1e-4, 100 * ROUNDING

Reader = Callable[[Array], Program]


def solve(program: Program, read: Reader, context: Context) -> Outcome:
    """`single.solve`, about another origin if that is more accurate."""
    recentred = False

    def elsewhere(origin: Array) -> Outcome | None:
        nonlocal recentred
        if not (origin.any() and any(_cancels(q, origin, _CANCELLED) for q in _forms(program))):
            return None
        if recentred := _is_exact(program, moved := read(origin), read, origin):
            return _solve_about(origin, moved, context)
        return None

    first = single.solve(program, context, elsewhere)
    if recentred or first.x is None or not first.x.any() or context.exhausted:
        return first
    if first.status == "unattained" or (first.status == "optimal" and _is_sharp(first, context)):
        return first
    steps = len(context.history)
    # The checks passed, so if they fail now, the fault is the new reading's rounding.
    with suppress(DenominatorError, SolverError):
        second = _solve_about(first.x, moved := read(first.x), context)
        if second.status == "optimal" and second.x is not None:
            at_pole = _cancels(program.denominator, second.x, _BLURRED)
            if not at_pole or _is_exact(program, moved, read, first.x):
                return second
    del context.history[steps:]
    return first


def _is_sharp(outcome: Outcome, context: Context) -> bool:
    """Whether the gap met the tolerance without the floor, or the set had no interior to search."""
    tol = context.options.tol or DEFAULT_TOL
    return outcome.duals is None or abs(outcome.value - outcome.bound) <= tol * abs(outcome.value)


def _solve_about(origin: Array, program: Program, context: Context) -> Outcome:
    context.say("recentre", "terms cancel, so the model is read again about a nearer origin")
    try:
        outcome = single.solve(program, context)
    except DenominatorError as error:
        error.point = None if error.point is None else error.point + origin
        raise
    return outcome if outcome.x is None else replace(outcome, x=outcome.x + origin)


def _forms(program: Program) -> list[Quadratic]:
    constraints = [block.form for block in program.constraints if isinstance(block, Constraint)]
    return [program.denominator, *constraints]


def _size(q: Quadratic, x: Array) -> float:
    return magnitude(q, diagonal_sizes(q.A), x)


def _cancels(q: Quadratic, x: Array, share: float) -> bool:
    return abs(q(x)) < share * _size(q, x)


def _is_exact(program: Program, moved: Program, read: Reader, origin: Array) -> bool:
    """Whether reading again recovered digits, or only turned rounding errors into data.

    The second could make a single point an empty set, or a pole a change of sign.
    """
    nearby = origin * (1 + _NUDGE)
    for old, new, check in zip(_forms(program), _forms(moved), _forms(read(nearby)), strict=True):
        size = _size(old, origin)
        error = abs(check(origin - nearby) - new.c)
        if abs(new.c) <= _BLURRED * size and error > _SHARPER * EPS * size:
            return False
    return True
