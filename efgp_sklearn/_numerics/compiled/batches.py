"""Dense algebra on many small matrices at once, where LAPACK's calls would dominate.

The last axis runs over the `LANES` matrices of a group, so that every loop vectorises.
Matrices are (groups, m (m + 1) / 2, LANES), the lower triangle row by row, and vectors
are (groups, m, LANES).
"""

import numpy as np

from ..fourier.hartley import Array
from .jit import jit

# Enough to fill the vector units, and few enough for a group to stay in the cache.
LANES = 32


@jit
def squared_distances(points: Array, rates: Array, squares: Array) -> None:
    """Fill the matrices of ``sum(rates * (x - x')**2)`` for d vectors of points."""
    for g in range(len(squares)):
        for axis in range(len(rates)):
            x, rate, entry = points[axis, g], rates[axis], 0
            for i in range(len(x)):
                for j in range(i + 1):
                    for lane in range(LANES):
                        gap = x[i, lane] - x[j, lane]
                        before = squares[g, entry + j, lane] if axis else 0.0
                        squares[g, entry + j, lane] = before + rate * gap * gap
                entry += i + 1


@jit
def _eliminate(
    left: Array, row: int, right: Array, other: int, count: int, target: Array, at: int
) -> None:
    """Subtract from an entry the dot product of two runs of ``count`` entries."""
    for k in range(0, count - 3, 4):
        a, b = np.uint64(row + k), np.uint64(other + k)
        a1 = np.uint64(row + k + 1)
        a2 = np.uint64(row + k + 2)
        a3 = np.uint64(row + k + 3)
        b1 = np.uint64(other + k + 1)
        b2 = np.uint64(other + k + 2)
        b3 = np.uint64(other + k + 3)
        for lane in range(LANES):
            target[at, lane] -= (
                left[a, lane] * right[b, lane]
                + left[a1, lane] * right[b1, lane]
                + left[a2, lane] * right[b2, lane]
                + left[a3, lane] * right[b3, lane]
            )
    for k in range(count - count % 4, count):
        for lane in range(LANES):
            target[at, lane] -= left[row + k, lane] * right[other + k, lane]


@jit
def cholesky(matrices: Array, noise: Array) -> None:
    """Factor ``matrix + diag(noise)`` in place; the diagonal gets its reciprocal.

    A pivot cannot be less than its noise, so rounding is not allowed to make it so.
    """
    total = np.empty((1, LANES))
    for g in range(len(matrices)):
        factor, row = matrices[g], np.int64(0)
        for i in range(noise.shape[1]):
            other = np.int64(0)
            for j in range(i + 1):
                for lane in range(LANES):
                    total[0, lane] = factor[row + j, lane]
                _eliminate(factor, row, factor, other, j, total, 0)
                if j < i:
                    for lane in range(LANES):
                        factor[row + j, lane] = total[0, lane] * factor[other + j, lane]
                else:
                    for lane in range(LANES):
                        left = total[0, lane] if total[0, lane] > 0 else 0.0
                        factor[row + j, lane] = 1 / np.sqrt(left + noise[g, i, lane])
                other += j + 1
            row += i + 1


@jit
def solve(factors: Array, vectors: Array, transposed: bool) -> None:
    """Solve in place with what `cholesky` left, or with its transpose."""
    size = vectors.shape[1]
    for g in range(len(factors)):
        factor, x = factors[g], vectors[g]
        for step in range(size):
            i = size - 1 - step if transposed else step
            row = i * (i + 1) // 2
            for j in range(0 if transposed else i):
                for lane in range(LANES):
                    x[i, lane] -= factor[row + j, lane] * x[j, lane]
            for lane in range(LANES):
                x[i, lane] *= factor[row + i, lane]
            for j in range(i if transposed else 0):
                for lane in range(LANES):
                    x[j, lane] -= factor[row + j, lane] * x[i, lane]


@jit
def add_product(matrices: Array, vectors: Array, results: Array) -> None:
    """Add each symmetric matrix times its vector to the results."""
    for g in range(len(matrices)):
        matrix, x, result, row = matrices[g], vectors[g], results[g], 0
        for i in range(len(x)):
            for j in range(i + 1):
                for lane in range(LANES):
                    result[i, lane] += matrix[row + j, lane] * x[j, lane]
            for j in range(i):
                for lane in range(LANES):
                    result[j, lane] += matrix[row + j, lane] * x[i, lane]
            row += i + 1
