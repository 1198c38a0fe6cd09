"""One solve of a model in a frame, and what can be said of its answer in the user's own terms."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.judge import judge
from fracmodel.certify.points import typical_cost
from fracmodel.certify.precision import Precision, Reading
from fracmodel.certify.state import SolveState
from fracmodel.core.errors import DenominatorError, FracModelError, detached
from fracmodel.core.model import Model
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Constraint, constant, form
from fracmodel.core.result import Outcome
from fracmodel.core.tolerances import (
    APPROACH,
    AS_WRITTEN,
    CANCELLED,
    REFINED,
    SLACK,
    ZERO_LIMIT,
    loose,
)
from fracmodel.drivers import table
from fracmodel.drivers.frames import Frame
from fracmodel.linalg.arrays import ROUNDING, Array, dot, times
from fracmodel.linalg.definite import MAX_CONDITION, Factor
from fracmodel.linalg.symmetric import Dense, Sparse

# Each step of iterative refinement gains the digits that the factorisation has.
_NEWTON_STEPS = 2


class Pass:
    """`first` is the model in the frame of the first pass. `y` is the point or witness found."""

    def __init__(self, model: Model, first: Program, frame: Frame, state: SolveState) -> None:
        self.model, self.first, self.frame, self.state = model, first, frame, state
        self.error: FracModelError | None = None
        self.y: Array | None = None

    def run(self, tolerated: tuple[type[FracModelError], ...]) -> Pass:
        """Solve, keeping a `tolerated` error as the answer."""
        state = self.state
        try:
            table.solve(state)
            if (point := state.unattained or state.best) is None or state.is_unbounded:
                judge(state)  # raises if there is no verdict either
            else:
                self.y = point.x
        except tolerated as error:
            if isinstance(error, DenominatorError) and error.point is not None:
                self.y, error.point = error.point, self.frame.point(error.point)
            self.error = detached(error)
        return self

    @cached_property
    def reading(self) -> Reading:
        """The model about the point."""
        assert self.y is not None
        reading = self._read(self.frame.point(self.y))
        return self._pulled_inside(reading) if self.has_point and self.is_claim else reading

    @property
    def has_point(self) -> bool:
        """Whether the answer comes with a point."""
        return self.y is not None and self.error is None

    @property
    def is_claim(self) -> bool:
        """Whether the answer is an error, or that there is no optimum."""
        return not self.has_point or self.state.unattained is not None

    @cached_property
    def share(self) -> float | None:
        """`REFINED` if only a reading can tell whether the incumbent holds, and else None."""
        if self.frame.is_plain and (self.first.traces or self.precision(None).is_clear(self.tol)):
            return None
        return REFINED

    @property
    def tol(self) -> float:
        """The tolerance of the solver that ran."""
        return self.state.tol

    def precision(self, share: float | None) -> Precision:
        """That of the incumbent; with no `share`, without reading the model."""
        state, reading = self.state, None if share is None else self.reading
        assert state.best is not None
        return state.precision(state.best, reading, share or 0.0)

    def cost(self, share: float) -> float:
        """The cost of the point in the user's model; infinite if it does not hold there."""
        if not self.has_point or (cost := self.reading.cost) is None:
            return math.inf
        return cost if self.reading.is_feasible(share) else math.inf

    def has_digits(self, tol: float) -> bool:
        """Whether the value is proved to this share of itself."""
        return self.precision(AS_WRITTEN).is_close(self.state.bound, tol)

    def uncertainty(self) -> float:
        """The largest of the gap and the value's roundings."""
        return self.precision(AS_WRITTEN).uncertainty(self.state.bound)

    def may_hide_a_dip(self) -> bool:
        """Whether the proof's allowance for rounding could hide a better point.

        It costs a bound that allowance over the denominator, which may be far smaller elsewhere.
        """
        best, proved, bottom = self.state.best, self.state.proved, self.state.program.denominator
        if best is None or proved is None or (proved[1].condition or math.inf) < MAX_CONDITION:
            return False
        return abs(bottom(best.x)) < CANCELLED * bottom.magnitude(best.x)

    def has_witness(self) -> bool:
        """Whether it found a feasible point with a denominator that is negative beyond rounding."""
        if self.y is None or not isinstance(self.error, DenominatorError):
            return False
        if self.first.conic_sides[1] is not None:  # which was evaluated as written
            return True
        reading, sides = self.reading, self.reading.program.sides
        is_negative = any(sides[k].c < -SLACK * reading.errors[k] for k in range(1, len(sides), 2))
        return is_negative and reading.is_feasible(AS_WRITTEN)

    def ran_away(self, other: Pass) -> bool:
        """Whether it followed rounding along a flat axis, from a point that had digits to none."""
        if self.is_claim or other.is_claim:
            return False
        here, there = self.reading, other.reading
        if here.cost is None or there.cost is None:
            return False
        return here.abs_error > max(
            abs(here.cost), AS_WRITTEN * (abs(there.cost) + there.abs_error)
        )

    def is_blind_at(self, origin: Array) -> bool:
        """Whether its proof needed the allowance for rounding, which the model lacks there."""
        proved = self.state.proved
        if proved is None or (proved[1].condition or 0.0) < MAX_CONDITION:
            return False
        return not self._read(origin).cancels_as_written()

    def has_a_doubtful_ray(self) -> bool:
        """Whether it is unbounded in a way that the rounding of its axes could explain.

        An axis may be flat in one form and only nearly so in another, or flat on the equalities.
        """
        if not self.state.is_unbounded or (axes := self.frame.axes) is None:
            return False
        is_confined = (self.first.is_equality & ~self.first.is_curved).any()
        return bool(is_confined) or not axes.has_clear_ranks(self.model.read(self.frame.origin))

    def misses_its_limit(self) -> bool:
        """Whether its point is far from the limit that it claims, on the model's own scale."""
        if (limit := self.state.unattained) is None or self.frame.axes is None:
            return False
        allowed = APPROACH * max(abs(limit.cost), typical_cost(self.first))
        return abs(self.cost(AS_WRITTEN) - limit.cost) > allowed + SLACK * self.reading.abs_error

    def only_confirms(self, other: Pass) -> bool:
        """Whether it meets another pass's limit so far out that the model has no digits there."""
        if (limit := other.state.unattained) is None or not (self.has_point and other.has_point):
            return False
        if self.first.is_factored and not self.is_claim:
            return False  # the limit may be a weak axis of the factors, which this pass has found
        typical, here = typical_cost(self.first), self.reading
        tol, there, rows = loose(self.tol), other.reading, slice(len(self.first.sides), None)
        allowed = max(tol * abs(self.first.value_of(limit.cost)), ZERO_LIMIT * typical)
        is_lost = here.errors[rows] > np.maximum(ZERO_LIMIT * here.typical, there.errors)[rows]
        if not (is_lost.any() or here.abs_error > max(allowed, there.abs_error)):
            return False
        return other.state.is_near(limit, (self.state.unattained or self.state).cost, tol)

    def outcome(self, share: float | None, rival: float = math.inf) -> Outcome:
        """The judge's verdict, with its point in the user's coordinates."""
        if self.error is not None:
            raise detached(self.error)
        if share is None or not self.has_point:
            return judge(self.state)
        return replace(judge(self.state, self.reading, share, rival), x=self.reading.x)

    def polished(self, outcome: Outcome) -> Outcome:
        """The outcome after Newton steps on exact gradients, if no constraint holds its point."""
        program, best, axes = self.state.program, self.state.best, self.frame.axes
        if outcome.status != "optimal" or best is None or best.duals is None or best.duals.any():
            return outcome
        top, bottom = program.sides
        level = top(best.x) / bottom(best.x)
        hessian = top.matrix.toarray() - level * bottom.matrix.toarray()
        factor = Dense(hessian).factorise()
        if not isinstance(factor, Factor) or program.is_equality.any():
            return outcome
        here = self.reading
        for _ in range(_NEWTON_STEPS):
            top, bottom = here.program.sides
            slope = (top.f - top.c / bottom.c * bottom.f) / 2
            T = np.eye(slope.size) if axes is None else axes.T
            there = self._read(here.x - times(T, factor.solve(times(T.T, slope))))
            if here.cost is None or there.cost is None or not there.is_feasible(REFINED):
                break
            if there.cost > here.cost + ROUNDING * abs(here.cost):
                break
            here = there
        return replace(outcome, x=here.x)

    def _read(self, x: Array) -> Reading:
        return Reading(self.first, self.model.read(x), x, x - self.frame.origin)

    def _pulled_inside(self, reading: Reading) -> Reading:
        """A point far out misses its rows by their rounding there, so project it with a margin."""
        program, n = reading.program, reading.x.size
        missed = (b.form.c != 0 if b.equality else b.form.c > 0 for b in _limits(program))
        if program.features or not any(missed):
            return reading
        spacing = np.spacing(abs(reading.x))
        rows = tuple(
            Constraint(b.form + dot(abs(b.form.f), spacing), False)
            if b in _limits(program) and not b.equality
            else b
            for b in program.constraints
        )
        metric = Sparse(sp.diags_array(self.first.scaling.metric, format="csr"))
        nearest = Program(form(metric, np.zeros(n), 0.0), constant(n, 1.0), rows)
        state = SolveState(nearest, self.state.context.aside(backend="auto", verbose=False))
        with suppress(FracModelError):
            table.solve(state)
        return reading if state.best is None else self._read(reading.x + state.best.x)


def _limits(program: Program) -> list[Constraint]:
    return [block for block in program.constraints if isinstance(block, Constraint)]
