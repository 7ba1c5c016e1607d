"""How every loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on the first call, and keep the result on disk where that is possible.

    Numba's cache does not notice a change in another file, so a compiled function
    calls only those of its own module. A plain 0 has a type of its own, for which a
    callee would be compiled once more; hence ``np.int64(0)``.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No cache folder can be written.
        return numba.njit(**_OPTIONS)(function)
