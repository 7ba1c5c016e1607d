"""One progress bar for each stage of a call, however often that stage comes round."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_UNITS = {
    "data pass": " rows",
    "search": " steps",
    "solve": " steps",
    "predict": " points",
}
# Calls that are usually quick show a bar only once they have taken this long.
BRIEF_SECONDS = 0.5


class Bar:
    """A stage's bar, which any thread may move. Without a display it does nothing."""

    def __init__(self, display: Any = None) -> None:
        self._display, self._lock = display, threading.Lock()
        self._piece = 0, 0

    def expect(self, count: int) -> None:
        """Add work to the total."""
        if (display := self._display) is not None:
            display.total = (display.total or 0) + count
            # A notebook's widget has a maximum of its own. Only `reset` would move it,
            # and that also restarts the count and the clock.
            if container := getattr(display, "container", None):
                container.children[1].max = display.total

    def advance(self, count: int = 1, note: str | None = None) -> None:
        """Count work that is done."""
        if (display := self._display) is not None:
            with self._lock:
                if note is not None:
                    display.set_postfix_str(note, refresh=False)
                display.update(count)

    @contextmanager
    def piece(self, count: int) -> Iterator[None]:
        """Count work that is done by the end of a block; see `reached`."""
        if self._display is not None:
            self._piece = self._display.n, count
        yield
        self.reached(1.0)

    def reached(self, share: float) -> None:
        """Show a share of the current piece as done."""
        if self._display is not None:
            start, count = self._piece
            self.advance(max(0, start + int(share * count) - self._display.n))


class _Bars:
    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._displays: list[Any] = []
        self._bars: dict[str, Bar] = {}

    def get(self, stage: str, total: int | None) -> Bar:
        if stage in self._bars:
            if total:
                self._bars[stage].expect(total)
        else:
            # Importing this asks whether a notebook is running.
            from tqdm.auto import tqdm

            options = {"unit": _UNITS[stage], "unit_scale": (total or 0) > 999}
            display = tqdm(
                desc=stage, total=total, delay=self._delay, miniters=0, **options
            )
            self._displays.append(display)
            self._bars[stage] = Bar(display)
        return self._bars[stage]

    def close(self) -> None:
        for display in self._displays:
            display.close()


_SHOWN: ContextVar[_Bars | None] = ContextVar("bars", default=None)


@contextmanager
def showing(verbose: int, delay: float = 0.0) -> Iterator[None]:
    """Show the bars of a call if ``verbose`` is one; more than that prints a log."""
    # Under pythonw and in some services there is no stderr to draw on.
    if verbose != 1 or _SHOWN.get() or sys.stderr is None:
        yield
        return
    token = _SHOWN.set(bars := _Bars(delay))
    try:
        yield
    finally:
        _SHOWN.reset(token)
        bars.close()


def bar(stage: str, total: int | None = None) -> Bar:
    """Return a stage's bar with more work to do. Ask in the thread of the call."""
    return bars.get(stage, total) if (bars := _SHOWN.get()) else Bar()
