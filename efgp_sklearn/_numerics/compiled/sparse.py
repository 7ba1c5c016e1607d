"""Sparse matrices by rows, times bundles.

Row i has the ``columns`` up to ``ends[i]``, or else all rows are of one length.
Indices are unsigned, which spares Numba's check for negative ones.
"""

from ..fourier.hartley import Array
from .jit import jit
from .simd import load, plus, store, zero


@jit
def squared_distances(
    queries: Array,
    X: Array,
    rates: Array,
    slant: float,
    ends: Array,
    columns: Array,
    squares: Array,
) -> None:
    """Add the `Squares` of each pair to its entry."""
    last = len(rates) - 1
    for axis in range(len(rates)):
        start, rate = ends[0] - ends[0], rates[axis]
        leans = slant != 0 and axis == last - 1
        for i in range(len(ends) if rate else 0):
            x, across = queries[i, axis], queries[i, last]
            for k in range(start, ends[i]):
                gap = X[columns[k], axis] - x
                if leans:
                    gap += slant * (X[columns[k], last] - across)
                squares[k] += rate * gap * gap
            start = ends[i]


@jit
def symmetric_product(
    first: int, ends: Array, columns: Array, values: Array, x: Array, result: Array
) -> None:
    """Add ``(U + U') x``, for the rows of U from ``first`` on."""
    start = ends[0] - ends[0]
    for i in range(len(ends)):
        own, total = load(x, first + i), load(result, first + i)
        for k in range(start, ends[i]):
            column, value = columns[k], values[k]
            total = plus(total, value, load(x, column))
            store(result, column, plus(load(result, column), value, own))
        store(result, first + i, total)
        start = ends[i]


@jit
def product(columns: Array, values: Array, x: Array, result: Array) -> None:
    """Set ``W x``, for rows (n, m) of W."""
    for i in range(len(columns)):
        total = zero(x)
        for k in range(columns.shape[1]):
            total = plus(total, values[i, k], load(x, columns[i, k]))
        store(result, i, total)


@jit
def transposed_product(columns: Array, values: Array, x: Array, result: Array) -> None:
    """Add ``W' x``, for rows (n, m) of W."""
    for i in range(len(columns)):
        own = load(x, i)
        for k in range(columns.shape[1]):
            column = columns[i, k]
            store(result, column, plus(load(result, column), values[i, k], own))
