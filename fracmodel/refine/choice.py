"""Choose an answer among passes of which none is final.

Every point is evaluated in the user's model, and the least cost that one is sure to reach overrules
any bound or claim that contradicts it. Of what is left, the answer is the first of:

1. the `optimal` pass with the least uncertainty;
2. the latest claim that there is no optimum, unless a later pass has as good a point;
3. the best point, as `optimal_inaccurate` or `feasible`;
4. the latest error.
"""

from __future__ import annotations

import math

from fracmodel.certify.points import typical_cost
from fracmodel.linalg.definite import MAX_CONDITION
from fracmodel.model.errors import DenominatorError, SolverError, detached
from fracmodel.model.program import Program
from fracmodel.model.result import Outcome
from fracmodel.model.tolerances import AS_WRITTEN, PESSIMISM, REFINED, TWO_DIGITS, ZERO_LIMIT
from fracmodel.refine.passes import Pass


def best_of(passes: list[Pass]) -> Outcome:
    """The best that can be said, to the rounding of the model as written."""
    # On a weak axis of a fit, no float meets a row more closely than one rounding of that row.
    strict = 1.0 if passes[0].first.is_factored else REFINED
    feasible = [each for each in passes if each.cost(strict) < math.inf]
    rival = upper_bound(feasible, strict)
    # Failing such a point, one may miss by `AS_WRITTEN` roundings, or one if a pass proved
    # that the set is empty.
    lenient = 1.0 if any(each.state.bound == math.inf for each in passes) else AS_WRITTEN
    usable = feasible or [each for each in passes if each.cost(lenient) < math.inf]
    ranked = _ranked([each for each in usable if each.has_incumbent], passes[0], rival)
    outcomes = [each.outcome(_allowance(each, passes[-1].first), rival) for each in ranked]

    if proved := [k for k, outcome in enumerate(outcomes) if outcome.status == "optimal"]:
        return outcomes[min(proved, key=lambda k: _uncertainty(ranked[k]))]
    for k, each in reversed(list(enumerate(passes))):
        if each.has_incumbent or each.error is not None or _is_contradicted(each, ranked):
            continue
        later = (other.cost(AS_WRITTEN) for other in passes[k + 1 :] if other in ranked)
        if not any(cost <= each.cost(AS_WRITTEN) for cost in later):
            return each.outcome(AS_WRITTEN, rival)
    if passes[-1].may_be_unbounded:  # then no bound from a worse frame is sure either
        outcomes = [each.outcome(AS_WRITTEN, -math.inf) for each in ranked]
    if outcomes:
        return min(outcomes, key=lambda outcome: outcome.status == "feasible")
    for each in reversed(passes):
        if isinstance(each.error, DenominatorError | SolverError):
            raise detached(each.error)
    raise SolverError(
        "every point found is infeasible, or at a pole, once rounding is removed: the model is too "
        "ill-conditioned. Change to better conditioned variables, or centre them near the answer."
    )


def upper_bound(passes: list[Pass], allowance: float) -> float:
    """The least cost, rounding error included, of these passes' feasible points."""
    costs = (
        cost + PESSIMISM * each.reading.abs_error
        for each in passes
        if (cost := each.cost(allowance)) < math.inf
    )
    return min(costs, default=math.inf)


def _is_contradicted(claim: Pass, incumbents: list[Pass]) -> bool:
    """Whether a point lies in a set said to be empty, or reaches a cost said to be unattained."""
    if (infimum := claim.state.unattained) is None:
        return bool(incumbents) and claim.state.bound == math.inf
    return any(each.cost(REFINED) <= infimum.cost for each in incumbents)


def _ranked(incumbents: list[Pass], first: Pass, rival: float) -> list[Pass]:
    """The passes by cost, less those that another outdoes in cost or in precision."""
    if incumbents[1:] and incumbents[0] is first and _lost_an_axis(first, incumbents[1]):
        incumbents = incumbents[1:]
    incumbents = [each for each in incumbents if not _is_beaten(each, rival)] or incumbents
    # One pass may be unable to tell a value from zero, while another sees its digits.
    least = min(map(_uncertainty, incumbents), default=math.inf)
    precise = [each for each in incumbents if _has_digits(each)]
    precise = precise or [each for each in incumbents if _uncertainty(each) <= AS_WRITTEN * least]
    return sorted(precise, key=lambda each: each.cost(AS_WRITTEN))


def _is_beaten(each: Pass, rival: float) -> bool:
    """Whether its cost exceeds `rival` in the first two digits, and beyond its own rounding."""
    cost = each.cost(AS_WRITTEN)
    return cost - rival > TWO_DIGITS * abs(cost) + PESSIMISM * each.reading.abs_error


def _lost_an_axis(first: Pass, later: Pass) -> bool:
    """Whether the first Lagrangian is singular in floats, and the model's factors hold more."""
    proved = first.state.proved
    if proved is None or (proved[1].condition or 0.0) < MAX_CONDITION:
        return False
    return not first.read(later.frame.origin).cancels_as_written()


def _allowance(each: Pass, centred: Program) -> float:
    """How many roundings of the model as written a pass may be off by.

    About a far origin every cost looks like zero. So a value with no digits gets the wide allowance
    only if its error is negligible beside the costs of the centred program.
    """
    if each.first is centred or _has_digits(each):
        return AS_WRITTEN
    return AS_WRITTEN if each.reading.abs_error <= ZERO_LIMIT * typical_cost(centred) else REFINED


def _has_digits(each: Pass) -> bool:
    return each.precision(AS_WRITTEN).within_tol(each.state.bound, TWO_DIGITS)


def _uncertainty(each: Pass) -> float:
    return each.precision(AS_WRITTEN).uncertainty(each.state.bound)
