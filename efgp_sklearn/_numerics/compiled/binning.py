"""Add rows to the Legendre moments of their cells.

Rows in random order would miss the cache at every cell. So each piece of rows is first
sorted into *strips* of consecutive cells, and one strip at a time takes its rows from
every piece. A sorted row holds its position in cell units (d,), then its strengths.
"""

import numpy as np

from ..fourier.hartley import Array
from .jit import jit

# Rows whose polynomials are evaluated together, so that those loops vectorise.
BATCH = 128


@jit
def sort_into_strips(
    X: Array,
    y: Array,
    weights: Array,
    frame: Array,
    offset: Array,
    shift: int,
    strips: Array,
    starts: Array,
    sorted_rows: Array,
) -> None:
    """Sort one piece by counting, and fill ``starts`` (strips + 1,), which is zero.

    ``frame`` (3, d) has the box's lower corner, the cells in a unit of X, and their
    number. A strip has ``2**shift`` cells. Empty ``weights`` mean ones, and ``strips``
    (n,) is overwritten.
    """
    count, ndim = X.shape
    for i in range(count):
        cell = 0
        for axis in range(ndim):
            # A stream accepts rows a rounding error outside its box.
            step = int((X[i, axis] - frame[0, axis]) * frame[1, axis])
            last = int(frame[2, axis]) - 1
            cell = cell * (last + 1) + (
                0 if step < 0 else step if step < last else last
            )
        strips[i] = cell >> shift
        starts[np.uint64(strips[i] + 1)] += 1
    # Each count becomes the start of the strip before, which filling then moves on.
    total = 0
    for strip in range(1, len(starts)):
        starts[strip], total = total, total + starts[strip]
    for i in range(count):
        strip = np.uint64(strips[i] + 1)
        row = np.uint64(starts[strip])
        starts[strip] += 1
        weight = weights[i] if len(weights) else 1.0
        for axis in range(ndim):
            sorted_rows[row, axis] = (X[i, axis] - frame[0, axis]) * frame[1, axis]
        if len(weights):
            sorted_rows[row, -1] = weight
        for k in range(len(offset)):
            sorted_rows[row, np.uint64(ndim + k)] = weight * (y[i, k] - offset[k])


@jit
def add_strips(
    sorted_rows: Array,
    starts: Array,
    shape: Array,
    recipe: Array,
    weighted: bool,
    cells: Array,
    legendre: Array,
    products: Array,
    sums: Array,
) -> None:
    """Add the rows of some strips to ``sums`` (cells, 1 + k, moments).

    ``starts`` (pieces, strips + 1) has the runs of rows. Moment j is moment
    ``recipe[j, 0]`` times the polynomial on axis ``recipe[j, 1]`` of degree
    ``recipe[j, 2]``. ``cells`` (BATCH,), ``legendre`` (d, degree + 1, BATCH) and
    ``products`` (moments, BATCH), with ones at degree zero, are overwritten.
    """
    ndim, n_strengths, n_moments = len(shape), sums.shape[1], len(recipe)
    for strip in range(starts.shape[1] - 1):
        for piece in range(len(starts)):
            stop = starts[piece, strip + 1]
            for first in range(starts[piece, strip], stop, BATCH):
                count = BATCH if first + BATCH < stop else stop - first
                for axis in range(ndim):
                    last = shape[axis] - 1
                    for i in range(count):
                        position = sorted_rows[np.uint64(first + i), axis]
                        step = int(position)
                        step = 0 if step < 0 else step if step < last else last
                        cells[i] = (cells[i] * shape[axis] if axis else 0) + step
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
                # Taking the weight and the first output together halves the loads.
                for i in range(count):
                    row, cell = np.uint64(first + i), np.uint64(cells[i])
                    weight = sorted_rows[row, -1] if weighted else 1.0
                    if n_strengths == 1:
                        for j in range(n_moments):
                            sums[cell, 0, j] += weight * products[j, i]
                        continue
                    strength = sorted_rows[row, ndim]
                    for j in range(n_moments):
                        product = products[j, i]
                        sums[cell, 0, j] += weight * product
                        sums[cell, 1, j] += strength * product
                    for k in range(2, n_strengths):
                        strength = sorted_rows[row, np.uint64(ndim + k - 1)]
                        for j in range(n_moments):
                            sums[cell, k, j] += strength * products[j, i]
