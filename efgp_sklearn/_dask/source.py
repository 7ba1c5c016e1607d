"""Dask collections as a source of rows, lazy predictions and scores. Needs dask."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from sklearn.exceptions import UndefinedMetricWarning

from .._interface.inputs import as_points
from .._numerics.data.rows import Rows, add
from .._numerics.data.stats import DataStats
from .._numerics.fourier.hartley import Array
from .checksum import Checked, Checksum
from .columns import (
    Columns,
    MisalignedError,
    as_collection,
    known_lengths,
    whole_rows,
)
from .graphs import blocks_of

_FAN_IN = 4
_LEAST_TASKS = 16
_SCORE_ROWS = 2**20
# A cluster takes a graph whole, with every slice of the client's arrays in it.
_BATCH_BYTES = 2**27


def stand_in(X: Any) -> Any:
    """Return an empty local object with the features of X, for checking them."""
    X = as_collection(X, "X")
    if X.ndim != 2:
        as_points(np.zeros((1,) * X.ndim))
    if hasattr(X, "columns"):
        import pandas as pd

        return pd.DataFrame(np.zeros((1, len(X.columns))), columns=X.columns)
    if np.isnan(X.shape[1]):
        X = X.copy().compute_chunk_sizes()
    return np.zeros((1, int(X.shape[1])))


def _join(parts: Sequence[Rows | None]) -> Rows | None:
    present = [part for part in parts if part is not None]
    if len(present) > 1:
        return Rows.joined([part.load() for part in present])
    return present[0] if present else None


def _reduce(function: Callable[[Rows], Any], size: int, *parts: Rows | None) -> Any:
    rows = _join(parts)
    if rows is None:
        return None
    return rows.reduce(partial(Checked.of, function), size, lanes=1)


def _sample(share: float, rows: Rows | None) -> Rows | None:
    """Return a share of the rows of positive weight, rounded up."""
    if rows is None:
        return None
    pool = (
        np.arange(len(rows), dtype=np.intp)
        if rows.counts is None
        else np.flatnonzero(rows.counts)
    )
    size = min(len(pool), int(np.ceil(share * len(pool))))
    return rows.load(np.sort(np.random.default_rng(0).choice(pool, size, False)))


def _apply(function: Callable[[Rows], Any], *parts: Rows | None) -> Any:
    rows = _join(parts)
    assert rows is not None
    return function(rows)


def _add(*parts: Any) -> Any:
    return add(parts)


def _whole(value: Any) -> Any:
    """Return one node that every task can share, and that Dask does not take apart."""
    return dask.delayed(value, pure=False, traverse=False)


class DaskRows:
    """A `Source` whose rows stay on the workers; only sums come back."""

    reweights = False

    def __init__(
        self, X: Any, y: Any, sample_weight: Any, batch_bytes: int = _BATCH_BYTES
    ) -> None:
        self._batch_bytes = batch_bytes
        self.columns = Columns(X, y, sample_weight)
        self._partitions = self.columns.partitions()
        self._first_read: Checksum | None = None

    def _batches(self) -> list[list[Any]]:
        """Return the partitions in groups, one for each computation."""
        on_cluster = hasattr(getattr(get_scheduler(), "__self__", None), "scatter")
        if not on_cluster:
            return [self._partitions]
        batches: list[list[Any]] = [[]]
        held = 0
        for part, size in zip(
            self._partitions, self.columns.local_bytes(), strict=True
        ):
            if held and held + size > self._batch_bytes:
                batches.append([])
                held = 0
            batches[-1].append(part)
            held += size
        return batches

    def _aligned(self, read: Callable[[], Any]) -> Any:
        try:
            return read()
        except MisalignedError:
            self.columns.measure()
            self._partitions = self.columns.partitions()
            return read()

    def reduce(
        self, function: Callable[[Rows], Any], chunk_rows: int, lanes: int = 0
    ) -> Any:
        """Return the sum of a function over the partitions; Dask sets the lanes."""
        one_batch = partial(self._reduce, function, chunk_rows)
        total = self._aligned(lambda: add(map(one_batch, self._batches())))
        if self._first_read is not None:
            self._first_read.require_same(total and total.checksum)
        elif total is not None:
            self._first_read = total.checksum
        return total and total.value

    def _reduce(
        self, function: Callable[[Rows], Any], chunk_rows: int, parts: list[Any]
    ) -> Any:
        group = 1
        if self._first_read is not None:
            # Small partitions share a task, since each task pays for one FFT.
            fitting = chunk_rows * len(self._partitions) // self._first_read.count
            group = max(1, min(fitting, len(parts) // _LEAST_TASKS))
        task = partial(dask.delayed(_reduce, pure=False), _whole(function), chunk_rows)
        level = [task(*parts[i : i + group]) for i in range(0, len(parts), group)]
        while len(level) > 1:
            starts = range(0, len(level), _FAN_IN)
            level = [dask.delayed(_add)(*level[i : i + _FAN_IN]) for i in starts]
        return level[0].compute()

    def on_sample(self, function: Callable[[Rows], Any], size: int) -> Any:
        """Return a function of a subset of the rows, computed on a worker."""
        count = self._first_read.count if self._first_read else self.columns.count()
        draw = partial(dask.delayed(_sample, pure=False), size / count)

        def read() -> Any:
            *early, last = (list(map(draw, batch)) for batch in self._batches())
            fetched = [_whole(_join(dask.compute(*batch))) for batch in early]
            task = dask.delayed(_apply, pure=False)
            return task(_whole(function), *fetched, *last).compute()

        return self._aligned(read)


@dataclass(frozen=True)
class _Residuals:
    """Some rows' statistics, and their weighted sums (k,) of squared residuals."""

    stats: DataStats
    squares: Array

    @classmethod
    def of(cls, predict: Callable[[Array], Array], rows: Rows) -> _Residuals:
        stats = DataStats.of(rows)
        mean = np.reshape(predict(rows.X), (len(rows), -1))
        if mean.shape != rows.y.shape:
            raise ValueError(
                f"y has {rows.y.shape[1]} outputs, and the model {mean.shape[1]}."
            )
        squares = (rows.y - mean) ** 2
        total = squares.sum(axis=0) if rows.counts is None else rows.counts @ squares
        return cls(stats, total)

    def __add__(self, other: _Residuals) -> _Residuals:
        return _Residuals(self.stats + other.stats, self.squares + other.squares)


