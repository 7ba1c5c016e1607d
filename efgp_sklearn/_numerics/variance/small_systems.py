"""Kriging on many small neighbourhoods, for which calls from Python would dominate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import compiled
from ..fourier.hartley import Array
from ..kernel.radial import evaluate, slanted
from ..kernel.spectrum import Kernel, Spectrum
from ..solver import cholesky
from ..solver.cholesky import LEAST_JITTER
from ..solver.queries import FieldSlopes, TermValues, Values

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


def _odd_runs(lengths: Array) -> Array:
    """Return a mask that is false and true in turn, for runs of these lengths."""
    return np.repeat(np.arange(len(lengths), dtype=np.intp) % 2 > 0, lengths)


def _compiled(
    spectrum: Spectrum,
    sites: Array,
    noise: Array,
    values: Array,
    queries: Values,
    cells: list[Cell],
) -> Array:
    """Return `krige` for terms and a constant; NaN marks a failed factorisation."""
    sizes, counts = (
        np.array([len(cell[k]) for cell in cells], np.intp) for k in (0, 1)
    )
    starts = np.r_[0, np.cumsum(sizes + counts)]
    is_query = _odd_runs(np.c_[sizes, counts].ravel())
    nodes, which = (np.concatenate(column) for column in zip(*cells, strict=True))
    points, own_noise = np.empty((sites.shape[1], starts[-1])), np.zeros(starts[-1])
    points.T[~is_query], queries = sites[nodes], queries[which]
    variance = spectrum.constant + sum(term.variance for term in spectrum.terms)
    own_noise[~is_query] = np.maximum(noise[nodes], LEAST_JITTER * variance)
    lengths = np.c_[sizes * (sizes + 1) // 2, sizes * counts].ravel()

    def squares(rates: Array, slant: float) -> Array:
        result = np.empty(lengths.sum())
        compiled.cells.squared_distances(
            slanted(points, slant), rates, starts, sizes, result
        )
        return result

    def entries_of(own: Spectrum, X: Array) -> Array:
        points.T[is_query] = X
        found = evaluate(own.terms, squares) if own.terms else np.zeros(lengths.sum())
        return np.add(found, own.constant, out=found) if own.constant else found

    spans = np.ones(len(queries))
    if isinstance(queries, FieldSlopes):
        ahead, behind, spans = queries.difference
        entries, before = entries_of(spectrum, ahead), entries_of(spectrum, behind)
        np.subtract(entries, before, out=entries, where=_odd_runs(lengths))
    else:
        entries = entries_of(spectrum, queries.X)
    if isinstance(queries, TermValues):
        own = entries_of(queries.kernel.spectrum, queries.X)
        np.copyto(entries, own, where=_odd_runs(lengths))
    explained = np.empty(starts[-1])
    own_values = np.zeros((values.shape[1], starts[-1]))
    own_values.T[~is_query] = values[nodes]
    letters, work = np.frombuffer(b"LN", np.uint8), np.empty(sizes.max() ** 2 + 1)
    compiled.cells.explained_variance(
        entries,
        own_noise,
        own_values,
        starts,
        sizes,
        letters,
        np.empty(5, np.int32),
        work,
        explained,
    )
    predicted = own_values[:, is_query] / spans
    return np.column_stack([explained[is_query] / spans**2, predicted.T])


def krige(
    kernel: Kernel,
    sites: Array,
    noise: Array,
    values: Array,
    queries: Values,
    cells: list[Cell],
) -> Array:
    """Return `cholesky.krige` for each cell's run of the queries, end to end.

    The cells' nodes are among some sites (n, d), of this noise (n,) and values (n, k).
    """
    ends = np.cumsum([len(which) for _, which in cells], dtype=np.intp)
    if kernel.spectrum.term_sum and compiled.cells.CALLS_LAPACK:
        found = _compiled(kernel.spectrum, sites, noise, values, queries, cells)
    else:
        found = np.full((ends[-1], 1 + values.shape[1]), np.nan)
    for index in np.flatnonzero(np.isnan(found[ends - 1, 0])):
        (nodes, which), end = cells[index], ends[index]
        factor = cholesky.cholesky_with_jitter(
            kernel.between(sites[nodes]), noise[nodes]
        )
        found[end - len(which) : end] = cholesky.krige(
            kernel, sites[nodes], factor, queries[which], values[nodes]
        )
    return found
