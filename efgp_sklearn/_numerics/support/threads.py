"""Share the cores between our own threads and those of BLAS.

NumPy and SciPy each bring a BLAS whose idle threads spin. Alternating between the
two, or running our threads beside them, makes small products several times slower.
So BLAS runs on one thread, except in large factorisations.

A BLAS limit belongs to the process in some builds and to a thread in others, and
threadpoolctl 3.8 lets one thread at a time change OpenBLAS's. One rule suits them all:
the thread that lowered a limit restores it, and no thread restores what it did not
lower. A call that overlaps another may so lose the limit early, which costs only time.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# From this order on, a threaded factorisation repays waking the BLAS threads.
_THREADED_ORDER = 1400
# Waking a thread takes up to half a millisecond, so it needs several times that work.
_LEAST_NANOSECONDS = 1.5e6
# Just under the 32 MiB at which glibc's threshold stops growing.
_LARGEST_KEPT_BYTES = 31 * 2**20

_CHANGED = threading.Condition()
# For each thread that has lowered limits, their former values by library path.
_FORMER: dict[int, dict[str, int]] = {}
_LOCAL = threading.local()


@cache
def _libraries(*kinds: str) -> Any:
    return ThreadpoolController().select(user_api=list(kinds))


@cache
def _keep_freed_memory() -> None:
    """Free one large block, which is never touched.

    glibc then keeps freed blocks up to that size for reuse; see mallopt(3). Until some
    such array happens to be freed, page faults take a quarter of a search's time.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


class _Crew:
    """The threads that help one call. They start on first use, and end with it."""

    def __init__(self) -> None:
        _keep_freed_memory()
        self.size = _allowed_threads()
        self.helpers = ThreadPoolExecutor(max(1, self.size - 1))


def _allowed_threads() -> int:
    with _CHANGED:
        pools = _libraries("blas", "openmp").lib_controllers
        limits = {pool.filepath: pool.num_threads for pool in pools}
        for former in _FORMER.values():
            limits |= former
    return max(1, min([os.cpu_count() or 1, *filter(None, limits.values())]))


def thread_count() -> int:
    """Return the user's tightest limit on BLAS or OpenMP; one inside a worker."""
    if getattr(_LOCAL, "is_worker", False):
        return 1
    crew = getattr(_LOCAL, "crew", None)
    return crew.size if crew else _allowed_threads()


@contextmanager
def _with_crew() -> Iterator[None]:
    if getattr(_LOCAL, "crew", None) or getattr(_LOCAL, "is_worker", False):
        yield
        return
    crew = _LOCAL.crew = _Crew()
    try:
        with crew.helpers:
            yield
    finally:
        _LOCAL.crew = None


def _lower_limits(undo: ExitStack) -> None:
    """Set each threaded BLAS to one thread, and leave on ``undo`` how to restore it."""
    blas, former = _libraries("blas"), {}
    for pool in blas.lib_controllers:
        if (before := pool.num_threads or 1) > 1:
            with ExitStack() as attempt:
                attempt.enter_context(
                    blas.select(filepath=pool.filepath).limit(limits=1)
                )
                # Nothing changes while another thread controls this library.
                if pool.num_threads == 1:
                    former[pool.filepath] = before
                    undo.push(attempt.pop_all())
    if former and (thread := threading.get_ident()) not in _FORMER:
        _FORMER[thread] = former
        undo.callback(_FORMER.pop, thread)


@contextmanager
def single_threaded_blas(throughout: bool = False) -> Iterator[None]:
    """Keep BLAS to one thread, and our own threads at hand.

    ``throughout`` first waits for other calls' limits to end, so that none of them
    can give the threads back in the middle of this one.
    """
    undo = ExitStack()
    try:
        with _CHANGED:
            if throughout:
                _CHANGED.wait_for(lambda: _FORMER.keys() <= {threading.get_ident()})
            _lower_limits(undo)
        with _with_crew():
            yield
    finally:
        with _CHANGED:
            undo.close()
            _CHANGED.notify_all()


@contextmanager
def threaded_blas(order: int) -> Iterator[None]:
    """Let BLAS have its threads for dense work on a matrix of this order, if large."""
    former = _FORMER.get(threading.get_ident())
    if order < _THREADED_ORDER or not former or thread_count() == 1:
        yield
        return
    with ExitStack() as undo:
        for path, limit in former.items():
            undo.enter_context(
                _libraries("blas").select(filepath=path).limit(limits=limit)
            )
        yield


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """Apply a function to each item, in order, sharing the cores among the items."""
    items = list(items)
    workers = min(thread_count(), len(items)) if len(items) > 1 else 1
    if workers == 1:
        return [function(item) for item in items]
    pending = deque(enumerate(items))
    results: dict[int, Result] = {}

    def work() -> None:
        _LOCAL.is_worker = True
        try:
            while True:
                try:
                    index, item = pending.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            # After an error or an interrupt, the others start nothing new.
            pending.clear()
            _LOCAL.is_worker = False

    with single_threaded_blas():
        # Where limits belong to threads, each helper has its own to lower.
        task = single_threaded_blas()(work)
        helpers = [_LOCAL.crew.helpers.submit(task) for _ in range(workers - 1)]
        try:
            work()
        finally:
            # A helper that has not started is not needed, and after a fork never would.
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
    for helper in started:
        helper.result()
    return [results[index] for index in range(len(items))]


def shares(count: int, nanoseconds: float) -> list[slice]:
    """Return a run of ``range(count)`` for each thread that this much work repays."""
    worthwhile = int(nanoseconds / _LEAST_NANOSECONDS)
    runs = min(count, worthwhile, thread_count()) if worthwhile > 1 else min(count, 1)
    return [slice(i * count // runs, (i + 1) * count // runs) for i in range(runs)]
