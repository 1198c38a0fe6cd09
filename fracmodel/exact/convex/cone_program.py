"""Solve the cone program, check what comes back, and solve again in better units if need be."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.duality import Case, ConePole, ConeProof, repair
from fracmodel.certify.state import SolveState
from fracmodel.conic.interface import ConeSolution, solve_as_least_squares, solve_cones
from fracmodel.exact.convex.projection import CONE_FEASIBLE, feasible_near, project
from fracmodel.linalg.arrays import Array, scatter
from fracmodel.linalg.cones import ConeProgram, Nonnegative
from fracmodel.local.nlp import LocalNLP
from fracmodel.model.conic import CONCAVE, CONVEX
from fracmodel.model.errors import NotConvexError
from fracmodel.model.tolerances import CONIC_TOL, CONIC_ZERO, FEASIBLE, ORDINARY_DISTANCE, TIE
from fracmodel.presolve.program.charnes_cooper import ConeModel, cone_models

# What is asked of the solver, as a share of `tol`, and the most and least that makes sense.
_ACCURACY, _FINEST, _COARSEST = 1e-4, 1e-12, 1e-9
_ROUNDS = 4
# A point whose t is below this share of its x may be a direction to infinity. Below the second
# share, it is not believed before the set is known to have a point.
_INFINITE, _DOUBTFUL = 1e-7, 1e-4
# Shares of an inner point to mix in, in turn, until a point is feasible.
_MIXES = (1e-8, 1e-7, 1e-6, 1e-4)
# Shares by which a ratio is lowered, in turn, until its multipliers can be repaired.
_RETREATS = (1e-7, 1e-4)
# How far to step off an inner point at which the denominator is zero.
_SIDESTEP = 1e-2
# Along this many random lines, both ends of the set are tried for a positive denominator.
_DIRECTIONS = 4


def run(state: SolveState) -> None:
    """Solve a balanced program. Raises `NotConvexError` if it is outside this backend's class."""
    _ConeSearch(state).run()


