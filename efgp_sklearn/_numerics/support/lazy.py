"""Values that are computed on first use, once, whichever threads ask for them."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")
_LOCKS = "_lazy_locks"


def lock_of(owner: object, name: str) -> threading.RLock:
    """Return the lock that guards one lazy value of one object."""
    # setdefault is atomic, so threads that race here get the same lock.
    return vars(owner).setdefault(_LOCKS, {}).setdefault(name, threading.RLock())


class lazy(Generic[Value]):
    """Like `functools.cached_property`, with a lock for each object.

    That one has no lock from Python 3.12, and before it one lock for all objects.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, owner: object, kind: type | None = None) -> Value:
        if owner is None:
            return self  # type: ignore[return-value]
        state = vars(owner)
        with lock_of(owner, self._name):
            if self._name not in state:
                state[self._name] = self._compute(owner)
        return state[self._name]


class Lazy:
    """A mixin that leaves lazy values and locks behind when sent to another process."""

    def __getstate__(self) -> dict[str, Any]:
        # Another thread may be adding a value, so work on a copy.
        return {
            name: value
            for name, value in vars(self).copy().items()
            if name != _LOCKS and not isinstance(getattr(type(self), name, None), lazy)
        }


class RecentArrays:
    """The arrays that were put in last, up to a total number of entries."""

    def __init__(self, entries: int) -> None:
        self._room, self._lock = entries, threading.Lock()
        self._arrays: OrderedDict[bytes, Any] = OrderedDict()

    def get(self, key: bytes) -> Any:
        """Return an array, or None."""
        return self._arrays.get(key)

    def put(self, key: bytes, array: Any) -> None:
        """Keep an array, and forget the oldest ones to make room."""
        with self._lock:
            if key not in self._arrays:
                self._arrays[key] = array
                self._room -= array.size
            while self._room < 0:
                self._room += self._arrays.popitem(last=False)[1].size
