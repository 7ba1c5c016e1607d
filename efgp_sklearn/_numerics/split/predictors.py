"""Kriging weights on small neighbourhoods of a system's points, as sparse matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Spectrum
from ..support.threads import map_in_threads
from .conditionals import LEAST_NOISE, TASK_ROWS, Batch
from .system import SplitSystem


def _by_batch(
    function: Callable[[Batch], Array], X: Array, rows: Array, near: Array
) -> Array:
    """Return a function's results for each of some rows, with neighbours (n, m)."""

    def task(run: slice) -> Array:
        pieces = Batch.pieces(run, near.shape[1])
        return np.vstack([function(Batch(X, rows[p], near[p])) for p in pieces])

    return np.vstack(map_in_threads(task, chunks(len(rows), TASK_ROWS)))


def _errors(batch: Batch, spectrum: Spectrum, noise: Array) -> Array:
    """Return the weights (n, m + 1) of each row's error, at unit variance."""
    factors = batch.whole_matrices(spectrum)
    batch.factor(factors, np.maximum(noise, LEAST_NOISE * spectrum.stationary_variance))
    return batch.by_row(batch.last_rows(factors))


def _matrix(values: Array, columns: Array, width: int) -> sparse.csr_array:
    starts = columns.shape[1] * np.arange(len(columns) + 1, dtype=np.intp)
    entries = np.where(columns < 0, 0, values).ravel(), np.maximum(columns, 0).ravel()
    return sparse.csr_array((*entries, starts), (len(columns), width))


def inverse_columns(
    system: SplitSystem, rows: Array, near: Array
) -> tuple[sparse.csr_array, Array]:
    """Return some rows (m, n) of inverse(C), as their neighbours alone would give them.

    Also returns their entries (m,) on the diagonal, each at most the true one.
    """
    errors = _by_batch(
        lambda batch: _errors(batch, system.spectrum, system.noise),
        system.tree.X,
        rows,
        near,
    )
    errors *= errors[:, -1:].copy()
    return _matrix(errors, np.column_stack([near, rows]), len(system)), errors[:, -1]


def kriging_weights(
    system: SplitSystem, Z: Array, near: Array, term: Spectrum
) -> tuple[sparse.csr_array, Array]:
    """Return the weights (m, n) that predict the field at Z (m, d) from neighbours.

    Also returns the variances (m,) of their errors, as predictors of one term of it.
    """
    whole, size = system.spectrum, near.shape[1] + 1
    X, noise = np.vstack([system.tree.X, Z]), np.r_[system.noise, np.zeros(len(Z))]

    def of_batch(batch: Batch) -> Array:
        errors = _errors(batch, whole, noise)
        weights = -errors[:, :-1] / errors[:, -1:]
        own, field = (
            batch.by_row(batch.whole_matrices(each)[:, -size:])
            for each in (term, whole)
        )
        changes = np.sum(weights * (field - 2 * own)[:, :-1], axis=1)
        return np.column_stack([weights, own[:, -1] + changes])

    found = _by_batch(of_batch, X, np.arange(len(system), len(X), dtype=np.intp), near)
    return _matrix(found[:, :-1], near, len(system)), found[:, -1].copy()
