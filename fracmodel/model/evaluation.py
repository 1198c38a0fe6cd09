"""The user's own expressions at a point, with no part in it for anything that was read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fracmodel.linalg.arrays import ROUNDING, Array, scatter


class Measured(NamedTuple):
    """A number or an array, and for each entry how far it may be from the truth.

    The value is NaN or infinite outside the domain. The error is not finite beside a pole.
    """

    value: Any
    error: Any


class Residual(NamedTuple):
    """A constraint as `value <= 0`, or `value == 0` if `equality`, which may be complex.

    Entries are listed by columns. A cone has the amount by which each of its cones is missed.
    """

    name: str
    value: Any
    error: Any
    equality: bool = False


class Evaluation(NamedTuple):
    """The objective, and then each constraint in the user's order.

    After those come the conditions that no constraint states: signs, bounds and atoms' domains.
    """

    objective: Measured
    residuals: list[Residual]


class Original(Protocol):
    """A model as the user wrote it."""

    def at(
        self, x: Array, rtol: float = ROUNDING, sizes: Array | None = None, quick: bool = False
    ) -> Evaluation:
        """The model at the real coordinates x, stacked as the front end stacks them.

        An error is the change that errors of `rtol` in all data, and of `rtol * sizes` in x, can
        make. `sizes` is |x| by default, and then the default `rtol` gives the rounding error. If
        `quick`, errors may be underestimated, so what holds within them holds in any case.
        """


def propagated(function: Callable[[list[Any]], Any], args: Sequence[Measured]) -> Measured:
    """Any function of estimates, with its largest change as their errors take several signs.

    If only those errors put the arguments outside its domain, the value is one from inside, and
    has no correct digit.
    """
    value = function([arg.value for arg in args])
    samples = []
    for pattern in (np.ones_like, _outwards, _irregular):
        steps = [arg.error * pattern(arg.value) for arg in args]
        for first, others in [(1, 1), (-1, -1), (1, -1), (-1, 1)][: 2 * len(args)]:
            moved = [
                arg.value + (others if k else first) * step
                for k, (arg, step) in enumerate(zip(args, steps, strict=True))
            ]
            samples.append(function(moved))
    is_inside = np.isfinite(value)
    for sample in samples:
        value = np.where(np.isfinite(value) | ~np.isfinite(sample), value, sample)
    changes = abs(np.array(samples) - value)
    error = np.where(np.isfinite(changes), changes, 0.0).max(axis=0)
    error = error + np.where(is_inside | ~np.isfinite(value), 0.0, abs(value))
    is_known = all(np.isfinite(arg.error).all() for arg in args)
    return Measured(value, error if is_known else np.full(np.shape(value), np.inf))


def _outwards(value: Any) -> Any:
    return np.sign(value) + (value == 0)


def _irregular(value: Any) -> Any:
    """The identity for a square matrix, which moves its eigenvalues; else no pattern at all."""
    shape = np.shape(value)
    if len(shape) == 2 and shape[0] == shape[1]:
        return np.eye(shape[0])
    return scatter(np.size(value)).reshape(shape)


def divided(top: Measured, bottom: Measured) -> Measured:
    """|(a + e) / (b + f) - a / b| <= (|e| + |a / b| |f|) / (|b| - |f|), if that is positive."""
    value = np.divide(top.value, bottom.value)
    room = np.maximum(abs(bottom.value) - bottom.error, 0.0)
    return Measured(value, np.divide(top.error + abs(value) * bottom.error, room))
