"""Real trigonometric series in the Hartley basis, ``cas(t) = cos(t) + sin(t)``.

A series ``f(t) = sum_j c[j] cas(j . t)`` is a real array whose last ``d`` axes
run over ``j = -m, ..., m``. Leading axes hold separate series.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Modes: TypeAlias = tuple[int, ...]


def shape_of(modes: Sequence[int]) -> Modes:
    """Return the array shape that holds modes ``-m, ..., m`` on each axis."""
    return tuple(2 * m + 1 for m in modes)


def size_of(modes: Sequence[int]) -> int:
    """Return the number of coefficients."""
    return prod(shape_of(modes))


def n_active_dims(modes: Sequence[int]) -> int:
    """Return the number of axes with more than one mode, but at least one."""
    return max(1, sum(1 for m in modes if m))


def mirror(series: Array, ndim: int) -> Array:
    """Return a view with ``j`` and ``-j`` swapped."""
    index: Any = (..., *[slice(None, None, -1)] * ndim)
    return series[index]


def to_complex(series: Array, ndim: int) -> Array:
    """Return the coefficients of the same function in the basis ``exp(i j . t)``."""
    return (0.5 - 0.5j) * series + (0.5 + 0.5j) * mirror(series, ndim)


def from_complex(coefficients: Array) -> Array:
    """Invert `to_complex`."""
    return coefficients.real - coefficients.imag


def crop(series: Array, modes: Sequence[int]) -> Array:
    """Return a view of the modes up to ``modes``."""
    sizes = series.shape[-len(modes) :]
    window = [
        slice(n // 2 - m, n // 2 + m + 1) for n, m in zip(sizes, modes, strict=True)
    ]
    index: Any = (..., *window)
    return series[index]


def resize(series: Array, modes: Sequence[int]) -> Array:
    """Return a copy cropped or padded with zeros to ``modes``."""
    ndim = len(modes)
    shared = [min(n // 2, m) for n, m in zip(series.shape[-ndim:], modes, strict=True)]
    result = np.zeros(series.shape[:-ndim] + shape_of(modes), series.dtype)
    crop(result, shared)[...] = crop(series, shared)
    return result


def contract(series: Array, matrices: Sequence[Array]) -> Array:
    """Apply one ``(n_out, n_in)`` matrix along each of the trailing axes."""
    first = series.ndim - len(matrices)
    for matrix in matrices:
        series = np.tensordot(series, matrix, axes=(first, 1))
    return series


def outer_rows(count: int, factors: Sequence[Array]) -> Array:
    """Return the flat outer product (count, n) of each row of some factors."""
    rows = np.ones((count, 1))
    for factor in factors:
        width = rows.shape[1] * factor.shape[1]
        rows = (rows[:, :, None] * factor[:, None, :]).reshape(count, width)
    return rows


def outer_sum(weights: Array, factors: Sequence[Array]) -> Array:
    """Return ``sum_a weights[a] * outer(factors[0][a], factors[1][a], ...)``."""
    leading = outer_rows(len(weights), [weights[:, None], *factors[:-1]])
    return (leading.T @ factors[-1]).reshape([f.shape[1] for f in factors])
