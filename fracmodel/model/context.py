"""What every stage of one solve shares: options, the clock, the log and the cache."""

from __future__ import annotations

import copy
import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from fracmodel.linalg.clock import GRACE, Clock
from fracmodel.model.errors import FracModelWarning
from fracmodel.model.monitor import Monitor
from fracmodel.model.options import Options
from fracmodel.model.result import Iteration

T = TypeVar("T")

# Warning filters are global: two threads that overlap in changing them leave them changed.
WARNING_FILTERS = threading.RLock()


class Cache:
    """What one solve of a problem leaves for the next: factorisations and starting points.

    Nothing here is trusted: cached work is keyed by the identity of immutable data, and `hints`
    only choose where a search starts. `suspended` holds searches, each with the data it is about.
    """

    def __init__(self) -> None:
        self.hints: dict[str, Any] = {}
        self.suspended: dict[str, Any] = {}
        self._current: dict[tuple[Any, ...], tuple[Any, Any]] = {}
        self._previous: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def begin(self) -> None:
        """Start a solve, forgetting whatever the last one did not use."""
        self._previous, self._current = self._current, {}

    def cached(self, key: tuple[Any, ...], compute: Callable[[], T]) -> T:
        """`compute()`, unless it ran for this key: strings and numbers by value, else identity."""
        if (entry := self._current.get(tag := _tag(key))) is None:
            # The entry holds the key's objects, so their ids cannot be reused.
            known = tag in self._previous
            entry = self._current[tag] = self._previous.pop(tag) if known else (key, compute())
        return cast(T, entry[1])

    def store(self, key: tuple[Any, ...], value: Any) -> None:
        """Keep what `cached` would compute for this key."""
        self._current[_tag(key)] = key, value

    def clear(self) -> None:
        """Forget everything that was computed."""
        self._previous, self._current = {}, {}

    def __reduce__(self) -> tuple[type[Cache], tuple[()]]:
        return Cache, ()


def _tag(key: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple([part if isinstance(part, (str, float, int)) else (id(part),) for part in key])


class Context:
    """One solve in progress. `memo` holds what this solve computed, so a check runs only once."""

    def __init__(self, options: Options, cache: Cache | None = None) -> None:
        self.options = options
        self.cache = Cache() if cache is None else cache
        self.memo = Cache()
        self.history: list[Iteration] = []
        self.steps = 0
        self.prefers_search = False  # to a semidefinite relaxation, for a step that is not convex
        self.given_limit: float = np.inf if options.time_limit is None else options.time_limit
        self.clock, self._is_stopped = Clock(self.given_limit), False
        self._is_timed, self._advice = True, set[str]()
        self.monitor = Monitor(options, self.clock)
        self.listener: Callable[[Iteration, str], None] | None = self.monitor.hear

    def __enter__(self) -> Context:
        return self

    def __exit__(self, *_: object) -> None:
        """The memo holds searches, which hold the context: a cycle that would keep the matrices."""
        self.memo.clear()
        self.monitor.close()

    def aside(self, **options: Any) -> Context:
        """The context of a side problem: the same clock and memo, but its own iterations.

        Its objective has other units, so the user's `abs_tol` does not hold for it.
        """
        other = copy.copy(self)
        other.options = replace(self.options, **{"max_iters": None, "abs_tol": 0.0, **options})
        other.history, other.steps, other.listener = [], 0, None
        return other

    def quiet(self) -> Context:
        """An `aside` that prints nothing."""
        return self.aside(verbose=False)

    def share(self, share: float, **options: Any) -> Context:
        """A `quiet` context that may take this share of the time that is left."""
        limit = self.elapsed + share * self.seconds_left
        return self.aside(verbose=False, time_limit=limit if limit < np.inf else None, **options)

    def untimed(self) -> Context:
        """For a check that no answer can do without. Only the clock's checkpoints end it."""
        if self.options.time_limit is None and not self.clock.is_halted:
            return self
        other = self.aside(time_limit=None)
        other._is_timed = False
        return other

    def overtime(self) -> Context:
        """For a search that no answer can do without. It may use the clock's grace."""
        limit = self.options.time_limit
        return self if limit is None else self.aside(time_limit=self.given_limit + GRACE)

    def rng(self) -> np.random.Generator:
        """A generator seeded by the options, so that solves repeat."""
        return np.random.default_rng(self.options.seed)

    @property
    def elapsed(self) -> float:
        """Seconds since the solve began."""
        return self.clock.elapsed

    @property
    def seconds_left(self) -> float:
        """Seconds until `time_limit`, infinite without one, and zero once the clock is halted."""
        if (limit := self.options.time_limit) is None:
            return 0.0 if self.clock.is_halted and self._is_timed else np.inf
        return 0.0 if self._is_stopped or self.clock.has_run_out else max(limit - self.elapsed, 0.0)

    @property
    def seconds_to_spare(self) -> float:
        """Seconds for a step that cannot be stopped. Even an `untimed` context has the user's."""
        return min(self.seconds_left, self.given_limit - self.elapsed)

    def stop(self) -> None:
        """Count `time_limit` as reached, since what is left of it is needed to finish."""
        self._is_stopped = True

    @property
    def is_limited(self) -> bool:
        """Whether the user has set `max_iters` or `time_limit`, which replace default budgets."""
        return self.options.max_iters is not None or self.options.time_limit is not None

    @property
    def exhausted(self) -> bool:
        """Whether the user's `max_iters` or `time_limit` has been reached, or the clock halted."""
        most = self.options.max_iters
        return (most is not None and self.steps >= most) or self.seconds_left == 0

    @property
    def cause_of_stop(self) -> str:
        """Why it is `exhausted`, as a clause."""
        if self.clock.is_halted:
            return "it was interrupted" if self.clock.was_interrupted else "the callback ended it"
        return "`max_iters` was reached" if self.seconds_left else "`time_limit` was reached"

    def say(self, stage: str, text: str) -> None:
        """Print one line of the log, if the user asked for it."""
        if self.options.verbose:
            print(f"{stage:<10}{text}")

    def advise(self, text: str) -> None:
        """Warn, once in a solve, that something would make it faster."""
        if not self._advice:
            self._advice.add(text)
            warnings.warn(text, FracModelWarning, stacklevel=2)

    def record(self, value: float, bound: float, residual: float, remark: str = "") -> None:
        """Count one iteration."""
        self.steps += 1
        self.log(value, bound, residual, remark)

    def log(self, value: float, bound: float, residual: float, remark: str = "") -> None:
        """Add the last step counted to the history."""
        self.add_line(Iteration(value, bound, residual, self.elapsed, self.steps), remark)

    def add_line(self, line: Iteration, remark: str) -> None:
        """Add a line to the history, and tell the `listener`."""
        self.history.append(line)
        if self.listener is not None:
            self.listener(line, remark)
        self.monitor.tick(line.seconds)
