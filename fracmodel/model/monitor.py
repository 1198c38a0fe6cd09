"""What a solve shows while it runs: the log, the user's callback, and a progress bar."""

from __future__ import annotations

import math
import multiprocessing
import sys
import threading
from typing import Any

from fracmodel.linalg.clock import Clock
from fracmodel.model.options import Options
from fracmodel.model.result import Iteration
from fracmodel.model.tolerances import CONIC_TOL

# The bar appears after the first number of seconds, and is drawn again at intervals of the second.
BAR_DELAY, _BAR_INTERVAL = 3.0, 0.25


class Monitor:
    """Hears each line of a solve's history. `failure` is what the callback raised."""

    def __init__(self, options: Options, clock: Clock) -> None:
        self._options, self._clock = options, clock
        self.failure: Exception | None = None
        self._due = math.inf if options.verbose or options.callback else BAR_DELAY
        self._last: Iteration | None = None
        self._bar: Any = None

    def hear(self, line: Iteration, remark: str) -> None:
        """Print the line, and give it to the callback, which may halt the clock."""
        options, self._last = self._options, line
        if options.verbose:
            print(
                f"{f'iter {line.step}':<9} {line.seconds:7.2f} s  value {line.value:< 17.10g} "
                f"bound {line.bound:< 17.10g} gap {_percent(line):<10} "
                f"{remark or f'residual {line.residual:.1e}'}"
            )
        if options.callback is None or self._clock.is_halted:
            return
        try:
            if options.callback(line):
                self._clock.halt()
        except KeyboardInterrupt:
            self._clock.interrupt()
        except Exception as error:  # raised from here, it could pass for a solver's failure
            self.failure = error
            self._clock.halt()

    def tick(self, seconds: float) -> None:
        """Draw the bar if that is due. It fills with the digits to which the gap is closed."""
        if seconds < self._due:
            return
        if self._bar is None and not _is_watched():
            self._due = math.inf
            return
        self._due, line, tol = seconds + _BAR_INTERVAL, self._last, self._options.tol or CONIC_TOL
        text, share = f"{seconds:.0f} s", 0.0
        if line is not None:
            text += f", value {line.value:.6g}, bound {line.bound:.6g}, gap {_percent(line)}"
            share = math.log(min(max(_relative_gap(line), tol), 1.0)) / math.log(tol)
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=1.0, leave=False, bar_format="fracmodel |{bar:12}| {desc}")
        self._bar.n = share
        self._bar.set_description_str(text)

    def close(self) -> None:
        """Erase the bar."""
        if self._bar is not None:
            self._bar.close()


def _relative_gap(line: Iteration) -> float:
    if line.value == line.bound:
        return 0.0
    is_known = line.value and math.isfinite(line.value)
    return abs(line.value - line.bound) / abs(line.value) if is_known else math.inf


def _percent(line: Iteration) -> str:
    gap = 100 * _relative_gap(line)
    return f"{gap:.3g}%" if gap < 100 else f"{gap:.0f}%" if gap < 1e6 else "-"


def _is_watched() -> bool:
    """Whether this is the main thread of the main process, on a terminal or in a notebook."""
    if threading.current_thread() is not threading.main_thread():
        return False
    if multiprocessing.parent_process() is not None or sys.stderr is None:
        return False
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
