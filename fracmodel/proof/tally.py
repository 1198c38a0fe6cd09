"""The best point and the best proofs of a search under several constraints, and their verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from fracmodel.core.context import Context
from fracmodel.core.errors import SolverError
from fracmodel.core.options import CONIC_TOL, loose
from fracmodel.core.result import Outcome, Status
from fracmodel.numerics.local import Point
from fracmodel.proof.levels import LevelCertificate, Proof, Reading

# A cost is surely negative if it is this many rounding errors below zero.
CLEARLY = 100.0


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
    def settled(self) -> bool:
        """Whether nothing is left to do."""
        return self.suffices(self.bound)

    def offer(self, point: Point | None) -> bool:
        """Keep a point if it is better than the best by more than rounding, or as good with duals."""
        best = self.best
        if point is None:
            return False
        if best is not None:
            gain = point.duals is not None and best.duals is None
            if point.cost >= best.cost + (best.noise if gain else -point.noise):
                return False
        self.best = point
        return True

    def suffices(self, bound: float) -> bool:
        """Whether a part of the feasible set with this bound needs no more work."""
        best = self.best
        if best is None:
            return bound == math.inf or (self.sign_only and bound >= 0)
        if self.sign_only:
            return bound >= -best.noise or best.cost < -CLEARLY * best.noise
        return bound >= best.cost or self.is_near(best.cost, bound, best.noise, self.tol)

    def is_near(self, cost: float, bound: float, noise: float, tol: float) -> bool:
        """Whether two costs differ by at most `tol` of the objective, or by rounding."""
        return abs(cost - bound) <= max(tol * abs(self.reading.objective(cost)), noise) < math.inf

    def record(self) -> None:
        """Count one conic solve."""
        objective, gap = self.reading.objective, abs(self.cost - self.bound)
        self.context.record(
            objective(self.cost), objective(self.bound), 0.0 if math.isnan(gap) else gap
        )

    def unbounded(self) -> Outcome:
        """The outcome when the cost is shown to fall without limit."""
        endless = self.reading.objective(-math.inf)
        return Outcome("unbounded", endless, endless, self.backend)

    def unattained(self, near: Point, limit: float) -> Outcome:
        """The outcome when a ray's cost tends to `limit`, which the bound has met."""
        self.best = replace(near, cost=limit, duals=None)
        return replace(self.outcome(), status="unattained")

    def outcome(self, note: str = "") -> Outcome:
        """What has been established. `note` explains a gap that is still open."""
        best, objective = self.best, self.reading.objective
        proved = LevelCertificate.of(self.reading, self.cases) if self.bound > -math.inf else None
        if best is None:
            if not (self.settled or self.context.exhausted):
                raise SolverError(
                    "found no feasible point with a positive denominator, and no proof that there "
                    "is none. Loosen the constraints, or try another `seed` or `solver`."
                )
            status: Status = "infeasible" if self.bound == math.inf else "user_limit"
            value, bound = objective(math.inf), objective(self.bound)
            return Outcome(status, value, bound, self.backend, certificate=proved)
        bound = objective(min(self.bound, best.cost))
        status = self._status(best)
        return Outcome(
            status,
            objective(best.cost),
            bound,
            self.backend,
            best.x,
            best.duals if status.startswith("optimal") else None,
            certificate=proved and replace(proved, bound=bound),
            note="" if status == "optimal" else note,
        )

    def _status(self, best: Point) -> Status:
        if self.is_near(best.cost, self.bound, best.noise, self.tol):
            return "optimal"
        if self.context.exhausted:
            return "user_limit"
        nearly = self.is_near(best.cost, self.bound, best.noise, loose(self.tol))
        return "optimal_inaccurate" if nearly else "feasible"
