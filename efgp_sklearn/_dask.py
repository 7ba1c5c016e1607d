"""Dask collections as a source of rows, and lazy predictions. Needs the dask extra."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from ._core.hartley import Array
from ._core.rows import Rows, add
from ._inputs import as_points, as_rows, as_targets, is_dask, refuse_misreadings

_FAN_IN = 4
_LEAST_TASKS = 16


def stand_in(X: Any) -> Any:
    """Return an empty local object with the features of X, for checking them."""
    refuse_misreadings(X, "X")
    if X.ndim != 2:
        as_points(np.zeros((1,) * X.ndim))
    if hasattr(X, "columns"):
        import pandas as pd

        return pd.DataFrame(np.zeros((1, len(X.columns))), columns=X.columns)
    return np.zeros((1, int(_whole_rows(X).shape[1])))


def _whole_rows(array: Any) -> Any:
    """Return an array whose blocks hold whole rows."""
    if array.ndim == 2 and (array.numblocks[1] > 1 or np.isnan(array.shape[1])):
        if np.isnan(array.shape[1]):
            array = array.copy().compute_chunk_sizes()
        return array.rechunk({1: -1})
    return array


def _blocks(collection: Any) -> list[Any]:
    if isinstance(collection, da.Array):
        return list(_whole_rows(collection).to_delayed(optimize_graph=False).ravel())
    return list(collection.to_delayed())


def _lengths(collection: Any, compute: bool) -> tuple[int, ...] | None:
    if isinstance(collection, da.Array) and not np.isnan(collection.shape[0]):
        return collection.chunks[0]
    return (
        dask.compute(*map(dask.delayed(len), _blocks(collection))) if compute else None
    )


def _aligned(values: Any, X: Any, name: str) -> list[Any]:
    """Return blocks of ``values`` that pair with the blocks of X."""
    count = len(_blocks(X))
    if values is None or np.isscalar(values):
        return [values] * count
    refuse_misreadings(values, name)
    if is_dask(values) and len(own := _blocks(values)) == count:
        if _lengths(values, False) == _lengths(X, False):
            return own
    lengths = _lengths(X, compute=True)
    assert lengths is not None
    if not is_dask(values):
        values = da.from_array(as_targets(values), chunks=-1)
    elif not isinstance(values, da.Array):
        values = values.astype(float).to_dask_array(lengths=True)
    elif np.isnan(values.shape[0]):
        values = values.copy().compute_chunk_sizes()
    if len(values) != sum(lengths):
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has "
            f"{sum(lengths)} rows and {name} has {len(values)}."
        )
    edges = np.cumsum([0, *lengths])
    pieces = (
        values[a:b].rechunk(-1) for a, b in zip(edges[:-1], edges[1:], strict=True)
    )
    return [_blocks(piece)[0] for piece in pieces]


def _rows(X: Any, y: Any, weights: Any) -> Rows | None:
    if len(X) != len(y):
        raise ValueError(
            f"A partition of X has {len(X)} rows and its partition of y has {len(y)}. "
            "Give them the same partitions, or call compute_chunk_sizes() on both."
        )
    return as_rows(as_points(X), as_targets(y), weights, None) if len(X) else None


def _join(parts: Sequence[Rows | None]) -> Rows | None:
    present = [part for part in parts if part is not None]
    if len(present) > 1:
        return Rows.joined([part.load() for part in present])
    return present[0] if present else None


@dataclass(frozen=True)
class _Job:
    """Keeps Dask from taking the function's arguments apart."""

    function: Callable[[Rows], Any]
    size: int

    def reduce(self, *parts: Rows | None) -> Any:
        rows = _join(parts)
        return rows and rows.reduce(self.function, self.size, threads=False)

    def sample(self, rows: Rows | None) -> Rows | None:
        return rows and rows.sample(self.size)

    def apply(self, *parts: Rows | None) -> Any:
        rows = _join(parts)
        assert rows is not None
        return self.function(rows)


def _add(*parts: Any) -> Any:
    return add(parts)


class DaskRows:
    """A `Source` whose rows stay on the workers; only sums come back."""

    uneven = False

    def __init__(self, X: Any, y: Any, sample_weight: Any) -> None:
        if not is_dask(X):
            X = da.from_array(as_points(X), chunks=(2**20, -1))
        if y is None:
            as_targets(y)
        triples = zip(
            _blocks(X),
            _aligned(y, X, "y"),
            _aligned(sample_weight, X, "sample_weight"),
            strict=True,
        )
        self._partitions = [dask.delayed(_rows)(*triple) for triple in triples]
        self._count: int | None = None

    def reduce(self, function: Callable[[Rows], Any], chunk_rows: int) -> Any:
        """Return the sum of a function over the partitions, added in a tree."""
        parts, group = self._partitions, 1
        if self._count:
            # Small partitions share a task, since each task pays for one FFT.
            group = max(
                1,
                min(chunk_rows * len(parts) // self._count, len(parts) // _LEAST_TASKS),
            )
        task = dask.delayed(_Job(function, chunk_rows).reduce, pure=False)
        level = [task(*parts[i : i + group]) for i in range(0, len(parts), group)]
        while len(level) > 1:
            starts = range(0, len(level), _FAN_IN)
            level = [dask.delayed(_add)(*level[i : i + _FAN_IN]) for i in starts]
        total = level[0].compute()
        self._count = self._count or getattr(total, "count", None)
        return total

    def on_sample(self, function: Callable[[Rows], Any], size: int) -> Any:
        """Return a function of a subset of the rows, computed on a worker."""
        job = _Job(function, -(-size // len(self._partitions)))
        samples = map(dask.delayed(job.sample, pure=False), self._partitions)
        return dask.delayed(job.apply, pure=False)(*samples).compute()


def map_rows(function: Callable[[Array], Array], X: Any, shape: tuple[int, ...]) -> Any:
    """Return a lazy array of ``function`` on each block of X, with rows of a shape."""
    lengths = _lengths(X, compute=False)
    blocks = _blocks(X)
    # One copy of the model in the graph serves every block.
    shared = dask.delayed(function, pure=False, traverse=False)
    parts = [
        da.from_delayed(
            dask.delayed(_on_block)(shared, block, shape), (length, *shape), dtype=float
        )
        for block, length in zip(blocks, lengths or [np.nan] * len(blocks), strict=True)
    ]
    return da.concatenate(parts, allow_unknown_chunksizes=True)


def _on_block(
    function: Callable[[Array], Array], X: Any, shape: tuple[int, ...]
) -> Array:
    return function(as_points(X)) if len(X) else np.zeros((0, *shape))
