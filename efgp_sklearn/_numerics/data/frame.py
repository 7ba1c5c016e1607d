"""The user's columns as the core sees them: axes, and covariates that follow y."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array
from .rows import MappedArray, MappedSource, Rows, Source, chunks
from .sphere import Sphere

_BLOCK_ROWS = 2048


@dataclass(frozen=True)
class Frame:
    """A map from the columns of X to the axes of a grid.

    Attributes
    ----------
    parts : tuple of int or Sphere
        In the order of their axes: a column as it is, or two on the globe. Without any,
        there is one flat axis.
    covariates : tuple of int or tuple
        What has a linear effect: a column, or the product of several for a polynomial.
    """

    parts: tuple[int | Sphere, ...]
    covariates: tuple[int | tuple[int, ...], ...]
    n_columns: int

    @property
    def keys(self) -> list[int | tuple]:
        """For each axis, its column, or the columns and radius of its globe."""
        keys: list[int | tuple] = []
        for part in self.parts:
            keys += (
                [(part.columns, part.radius)] * 3
                if isinstance(part, Sphere)
                else [part]
            )
        return keys

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return max(1, len(self.keys))

    def on_axes(self, X: Array) -> Array:
        """Return the points (n, ndim) of some rows (n, n_columns)."""
        each = [
            part.at(X[:, part.columns].astype(float))
            if isinstance(part, Sphere)
            else X[:, part].astype(float)
            for part in self.parts
        ]
        return np.column_stack(each or [np.zeros(len(X))])

    def covariates_of(self, X: Array) -> Array:
        """Return the covariates (n, p) of some rows (n, n_columns)."""
        if not any(isinstance(each, tuple) for each in self.covariates):
            return X.take(self.covariates, axis=1)
        factors = (X[:, np.atleast_1d(each)].astype(float) for each in self.covariates)
        return np.column_stack([each.prod(axis=1) for each in factors])

    def tangents(self, X: Array, column: int) -> tuple[Array, Array]:
        """Return the derivatives by a column of the points and of the covariates."""
        on_axes = [
            part.tangents(X[:, part.columns], column)
            if isinstance(part, Sphere)
            else np.full(len(X), float(part == column))
            for part in self.parts
        ]
        of_covariates = np.zeros((len(X), len(self.covariates)))
        for slope, each in zip(of_covariates.T, self.covariates, strict=True):
            factors = np.atleast_1d(each)
            for place in np.flatnonzero(factors == column):
                slope += X[:, np.delete(factors, place)].prod(axis=1)
        return np.column_stack(on_axes or [np.zeros(len(X))]), of_covariates

    def _with_covariates(self, y: Array, X: Array) -> Array:
        columns = np.empty((len(y), y.shape[1] + len(self.covariates)))
        # A block at a time, so that the gathered columns stay in the cache.
        for piece in chunks(len(y), _BLOCK_ROWS):
            given = y[piece], self.covariates_of(X[piece])
            np.concatenate(given, axis=1, out=columns[piece], casting="unsafe")
        return columns

    def rows(self, given: Rows) -> Rows:
        """Return a view of the user's rows, which is computed as it is read."""
        count, y = len(self.covariates), given.y
        if count:
            y = MappedArray(self._with_covariates, (y, given.X), y.shape[1] + count)  # type: ignore[assignment]
        X = MappedArray(self.on_axes, (given.X,), self.ndim)
        return replace(given, X=X, y=y, n_covariates=count)  # type: ignore[arg-type]

    def source(self, given: Source) -> Source:
        """Return `rows` of any source."""
        return MappedSource.of(given, self.rows)

    def box(self, domain: Box) -> Box:
        """Return a box around all the points whose columns lie in a domain."""
        corners: list[tuple[float, float]] = []
        for part in self.parts:
            if isinstance(part, Sphere):
                which = list(part.columns)
                own = part.box(domain.lower[which], domain.upper[which])
                corners += zip(own.lower, own.upper, strict=True)
            elif np.isfinite(domain.extent[part]):
                corners.append((domain.lower[part], domain.upper[part]))
            else:
                raise ValueError(
                    f"domain needs finite bounds for feature {part}, which lies under "
                    "a stationary kernel. Only covariates and a lone axis may have "
                    "infinite ones."
                )
        return Box(*np.array(corners or [(0.0, 0.0)]).T.copy())
