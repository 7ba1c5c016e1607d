"""The ``domain`` parameter: read it, and check that rows lie in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._numerics.data.rows import MappedArray, MappedSource, Rows, Source
from .._numerics.data.stats import DataStats
from .._numerics.fourier.grid import Box
from .._numerics.fourier.hartley import Array
from .inputs import as_box
from .kernel_adapter import KernelAdapter
from .kernel_frame import longitudes, needs_frame


def domain_of(domain: Any, kernel: Kernel, n_columns: int) -> Box:
    """Return the ``domain`` parameter; covariates and a lone axis may have no end."""
    finite = n_columns > 1 and not needs_frame(kernel, n_columns)
    return as_box(domain, n_columns, finite)


def is_endless(domain: Box, kernel: KernelAdapter) -> bool:
    """Return whether a kernel has one axis, and the domain no end along it."""
    if kernel.ndim > 1:
        return False
    sides = kernel.points(domain.extent[None])[0]
    return not np.isfinite(sides).all()


@dataclass(frozen=True)
class _WholeTurns:
    """Moves the longitudes in some columns to within 180 degrees of their centres."""

    columns: list[int]
    centres: Array

    def _moved(self, X: Array) -> Array:
        X = X.astype(float)
        X[:, self.columns] -= 360 * np.round((X[:, self.columns] - self.centres) / 360)
        return X

    def __call__(self, rows: Rows) -> Rows:
        return replace(rows, X=MappedArray(self._moved, (rows.X,), rows.X.shape[1]))  # type: ignore[arg-type]


def require_within(
    source: Source, stats: DataStats, domain: Box, kernel: Kernel
) -> None:
    """Raise if a row lies outside the domain. Longitudes may be off by whole turns."""
    outside = (stats.box.lower < domain.lower) | (stats.box.upper > domain.upper)
    if outside.any() and (
        columns := [c for c in longitudes(kernel, len(outside)) if outside[c]]
    ):
        # An open end leaves room for a whole turn from the other one.
        lower, upper = domain.lower[columns], domain.upper[columns]
        lower = np.where(np.isfinite(lower), lower, upper - 360)
        centres = (lower + np.minimum(upper, lower + 360)) / 2
        turned = MappedSource.of(source, _WholeTurns(columns, centres))
        stats = DataStats.of_all(turned) or stats
    stats.require_within(domain)
