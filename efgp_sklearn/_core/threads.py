"""Share the cores between our own threads and those of BLAS.

NumPy and SciPy each bring a BLAS whose idle threads spin. Alternating between the
two, or running our threads beside them, makes small products several times slower.
So BLAS runs on one thread, except in large factorisations.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADED_ORDER = 1400


@cache
def _pools(*kinds: str) -> list[Any]:
    return ThreadpoolController().select(user_api=list(kinds)).lib_controllers


class _Hold:
    """The process's BLAS limit: the first holder lowers it, the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.saved: list[int] = []
        self.cores = 1

    def set_limits(self, limits: Iterable[int]) -> None:
        for pool, limit in zip(_pools("blas"), limits, strict=False):
            pool.set_num_threads(limit)


_HOLD = _Hold()
_LOCAL = threading.local()


def _allowed_cores() -> int:
    limits = [pool.num_threads for pool in _pools("blas", "openmp")]
    return max(1, min([os.cpu_count() or 1, *filter(None, limits)]))


def thread_count() -> int:
    """Return the tightest limit set on BLAS or OpenMP; one inside a worker."""
    if getattr(_LOCAL, "is_worker", False):
        return 1
    return _HOLD.cores if _HOLD.holders else _allowed_cores()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread."""
    with _HOLD.lock:
        if _HOLD.holders == 0:
            _HOLD.cores = _allowed_cores()
            _HOLD.saved = [pool.num_threads or 1 for pool in _pools("blas")]
            _HOLD.set_limits([1] * len(_HOLD.saved))
        _HOLD.holders += 1
    try:
        yield
    finally:
        with _HOLD.lock:
            _HOLD.holders -= 1
            if _HOLD.holders == 0:
                _HOLD.set_limits(_HOLD.saved)


@contextmanager
def threaded_blas(order: int) -> Iterator[None]:
    """Let BLAS have its threads for dense work on a matrix of this order, if large."""
    if order < _THREADED_ORDER or not _HOLD.holders or thread_count() == 1:
        yield
        return
    _HOLD.set_limits(_HOLD.saved)
    try:
        yield
    finally:
        _HOLD.set_limits([1] * len(_HOLD.saved))


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """Apply a function to each item, in order, sharing the cores among the items."""
    items = list(items)
    workers = min(thread_count(), len(items)) if len(items) > 1 else 1
    if workers == 1:
        return [function(item) for item in items]
    executor = ThreadPoolExecutor(
        workers, initializer=setattr, initargs=(_LOCAL, "is_worker", True)
    )
    with single_threaded_blas():
        try:
            return list(executor.map(function, items))
        finally:
            executor.shutdown(cancel_futures=True)
