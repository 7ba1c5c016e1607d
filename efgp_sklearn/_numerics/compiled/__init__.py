"""The hot loops, in Numba. A module here is imported when it is first used.

Loading Numba takes about half a second, which most small fits never need to pay.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import batches as batches
    from . import binning as binning
    from . import cells as cells
    from . import cover as cover
    from . import greedy as greedy
    from . import kdtree as kdtree
    from . import lookup as lookup
    from . import simd as simd
    from . import sparse as sparse
    from . import stencil as stencil
    from . import sweeps as sweeps

_MODULES = {
    "batches",
    "binning",
    "cells",
    "cover",
    "greedy",
    "kdtree",
    "lookup",
    "simd",
    "sparse",
    "stencil",
    "sweeps",
}


def __getattr__(name: str) -> Any:
    # Other code, pickle for one, asks every loaded module for names of its own.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f".{name}", __name__)
