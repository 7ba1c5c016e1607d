"""Add rows to the Legendre moments of their cells.

Rows in random order would miss the cache at every cell. So each piece of rows is first
sorted into *strips* of consecutive cells, and one strip at a time takes its rows from
every piece. Sorted rows are columns: the position in cell units (d), each output times
the weight (k), and the weight unless it is one.

The innermost loops all run over rows, since short loops of unknown length are slow.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..fourier.hartley import Array
from .jit import COMPILES, jit

# Rows whose polynomials are evaluated together, so that those loops vectorise.
BATCH = 72


def _define_add_four(_: Any, sums: Any, at: Any, factor: Any, values: Any) -> Any:
    """``sums[at : at + 4] += factor * values``, as one vector.

    Numba vectorises only loops, and one of four steps does not repay its checks.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        array, index, scale, four = arguments
        vector, lane = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)
        left = right = vector(ir.Undefined)
        for i in range(4):
            left = builder.insert_element(left, scale, lane(i))
            right = builder.insert_element(
                right, builder.extract_value(four, i), lane(i)
            )
        data = context.make_array(sums)(context, builder, array).data
        place = builder.bitcast(builder.gep(data, [index]), vector.as_pointer())
        product = builder.fmul(left, right, flags=["contract"])
        total = builder.fadd(builder.load(place, align=8), product, flags=["contract"])
        builder.store(total, place, align=8)

    return types.void(sums, at, factor, values), generate


def _add_four_in_python(sums: Array, at: int, factor: float, values: Any) -> None:
    sums[int(at) : int(at) + 4] += factor * np.array(values)


_add_four: Any = intrinsic(_define_add_four) if COMPILES else _add_four_in_python


@jit
def sort_into_strips(
    X: Array,
    y: Array,
    weights: Array,
    frame: Array,
    offset: Array,
    shift: int,
    places: Array,
    order: Array,
    starts: Array,
    columns: Array,
) -> None:
    """Sort one piece by counting, and fill its ``starts`` (strips + 1,) in the columns.

    Only the first of those is given, and the others are zero. ``frame`` (3, d) has the
    box's lower corner, the cells in a unit of X, and their number. A strip has
    ``2**shift`` cells. Empty ``weights`` mean ones. ``places`` (n,) has to be zero,
    and ``order`` (n,) is overwritten.
    """
    count, ndim = X.shape
    for axis in range(ndim):
        low, scale, cells = frame[0, axis], frame[1, axis], frame[2, axis]
        size, last = np.int32(cells), cells - 1
        for i in range(count):
            # A stream accepts rows a rounding error outside its box.
            step = (X[i, axis] - low) * scale
            step = step if step < last else last
            places[i] = places[i] * size + np.int32(step if step > 0 else 0.0)
    for i in range(count):
        places[i] = (places[i] >> shift) + 1
        starts[places[i]] += 1
    # Each count becomes the start of the strip before, which filling then moves on.
    first, total = np.uint64(starts[0]), starts[0]
    for strip in range(1, len(starts)):
        starts[strip], total = total, total + starts[strip]
    for i in range(count):
        strip = places[i]
        order[np.uint64(starts[strip]) - first] = i
        starts[strip] += 1
    # The piece is in the cache and the columns are not, so those are written in order.
    for axis in range(ndim):
        low, scale = frame[0, axis], frame[1, axis]
        for i in range(count):
            columns[axis, first + np.uint64(i)] = (X[order[i], axis] - low) * scale
    for k in range(len(offset)):
        column, centre = np.uint64(ndim + k), offset[k]
        for i in range(count):
            weight = weights[order[i]] if len(weights) else 1.0
            columns[column, first + np.uint64(i)] = weight * (y[order[i], k] - centre)
    for i in range(len(weights)):
        columns[-1, first + np.uint64(i)] = weights[order[i]]


@jit
def add_strips(
    columns: Array,
    starts: Array,
    shape: Array,
    recipe: Array,
    n_outputs: int,
    places: Array,
    strengths: Array,
    legendre: Array,
    products: Array,
    edges: Array,
    earlier: Array,
    sums: Array,
) -> None:
    """Add the rows of some strips to ``sums``, which is (cells, 1 + k, moments), flat.

    ``starts`` (pieces, strips + 1) has the runs of rows. Moment j is moment
    ``recipe[j, 0]`` times the polynomial on axis ``recipe[j, 1]`` of degree
    ``recipe[j, 2]``. ``places`` (BATCH,) is overwritten, and so are ``strengths``
    (1 + k, BATCH), ``legendre`` (d, degree + 1, BATCH) and ``products`` (moments,
    BATCH), which have to be ones. Unless ``earlier`` is empty, each strip of the sums
    starts as a copy of it, between its ``edges`` (strips + 1,).
    """
    ndim, n_moments = len(shape), len(recipe)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    step_k, stride = np.uint64(n_moments), np.uint64((1 + n_outputs) * n_moments)
    for run in range((starts.shape[1] - 1) * len(starts)):
        strip, piece = run // len(starts), run % len(starts)
        if piece == 0 and len(earlier):
            # Copying a strip just before its rows also brings it into the cache.
            for at in range(np.uint64(edges[strip]), np.uint64(edges[strip + 1])):
                sums[at] = earlier[at]
        stop = starts[piece, strip + 1]
        for first in range(starts[piece, strip], stop, BATCH):
            count = BATCH if first + BATCH < stop else stop - first
            for axis in range(ndim):
                size, last = np.int32(shape[axis] if axis else 0), shape[axis] - 1.0
                for i in range(count):
                    position = columns[axis, np.uint64(first + i)]
                    inside = position if position < last else last
                    step = np.int32(inside if inside > 0 else 0.0)
                    places[i] = places[i] * size + step
                    legendre[axis, 1, i] = 2 * (position - step) - 1
                for n in range(2, legendre.shape[1]):
                    a, b = (2 * n - 1) / n, (n - 1) / n
                    for i in range(count):
                        legendre[axis, n, i] = (
                            a * legendre[axis, 1, i] * legendre[axis, n - 1, i]
                            - b * legendre[axis, n - 2, i]
                        )
            for j in range(1, n_moments):
                parent, axis, n = recipe[j, 0], recipe[j, 1], recipe[j, 2]
                for i in range(count):
                    products[j, i] = products[parent, i] * legendre[axis, n, i]
            for column in range(ndim, len(columns)):
                k = (column - ndim + 1) % (1 + n_outputs)
                for i in range(count):
                    strengths[k, i] = columns[column, np.uint64(first + i)]
            for j in range(0, n_moments - 3, 4):
                own = np.uint64(j)
                for i in range(count):
                    four = (
                        products[own, i],
                        products[own + one, i],
                        products[own + two, i],
                        products[own + three, i],
                    )
                    at = places[i] * stride + own
                    _add_four(sums, at, strengths[0, i], four)
                    if n_outputs:
                        _add_four(sums, at + step_k, strengths[1, i], four)
                    for k in range(2, 1 + n_outputs):
                        at_k = at + np.uint64(k) * step_k
                        _add_four(sums, at_k, strengths[k, i], four)
            for k in range(1 + n_outputs):
                for j in range(n_moments - n_moments % 4, n_moments):
                    start, own = np.uint64(k * n_moments + j), np.uint64(j)
                    for i in range(count):
                        at = places[i] * stride + start
                        sums[at] += strengths[k, i] * products[own, i]
