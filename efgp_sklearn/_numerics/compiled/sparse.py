"""Sparse matrices by rows: row i has the ``columns`` up to ``ends[i]``.

Indices are unsigned, which spares Numba's check for negative ones.
"""

from ..fourier.hartley import Array
from .jit import jit


@jit
def squared_distances(
    queries: Array, X: Array, rates: Array, ends: Array, columns: Array, squares: Array
) -> None:
    """Add ``sum(rates * (query - x)**2)`` to the entry of each pair."""
    for axis in range(len(rates)):
        start = ends[0] - ends[0]
        for i in range(len(ends)):
            x = queries[i, axis]
            for k in range(start, ends[i]):
                gap = X[columns[k], axis] - x
                squares[k] += rates[axis] * gap * gap
            start = ends[i]


@jit
def symmetric_product(
    first: int, ends: Array, columns: Array, values: Array, x: Array, result: Array
) -> None:
    """Add ``(U + U') x``, for the rows of U from ``first`` on."""
    start = ends[0] - ends[0]
    for i in range(len(ends)):
        own, total = x[first + i], 0.0
        for k in range(start, ends[i]):
            total += values[k] * x[columns[k]]
            result[columns[k]] += values[k] * own
        result[first + i] += total
        start = ends[i]


@jit
def gram_product(columns: Array, values: Array, x: Array, result: Array) -> None:
    """Add ``W' W x``, for rows (n, m) of W that are all of one length."""
    for i in range(len(columns)):
        total = 0.0
        for k in range(columns.shape[1]):
            total += values[i, k] * x[columns[i, k]]
        for k in range(columns.shape[1]):
            result[columns[i, k]] += values[i, k] * total
