"""Ctrl-C while compiled code runs. Python's signal handlers run only between its own steps."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")

# SCS installs a handler of its own while it factorises, and then forgets what that caught. Python's
# handler is put back this often, in seconds.
_POLL = 2e-3


def interruptible(work: Callable[[threading.Event], T], *, is_brief: bool = False) -> T:
    """`work(abandoned)` on another thread, while this one waits and can be interrupted.

    The event is set once nobody waits, and the work should then end as soon as it can.
    """
    abandoned, handler = threading.Event(), signal.getsignal(signal.SIGINT)
    if is_brief or not callable(handler) or threading.current_thread() != threading.main_thread():
        return work(abandoned)
    pool = ThreadPoolExecutor(1)
    try:
        future = pool.submit(work, abandoned)
        while wait([future], _POLL).not_done:
            signal.signal(signal.SIGINT, handler)
        return future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)
