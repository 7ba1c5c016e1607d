"""Find what a kernel does with each column, and restate it on a frame's axes."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from itertools import combinations_with_replacement
from math import comb, factorial, prod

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
# Each monomial of a polynomial takes a solve.
_MOST_MONOMIALS = 500


def _is_plain(kernel: sk.Kernel) -> bool:
    return reach_of(kernel) in ("constant", "white")


def _is_polynomial(kernel: sk.Kernel) -> bool:
    """Return whether a kernel is a ``DotProduct``, or a whole power of one."""
    if is_a(kernel, sk.Exponentiation):
        whole = kernel.exponent >= 1 and kernel.exponent % 1 == 0
        return whole and is_a(kernel.kernel, sk.DotProduct)
    return is_a(kernel, sk.DotProduct)


def _monomials(polynomial: sk.Kernel, keys: Keys) -> dict[int | tuple, int]:
    """Return a polynomial's `Frame.covariates`, and how often its power has each."""
    degree, counts = int(getattr(polynomial, "exponent", 1)), {}
    if degree > 1 and (size := comb(len(keys) + degree, degree)) > _MOST_MONOMIALS:
        raise UnsupportedKernelError(
            f"{polynomial} of {len(keys)} columns has {size:,} monomials, and "
            f"{_MOST_MONOMIALS} are allowed; choose fewer columns with Columns"
        )
    for order in range(1, degree + 1):
        for factors in combinations_with_replacement(sorted(keys), order):
            powers = [degree - order, *map(factors.count, set(factors))]
            key = factors if order > 1 else factors[0]
            counts[key] = factorial(degree) // prod(map(factorial, powers))
    return counts


def _with_power_inside(power: sk.Exponentiation) -> sk.Kernel:
    """Return a power of a trend with the exponent next to each leaf, if it can move."""
    base, clone = power.kernel, copy(power.kernel)
    if not any(is_a(leaf, sk.DotProduct) for leaf in leaves(base)):
        return power
    if is_a(base, sk.Product):
        clone.k1, clone.k2 = (
            _with_power_inside(k**power.exponent) for k in (base.k1, base.k2)
        )
    elif is_a(base, Columns):
        clone.kernel = _with_power_inside(base.kernel**power.exponent)
    else:
        return power
    return clone


def _rebuilt(
    kernel: sk.Kernel, keys: Keys, place: Callable[[sk.Kernel, Keys], sk.Kernel]
) -> sk.Kernel:
    """Return a kernel without `Columns` and `LonLat`, with each other leaf placed."""
    if is_a(kernel, sk.Exponentiation):
        kernel = _with_power_inside(kernel)
    on_globe, clone = isinstance(keys[0], tuple), copy(kernel)
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        clone.k1, clone.k2 = (_rebuilt(k, keys, place) for k in (kernel.k1, kernel.k2))
        return clone
    if is_a(kernel, sk.Exponentiation) and (on_globe or not _is_polynomial(kernel)):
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


def summands(kernel: sk.Kernel) -> list[sk.Kernel]:
    """Return the terms of a kernel's top-level sum."""
    if is_a(kernel, sk.Sum):
        return summands(kernel.k1) + summands(kernel.k2)
    return [kernel]


def _is_linear(kernel: sk.Kernel) -> bool:
    return all(_is_plain(k) or is_a(k, sk.DotProduct) for k in leaves(kernel))


def is_trend(kernel: sk.Kernel) -> bool:
    """Return whether a kernel is a polynomial of the columns, with no noise."""
    return _is_linear(kernel) and all(reach_of(k) != "white" for k in leaves(kernel))


def _has_power(kernel: sk.Kernel) -> bool:
    if isinstance(kernel, sk.KernelOperator):
        return _has_power(kernel.k1) or _has_power(kernel.k2)
    return isinstance(kernel, sk.Exponentiation) and not all(
        map(_is_plain, leaves(kernel))
    )


def _has_polynomial_term(kernel: sk.Kernel) -> bool:
    """Return whether covariates can hold all the trends, of which one is a power."""
    products = (
        (term, sum(is_a(leaf, sk.DotProduct) for leaf in leaves(term)))
        for term in summands(kernel)
    )
    trends = [(term, count) for term, count in products if count]
    if not any(_has_power(term) for term, _ in trends):
        return False
    return all(count == 1 and _is_linear(term) for term, count in trends)


def needs_frame(kernel: sk.Kernel, n_columns: int) -> bool:
    """Return whether the axes are other than the columns as they are."""
    if has_wrappers(kernel) or _has_polynomial_term(kernel):
        return True
    return _is_linear(kernel) and n_columns > MAX_DIMENSIONS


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
        if _is_polynomial(leaf):
            covariates.update(_monomials(leaf, keys))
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
    ordered = sorted(covariates, key=lambda each: (np.size(each), each))
    return Frame(tuple(parts), tuple(ordered), n_columns)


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
        if _is_polynomial(leaf):
            own = _monomials(leaf, keys)
            counts = np.array([own.get(each, 0) for each in frame.covariates], float)
            return Covariates(leaf, counts, np.array([*map(np.size, frame.covariates)]))
        if isinstance(keys[0], tuple):
            return Columns(leaf, axes.index(keys[0]) + np.arange(3, dtype=np.intp))
        return Columns(leaf, [axes.index(key) for key in keys])

    return _rebuilt(kernel, list(range(frame.n_columns)), place)
