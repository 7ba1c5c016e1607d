"""A first look at the rows: their box, their count and the moments of y."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array
from .rows import CHUNK_ROWS, Rows, Source

# Fewer rows take less time to check than a thread takes to start.
_THREADED_ROWS = 2**19


@dataclass(frozen=True)
class Moments:
    """Total weight, and the weighted mean (k,) and scatter (k,) of y.

    If the last columns are covariates, ``products`` (k, k) has each pair's scatter.
    """

    weight: float
    mean: Array
    scatter: Array
    n_covariates: int = 0
    products: Array | None = None

    @classmethod
    def of(cls, y: Array, weights: Array | None, n_covariates: int = 0) -> Moments:
        """Return the moments of y (n, k)."""
        total = float(len(y) if weights is None else weights.sum())
        if n_covariates:
            # Measuring from a row keeps a constant column exact.
            gaps = y - y[0]
            shift = (gaps.sum(axis=0) if weights is None else weights @ gaps) / total
            gaps -= shift
            products = gaps.T @ (gaps if weights is None else weights[:, None] * gaps)
            return cls(total, y[0] + shift, np.diag(products), n_covariates, products)
        mean, scatter = np.empty((2, y.shape[1]))
        for index, column in enumerate(y.T):
            mean[index] = (
                column if weights is None else weights * column
            ).sum() / total
            gaps = column - mean[index]
            scatter[index] = gaps @ (gaps if weights is None else weights * gaps)
        return cls(total, mean, scatter)

    def __add__(self, other: Moments) -> Moments:
        weight = self.weight + other.weight
        share, gap = other.weight / weight, other.mean - self.mean
        scatter = self.scatter + other.scatter + self.weight * share * gap**2
        mean, products = self.mean + share * gap, self.products
        if products is not None:
            products = (
                products + other.products + self.weight * share * np.outer(gap, gap)
            )
        return Moments(weight, mean, scatter, self.n_covariates, products)

    @property
    def n_outputs(self) -> int:
        """The columns that are not covariates."""
        return len(self.mean) - self.n_covariates

    @property
    def outputs(self) -> Moments:
        """The moments of those columns."""
        count = self.n_outputs
        return Moments(self.weight, self.mean[:count], self.scatter[:count])

    def gram(self, scaling: Scaling) -> Array:
        """Return the weighted sums of products of a scaling's mixed columns."""
        means, matrix = scaling.mixed_columns(self.mean)
        return matrix.T @ self.products @ matrix + self.weight * np.outer(means, means)

    @property
    def std(self) -> Array:
        """The standard deviation; zero where y is constant up to rounding."""
        std = np.sqrt(self.scatter / self.weight)
        return np.where(std > 4e-15 * np.abs(self.mean), std, 0.0)

    def squares_about(self, offset: Array) -> Array:
        """Return the weighted sum of ``(y - offset)**2``."""
        return self.scatter + self.weight * (self.mean - offset) ** 2


@dataclass(frozen=True)
class Scaling:
    """The map ``(y - offset) / scale`` into the kernel's units.

    ``unit`` is what ``tol`` is relative to, in the kernel's units: std(y), or the
    size of y where y is constant. Covariates stay as they are. A ``mixing`` (k + p, m)
    then makes m columns of the outputs and the covariates.
    """

    offset: Array
    scale: Array
    unit: Array
    mixing: Array | None = None

    @classmethod
    def of(cls, moments: Moments, normalize: bool) -> Scaling:
        """Return the scaling that ``normalize_y`` asks for."""
        moments = moments.outputs
        std, ones = moments.std, np.ones_like(moments.mean)
        if normalize:
            return cls(moments.mean, np.where(std > 0, std, 1.0), ones)
        size = np.where(moments.mean != 0, np.abs(moments.mean), 1.0)
        return cls(0 * ones, ones, np.where(std > 0, std, size))

    def apply(self, y: Array) -> Array:
        """Return y (n, k), with any covariates after it, in the kernel's units."""
        rest = np.zeros(y.shape[1] - len(self.offset))
        return (y - np.r_[self.offset, rest]) / np.r_[self.scale, rest + 1]

    def mixed(self, mixing: Array) -> Scaling:
        """Return the scaling with a mixing."""
        return replace(self, mixing=mixing)

    def mixed_columns(self, mean: Array) -> tuple[Array, Array]:
        """Return the mixed columns' means, and the matrix to them from centred ones."""
        assert self.mixing is not None
        matrix = self.mixing.copy()
        matrix[: len(self.scale)] /= self.scale[:, None]
        return self.apply(mean[None])[0] @ self.mixing, matrix


def require_finite(array: Array, name: str) -> None:
    """Raise unless every entry is finite. FINUFFT can crash on other points."""
    if not np.isfinite(array).all():
        found = "NaN" if np.isnan(array).any() else "infinity"
        raise ValueError(
            f"Input {name} contains {found}. Drop or impute those rows first, "
            f"for example with a mask from numpy.isfinite({name})."
        )


@dataclass(frozen=True)
class DataStats:
    """The box, number, greatest weight and moments of y, of the weighted rows."""

    box: Box
    count: int
    peak_weight: float
    moments: Moments

    @classmethod
    def of(cls, rows: Rows) -> DataStats:
        """Check and describe one chunk."""
        box = Box.around(rows.X)
        require_finite(np.r_[box.lower, box.upper], "X")
        if rows.counts is not None:
            require_finite(rows.counts, "sample_weight")
            if rows.counts.min() < 0:
                raise ValueError(
                    "Negative values in sample_weight: weights count rows. "
                    "Use zero to leave a row out."
                )
        with np.errstate(over="ignore", invalid="ignore"):
            moments = Moments.of(rows.y, rows.counts, rows.n_covariates)
            if not np.isfinite(np.r_[moments.scatter, box.extent**2]).all():
                require_finite(rows.y, "y")
                raise ValueError("X or y is too large to square; rescale it.")
        peak = 1.0 if rows.counts is None else float(rows.counts.max())
        return cls(box, len(rows), peak, moments)

    @classmethod
    def of_all(cls, source: Source) -> DataStats | None:
        """Check and describe all the rows; None if none has any weight."""
        few = isinstance(source, Rows) and len(source) < _THREADED_ROWS
        return source.reduce(cls.of, CHUNK_ROWS, 1 if few else 1024)

    def require_within(self, domain: Box) -> None:
        """Raise if a row lies outside the domain, where the expansion would wrap."""
        # Rounding, to float32 say, may push a row on a face just past it.
        slack = 1e-6 * np.where(np.isfinite(domain.extent), domain.extent, 0)
        beyond = (self.box.lower < domain.lower - slack) | (
            self.box.upper > domain.upper + slack
        )
        if beyond.any():
            axis = beyond.argmax()
            raise ValueError(
                f"X lies outside the domain: feature {axis} runs from "
                f"{self.box.lower[axis]} to {self.box.upper[axis]}, the domain from "
                f"{domain.lower[axis]} to {domain.upper[axis]}. Drop those rows or "
                "start again with a wider domain."
            )

    def __add__(self, other: DataStats) -> DataStats:
        return DataStats(
            self.box | other.box,
            self.count + other.count,
            max(self.peak_weight, other.peak_weight),
            self.moments + other.moments,
        )
