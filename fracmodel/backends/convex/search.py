"""Solve the cone program, check what comes back, and solve again in better units if need be."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fracmodel.backends.conic import ConeSolution, solve_cones
from fracmodel.backends.convex.lifting import Lifting
from fracmodel.backends.convex.model import Model, constraint_pieces
from fracmodel.backends.convex.projection import project
from fracmodel.backends.convex.shape import CONCAVE, CONVEX, NotConvexError, recognise
from fracmodel.core.context import Context
from fracmodel.core.matrices import Array
from fracmodel.core.options import loose
from fracmodel.core.program import Program
from fracmodel.core.result import Outcome
from fracmodel.numerics.conic_form import ConeProgram, Nonnegative
from fracmodel.numerics.local import Landscape, Point
from fracmodel.numerics.rows import FEASIBLE
from fracmodel.proof.duality import ConeProof, repair
from fracmodel.proof.tally import Tally

# What is asked of the solver, as a share of `tol`, and the most and least that makes sense.
_ACCURACY, _FINEST, _COARSEST = 1e-4, 1e-12, 1e-9
_ROUNDS = 4
# The solver cannot tell a balanced ratio, or t beside x, from zero below this.
_ZERO = 1e-8
# How far a point may lie outside cones that are not the program's own rows.
_CONE_FEASIBLE = 1e-9
# Shares of an inner point to mix in, in turn, until a point is that feasible.
_MIXES = (1e-8, 1e-7, 1e-6, 1e-4)
# Shares by which a ratio is lowered, in turn, until its multipliers can be repaired.
_RETREATS = (0.0, 1e-7, 1e-5, 1e-2)


def solve(program: Program, context: Context, *, sign_only: bool = False) -> Outcome:
    """Solve a balanced program. Raises `NotConvexError` if it is outside this backend's class."""
    return _Search(program, context, sign_only).run()


