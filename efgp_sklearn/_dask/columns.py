"""X, y and the weights as blocks of whole rows, cut at the same places."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from itertools import combinations, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._interface.inputs import (
    as_numbers,
    as_points,
    as_rows,
    is_dask,
    refuse_misreadings,
)
from .._numerics.data.rows import Rows
from .._numerics.fourier.hartley import Array
from .graphs import PERSIST_ADVICE, shared_blocks


class MisalignedError(ValueError):
    """Partitions do not have the lengths that they were taken to have."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "The partitions of X, y or sample_weight change length from one read to "
            f"the next, as after a random filter. {PERSIST_ADVICE}"
        )


def as_collection(values: Any, name: str) -> Any:
    """Return the Dask array or frame in a collection, such as an xarray.DataArray."""
    refuse_misreadings(values, name)
    if hasattr(values, "dims") and hasattr(values, "shape"):
        values = values.data
    known = isinstance(values, da.Array) or hasattr(values, "divisions")
    if not known or getattr(values, "ndim", 0) == 0:
        raise ValueError(
            f"{name} must be a Dask array, DataFrame or Series, or an "
            f"xarray.DataArray, with a row for each sample; got {type(values)}. "
            "Convert it, or call .compute() on it."
        )
    return values


def known_lengths(collection: Any) -> tuple[int, ...] | None:
    """Return the rows in each block, if the collection states them."""
    known = isinstance(collection, da.Array) and not np.isnan(collection.shape[0])
    return collection.chunks[0] if known else None


def whole_rows(blocks: Any, name: str) -> list[Any]:
    """Return one block for each row of a grid of blocks."""
    return [
        row[0] if len(row) == 1 else dask.delayed(_side_by_side)(name, *row)
        for row in blocks.reshape(len(blocks), -1)
    ]


def _side_by_side(name: str, *blocks: Any) -> Array:
    # Joining drops masks, so the check comes first.
    for block in blocks:
        refuse_misreadings(block, name)
    return np.hstack([np.asarray(block) for block in blocks])


def _cut(name: str, window: slice, lengths: tuple[int, ...], *blocks: Any) -> Array:
    if tuple(map(len, blocks)) != lengths:
        raise MisalignedError
    arrays = [as_numbers(block, name) for block in blocks if len(block)]
    if len(arrays) == 1:
        return arrays[0][window]
    return np.concatenate(arrays)[window] if arrays else np.zeros(0)


def _refuse_permuted(*blocks: Any) -> None:
    """Raise if two frames hold the same labels in different orders.

    This is all that shows of a shuffle that ran before X and y were stored.
    """
    indexes = [block.index for block in blocks if hasattr(block, "iloc")]
    for first, second in combinations(indexes, 2):
        if first.equals(second) or first.nlevels != second.nlevels:
            continue
        if first.isin(second).all() and second.isin(first).all():
            raise ValueError(
                "X, y and sample_weight are paired by position, but their partitions "
                "hold the same index labels in different orders, as after separate "
                f"runs of a shuffle. {PERSIST_ADVICE}"
            )


def _rows(X: Any, y: Any, weights: Any = None) -> Rows | None:
    if len(X) != len(y) or (np.ndim(weights) and len(weights) != len(X)):
        raise MisalignedError
    if not len(X):
        return None
    _refuse_permuted(X, y, weights)
    return as_rows(as_points(X), as_numbers(y, "y"), weights, None)


class Columns:
    """The inputs of a fit. The first Dask collection sets the partitions."""

    def __init__(self, X: Any, y: Any, sample_weight: Any) -> None:
        inputs = {"X": X, "y": y}
        self._scalar_weight = [sample_weight] * np.isscalar(sample_weight)
        if sample_weight is not None and not self._scalar_weight:
            inputs["sample_weight"] = sample_weight
        self._names = list(inputs)
        lazy = {k: as_collection(v, k) for k, v in inputs.items() if is_dask(v)}
        self._local = {k: as_numbers(v, k) for k, v in inputs.items() if k not in lazy}
        blocks = shared_blocks(lazy, list(self._local))
        self._blocks = {k: whole_rows(grid, k) for k, grid in blocks.items()}
        self._lengths: dict[str, Any] = {k: known_lengths(v) for k, v in lazy.items()}
        self._leader = next(iter(lazy))

    def measure(self) -> None:
        """Read the length of every block, whatever the collections state."""
        sizes = {k: list(map(dask.delayed(len), b)) for k, b in self._blocks.items()}
        self._lengths = dask.compute(sizes)[0]

    def _edges(self, name: str) -> list[int]:
        if name in self._local:
            return [0, len(self._local[name])]
        if self._lengths[name] is None:
            self.measure()
        return np.cumsum([0, *self._lengths[name]], dtype=np.int64).tolist()

    def count(self) -> int:
        """Return the number of rows, with those of zero weight."""
        return self._edges(self._leader)[-1]

    def local_bytes(self) -> list[int]:
        """Return how much of the arrays in memory each partition holds."""
        if not self._local:
            return [0] * len(self._blocks[self._leader])
        row = sum(array[:1].nbytes for array in self._local.values())
        return [row * (b - a) for a, b in pairwise(self._edges(self._leader))]

    def partitions(self) -> list[Any]:
        """Return lazy `Rows`, None where empty. They may raise `MisalignedError`."""
        # Measuring costs a read, so blocks that may well match are paired on trust.
        trusted = [name for name in self._blocks if self._may_match(name)]
        others = [name for name in self._names if name not in trusted]
        if others:
            self._require_one_count(others)
        columns = [
            self._blocks[name] if name in trusted else self._cut_to_match(name)
            for name in self._names
        ]
        return [
            dask.delayed(_rows)(*blocks, *self._scalar_weight)
            for blocks in zip(*columns, strict=True)
        ]

    def _may_match(self, name: str) -> bool:
        mine, theirs = self._lengths[name], self._lengths[self._leader]
        if mine is None or theirs is None:
            return len(self._blocks[name]) == len(self._blocks[self._leader])
        return tuple(mine) == tuple(theirs)

    def _require_one_count(self, names: list[str]) -> None:
        counts = {name: self._edges(name)[-1] for name in (self._leader, *names)}
        if len(set(counts.values())) > 1:
            found = " and ".join(f"{k} has {n} rows" for k, n in counts.items())
            raise ValueError(
                f"Found input variables with inconsistent numbers of samples: {found}."
            )

    def _cut_to_match(self, name: str) -> list[Any]:
        mine, spans = self._edges(name), pairwise(self._edges(self._leader))
        if name in self._local:
            # Views under random names: Dask neither copies nor hashes them.
            array = np.asarray(self._local[name])
            return [
                dask.delayed(array[start:stop], pure=False, traverse=False)
                for start, stop in spans
            ]
        blocks, pieces = self._blocks[name], []
        for start, stop in spans:
            first = min(bisect_right(mine, start), len(blocks)) - 1
            which = slice(first, max(bisect_left(mine, stop), first + 1))
            window = slice(start - mine[first], stop - mine[first])
            lengths = tuple(self._lengths[name][which])
            pieces.append(dask.delayed(_cut)(name, window, lengths, *blocks[which]))
        return pieces
