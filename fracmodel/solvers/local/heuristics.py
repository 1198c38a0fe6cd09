"""The search for points: near a relaxation's matrix, along rays, and towards poles."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fracmodel.certify.state import Tally
from fracmodel.core.program import Program
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.rank_one import factor
from fracmodel.reductions.homogenisation import Homogenisation
from fracmodel.solvers.local import recession, rounding
from fracmodel.solvers.local.nlp import LocalNLP, Point

# Local descents from the most promising candidates, in a thorough search.
_DESCENTS = 8
# Descent costs the cube of the number of variables a step, and beyond this is left out.
_LARGEST_DESCENT = 300
# A point with entries this large in balanced units may be on its way to infinity.
FAR = 1e3
# A bound meets a limit of zero if it is within this share of an ordinary cost.
_ZERO_LIMIT = 1e-8


class PrimalHeuristics:
    """Offers the points that it finds to a tally. Matrices Z are in the lifted coordinates."""

    def __init__(
        self, program: Program, nlp: LocalNLP, homogenisation: Homogenisation, tally: Tally
    ) -> None:
        self._program, self._nlp, self._homogenisation = program, nlp, homogenisation
        self._tally, self._rng = tally, tally.context.rng()
        self._directions: list[Array] = []
        self._nearest: Point | None = None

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
        tally, program = self._tally, self._program
        if tally.best is None or self._nearest is None or tally.sign_only:
            return
        guesses = [tally.best.x] if abs(tally.best.x).max() > FAR else []
        if not tally.converged:
            guesses += [side * direction for direction in self._directions for side in (1, -1)]
        if tally.bound == -math.inf:
            guesses.append(tally.best.x - self._nearest.x)
            ends = self._nearest, tally.best
            tally.is_unbounded = any(recession.falls_to_a_pole(program, self._nlp, p) for p in ends)
        for guess in guesses:
            for ray in recession.rays(program, self._nlp, self._nearest.x, guess):
                self._offer_ray(self._nearest, ray)

    def _offer_ray(self, start: Point, ray: recession.Ray) -> None:
        tally = self._tally
        if ray.limit == -math.inf:
            tally.is_unbounded = True
        elif ray.limit < tally.cost + start.abs_error:
            along = (start.x + FAR**power * ray.direction for power in (2, 1.5, 1))
            if near := next(filter(None, map(self._nlp.point, along)), None):
                # A limit of zero has no relative gap, so the cost at the start lends it a scale.
                floor = 0.0 if ray.limit else _ZERO_LIMIT * abs(start.cost)
                tally.offer_limit(ray.limit, replace(near, abs_error=max(near.abs_error, floor)))

    def _whole(self, Z: Array) -> Array:
        return np.asarray(self._homogenisation.frame @ Z @ self._homogenisation.frame.T)

    def _descend(self, columns: Array, descents: int) -> None:
        """Make each column (x, t) feasible, and descend from the best, or else from the first."""
        nlp, context = self._nlp, self._tally.context
        finite = abs(columns[-1]) * FAR**2 > abs(columns).max(axis=0)
        starts = (columns[:-1, finite] / columns[-1, finite]).T
        # The first is tried even when time is up, so that there is a point to report.
        points = [(nlp.point(x), x) for k, x in enumerate(starts) if context.seconds_left or not k]
        points.sort(key=lambda pair: math.inf if pair[0] is None else pair[0].cost)
        is_small = self._program.size <= _LARGEST_DESCENT
        for point, start in points[:descents]:
            self._offer(point)
            if context.seconds_left:
                x = start if point is None else point.x
                self._offer(nlp.descend(x) if is_small else nlp.settle(x))
        if self._tally.best is None and len(starts):
            x = nlp.restore(starts[0])
            self._tally.pole = self._tally.pole if x is None else x

    def _offer(self, point: Point | None) -> None:
        self._tally.offer(point)
        known = [each for each in (self._nearest, point) if each is not None]
        self._nearest = min(known, key=lambda each: abs(each.x).max(), default=None)
