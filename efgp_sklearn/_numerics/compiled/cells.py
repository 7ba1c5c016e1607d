"""Krige many cells, each with its own nodes and queries, in one call.

Cell c has the rows of ``points`` from ``starts[c]`` to ``starts[c + 1]``: first its
``sizes[c]`` nodes, then its queries. Its entries are a row for each point, against the
nodes up to that point: a lower triangle, and then a rectangle.
"""

import re
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas, cython_lapack

from ..fourier.hartley import Array
from .jit import COMPILES, jit


def _from_scipy(library: str, name: str, arguments: int) -> Any:
    """Return a routine by symbol, which unlike a pointer lets its caller be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    add_symbol(f"efgp_sklearn_{name}", address)
    signature = types.void(*[types.voidptr] * arguments)
    return types.ExternalFunction(f"efgp_sklearn_{name}", signature)


def _takes_32_bits(library: Any, name: str) -> bool:
    """Return whether a routine's C signature has ints; some builds have 64 bits."""
    return bool(re.search(r"[( ]int \*", repr(library.__pyx_capi__[name])))


# Whether `explained_variance` may be called.
CALLS_LAPACK = (
    COMPILES
    and _takes_32_bits(cython_lapack, "dpotrf")
    and _takes_32_bits(cython_blas, "dtrsm")
)
_dpotrf = _from_scipy("lapack", "dpotrf", 5)
_dtrtri = _from_scipy("lapack", "dtrtri", 6)
_dtrmm = _from_scipy("blas", "dtrmm", 11)
_dtrsm = _from_scipy("blas", "dtrsm", 11)


@jit
def squared_distances(
    points: Array, rates: Array, starts: Array, sizes: Array, squares: Array
) -> None:
    """Fill the entries with ``sum(rates * (x - x')**2)``, for points (d, n)."""
    entry = 0
    for c in range(len(sizes)):
        for i in range(starts[c + 1] - starts[c]):
            length = i + 1 if i < sizes[c] else sizes[c]
            for axis in range(len(rates)):
                x, rate = points[axis, starts[c] + i], rates[axis]
                for j in range(length):
                    at = np.uint64(entry + j)
                    gap = points[axis, np.uint64(starts[c] + j)] - x
                    squares[at] = (squares[at] if axis else 0.0) + rate * gap * gap
            entry += length


@jit
def explained_variance(
    entries: Array,
    noise: Array,
    values: Array,
    starts: Array,
    sizes: Array,
    letters: Array,
    numbers: Array,
    work: Array,
    explained: Array,
) -> None:
    """Set what its cell's nodes explain at each query; NaN if they do not factor.

    ``noise`` and ``explained`` have a place for each point, and so has each row of
    ``values`` (k, points), whose queries get the prediction from their nodes.
    ``letters`` are the bytes "LN". Five int32 ``numbers``, ``work`` of more than the
    largest square, the entries and the nodes' values are overwritten.
    """
    # LAPACK takes every argument by address. "L" means both lower and left.
    order, count, status = numbers[0:].ctypes, numbers[1:].ctypes, numbers[2:].ctypes
    lower, plain = letters[0:].ctypes, letters[1:].ctypes
    columns, stride = numbers[3:].ctypes, numbers[4:].ctypes
    numbers[3], numbers[4] = values.shape
    one, factor, entry = work[-1:].ctypes, work.ctypes, 0
    work[-1] = 1.0
    for c in range(len(sizes)):
        size, queries = sizes[c], starts[c + 1] - starts[c] - sizes[c]
        numbers[0], numbers[1] = size, queries
        for i in range(size):
            for j in range(i + 1):
                work[np.uint64(j * size + i)] = entries[np.uint64(entry + j)]
            work[i * size + i] += noise[starts[c] + i]
            entry += i + 1
        _dpotrf(lower, order, factor, order, status)
        right, first = entries[entry:].ctypes, starts[c]
        if not numbers[2] and len(values):
            given = values[0, first:].ctypes
            _dtrsm(
                lower,
                lower,
                plain,
                plain,
                order,
                columns,
                one,
                factor,
                order,
                given,
                stride,
            )
        if not numbers[2] and queries > 2 * size:
            # A product is about twice as quick as a solve, and repays the inverse.
            _dtrtri(lower, plain, order, factor, order, status)
            _dtrmm(
                lower,
                lower,
                plain,
                plain,
                order,
                count,
                one,
                factor,
                order,
                right,
                order,
            )
        elif not numbers[2]:
            _dtrsm(
                lower,
                lower,
                plain,
                plain,
                order,
                count,
                one,
                factor,
                order,
                right,
                order,
            )
        for q in range(queries):
            total = 0.0
            for j in range(size):
                value = entries[np.uint64(entry + j)]
                total += value * value
            explained[first + size + q] = np.nan if numbers[2] else total
            for k in range(len(values)):
                total = 0.0
                for j in range(size):
                    total += (
                        entries[np.uint64(entry + j)] * values[k, np.uint64(first + j)]
                    )
                values[k, first + size + q] = total
            entry += size
