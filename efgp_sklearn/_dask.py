"""Dask collections as a source of rows, and lazy predictions. Needs the dask extra."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from ._core.data.rows import Rows, add
from ._core.fourier.hartley import Array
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


def _known_lengths(collection: Any) -> tuple[int, ...] | None:
    known = isinstance(collection, da.Array) and not np.isnan(collection.shape[0])
    return collection.chunks[0] if known else None


class _Column:
    """The blocks of X, y or the weights, whose lengths are found only if needed."""

    def __init__(self, values: Any, name: str) -> None:
        refuse_misreadings(values, name)
        if not is_dask(values):
            array = as_points(values) if name == "X" else as_targets(values)
            values = da.from_array(array, chunks=(2**20, -1)[: array.ndim])
        self.name, self.blocks = name, _blocks(values)
        self.lengths = _known_lengths(values)

    def edges(self) -> Array:
        if self.lengths is None:
            self.lengths = dask.compute(*map(dask.delayed(len), self.blocks))
        return np.cumsum([0, *self.lengths])

    def cut_like(self, X: _Column, trusting: bool) -> list[Any]:
        """Return blocks that pair with X's; ``trusting`` goes by their number."""
        unknown = self.lengths is None or X.lengths is None
        if len(self.blocks) == len(X.blocks) and (trusting and unknown):
            return self.blocks
        mine, theirs = self.edges(), X.edges()
        if mine[-1] != theirs[-1]:
            raise ValueError(
                "Found input variables with inconsistent numbers of samples: X has "
                f"{theirs[-1]} rows and {self.name} has {mine[-1]}."
            )
        if np.array_equal(mine, theirs):
            return self.blocks
        pieces = []
        for start, stop in pairwise(theirs):
            first = min(np.searchsorted(mine, start, "right"), len(self.blocks)) - 1
            parts = self.blocks[first : max(np.searchsorted(mine, stop), first + 1)]
            window = int(start - mine[first]), int(stop - mine[first])
            pieces.append(dask.delayed(_cut)(*window, *parts))
        return pieces


def _cut(start: int, stop: int, *blocks: Any) -> Array:
    arrays = [as_targets(block) for block in blocks if len(block)]
    return np.concatenate(arrays)[start:stop] if arrays else np.zeros(0)


class _MisalignedError(ValueError):
    """Partitions that were paired on trust differ in length."""


def _rows(X: Any, y: Any, weights: Any = None) -> Rows | None:
    if len(X) != len(y) or (np.ndim(weights) and len(weights) != len(X)):
        raise _MisalignedError(
            "The partitions of X and y changed length during the fit."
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
        return rows and rows.reduce(self.function, self.size, lanes=1)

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
        self._columns = [_Column(X, "X"), _Column(y, "y")]
        self._scalar_weight = [sample_weight] * np.isscalar(sample_weight)
        if sample_weight is not None and not self._scalar_weight:
            self._columns.append(_Column(sample_weight, "sample_weight"))
        self._pair(trusting=True)
        self._count: int | None = None

    def _pair(self, trusting: bool) -> None:
        X, *others = self._columns
        rows = zip(X.blocks, *(c.cut_like(X, trusting) for c in others), strict=True)
        self._partitions = [
            dask.delayed(_rows)(*row, *self._scalar_weight) for row in rows
        ]

    def reduce(
        self, function: Callable[[Rows], Any], chunk_rows: int, lanes: int = 0
    ) -> Any:
        """Return the sum of a function over the partitions; Dask sets the lanes."""
        try:
            return self._reduce(function, chunk_rows)
        except _MisalignedError:
            # Measuring the partitions costs a read, so it waits until it is needed.
            self._pair(trusting=False)
            return self._reduce(function, chunk_rows)

    def _reduce(self, function: Callable[[Rows], Any], chunk_rows: int) -> Any:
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
    lengths = _known_lengths(X)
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