def r2_score(
    predict: Callable[[Array], Array], X: Any, y: Any, sample_weight: Any
) -> float:
    """Return scikit-learn's R² of ``predict(X)``, from sums that the workers make."""
    rows = DaskRows(X, y, sample_weight)
    total = rows.reduce(partial(_Residuals.of, predict), _SCORE_ROWS)
    if total is None:
        raise ValueError(
            "There is nothing to score: X has 0 samples, or every weight is zero."
        )
    if total.stats.count < 2 and rows.columns.count() < 2:
        message = "R^2 score is not well-defined with less than two samples."
        warnings.warn(message, UndefinedMetricWarning, stacklevel=3)
        return float("nan")
    moments = total.stats.moments
    # A constant output scores one if it is met exactly, and otherwise zero.
    lost = (total.squares > 0).astype(float)
    np.divide(total.squares, moments.scatter, out=lost, where=moments.std > 0)
    return float(1 - lost.mean())


def map_rows(function: Callable[[Array], Array], X: Any, shape: tuple[int, ...]) -> Any:
    """Return a lazy array of ``function`` on each block of X, with rows of a shape."""
    X = as_collection(X, "X")
    blocks, lengths = whole_rows(blocks_of(X), "X"), known_lengths(X)
    shared = _whole(function)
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