class _ConeSearch:
    """One model for each case of the shape, each rescaled as its solutions come in."""

    def __init__(self, state: SolveState) -> None:
        program = state.program
        self.state, self.context, self.n = state, state.context, program.size
        self.shape, self.lifting, models = cone_models(program, self.context)
        self.models, self.nlp = list(models), LocalNLP(program)
        self.near = partial(feasible_near, program, self.nlp)
        self.proofs: dict[int, tuple[float, Case]] = {}
        self.accuracy = min(max(_ACCURACY * state.tol, _FINEST), _COARSEST)
        state.note = "The conic solver's accuracy ran out; another `solver` may help."

    def run(self) -> None:
        for attempt in range(_ROUNDS):
            before = list(self.models)
            for case in range(len(self.models)):
                if not (self.context.exhausted or self.state.converged):
                    self._step(case, attempt)
            if before == self.models:
                break
        state, levels = self.state, self.shape.levels
        if state.best is not None and not (state.converged or self.context.exhausted):
            # A convex bottom needs the least ratio to be negative, and a concave one positive.
            excess = self.shape.bottom.curvature * (state.cost - levels.shift)
            if levels.power > 0 and excess > state.best.floor:
                raise self._wrong_sign()

    def _step(self, case: int, attempt: int) -> None:
        model, state = self.models[case], self.state
        solution = self._solve(model.form, attempt)
        if isinstance(solution, ConeSolution):
            self._take_point(case, solution, self._take_bound(case, solution))
            if abs(solution.ratio) <= CONIC_ZERO and not state.converged:
                self._try_zero(case, model, solution)
        if not state.converged and (case not in self.proofs or state.best is None):
            self._without_an_optimum(case, may_have_pole=solution != "infeasible")
        state.record()

    def _solve(self, form: ConeProgram, attempt: int) -> ConeSolution | str:
        """Squaring is fast but can cost digits, so only a named solver is given it twice."""
        square = not attempt or self.context.options.solver is not None
        squared = solve_as_least_squares(form, self.context, self.accuracy) if square else None
        return squared or solve_cones(form, self.context, self.accuracy)

    def _take_bound(self, case: int, solution: ConeSolution) -> Array:
        """Prove what the solver's multipliers allow, and return them, repaired if they could be."""
        model, ratio = self.models[case], solution.ratio
        found = repair(model.form, solution.y, ratio)
        for share in _RETREATS:
            lower = ratio - share * max(abs(ratio), CONIC_ZERO)
            found = found or repair(model.form, solution.y, lower, pinned=True)
        if found is None:
            return solution.y
        self._prove(case, model, *found)
        return found[0]

    def _take_point(self, case: int, solution: ConeSolution, y: Array) -> None:
        model, w = self.models[case], solution.w
        reach = abs(w[: self.n]).max()
        if self.shape.bottom.curvature == CONVEX and solution.ratio > -CONIC_ZERO:
            # The solver reached the ratio 0 by inflating the bottom. If the top can be negative,
            # then it was the units that hid it.
            lowest = self._lower_the_top(model)
            if lowest is not None and model.form.top @ lowest < 0:
                lowest[self.n + 1 : -1] = lowest[-1]  # nothing held these to their values
                self.models[case] = model.centred_on(lowest, self.context)
            return
        if w[-1] <= _DOUBTFUL * reach and self.inner is None:
            return
        is_far = w[-1] <= _INFINITE * reach
        if is_far and self._take_ordinary(model, solution, y):
            return
        if not (is_far and self._take_ray(model, w)) and w[-1] > 0:
            self._offer(model, w, y)
            self.models[case] = model.centred_on(w, self.context)

    def _take_ordinary(self, model: ConeModel, far: ConeSolution, y: Array) -> bool:
        """Whether a point at an ordinary distance is as good as a solution at infinity.

        Where a whole ray is optimal, some solvers return its far end.
        """
        form = model.form
        row = model.over_t(form.top).bottom - form.bottom * abs(far.w).max() / ORDINARY_DISTANCE
        G = sp.vstack([sp.csr_array(row[None]), form.G], format="csr")
        nearer = replace(form, G=G, cones=(Nonnegative(1), *form.cones))
        found = solve_cones(nearer, self.context, self.accuracy)
        if isinstance(found, str) or not found.w[-1] > 0:
            return False
        self._offer(model, found.w, y)
        best, limit = self.state.best, self.shape.levels.cost(model.unit * far.ratio)
        return best is not None and self.state.is_near(best, limit, TIE)

    def _try_zero(self, case: int, model: ConeModel, solution: ConeSolution) -> None:
        """An optimum of zero has no relative gap, so its bound and its point must be exact."""
        if found := repair(model.form, solution.y, 0.0, pinned=True):
            self._prove(case, model, *found)
        if (w := solution.w)[-1] > CONIC_ZERO:
            self._offer(model, np.where(abs(w) > CONIC_ZERO * w[-1], w, 0.0))

    def _without_an_optimum(self, case: int, may_have_pole: bool) -> None:
        """Show the set empty or the ratio unbounded, or else find some point."""
        model, state = self.models[case], self.state
        if self.context.exhausted or self.inner is None:
            return
        start = self.inner / model.columns
        for w in self._around(model, start) if state.best is None else ():
            point = self.near(model, w, polish=False)
            if point and state.update_incumbent(point.x):
                break
        if state.best is None:
            if (x := self.nlp.restore(self.inner[: self.n])) is not None:
                state.update_pole(x)
        elif case not in self.proofs and may_have_pole and (pole := self._pole(model)) is not None:
            if state.sign_only:  # go along it until the top is negative
                self._offer(model, start + (2 * abs(model.form.top @ start) + start[-1]) * pole)
            elif self.shape.levels.power < 0:
                raise NotConvexError("the numerator reaches zero, so the ratio cannot be inverted")
            else:
                state.update_unbounded(ConePole(case, model.rescalings, pole, state.best.x))
        elif case not in self.proofs:
            self._lower_the_top(model)

    def _around(self, model: ConeModel, start: Array) -> Iterator[Array]:
        """An inner point, two beside it, and then the set's extreme points along some directions.

        A convex denominator that is zero around the inner point is largest at an extreme point.
        """
        step = np.append(_SIDESTEP * abs(start).max() * scatter(start.size - 1), 0.0)
        yield from (start, start + step, start - step)
        directions = np.zeros((_DIRECTIONS, start.size))
        directions[:, : self.n] = self.context.rng().standard_normal((_DIRECTIONS, self.n))
        for direction in (sign * each for each in directions for sign in (1, -1)):
            if self.context.exhausted:
                return
            found = solve_cones(model.over_t(direction), self.context, self.accuracy)
            if isinstance(found, ConeSolution) and found.w[-1] > 0:
                yield found.w

    def _lower_the_top(self, model: ConeModel) -> Array | None:
        """Minimise the top alone, which shows whether it has the sign that convexity needs."""
        lowest = solve_cones(model.over_t(model.form.top), self.context, self.accuracy)
        if lowest == "unbounded" and self.shape.bottom.curvature == CONCAVE:
            raise self._wrong_sign()
        if not (isinstance(lowest, ConeSolution) and lowest.w[-1] > 0):
            return None
        self._offer(model, lowest.w)
        return lowest.w

    @cached_property
    def inner(self) -> Array | None:
        """A point well inside the set, in the original units. Without one, tries to prove why."""
        model = self.models[0]
        form = model.largest_t()
        solution = solve_cones(form, self.context, self.accuracy, capped=True)
        if not isinstance(solution, ConeSolution):
            return None
        if solution.w[-1] > 0.5:  # it is 1 if there is a point, and 0 if not
            return model.original(solution.w)
        if found := repair(form, solution.y, 0.0, pinned=True):
            self.state.update_bound(ConeProof((Case(model.rescalings, *found),), empty=True))
        return None

    def _pole(self, model: ConeModel) -> Array | None:
        """A point or a direction of the set with a top of -1 and a bottom of zero."""
        form, bottom = model.form, self.n + 1
        if self.shape.bottom.curvature == CONCAVE:  # there, a zero bounds the bottom from below
            return None
        G = sp.vstack([sp.csr_array(form.bottom[None]), form.G], format="csr")
        inverted = ConeProgram(G, (Nonnegative(1), *form.cones), form.bottom, -form.top)
        solution = solve_cones(inverted, self.context, self.accuracy)
        if not isinstance(solution, ConeSolution) or solution.ratio > CONIC_ZERO:
            return None
        for zeros in ([bottom, -1], [bottom]):
            w = solution.w.copy()
            w[zeros] = 0.0
            w, violation = project(form, w, [self.n, *zeros])
            if violation <= FEASIBLE:
                return w
        return None

    def _take_ray(self, model: ConeModel, w: Array) -> bool:
        """Whether w is a direction to infinity. If so, keeps its limit and a point far along it."""
        ray, violation = project(model.form, np.append(w[:-1], 0.0), [self.n + 1, -1])
        if violation > CONE_FEASIBLE or self.inner is None:
            return False
        ratio = float(model.form.top @ ray)
        limit = self.shape.levels.cost(model.unit * (ratio if abs(ratio) > self.accuracy else 0.0))
        start, near = self.inner / model.columns, None
        for distance in np.logspace(1, 9, 9) * start[-1] / abs(ray).max():
            near = self.near(model, start + distance * ray, polish=False) or near
            if near and abs(near.cost - limit) <= CONIC_TOL * abs(
                self.state.program.value_of(limit)
            ):
                break
        if near is not None:
            self.state.update_limit(limit, near.x)
        return near is not None

    def _prove(self, case: int, model: ConeModel, y: Array, ratio: float) -> None:
        level = ratio * model.unit
        if case not in self.proofs or level > self.proofs[case][0]:
            self.proofs[case] = level, Case(model.rescalings, y, ratio)
        if len(self.proofs) == len(self.models):
            cases = tuple(self.proofs[each][1] for each in sorted(self.proofs))
            self.state.update_bound(ConeProof(cases))

    def _offer(self, model: ConeModel, w: Array, y: Array | None = None) -> None:
        """Offer the point next to w, with the duals that multipliers y give if it has none."""
        point = self.near(model, w)
        if point is None and self.lifting and self.inner is not None:
            inner = self.inner / model.columns
            mixes = (w / w[-1] + share * inner / inner[-1] for share in _MIXES)
            point = next(filter(None, (self.near(model, mix) for mix in mixes)), None)
        conic_duals: tuple[Any, ...] = ()
        if point is not None and point.duals is None and y is not None:
            whole = model.original(w)
            top, bottom = whole[self.n : self.n + 2]
            rates = model.multipliers(y) * self.shape.levels.slope(top / bottom) / bottom
            point = replace(point, duals=model.duals(rates, w))
            if self.lifting:
                conic_duals = self.lifting.duals(whole, rates[: self.lifting.G.shape[0]])
        if point is not None:
            self.state.update_incumbent(point.x, point.duals, conic_duals)

    def _wrong_sign(self) -> NotConvexError:
        helpful = "positive" if self.shape.sign < 0 else "negative"
        if self.shape.bottom.curvature == CONVEX:
            reason = f"convex, and no feasible point has a {helpful} numerator"
        else:
            reason = f"concave, and some feasible point has a {helpful} numerator"
        return NotConvexError(f"the denominator is {reason}")
