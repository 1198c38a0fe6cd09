"""The state of one solve. It changes only through methods that check what they are given."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from fracmodel.certify.points import Point, assess, is_feasible, typical_cost
from fracmodel.certify.precision import Precision
from fracmodel.certify.proof import (
    Bound,
    Given,
    Lemma,
    Proof,
    Transformed,
    TransformedWitness,
    Witness,
)
from fracmodel.certify.reading import Reading
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.clock import OutOfTime
from fracmodel.model.context import Context
from fracmodel.model.errors import DenominatorError, NotConvexError
from fracmodel.model.program import Program
from fracmodel.model.tolerances import (
    APPROACH,
    CONIC_TOL,
    NOISE,
    ORDINARY,
    SLACK,
    ZERO_LIMIT,
)
from fracmodel.presolve.program.base import Transform

_UNCONFIRMED = (
    "The problem may {}, but rounding hides whether it does. Bound the variables, or change to "
    "better conditioned ones."
)


class SolveState:
    """The best point, limit and bound that hold for a program, all as costs to minimise.

    Solvers may set `backend`, `tol` and `note`, which explains a gap that stays open. With
    `sign_only`, the search is over as soon as the sign of the least cost is known.
    """

    def __init__(self, program: Program, context: Context, sign_only: bool = False) -> None:
        self.program, self.context, self.sign_only = program, context, sign_only
        self.backend, self.note = context.options.backend, ""
        self.tol = context.options.tol or CONIC_TOL
        self._best: Point | None = None
        self._limit: Point | None = None
        self._pole: Array | None = None
        self._proved: tuple[Proof, Bound] | None = None
        self._lemma: Lemma | None = None
        self._witness: Witness | None = None
        self._source: tuple[SolveState, Transform] | None = None

    @property
    def best(self) -> Point | None:
        """The incumbent."""
        return self._best

    @property
    def cost(self) -> float:
        """The incumbent's cost."""
        return math.inf if self._best is None else self._best.cost

    @property
    def proved(self) -> tuple[Proof, Bound] | None:
        """The best proof, and what it proves."""
        return self._proved

    @property
    def bound(self) -> float:
        """The cost that is proved."""
        return -math.inf if self._proved is None else self._proved[1].cost

    @property
    def pole(self) -> Array | None:
        """A feasible point at which the denominator is not positive."""
        return self._pole

    @property
    def witness(self) -> Witness | None:
        """The evidence that the cost falls for ever."""
        return self._witness

    @property
    def is_unbounded(self) -> bool:
        """Whether the cost was shown to fall for ever."""
        return self._witness is not None

    @property
    def unattained(self) -> Point | None:
        """The limit and a point near it, if the bound meets it and no ordinary point does."""
        limit, best = self._limit, self._best
        if limit is None or best is None or self.sign_only:
            return None
        is_ordinary = abs(best.x).max() < ORDINARY * abs(limit.x).max()
        if is_ordinary and self.suffices(self.bound) and best.cost <= limit.cost + best.floor:
            return None
        return limit if self.is_near(limit, self.bound, self.tol) else None

    @property
    def converged(self) -> bool:
        """Whether nothing is left to do."""
        return self.is_unbounded or self.unattained is not None or self.suffices(self.bound)

    def suffices(self, bound: float) -> bool:
        """Whether a part of the feasible set with this bound needs no more work."""
        best = self._best
        if best is None:
            return bound == math.inf or (self.sign_only and bound >= 0)
        if self.sign_only:
            return bound >= -best.floor or best.cost < -SLACK * best.floor
        is_within = best.cost - bound <= self.context.options.abs_tol
        return is_within or self.is_near(best, bound, self.tol)

    def gap_tolerance(self, point: Point, tol: float) -> float:
        """The gap that `tol` allows at a point, or what rounding leaves if that is more."""
        value = abs(self.program.value_of(point.cost))
        rounding = point.floor if value <= SLACK * point.floor else point.abs_error
        return max(tol * value, min(rounding, point.floor))

    def is_near(self, point: Point, cost: float, tol: float) -> bool:
        """Whether a cost is within the `gap_tolerance` of the point's."""
        return abs(point.cost - cost) <= self.gap_tolerance(point, tol) < math.inf

    def update_incumbent(
        self, x: Array, duals: Array | None = None, conic_duals: tuple[Any, ...] = ()
    ) -> bool:
        """Keep a feasible point that beats the best beyond rounding, or ties it with duals."""
        if (point := assess(self.program, x)) is None:
            return False
        if (best := self._best) is not None:
            gain = duals is not None and best.duals is None
            if point.cost >= best.cost + (best.floor if gain else -point.abs_error):
                return False
        self._best = Point(x, point.cost, point.abs_error, point.floor, duals, conic_duals)
        return True

    def update_limit(self, limit: float, x: Array) -> None:
        """Keep an infimum that no point reaches, if the feasible point x comes close to it."""
        self.update_incumbent(x)
        near, scale = assess(self.program, x), typical_cost(self.program)
        if near is None or not abs(near.cost - limit) <= APPROACH * max(abs(limit), scale):
            return
        if self._limit is None or limit < self._limit.cost:
            floor = (NOISE if limit else ZERO_LIMIT) * scale
            self._limit = Point(x, limit, 0.0, floor)

    def update_pole(self, x: Array) -> None:
        """Keep a feasible point that has no cost."""
        if is_feasible(self.program, x) and assess(self.program, x) is None:
            self._pole = x

    def update_lemma(self, lemma: Lemma) -> None:
        """Keep a proof that denominators are never negative, for the bounds that follow."""
        if lemma.proves(self.program, self.context):
            self._lemma = lemma

    def update_bound(self, proof: Proof) -> bool:
        """Keep a proof that holds and is at least as good as the best."""
        if self._lemma is not None:
            proof = Given(proof, self._lemma)
        if (bound := proof.checked(self.program, self.context)) is None:
            return False
        if kept := bound.cost >= self.bound and bound.cost > -math.inf:
            self._proved = proof, bound
        return kept

    def update_unbounded(self, witness: Witness) -> bool:
        """Keep evidence that the cost is unbounded, if it holds."""
        if holds := witness.holds(self.program, self.context):
            self._witness = witness
        return holds

    def withdraw_witness(self) -> None:
        """Drop evidence of unboundedness that the user's own model does not bear out."""
        self._witness, self.note = None, _UNCONFIRMED.format("be unbounded")

    def withdraw_infimum(self) -> None:
        """Drop an infimum that the user's own model does not bear out."""
        self._limit, self.note = None, _UNCONFIRMED.format("have an optimum that is not attained")

    def precision(self, point: Point, reading: Reading | None, allowance: float) -> Precision:
        """What rounding lets one say at a point, measured once in a solve."""
        key = self.program, point, reading, allowance, float(self.context.options.abs_tol)
        return self.context.memo.cached(("precision", *key), lambda: Precision(*key))

    def record(self) -> None:
        """Count one iteration."""
        value_of, gap = self.program.value_of, abs(self.cost - self.bound)
        self.context.record(value_of(self.cost), value_of(self.bound), gap if gap >= 0 else 0.0)

    def progress(self, bound: float) -> tuple[float, float]:
        """The best value, and the better of this bound and the proved one, in the user's units."""
        value_of = self.program.value_of
        return value_of(self.cost), value_of(min(max(bound, self.bound), self.cost))

    def solve_through(
        self, transform: Transform, solve: Solve, context: Context | None = None
    ) -> SolveState:
        """Solve the program that a transform makes, `absorb` the result, and return its state."""
        child = self.transformed(transform, context)
        try:
            solve(child)
        except DenominatorError as error:
            point = transform.applied(self.program, self.context).point
            error.point = None if error.point is None else point(error.point)
            raise
        except (NotConvexError, OutOfTime, KeyboardInterrupt):  # no later solver may find as much
            self.absorb(child)
            raise
        self.absorb(child)
        return child

    def transformed(self, transform: Transform, context: Context | None = None) -> SolveState:
        """A new state for the program that a transform makes."""
        program = transform.applied(self.program, self.context).program
        child = SolveState(program, context or self.context, self.sign_only)
        child.backend, child.tol, child._source = self.backend, self.tol, (self, transform)
        return child

    def replayed(self) -> tuple[Program, Proof, Bound] | None:
        """The program that all the transforms began with, and the proof for it, if that holds."""
        if self._proved is None:
            return None
        state, proof = self, self._proved[0]
        while (source := state._source) is not None:
            state, proof = source[0], Transformed(source[1], proof)
        bound = proof.checked(state.program, self.context)
        return None if bound is None else (state.program, proof, bound)

    def absorb(self, child: SolveState) -> None:
        """Take over what a `transformed` state found, as far as it holds for this program."""
        assert child._source is not None
        transform = child._source[1]
        rewrite = transform.applied(self.program, self.context)
        if (best := child._best) is not None:
            # A relaxation's point may be our optimum without being its own, and its duals are not.
            is_stray = transform.is_relaxation and not child.suffices(child.bound)
            found = None if is_stray else best.duals, best.conic_duals
            duals = rewrite.solution_duals(best.x, best.cost, found)
            self.update_incumbent(rewrite.point(best.x), *duals)
        limit = None if transform.is_relaxation else child.unattained
        if limit is not None and math.isfinite(cost := rewrite.cost(limit.cost)):
            self.update_limit(cost, rewrite.point(limit.x))
        if child._pole is not None:
            self.update_pole(rewrite.point(child._pole))
        if child._proved is not None:
            self.update_bound(Transformed(transform, child._proved[0]))
        if child._witness is not None:
            self.update_unbounded(TransformedWitness(transform, child._witness))
        self.backend, self.note = child.backend, child.note


Solve: TypeAlias = Callable[[SolveState], None]
