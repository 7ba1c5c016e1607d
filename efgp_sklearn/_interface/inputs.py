"""Check what users pass, and turn it into `Rows` without copying large arrays."""

from __future__ import annotations

import datetime
import sys
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._numerics.data.rows import Rows
from .._numerics.data.stats import require_finite
from .._numerics.fourier.grid import Box
from .._numerics.fourier.hartley import Array

_TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_ARROW_TIMES = ("date", "time", "duration", "month_", "day_time")
_TABLE_ADVICE = (
    " It takes one noise variance for each row, which all targets share: ravel a "
    "column, or fit a model for each target."
)
_CROSS_VALIDATION_ADVICE = (
    " Cross-validation does not slice alpha, but it does slice sample_weight: pass a "
    "scalar alpha = a, and sample_weight = a / (the noise variance of each row)."
)


def is_dask(value: Any) -> bool:
    """Return whether a value is a Dask collection, without importing Dask."""
    dask = sys.modules.get("dask")
    return dask is not None and bool(dask.is_dask_collection(value))


def is_points(X: Array) -> bool:
    """Return whether X holds coordinates, and not objects for a kernel of its own."""
    return X.ndim == 2 and X.dtype.kind in "fiub"


def as_float(X: Array) -> Array:
    """Return points as finite float64; other objects pass through."""
    if not is_points(X):
        return X
    X = np.asarray(X, dtype=float)
    require_finite(X, "X")
    return X


def _is_time(dtype: Any) -> bool:
    """Return whether a NumPy, pandas, polars or Arrow type holds times at any depth."""
    if hasattr(dtype, "is_temporal"):
        return bool(dtype.is_temporal()) or _is_time(getattr(dtype, "inner", None))
    dtype = getattr(getattr(dtype, "categories", None), "dtype", dtype)
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    if hasattr(dtype, "num_fields"):
        inner = [dtype.field(index).type for index in range(dtype.num_fields)]
        inner += [getattr(dtype, key, None) for key in ("value_type", "storage_type")]
        return str(dtype).startswith(_ARROW_TIMES) or any(map(_is_time, inner))
    return getattr(dtype, "kind", "") in ("M", "m") or str(dtype).startswith("period")


def _holds_times(values: Any) -> bool:
    if _is_astropy_time(values):
        return True
    if len(getattr(values, "shape", ())) == 2 and hasattr(values, "dtypes"):
        dtypes = list(values.dtypes)
    else:
        dtypes = [getattr(values, "dtype", getattr(values, "type", None))]
    if any(map(_is_time, dtypes)):
        return True
    if is_dask(values) or not any(
        d is None or getattr(d, "kind", "") == "O" for d in dtypes
    ):
        return False
    if isinstance(values, list | tuple | np.ndarray):
        head = values[:1] if np.iterable(values) else []
    elif hasattr(values, "dims"):
        head = values[:1] if getattr(values, "ndim", 0) else []
    else:
        head = getattr(values, "head", lambda _: [])(1)
    first = np.asarray(head)
    return _is_time(first.dtype) or any(
        isinstance(v, _TIME_TYPES) or _is_astropy_time(v) for v in first.flat
    )


def _is_astropy_time(values: Any) -> bool:
    return hasattr(type(values), "jd1")


def _is_masked(values: Any) -> bool:
    """Return whether numpy.ma or astropy hides an entry."""
    if isinstance(values, list | tuple):
        # NumPy drops the masks of arrays that it finds in a list.
        maskable = any(hasattr(kind, "mask") for kind in set(map(type, values)))
        return maskable and any(map(_is_masked, values))
    # On the class, since frames and xarray offer their columns as attributes.
    mask = values.mask if hasattr(type(values), "mask") else None
    return isinstance(mask, np.ndarray | np.bool_) and bool(mask.any())


def _has_nulls(values: Any) -> bool:
    """Return whether an Arrow array has nulls, which may convert to any number."""
    count = getattr(values, "null_count", None)
    return isinstance(count, int) and count > 0


def _columns(values: Any) -> list[Any]:
    """Return the columns of an Arrow, astropy or NumPy table; else the one array."""
    if hasattr(type(values), "itercolumns"):
        return list(values.itercolumns())
    if hasattr(type(values), "itercols"):
        return list(values.itercols())
    if isinstance(values, np.ndarray) and values.dtype.names:
        return [values[field] for field in values.dtype.names]
    return [values]


def refuse_misreadings(values: Any, name: str) -> None:
    """Raise for input that a plain conversion to numbers would silently change."""
    if sparse.issparse(values):
        raise TypeError(
            f"Sparse data was passed for {name}, but dense data is required. Use "
            f"{name}.toarray(), or have it made dense: pass sparse_threshold=0 to a "
            "ColumnTransformer, or sparse_output=False to a OneHotEncoder."
        )
    columns = _columns(values)
    if any(map(_holds_times, columns)):
        raise ValueError(
            f"{name} holds dates or durations, and a kernel needs to know their unit. "
            "Convert them to numbers first, for example to days: "
            "(t - t0) / numpy.timedelta64(1, 'D') with NumPy, pandas or xarray, "
            "(t - t0).dt.total_seconds() / 86400 with polars, or (t - t0).jd with "
            "astropy; a pyarrow column needs t.to_numpy() first. Use the same t0 in "
            "fit and predict."
        )
    if any(map(_is_masked, columns)):
        raise ValueError(
            f"{name} is a masked array with masked entries, whose hidden values would "
            "be read as data. Drop those rows first: keep = ~numpy.ma.getmaskarray("
            f"{name}).reshape(len({name}), -1).any(axis=1), then pass X[keep], y[keep]."
        )
    if any(map(_has_nulls, columns)):
        raise ValueError(
            f"Input {name} contains nulls, which like NaN are not data. Drop or impute "
            "those rows first, for example with drop_null() on the whole table."
        )


