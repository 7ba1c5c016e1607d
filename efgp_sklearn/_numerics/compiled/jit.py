"""How every loop is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}
# With NUMBA_DISABLE_JIT=1 the loops run as Python, so they have to be valid there too.
COMPILES = not vars(numba.config)["DISABLE_JIT"]


class _ForgivingCache:
    """A function's cache on disk, whose failures cost a compile and no more."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception:
            # Unpickling a damaged file can raise anything. An empty index lets the next
            # save succeed, and cannot point to code that a failed save left stale.
            with suppress(OSError):
                self._cache.flush()
            return None

    def load_overload(self, *arguments: Any) -> Any:
        return self._attempt(self._cache.load_overload, *arguments)

    def save_overload(self, *arguments: Any) -> None:
        self._attempt(self._cache.save_overload, *arguments)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on the first call, and keep the result on disk where that is possible.

    Numba's cache does not notice a change in another file, so a compiled function
    calls only those of its own module, and `simd`. A plain 0 has a type of its own, for
    which a callee would be compiled once more; hence ``np.int64(0)``.
    """
    try:
        loop: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):
        # No cache folder can be written.
        return numba.njit(**_OPTIONS)(function)
    # Numba has no public hook for its cache.
    if hasattr(loop, "_cache"):
        loop._cache = _ForgivingCache(loop._cache)
    return loop


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each caller, for a step so short that a call would outweigh it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
