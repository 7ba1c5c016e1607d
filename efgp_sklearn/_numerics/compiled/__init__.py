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
    from . import kdtree as kdtree
    from . import lookup as lookup
    from . import sparse as sparse
    from . import stencil as stencil


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return import_module(f".{name}", __name__)
