"""Everything that is done to a single-constraint program before a backend sees it."""

from __future__ import annotations

from dataclasses import replace

from fracmodel.certify.feasible_set import Face, survey
from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError
from fracmodel.core.standard_form import FeasibleSet
from fracmodel.reductions.standardisation import Standardisation
from fracmodel.solvers.single.denominator import require_nonnegative


def check_constraint(
    reduction: Standardisation, context: Context
) -> tuple[Standardisation, FeasibleSet] | None:
    """The problem on a set that has an interior, with that set; None if the set is empty."""
    found = survey(reduction.standard, _untimed(context))
    if isinstance(found, Face):
        context.say("check", f"the feasible set is {'a point' if found.single else 'flat'}")
        reduction = reduction.confine(found.point, found.single, context.cache)
        return check_constraint(reduction, context)
    if found is None or not reduction.confined:
        context.say("check", f"the feasible set is {'not ' if found else ''}empty")
    return None if found is None else (reduction, found)


def check_denominator(
    reduction: Standardisation, region: FeasibleSet, context: Context
) -> FeasibleSet:
    """The region, once the denominator is shown never to be negative on it."""
    try:
        region = require_nonnegative(reduction.standard, region, _untimed(context))
    except DenominatorError as error:
        assert error.point is not None
        error.point = reduction.subspace.lift(error.point)
        raise
    context.say(
        "check", f"the denominator is {'positive' if region.definite else 'never negative'}"
    )
    return region


def _untimed(context: Context) -> Context:
    """The checks run to their end whatever the limits: without them no answer means anything."""
    if context.options.time_limit is None:
        return context
    return Context(replace(context.options, time_limit=None), context.cache)
