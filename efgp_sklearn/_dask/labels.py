"""Class labels in Dask collections. Needs dask."""

from __future__ import annotations

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from .._interface.labels import as_labels, codes_of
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


def _as_series(classes: Array, labels: Any) -> Any:
    import pandas as pd

    return pd.Series(codes_of(classes, labels), index=labels.index)


def encoded_lazily(y: Any) -> tuple[Array, Any]:
    """Return the sorted classes, and a collection of the labels' `codes_of`."""
    is_array = isinstance(y := _column(y), da.Array)
    found = np.asarray((da.unique(y) if is_array else y.unique()).compute())
    # Each class twice, or scikit-learn takes so many distinct labels for a regression.
    classes = np.unique(as_labels(np.tile(found, 2)))
    if is_array:
        return classes, y.map_blocks(partial(codes_of, classes), meta=np.zeros(0))
    return classes, y.map_partitions(partial(_as_series, classes), meta=(None, float))


def labels_at(classes: Array, codes: Any) -> Any:
    """Return the lazy labels for a lazy array of their places."""
    return codes.astype(np.intp).map_blocks(classes.take, meta=classes[:0])
