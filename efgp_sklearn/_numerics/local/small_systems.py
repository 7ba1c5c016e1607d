"""Kriging on many small neighbourhoods, for which calls from Python would dominate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import compiled
from ..fourier.hartley import Array
from ..kernel.radial import evaluate, slanted
from ..kernel.spectrum import Spectrum
from .cholesky import LEAST_JITTER

# A cell's nodes, and its queries.
Cell = tuple[Array, Array]

# Entries that are worked on at once. With fewer, threads queue for the interpreter.
_BATCH_ENTRIES = 2**19
# With this many queries for each node, factoring again for the next ones costs little.
_QUERIES_A_NODE = 4


def batches(cells: list[Cell]) -> Iterator[list[Cell]]:
    """Group cells, and cut those of many queries, into pieces of like work."""
    batch, entries = [], 0
    for nodes, queries in cells:
        step = max(_QUERIES_A_NODE * len(nodes), _BATCH_ENTRIES // len(nodes))
        for start in range(0, len(queries), step):
            batch.append((nodes, queries[start : start + step]))
            entries += len(nodes) * (len(nodes) // 2 + len(batch[-1][1]))
            if entries >= _BATCH_ENTRIES:
                yield batch
                batch, entries = [], 0
    if batch:
        yield batch


def explained_variance(
    spectrum: Spectrum, sites: Array, noise: Array, X: Array, cells: list[Cell]
) -> Array:
    """Return what each cell's sites explain at its queries among X, end to end.

    The kernel has to be its terms and a constant. NaN marks a failed factorisation,
    and every query where compiled loops cannot call LAPACK.
    """
    sizes, counts = (
        np.array([len(cell[k]) for cell in cells], np.intp) for k in (0, 1)
    )
    if not compiled.cells.CALLS_LAPACK:
        return np.full(counts.sum(), np.nan)
    starts = np.r_[0, np.cumsum(sizes + counts)]
    is_query = np.repeat(
        np.arange(2 * len(cells), dtype=np.intp) % 2 > 0, np.c_[sizes, counts].ravel()
    )
    nodes, queries = (np.concatenate(column) for column in zip(*cells, strict=True))
    points, own_noise = np.empty((X.shape[1], starts[-1])), np.zeros(starts[-1])
    points.T[is_query], points.T[~is_query] = X[queries], sites[nodes]
    variance = spectrum.constant + sum(term.variance for term in spectrum.terms)
    own_noise[~is_query] = np.maximum(noise[nodes], LEAST_JITTER * variance)

    def squares(rates: Array, slant: float) -> Array:
        result = np.empty(sizes @ (sizes + 1 + 2 * counts) // 2)
        compiled.cells.squared_distances(
            slanted(points, slant), rates, starts, sizes, result
        )
        return result

    entries, explained = evaluate(spectrum.terms, squares), np.empty(starts[-1])
    if spectrum.constant:
        entries += spectrum.constant
    letters, work = np.frombuffer(b"LN", np.uint8), np.empty(sizes.max() ** 2 + 1)
    compiled.cells.explained_variance(
        entries,
        own_noise,
        starts,
        sizes,
        letters,
        np.empty(3, np.int32),
        work,
        explained,
    )
    return explained[is_query]
