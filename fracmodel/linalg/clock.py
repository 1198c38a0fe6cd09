"""The clock of the solve in progress, which ends a stage that has no partial answer to give.

A search watches `time_limit` itself and hands in its best point. A factorisation, an elimination or
a proof is of no use half done. It may run `GRACE` seconds longer, and then its next `checkpoint`
raises `OutOfTime`. The table of solvers catches that, and whatever the state holds is judged.

A callback's stop and Ctrl-C both `halt` the clock, so that the solve ends as at a time limit.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")

# Of the second by which a solve may be late, the rest is for the step under way and the judge.
GRACE = 0.4


class OutOfTime(Exception):
    """`time_limit` has ended a stage. It never reaches the user."""


class Clock:
    """Seconds since a solve began. `has_run_out` once a stage was ended, or not begun."""

    def __init__(self, limit: float) -> None:
        self.limit, self.has_run_out, self._started = limit, False, perf_counter()
        self.is_halted = self.was_interrupted = False
        self.durations: dict[Hashable, float] = {}

    @property
    def elapsed(self) -> float:
        """Seconds so far."""
        return perf_counter() - self._started

    def halt(self) -> None:
        """Make this moment the time limit."""
        self.limit, self.has_run_out, self.is_halted = min(self.limit, self.elapsed), True, True

    def interrupt(self) -> None:
        """Halt for Ctrl-C, which is raised again once the answer is in. A second does not wait."""
        if self.was_interrupted:
            raise KeyboardInterrupt
        self.was_interrupted = True
        self.halt()

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """For a block that leaves a valid state wherever Ctrl-C ends it."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupt()

    def enforce(self, work: Callable[[], object]) -> None:
        """Do the work until it ends, or Ctrl-C, or a checkpoint that finds the time is up."""
        token = _enforced.set(self)
        try:
            with self.catching_interrupts():
                work()
        except OutOfTime:
            pass
        finally:
            _enforced.reset(token)


_enforced: ContextVar[Clock | None] = ContextVar("clock", default=None)


def checkpoint(seconds: float = 0.0) -> None:
    """Raise `OutOfTime` unless a step of this many seconds would end within the grace."""
    if (clock := _enforced.get()) is not None and clock.elapsed + seconds > clock.limit + GRACE:
        clock.has_run_out = True
        raise OutOfTime


def uninterruptible(kind: Hashable, step: Callable[[], T]) -> T:
    """`step()`, which is not begun if the last of its kind took longer than the time left."""
    if (clock := _enforced.get()) is None:
        return step()
    checkpoint(clock.durations.get(kind, 0.0))
    started, result = clock.elapsed, step()
    clock.durations[kind] = clock.elapsed - started
    return result
