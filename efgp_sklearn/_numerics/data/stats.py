"""A first look at the rows: their box, their count and the moments of y."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array
from .rows import CHUNK_ROWS, Rows, Source

# Fewer rows take less time to check than a thread takes to start.
_THREADED_ROWS = 2**19


@dataclass(frozen=True)
class Moments:
    """Total weight, and the weighted mean (k,) and scatter (k,) of y."""

    weight: float
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, y: Array, weights: Array | None) -> Moments:
        """Return the moments of y (n, k)."""
        total = float(len(y) if weights is None else weights.sum())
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
        return Moments(weight, self.mean + share * gap, scatter)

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
    size of y where y is constant.
    """

    offset: Array
    scale: Array
    unit: Array

    @classmethod
    def of(cls, moments: Moments, normalize: bool) -> Scaling:
        """Return the scaling that ``normalize_y`` asks for."""
        std, ones = moments.std, np.ones_like(moments.mean)
        if normalize:
            return cls(moments.mean, np.where(std > 0, std, 1.0), ones)
        size = np.where(moments.mean != 0, np.abs(moments.mean), 1.0)
        return cls(0 * ones, ones, np.where(std > 0, std, size))

    def apply(self, y: Array) -> Array:
        """Return y (n, k) in the kernel's units."""
        return (y - self.offset) / self.scale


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
            moments = Moments.of(rows.y, rows.counts)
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
        slack = 1e-6 * domain.extent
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