class _Search:
    def __init__(self, program: Program, context: Context, sign_only: bool) -> None:
        self.program, self.context, self.n = program, context, program.size
        self.shape = shape = recognise(program)
        self.landscape = Landscape(program)
        pieces = constraint_pieces(self.landscape.rows)
        self.lifting = program.conic and Lifting(program.conic, [shape.tops[0], shape.bottom])
        self.models = [
            Model.of(pieces, [top, shape.bottom], shape.sign, self.lifting, program.row_count)
            for top in shape.tops
        ]
        self.proofs: list[ConeProof | None] = [None] * len(self.models)
        self.tally = Tally(shape.reading, context, "convex", sign_only)
        self.accuracy = min(max(_ACCURACY * self.tally.tol, _FINEST), _COARSEST)
        self.conic_duals: tuple[object, ...] = ()
        self.rays: list[tuple[float, Point]] = []

    def run(self) -> Outcome:
        tally = self.tally
        for _ in range(_ROUNDS):
            solved = list(self.models)
            for case in range(len(self.models)):
                if not self.context.exhausted and (final := self._step(case)):
                    return final
            if tally.settled or self.context.exhausted or solved == self.models:
                break
        for limit, near in self.rays:
            attained = tally.settled and tally.cost <= limit
            if not attained and tally.is_near(limit, tally.bound, near.noise, tally.tol):
                return tally.unattained(near, limit)
        if not (tally.settled or self.context.exhausted):
            self._require_helpful_sign()
        outcome = tally.outcome(
            "The conic solver's accuracy ran out; another `solver` may do better."
        )
        return outcome if outcome.duals is None else replace(outcome, conic_duals=self.conic_duals)

    def _step(self, case: int) -> Outcome | None:
        """One solve of one case; an outcome if that shows the problem unbounded."""
        model = self.models[case]
        solution = solve_cones(model.form, self.context, self.accuracy)
        if isinstance(solution, ConeSolution):
            self._use(case, solution)
        elif solution != "infeasible" and (pole := self._pole(model)) is not None:
            if not self.tally.sign_only:
                return self.tally.unbounded()
            start = self._inner_of(model)  # only a point is wanted: one where the top is negative
            self._offer(model, start + (2 * abs(model.form.top @ start) + start[-1]) * pole)
        else:
            self._use_lowest_top(case)
        if self.tally.best is None and not self.tally.settled and self.inner is not None:
            self._offer(model, self._inner_of(model))
        self.tally.record()
        return None

    def _use(self, case: int, solution: ConeSolution) -> None:
        model, w = self.models[case], solution.w
        y, ratio, exact = repair(model.form, solution.y, solution.ratio)
        if exact:
            self._prove(case, model.proof(y, ratio))
        if self.shape.bottom.curvature == CONVEX and solution.ratio > -_ZERO:
            self._use_lowest_top(case)  # the solver has met the ratio 0 by inflating the bottom
        elif w[-1] > _ZERO * abs(w[: self.n]).max() or not self._use_ray(model, w):
            if w[-1] > 0:
                self._offer(model, w, y if exact else solution.y)
                self.models[case] = model.centred_on(w)
        # An optimum of zero has no relative gap, so it is worth proving exactly.
        targets = [0.0] if abs(solution.ratio) <= _ZERO else []
        size = max(abs(solution.ratio), _ZERO)
        for target in targets + [solution.ratio - share * size for share in _RETREATS if not exact]:
            if (
                not self.tally.settled
                and (found := repair(model.form, solution.y, target, pinned=True))[2]
            ):
                self._prove(case, model.proof(*found[:2]))
                break

    def _prove(self, case: int, proof: ConeProof) -> None:
        known = self.proofs[case]
        if known is None or proof.level > known.level:
            self.proofs[case] = proof
        if None not in self.proofs:
            self.tally.cases = [proof for proof in self.proofs if proof is not None]

    def _use_lowest_top(self, case: int) -> None:
        """Minimise the top alone, which shows whether it can have the sign that convexity needs."""
        model = self.models[case]
        form = model.over_t(model.form.top)
        lowest = solve_cones(form, self.context, self.accuracy)
        if isinstance(lowest, ConeSolution) and lowest.w[-1] > 0:
            self._offer(model, lowest.w)
            if lowest.ratio < 0 and self.shape.bottom.curvature == CONVEX and self.tally.best:
                self.models[case] = model.centred_on(lowest.w)
        elif lowest == "unbounded" and self.shape.bottom.curvature == CONCAVE:
            raise _wrong_sign(self.shape.bottom.curvature, self.shape.sign)

    def _require_helpful_sign(self) -> None:
        """A convex bottom needs a negative least ratio, and a concave one a positive one."""
        best, curvature = self.tally.best, self.shape.bottom.curvature
        if best is not None and self.shape.reading.power > 0:
            if curvature * (best.cost - self.shape.reading.shift) > best.noise:
                raise _wrong_sign(curvature, self.shape.sign)

    @cached_property
    def inner(self) -> Array | None:
        """A point well inside the set, in the original units; or None, and a proof that it is empty."""
        model = self.models[0]
        form = model.over_t(-np.eye(1, model.columns.size, model.columns.size - 1)[0])
        solution = solve_cones(form, self.context, self.accuracy, capped=True)
        if not isinstance(solution, ConeSolution):
            return None
        if solution.w[-1] > 0.5:  # it is 1 if there is a point, and 0 if not
            return model.original(solution.w)
        y, _, exact = repair(form, solution.y, 0.0, pinned=True)
        if exact:
            self.tally.cases = [replace(model.proof(y, 0.0), form=form, empty=True)]
        return None

    def _inner_of(self, model: Model) -> Array:
        assert self.inner is not None
        return np.asarray(self.inner / model.columns)

    def _pole(self, model: Model) -> Array | None:
        """A point or a ray with a top of -1 and a zero bottom, if the set has other points too."""
        form, bottom = model.form, self.n + 1
        if self.shape.bottom.curvature == CONCAVE or self.inner is None:
            return None
        if self._point(model, self._inner_of(model), polish=False) is None:
            return None
        G = sp.vstack([sp.csr_array(form.bottom[None]), form.G], format="csr")
        inverted = ConeProgram(G, (Nonnegative(1), *form.cones), form.bottom, -form.top)
        solution = solve_cones(inverted, self.context, self.accuracy)
        if not isinstance(solution, ConeSolution) or solution.ratio > _ZERO:
            return None
        for zeros in ([bottom, -1], [bottom]):
            w = solution.w.copy()
            w[zeros] = 0.0
            w, violation = project(form, w, [self.n, *zeros])
            if violation <= FEASIBLE:
                return w
        return None

    def _use_ray(self, model: Model, w: Array) -> bool:
        """Keep w if it is a direction to infinity, with a finite point of nearly the same cost."""
        ray, violation = project(model.form, np.append(w[:-1], 0.0), [self.n + 1, -1])
        if violation > _CONE_FEASIBLE or self.inner is None:
            return False
        ratio = float(model.form.top @ ray)
        limit = self.shape.reading.cost(model.unit * (ratio if abs(ratio) > self.accuracy else 0.0))
        start, near = self._inner_of(model), None
        for distance in np.logspace(2, 9, 8) * abs(start).max() / abs(ray).max():
            near = self._point(model, start + distance * ray, polish=False) or near
            if near and self.tally.is_near(limit, near.cost, 0.0, loose(self.tally.tol) / 100):
                break
        if near is not None:
            self.rays.append((limit, near))
            self.tally.offer(near)
        return near is not None

    def _offer(self, model: Model, w: Array, y: Array | None = None) -> None:
        point = self._point(model, w)
        if point is None and self.lifting and self.inner is not None:
            inner = self._inner_of(model)
            mixed = (self._point(model, w / w[-1] + share * inner / inner[-1]) for share in _MIXES)
            point = next(filter(None, mixed), None)
        conic_duals: tuple[object, ...] = ()
        if point is not None and point.duals is None and y is not None:
            whole = model.original(w)
            level = self.shape.sign * whole[self.n] / whole[self.n + 1]
            rates = model.multipliers(y) * self.shape.reading.slope(level) / whole[self.n + 1]
            point = replace(point, duals=model.readout @ rates)
            if self.lifting:
                conic_duals = self.lifting.duals(whole, rates[: self.lifting.G.shape[0]])
        if self.tally.offer(point):
            self.conic_duals = conic_duals

    def _point(self, model: Model, w: Array, polish: bool = True) -> Point | None:
        """The feasible point next to w, with its cost from the objective as it was written."""
        if self.lifting is None:
            x = model.original(w)[: self.n]
            return self.landscape.settle(x) if polish else self.landscape.point(x)
        w, violation = project(model.form, w / w[-1], [-1])
        whole = model.original(w)
        x = self.landscape.restore(whole[: self.n]) if violation <= _CONE_FEASIBLE else None
        if x is None or not math.isfinite(cost := self._cost(whole)):
            return None
        shaken = self._cost(whole * (1 + _CONE_FEASIBLE * np.cos(np.arange(w.size) ** 2.0)))
        return Point(x, cost, abs(shaken - cost) if math.isfinite(shaken) else 0.0)

    def _cost(self, whole: Array) -> float:
        assert self.lifting is not None
        program, x = self.program, whole[: self.n]
        if (sides := self.lifting.sides(whole)) is None:
            return math.inf
        forms = (
            (program.numerator, program.root_numerator),
            (program.denominator, program.root_denominator),
        )
        values = []
        for written, (q, root), bounding in zip(sides, forms, whole[self.n :], strict=False):
            if written is None:
                values.append(math.sqrt(max(q(x), 0.0)) if root else q(x))
            else:  # rounding may have left the expression's domain
                values.append(written if math.isfinite(written) else float(bounding))
        return self.landscape.cost.weight * values[0] / values[1] if values[1] > 0 else math.inf


def _wrong_sign(curvature: int, sign: int) -> NotConvexError:
    wanted = "positive" if sign * curvature < 0 else "negative"
    if curvature == CONVEX:
        return NotConvexError(
            f"the denominator is convex, and no feasible point has a {wanted} numerator"
        )
    other = "negative" if wanted == "positive" else "positive"
    return NotConvexError(f"the denominator is concave, and the numerator is {other} somewhere")
