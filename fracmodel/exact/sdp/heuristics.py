"""The search for points: near a relaxation's matrix, along rays, and towards poles."""

from __future__ import annotations

import math

import numpy as np

from fracmodel.certify.rays import Ray
from fracmodel.certify.state import SolveState
from fracmodel.exact.sdp import recession, rounding
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.rank_one import factor
from fracmodel.local.nlp import LocalNLP, LocalPoint
from fracmodel.model.program import Program
from fracmodel.presolve.program.homogenisation import Homogenisation

# Local descents from the most promising candidates, in a thorough search.
_DESCENTS = 8
# A point with entries this large in balanced units may be on its way to infinity.
FAR = 1e3


class PrimalHeuristics:
    """Offers the points that it finds to the state. Matrices Z are in the lifted coordinates."""

    def __init__(
        self, program: Program, nlp: LocalNLP, homogenisation: Homogenisation, state: SolveState
    ) -> None:
        self._program, self._nlp, self._homogenisation = program, nlp, homogenisation
        self._state, self._rng = state, state.context.rng()
        self._directions: list[Array] = []
        self._nearest: LocalPoint | None = None

    def from_columns(self, columns: Array) -> None:
        """Descend from the best of some columns z."""
        self._descend(self._homogenisation.frame @ columns, 1)

    def at_random(self, Z: Array) -> None:
        """Descend from one random rounding of Z."""
        self.from_columns(rounding.samples(Z, 1, self._rng))

    def round_and_polish(self, Z: Array) -> None:
        """Descend from the best of every kind of candidate."""
        homogenisation, forms = self._homogenisation, list(self._nlp.rows.curved.values())
        linear_rows = np.zeros((len(homogenisation.lifted.linear_rows), self._program.size + 1))
        linear_rows[:, homogenisation.kept] = homogenisation.lifted.linear_rows
        found = rounding.candidates(self._whole(Z), self._program, forms, linear_rows, self._rng)
        self._descend(found, _DESCENTS)

    def multistart(self) -> None:
        """Descend from random starts."""
        self._descend(self._rng.standard_normal((self._program.size + 1, _DESCENTS)), _DESCENTS)

    def remember_directions(self, Z: Array) -> None:
        """Keep the directions of a matrix that lies at infinity, for `towards_limits`."""
        self._directions = [*factor(self._whole(Z)[:-1, :-1]).T, *self._directions][:_DESCENTS]

    def towards_limits(self) -> None:
        """Look for a ray or a pole at which the cost does better than at any point."""
        state, program = self._state, self._program
        if state.best is None or self._nearest is None or state.sign_only:
            return
        guesses = [state.best.x] if abs(state.best.x).max() > FAR else []
        if not state.converged:
            guesses += [side * direction for direction in self._directions for side in (1, -1)]
        if state.bound == -math.inf:
            guesses.append(state.best.x - self._nearest.x)
            for end in (self._nearest, state.best):
                if descent := recession.descent_to_a_pole(program, self._nlp, end.x):
                    state.update_unbounded(descent)
        for guess in guesses:
            for ray in recession.rays(program, self._nearest.x, guess):
                self._offer_ray(ray, self._nearest.abs_error)

    def _offer_ray(self, ray: Ray, tie: float) -> None:
        state, limit = self._state, ray.limit(self._program)
        if limit == -math.inf:
            state.update_unbounded(ray)
        elif limit is not None and limit < state.cost + tie:
            along = (ray.x + FAR**power * ray.direction for power in (2, 1.5, 1))
            if near := next(filter(None, map(self._nlp.point, along)), None):
                state.update_limit(limit, near.x)

    def _whole(self, Z: Array) -> Array:
        return np.asarray(self._homogenisation.frame @ Z @ self._homogenisation.frame.T)

    def _descend(self, columns: Array, descents: int) -> None:
        """Make each column (x, t) feasible, and descend from the best, or else from the first."""
        nlp, context = self._nlp, self._state.context
        finite = abs(columns[-1]) * FAR**2 > abs(columns).max(axis=0)
        starts = (columns[:-1, finite] / columns[-1, finite]).T
        # The first is tried even when time is up, so that there is a point to report.
        points = [(nlp.point(x), x) for k, x in enumerate(starts) if context.seconds_left or not k]
        points.sort(key=lambda pair: math.inf if pair[0] is None else pair[0].cost)
        for point, start in points[:descents]:
            self._offer(point)
            if context.seconds_left:
                self._offer(nlp.descend(start if point is None else point.x))
        is_lost = self._state.best is None and len(starts)
        if is_lost and (feasible := nlp.restore(starts[0])) is not None:
            self._state.update_pole(feasible)

    def _offer(self, point: LocalPoint | None) -> None:
        if point is not None:
            self._state.update_incumbent(point.x, point.duals)
        known = [each for each in (self._nearest, point) if each is not None]
        self._nearest = min(known, key=lambda each: abs(each.x).max(), default=None)
