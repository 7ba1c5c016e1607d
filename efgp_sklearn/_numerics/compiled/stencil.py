"""Spread real values from points to a 4-D grid, and its transpose.

Point i touches a block of the flattened grid from ``corners[i]`` on. That block is a
run of ``w[i]`` at each of the ``offsets`` (len(t[i]) * len(u[i]) * len(v[i]),), times
the entries of ``outer(t[i], u[i], v[i])``.
"""

import numpy as np

from ..fourier.hartley import Array
from .jit import jit


@jit
def spread(
    corners: Array,
    t: Array,
    u: Array,
    v: Array,
    w: Array,
    offsets: Array,
    values: Array,
    grid: Array,
) -> None:
    """Add each value to the grid."""
    for i in range(len(corners)):
        line = 0
        for z in range(t.shape[1]):
            for a in range(u.shape[1]):
                outer = values[i] * t[i, z] * u[i, a]
                for b in range(v.shape[1]):
                    start, value = corners[i] + offsets[line + b], outer * v[i, b]
                    for c in range(w.shape[1]):
                        grid[np.uint64(start + c)] += value * w[i, c]
                line += v.shape[1]


@jit
def interpolate(
    corners: Array,
    t: Array,
    u: Array,
    v: Array,
    w: Array,
    offsets: Array,
    grid: Array,
    values: Array,
) -> None:
    """Set each value from the grid."""
    for i in range(len(corners)):
        total, line = 0.0, 0
        for z in range(t.shape[1]):
            for a in range(u.shape[1]):
                outer = t[i, z] * u[i, a]
                for b in range(v.shape[1]):
                    start, part = corners[i] + offsets[line + b], 0.0
                    for c in range(w.shape[1]):
                        part += grid[np.uint64(start + c)] * w[i, c]
                    total += part * outer * v[i, b]
                line += v.shape[1]
        values[i] = total
