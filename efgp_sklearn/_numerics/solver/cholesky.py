"""Dense Cholesky algebra on rows, for whole data sets and for neighbourhoods alike.

This is Algorithm 2.1 of Rasmussen and Williams, *Gaussian Processes for Machine
Learning*: with ``L L' = K + noise`` and ``v = inverse(L) k(X, x)``, the data explain
``v' v`` of the variance at x. Factors are lower triangular, in C order.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy import linalg

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.radial import TermSum
from ..kernel.spectrum import Kernel
from ..support.threads import single_threaded_blas
from .queries import Values

# OpenBLAS's threaded factorisation has crashed the process at 18,000 rows.
_MOST_THREADED_ROWS = 12_000
# Above this order, the copies that NumPy makes cost more than SciPy's hold on the GIL.
_LARGE_ORDER = 1500
# The least noise, over the diagonal, that a factorisation can tell from rounding.
LEAST_JITTER = 1e-15


def safe_threads(order: int) -> AbstractContextManager[None]:
    """Return a context in which a matrix of this order can be factored."""
    large = order > _MOST_THREADED_ROWS
    return single_threaded_blas(throughout=True) if large else nullcontext()


def cholesky(matrix: Array, noise: Array) -> Array:
    """Return the factor of ``matrix + diag(noise)``, from the matrix's upper half."""
    diagonal = np.diag(matrix).copy()
    np.fill_diagonal(matrix, diagonal + noise)
    try:
        if len(matrix) <= _LARGE_ORDER:
            return np.linalg.cholesky(matrix.T)
        with safe_threads(len(matrix)):
            # An upper factor in Fortran order is a lower one in C order.
            return linalg.cholesky(matrix, check_finite=False).T
    finally:
        np.fill_diagonal(matrix, diagonal)


def cholesky_with_jitter(matrix: Array, noise: Array) -> Array:
    """Like `cholesky`, but raise the noise as far as rounding demands."""
    for jitter in LEAST_JITTER * 10.0 ** np.arange(12, dtype=np.intp):
        try:
            return cholesky(matrix, np.maximum(noise, jitter * np.diag(matrix)))
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("The kernel is not positive definite.")


def solve(factor: Array, right: Array, transposed: bool = False) -> Array:
    """Solve with a factor, or with its transpose, for columns (n, c)."""
    if right.size == 0:
        return right
    flipped = int(not transposed)
    if right.shape[1] == 1:
        # For one column, this takes a third of the time.
        return linalg.blas.dtrsv(factor.T, right[:, 0], trans=flipped)[:, None]
    return linalg.blas.dtrsm(1.0, factor.T, right, trans_a=flipped)


def inverse_diagonal(factor: Array) -> Array:
    """Return the diagonal (n,) of the inverse of a factor's matrix."""
    with safe_threads(len(factor)):
        inverse = linalg.lapack.dtrtri(factor.T)[0]
    return np.einsum("ij,ij->i", inverse, inverse)


def upper_half(kernel: Kernel | TermSum, points: Array) -> Array:
    """Return the kernel matrix's upper half, in strips that stay in the cache."""
    matrix = np.zeros((len(points), len(points)))
    for strip in chunks(len(points), 64):
        rest = slice(strip.start, None)
        matrix[strip, rest] = kernel.between(points[strip], points[rest])
    return matrix


def _pieces(count: int, points: Array) -> list[slice]:
    return chunks(count, max(256, 2**16 // len(points)))


def krige(
    kernel: Kernel | TermSum,
    points: Array,
    factor: Array,
    queries: Values,
    values: Array,
) -> Array:
    """Return what the points explain of each query, then predictions: (n, 1 + k).

    Those are from the points' ``values``, which have k columns.
    """
    found = np.empty((len(queries), 1 + values.shape[1]))
    whitened = solve(factor, values)
    for piece in _pieces(len(queries), points):
        v = solve(factor, queries[piece].between(kernel, points).T)
        found[piece, 0], found[piece, 1:] = np.einsum("ij,ij->j", v, v), v.T @ whitened
    return found


def posterior_covariance(
    kernel: Kernel | TermSum, points: Array, factor: Array, X: Array
) -> Array:
    """Return the covariance (n, n) at X, given observations at the points."""
    pieces = _pieces(len(X), points)
    v = np.hstack([solve(factor, kernel.between(X[p], points).T) for p in pieces])
    matrix = kernel.between(X)
    with safe_threads(len(X)):
        matrix -= v.T @ v
    return matrix
