"""The largest or least of several terms: generalised Dinkelbach steps, or each term in turn."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fracmodel.certify.extremes import EachTerm, NoLessThanZero
from fracmodel.certify.points import typical_cost
from fracmodel.certify.state import Solve, SolveState
from fracmodel.exact.ratios.ratio_rows import require_signs
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.errors import SolverError
from fracmodel.model.program import Program
from fracmodel.model.several_ratios import several_ratios
from fracmodel.model.tolerances import SLACK
from fracmodel.presolve.program.base import scaled_duals
from fracmodel.presolve.program.level_sets import OneTerm, Step, comparisons, is_polynomial

# Convergence is superlinear, so more steps than this mean that the cost falls for ever.
_MOST_STEPS = 50
# One step may improve the cost by this many times its size.
_DEPTH = 16.0
# The level to prove lies this share of `tol` below the incumbent. Each time that a step finds
# neither a point nor a proof, the margin grows by the next factor, so that some bound is proved.
_MARGIN, _WIDENINGS = 0.5, (1.9, 10, 100, 100)
# An objective that has improved by this factor is taken to do so for ever.
_ENDLESS = 1e15
# The iterations of a quick step: enough for a cone program, or for the root of a tree.
_QUICK = 4
# A step's bound on s estimates the best level that it can prove. These factors overshoot in turn.
_OVERSHOOTS = (1.2, 2.0, 4.0)
# How many ever easier levels are tried for a first point.
_STARTS = 4


def supports(program: Program, context: Context) -> str | None:
    """The reason why it cannot take the program, or None."""
    return None if "max-min" in program.features else "the objective is not a max or a min."


def is_normalised(program: Program, context: Context) -> str | None:
    """As `supports`, if there is a limit such as norm1(x) == 1 that only a scale can meet."""
    return supports(program, context) if "nonconvex limits" in program.features else "no limit."


def run(state: SolveState, solve: Solve) -> None:
    """Solve a program whose objective is the largest or the least of its terms."""
    program, context = several_ratios(state.program), state.context
    state.update_lemma(require_signs(program, context))
    if not program.is_worst_case:
        return _each_term(state, solve)
    context.say("route", "Dinkelbach steps on the worst term")
    steps = _Dinkelbach(state, solve)
    if is_polynomial(program):
        weights = np.array([each.rate(0.0, np.zeros(program.size)) for each in steps.compared])
        steps.take(Step(0.0, weights), sign_only=False)
    else:
        state.update_bound(NoLessThanZero())
        steps.start()
        steps.descend()


class _Dinkelbach:
    def __init__(self, state: SolveState, solve: Solve) -> None:
        self.state, self.solve = state, solve
        self.program, self.context = several_ratios(state.program), state.context
        self.compared = comparisons(self.program, self.context)
        self.typical = typical_cost(self.program) or 1.0

    def start(self) -> None:
        """Find a point at which every term is defined, or show that there is none."""
        state, level = self.state, math.copysign(self.typical, self.compared[0].sign)
        for attempt in range(_STARTS):
            if state.best is not None or state.converged or self.context.exhausted:
                return
            self.take(self._step(level, self.typical, None), sign_only=False)
            level += self.typical * _DEPTH**attempt

    def descend(self) -> None:
        """Ask for a point just below the incumbent, until there is proved to be none."""
        state, failures = self.state, 0
        for _ in range(_MOST_STEPS):
            if (best := state.best) is None or state.converged or self.context.exhausted:
                return
            if best.cost < -_ENDLESS * self.typical:
                break
            size = abs(best.cost) if abs(best.cost) > SLACK * best.floor else self.typical
            margin = _MARGIN * math.prod(_WIDENINGS[:failures])
            level = best.cost - margin * max(state.tol * abs(best.cost), best.floor)
            if level <= state.bound:
                return
            # The incumbent's denominators are poor weights if it lies far out, or near a pole.
            step = self._step(level, size, None if failures % 2 else best.x)
            inner = self.take(step, sign_only=True, quick=True)
            if inner.context.exhausted and not (inner.converged or state.cost < level):
                self._relax(step, inner.bound)
                self.take(step, sign_only=True)
                if not state.cost < level:  # the tree has had its whole allowance
                    return
            failures = 0 if state.cost < level else failures + 1
            if failures > len(_WIDENINGS) or (failures and state.bound >= level):
                return
        state.note = "The objective still improves at each step, and may be unbounded."

    def _relax(self, step: Step, least: float) -> None:
        """Prove what a relaxation alone can, before a tree uses up the time."""
        for factor in _OVERSHOOTS:
            level = step.level + factor * least
            if not self.state.bound < level < step.level or self.context.exhausted:
                return
            self.take(replace(step, level=level), sign_only=True, quick=True)

    def take(self, step: Step, sign_only: bool, quick: bool = False) -> SolveState:
        """Solve a step, and keep its point and its bound."""
        state, is_rough = self.state, not sign_only and step.depth < math.inf

        def solve(inner: SolveState) -> None:
            inner.sign_only = sign_only
            try:
                self.solve(inner)
            except SolverError:
                if state.best is None:
                    raise

        inner = state.solve_through(step, solve, _aside(self.context, is_rough, quick))
        if (found := inner.best) is not None:
            self._back_from_a_pole(found.x[: self.program.size])
            if state.converged and state.best is not None and found.duals is not None:
                places = step.widened(self.program, self.context).places
                self._offer_duals(step, found.duals, places, found.conic_duals)
        state.record()
        return inner

    def _back_from_a_pole(self, x: Array) -> None:
        state = self.state
        state.update_pole(x)
        if state.pole is x and state.best is not None:
            state.update_incumbent((x + state.best.x) / 2)

    def _offer_duals(self, step: Step, duals: Array, places: Array, conic: tuple[Any, ...]) -> None:
        """The step's duals, scaled so that those of the terms as written add up to one."""
        best = self.state.best
        assert best is not None
        rates = [each.rate(best.cost, best.x) for each in self.compared]
        shares = duals[places[-len(rates) :]] * rates
        if 0 < (total := float(shares.sum())) < math.inf:
            self.context.memo.store(("shares", self.program), shares / total)
            ours, *cones = scaled_duals([duals[: self.program.row_count], *conic], 1 / total)
            self.state.update_incumbent(best.x, ours, tuple(cones))

    def _step(self, level: float, size: float, x: Array | None) -> Step:
        """Weights that put s in the cost's units near x, or else near any ordinary point."""
        if x is None:
            x = self.program.scaling.spread(self.program.scaling.length)
            sizes = [each.sides.denominator.magnitude(x) for each in self.compared]
            bottoms = np.power(
                sizes, [1 - each.sides.root_denominator / 2 for each in self.compared]
            )
        else:
            bottoms = np.array([each.values(x)[1] for each in self.compared])
        reference = level if abs(level) > size / 2 else level - size
        slopes = np.array(
            [[each.slope(reference - k * size) for k in (0, 1, -2)] for each in self.compared]
        )
        usable = np.isfinite(slopes) & (slopes > 0)
        slopes = slopes[np.arange(len(slopes)), usable.argmax(axis=1)]
        return Step(level, np.where(bottoms > 0, bottoms, 1.0) * slopes, _DEPTH * size)


def _aside(context: Context, is_rough: bool, quick: bool = False) -> Context:
    """Each step has the whole of `max_iters`. A first point needs no accuracy."""
    aside = context.quiet()
    tol = 0.5 if is_rough else context.options.tol
    most = _QUICK if quick else context.options.max_iters
    aside.options = replace(aside.options, max_iters=most, tol=tol)
    return aside


def _each_term(state: SolveState, solve: Solve) -> None:
    """The best of the best: the optimum of whichever term does best alone."""
    state.context.say("route", "each term is optimised alone")
    cases = []
    for case in map(OneTerm, range(len(state.program.ratios))):
        inner = state.solve_through(case, solve, _aside(state.context, False))
        if state.is_unbounded:
            return
        cases += [] if inner.proved is None else [(case, inner.proved[0])]
        state.update_bound(EachTerm(tuple(cases)))
        state.record()
