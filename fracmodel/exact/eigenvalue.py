"""The least generalised eigenvalue, by bisection on its level (Boyd and El Ghaoui, 1993).

For B positive definite, the largest t with det(A - t B) = 0 is below a level exactly where
A - level * B is negative definite. So each step minimises the largest eigenvalue of that matrix.
A negative value gives a better point, and a bound of zero or more proves the level.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from fracmodel.certify.graph_points import GraphPoint
from fracmodel.certify.verdict import allowed_gap, verdict
from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.model.context import Context
from fracmodel.model.errors import BackendError, DenominatorError, NotQuadraticError, SolverError
from fracmodel.model.interface import GeneralisedEigenvalue, Model
from fracmodel.model.result import Certificate, Outcome
from fracmodel.model.tolerances import MAX_CONE_VIOLATION

# Enough to double the distance from the first point twenty times, and then halve it to rounding.
_MOST_STEPS = 80
# Only the sign of a step's value matters.
_STEP_TOL = 0.5
_OPEN = (
    "The second matrix may tend to a singular one, where no level can be proved. Hold it away "
    "from that, as by I << B and B << 1e4 * I."
)


@dataclass(frozen=True, eq=False, repr=False)
class LevelCertificate(Certificate):
    """`step` proves that A - level * B is nowhere negative definite.

    The step's model was read with the level in it. `cost` is the objective there times `sense`.
    """

    step: Certificate
    cost: float
    sense: float

    @classmethod
    def of(cls, step: Certificate, cost: float, sense: float) -> LevelCertificate:
        """The certificate of that cost."""
        return cls(sense * cost, None, step, cost, sense)

    def verify(self) -> bool:
        """Check the step, and that `bound` claims no more than its level."""
        least = math.inf if self.cost == math.inf else 0.0
        is_implied = self.sense * self.bound <= self.cost and self.step.bound >= least
        return is_implied and self.step.verify()


def solve(
    view: GeneralisedEigenvalue, context: Context, solve: Callable[[Model, Context], Outcome]
) -> Outcome:
    """The judged answer. `solve` is for the model of a step."""
    context.say("route", "bisection on the level of a generalised eigenvalue")
    sense, options = math.copysign(1.0, view.slope), context.options
    aside = context.aside(verbose=False, tol=_STEP_TOL, abs_tol=0.0, backend="convex")
    try:
        first = solve(view.step(0.0, -1.0, 1.0), aside)
    except (BackendError, NotQuadraticError):
        aside.options = replace(aside.options, backend="auto")
        first = solve(view.step(0.0, -1.0, 1.0), aside)
    answer = replace(first, duals=None, conic_duals=(), row_sources=np.zeros(0, int))
    if first.x is None:
        proof = first.certificate if first.status == "infeasible" else None
        empty = None if proof is None else LevelCertificate.of(proof, math.inf, sense)
        bound = -sense * math.inf if empty is None else empty.bound
        return replace(answer, value=sense * math.inf, bound=bound, certificate=empty)
    if (best := _assess(view, first.x)) is None:
        raise DenominatorError(
            "the second matrix of gen_lambda_max is singular at every feasible point found (see "
            "this error's `point`), and must be positive definite. Loosen the constraints.",
            first.x,
        )
    bound, low, certificate = -math.inf, -math.inf, None
    reach = best.floor / MAX_CONE_VIOLATION or 1.0
    for _ in range(_MOST_STEPS):
        if context.exhausted or best.cost - low <= allowed_gap(best, options) / 2:
            break
        cost = (low + best.cost) / 2 if low > -math.inf else best.cost - (reach := 2 * reach)
        level = (sense * cost - view.offset) / view.slope
        A, B = view.matrices(best.v)
        depth = float(abs(A).max() + abs(level) * abs(B).max()) or 1.0
        try:
            step = solve(view.step(1.0, -level, depth), aside.quiet())
        except SolverError:
            step = Outcome("user_limit", math.inf, -math.inf, first.backend)
        if step.x is not None and (found := _assess(view, step.x)) and found.cost < best.cost:
            best = found
        if step.certificate is not None and step.bound >= 0 and cost < best.cost:
            bound, certificate = cost, LevelCertificate.of(step.certificate, cost, sense)
        low = cost if cost < best.cost else low if low < best.cost else bound
        context.record(sense * best.cost, sense * bound, best.cost - bound)
    bound = bound if bound <= best.cost else -math.inf
    status = verdict(best, bound, options, context.exhausted) or "feasible"
    return replace(
        answer,
        status=status,
        value=sense * best.cost,
        bound=sense * bound,
        x=best.v,
        certificate=certificate if bound > -math.inf else None,
        note=_OPEN if status in ("feasible", "optimal_inaccurate") else "",
    )


def _assess(view: GeneralisedEigenvalue, x: Array) -> GraphPoint | None:
    """The point with its cost, unless B is singular to within the tolerance of a cone."""
    A, B = view.matrices(x)
    least, largest = scipy.linalg.eigvalsh(B)[[0, -1]]
    if not least > MAX_CONE_VIOLATION * largest:
        return None
    values = scipy.linalg.eigvalsh(A, B)
    size, spread = abs(view.slope * abs(A).max() / largest), abs(view.slope * values[-1])
    cost = math.copysign(1.0, view.slope) * (view.slope * values[-1] + view.offset)
    error = ROUNDING * ((size + spread) * largest / least + abs(view.offset))
    return GraphPoint(x, float(cost), float(error), float(MAX_CONE_VIOLATION * size))
