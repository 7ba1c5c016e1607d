"""Large arrays whose memory is used again once nothing refers to them."""

from __future__ import annotations

import weakref
from collections import deque
from contextlib import suppress
from math import prod

import numpy as np
from numpy.typing import NDArray


class Spare:
    """Hands out uninitialised arrays, in the memory of the last one that was dropped.

    The system clears fresh memory page by page, which can take as long as filling it.
    """

    def __init__(self) -> None:
        self._idle: deque[NDArray[np.float64]] = deque(maxlen=1)

    def empty(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """Return an array of floats that shares no memory with a live one."""
        size, memory = prod(shape), None
        with suppress(IndexError):
            memory = self._idle.pop()
        if memory is None or len(memory) < size:
            memory = np.empty(size)
        # NumPy traces views no further back than a buffer, so all keep this one alive.
        owner = np.frombuffer(memory.data, count=size)
        weakref.finalize(owner, _give_back, weakref.ref(self), memory).atexit = False
        return owner.reshape(shape)

    def release(self) -> None:
        """Free the memory that is not in use."""
        self._idle.clear()


def _give_back(lender: weakref.ref[Spare], memory: NDArray[np.float64]) -> None:
    if spare := lender():
        spare._idle.append(memory)
