"""Class labels in Dask collections. Needs dask."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from .._numerics.fourier.hartley import Array
from .columns import as_collection


def _column(y: Any) -> Any:
    y = as_collection(y, "y")
    if y.ndim == 1:
        return y
    is_array = isinstance(y, da.Array)
    if y.ndim > 2 or (y.shape[1] if is_array else len(y.columns)) != 1:
        raise ValueError("y should be a 1d array, with one label for each row.")
    return y[:, 0] if is_array else y[y.columns[0]]


def distinct_labels(y: Any) -> Array:
    """Return the labels that occur."""
    y = _column(y)
    found = da.unique(y) if isinstance(y, da.Array) else y.unique()
    return np.asarray(found.compute())


def _as_series(function: Callable[[Any], Array], labels: Any) -> Any:
    import pandas as pd

    return pd.Series(function(labels), index=labels.index)


def mapped_labels(function: Callable[[Any], Array], y: Any) -> Any:
    """Return a collection of floats, by a function of each block of labels."""
    if isinstance(y := _column(y), da.Array):
        return y.map_blocks(function, meta=np.zeros(0))
    return y.map_partitions(partial(_as_series, function), meta=(None, float))


def labels_at(classes: Array, codes: Any) -> Any:
    """Return the lazy labels for a lazy array of their places."""
    return codes.astype(np.intp).map_blocks(classes.take, meta=classes[:0])
