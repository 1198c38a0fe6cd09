"""Everything that is done to a single-constraint program before a backend sees it."""

from __future__ import annotations

from dataclasses import replace

from fracmodel.checks.denominator import require_nonnegative
from fracmodel.checks.feasible import Face, survey
from fracmodel.core.context import Context
from fracmodel.core.errors import DenominatorError
from fracmodel.numerics.task import Region
from fracmodel.reductions.standard import Standard


def check_constraint(standard: Standard, context: Context) -> tuple[Standard, Region] | None:
    """The problem on a set that has an interior, with that set; None if the set is empty."""
    found = survey(standard.task, _untimed(context))
    if isinstance(found, Face):
        context.say("check", f"the feasible set is {'a point' if found.single else 'flat'}")
        standard = standard.confine(found.point, found.single, context.memory)
        return check_constraint(standard, context)
    if found is None or not standard.confined:
        context.say("check", f"the feasible set is {'not ' if found else ''}empty")
    return None if found is None else (standard, found)


def check_denominator(standard: Standard, region: Region, context: Context) -> Region:
    """The region, once the denominator is shown never to be negative on it."""
    try:
        region = require_nonnegative(standard.task, region, _untimed(context))
    except DenominatorError as error:
        assert error.point is not None
        error.point = standard.flat.lift(error.point)
        raise
    context.say(
        "check", f"the denominator is {'positive' if region.definite else 'never negative'}"
    )
    return region


def _untimed(context: Context) -> Context:
    """The checks run to their end whatever the limits: without them no answer means anything."""
    if context.options.time_limit is None:
        return context
    return Context(replace(context.options, time_limit=None), context.memory)