def _numeric(values: Any, name: str, ensure_2d: bool) -> Array:
    """Return a real array; real NumPy arrays and memory maps stay views."""
    refuse_misreadings(values, name)
    plain = isinstance(values, np.ndarray) and not isinstance(values, np.matrix)
    if (
        plain
        and values.dtype.kind in "fiub"
        and values.size
        and 1 + ensure_2d <= values.ndim <= 2
    ):
        return values if isinstance(values, np.memmap) else np.asarray(values)
    # Finiteness is checked later, chunk by chunk.
    return check_array(
        values,
        dtype=np.float64,
        ensure_2d=ensure_2d,
        ensure_all_finite=False,
        input_name=name,
    )


def as_points(X: Any) -> Array:
    """Return X as a real array (n, d)."""
    refuse_misreadings(X, "X")
    if len(getattr(X, "shape", ())) == 1:
        raise ValueError(
            "Expected 2D array, got 1D array instead. Reshape your data with "
            "numpy.asarray(X).reshape(-1, 1) if it has a single feature, such as time, "
            "or with .reshape(1, -1) if it is a single sample."
        )
    return _numeric(X, "X", ensure_2d=True)


def require_targets(y: Any) -> None:
    """Raise if there are none, in the words that scikit-learn's checks match."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )


def as_targets(y: Any) -> Array:
    """Return y as a real array (n,) or (n, k)."""
    require_targets(y)
    return _numeric(y, "y", ensure_2d=False)


def as_numbers(values: Any, name: str) -> Array:
    """Return the input of this name, be it X, y or sample_weight, as a real array."""
    if name == "X":
        return as_points(values)
    return as_targets(values) if name == "y" else _numeric(values, name, False)


def _per_row(array: Array, name: str, count: int, advice: str = "") -> Array:
    if array.shape != (count,):
        # The wording is scikit-learn's, which callers match.
        raise ValueError(
            f"{name} must be a scalar or an array with same number of entries as y. "
            f"Its shape is {array.shape}, expected {(count,)}.{advice}"
        )
    return array


def split_alpha(alpha: Any) -> tuple[float, Array | None]:
    """Return the least ``alpha``, and each row's excess over it if they differ."""
    refuse_misreadings(alpha, "alpha")
    try:
        values = np.asarray(alpha, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not (values.size and np.isfinite(values).all() and values.min() >= 0):
        raise ValueError(
            "alpha must be a finite, non-negative number, or an array of them with no "
            f"NaN or infinity; got {alpha!r}."
        )
    least = float(values.min())
    return least, values - least if values.size > 1 else None


def as_rows(X: Array, y: Array, sample_weight: Any, extra_noise: Array | None) -> Rows:
    """Bundle checked X and y with their weights and per-row noise."""
    if len(X) != len(y):
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has "
            f"{len(X)} rows and y has {len(y)}."
        )
    counts = sample_weight
    if np.isscalar(counts):
        counts = np.broadcast_to(counts, len(X))
    if counts is not None:
        counts = _per_row(as_numbers(counts, "sample_weight"), "sample_weight", len(X))
    if extra_noise is not None:
        # A fold has fewer rows than the whole.
        advice = _CROSS_VALIDATION_ADVICE if len(extra_noise) > len(X) else ""
        advice = _TABLE_ADVICE if extra_noise.ndim > 1 else advice
        extra_noise = _per_row(extra_noise, "alpha", len(X), advice)
        extra_noise = extra_noise if extra_noise.any() else None
    return Rows(X, y[:, None] if y.ndim == 1 else y, counts, extra_noise)


def as_theta(theta: Any, *sizes: int) -> Array:
    """Return log-hyperparameters, which have to be of one of these lengths."""
    theta = np.array(theta, dtype=float, ndmin=1)
    if theta.ndim > 1 or len(theta) not in sizes or not (theta < np.inf).all():
        counts = " or ".join(map(str, dict.fromkeys(sizes)))
        raise ValueError(
            f"theta must hold the logs of the {counts} free hyperparameters; got "
            f"{theta}."
        )
    return theta


def as_box(domain: Any, ndim: int, finite: bool = True) -> Box:
    """Return the ``domain`` parameter as a box."""
    refuse_misreadings(domain, "domain")
    try:
        bounds = np.array(domain, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        bounds = np.zeros((0, 0))
    if bounds.shape != (ndim, 2):
        raise ValueError(
            f"domain must have shape ({ndim}, 2), a lower and an upper bound for each "
            f"of the {ndim} features of X; got {domain!r}."
        )
    usable = np.isfinite(bounds).all(axis=1) | (
        (bounds[:, 0] < bounds[:, 1]) & (not finite)
    )
    if not (usable & (bounds[:, 0] <= bounds[:, 1])).all():
        raise ValueError(
            f"domain needs finite bounds, the lower first; got {domain!r}."
        )
    return Box(bounds[:, 0].copy(), bounds[:, 1].copy())
