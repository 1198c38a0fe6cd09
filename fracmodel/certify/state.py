"""The best point and the best proofs of a search under several constraints, and their verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from fracmodel.certify.levels import LevelCertificate, Proof, Reading
from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError, SolverError
from fracmodel.core.options import CONIC_TOL, loose
from fracmodel.core.result import Outcome, Status
from fracmodel.linalg.arrays import Array
from fracmodel.solvers.local.nlp import Point

# A cost is surely negative if it is this many rounding errors below zero.
CLEARLY = 100.0
# A point is not on its way to infinity if it is below this share of one that is.
_ORDINARY = 1e-2


class Tally:
    """Backends offer points and proofs; this alone turns them into a status.

    With `sign_only`, the search is over as soon as the sign of the least cost is known.
    """

    def __init__(self, reading: Reading, context: Context, backend: str, sign_only: bool) -> None:
        self.reading, self.context, self.backend = reading, context, backend
        self.sign_only = sign_only
        self.tol = CONIC_TOL if context.options.tol is None else context.options.tol
        self.best: Point | None = None
        self.cases: Sequence[Proof] = ()
        self.is_unbounded = False
        self.pole: Array | None = None  # a feasible point whose denominator is zero
        self._limit: Point | None = None

    @property
    def cost(self) -> float:
        """The least cost found."""
        return math.inf if self.best is None else self.best.cost

    @property
    def level(self) -> float:
        """The level that is proved."""
        return min((case.level for case in self.cases), default=-math.inf)

    @property
    def bound(self) -> float:
        """The cost that is proved."""
        return self.reading.cost(self.level) if self.level > -math.inf else -math.inf

    @property
    def converged(self) -> bool:
        """Whether nothing is left to do."""
        return self.is_unbounded or self._is_unattained or self.suffices(self.bound)

    @property
    def _is_unattained(self) -> bool:
        """Whether the bound has met the limit along a ray, and no ordinary point does as well."""
        limit, best = self._limit, self.best
        if limit is None or best is None or self.sign_only:
            return False
        is_ordinary = abs(best.x).max() < _ORDINARY * abs(limit.x).max()
        if is_ordinary and self.suffices(self.bound) and best.cost <= limit.cost + best.abs_error:
            return False
        return self.is_near(limit.cost, self.bound, limit.abs_error, self.tol)

    def offer(self, point: Point | None) -> bool:
        """Keep a point if it beats the best by more than rounding, or ties it with duals."""
        best = self.best
        if point is None:
            return False
        if best is not None:
            gain = point.duals is not None and best.duals is None
            if point.cost >= best.cost + (best.abs_error if gain else -point.abs_error):
                return False
        self.best = point
        return True

    def offer_limit(self, limit: float, near: Point) -> None:
        """Keep the limit of the cost along a ray, with a point far out on it."""
        self.offer(near)
        if self._limit is None or limit < self._limit.cost:
            self._limit = replace(near, cost=limit)

    def suffices(self, bound: float) -> bool:
        """Whether a part of the feasible set with this bound needs no more work."""
        best = self.best
        if best is None:
            return bound == math.inf or (self.sign_only and bound >= 0)
        if self.sign_only:
            return bound >= -best.abs_error or best.cost < -CLEARLY * best.abs_error
        return bound >= best.cost or self.is_near(best.cost, bound, best.abs_error, self.tol)

    def is_near(self, cost: float, bound: float, abs_error: float, tol: float) -> bool:
        """Whether two costs differ by at most `tol` of the objective, or by rounding."""
        return (
            abs(cost - bound) <= max(tol * abs(self.reading.objective(cost)), abs_error) < math.inf
        )

    def record(self) -> None:
        """Count one conic solve."""
        objective, gap = self.reading.objective, abs(self.cost - self.bound)
        self.context.record(
            objective(self.cost), objective(self.bound), 0.0 if math.isnan(gap) else gap
        )

    def outcome(self, note: str) -> Outcome:
        """What has been established. `note` explains a gap that is still open."""
        objective = self.reading.objective
        if self.is_unbounded:
            return Outcome("unbounded", objective(-math.inf), objective(-math.inf), self.backend)
        best = self._limit if self._is_unattained else self.best
        status = self._status_without_a_point() if best is None else self._status(best)
        cost = math.inf if best is None else best.cost
        bound, certificate = objective(min(self.bound, cost)), None
        if self.bound > -math.inf:
            certificate = replace(LevelCertificate.of(self.reading, self.cases), bound=bound)
        return Outcome(
            status,
            objective(cost),
            bound,
            self.backend,
            None if best is None else best.x,
            best.duals if best is not None and status.startswith("optimal") else None,
            certificate=certificate,
            note=note if status in ("feasible", "optimal_inaccurate") else "",
        )

    def _status(self, best: Point) -> Status:
        if best is self._limit:
            return "unattained"
        if self.is_near(best.cost, self.bound, best.abs_error, self.tol):
            return "optimal"
        if self.context.exhausted:
            return "user_limit"
        nearly = self.is_near(best.cost, self.bound, best.abs_error, loose(self.tol))
        return "optimal_inaccurate" if nearly else "feasible"

    def _status_without_a_point(self) -> Status:
        if self.pole is not None and not self.context.exhausted:
            raise DenominatorError(
                "the denominator is zero at every feasible point found (see this error's `point`), "
                "and must be positive. Add a constant to it, or change the constraints.",
                self.pole,
            )
        if self.bound == math.inf:
            return "infeasible"
        if self.context.exhausted:
            return "user_limit"
        raise SolverError(
            "found no feasible point, and no proof that there is none. Loosen the constraints, "
            "or try a larger `max_iters`, another `seed` or another `solver`."
        )
