"""Ctrl-C while compiled code runs. Python's signal handlers run only between its own steps."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

# SCS installs a handler of its own while it factorises, and then forgets what that caught. Python's
# handler is put back this often, in seconds.
_POLL = 2e-3
# Seconds in which a solver that has met its time limit may hand back its last iterate.
_GRACE = 0.2


def interruptible(
    work: Callable[[threading.Event], T], *, is_brief: bool = False, seconds: float = math.inf
) -> T:
    """`work(abandoned)` on another thread, while this one waits and can be interrupted.

    The event is set once nobody waits, and the work should then end as soon as it can. Work that
    overruns its `seconds`, as one factorisation can, is abandoned with a `TimeoutError`.
    """
    abandoned, handler = threading.Event(), signal.getsignal(signal.SIGINT)
    hears = callable(handler) and threading.current_thread() == threading.main_thread()
    if is_brief or not (hears or seconds < math.inf):
        return work(abandoned)
    pool, deadline = ThreadPoolExecutor(1), time.perf_counter() + seconds + _GRACE
    try:
        future = pool.submit(work, abandoned)
        while wait([future], _POLL).not_done:
            if hears:
                signal.signal(signal.SIGINT, handler)
            if time.perf_counter() > deadline:
                raise TimeoutError
        return future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)


@contextmanager
def relayed(should_stop: Callable[[Any], bool]) -> Iterator[Callable[[Any], bool]]:
    """A callback for a solver that would drop its exceptions. They are raised after the block.

    A signal's handler can raise as a function is entered, before any `try`. A generator resumes
    inside its `try`.
    """
    caught: list[BaseException] = []

    def watch() -> Generator[bool, Any, None]:
        try:
            progress = yield False
            while True:
                progress = yield should_stop(progress)
        except GeneratorExit:
            return
        except BaseException as error:
            caught.append(error)
        while True:
            yield True

    next(watcher := watch())
    yield watcher.send
    if caught:
        raise caught[0]
