"""Show that a function is never negative under several constraints, or find a point where it is."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from fracmodel.backends import convex, relaxation
from fracmodel.core.context import Context
from fracmodel.core.errors import BackendError, SolverError
from fracmodel.core.matrices import Array
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic, constant
from fracmodel.core.result import Certificate, Outcome
from fracmodel.numerics.rows import Cost
from fracmodel.numerics.squares import affine_root
from fracmodel.proof.tally import CLEARLY


@dataclass(frozen=True, eq=False)
class Sign:
    """Either `proved`, by `premises` if it takes any, or a `witness` with its `value`, or neither."""

    proved: bool = False
    premises: tuple[Certificate, ...] = ()
    witness: Array | None = None
    value: float = math.nan


def sign_of(q: Quadratic, expression: Any, program: Program, context: Context) -> Sign:
    """The sign on a balanced program's feasible set of q, or of a CVXPY expression in its place."""
    if affine_root(q) is not None if expression is None else expression.is_nonneg():
        return Sign(proved=True)
    conic = program.conic and replace(program.conic, numerator=expression, denominator=None)
    if conic is not None and expression is None and not conic.constraints:
        conic = None
    lowest = Program(q, constant(program.size, 1.0), program.constraints, conic=conic)
    with suppress(BackendError, SolverError):
        sign = _read(convex.solve(lowest, quietly(context), sign_only=True), lowest)
        if sign.proved or sign.witness is not None or expression is not None:
            return sign
    if expression is None:
        with suppress(BackendError, SolverError):
            # Without the conic constraints the set is larger: a proof holds, but a witness may not.
            relaxed = relaxation.solve(
                replace(lowest, conic=None), quietly(context), sign_only=True
            )
            sign = _read(relaxed, lowest)
            return sign if conic is None else replace(sign, witness=None)
    return Sign()


def quietly(context: Context, **changes: Any) -> Context:
    """A context for a side problem: silent, uncounted, and on the same clock."""
    left = None if context.options.time_limit is None else context.seconds_left
    defaults = {"verbose": False, "max_iters": None, "time_limit": left}
    return Context(replace(context.options, **defaults | changes), context.memory)


def _read(outcome: Outcome, lowest: Program) -> Sign:
    x = outcome.x
    noise = 0.0 if x is None else Cost(lowest).noise(x)
    if outcome.certificate is not None and outcome.bound >= -noise:
        return Sign(True, (outcome.certificate,))
    written = lowest.conic is not None and lowest.conic.numerator is not None
    if (
        x is not None
        and (value := outcome.value if written else lowest.numerator(x)) < -CLEARLY * noise
    ):
        return Sign(witness=x, value=value)
    return Sign()
