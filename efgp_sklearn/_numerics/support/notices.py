"""Warnings at the user's own line, and early word of work that will take minutes."""

from __future__ import annotations

import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LONG_SECONDS = 90.0
# A pace that is measured over less than this says little.
_SETTLING_SECONDS = 2.0
# A machine is at most this much slower than the cost models. Time beyond that went into
# something that will not recur, such as compiling or reading.
_SLOWEST = 5


_SILENT = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's warnings about accuracy, for work that only finds a start."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning at the caller's line outside this package."""
    if _SILENT.get() and category is not UserWarning:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("efgp_sklearn.", "functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_long(seconds: float) -> bool:
    """Return whether work of this length deserves a notice."""
    return seconds > _LONG_SECONDS


class LongWork:
    """One stage of a call. It says once, as soon as it knows, that it will be long.

    The clock decides only this notice, and never a result.
    """

    def __init__(self, stage: str, advice: str) -> None:
        self._stage, self._advice = stage, advice
        self._start, self._unsaid = time.perf_counter(), threading.Lock()

    def restart(self) -> None:
        """Measure the pace anew, for another round of the same stage."""
        self._start = time.perf_counter()

    def expect(self, seconds: float) -> None:
        """Take note of a forecast for the whole stage."""
        if is_long(seconds) and self._unsaid.acquire(blocking=False):
            minutes = seconds / 60
            length = f"about {minutes:.0f} minutes" if minutes < 120 else "hours"
            warn(f"{self._stage} may take {length}. {self._advice}", UserWarning)

    def modelled(self, spent: float, left: float) -> None:
        """Take note of a cost model's seconds for the work so far, and for the rest."""
        elapsed = time.perf_counter() - self._start
        known = elapsed > _SETTLING_SECONDS and spent > 0
        pace = min(max(elapsed / spent, 1), _SLOWEST) if known else 1
        self.expect(pace * (spent + left))

    def reached(self, share: float) -> None:
        """Take note of the share of the stage that is done."""
        elapsed = time.perf_counter() - self._start
        if elapsed > _SETTLING_SECONDS and 0 < share < 1:
            self.expect(elapsed / share)


def std_work(count: int, what: str = "The std") -> LongWork:
    """Return the stage of a call that finds standard deviations at so many points."""
    return LongWork(f"{what} at {count:,} points", "Fewer points would shorten it.")


def averages_work(count: int) -> LongWork:
    """Return the stage of a call that finds the std of so many averages."""
    return LongWork(f"The std of {count:,} averages", "Fewer groups would shorten it.")
