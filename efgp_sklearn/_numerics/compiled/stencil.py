"""Spread real values from points to a 3-D grid, and its transpose.

Point i touches a block of the flattened grid from ``corners[i]`` on, with the weights
``outer(u[i], v[i], w[i])``. ``plane`` and ``line`` are the grid's strides.
"""

import numpy as np

from ..fourier.hartley import Array
from .jit import jit


@jit
def spread(
    corners: Array,
    u: Array,
    v: Array,
    w: Array,
    plane: int,
    line: int,
    values: Array,
    grid: Array,
) -> None:
    """Add each value to the grid."""
    for i in range(len(corners)):
        for a in range(u.shape[1]):
            for b in range(v.shape[1]):
                start = corners[i] + a * plane + b * line
                value = values[i] * u[i, a] * v[i, b]
                for c in range(w.shape[1]):
                    grid[np.uint64(start + c)] += value * w[i, c]


@jit
def interpolate(
    corners: Array,
    u: Array,
    v: Array,
    w: Array,
    plane: int,
    line: int,
    grid: Array,
    values: Array,
) -> None:
    """Set each value from the grid."""
    for i in range(len(corners)):
        total = 0.0
        for a in range(u.shape[1]):
            for b in range(v.shape[1]):
                start, part = corners[i] + a * plane + b * line, 0.0
                for c in range(w.shape[1]):
                    part += grid[np.uint64(start + c)] * w[i, c]
                total += part * u[i, a] * v[i, b]
        values[i] = total
