"""Spread a bundle from points to a 4-D grid, and its transpose.

Point i touches a block of the flattened grid from ``corners[i]`` on. That block is a
run of ``w[i]`` at each of the ``offsets`` (len(t[i]) * len(u[i]) * len(v[i]),), times
the entries of ``outer(t[i], u[i], v[i])``.
"""

from ..fourier.hartley import Array
from .jit import jit
from .simd import load, plus, store, zero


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
        own, line = load(values, i), 0
        for z in range(t.shape[1]):
            for a in range(u.shape[1]):
                outer = t[i, z] * u[i, a]
                for b in range(v.shape[1]):
                    start = corners[i] + offsets[line + b]
                    value = plus(zero(grid), outer * v[i, b], own)
                    for c in range(w.shape[1]):
                        node = start + c
                        store(grid, node, plus(load(grid, node), w[i, c], value))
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
        total, line = zero(grid), 0
        for z in range(t.shape[1]):
            for a in range(u.shape[1]):
                outer = t[i, z] * u[i, a]
                for b in range(v.shape[1]):
                    start, part = corners[i] + offsets[line + b], zero(grid)
                    for c in range(w.shape[1]):
                        part = plus(part, w[i, c], load(grid, start + c))
                    total = plus(total, outer * v[i, b], part)
                line += v.shape[1]
        store(values, i, total)
