"""Whether the rounding of the coefficients could undo a proof that was made from them.

A sum of squares squares its matrix's condition number, so its coefficients may hold far fewer
digits than the user's expression does.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fracmodel.certify.candidates import SLACK
from fracmodel.core.errors import SolverError
from fracmodel.core.options import loose
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Constraint, Quadratic
from fracmodel.core.result import Outcome
from fracmodel.linalg.arrays import ROUNDING, Array, dot
from fracmodel.reductions.frames import SHARPER, ZERO, Frame, Reader

# A constraint may be exceeded by this share of its own scale.
_EXCESS = 1e-9
# A numerator below this share of its terms is zero, and has no relative accuracy to lose.
_VANISHED = 1e-13
REMEDY = (
    "The data are too ill-conditioned: a sum of squares squares its matrix's condition number. "
    "Change to better conditioned variables, and write a limit of zero as linear equalities."
)


def relative_gap(outcome: Outcome) -> float:
    """The distance from the value to the bound, as a share of the value."""
    gap = abs(outcome.value - outcome.bound)
    return gap / abs(outcome.value) if outcome.value else math.inf if gap else 0.0


def doubtful_limits(frame: Frame, x: Array, excess: float = _EXCESS) -> list[int]:
    """The places, among the frame's forms, of constraints that rounding might hide a breach of."""
    doubts = []
    for k, q in enumerate(frame.program.forms[2:], start=2):
        abs_error, Ax = ROUNDING * q.magnitude(x), q.matrix.dot(x)
        near = abs(dot(x, Ax + q.f) + q.c) < SLACK * abs_error
        if near and abs_error > excess * _scale(q, 2 * Ax + q.f, frame.origin + x):
            doubts.append(k)
    return doubts


def is_feasible(frame: Frame, excess: float = _EXCESS) -> bool:
    """Whether a moved frame's origin satisfies the constraints, as closely as they can be read."""
    limits = [block for block in frame.program.constraints if isinstance(block, Constraint)]
    for limit, reading in zip(limits, frame.readings[2:], strict=True):
        q = limit.form
        size = max(reading.size, dot(frame.origin, q.matrix.diagonal_sizes * frame.origin))
        unseen = (ZERO if reading.error < SHARPER * size else ROUNDING) * size
        allowed = max(excess * _scale(q, q.f, frame.origin), 10 * reading.error, unseen)
        if (abs(q.c) if limit.equality else q.c) > allowed:
            return False
    return True


def hidden_breach() -> SolverError:
    """The error for when no point found is sure to be feasible."""
    return SolverError(f"rounding hides whether a constraint holds. {REMEDY}")


def audited(outcome: Outcome, program: Program, read: Reader, tol: float) -> Outcome:
    """An outcome that is not refined, under the status that the coefficients' rounding allows."""
    if (x := outcome.x) is None or outcome.status == "unattained":
        return outcome
    base = Frame(program, np.zeros(x.size))
    if x.any() and doubtful_limits(base, x, tol) and not is_feasible(base.moved(x, read), tol):
        raise hidden_breach()
    blur = _blur(program, outcome.value, x)
    if blur * SLACK <= tol or (doubt := max(blur, relative_gap(outcome))) <= tol:
        return outcome
    if blur > loose(tol):
        endless = math.inf if program.maximize else -math.inf
        outcome = replace(outcome, bound=endless, certificate=None, note=REMEDY)
    if not outcome.status.startswith("optimal"):
        return outcome
    if doubt <= loose(tol):
        return replace(outcome, status="optimal_inaccurate", note=REMEDY)
    return replace(outcome, status="feasible", duals=None, conic_duals=(), note=REMEDY)


def _blur(program: Program, value: float, x: Array) -> float:
    """The share of the value that is rounding in the numerator and the denominator."""
    conic, total = program.conic, 0.0
    unread = (None, None) if conic is None else (conic.numerator, conic.denominator)
    for q, expression in zip((program.numerator, program.denominator), unread, strict=True):
        if expression is None:
            at, size = abs(q(x)), q.magnitude(x)
            if not value or (q is program.numerator and at <= _VANISHED * size):
                return 0.0
            total += ROUNDING * size / at if at else math.inf
    return total * abs((value - program.offset) / value) if total else 0.0


def _scale(q: Quadratic, gradient: Array, x: Array) -> float:
    """A lower estimate of the limit that a constraint was written with, from its gradient at x."""
    sizes = q.matrix.diagonal_sizes
    curved = sizes > 0
    radius_sq = dot(gradient[curved], gradient[curved] / sizes[curved]) / (4 * x.size)
    return max(radius_sq, abs(dot(gradient, x)), dot(abs(gradient), abs(x) * ~curved))
