"""Find what a kernel does with each column, and restate it on a frame's axes."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.data.frame import Frame
from .._numerics.data.sphere import Sphere
from .._numerics.fourier.hartley import Array
from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.weight_space.planner import MAX_DIMENSIONS
from .._wrapper import Wrapper
from ..kernels import Columns, LonLat, Rotated
from .leaf_kernels import Covariates, leaf_of, reach_of
from .subclasses import is_a

# The columns that a kernel is given, as `Frame.keys` has them.
Keys = list[int | tuple]


def _is_plain(kernel: sk.Kernel) -> bool:
    return reach_of(kernel) in ("constant", "white")


def _rebuilt(
    kernel: sk.Kernel, keys: Keys, place: Callable[[sk.Kernel, Keys], sk.Kernel]
) -> sk.Kernel:
    """Return a kernel without `Columns` and `LonLat`, with each other leaf placed."""
    on_globe, clone = isinstance(keys[0], tuple), copy(kernel)
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        clone.k1, clone.k2 = (_rebuilt(k, keys, place) for k in (kernel.k1, kernel.k2))
        return clone
    if is_a(kernel, sk.Exponentiation):
        clone.kernel = _rebuilt(kernel.kernel, keys, place)
        return clone
    if on_globe and isinstance(kernel, Wrapper | sk.DotProduct):
        raise UnsupportedKernelError("LonLat takes kernels of distance alone")
    if is_a(kernel, Columns):
        chosen = [keys[i] for i in kernel._positions(len(keys))]
        return _rebuilt(kernel.kernel, chosen, place)
    if is_a(kernel, LonLat):
        kernel._check(len(keys))
        return _rebuilt(kernel.kernel, [(tuple(keys), float(kernel.radius))] * 3, place)
    return kernel if _is_plain(kernel) else place(kernel, keys)


def leaves(kernel: sk.Kernel) -> list[sk.Kernel]:
    """Return the kernels that a kernel is built from, in the order of theta."""
    if isinstance(kernel, sk.KernelOperator):
        return leaves(kernel.k1) + leaves(kernel.k2)
    wraps = isinstance(kernel, sk.Exponentiation | Wrapper)
    return (
        leaves(kernel.kernel) if wraps and type(kernel) is not Covariates else [kernel]
    )


def has_wrappers(kernel: sk.Kernel) -> bool:
    """Return whether any part of a kernel sees other coordinates than X's own."""
    if isinstance(kernel, sk.KernelOperator):
        return has_wrappers(kernel.k1) or has_wrappers(kernel.k2)
    if isinstance(kernel, sk.Exponentiation):
        return has_wrappers(kernel.kernel)
    return isinstance(kernel, Wrapper)


def needs_frame(kernel: sk.Kernel, n_columns: int) -> bool:
    """Return whether the axes are other than the columns as they are."""
    linear = all(_is_plain(k) or is_a(k, sk.DotProduct) for k in leaves(kernel))
    return has_wrappers(kernel) or (linear and n_columns > MAX_DIMENSIONS)


def frame_of(
    kernel: sk.Kernel, n_columns: int, places: Callable[[list[int]], Array]
) -> Frame | None:
    """Return the frame for a kernel, or None if it needs none.

    ``places`` returns typical values (n, 2) of a longitude's and a latitude's column.
    """
    if not needs_frame(kernel, n_columns):
        return None
    covariates: set = set()
    # Waves run along axis 0, and a shear joins the last two.
    ranks: dict[int | tuple, int] = {}

    def note(leaf: sk.Kernel, keys: Keys) -> sk.Kernel:
        if is_a(leaf, sk.DotProduct):
            covariates.update(keys)
            return leaf
        record = leaf_of(leaf)
        rank = isinstance(leaf, Rotated) - bool(record and record.waves)
        ranks.update({key: ranks.get(key) or rank for key in keys})
        return leaf

    _rebuilt(kernel, list(range(n_columns)), note)
    parts = [
        Sphere.facing(key[0], key[1], places(list(key[0])))
        if isinstance(key, tuple)
        else key
        for key in sorted(ranks, key=ranks.__getitem__)
    ]
    return Frame(tuple(parts), tuple(sorted(covariates)), n_columns)


def longitudes(kernel: sk.Kernel, n_columns: int) -> list[int]:
    """Return the columns that a kernel takes as longitudes and as nothing else."""
    east, other = set(), set()

    def note(leaf: sk.Kernel, keys: Keys) -> sk.Kernel:
        for key in keys:
            if isinstance(key, tuple):
                east.add(key[0][0])
            other.add(key[0][1] if isinstance(key, tuple) else key)
        return leaf

    try:
        _rebuilt(kernel, list(range(n_columns)), note)
    except UnsupportedKernelError:
        return []
    return sorted(east - other)


def on_frame(kernel: sk.Kernel, frame: Frame) -> sk.Kernel:
    """Return the same kernel of a frame's axes, with the same theta."""
    axes = frame.keys

    def place(leaf: sk.Kernel, keys: Keys) -> sk.Kernel:
        if is_a(leaf, sk.DotProduct):
            return Covariates(leaf, np.isin(frame.covariates, keys))
        if isinstance(keys[0], tuple):
            return Columns(leaf, axes.index(keys[0]) + np.arange(3, dtype=np.intp))
        return Columns(leaf, [axes.index(key) for key in keys])

    return _rebuilt(kernel, list(range(frame.n_columns)), place)
